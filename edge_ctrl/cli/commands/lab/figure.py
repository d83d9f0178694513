from importlib import import_module
from pathlib import Path

import click

from edge_ctrl.cli.output import ANY_PATH, json_option, print_json


@click.command()
@click.option(
    "--out", type=ANY_PATH, metavar="DIR", help="Write figure1.png and figure1.csv into this folder."
)
@click.option(
    "--trials",
    type=click.IntRange(1, 10_000),
    default=100,
    show_default=True,
    help="Random plants for each point.",
)
@click.option("--seed", type=click.IntRange(min=0), default=0, show_default=True, help="Chooses the plants.")
@json_option
def command(out: Path | None, trials: int, seed: int, as_json: bool) -> None:
    """Show what a wrong sensitivity costs: the paper's Figure 1.

    Measures the standard update's gap to the optimum on random linear plants, against the size of the
    model's error and against the number of inputs. Then runs all three updates with a model that has
    one sign wrong. The picture needs the lab extra.
    """
    from edge_ctrl.lab.figure.experiments import compute_figure
    from edge_ctrl.lab.figure.output import save, text_lines

    if out is not None:
        # Without the lab extra, this fails before the long computation.
        import_module("matplotlib")
    figure = compute_figure(trials, seed)
    if as_json:
        print_json(figure.summary())
    else:
        click.echo("\n".join(text_lines(figure)))
    if out is not None:
        click.echo(f"Wrote {' and '.join(map(str, save(figure, out)))}", err=True)
