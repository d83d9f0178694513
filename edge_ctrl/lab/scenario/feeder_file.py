"""Reads a feeder in whichever of the planners' formats its name shows."""

from pathlib import Path

from edge_ctrl.lab.matpower.case import read_matpower
from edge_ctrl.lab.pandapower.network import read_pandapower
from edge_ctrl.problems import InputError, Problem, first_few
from simulators.network.feeder import Feeder

MATPOWER_SUFFIXES = (".m", ".mat")
FEEDER_SUFFIXES = (*MATPOWER_SUFFIXES, ".dss", ".json")


def read_feeder(path: Path, notes: list[str]) -> Feeder:
    """Adds a sentence to `notes` for whatever the file holds that the simulation leaves out."""
    feeder = _read(path, notes)
    live = feeder.energised_buses()
    if dead := {load.bus for load in feeder.all_loads() if load.bus not in live}:
        labels = [bus.label for bus in feeder.buses if bus.number in dead]
        notes.append(f"{path}: no closed branch leads to the load at bus {first_few(labels)}.")
    return feeder


def _read(path: Path, notes: list[str]) -> Feeder:
    suffix = path.suffix.lower()
    if suffix in MATPOWER_SUFFIXES:
        return read_matpower(path, notes)
    if suffix == ".json":
        return read_pandapower(path, notes)
    if suffix == ".dss":
        from edge_ctrl.lab.opendss.circuit import read_opendss

        return read_opendss(path, notes)
    mend = "Name an OpenDSS .dss file, a pandapower .json file, or a MATPOWER .m or .mat file."
    raise InputError(Problem(path, "", "is not a feeder file", mend))
