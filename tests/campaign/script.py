"""Draws everything that happens in one run from its seed."""

import random
from dataclasses import asdict, dataclass, replace
from typing import NamedTuple, get_args

import numpy as np

from edge_ctrl.lab.bench.config import INVERTER_KINDS, METER_KINDS, MQTT_KINDS, BenchConfig
from edge_ctrl.lab.bench.plan import BenchPlan
from simulators.devices.faults import Fault, FaultKind, ScheduledFault
from simulators.network.powerflow import PowerFlowError
from simulators.network.synthetic_feeders import radial_feeder, unbalanced_feeder
from simulators.plant.setup import GridEvent, Meter, PlantSetup
from simulators.plant.simulation import Plant
from simulators.sunspec.makes import Chain
from simulators.vendors.catalogue import COMMANDED, READ_ONLY, turnaround_s
from tests.campaign import memory_broker
from tests.campaign.terms import VENDORS, Terms, has_timer, limited_meter

STORM_S = 180.0
"""Every fault and every action is over by then."""

_NUMBERS = {
    "delay": {"delay_s": (0.05, 0.3, 0.9, 2.5)},
    "loss": {"probability": (0.05, 0.2, 0.6)},
    "late_replies": {"delay_s": (1.5, 3, 8), "probability": (0.05, 0.3)},
    "idle_close": {"delay_s": (0.7, 5)},
    "slow_start": {"delay_s": (1, 4)},
    "busy": {"probability": (0.2, 0.7, 1)},
    "resets": {"probability": (0.02, 0.2)},
    "garbled_replies": {"probability": (0.05, 0.4)},
    "zero_readings": {"probability": (0.05, 0.5, 1, 1)},
    "misread_voltage": {"factor": (10, 1.732, 0.5, 0.1, -1)},
    "stuck_voltage": {"at_pu": (1.0, 1.04, 1.06, 1.08)},
    "biased_voltage": {"factor": (0.97, 1.03, 1.03)},
    "immovable_voltage": {"at_pu": (0.94, 1.06, 1.06)},
    "share_of_limit": {"factor": (0.5, 0.7, 0.9)},
    "misread_p": {"factor": (-1, 10, 0.1)},
    "misread_q": {"factor": (-1, 10, 0.1)},
    "misread_rating": {"factor": (10, 0.1, 0, 1000)},
    "scale_error": {"factor": (10, 0.1)},
    "slow_commands": {"delay_s": (3, 15, 40)},
    "lapsing_limit": {"delay_s": (3, 15)},
    "foreign_limit": {"limit_pct": (0, 15, 33, 62, 88)},
    "export_limit": {"limit_pct": (30, 60)},
    "overvoltage_trip": {"above_pu": (1.06, 1.1), "delay_s": (10, 30)},
}
# These reach the fallbacks and the rules of ownership, so they come more often.
_FAVOURITES = ("disconnect", "hang", "zero_readings", "misread_voltage", "frozen", "foreign_limit", "reboot")
_VENDOR_SHARE = 0.3
_LARGEST_INT16_KW = 32.767
_VENDOR_KINDS = (*READ_ONLY, *COMMANDED, *2 * ("huawei", "solaredge", "sungrow-sg"), "huawei", "solaredge")
_OTHER_KINDS = (
    *(kind for kind in INVERTER_KINDS if kind not in VENDORS),
    "sunspec_1xx",
    "sunspec_7xx",
    "sunspec_7xx",
)
# A meter that has counted backwards is believed again only after a reload, as its alarm says.
_REVERSING = ("reversed_meter", "misread_p", "misread_q")
ACTIONS = (
    *("stop", "kill", "kill", "crash", "hang", "freeze", "restart"),
    *("reload", "reload", "release", "release_one", "rival", "cut"),
)
# The shortest mean that a site with the slowest make may have. A longer one would outlast most runs.
_AVERAGE_S = 180


class Action(NamedTuple):
    at_s: float
    kind: str
    pause_s: float
    """How long the controller stays away, released or cut off."""
    awaits_write: bool
    """It strikes in the middle of the next command."""
    terms: Terms
    """The site file afterwards."""


class ScheduledOrder(NamedTuple):
    at_s: float
    kind: str
    limit_kw: float
    for_s: float


