"""Register maps: the file, and the driver that follows it."""

import struct

import pytest

from device_drivers.contract import RELEASE, DeviceError, InForce, Lease, OperatingState, Ratings, Setpoint
from edge_ctrl.config.connections.register_map import read_register_map
from edge_ctrl.problems import InputError
from tests.contract.clock import skip_ahead
from tests.contract.rig import bench_rig
from tests.modbus.images import device_on
from tests.support.waiting import until

MAP = """
version = 1
manufacturer = "Acme"
word_order = "low_first"

[read]
line_to_line = true
voltages_v = [{ address = 10, gain = 10, table = "input" }]
p_w = { address = 20, type = "int32", no_value = [0xFFFFFFFD] }
q_var = { address = 22, type = "int32", gain = -1, word_order = "high_first" }
p_available_w = { address = 24, type = "float32", gain = 0.001 }
state = { address = 26, running = [512, 513], fault = [768] }
rated_w = { address = 30, type = "uint32" }
q_inject_var = { address = 32 }
q_absorb_var = { address = 33, type = "int16" }

[p_limit]
address = 100
type = "float32"
unit = "w"
gain = 0.001
enable = { address = 102, on = 170, off = 85 }
timer = { address = 103, gain = 10 }
fallback = { address = 104 }

[q_setpoint]
address = 110
unit = "pct_q_max"
gain = -10
setup = [{ address = 111, value = 4 }]
release = [{ address = 111, value = 0 }]
"""
SMALLEST = "version = 1\n[read]\nvoltages_v = [{ address = 1 }]\n"


def float_words(value):
    return struct.unpack(">2H", struct.pack(">f", value))[::-1]


@pytest.fixture
def registers():
    values = {10: 4000, **dict(enumerate((4464, 1, 0, 400, *float_words(72.5), 512), 20))}
    values |= dict(enumerate((34464, 1, 40000, 0x10000 - 30000), 30))
    return values | dict(enumerate((*float_words(100), 85, 0, 0), 100)) | {110: 0, 111: 0}


@pytest.fixture
def keys(tmp_path):
    (tmp_path / "acme.toml").write_text(MAP)
    return {"driver": "registers", "register_map": str(tmp_path / "acme.toml")}


async def test_types_word_orders_gains_and_tables(registers, keys):
    async with device_on(registers, **keys) as (peer, device):
        description = await device.connect()
        peer.asked.clear()
        reading = await device.read()
    assert (description.manufacturer, description.ratings) == ("Acme", Ratings(100, None, 40, 30))
    assert reading.phase_voltages_v == pytest.approx([230.94], abs=0.01)
    assert (reading.p_kw, reading.q_kvar, reading.p_available_kw) == pytest.approx((70, -0.4, 72.5))
    assert [(asked.function, asked.address, asked.count) for asked in peer.asked] == [(3, 20, 7), (4, 10, 1)]


async def test_sentinels_and_states(registers, keys):
    async with device_on(registers, **keys) as (_, device):
        await device.connect()
        registers.update({10: 0xFFFF, 20: 0xFFFD, 21: 0xFFFF, 22: 0x8000, 23: 0, 26: 768})
        reading = await device.read()
        assert (reading.phase_voltages_v, reading.p_kw, reading.q_kvar) == ((), None, None)
        assert reading.state is OperatingState.FAULT
        registers[26] = 40960
        assert (await device.read()).state is OperatingState.ASLEEP


async def test_set_up_fallback_and_release(registers, keys):
    setpoint, lease = Setpoint(42.5, -15.0), Lease(60, Setpoint(30.0))
    async with device_on(registers, **keys) as (peer, device):
        description = await device.connect()
        assert (description.p_control.stores_revert_value, description.q_control.has_revert_timer) == (
            True,
            False,
        )
        await device.command(setpoint, lease, RELEASE)
        limit = (100, *float_words(42.5))
        assert peer.writes == [(104, 30000), (103, 600), limit, (102, 170), (111, 4), (110, 500)]
        assert await device.read_in_force() == InForce(pytest.approx(42.5), 60)
        peer.asked.clear()
        await device.command(setpoint, lease, setpoint)
        assert peer.writes == [(*limit, 170), (110, 500)]
        peer.asked.clear()
        await device.command(RELEASE, lease, setpoint)
        # The fallback register cannot hold the full 100 kW, and must not wrap.
        assert peer.writes == [(102, 85), (104, 65534), (110, 0), (111, 0)]


async def test_a_wrong_word_order_or_address_is_noticed(registers, keys):
    registers[30], registers[31] = registers[31], registers[30]
    del registers[26]
    async with device_on(registers, **keys) as (_, device):
        description = await device.connect()
        assert description.p_control is None
        assert "Check word_order" in description.warnings[0]
        assert "registers at 26" in description.warnings[-1]
        assert (await device.read()).p_kw == 70
        del registers[10]
        with pytest.raises(DeviceError, match="check map and unit"):
            await device.connect()


async def test_the_sma_map_polls_in_one_read_and_leaves_its_fallback():
    async with bench_rig("sma_native") as rig:
        rated_kw = (await rig.device.connect()).ratings.rated_kw
        reads = rig.inverter.counts.reads
        await rig.device.read()
        assert rig.inverter.counts.reads == reads + 1
        await rig.device.command(Setpoint(0.8 * rated_kw), Lease(5, Setpoint(0.3 * rated_kw)), RELEASE)
        skip_ahead(5)
        await until(
            lambda: rig.inverter.in_force.p_limit_kw == pytest.approx(0.3 * rated_kw, rel=0.001), "it"
        )


@pytest.mark.parametrize(
    ("text", "message"),
    [
        (SMALLEST.replace("1", "2", 1), "version"),
        (SMALLEST.replace("address = 1", "address = 65535"), "address"),
        (SMALLEST + "p_w = { address = 2, gain = 0 }", "gain"),
        (SMALLEST + "p_kw = { address = 2 }", 'Did you mean "p_w"'),
        (SMALLEST + '[p_limit]\naddress = 5\nunit = "pct_rated_w"\ngain = 1000', "100 % at a gain of 1000"),
        (SMALLEST + '[p_limit]\naddress = 5\nunit = "w"\nfallback = { address = 6 }', "without timer"),
        (
            SMALLEST + '[p_limit]\naddress = 5\nunit = "w"\nsetup = [{ address = 6, value = -1 }]',
            "does not fit",
        ),
        (
            SMALLEST + '[p_limit]\naddress = 5\nunit = "w"\ntype = "int32"\ntimer = { address = 6 }',
            "two purposes",
        ),
        (SMALLEST + '[q_setpoint]\naddress = 5\nunit = "var"\ntype = "uint16"', "negative value"),
    ],
    ids=lambda value: value if len(value) < 30 else "",
)
def test_a_bad_map_is_explained(tmp_path, text, message):
    (tmp_path / "map.toml").write_text(text)
    with pytest.raises(InputError, match=rf"map\.toml.*{message}"):
        read_register_map(tmp_path / "map.toml")
