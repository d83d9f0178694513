"""A site's inverters on loan for an experiment: hold setpoints, watch the readings, always let go."""

import asyncio
import math
from collections.abc import AsyncIterator, Iterator, Sequence
from contextlib import AsyncExitStack, asynccontextmanager

import numpy as np

from edge_ctrl.config.site import Site
from edge_ctrl.control.arrays import Floats
from edge_ctrl.control.signals import Snapshot
from edge_ctrl.observe.alarms import AlarmBoard
from edge_ctrl.problems import InputError, RunError, printable
from edge_ctrl.runtime.cycle_timer import CycleTimer
from edge_ctrl.runtime.devices.device_pool import DevicePool
from edge_ctrl.tables.measurement import Measurement

PLAUSIBLE_PU = (0.8, 1.2)
_DISCOVERY_S = 30.0


class UnreturnedError(RunError):
    """An experiment ended without a result, and an inverter may still hold one of its setpoints."""

    def __init__(self, cause: str, names: Sequence[str]) -> None:
        advice = (
            f"{', '.join(names)} did not confirm being handed back, so a test setpoint may still be in "
            "force. Run `edge-ctrl release` on the site file, and then `edge-ctrl resume`."
        )
        super().__init__(f"{cause}\n{printable(advice)}")


class MeanReading:
    """The mean of some cycles' readings. NaN where a device gave nothing fresh."""

    def __init__(self, samples: Sequence[Floats], voltages: int) -> None:
        self.v_high_pu, self.v_low_pu, powers = np.split(mean(samples), [voltages, 2 * voltages])
        self.p_kw, self.q_kvar, self.p_available_kw = np.split(powers, 3)

    @property
    def v_pu(self) -> Floats:
        return (self.v_high_pu + self.v_low_pu) / 2