@dataclass(frozen=True)
class Script:
    seed: int
    setup: PlantSetup
    bench: BenchConfig
    reports_available_power: bool
    curves_on: tuple[str, ...]
    model_error: float
    """The largest relative error of an entry of the sensitivity."""
    terms: Terms
    faults: tuple[ScheduledFault, ...]
    actions: tuple[Action, ...]
    ending: str
    model_scale: float = 1.0
    """A factor on all the sensitivity's voltage rows."""
    orders: tuple[ScheduledOrder, ...] = ()


def draw(seed):
    chance = random.Random(seed)
    setup = _setup(chance, seed)
    bench = _bench(chance, setup)
    placements = BenchPlan(setup, bench, (), "campaign").placements
    terms = _terms(chance, setup, placements)
    faults = tuple(each for _ in range(chance.randint(1, 7)) for each in _faults(chance, placements))
    mends_meter = any(each.fault.kind in _REVERSING and placements[each.device].has_branch for each in faults)
    return Script(
        seed,
        setup,
        bench,
        reports_available_power=chance.random() < 0.3,
        curves_on=tuple(each.name for each in setup.inverters if chance.random() < 0.3),
        model_error=chance.choice((0, 0.1, 0.3)),
        terms=terms,
        faults=faults,
        actions=tuple(_actions(chance, setup, placements, terms, ends_with_reload=mends_meter)),
        ending=chance.choice(("stop", "stop", "kill", "crash")),
        model_scale=chance.choice((*[1.0] * 8, 0.1, 10.0)),
        orders=tuple(_orders(chance, setup)),
    )


def _setup(chance, seed):
    level, v_peak_pu = (
        chance.choice(("mv", "lv", "street")),
        chance.choice((1.02, 1.06, 1.08, 1.1, 1.12, 1.14)),
    )
    count = chance.randint(2, 5)
    while not _is_sound(setup := _feeder(level, count, seed, v_peak_pu)):
        v_peak_pu -= 0.02
    inverters = setup.inverters
    if chance.random() < 0.25:
        inverters = tuple(replace(each, rated_kva=each.rated_kw) for each in inverters)
    if level != "street" and chance.random() < 0.25:
        setup = replace(setup, meters=(Meter("head", 2, branch=(1, 2)),))
    meters = [replace(each, **_limits(chance, Plant(setup).true)) for each in setup.meters]
    if chance.random() < 0.3:
        meters.append(Meter("meter1", chance.choice(inverters).bus))
    return replace(
        setup,
        inverters=inverters,
        meters=tuple(meters),
        events=tuple(_events(chance, setup, level)),
        response_time_constant_s=chance.choice((0.5, 1.0, 2.0)),
        measurement_delay_s=chance.choice((0, 0, 1.0)),
        voltage_noise_pu=chance.choice((0.0001, 0.0002, 0.0005)),
        seed=seed,
    )


def _feeder(level, count, seed, v_peak_pu):
    if level == "street":
        return unbalanced_feeder(count + 1, seed=seed, v_peak_pu=v_peak_pu)
    return radial_feeder(count, level, seed=seed, v_peak_pu=v_peak_pu)


def _limits(chance, uncontrolled):
    export_kw, current_a = uncontrolled.flow_kw.sum().item(), uncontrolled.flow_a.max().item()
    limits = {
        "export_max_kw": export_kw * chance.choice((0, 0.3, 0.6, 0.9, 1.2)),
        "import_max_kw": export_kw * chance.choice((0.2, 1)),
        "current_max_a": current_a * chance.choice((0.5, 0.8, 1.05)),
    }
    odds = {"export_max_kw": 0.45, "import_max_kw": 0.1, "current_max_a": 0.3}
    return {key: round(value, 3) for key, value in limits.items() if chance.random() < odds[key]}


def _is_sound(setup):
    """Far from voltage collapse, even in the worst case that a script can bring about."""
    plant = Plant(replace(setup, events=(GridEvent(1, source_v_pu=0.98, load_scale=2),)))
    plant.q_set_kvar[:] = [-each.q_max_kvar for each in setup.inverters]
    try:
        plant.advance(1)
    except PowerFlowError:
        return False
    return np.nanmin(plant.true.phase_v_pu) > 0.92


