"""Sums a status up in one line, for the page's banner and the terminal."""

from typing import Literal, NamedTuple

from edge_ctrl.observe.limits import Excursions
from edge_ctrl.observe.status.document import Json
from edge_ctrl.problems import first_few

Level = Literal["good", "info", "warning", "critical"]

_LIMIT_WORDS = {"export_max_kw": "Export", "import_max_kw": "Import", "current_max_a": "Current"}
_SHADOW = "Shadow mode: setpoints are worked out and shown, and none is sent."
_RELEASED = "The inverters are on their own settings until someone runs edge-ctrl resume."


class Verdict(NamedTuple):
    level: Level
    headline: str
    detail: str


def verdict_on(status: Json, excursions: Excursions) -> Verdict:
    # The controller still uses the last reading of a device that has just gone, but it proves nothing now.
    devices = status["inverters"] + status["meters"]
    watched = [device for device in devices if device["quality"] == "good" and device["state"] != "offline"]
    verdict = _trouble(status, watched, excursions) or _calm(status, watched, excursions)
    if status["released"]:
        is_critical = verdict.level == "critical"
        detail = f"{verdict.headline}. {verdict.detail} {_RELEASED}" if is_critical else _RELEASED
        return Verdict("critical" if is_critical else "warning", "Released by an operator", detail)
    return verdict


def _trouble(status: Json, watched: list[Json], excursions: Excursions) -> Verdict | None:
    doing = _doing(status)
    if not status["summary"]["online"]:
        return Verdict("critical", "No device answers", "The band cannot be watched or held.")
    if not watched:
        if all("asleep" in (inverter["state"], inverter["quality"]) for inverter in status["inverters"]):
            asleep = Verdict("info", "Every inverter is asleep", "Control resumes when they wake.")
            return _with_alarms(asleep, status)
        return Verdict("critical", "No usable voltage reading", "The band cannot be watched or held.")
    broken = [
        _over(limit) for limit in status["limits"] if limit["exceeded"] and excursions.of_meters.is_serious
    ]
    beyond = [device["name"] for device in watched if device["beyond_limit"]]
    if beyond and excursions.of_band.is_serious:
        broken.append(f"{_counted(len(beyond), 'voltage')} outside the band")
        doing = f"At {first_few(beyond, 3)}. {doing}"
    if broken:
        return Verdict("critical", broken[0], ". ".join([*broken[1:], doing]))
    return None


def _calm(status: Json, watched: list[Json], excursions: Excursions) -> Verdict:
    voltages = "mean voltages" if status["average_s"] else "voltages"
    is_whole = sum(device["voltage_doubt"] != "stuck" for device in watched) == status["summary"]["devices"]
    headline = f"{'All' if is_whole else 'Measured'} {voltages} are in the band"
    remarks = [_doing(status)]
    if beyond := [device["name"] for device in watched if device["beyond_limit"]]:
        headline = f"{voltages.capitalize()} are at the edge of the band"
        remarks.append(f"Just outside for a moment: {first_few(beyond, 3)}.")
    remarks += [f"{_over(limit)} for a moment." for limit in status["limits"] if limit["exceeded"]]
    doubts = [f"The {o['kind']} order is not met: {o['why']}." for o in status["orders"] if _is_unmet(o)]
    doubts += [f"{_flow(limit)} is not measured." for limit in status["limits"] if limit["actual"] is None]
    if excursions.of_band.is_serious or excursions.of_meters.is_serious:
        doubts.append("A limit was broken a moment ago.")
    if offline := status["summary"]["devices"] - status["summary"]["online"]:
        doubts.append(f"{_counted(offline, 'device')} offline.")
    level: Level = "warning" if doubts else "info" if status["mode"] == "shadow" else "good"
    return _with_alarms(Verdict(level, headline, " ".join(doubts + remarks)), status)


def _is_unmet(order: Json) -> bool:
    return bool(order["is_tightest"] and order["state"] == "unmet")


def _with_alarms(calm: Verdict, status: Json) -> Verdict:
    """A critical alarm takes the headline, which must not read as if all were well."""
    if critical := [alarm for alarm in status["alarms"] if alarm["severity"] == "critical"]:
        kinds = list(dict.fromkeys(alarm["kind"].replace("_", " ") for alarm in critical))
        headline = f"{_counted(len(critical), 'critical alarm')}: {first_few(kinds, 3)}"
        return Verdict("critical", headline, f"{calm.headline}. {calm.detail}")
    if count := len(status["alarms"]):
        return Verdict("warning", f"{calm.headline}, with {_counted(count, 'alarm')}", calm.detail)
    return calm


def _doing(status: Json) -> str:
    if status["mode"] == "shadow":
        return _SHADOW
    inverters = status["inverters"]
    reached = [each for each in inverters if each["mode"] == "active" and each["state"] != "offline"]
    acting = [each for each in reached if (each["p_limit_kw"], each["q_set_kvar"]) != (None, None)]
    return f"Setpoints on {len(acting):,} of {_counted(len(inverters), 'inverter')}."


def _flow(limit: Json) -> str:
    return f"{_LIMIT_WORDS[limit['key']]} at {limit['meter']}"


def _over(limit: Json) -> str:
    return f"{_flow(limit)} is over its limit"


def _counted(count: int, noun: str) -> str:
    return f"{count:,} {noun}{'' if count == 1 else 's'}"
