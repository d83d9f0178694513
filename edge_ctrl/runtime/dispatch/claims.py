"""Names in the journal what a command is about to take, before that command is sent."""

from device_drivers.contract import Setpoint, bears_out
from edge_ctrl.observe.alarms import AlarmBoard
from edge_ctrl.observe.record import DeviceStatus
from edge_ctrl.runtime.dispatch.actuator_lease import ActuatorLease
from edge_ctrl.runtime.state.journal_entry import JournalEntry


class Claims:
    def __init__(
        self,
        p: ActuatorLease,
        q: ActuatorLease,
        status: DeviceStatus,
        entry: JournalEntry,
        alarms: AlarmBoard,
    ) -> None:
        self._p, self._q, self._status, self._entry, self._alarms = p, q, status, entry, alarms

    async def save(
        self, wanted: Setpoint, lease_s: float, retry_at_s: float, *, displaces_curve: bool
    ) -> None:
        """If the journal cannot be written, what it already names goes on, and the rest is blocked."""
        p, q, claim = self._p, self._q, self._entry.claim
        try:
            await self._entry.save(
                rated_kw=self._borne_out_kw() or claim.rated_kw,
                p=p.is_claimed or wanted.p_limit_kw is not None,
                q=q.is_claimed or wanted.q_kvar is not None,
                curve_off=claim.curve_off or displaces_curve,
                lease_s=lease_s,
            )
        except OSError as error:
            for lease, needs_journal in ((p, not p.is_claimed), (q, displaces_curve or not q.is_claimed)):
                if needs_journal:
                    lease.block(retry_at_s)
            text = f"cannot take control of more inverters: the journal cannot be written ({error.strerror})"
            self._alarms.set("journal", text)
            return
        if self._entry.journal and self._entry.journal.is_writable:
            self._alarms.clear("journal", "the journal can be written again")

    def follow_leases(self) -> None:
        """Give up what is no longer in force."""
        self._entry.amend(p=self._p.is_claimed, q=self._q.is_claimed)

    def _borne_out_kw(self) -> float | None:
        """A rating that the output bears out lets a later run see through one that reads far too low."""
        description, reading = self._status.description, self._status.reading
        rated_kw = (description.derated_from_kw or description.ratings.rated_kw) if description else None
        return rated_kw if rated_kw and reading and bears_out(reading.p_kw, rated_kw) else None