def _events(chance, setup, level):
    def sometime():
        return chance.uniform(10, STORM_S - 40)

    for _ in range(chance.randint(0, 3)):
        at_s = sometime()
        yield GridEvent(at_s, pv_scale=chance.uniform(0.05, 0.7))
        yield GridEvent(min(at_s + chance.uniform(5, 90), STORM_S), pv_scale=chance.choice((0.85, 1, 1)))
    if chance.random() < 0.3:
        yield GridEvent(sometime(), source_v_pu=chance.uniform(0.98, 1.025))
    if chance.random() < 0.3:
        yield GridEvent(sometime(), load_scale=chance.uniform(0.3, 2))
    if level == "mv" and not any(each.branch for each in setup.meters) and chance.random() < 0.3:
        yield GridEvent(sometime(), move_source_to_bus=chance.choice(setup.inverters).bus)
    elif chance.random() < 0.2:
        bus, at_s = setup.inverters[-1].bus, sometime()
        ends = next((each.from_bus, bus) for each in setup.feeder.branches if each.to_bus == bus)
        yield GridEvent(at_s, open_branch=ends)
        yield GridEvent(at_s + chance.uniform(5, 40), close_branch=ends)


def _bench(chance, setup):
    transport = chance.choice(("tcp", "tcp", "rtu+tcp"))
    devices = [{"name": each.name, "kind": chance.choice(METER_KINDS)} for each in setup.meters]
    for inverter in setup.inverters:
        kind = chance.choice(_VENDOR_KINDS if chance.random() < _VENDOR_SHARE else _OTHER_KINDS)
        feeds_three = inverter.phases == "abc" and not setup.is_balanced
        if kind == "deye-hybrid-1p" and (feeds_three or inverter.rated_kw > _LARGEST_INT16_KW):
            # No such inverter is built. Two of its phases, or its power, would not fit its registers.
            kind = "deye-hybrid-3p"
        device = {"name": inverter.name, "kind": kind}
        if kind.startswith("sunspec"):
            options = {
                "chain": chance.choice(get_args(Chain)),
                "percent_scale_factor": chance.choice((0, -1, -2)),
                "revert_timer": False,
                "max_read_registers": 40,
            }
            device |= {key: value for key, value in options.items() if chance.random() < 0.15}
        # A make that needs pauses would slow down everything on a shared link.
        if kind not in MQTT_KINDS and not turnaround_s(kind) and chance.random() < 0.4:
            device["link"] = "gateway"
        devices.append(device)
    return BenchConfig(transport=transport, broker=memory_broker.URL, publish_period_s=1.0, device=devices)


def _terms(chance, setup, placements):
    watchdog = {
        "revert_after_s": chance.choice((20, 30, 60)),
        "stale_after_s": chance.choice((5, 10)),
        "frozen_after_s": chance.choice((15, 30)),
        "min_good_voltages_pct": chance.choice((0, 50, 50, 75)),
    }
    if chance.random() < 0.4 or limited_meter(setup):
        watchdog |= {"fallback": "fixed", "fallback_p_pct": chance.choice((25, 40, 70))}
        if chance.random() < 0.4:
            watchdog["fallback_q_pct"] = -50
    return Terms(
        is_active=chance.random() < 0.9,
        control={
            "method": chance.choice(("standard", "ridge", "lasso")),
            "period_s": chance.choice((1, 1, 2)),
            **chance.choice(({}, {}, {}, {"learn": True}, {"sensitivity": None}, {"sensitivity": None})),
            **chance.choice(({}, {}, {}, {}, {"average_s": _AVERAGE_S})),
            **chance.choice(({}, {}, {}, {"sharing": "fair"})),
        },
        watchdog=watchdog,
        by_name={each.name: _inverter_keys(chance, each, placements[each.name]) for each in setup.inverters},
    )


def _inverter_keys(chance, inverter, placed):
    rated_kw, q_max_kvar = inverter.rated_kw, inverter.q_max_kvar
    options = {
        "p_max_kw": rated_kw * chance.uniform(0.5, 0.95),
        "p_min_kw": rated_kw * chance.uniform(0.05, 0.2),
        "p_ramp_kw_per_s": rated_kw * chance.uniform(0.01, 0.05),
        "weight": chance.choice((0.5, 2)),
    }
    if placed.kind not in ("opendtu", "ahoydtu"):
        options["q_max_kvar"] = q_max_kvar * chance.uniform(0.3, 0.9)
        options["q_ramp_kvar_per_s"] = q_max_kvar * chance.uniform(0.02, 0.1)
    keys = {key: round(value, 3) for key, value in options.items() if chance.random() < 0.15}
    if chance.random() < 0.06 or placed.kind in READ_ONLY:
        keys["mode"] = "shadow"
    if not has_timer(placed) and chance.random() < 0.15:
        keys["allow_no_revert"] = False
    return keys


