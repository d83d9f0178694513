"""Publishes local devices' readings on a broker, and forwards the commands that arrive for them."""

import asyncio
import math
import time
from collections.abc import Callable, Mapping, Sequence
from contextlib import suppress

import numpy as np

from device_drivers.contract import DeviceError, Ratings
from device_drivers.mqtt.native import decode_order, encode_state
from device_drivers.phases import with_power_reversed
from edge_ctrl.config.devices import MeterConfig
from edge_ctrl.config.relay import RelayFile
from edge_ctrl.config.watchdog import LONGEST_LEASE_S
from edge_ctrl.control.fleet import Fleet
from edge_ctrl.observe.alarms import AlarmBoard
from edge_ctrl.observe.status.document import STATUS_FORMAT, event_status
from edge_ctrl.runtime.cycle_timer import CycleTimer
from edge_ctrl.runtime.devices.device_pool import DevicePool
from edge_ctrl.runtime.devices.snapshot import export_sign
from edge_ctrl.runtime.relay.status_topic import StatusTopic
from edge_ctrl.runtime.state.state_dir import StateDir

_FIRST_CONTACT_S = 1.0
# The controller dates a reading by its arrival, so an older one is not sent.
_OLDEST_READING_PERIODS = 2
# Commands arrive in bursts, and each offer looks at every inverter.
_BURST_S = 0.005


