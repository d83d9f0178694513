"""Runs the accounting of lost energy in the service, and carries it over reloads and restarts."""

import time

from edge_ctrl.config.site import Site
from edge_ctrl.control.arrays import Floats
from edge_ctrl.control.energy.losses import Losses, account, new_ledger, with_costs
from edge_ctrl.control.energy.memory import VERSION, Memory, memory_of, recalled
from edge_ctrl.control.signals import Decision, Snapshot
from edge_ctrl.observe.alarms import AlarmBoard
from edge_ctrl.runtime.state.memory_file import MemoryFile


class EnergyAccounts:
    def __init__(self, site: Site, alarms: AlarmBoard) -> None:
        self._site = site
        self._ledger = new_ledger(_names(site))
        self.memory = MemoryFile(
            site.state_dir, "energy", VERSION, alarms, gather=lambda _: self._gather(), restore=self._restore
        )

    def with_costs(self, snapshot: Snapshot) -> Snapshot:
        return with_costs(snapshot, self._ledger, self._site.control)

    def add(self, snapshot: Snapshot, decision: Decision, foreign_limit_kw: Floats | None) -> Losses:
        self._ledger, losses = account(self._ledger, self._site.control, snapshot, decision, foreign_limit_kw)
        return losses

    def reload(self, site: Site) -> None:
        self._site = site
        if _names(site) != self._ledger.inverter_names:
            self._restore(self._gather())

    def _gather(self) -> Memory:
        return memory_of(self._ledger, time.time())

    def _restore(self, memory: Memory) -> None:
        self._ledger = recalled(memory, _names(self._site), time.time())


def _names(site: Site) -> tuple[str, ...]:
    return tuple(inverter.name for inverter in site.inverters)
