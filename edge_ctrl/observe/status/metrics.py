"""The status in Prometheus's text format, version 0.0.4."""

from bisect import bisect_left
from collections import Counter
from collections.abc import Iterable, Iterator
from itertools import accumulate

from edge_ctrl.observe.status.document import Json
from edge_ctrl.observe.status.recent import Recent

_Sample = tuple[str, float | None]
"""The text after the metric's name, such as its labels, and the value. A value of None is left out."""

_CYCLE_BUCKETS_S = (0.001, 0.0025, 0.005, 0.01, 0.025, 0.05, 0.1, 0.25, 0.5, 1.0, 2.5, 10.0)
_LABEL_ESCAPES = str.maketrans({"\\": r"\\", '"': r"\"", "\n": r"\n"})

# Each entry gives the metric's name, its key in the status, and its help text.
_OF_SITE = (
    ("cycles_total", "cycle", "Finished cycles."),
    ("missed_cycles_total", "missed_cycles", "Cycles skipped because they were late."),
    ("last_cycle_timestamp_seconds", "wall_time_s", "Unix time of the last finished cycle."),
    ("period_seconds", "period_s", "The control period."),
    ("released", "released", "1 while an operator's release is in force."),
    ("band_min_pu", "v_min_pu", "The lower limit of the voltage band."),
    ("band_max_pu", "v_max_pu", "The upper limit of the voltage band."),
)
_OF_DEVICES = (
    ("reading_age_seconds", "reading_age_s", "Age of the newest reading at the last cycle."),
    ("reads_total", "reads", "Readings taken."),
    ("writes_total", "writes", "Commands sent, lease renewals included."),
    ("errors_total", "errors", "Failed requests."),
)
_OF_GOOD_READINGS = (
    ("voltage_high_pu", "v_high_pu", "The highest phase voltage."),
    ("voltage_low_pu", "v_low_pu", "The lowest phase voltage."),
    ("voltage_mean_high_pu", "v_mean_high_pu", "The highest phase's sliding mean over average_s."),
    ("voltage_mean_low_pu", "v_mean_low_pu", "The lowest phase's sliding mean over average_s."),
    ("export_kw", "export_kw", "A meter's power towards the grid."),
    ("active_power_kw", "p_kw", "Active power produced."),
    ("reactive_power_kvar", "q_kvar", "Reactive power injected."),
)
_OF_PHASES = (
    ("phase_voltage_pu", "phase_v_pu", "The voltage of one phase."),
    ("phase_voltage_mean_pu", "phase_v_mean_pu", "The sliding mean of one phase's voltage over average_s."),
    ("phase_current_a", "phase_current_a", "A meter's current on one phase."),
    ("phase_export_kw", "phase_export_kw", "A meter's power towards the grid on one phase."),
    ("phase_export_kvar", "phase_export_kvar", "A meter's reactive power towards the grid on one phase."),
)
_OF_SETPOINTS = (
    ("power_limit_kw", "p_limit_kw", "The active power limit; absent while released."),
    ("reactive_setpoint_kvar", "q_set_kvar", "The reactive power setpoint; absent while released."),
    ("curtailed_kw", "curtailed_kw", "Estimated power that the limit holds back."),
    ("deaf", "deaf", "1 if the inverter does not follow its setpoint."),
    ("model_known", "model_known", "How well its effect on the feeder has been learned, from 0 to 1."),
)


class CycleTimes:
    """A histogram of how long cycles take."""

    def __init__(self) -> None:
        self._counts = [0] * (len(_CYCLE_BUCKETS_S) + 1)
        self._sum_s = 0.0

    def add(self, duration_s: float) -> None:
        self._counts[bisect_left(_CYCLE_BUCKETS_S, duration_s)] += 1
        self._sum_s += duration_s

    def samples(self) -> Iterator[_Sample]:
        for bound, count in zip((*_CYCLE_BUCKETS_S, "+Inf"), accumulate(self._counts), strict=True):
            yield f'_bucket{{le="{bound}"}}', count
        yield "_sum", self._sum_s
        yield "_count", sum(self._counts)


