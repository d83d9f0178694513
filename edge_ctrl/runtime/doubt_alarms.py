"""Names the measurements that the controller doubts, and the inverters that give only part of a limit."""

from edge_ctrl.config.site import Site
from edge_ctrl.control.signals import Decision, Doubt, Suspect
from edge_ctrl.observe.alarms import AlarmBoard
from edge_ctrl.tables.measurement import Phase

_CLEARED = {
    "stuck_voltage": "no reading of it is left out as stuck any longer",
    "immovable_voltage": "its voltage is inside the band, or follows the inverters",
    "biased_voltage": "its voltage fits its neighbours' again",
    "partial_limit": "gives the whole of its limit",
}


class DoubtAlarms:
    def __init__(self, site: Site, alarms: AlarmBoard) -> None:
        self._board, self._inverters = alarms, [each.name for each in site.inverters]
        self._nominal_v = {each.name: each.v_nominal_v for each in site.devices}
        # An alarm from before a reload may still stand, so the first cycle takes all of them to be raised.
        self._raised = {(kind, name) for kind in _CLEARED for name in self._nominal_v}

    def report(self, decision: Decision) -> None:
        texts = {
            (each.doubt.value, each.measurement.device): self._in_words(each) for each in decision.suspects
        }
        if decision.limit_share is not None:
            for at in (decision.limit_share < 1).nonzero()[0]:
                texts["partial_limit", self._inverters[at]] = (
                    f"gives only about {decision.limit_share[at]:.0%} of any limit, so its limits are "
                    "raised to match. Check its rating, and whether all its DC inputs are in use"
                )
        for kind, name in self._raised - texts.keys():
            self._board.clear(kind, _CLEARED[kind], name)
        for (kind, name), text in texts.items():
            self._board.set(kind, text, name)
        self._raised = set(texts)

    def _in_words(self, suspect: Suspect) -> str:
        row = suspect.measurement
        what = "its voltage" if row.is_voltage else "its power"
        what += "" if row.phase is Phase.ALL else f" on phase {row.phase.value}"
        if suspect.doubt is Doubt.STUCK:
            text = f"{what} is stuck: it stands still while the feeder moves, so it is left out"
            hint = ". If the inverters' power does not pass this meter, set connection_point = false"
            return text if row.is_voltage else text + hint
        if suspect.doubt is Doubt.IMMOVABLE:
            return f"{what} is at or past its limit, but the inverters do not move it, so it is left out"
        return (
            f"{what} is suspect: it reads {suspect.gap_pu * self._nominal_v[row.device]:.1f} V above its "
            f"neighbours, which curtails about {suspect.cost_kw:.1f} kW. It is still held in the band. "
            "If the reading is wrong, set v_offset_pu or ignore_voltage"
        )
