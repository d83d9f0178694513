"""Sites and cycle records with chosen values, and a plain HTTP client."""

import asyncio
import json
from contextlib import asynccontextmanager
from pathlib import Path
from urllib.parse import urlsplit

import numpy as np

from edge_ctrl.config.site import load_site
from edge_ctrl.config.toml.writer import toml_lines
from edge_ctrl.control.energy.losses import Losses
from edge_ctrl.control.fleet import Ability, build_fleet
from edge_ctrl.control.measurements import Measurements, device_rows
from edge_ctrl.control.signals import Alarm, Decision, Quality, Reason, Snapshot
from edge_ctrl.observe.alarms import AlarmBoard
from edge_ctrl.observe.history.intervals import join
from edge_ctrl.observe.history.reader import open_history
from edge_ctrl.observe.history.time_range import TimeRange
from edge_ctrl.observe.observers import open_observers
from edge_ctrl.observe.record import CycleRecord, DeviceStatus
from edge_ctrl.observe.report.figures import build_report
from edge_ctrl.problems import RunError

NOON_S = 1_781_870_400.0  # 2026-06-19T12:00:00Z
MARKUP = "=<img src=x onerror=alert(1)>\"\\'); DROP TABLE events;--"
# The options of `write_site` for limits at a meter named "head".
HEAD = {"by_name": {"head": {"export_max_kw": 100, "current_max_a": 200}}}
HEAD |= {"watchdog": {"fallback": "fixed", "fallback_p_pct": 0}}


def write_site(folder, inverters=("pv1", "pv2"), meters=(), *, mode="active", listen="off", **options):
    """The devices' addresses are never dialled."""
    state_dir = options.pop("state_dir", "state")
    period_s = options.pop("period_s", 1.0)
    lines = [f'mode = "{mode}"', f'state_dir = "{state_dir}"' if state_dir else ""]
    by_name = options.pop("by_name", {})
    lines += toml_lines({"name": options.pop("name", None)})
    lines += ["[control]", f"period_s = {period_s}", *toml_lines(options.pop("control", {}))]
    lines += ["[http]", f'listen = "{listen}"']
    lines += ["[watchdog]", f"hang_after_s = {options.pop('hang_after_s', 600)}"]
    lines += toml_lines(options.pop("watchdog", {}))
    lines += ["[history]", *(f"{key} = {json.dumps(value)}" for key, value in options.items())]
    tables = [("inverter", name) for name in inverters] + [("meter", name) for name in meters]
    for port, (table, name) in enumerate(tables, 1):
        lines += [f"[[{table}]]", f"name = {json.dumps(name)}", f'url = "tcp://192.0.2.1:{port}"']
        lines += ["v_nominal_v = 230", *toml_lines(by_name.get(name, {}))]
    folder.mkdir(parents=True, exist_ok=True)
    (folder / "site.toml").write_text("\n".join(lines))
    return load_site(folder / "site.toml")