def metrics_text(status: Json, recent: Recent, cycle_times: CycleTimes) -> str:
    kinds = Counter(alarm["kind"] for alarm in status["alarms"])
    families = [
        *(_family(name, about, [("", status[key])]) for name, key, about in _OF_SITE),
        _family("cycle_duration_seconds", "Time that a cycle takes.", cycle_times.samples(), "histogram"),
        _family("active", "1 in active mode, 0 in shadow mode.", [("", status["mode"] == "active")]),
        _family(
            "outside_band_seconds_total", "Time with a voltage outside the band.", [("", recent.outside_s)]
        ),
        _family("alarms", "Standing alarms.", [("", len(status["alarms"]))]),
        _family(
            "alarms_by_kind", "Standing alarms of a kind.", ((_labels(kind=k), n) for k, n in kinds.items())
        ),
        *_device_families(status, recent),
        *_limit_families(status),
    ]
    return "".join(families)


def _device_families(status: Json, recent: Recent) -> Iterator[str]:
    devices = [(_labels(device=device["name"]), device) for device in status["inverters"] + status["meters"]]
    good = [(labels, device) for labels, device in devices if device["quality"] == "good"]
    # The label `mode` tells setpoints that were sent from those that shadow mode only worked out.
    inverters = [(_labels(device=i["name"], mode=i["mode"]), i) for i in status["inverters"]]
    for table, members in ((_OF_DEVICES, devices), (_OF_GOOD_READINGS, good), (_OF_SETPOINTS, inverters)):
        for name, key, about in table:
            yield _family(name, about, [(labels, device.get(key)) for labels, device in members])
    for name, key, about in _OF_PHASES:
        phases = ((d["name"], phase, value) for _, d in good for phase, value in d.get(key, {}).items())
        yield _family(name, about, ((_labels(device=d, phase=phase), value) for d, phase, value in phases))
    yield _family(
        "device_up", "1 if the device answers.", [(at, d["state"] != "offline") for at, d in devices]
    )
    yield _family(
        "reading_good", "1 if the reading is usable.", [(at, d["quality"] == "good") for at, d in devices]
    )
    lost = zip((labels for labels, _ in inverters), recent.lost_kwh.tolist(), strict=True)
    yield _family("curtailed_kwh_total", "Estimated energy that limits held back.", lost)
    unknown = [(labels, inverter["curtailed_kw"] is None) for labels, inverter in inverters]
    yield _family("loss_unknown", "1 while a limit holds back power that cannot be estimated.", unknown)
    reasons = [(_labels(device=i["name"], reason=i["reason"]), 1) for i in status["inverters"]]
    yield _family("setpoint_reason", "Why the inverter has its setpoint.", reasons)


def _limit_families(status: Json) -> Iterator[str]:
    for key in ("export_max_kw", "import_max_kw", "current_max_a"):
        limits = [
            (_labels(device=each["meter"]), each["limit"]) for each in status["limits"] if each["key"] == key
        ]
        yield _family(key, "The site file's limit at a meter.", limits)
    orders = [(_labels(source=o["source"], kind=o["kind"]), o["limit_kw"]) for o in status["orders"]]
    # A source may have several orders of one kind. The lowest comes last, and so is the one that stays.
    lowest = dict(sorted(orders, key=lambda order: -order[1]))
    yield _family("order_limit_kw", "The lowest order in force from a source.", lowest.items())


def _labels(**labels: str) -> str:
    return "{" + ",".join(f'{key}="{text.translate(_LABEL_ESCAPES)}"' for key, text in labels.items()) + "}"


def _family(name: str, about: str, samples: Iterable[_Sample], kind: str | None = None) -> str:
    name = f"edge_ctrl_{name}"
    kind = kind or ("counter" if name.endswith("_total") else "gauge")
    lines = [f"{name}{rest} {value:.15g}\n" for rest, value in samples if value is not None]
    return f"# HELP {name} {about}\n# TYPE {name} {kind}\n" + "".join(lines)
