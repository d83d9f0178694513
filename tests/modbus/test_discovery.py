"""Finding and describing SunSpec devices."""

import pytest

from device_drivers.contract import RELEASE, DeviceError, InForce, Lease, Ratings, Setpoint
from device_drivers.modbus.registers import FORMATS
from device_drivers.modbus.sunspec.models import COMMON_TEXTS, POINTS
from tests.modbus.images import (
    DER,
    LEGACY,
    USUAL,
    Image,
    device_on,
    image_of,
    official_points,
    site_of,
    struct_code,
)
from tests.modbus.peer import SILENCE, refusal
from tests.support.virtual_time import in_virtual_time


async def describe(image, **keys):
    async with device_on(image, **keys) as (peer, device):
        description = await device.connect()
        assert not peer.writes
        return description


@pytest.mark.parametrize("model_id", POINTS)
def test_points_agree_with_pysunspec2(model_id):
    for name, (offset, kind) in POINTS[model_id].items():
        official_offset, size, official_kind = official_points(model_id)[name]
        assert (offset, FORMATS[kind].code) == (official_offset, struct_code(size, official_kind)), name


def test_texts_agree_with_pysunspec2():
    assert {name: official_points(1)[name][:2] for name in COMMON_TEXTS} == COMMON_TEXTS


@pytest.mark.parametrize("base", [0, 40000, 50000])
@pytest.mark.parametrize("models", [LEGACY, DER, (1, 126, 123, 11, 121, 120, 103), (1, 704, 703, 702, 701)])
async def test_any_base_and_order(base, models):
    found = await describe(image_of(models, base=base))
    assert found.ratings == Ratings(10, 11, 4, 5)
    assert (found.manufacturer, found.model, found.serial, found.firmware) == ("Acme", "A10", "17", "1.0")
    assert found.v_nominal_v == pytest.approx(230, abs=1)
    assert found.p_control.has_revert_timer
    assert found.q_control.stores_revert_value == (704 in models)
    assert found.warnings == ()


@in_virtual_time
async def test_a_device_that_ignores_the_wrong_base_is_found_on_a_later_attempt():
    async with device_on(image_of(base=50000), timeout_s=0.1) as (peer, device):
        peer.script = lambda asked: SILENCE if asked.address < 50000 else None
        for _ in range(2):
            with pytest.raises(DeviceError, match="timed out"):
                await device.connect()
        assert (await device.connect()).model == "A10"


@in_virtual_time
async def test_so_is_one_that_hangs_up_at_the_wrong_base():
    async with device_on(image_of(base=0)) as (peer, device):
        peer.script = lambda asked: (peer.hang_up() or SILENCE) if asked.address >= 40000 else None
        with pytest.raises(DeviceError, match="hung up"):
            await device.connect()
        assert (await device.connect()).model == "A10"


@pytest.mark.parametrize("end", [(0,), (0, 0), (0xFFFF,), (), (64000, 60000), (0xFFFF, 0xFFFF)])
async def test_a_broken_end_keeps_what_came_before(end):
    assert (await describe(image_of(end=end))).q_control


@in_virtual_time
async def test_silence_ends_the_chain_only_if_it_repeats_where_nothing_ever_answered():
    image = image_of(end=())
    async with device_on(image, timeout_s=0.1) as (peer, device):
        losses = [image.starts[123]] * 3
        peer.script = lambda asked: (
            SILENCE if asked.address not in image or (asked.address in losses and losses.pop()) else None
        )
        assert (await device.connect()).p_control
        losses += [image.starts[123]] * 4
        with pytest.raises(DeviceError, match="no longer answers"):
            await device.connect()


@in_virtual_time
async def test_a_busy_device_is_not_taken_for_a_short_chain():
    image = image_of()
    async with device_on(image) as (peer, device):
        peer.script = lambda asked: refusal(asked, 6) if asked.address == image.starts[123] else None
        with pytest.raises(DeviceError, match="busy"):
            await device.connect()


