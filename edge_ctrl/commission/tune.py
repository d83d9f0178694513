"""`tune`: gains and regulariser from the model, its uncertainty and the response time."""

import math
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from edge_ctrl.commission.check.gain_check import covered_by, fleet_on_paper, stability_as_given
from edge_ctrl.commission.verify.result import (
    Result,
    known_ratings,
    load_record,
    measured_response_time_s,
    slow_response_warnings,
)
from edge_ctrl.config.control import ControlConfig
from edge_ctrl.config.site import Site
from edge_ctrl.control.actuators import Actuators
from edge_ctrl.control.arrays import Floats
from edge_ctrl.control.optimisation.gains import Gains, correction
from edge_ctrl.control.optimisation.stability import Stability, stability, typical_gains, worst_stability
from edge_ctrl.problems import InputError, Problem, first_few
from edge_ctrl.runtime.loaded_site import LoadedSite
from edge_ctrl.tables.sensitivity import Sensitivity

WANTED_MARGIN = 1.5
"""On the worst feeder within the uncertainty."""
ASSUMED_UNCERTAINTY_SHARE = 0.2
_GAINS = (1.0, 0.8, 0.6, 0.5, 0.4, 0.3, 0.2, 0.1)
_REPLACED_KEYS = ("step_size", "regularizer", "uncertainty_radius", "uncertainty_from_sensitivity")

Keys = dict[str, float | bool]


@dataclass(frozen=True, slots=True)
class Tuning:
    keys: Keys
    """For `[control]`."""
    obsolete_keys: tuple[str, ...]
    """Those in the site file that would override or contradict them."""
    gains: Gains
    correction_per_step: float
    actuators: Actuators
    uncertainty_share: float
    as_given: Stability
    nominal: Stability
    perturbed: Stability
    notes: tuple[str, ...]


def tune(plan: LoadedSite, site_path: Path) -> Tuning:
    if plan.sensitivity is None:
        cause = "no sensitivity file is named, and a site that learns its model sets its own regulariser"
        mend = "It needs no tuning. To see its margins, name a file from `edge-ctrl identify --learned`."
        raise InputError(Problem(site_path, "[control]", cause, mend))
    site, sensitivity = covered_by(plan.site, plan.sensitivity), plan.sensitivity.of_voltages()
    record = load_record(site)
    fleet = fleet_on_paper(site, sensitivity, known_ratings(record))
    actuators = Actuators(fleet)
    in_use = actuators.controllable
    if not sensitivity.matrix[:, in_use].any():
        cause = "no inverter that may be commanded moves any voltage"
        raise InputError(Problem(site_path, "", cause, 'Remove mode = "shadow" from some inverters.'))
    size = np.linalg.norm(sensitivity.matrix, axis=0)
    radii = ASSUMED_UNCERTAINTY_SHARE * size if sensitivity.uncertainty is None else sensitivity.uncertainty

    keys: Keys = {"response_time_s": _response_time_s(site, record), "gain": 1.0}
    keys |= _regularizer_keys(site.control, sensitivity, radii)
    # A model that points the wrong way does so at any gain, so a lower one would only be slower.
    for keys["gain"] in _GAINS:
        control = _with(site.control, keys)
        nominal, perturbed = (
            stability(control, sensitivity, fleet),
            worst_stability(control, sensitivity, fleet, radii),
        )
        if min((each.gain_margin or math.inf) for each in (nominal, perturbed)) >= WANTED_MARGIN:
            break
    given = site.control.model_fields_set
    return Tuning(
        keys=keys,
        obsolete_keys=tuple(key for key in _REPLACED_KEYS if key in given and key not in keys),
        gains=typical_gains(control, sensitivity, fleet),
        correction_per_step=correction(control),
        actuators=actuators,
        uncertainty_share=float(np.linalg.norm(radii[in_use]) / np.linalg.norm(size[in_use])),
        as_given=stability_as_given(site.control, sensitivity, fleet),
        nominal=nominal,
        perturbed=perturbed,
        notes=(*_left_out_notes(plan.site, site), *_notes(site, sensitivity, record, control)),
    )


def _response_time_s(site: Site, record: list[Result]) -> float:
    """A shorter time than the site file's is believed only when every inverter in use has shown it."""
    used = {inverter.name for inverter in site.inverters if inverter.mode != "shadow"}
    timed = [each for each in record if each.name in used and each.response_time_s]
    measured_s = float(f"{measured_response_time_s(timed) or 0:.2g}")
    return measured_s if len(timed) == len(used) else max(measured_s, site.control.response_time_s)


def _regularizer_keys(control: ControlConfig, sensitivity: Sensitivity, radii: Floats) -> Keys:
    if control.method == "standard":
        return {}
    if sensitivity.uncertainty is not None:
        return {"uncertainty_from_sensitivity": True}
    radius = np.linalg.norm(radii) if control.method == "ridge" else radii.mean()
    return {"uncertainty_radius": control.uncertainty_radius or float(f"{radius:.2g}")}


def _with(control: ControlConfig, keys: Keys) -> ControlConfig:
    defaults = {key: ControlConfig.model_fields[key].default for key in _REPLACED_KEYS}
    return control.model_copy(update={**defaults, **keys})


def _left_out_notes(whole: Site, covered: Site) -> list[str]:
    kept = {each.name for each in covered.inverters}
    names = [each.name for each in whole.inverters if each.name not in kept]
    return [f"The margins leave out {first_few(names)}, which the sensitivity file lacks."] if names else []


def _notes(site: Site, sensitivity: Sensitivity, record: list[Result], control: ControlConfig) -> list[str]:
    notes = slow_response_warnings(site, record)
    if sensitivity.uncertainty is None:
        notes.append(
            f"The sensitivity file gives no uncertainty, so {100 * ASSUMED_UNCERTAINTY_SHARE:g} % is assumed."
        )
    if not measured_response_time_s(record):
        notes.append("The response time is the site file's. `edge-ctrl verify` measures it.")
    rated = {each.name for each in record if each.rated_kw}
    if any(not inverter.rated_kw and inverter.name not in rated for inverter in site.inverters):
        notes.append(
            "Some ratings are known only to the devices, so the step sizes shown are for usual ones."
        )
    if failed := [each.name for each in record if each.verdict == "failed"]:
        notes.append(f"These failed `verify`, and the margins assume that they obey: {', '.join(failed)}.")
    if control.method == "standard":
        notes.append('method = "standard" has no regulariser. "ridge" is safer with an uncertain model.')
    if control.objective == "band" and control.voltage_weight:
        notes.append("The margins leave out the pull of voltage_weight, which the band does not need.")
    return notes
