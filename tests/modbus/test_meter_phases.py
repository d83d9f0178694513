"""Phases' names, and a meter's flows on each, from images that follow the published SunSpec models."""

import pytest

from tests.modbus.images import device_on, image_of

# fmt: off
BY_PHASE = {"AphA": 150, "AphB": -20, "AphC": 0, "A_SF": -1, "WphA": 340, "WphB": -45, "WphC": 0, "W": 295,
            "VARphA": 30, "VARphB": 20, "VARphC": 0}
FLOATS = {"PhVphA": 228, "PhVphB": 229, "PhVphC": 230, "AphA": 15, "AphB": -2, "AphC": 0,
          "WphA": 3400, "WphB": -450, "WphC": 0, "VARphA": 30, "VARphB": 20, "VARphC": 0}
DER = {"AL1": 150, "AL2": -20, "AL3": 0, "A_SF": -1, "W": 2950, "WL1": 3400, "WL2": -450, "WL3": 0,
       "Var": 50, "VarL1": 30, "VarL2": 20, "VarL3": 0}
# fmt: on


async def meter(model_id, values, make="Acme", **keys):
    image = image_of((1, model_id), {1: {"Mn": make}, model_id: values})
    async with device_on(image, meter=True, **keys) as (peer, device):
        description = await device.connect()
        peer.asked.clear()
        reading = await device.read()
        assert len(peer.asked) == 1
        return description, reading


@pytest.mark.parametrize(("model_id", "values"), [(203, BY_PHASE), (213, FLOATS), (701, DER)])
async def test_each_phase_has_its_current_p_and_q(model_id, values):
    _, reading = await meter(model_id, values)
    assert (reading.phases, reading.p_kw, reading.q_kvar) == ("abc", pytest.approx(2.95), pytest.approx(0.05))
    assert reading.phase_currents_a == pytest.approx((15, 2, 0))
    assert reading.phase_p_kw == pytest.approx((3.4, -0.45, 0))
    assert reading.phase_q_kvar == pytest.approx((0.03, 0.02, 0))


async def test_a_quantity_that_one_phase_lacks_is_not_given_by_phase():
    _, reading = await meter(203, {**BY_PHASE, "WphB": None, "A_SF": None})
    assert (reading.phase_p_kw, reading.phase_currents_a, len(reading.phase_q_kvar)) == ((), (), 3)


async def test_flows_stay_with_their_phase_when_another_has_no_voltage():
    _, reading = await meter(203, {**BY_PHASE, "PhVphA": 0})
    assert (reading.phases, reading.phase_p_kw) == ("bc", pytest.approx((-0.45, 0)))


@pytest.mark.parametrize("voltage", ["PhV", "PhVphA"])
async def test_a_one_phase_meters_totals_are_its_phases(voltage):
    _, reading = await meter(211, {voltage: 230, "A": 10, "W": -2300, "VAR": 100})
    assert (reading.phase_currents_a, reading.phase_p_kw, reading.phase_q_kvar) == ((10,), (-2.3,), (0.1,))


async def test_a_meter_without_a_neutral_keeps_its_three_currents():
    _, reading = await meter(214, {"PPV": 400, "AphA": 1, "AphB": 2, "AphC": 3, "W": 1000})
    assert reading.phase_voltages_v == pytest.approx([230.94] * 3, abs=0.01)
    assert (reading.phase_currents_a, reading.phase_p_kw, reading.p_kw) == ((1, 2, 3), (), 1)


@pytest.mark.parametrize(
    ("model_id", "make", "positive"),
    [
        (203, "Acme", None),
        (203, "Fronius", "import"),
        (203, "SolarEdge ", "export"),
        (701, "Fronius", "export"),
    ],
)
async def test_the_make_or_the_model_says_what_positive_power_means(model_id, make, positive):
    assert (await meter(model_id, {}, make))[0].positive == positive


async def test_a_quirk_turns_the_phases_with_the_total():
    description, reading = await meter(203, BY_PHASE, quirks={"invert_p_reading": True})
    assert (description.positive, reading.phase_p_kw[0], reading.phase_q_kvar[0]) == ("export", -3.4, 0.03)


@pytest.mark.parametrize(
    ("model_id", "values"),
    [(101, {"PhVphB": 231, "V_SF": 0}), (111, {"PhVphB": 231}), (701, {"VL1": None, "VL3": 0})],
)
async def test_an_inverter_names_the_phase_that_it_reports(model_id, values):
    async with device_on(image_of((1, model_id), {model_id: values})) as (_, device):
        await device.connect()
        reading = await device.read()
    assert (reading.phases, reading.phase_voltages_v) == ("b", (231,))
