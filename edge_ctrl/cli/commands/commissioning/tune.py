import math
from pathlib import Path
from typing import TYPE_CHECKING

import click

from edge_ctrl.cli.output import ANY_PATH, json_option, print_json
from edge_ctrl.problems import RunError, printable

if TYPE_CHECKING:
    from edge_ctrl.commission.tune import Tuning
    from edge_ctrl.control.arrays import Floats
    from edge_ctrl.control.optimisation.stability import Stability


@click.command()
@click.argument("site_path", metavar="SITE", type=ANY_PATH)
@json_option
def command(site_path: Path, as_json: bool) -> None:
    """Work out the gains and the regulariser, and how far the loop is from oscillating.

    Uses the sensitivity file and what `verify` measured. Touches no device and changes no file: it prints
    lines for [control], with its reasons as comments. Exits 1 if it finds no stable setting.
    """
    from edge_ctrl.commission.tune import tune
    from edge_ctrl.config.toml.writer import toml_lines
    from edge_ctrl.runtime.loaded_site import load_site_files

    tuning = tune(load_site_files(site_path), site_path)
    margins = {"as_given": tuning.as_given, "nominal": tuning.nominal, "perturbed": tuning.perturbed}
    if as_json:
        print_json(
            {
                "control": tuning.keys,
                "remove": tuning.obsolete_keys,
                "uncertainty_pct": 100 * tuning.uncertainty_share,
                "correction_per_step": tuning.correction_per_step,
                "step_size": _typical(tuning, tuning.gains.step_size),
                "regularizer": _typical(tuning, tuning.gains.regularizer),
                "gain_margin": {name: each.gain_margin for name, each in margins.items()},
                "stable": {name: each.is_stable for name, each in margins.items()},
                "notes": tuning.notes,
            }
        )
    else:
        comments = [f"# {printable(line)}".rstrip() for line in _explanation(tuning, site_path)]
        click.echo("\n".join([*comments, *toml_lines(tuning.keys)]))
    if not tuning.nominal.is_stable:
        raise RunError("No gain makes this loop stable. Check the sensitivity's signs, or identify it again.")


def _explanation(tuning: "Tuning", site_path: Path) -> list[str]:
    def both(values: "Floats") -> str:
        typical = _typical(tuning, values)
        return ", ".join(
            f"{value:.2g} for {name.upper()}" for name, value in typical.items() if value is not None
        )

    gains = tuning.gains
    remove = f", and remove {' and '.join(tuning.obsolete_keys)}" if tuning.obsolete_keys else ""
    return [
        f"As the site file stands, {_in_words(tuning.as_given)}.",
        "With the lines below:",
        f"  On the model, {_in_words(tuning.nominal)}.",
        "  On the worst feeder tried within the model's uncertainty of "
        f"{100 * tuning.uncertainty_share:.0f} %,",
        f"  {_in_words(tuning.perturbed)}.",
        f"  Each step acts on {100 * tuning.correction_per_step:.0f} % of a voltage error.",
        f"  Typical step size: {both(gains.step_size)}. Typical regulariser: {both(gains.regularizer)}.",
        "A margin is how many times the loop's gain may grow before the voltage oscillates.",
        *tuning.notes,
        "",
        f"Put these under [control] in {site_path}, in place of any with the same key{remove}.",
    ]


def _in_words(found: "Stability") -> str:
    margin = found.gain_margin
    if found.points_wrong_way:
        return "the loop could push a voltage the wrong way; `edge-ctrl identify --probe` gives a surer model"
    if not found.is_stable:
        return f"the loop is unstable: its gain is {1 / margin:.3g} times what it can bear"
    if math.isinf(margin):
        return "the loop is stable at any gain"
    return f"the loop is stable, with a margin of {margin:.1f}"


def _typical(tuning: "Tuning", values: "Floats") -> dict[str, float | None]:
    """The median over the inputs in use."""
    import numpy as np

    is_p, in_use = tuning.actuators.is_p, tuning.actuators.controllable
    used = {"p": values[in_use & is_p], "q": values[in_use & ~is_p]}
    return {name: float(np.median(each)) if len(each) else None for name, each in used.items()}
