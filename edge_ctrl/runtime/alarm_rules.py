"""Raises and clears the alarms that follow from the controller's decision."""

import numpy as np

from device_drivers.contract import OperatingState
from edge_ctrl.config.devices import DeviceConfig
from edge_ctrl.config.site import Site
from edge_ctrl.control.arrays import Mask, all_of
from edge_ctrl.control.signals import Alarm, Decision, Quality, Reason
from edge_ctrl.observe.alarms import AlarmBoard
from edge_ctrl.observe.record import DeviceStatus
from edge_ctrl.runtime.doubt_alarms import DoubtAlarms

# Each alarm has a text for when it is raised, and one for when it is cleared.
_SITE_ALARMS = {
    Alarm.TOO_FEW_VOLTAGES: (
        "too few good voltages: the site is in its fallback",
        "enough good voltages: control resumes",
    ),
    Alarm.BAND_UNREACHABLE: (
        "the band cannot be reached with these inverters",
        "the band can be reached again, or no inverter is being steered",
    ),
    Alarm.OSCILLATION: ("the loop was ringing, so its gain is lowered", "the loop has stopped ringing"),
    Alarm.BAND_BROKEN: ("a voltage has been outside the band for a long time", "the band is held again"),
    Alarm.BAND_YIELDS: (
        "the band and a limit or order cannot both be held, so the band gives way",
        "the band no longer gives way to a limit",
    ),
    Alarm.LIMIT_BROKEN: ("a limit at a meter stays broken", "the limits at the meters are held again"),
    Alarm.METER_LOST: (
        "a meter with a limit does not give its power or current: the site is in its fallback",
        "the meters give their power and current again",
    ),
    Alarm.METER_REVERSED: (
        "a meter's power moves against the inverters', so it is not believed. "
        "Check its current transformers, or set `positive`, and reload",
        "the meters' power moves with the inverters'",
    ),
    Alarm.MODEL_CHANGED: (
        "the feeder no longer answers as it did, as after a switching event, so the model is learned again",
        "the model has had time to learn the changed feeder",
    ),
}
_INVERTER_ALARMS = {
    "deaf": ("does not follow its setpoint", "no longer departs from its setpoint"),
    "misread_q": (
        "its Q reads far beyond its rating, so only its power is steered. Check it with `edge-ctrl verify`",
        "its Q is tried again",
    ),
}
# The band counts as out of reach only once inverters have been steered towards it for this long.
_LEAST_STEERING_RESPONSE_TIMES = 12
_IS_NOT_STEERED = np.isin(
    list(Reason), (Reason.HOLDING, Reason.LOST_FALLBACK, Reason.SITE_FALLBACK, Reason.NOT_CONTROLLED)
)
# An implausible voltage that is close to one of these suggests a wrong v_nominal_v.
_USUAL_NOMINALS_V = (100, 110, 120, 127, 208, 230, 240, 277, 347, 400, 462, 480)


class AlarmRules:
    def __init__(self, site: Site, alarms: AlarmBoard) -> None:
        self._devices = site.devices
        self._bad_after_s = site.timeouts.stale_after_s
        response_time_s = max(site.control.response_time_s, site.control.period_s)
        self._least_steering_s = _LEAST_STEERING_RESPONSE_TIMES * response_time_s
        self._unsteered_at_s = -np.inf
        self._board = alarms
        self._good_at_s = np.full(len(self._devices), np.nan)
        # An alarm from before a reload may still stand, so the first cycle takes all of them to be raised.
        self._was_bad = np.ones(len(self._devices), dtype=np.bool_)
        self._raised = dict.fromkeys(_INVERTER_ALARMS, np.ones(len(site.inverters), dtype=np.bool_))
        self._site_alarms: Alarm | None = None
        self._asleep: set[int] = set()
        self._doubts = DoubtAlarms(site, alarms)

    def report(self, decision: Decision, statuses: tuple[DeviceStatus, ...], now_s: float) -> None:
        self._doubts.report(decision)
        alarms = decision.alarms
        if all_of(_IS_NOT_STEERED[decision.reason]):
            self._unsteered_at_s = now_s
        if now_s - self._unsteered_at_s < self._least_steering_s:
            alarms &= ~Alarm.BAND_UNREACHABLE
        if alarms != self._site_alarms:
            self._report_site(alarms)
        self._report_inverters("deaf", decision.unresponsive, statuses)
        self._report_inverters("misread_q", decision.q_on_break, statuses)

        is_good = decision.is_good
        self._good_at_s[is_good | np.isnan(self._good_at_s)] = now_s
        is_bad = now_s - self._good_at_s > self._bad_after_s
        for index in (is_bad | self._was_bad).nonzero()[0].tolist():
            self._report_reading(index, Quality(decision.quality[index]), statuses[index], is_bad[index])
        self._was_bad = is_bad | (self._was_bad & ~is_good)

    def _report_site(self, alarms: Alarm) -> None:
        self._site_alarms = alarms
        for alarm, (raised, cleared) in _SITE_ALARMS.items():
            if alarm in alarms:
                self._board.set(str(alarm.name).lower(), raised)
            else:
                self._board.clear(str(alarm.name).lower(), cleared)

    def _report_inverters(self, kind: str, applies: Mask, statuses: tuple[DeviceStatus, ...]) -> None:
        raised, cleared = _INVERTER_ALARMS[kind]
        for index in (applies != self._raised[kind]).nonzero()[0].tolist():
            if applies[index]:
                self._board.set(kind, raised, statuses[index].name)
            else:
                self._board.clear(kind, cleared, statuses[index].name)
        self._raised[kind] = applies

    def _report_reading(self, index: int, quality: Quality, status: DeviceStatus, is_bad: bool) -> None:
        if quality is Quality.GOOD:
            self._board.clear("bad_reading", "its readings are good again", status.name)
            if index in self._asleep:
                self._asleep.remove(index)
                self._board.note("sleep", "is awake", status.name)
        elif is_bad and status.online and status.reading:
            if status.reading.state is not OperatingState.ASLEEP:
                text = _fault_in_words(self._devices[index], status, quality)
                self._board.set("bad_reading", text, status.name)
            elif index not in self._asleep:
                self._asleep.add(index)
                self._board.note("sleep", "is asleep", status.name)


def _fault_in_words(config: DeviceConfig, status: DeviceStatus, quality: Quality) -> str:
    reading = status.reading
    if reading and reading.state is OperatingState.FAULT:
        return "reports a fault, so its readings are left out"
    if reading and reading.phase_voltages_v and quality is Quality.IMPLAUSIBLE:
        v_v = max(reading.phase_voltages_v)
        likely_v = min(_USUAL_NOMINALS_V, key=lambda nominal_v: abs(v_v / nominal_v - 1))
        if abs(v_v / likely_v - 1) < 0.1 and abs(config.v_nominal_v / likely_v - 1) > 0.15:
            cause = f"v_nominal_v is {config.v_nominal_v:g}, but the device reads {v_v:.0f} V line to neutral"
            return f"{cause}. Did you mean {likely_v}?"
    return f"its readings are {quality.name.lower()}, and are left out"