async def test_only_the_headers_of_other_models_are_read():
    image = image_of((1, 714, 701, 702, 704))
    async with device_on(image) as (peer, device):
        await device.connect()
    inside = range(image.starts[714] + 2, image.starts[701])
    assert not any(
        asked.address in inside or asked.address + asked.count - 1 in inside for asked in peer.asked
    )


async def test_short_models_are_decoded_as_far_as_they_go():
    image = image_of(changes={1: {"L": 65}, 103: {"L": 14}, 121: {"L": 4}})
    async with device_on(image) as (_, device):
        assert (await device.connect()).ratings.rated_kw == 11
        reading = await device.read()
    assert (len(reading.phase_voltages_v), reading.p_kw, reading.q_kvar) == (3, 7, None)


async def test_a_model_with_a_wrong_header_can_be_placed_by_hand():
    image = image_of()
    image.put(123, ID=0, L=0)
    assert (await describe(image)).p_control is None
    async with device_on(image, model_addresses={"123": image.starts[123]}) as (_, device):
        await device.connect()
        await device.command(Setpoint(5.0), Lease(60), RELEASE)
    assert image.raw(123, "WMaxLimPct") == 500


async def test_a_second_model_1_starts_another_device():
    meter = [(1, {"Mn": "Meterco"}), (203, USUAL[203])]
    other_meter = [(1, {"Mn": "Other"}), (203, {**USUAL[203], "W": 100})]
    image = Image(*((each, USUAL[each]) for each in LEGACY), *meter, *other_meter)
    async with site_of({1: image}) as (peer, build):
        seen = []
        for device in (build(), build(meter=True), build(meter=True, subdevice=3)):
            description = await device.connect()
            seen.append((description.manufacturer, bool(description.p_control), (await device.read()).p_kw))
        assert seen == [("Acme", True, 7), ("Meterco", False, -3), ("Other", False, 1)]
        assert len(peer.connected_at_s) == 1
        with pytest.raises(DeviceError, match="the chain holds 3"):
            await build(subdevice=4).connect()
        with pytest.raises(DeviceError, match="an inverter's measurements"):
            await build(subdevice=2).connect()


async def test_a_unit_without_the_marker_is_named():
    with pytest.raises(DeviceError, match="no SunSpec marker"):
        await describe(dict.fromkeys(range(40000, 40100), 7))


@pytest.mark.parametrize(
    ("keys", "ratings", "warning"),
    [
        ({"rated_kw": 8, "q_max_kvar": 4, "q_min_kvar": -1}, Ratings(8, 11, 4, 1), None),
        ({"rated_kw": 10.1, "q_max_kvar": 0}, Ratings(10, 11, 0, 0), None),
        ({"rated_kw": 12}, Ratings(10, 11, 4, 5), "given as 12 kW, but the device reports 10 kW"),
        ({"q_max_kvar": 4.5}, Ratings(10, 11, 4, 4.5), "reactive injection is given as 4.5"),
        ({"rated_kw": 1}, Ratings(1, 11, 4, 5), "trust_ratings"),
        ({"p_min_kw": 2}, Ratings(10, 11, 4, 5, 2), None),
    ],
)
async def test_a_smaller_given_rating_is_a_cap_and_a_contradiction_a_warning(keys, ratings, warning):
    found = await describe(image_of(), **keys)
    assert found.ratings == ratings
    assert [warning in text for text in found.warnings] == ([True] if warning else [])


async def test_a_nameplate_with_a_wrong_scale_is_noticed_and_can_be_overruled():
    image = image_of(changes={120: {"WRtg_SF": 0, "VARtg_SF": 0}, 121: {"WMax_SF": -1}})
    found = await describe(image)
    assert "produces far more than the 1 kW" in found.warnings[0]
    assert "Either its output or its whole nameplate" in found.warnings[0]
    assert found.ratings.rated_kw == 1
    async with device_on(image, rated_kw=10, q_max_kvar=4, quirks={"trust_ratings": False}) as (_, device):
        assert (await device.connect()).warnings == ()
        await device.command(Setpoint(5.0), Lease(60), RELEASE)
    assert image.raw(123, "WMaxLimPct") == 500


