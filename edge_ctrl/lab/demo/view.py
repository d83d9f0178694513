"""Shows the demo's progress and its result in the terminal."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager

import numpy as np
from rich.console import Console, Group
from rich.live import Live
from rich.progress_bar import ProgressBar
from rich.table import Table
from rich.text import Text

from edge_ctrl.lab.demo.run import Demo
from edge_ctrl.lab.demo.story import chapter
from simulators.plant.simulation import Plant

_COLUMNS = 50
_PLAIN_LINES = 20
_BARS = "▁▂▃▄▅▆▇█"
_BAR_RANGE_PU = (1.0, 1.1)


@contextmanager
def watching(console: Console) -> Iterator[Callable[[Demo], None]]:
    """Show progress as a growing chart on a terminal, and as occasional lines of text anywhere else."""
    if not console.is_terminal or console.is_dumb_terminal or console.options.ascii_only:
        yield _PlainView(console).show
        return
    with Live(console=console, refresh_per_second=5) as live:
        yield _ChartView(live).show


class _PlainView:
    def __init__(self, console: Console) -> None:
        self._console = console
        self._lines = 0

    def show(self, demo: Demo) -> None:
        if demo.share_done * _PLAIN_LINES < self._lines:
            return
        if not self._lines:
            self._console.out(_heading(demo), highlight=False)
        self._lines += 1
        highest_pu, uncontrolled_pu = _highest_pu(demo.controlled), _highest_pu(demo.uncontrolled)
        voltages = f"highest {highest_pu:.3f} p.u., uncontrolled {uncontrolled_pu:.3f}"
        self._console.out(f"{demo.share_done:4.0%}  {voltages}  {chapter(demo.share_done)}", highlight=False)


class _ChartView:
    def __init__(self, live: Live) -> None:
        self._live = live
        self._peaks_pu = np.zeros((2, _COLUMNS))

    def show(self, demo: Demo) -> None:
        column = min(int(demo.share_done * _COLUMNS), _COLUMNS - 1)
        rows = Table.grid(padding=(0, 1))
        plants = {"Uncontrolled": demo.uncontrolled, "edge-ctrl": demo.controlled}
        for peaks_pu, (label, plant) in zip(self._peaks_pu, plants.items(), strict=True):
            peaks_pu[column] = max(peaks_pu[column], _highest_pu(plant))
            bars = Text.assemble(*(_bar(v_pu, plant.setup.v_max_pu) for v_pu in peaks_pu[: column + 1]))
            rows.add_row(label, bars, f"{_highest_pu(plant):.3f} p.u.")
        rows.add_row("", ProgressBar(1, demo.share_done, _COLUMNS), f"{demo.share_done:.0%}")
        self._live.update(Group(Text(_heading(demo)), "", rows, Text(chapter(demo.share_done), "italic")))


def _bar(v_pu: float, v_max_pu: float) -> tuple[str, str]:
    height = round(float(np.interp(v_pu, _BAR_RANGE_PU, (0, len(_BARS) - 1))))
    return _BARS[height], "red" if v_pu > v_max_pu else "green"


def _heading(demo: Demo) -> str:
    setup = demo.controlled.setup
    return (
        f"{len(setup.inverters)} roofs over Modbus TCP, most on one phase. "
        f"A simulated day in {demo.duration_s:g} s.\n"
        f"The limit is {setup.v_max_pu:g} p.u. Status page: {demo.page_url or 'not available'}"
    )


def _highest_pu(plant: Plant) -> float:
    return float(plant.true.v_pu.max())


def result_table(demo: Demo) -> Table:
    table = Table("", "Uncontrolled", "edge-ctrl", caption=f"{demo.cycles} control cycles")
    scores = (demo.uncontrolled.score, demo.controlled.score)
    table.add_row("Time outside the band", *(f"{score.outside_pct:.1f} %" for score in scores))
    table.add_row("Highest voltage", *(f"{score.v_max_pu:.3f} p.u." for score in scores))
    table.add_row("Solar energy curtailed", *(f"{score.curtailed_pct:.1f} %" for score in scores))
    return table
