"""Compares the devices of a reloaded site file with those that were running."""

from edge_ctrl.config.site import Site
from edge_ctrl.control.carry_over import Edits


def edits_between(old: Site, new: Site, *, has_new_model: bool) -> Edits:
    """A device is known by its address, as it is in the pool, and by its name if that address has gone."""
    at_address = {(type(each), each.address()): each for each in new.devices}
    pairs = [(each, at_address.get((type(each), each.address()))) for each in old.devices]
    names = {before.name: after.name for before, after in pairs if after}
    taken = set(names.values())
    # One that has left must make way for another that has been given its name.
    names |= {
        each.name: f"the former {each.name}" for each, after in pairs if not after and each.name in taken
    }
    unchanged = {
        after.name
        for before, after in pairs
        if after and after == before.model_copy(update={"name": after.name})
    }
    # A verdict on a device may have rested on the old model.
    mended = {each.name for each in new.devices if has_new_model or each.name not in unchanged}
    return Edits(names, mended, has_new_model)