def draw_fault(chance, placements):
    """The devices that can have it, shuffled, and the fault."""
    kind = chance.choice((*get_args(FaultKind), *_FAVOURITES, *_FAVOURITES))
    able = [name for name, placed in placements.items() if placed.can_have(kind)]
    numbers = {key: chance.choice(values) for key, values in _NUMBERS.get(kind, {}).items()}
    return chance.sample(able, len(able)), Fault.of(kind, **numbers)


def _faults(chance, placements):
    """One fault, on one device or many, once or flapping."""
    able, fault = draw_fault(chance, placements)
    names = able[: chance.choice((1, 1, 1, 2, 3, None))]
    start_s = chance.choice((0, *[chance.uniform(1, STORM_S - 20)] * 7))
    flaps = chance.random() < 0.25
    for _ in range(6 if flaps else 1):
        end_s = min(start_s + chance.uniform(5, 15 if flaps else 130), STORM_S)
        if end_s - start_s >= 5:
            yield from (ScheduledFault(name, replace(fault), start_s, end_s) for name in names)
        start_s = end_s + chance.uniform(3, 20)


def _actions(chance, setup, placements, terms, *, ends_with_reload):
    at_s = 0.0
    while (at_s := at_s + chance.uniform(10, 130)) < STORM_S - 20:
        kind = chance.choice(ACTIONS)
        if kind == "reload":
            terms = _edited(chance, terms, _terms(chance, setup, placements))
        pause_s = min(chance.choice((0, 2, 10, terms.lease_s + 10)), STORM_S - at_s)
        yield Action(at_s, kind, pause_s, chance.random() < 0.5, terms)
        at_s += pause_s
    if ends_with_reload or not terms.is_active:
        yield Action(STORM_S, "reload", 0, False, replace(terms, is_active=True))


def _orders(chance, setup):
    """At most one of each kind. Most end with the faults, and some stay to the end."""
    production_kw = sum(each.rated_kw for each in setup.inverters)
    for kind in ("production", "export") if any(each.branch for each in setup.meters) else ("production",):
        if chance.random() < 0.2:
            at_s = chance.uniform(5, STORM_S - 20)
            for_s = chance.choice((3600, chance.uniform(15, STORM_S - at_s), STORM_S - at_s))
            yield ScheduledOrder(at_s, kind, production_kw * chance.choice((0, 0.2, 0.4, 0.6, 0.8)), for_s)


def _edited(chance, terms, other):
    tables = [name for name in ("control", "watchdog", "by_name") if chance.random() < 0.5]
    return replace(terms, is_active=chance.random() < 0.8, **{name: getattr(other, name) for name in tables})


def describe(script):
    setup = script.setup
    yield from (f"device: {each.model_dump(exclude_none=True)}" for each in script.bench.device)
    yield f"bench: {script.bench.transport}, noise {setup.voltage_noise_pu}, curves on {script.curves_on}"
    yield from (f"meter: {each}" for each in setup.meters)
    yield f"phases: {[each.phases for each in setup.inverters]}, model times {script.model_scale}"
    yield f"site: {script.terms}"
    yield from (f"event: {_given(each, GridEvent())}" for each in setup.events)
    for name, fault, start_s, end_s in script.faults:
        numbers = _given(fault, Fault(fault.kind))
        yield f"fault: {start_s:.1f} to {end_s:.1f} s, {name}, {fault.kind} {numbers}"
    for at_s, kind, pause_s, _, terms in script.actions:
        yield f"action: {at_s:.1f} s, {kind}, {terms if kind == 'reload' else f'{pause_s:.0f} s'}"
    yield from (f"order: {each}" for each in script.orders)
    yield f"ending: {script.ending}"


def _given(record, blank):
    return {key: value for key, value in asdict(record).items() if value != getattr(blank, key)}