async def test_missing_ratings_withhold_the_controls_until_they_are_given():
    image = image_of((1, 103, 123))
    found = await describe(image)
    assert (found.p_control, found.q_control) == (None, None)
    assert ["rated_kw" in found.warnings[0], "q_max_kvar" in found.warnings[1]] == [True, True]
    found = await describe(image, rated_kw=10, q_max_kvar=4)
    assert (found.p_control.resolution, found.q_control.resolution) == pytest.approx((0.01, 0.01))


async def test_of_two_families_the_one_with_revert_timers_is_used():
    both = (*LEGACY, *DER[1:])
    assert (await describe(image_of(both))).p_control.stores_revert_value
    control = (await describe(image_of(both, {704: {"WMaxLimPctRvrtTms": None}}))).p_control
    assert (control.has_revert_timer, control.stores_revert_value) == (True, False)


async def test_a_mode_that_702_does_not_list_is_not_offered():
    found = await describe(image_of(DER, {702: {"CtrlModes": 0b1001}}))
    assert (bool(found.p_control), found.q_control) == (True, None)


@pytest.mark.parametrize(
    ("make", "keys", "profile", "floor_kw"),
    [
        ("SMA Solar Technology AG ", {}, "sma", None),
        ("Smart Plasma", {}, "generic", None),
        ("Fronius", {}, "fronius", 1.0),
        ("KACO new energy", {}, "kaco", 0.1),
        ("Acme", {"profile": "KACO"}, "kaco", 0.1),
        ("Fronius", {"quirks": {"p_floor_pct": 5}}, "fronius", 0.5),
    ],
)
async def test_the_profile_and_its_floor_follow_the_make_unless_overridden(make, keys, profile, floor_kw):
    found = await describe(image_of(changes={1: {"Mn": make}}), **keys)
    assert (found.profile, found.ratings.p_floor_kw) == (profile, floor_kw)
    assert any("export limit" in text for text in found.warnings) == (profile == "fronius")


async def test_an_apsystems_ecu_is_only_read():
    found = await describe(image_of(changes={1: {"Mn": "APsystems"}}))
    assert (found.p_control, found.q_control) == (None, None)
    assert "only read" in found.warnings[0]


@pytest.mark.parametrize(
    ("models", "changes", "expected"),
    [
        (LEGACY, {123: {"WMaxLimPct": 600}}, InForce(None, None, True)),
        (LEGACY, {123: {"WMaxLimPct": 600, "WMaxLim_Ena": 1}, 126: {"ModEna": 0}}, InForce(6, 0, False)),
        (LEGACY, {123: {"WMaxLimPct": 1100, "WMaxLim_Ena": 1}}, InForce(None, None, True)),
        (
            LEGACY,
            {123: {"WMaxLimPct": 0, "WMaxLim_Ena": 1}, 1: {"Mn": "SMA"}},
            InForce(None, None, True, may_hide_setpoint=True),
        ),
        (
            DER,
            {704: {"WMaxLimPct": 0, "WMaxLimPctEna": 1, "WMaxLimPctRvrtTms": 70000}},
            InForce(0, 70000, True),
        ),
        (DER, {705: {"Ena": None}}, InForce()),
    ],
    ids=["disabled", "enabled", "above-100", "meaningless", "long-timer", "no-curve"],
)
async def test_what_is_in_force_takes_one_read(models, changes, expected):
    async with device_on(image_of(models, changes)) as (peer, device):
        await device.connect()
        peer.asked.clear()
        assert await device.read_in_force() == expected
        assert len(peer.asked) == 1
