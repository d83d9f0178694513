"""Polling SunSpec devices."""

import math
import random

import pytest

from device_drivers.contract import DeviceError, DeviceRefusedError, OperatingState
from tests.modbus.images import CAPTURES, DER, LEGACY, capture, device_on, image_of
from tests.modbus.peer import refusal

RUNNING, ASLEEP, FAULT = OperatingState.RUNNING, OperatingState.ASLEEP, OperatingState.FAULT
NO_PHASES = {"PhVphA": None, "PhVphB": None, "PhVphC": None}
NO_LINES = {"VL1": None, "VL2": None, "VL3": None}


async def sample(image, **keys):
    async with device_on(image, **keys) as (peer, device):
        await device.connect()
        peer.asked.clear()
        reading = await device.read()
        assert len(peer.asked) == 1
        return reading


@pytest.mark.parametrize("name", CAPTURES)
async def test_captured_images_decode_as_pysunspec2_does(shared_dir, name):
    registers, image = capture(shared_dir, name)
    expect = {
        key.partition(".")[2].lower(): value for key, value in image["expect"].items() if key[:3] != "113"
    }
    reading = await sample(registers)
    phases = [expect.get(point) for point in ("phvpha", "phvphb", "phvphc", "vl1", "vl2", "vl3")]
    assert reading.phase_voltages_v == pytest.approx([volts for volts in phases if volts])
    powers = [None if expect[point] is None else expect[point] / 1000 for point in ("w", "var")]
    assert [reading.p_kw, reading.q_kvar, reading.frequency_hz] == pytest.approx([*powers, expect["hz"]])
    assert reading.state is (ASLEEP if "night" in name else RUNNING)


async def test_a_sleeping_inverter_gives_no_false_rating(shared_dir):
    night, day = (capture(shared_dir, f"sma_sb36_2025_{time}")[0] for time in ("night", "day"))
    async with device_on(night) as (_, device):
        assert (await device.connect()).ratings.q_inject_kvar is None
        night.update(day)
        assert (await device.connect()).ratings.q_inject_kvar == 1.84


@pytest.mark.parametrize(
    ("model_id", "values", "volts"),
    [
        (101, {"PhVphA": 2310, "V_SF": -1}, [231]),
        (101, {"PPVphAB": 240, "V_SF": 0}, [240]),
        (102, {"PPVphAB": 240, "V_SF": 0}, [120]),
        (103, {**NO_PHASES, "PPVphAB": 4000}, [400 / math.sqrt(3)]),
        (103, {"PhVphA": 40000, "PhVphB": 0, "PhVphC": None, "V_SF": -2}, [400]),
        (103, {"V_SF": None}, []),
        (103, {"V_SF": 11}, []),
        (111, {"PhVphA": 231.5}, [231.5]),
        (113, {"PhVphA": 230, "PhVphB": math.inf, "PhVphC": -3}, [230]),
        (701, {**NO_LINES, "LNV": 2310}, [231]),
        (701, {**NO_LINES, "LLV": 2400, "ACType": 1}, [120]),
        (701, {**NO_LINES, "LLV": 2400, "ACType": None}, []),
        (201, {"PhV": 2310, "V_SF": -1}, [231]),
        (202, {"PhVphA": 120, "PhVphB": 121, "PhV": 500, "V_SF": 0}, [120, 121]),
        (203, {}, [228, 229, 230]),
        (204, {"PPV": 400, "V_SF": 0}, [400 / math.sqrt(3)]),
        (213, {"PhVphA": 230.5, "PhVphC": 231}, [230.5, 231]),
    ],
)
async def test_voltages_are_line_to_neutral_and_never_a_sentinel(model_id, values, volts):
    reading = await sample(image_of((1, model_id), {model_id: values}), meter=True)
    assert reading.phase_voltages_v == pytest.approx(volts)


@pytest.mark.parametrize(
    ("model_id", "values", "expected"),
    [
        (103, {"VAr": -1, "VAr_SF": -1}, (7, -0.0001, 50.01)),
        (103, {"W": None, "VAr_SF": None, "Hz": 0}, (None, None, None)),
        (113, {"W": 7000.5, "VAr": -400, "Hz": 50}, (7.0005, -0.4, 50)),
        (113, {"W": math.inf}, (None, None, None)),
        (701, {}, (7, -0.4, 50.01)),
        (203, {"Hz": 4999, "Hz_SF": -2}, (-3, 0.05, 49.99)),
        (213, {"W": -3000, "VAR": 50, "Hz": 60}, (-3, 0.05, 60)),
    ],
)
async def test_powers_and_frequency(model_id, values, expected):
    reading = await sample(image_of((1, model_id), {model_id: values}), meter=True)
    assert (reading.p_kw, reading.q_kvar, reading.frequency_hz) == pytest.approx(expected)
    assert reading.p_available_kw is None


