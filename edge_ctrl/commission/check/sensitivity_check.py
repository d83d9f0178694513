"""Judges whether a sensitivity file can describe this site."""

from collections.abc import Iterator, Mapping

import numpy as np

from edge_ctrl.config.site import Site
from edge_ctrl.control.arrays import places
from edge_ctrl.control.model import KW_PER_MW
from edge_ctrl.problems import first_few
from edge_ctrl.tables.sensitivity import Sensitivity

# How far all the inverters at their ratings move a voltage. Outside the range, the unit is probably wrong.
_USUAL_RISE_PU = 0.1
_PLAUSIBLE_RISE_PU = (0.001, 1.0)
_USUAL_RATINGS_KW = (1.0, 2500.0)


def sensitivity_warnings(
    site: Site, sensitivity: Sensitivity, known: Mapping[str, tuple[float, float]]
) -> Iterator[str]:
    """`known` holds, by name, the kW and kvar that `verify` has found."""
    voltages = sensitivity.of_voltages()
    p_block, q_block = np.hsplit(voltages.matrix, 2)
    owner = places([row.device for row in voltages.rows], voltages.inverter_names)
    rows = np.flatnonzero(owner >= 0)
    own = np.bincount(owner[rows], (p_block + q_block)[rows, owner[rows]])
    if backwards := [voltages.inverter_names[at] for at in np.flatnonzero(own < 0)]:
        yield f"Check the sensitivity's signs: it has power lowering the voltage at {first_few(backwards)}."
    if absent := [each.name for each in site.devices if each.name not in voltages.voltage_names]:
        mend = (
            "and then learned" if site.learns else "for good. Set learn = true, or run `edge-ctrl identify`"
        )
        yield f"The sensitivity lacks {first_few(absent)}, so that part is guessed {mend}."
    if site.control.uncertainty_from_sensitivity and sensitivity.uncertainty is None:
        yield "uncertainty_from_sensitivity has no effect, since the sensitivity file gives no uncertainty."
    yield from size_warnings(site, sensitivity, known, "Its entries must be in p.u. per MW and Mvar.")


def size_warnings(
    site: Site, sensitivity: Sensitivity, known: Mapping[str, tuple[float, float]], unit: str
) -> Iterator[str]:
    """`unit` is a sentence that says where the unit may have gone wrong."""
    voltages = sensitivity.of_voltages()
    p_block, q_block = np.hsplit(voltages.matrix, 2)
    given = {each.name: each.rated_kw or each.rated_kva for each in site.inverters}
    rated_kw = np.array([given[name] or known.get(name, (np.nan,))[0] for name in voltages.inverter_names])
    per_kw = np.maximum(np.abs(p_block), np.abs(q_block)) / KW_PER_MW
    if not np.isnan(rated_kw).any():
        rise_pu = float((per_kw @ rated_kw).max())
        if not _PLAUSIBLE_RISE_PU[0] <= rise_pu <= _PLAUSIBLE_RISE_PU[1]:
            yield (
                "The sensitivity's size is implausible: it has the inverters' full power moving a voltage "
                f"by {rise_pu:.2g} p.u., where about {_USUAL_RISE_PU:g} is usual. {unit}"
            )
    elif per_kw.any():
        fitting_kw = _USUAL_RISE_PU / float(per_kw.sum(axis=1).max())
        if not _USUAL_RATINGS_KW[0] <= fitting_kw <= _USUAL_RATINGS_KW[1]:
            yield (
                f"The sensitivity's size is implausible, unless the inverters have about "
                f"{fitting_kw:.2g} kW each. {unit} If they are, give each inverter's rated_kw."
            )
