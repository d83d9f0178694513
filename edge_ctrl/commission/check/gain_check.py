"""Judges the control loop's stability from the files alone, without asking any device."""

from collections.abc import Iterator, Mapping

import numpy as np

from edge_ctrl.config.control import ControlConfig
from edge_ctrl.config.site import Site
from edge_ctrl.control.fleet import Ability, Fleet, build_fleet
from edge_ctrl.control.optimisation.stability import Stability, stability
from edge_ctrl.tables.sensitivity import Sensitivity

EXPLICIT_GAINS = ("gain", "step_size", "voltage_weight", "p_cost", "q_cost", "regularizer")
# These estimate the ratings that only the devices know. The stability margins depend little on them.
_FULL_SUN_RISE_PU = 0.1
_USUAL_Q_SHARE = 0.3


def covered_by(site: Site, sensitivity: Sensitivity) -> Site:
    """The site without the inverters that the file lacks, of which nothing can be said beforehand."""
    names = set(sensitivity.inverter_names)
    return site.model_copy(update={"inverters": [each for each in site.inverters if each.name in names]})


def fleet_on_paper(site: Site, sensitivity: Sensitivity, known: Mapping[str, tuple[float, float]]) -> Fleet:
    """The fleet as far as it can be known without asking the devices.

    Each rating comes from the site file if it is there, or else from `known`, which holds (kW, kvar) by name.
    Failing both, a typical value is assumed.
    """
    rise_pu_per_kw = (
        float(np.abs(sensitivity.of_voltages().matrix[:, : len(site.inverters)]).sum(axis=1).max()) / 1000
    )
    abilities = []
    for inverter in site.inverters:
        usual_kw = inverter.rated_kw or _FULL_SUN_RISE_PU / max(rise_pu_per_kw, 1e-9)
        rated_kw, q_kvar = known.get(inverter.name, (usual_kw, _USUAL_Q_SHARE * usual_kw))
        q_kvar = q_kvar if inverter.q_max_kvar is None else inverter.q_max_kvar
        is_used = inverter.mode != "shadow"
        abilities.append(
            Ability(
                inverter.rated_kw or rated_kw, None, q_kvar, q_kvar, controls_p=is_used, controls_q=is_used
            )
        )
    return build_fleet(site.inverters, abilities, site.watchdog)


def stability_as_given(control: ControlConfig, sensitivity: Sensitivity, fleet: Fleet) -> Stability:
    """The stability of the loop with the gains in `control`.

    With the band objective, a `voltage_weight` also pulls voltages inside the band towards the reference.
    That is a second feedback loop, and the result is that of the less stable of the two.
    """
    loops = [control]
    if control.objective == "band" and control.voltage_weight and control.step_size:
        costs = {key: getattr(control, key) or 0.0 for key in ("p_cost", "q_cost", "regularizer")}
        loops.append(control.model_copy(update={"objective": "reference", **costs}))
    return min((stability(each, sensitivity, fleet) for each in loops), key=lambda found: found.gain_margin)


def gain_warnings(site: Site, sensitivity: Sensitivity) -> Iterator[str]:
    given = [key for key in EXPLICIT_GAINS if key in site.control.model_fields_set]
    if not given:
        return
    found = stability_as_given(site.control, sensitivity, fleet_on_paper(site, sensitivity, {}))
    if not found.is_stable and not found.points_wrong_way:
        yield (
            f"The explicit gains ({', '.join(given)}) are unstable: the loop's gain is "
            f"{1 / found.gain_margin:.3g} times what it can bear, so the voltage would oscillate. "
            "Remove them, or run `edge-ctrl tune`."
        )