class Rig:
    """Change `p_limit_kw` and `q_kvar` in place, where NaN releases, and then let time pass."""

    def __init__(self, pool: DevicePool, alarms: AlarmBoard) -> None:
        self.pool, self._alarms = pool, alarms
        self.site = pool.site
        self.p_limit_kw = np.full(len(self.site.inverters), np.nan)
        self.q_kvar = np.full(len(self.site.inverters), np.nan)
        self.measured: dict[Measurement, float] = {}
        """The last cycle's fresh voltages and meters' flows, phase by phase."""
        self.left_out = np.zeros(len(self.site.devices), dtype=bool)
        """The devices that count as giving no reading."""
        self.written_at_s = np.full(len(self.site.inverters), -np.inf)
        """The start of the cycle in which each inverter was last sent a command."""
        self._writes = np.zeros(len(self.site.inverters))
        self._timer = CycleTimer()
        self._sent = self._output = np.full(2 * len(self.site.inverters), np.nan)

    def release(self) -> None:
        self.p_limit_kw[:] = self.q_kvar[:] = np.nan

    def why_unreachable(self, name: str) -> str | None:
        """The text of that device's alarm, which has the driver's reason. None before the alarm is raised."""
        raised = (each for each in self._alarms.standing if (each.kind, each.device) == ("unreachable", name))
        return next((each.text for each in raised), None)

    def periods(self, duration_s: float) -> int:
        return periods_in(duration_s, self.site.control.period_s)

    async def cycle(self, *, renew: bool = True) -> Floats:
        """Send the setpoints, wait a period and read. Without `renew` the leases run out."""
        if self.pool.is_released:
            raise RunError("An operator has released the site. Run `edge-ctrl resume` first.")
        started_at_s = asyncio.get_running_loop().time()
        if renew:
            p_limit_kw, q_kvar = np.split(self._ramped(), 2)
            self.pool.command(p_limit_kw, q_kvar)
        await self._timer.wait(self.site.control.period_s)
        snapshot = await self.pool.read()
        writes = np.array([status.writes for status in self.pool.statuses[: len(self._writes)]])
        self.written_at_s[writes != self._writes], self._writes = started_at_s, writes
        self._output = np.concatenate([snapshot.p_kw, snapshot.q_kvar])
        return self._fresh(snapshot)

    async def hold(self, periods: int) -> MeanReading:
        return self.reading([await self.cycle() for _ in range(periods)])

    def reading(self, samples: Sequence[Floats]) -> MeanReading:
        return MeanReading(samples, len(self.site.devices))

    async def look(self, periods: int) -> MeanReading:
        """As `hold`, but gives a device that has not reported yet the time that the watchdog would."""
        found = await self.hold(periods)
        for _ in range(self.periods(self.site.timeouts.stale_after_s) // periods + 1):
            if np.isfinite(found.v_pu).all():
                break
            found = await self.hold(periods)
        return found

    def _ramped(self) -> Floats:
        """The site's ramp limits hold for an experiment too."""
        fleet = self.pool.fleet
        wanted = np.concatenate([self.p_limit_kw, self.q_kvar])
        reach = np.concatenate([fleet.p_ramp_kw_per_s, fleet.q_ramp_kvar_per_s]) * self.site.control.period_s
        start = np.where(np.isnan(self._sent), self._output, self._sent)
        self._sent = np.where(np.isnan(start), wanted, np.clip(wanted, start - reach, start + reach))
        return self._sent

    def _fresh(self, snapshot: Snapshot) -> Floats:
        age_s = snapshot.now_s - snapshot.sampled_at_s
        fresh = np.where((age_s <= self.site.timeouts.stale_after_s) & ~self.left_out, 1.0, np.nan)
        powers = (snapshot.p_kw, snapshot.q_kvar, snapshot.p_available_kw)
        values = snapshot.values * fresh[snapshot.measurements.device]
        self.measured = dict(zip(snapshot.measurements.rows, values.tolist(), strict=True))
        voltages = (snapshot.v_high_pu * fresh, snapshot.v_low_pu * fresh)
        return np.concatenate([*voltages, *(power * fresh[: len(power)] for power in powers)])


@asynccontextmanager
async def borrowed(site: Site, *, measures_q_signs: bool = False) -> AsyncIterator[Rig]:
    """After an error or a cancellation, UnreturnedError names any inverter that was not handed back."""
    alarms, exits = AlarmBoard(), AsyncExitStack()
    pool = DevicePool(site, alarms, rations=False, measures_q_signs=measures_q_signs)
    await exits.enter_async_context(pool)
    try:
        try:
            await pool.wait_for_devices(_DISCOVERY_S)
            yield Rig(pool, alarms)
        finally:
            await _close_in_full(exits)
    except (RunError, InputError, asyncio.CancelledError) as error:
        if pool.unreturned:
            cause = "Interrupted." if isinstance(error, asyncio.CancelledError) else str(error)
            raise UnreturnedError(cause, pool.unreturned) from error
        raise


async def _close_in_full(exits: AsyncExitStack) -> None:
    """Handing back takes seconds on a slow make, and a Ctrl-C in that time must not leave it limited."""
    closing = asyncio.ensure_future(exits.aclose())
    try:
        await asyncio.shield(closing)
    finally:
        await closing


def periods_in(duration_s: float, period_s: float) -> int:
    return max(math.ceil(duration_s / period_s - 1e-6), 1)


def mean(samples: Sequence[Floats]) -> Floats:
    """Of the values that exist; NaN where none does."""
    stacked = np.array(samples)
    known = np.isfinite(stacked).sum(axis=0)
    means: Floats = np.nansum(stacked, axis=0) / np.where(known, known, np.nan)
    return means


def pattern_length(signals: int) -> int:
    return 1 << signals.bit_length()


def orthogonal_signs(signals: int, length: int) -> Iterator[Floats]:
    """Endless rows of ±1. Over each `length` rows, a power of two, the columns are orthogonal and balanced.

    They are a Hadamard matrix's columns. Its rows come shuffled, so that no column resembles a drift, and
    with random signs, so that no row moves everything the same way.
    """
    random = np.random.default_rng(0)
    while True:
        columns = random.permutation(np.arange(1, length))[:signals]
        flips = random.choice([-1.0, 1.0], signals)
        for row in random.permutation(length):
            yield np.where(np.bitwise_count(row & columns) % 2, flips, -flips)
