"""The pollers of a site's devices, and how a reload moves them to another site file."""

from collections.abc import Callable, Collection, Mapping

from device_drivers.contract import QSigns
from edge_ctrl.config.devices import DeviceConfig, InverterConfig
from edge_ctrl.config.site import Site
from edge_ctrl.observe.alarms import AlarmBoard
from edge_ctrl.observe.record import DeviceStatus
from edge_ctrl.runtime.devices.device_tasks import DeviceTasks
from edge_ctrl.runtime.devices.poller import Poller
from edge_ctrl.runtime.dispatch.confirmation import Inverters, settle, wait_until
from edge_ctrl.runtime.dispatch.write_gate import WriteGate
from edge_ctrl.runtime.state.journal_entry import JournalEntry
from edge_ctrl.runtime.state.site_lock import SiteLock

_LONGEST_BACK_OFF_S = 30.0
_LONGEST_WRITE_S = 30.0


class PollerSet:
    """Building one touches no device, and raises InputError for a bad map, profile or secret."""

    def __init__(
        self,
        site: Site,
        site_lock: SiteLock,
        alarms: AlarmBoard,
        q_signs: Mapping[tuple[str, str | None], QSigns] | None,
        *,
        rations: bool,
    ) -> None:
        """With no `q_signs`, every Q is taken to have the usual signs. `rations` is as in `WriteGate`."""
        self.site = site
        self._site_lock, self._alarms, self._q_signs, self._rations = site_lock, alarms, q_signs, rations
        self._tasks = DeviceTasks(site.devices)
        self.pollers: list[Poller] = []
        self.inverters: Inverters = []
        self.leaving: set[str] = set()
        """The addresses of inverters that a reload is releasing."""

    def lay_out(self) -> None:
        """Give each device a poller. One that stays keeps its own, and with it what is in force."""
        devices = self.site.devices
        known = {(type(poller.config), poller.config.address()): poller for poller in self.pollers}
        for name in {poller.status.name for poller in self.pollers} - {device.name for device in devices}:
            self._alarms.forget(name)
        self.pollers = [known.get((type(each), each.address())) or self._new_poller(each) for each in devices]
        for poller, config in zip(self.pollers, devices, strict=True):
            poller.config, poller.status.name = config, config.name
            poller.longest_back_off_s = min(self.site.timeouts.stale_after_s, _LONGEST_BACK_OFF_S)
        self.inverters = [(poller, poller.gate) for poller in self.pollers if poller.gate]

    def start(self) -> None:
        """Start each poller that is not running."""
        self._tasks.start(self.pollers)

    def raise_any_bug(self) -> None:
        self._tasks.raise_any_bug()

    async def close(self) -> None:
        await self._tasks.close()

    @property
    def is_writing(self) -> bool:
        return any(poller.is_writing for poller, _ in self.inverters)

    async def finish_writes(self) -> None:
        await wait_until(lambda: not self.is_writing, _LONGEST_WRITE_S)

    async def move_to(self, site: Site, release: Callable[[], Collection[Poller]]) -> None:
        """Release the inverters that leave, and adopt the site. `lay_out` and `start` must follow at once.

        `release` offers a release to those in `leaving`, and returns the pollers that have work to do.
        """
        tasks = self._tasks if self._tasks.serves(site.devices) else DeviceTasks(site.devices)
        await self._site_lock.prepare_for(site)
        active = {inverter.address(): inverter for inverter in site.inverters if site.is_active(inverter)}
        self.leaving = {
            each.address() for each in self.site.inverters if not _stays(each, active.get(each.address()))
        }
        leavers = [(each, gate) for each, gate in self.inverters if each.config.address() in self.leaving]
        await settle(leavers, release)
        await self._site_lock.sweep()
        # A release that is under way must end before shadow mode begins, since that promises no write.
        await wait_until(lambda: not any(poller.is_writing for poller, _ in leavers), _LONGEST_WRITE_S)
        if tasks is not self._tasks:
            await self.finish_writes()
            await self._tasks.close()
        self.site, self._tasks, self.leaving = site, tasks, set()

    def _new_poller(self, config: DeviceConfig) -> Poller:
        status, gate = DeviceStatus(config.name), None
        if isinstance(config, InverterConfig):
            entry = JournalEntry(self._site_lock.journal, config.address(), config.name)
            status.commanded = gate = WriteGate(status, entry, self._alarms, rations=self._rations)
        poller, signs = Poller(config, status, gate, self._alarms), self._q_signs
        poller.find_q_signs = lambda serial: (
            QSigns() if signs is None else signs.get((config.address(), serial))
        )
        return poller


def _stays(old: InverterConfig, new: InverterConfig | None) -> bool:
    """Another driver or map may be unable to undo what the old one has set, so that counts as leaving."""
    return new is not None and (old.driver, old.register_map) == (new.driver, new.register_map)
