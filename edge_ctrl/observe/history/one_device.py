"""Narrows the history to one device, so that nothing made from it can show another."""

from dataclasses import replace

from edge_ctrl.observe.history.device_list import DeviceList
from edge_ctrl.observe.history.intervals import Intervals
from edge_ctrl.observe.history.phases import OF_METERS

_TIMES = ("start_s", "end_s", "recorded_s")


def one_device(device_list: DeviceList, table: Intervals, name: str) -> tuple[DeviceList, Intervals]:
    """The same intervals as a site with only this device would have recorded them, without the orders."""
    index = device_list.devices.index(name)
    among_meters = index - len(device_list.inverters)
    own = slice(index, index + 1)
    own_meter = slice(among_meters, among_meters + 1) if among_meters >= 0 else slice(0)
    # Inverters come first, so a meter's slice of a column for inverters is empty.
    narrowed = {
        key: column[:, own_meter if key.startswith(OF_METERS) else own]
        for key, column in table.items()
        if column.ndim == 2
    }
    narrowed |= {key: table[key] for key in _TIMES}
    narrowed |= {f"site_{key}": narrowed[key][:, 0] for key in ("good_s", "outside_s")}
    alone = replace(
        device_list,
        inverters=device_list.inverters[own],
        meters=device_list.meters[own_meter],
        active=device_list.active[own],
        v_nominal_v=device_list.v_nominal_v[own],
        ignored=(),
    )
    return alone, narrowed