@pytest.mark.parametrize(
    ("model_id", "values", "state"),
    [
        (103, {"St": 5}, RUNNING),
        (103, {"St": 3}, ASLEEP),
        (103, {"St": 7}, FAULT),
        (103, {"St": None}, RUNNING),
        (103, {"St": 13}, RUNNING),
        (701, {"InvSt": 4}, RUNNING),
        (701, {"InvSt": 5}, ASLEEP),
        (701, {"InvSt": 6}, FAULT),
        (701, {"InvSt": None}, RUNNING),
        (701, {"InvSt": None, "St": 0}, ASLEEP),
    ],
)
async def test_states(model_id, values, state):
    assert (await sample(image_of((1, model_id), {model_id: values}))).state is state


async def test_zeros_at_night_are_no_data():
    reading = await sample(image_of(changes={103: {**dict.fromkeys(NO_PHASES, 0), "Hz": 0, "St": 2}}))
    assert (reading.phase_voltages_v, reading.frequency_hz, reading.state) == ((), None, ASLEEP)


async def test_signs_are_set_separately():
    reading = await sample(image_of((1, 203)), meter=True, quirks={"invert_p_reading": True})
    assert (reading.p_kw, reading.q_kvar) == (3, 0.05)
    reading = await sample(image_of(), quirks={"invert_q_reading": True})
    assert (reading.p_kw, reading.q_kvar) == (7, 0.4)


async def test_a_model_that_is_listed_but_left_empty_is_passed_over():
    assert len((await sample(image_of((1, 103, 701), {103: NO_PHASES}))).phase_voltages_v) == 3


async def test_scale_factors_are_read_with_every_sample():
    image = image_of()
    async with device_on(image) as (_, device):
        await device.connect()
        image.put(103, W=700, W_SF=1, PhVphA=23000, V_SF=-2)
        reading = await device.read()
    assert (reading.p_kw, reading.phase_voltages_v[0]) == (7, 230)


@pytest.mark.parametrize("keys", [{"max_read_registers": 64}, {}], ids=["configured", "learnt"])
async def test_a_split_read_never_mixes_values_with_other_scale_factors(keys):
    image = image_of(DER)
    async with device_on(image, **keys) as (peer, device):
        peer.script = lambda asked: refusal(asked, 3) if asked.count > 64 else None
        await device.connect()
        assert any(asked.count > 64 for asked in peer.asked) == (not keys)

        def rescale_before_the_nth_read(asked):
            assert asked.count <= 64
            if len(peer.asked) == nth:
                image.put(701, W=700, W_SF=1)

        peer.script = rescale_before_the_nth_read
        for nth in range(1, 8):  # noqa: B007
            image.put(701, W=7000, W_SF=0)
            peer.asked.clear()
            assert (await device.read()).p_kw == 7


async def test_scale_factors_that_never_rest_cost_the_values_but_not_the_device():
    image, chance = image_of(DER), random.Random(1)

    def rescale(_asked):
        exponent = chance.randrange(3)
        image.put(701, W=7000 // 10**exponent, W_SF=exponent)

    async with device_on(image, max_read_registers=40) as (peer, device):
        peer.script = rescale
        await device.connect()
        readings = [await device.read() for _ in range(100)]
        assert sum(reading.p_kw is None for reading in readings) > 80
        assert {reading.state for reading in readings} == {OperatingState.RUNNING}
        peer.script = lambda _asked: None
        assert (await device.read()).p_kw == 7


async def test_a_passing_block_of_zeros_is_dropped_but_a_lasting_fault_is_not():
    image = image_of()
    async with device_on(image) as (_, device):
        await device.connect()
        good = await device.read()
        image.update(dict.fromkeys(range(image.starts[103] + 2, image.starts[120]), 0))
        image.put(103, St=7)
        assert [await device.read(), await device.read()] == [good, good]
        last = await device.read()
    assert (last.state, last.phase_voltages_v) == (FAULT, ())


@pytest.mark.parametrize("moved", [image_of((1, 113, *LEGACY[2:])), image_of(base=0)])
async def test_models_that_have_moved_call_for_a_new_discovery(moved):
    image = image_of()
    async with device_on(image) as (_, device):
        await device.connect()
        image.clear()
        image.update(moved)
        with pytest.raises(DeviceError, match="moved") as raised:
            await device.read()
        assert not isinstance(raised.value, DeviceRefusedError)
        assert (await device.connect()).p_control