class Relay:
    """Building one touches nothing. Call `run` inside `async with relay.pool, relay.status`."""

    def __init__(
        self, file: RelayFile, alarms: AlarmBoard, folders: Sequence[StateDir] | None = None
    ) -> None:
        self.file = file
        self.status = StatusTopic(file.mqtt, alarms)
        self.pool = DevicePool(file, alarms, folders=folders)
        self._alarms = alarms
        self._topics = [f"{file.mqtt.topic}/{device.name}" for device in file.devices]
        count = len(file.inverters)
        self._inverter_by_topic = {f"{topic}/set": index for index, topic in enumerate(self._topics[:count])}
        self._p_limit_kw, self._q_kvar = np.full(count, np.nan), np.full(count, np.nan)
        self._expires_at_s = np.full(count, -np.inf)
        self._was_commanded = asyncio.Event()
        self._forwarded_s = [-math.inf] * len(self._topics)
        self._holds_until_s = -math.inf

    def commands(self) -> dict[str, list[float]]:
        """By device address: the P limit, the Q setpoint, and when they expire on the monotonic clock."""
        rows = np.column_stack([self._p_limit_kw, self._q_kvar, self._expires_at_s]).tolist()
        return {inverter.address(): row for inverter, row in zip(self.file.inverters, rows, strict=True)}

    def take_over(self, commands: Mapping[str, Sequence[float]]) -> None:
        """Carry on with a predecessor's `commands`. Where it left none, its lease runs to its end."""
        self._holds_until_s = asyncio.get_running_loop().time() + self.file.timeouts.revert_after_s
        for index, inverter in enumerate(self.file.inverters):
            if command := commands.get(inverter.address()):
                self._p_limit_kw[index], self._q_kvar[index], self._expires_at_s[index] = command

    async def run(self, on_cycle: Callable[[], None]) -> None:
        """Relay until cancelled."""
        self.status.link.join(self, self._take_command, self._inverter_by_topic)
        self.pool.site_lock.report_orphans(self.file)
        await self.pool.wait_for_devices(_FIRST_CONTACT_S)
        async with asyncio.TaskGroup() as tasks:
            tasks.create_task(self._follow_commands())
            timer = CycleTimer()
            while True:
                await timer.wait(self.file.control.period_s)
                snapshot = await self.pool.read()
                self._forward_readings(snapshot.fleet, snapshot.now_s)
                self._offer()
                self._report_refusals()
                self.status.publish(self._describe)
                # Nothing keeps a relay's events, but collecting them logs the summaries of muted ones.
                self._alarms.collect_events()
                on_cycle()

    def _take_command(self, topic: str, payload: bytes, retained: bool) -> None:
        index = self._inverter_by_topic[topic]
        try:
            if retained:
                raise ValueError("it is retained, so it may be of any age")
            setpoint, valid_for_s = decode_order(payload)
        except ValueError as error:
            self._alarms.note(
                "bad_command", f"a command is ignored: {error}", self.file.inverters[index].name
            )
            return
        self._p_limit_kw[index] = math.nan if setpoint.p_limit_kw is None else setpoint.p_limit_kw
        self._q_kvar[index] = math.nan if setpoint.q_kvar is None else setpoint.q_kvar
        self._expires_at_s[index] = asyncio.get_running_loop().time() + min(valid_for_s, LONGEST_LEASE_S)
        self._was_commanded.set()

    async def _follow_commands(self) -> None:
        """A command starts and ends on time, however long the period is."""
        while True:
            self._was_commanded.clear()
            next_expiry_s = self._offer()
            with suppress(TimeoutError):
                async with asyncio.timeout_at(next_expiry_s):
                    await self._was_commanded.wait()
            await asyncio.sleep(_BURST_S)

    def _offer(self) -> float | None:
        """Offer the commands whose leases run, release the rest, and return the next expiry."""
        now_s = asyncio.get_running_loop().time()
        runs = self._expires_at_s > now_s
        holds = ~(np.isnan(self._p_limit_kw) & np.isnan(self._q_kvar))
        for index in np.flatnonzero(holds & ~runs):
            self._alarms.note("lease", "its command was not renewed in time", self.file.inverters[index].name)
        self._p_limit_kw[~runs] = self._q_kvar[~runs] = np.nan
        # The controller does not know of a relay's cap, so the relay applies it even with no command.
        fleet = self.pool.fleet
        caps_kw = np.where(fleet.is_capped, fleet.p_max_kw, np.nan)
        holding = np.isinf(self._expires_at_s) & (now_s < self._holds_until_s)
        self.pool.command(np.fmin(self._p_limit_kw, caps_kw), self._q_kvar, runs, holding)
        return float(self._expires_at_s[runs].min()) if runs.any() else None

    def _forward_readings(self, fleet: Fleet, now_s: float) -> None:
        oldest_s = now_s - _OLDEST_READING_PERIODS * self.file.control.period_s
        devices = self.file.devices
        for index, status in enumerate(self.pool.statuses):
            reading = status.reading
            if reading is None or reading.sampled_at_s <= max(self._forwarded_s[index], oldest_s):
                continue
            self._forwarded_s[index] = reading.sampled_at_s
            config, ratings = devices[index], Ratings()
            if not isinstance(config, MeterConfig):
                ratings = _offered(fleet, index)
            elif export_sign(config, status.description) < 0:
                # The native form counts export as positive, whatever the meter does.
                reading = with_power_reversed(reading)
            with suppress(DeviceError):
                self.status.link.send(f"{self._topics[index]}/state", encode_state(reading, ratings))

    def _report_refusals(self) -> None:
        if refused := self.status.link.refused:
            self._alarms.set("subscription", f"the broker refuses the subscription to {min(refused)}")
        else:
            self._alarms.clear("subscription", "the broker grants every subscription")

    def _describe(self) -> dict[str, object]:
        return {
            "format": STATUS_FORMAT,
            "wall_time_s": round(time.time(), 3),
            "mode": self.file.mode,
            "released": self.pool.is_released,
            "alarms": [event_status(alarm) for alarm in self._alarms.standing],
        }


def _offered(fleet: Fleet, index: int) -> Ratings:
    """Return the ratings within this relay's caps, so that the controller does not count on more."""
    if not fleet.rated_kw[index]:
        return Ratings()
    has_q = bool(fleet.controls_q[index])
    return Ratings(
        rated_kw=float(fleet.rated_kw[index]),
        rated_kva=float(fleet.rated_kva[index]) if np.isfinite(fleet.rated_kva[index]) else None,
        q_inject_kvar=float(fleet.q_max_kvar[index]) if has_q else 0.0,
        q_absorb_kvar=abs(float(fleet.q_min_kvar[index])) if has_q else 0.0,
        p_floor_kw=float(fleet.p_min_kw[index]) or None,
    )