class Cycles:
    """Plays the service's part: each call makes records and hands them to the observers."""

    def __init__(self, site, alarms, observing, wall_time_s):
        self.alarms, self.observing, self.wall_time_s = alarms, observing, wall_time_s
        self.now_s, self.count, self.devices, self.record = 1000.0, 0, (), None
        self.reload(site)

    def reload(self, site):
        kept = {device.name: device for device in self.devices}
        self.site = site
        self.fleet = build_fleet(site.inverters, [Ability(rated_kw=10)] * len(site.inverters), site.watchdog)
        self.has_flows = [d.name in {meter.name for meter in site.flow_meters} for d in site.devices]
        rows = zip(site.devices, self.has_flows, strict=True)
        self.measurements = Measurements(
            [row for d, has in rows for row in device_rows(d.name, "ab", has_flows=has)]
        )
        self.devices = tuple(kept.get(d.name) or DeviceStatus(d.name, online=True) for d in site.devices)

    def run(self, count=1, **values):
        for _ in range(count):
            self.count += 1
            self.record = self._record(**values)
            for observe in self.observing.observers:
                observe(self.record)
            self.now_s += self.site.control.period_s
            self.wall_time_s += self.site.control.period_s
        return self.record

    def alarm(self, kind):
        return next((alarm for alarm in self.alarms.standing if alarm.kind == kind), None)

    def _record(self, *, released=False, duration_s=0.004, **given):
        def each(key, usual, devices=self.site.inverters, kind=float):
            return np.broadcast_to(np.asarray(given.get(key, usual), kind), len(devices)).copy()

        def measured(v_pu):
            """Each device has the phases a and b. A meter's flows are equal on both, but for its current."""
            export_kw, current_a = given.get("export_kw", 10), given.get("current_a", 20)
            flows = [current_a - 1, current_a, export_kw / 2, export_kw / 2, 0, 0, export_kw]
            rows = zip(v_pu, v_pu - each("unbalance_pu", 0, self.devices), self.has_flows, strict=True)
            return np.array([value for a, b, has_flows in rows for value in (a, b, *flows * has_flows)])

        snapshot = Snapshot(
            now_s=self.now_s,
            fleet=self.fleet,
            sampled_at_s=self.now_s - each("age_s", 0, self.devices),
            measurements=self.measurements,
            values=measured(each("v_pu", 1.02, self.devices)),
            p_kw=each("p_kw", 8),
            q_kvar=each("q_kvar", 0),
            p_available_kw=each("p_available_kw", 8),
            ignored=np.isin(self.measurements.device, given["ignored"]) if "ignored" in given else None,
            p_limit_in_force_kw=each("p_limit_kw", np.nan),
            q_in_force_kvar=each("q_set_kvar", np.nan),
        )
        decision = Decision(
            p_limit_kw=each("p_limit_kw", np.nan),
            q_kvar=each("q_set_kvar", np.nan),
            reason=each("reason", Reason.FREE, kind=np.int8),
            quality=each("quality", Quality.GOOD, self.devices, np.int8),
            unresponsive=each("deaf", False, kind=bool),
            p_available_kw=snapshot.p_available_kw,
            alarms=Alarm(0),
            q_on_break=each("q_on_break", False, kind=bool),
            suspects=given.get("suspects", ()),
            model_known=each("model_known", 0) if "model_known" in given else None,
            mean_values=measured(each("mean_pu", 0, self.devices)) if "mean_pu" in given else None,
        )
        held_kw = np.fmax(snapshot.p_available_kw - decision.p_limit_kw, 0) * (not released)
        lost_kw, reason = each("lost_kw", held_kw), decision.reason
        return CycleRecord(
            site=self.site,
            cycle=self.count,
            missed_cycles=0,
            wall_time_s=self.wall_time_s,
            duration_s=duration_s,
            released=released,
            snapshot=snapshot,
            decision=decision,
            losses=Losses(snapshot.p_available_kw, lost_kw, each("above_cap_kw", 0), reason, reason),
            devices=self.devices,
            events=self.alarms.collect_events(),
            alarms=self.alarms.standing,
            orders=given.get("orders", ()),
        )


@asynccontextmanager
async def observed(site, wall_time_s=NOON_S):
    alarms = AlarmBoard()
    async with open_observers(site, alarms) as observing:
        yield Cycles(site, alarms, observing, wall_time_s)


async def connect(url):
    parts = urlsplit(url)
    return await asyncio.open_connection(parts.hostname, parts.port)


async def send(url, request):
    """The status code, the headers and the body."""
    reader, writer = await connect(url)
    try:
        writer.write(request)
        head, _, body = (await reader.read()).partition(b"\r\n\r\n")
    finally:
        writer.close()
    first, *lines = head.decode().split("\r\n")
    return int(first.split()[1]), dict(line.split(": ", 1) for line in lines), body


async def get(url, path, method="GET"):
    return await send(url, f"{method} {path} HTTP/1.1\r\nHost: localhost\r\n\r\n".encode())


def report_of(site, period=TimeRange(), only=None):  # noqa: B008
    with open_history(site, Path("site.toml")) as history:
        return build_report(history, period, only).figures


def stored_rows(site):
    """Every stored interval, of a history with one list of devices."""
    with open_history(site, Path("site.toml")) as history:
        return join([table for _, table in history.intervals(TimeRange(), history.device_lists(TimeRange()))])


def saved_s(site):
    try:
        return report_of(site)["recorded_s"]
    except RunError:
        return 0
