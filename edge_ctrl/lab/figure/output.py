"""Figure 1 as a picture, as CSV and as text."""

import io
from collections.abc import Iterator
from pathlib import Path
from typing import TYPE_CHECKING

import numpy as np

from edge_ctrl.lab.figure.experiments import CaseRun, Figure1, SweepPoint
from edge_ctrl.problems import InputError, Problem
from edge_ctrl.saving import replace_durably

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_GAP = "gap to the optimum, Φ(u) \N{MINUS SIGN} Φ(u*)"
_SIGMA = "\N{GREEK SMALL LETTER SIGMA}"
_LEAST_GAP_SHOWN = 1e-5
_COLOURS = {"standard": "#d55e00", "ridge": "#0072b2", "lasso": "#009e73"}
_CREDIT = (
    "After Figure 1 of Chan, He, Moffat, Bolognani, Muehlebach and Dörfler, "
    '"Robust Feedback Optimization with Model Uncertainty: A Regularization Approach".'
)


def save(figure: Figure1, folder: Path) -> list[Path]:
    files = {folder / "figure1.png": _picture(figure), folder / "figure1.csv": _csv(figure).encode()}
    try:
        folder.mkdir(parents=True, exist_ok=True)
        for path, content in files.items():
            replace_durably(path, content)
    except OSError as error:
        cause = f"cannot be written to ({error.strerror})"
        raise InputError(Problem(folder, "", cause, "Give --out a folder that you can write to.")) from None
    return list(files)


def text_lines(figure: Figure1) -> Iterator[str]:
    yield f"The standard update's final gap to the optimum, over {figure.trials} random plants a row"
    for heading, points in (("model error", figure.by_model_error), ("dimension", figure.by_dimension)):
        yield f"\n{heading:>11}  {'median':>9}  {'quartiles':>21}  {'diverged':>8}"
        for point in points:
            low, median, high = point.final_quartiles
            spread = f"{low:.3g} to {high:.3g}"
            yield f"{point.setting:>11g}  {median:>9.3g}  {spread:>21}  {point.diverged_pct:>6.0f} %"
    yield "\nA model with one wrong sign"
    yield f"\n{'update':>11}  {'gap':>9}  {'regulariser':>21}  {'settled':>8}"
    for name, run in figure.wrong_sign.items():
        settled = "yes" if run.settled else "no"
        yield f"{name:>11}  {run.gaps[-1]:>9.3g}  {_regularizer(run):>21}  {settled:>8}"


def _regularizer(run: CaseRun) -> str:
    return ", ".join(f"{value:.3g}" for value in np.atleast_1d(run.regularizer))


def _csv(figure: Figure1) -> str:
    curves = [
        *(("model_error", f"{point.setting:g}", point.median_gaps) for point in figure.by_model_error),
        *(("dimension", f"{point.setting:g}", point.median_gaps) for point in figure.by_dimension),
        *(("wrong_sign", name, run.gaps) for name, run in figure.wrong_sign.items()),
    ]
    rows = (f"{name},{curve},{k},{gap:.6g}\n" for name, curve, gaps in curves for k, gap in enumerate(gaps))
    return "experiment,curve,step,gap\n" + "".join(rows)


def _picture(figure: Figure1) -> bytes:
    # Imported here, so that the numbers alone need no lab extra.
    from matplotlib.figure import Figure

    page = Figure(figsize=(13, 7.5), layout="constrained")
    top, bottom = page.subplots(2, 3)
    _draw_curves(top[0], figure.by_model_error, f"model error {_SIGMA}")
    _draw_curves(top[1], figure.by_dimension, "dimension")
    # Without an error the gap ends at zero, which a logarithmic axis cannot show.
    _draw_finals(
        bottom[0], [point for point in figure.by_model_error if point.setting], f"model error {_SIGMA}"
    )
    _draw_finals(bottom[1], figure.by_dimension, "dimension")
    _draw_case(top[2], bottom[2], figure.wrong_sign)
    top[0].set_title(f"(a) Standard update, 3 inputs, Ĥ = H + {_SIGMA} Δ", loc="left")
    top[1].set_title("(b) Standard update, error of norm 1", loc="left")
    top[2].set_title("(c) A model with one wrong sign", loc="left")
    for axes in (*top, *bottom):
        axes.grid(alpha=0.25)
        axes.spines[["top", "right"]].set_visible(False)
    method = f"(a) and (b): medians over {figure.trials} random plants, seed {figure.seed}."
    page.supxlabel(f"{method}\n{_CREDIT}", fontsize="small", color="0.35")
    picture = io.BytesIO()
    page.savefig(picture, format="png", dpi=110)
    return picture.getvalue()


def _draw_curves(curves: "Axes", points: list[SweepPoint], setting: str) -> None:
    from matplotlib import colormaps

    colours = colormaps["viridis"](np.linspace(0, 0.9, len(points)))
    for point, colour in zip(points, colours, strict=True):
        curves.semilogy(point.median_gaps, color=colour, label=f"{point.setting:g}")
    highest = max(point.median_gaps.max() for point in points)
    curves.set_ylim(max(curves.get_ylim()[0], _LEAST_GAP_SHOWN), 3 * highest)
    curves.set(xlabel="step", ylabel=_GAP)
    curves.legend(title=setting, ncols=4, fontsize="small", loc="best")


def _draw_finals(finals: "Axes", points: list[SweepPoint], setting: str) -> None:
    settings = [point.setting for point in points]
    low, median, high = np.array([point.final_quartiles for point in points]).T
    finals.fill_between(settings, low, high, color=_COLOURS["standard"], alpha=0.15, label="middle half")
    finals.plot(settings, median, "o-", color=_COLOURS["standard"], label="median")
    for point, level in zip(points, median, strict=True):
        if point.diverged_pct:
            note = f"{point.diverged_pct:.0f} % diverge"
            finals.annotate(note, (point.setting, level), (-6, 6), textcoords="offset points", ha="right")
    finals.set(xlabel=setting, ylabel="final gap", yscale="log")
    finals.legend(fontsize="small", loc="best")


def _draw_case(gaps: "Axes", inputs: "Axes", runs: dict[str, CaseRun]) -> None:
    for name, run in runs.items():
        gaps.semilogy(run.gaps, color=_COLOURS[name], label=f"{name}, regulariser {_regularizer(run)}")
        inputs.plot(run.inputs[:, 0], color=_COLOURS[name], label="input 1" if name == "standard" else None)
        inputs.plot(
            run.inputs[:, 1], "--", color=_COLOURS[name], label="input 2" if name == "standard" else None
        )
    gaps.set(xlabel="step", ylabel=_GAP)
    inputs.set_yscale("symlog", linthresh=1)
    inputs.set(xlabel="step", ylabel="input (linear within ±1)")
    gaps.legend(fontsize="small")
    inputs.legend(fontsize="small")
