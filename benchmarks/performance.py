"""The service's CPU, memory and timing, as Markdown tables. docs/performance.md explains them.

\b
python benchmarks/performance.py                     # everything, in about 45 minutes
python benchmarks/performance.py cpu step --share 0.2

ROWS are any of cpu, step, start and periods. Exits with 1 if a target is missed. Needs Linux.
"""

import os

# As `edge-ctrl` itself does, and before numpy is imported.
os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")

import asyncio
import compileall
import math
import platform
import re
import statistics
import sys
from pathlib import Path

import click
from performance_feeder import Case
from performance_service import YARDSTICKS, Run, measure_run, measure_starts_s
from performance_step import peer_at, step_s

_CPU_CASES = [Case(count, 0.25, weather) for count in (25, 250) for weather in ("in band", "curtailed")]
_USUAL_CASE = Case(25, 1.0, "curtailed")
_MOST_OF_PYMODBUS = {25: 0.9, 250: 0.55}
# For each case: the most memory in MiB, and the most CPU in percent of a core.
_PERIOD_CASES = {
    Case(25, 0.05, "clouds"): (61, math.inf),
    Case(250, 0.25, "clouds"): (72, math.inf),
    Case(1000, 1.0, "clouds"): (136, math.inf),
    Case(25, 0.05, "clouds", learns=True): (70, math.inf),
    Case(250, 1.0, "clouds", learns=True): (100, 10),
    Case(1000, 1.0, "clouds", learns=True): (250, math.inf),
}
# Two batches of the history at 0.25 s, and one at 1 s.
_CPU_RUN_S, _USUAL_RUN_S, _PERIOD_RUN_S = 30, 60, 300
_STEPS, _ROUNDS, _STARTS = 1000, 7, 5


class Report:
    """Prints each row as soon as it is measured."""

    def __init__(self) -> None:
        self.has_missed = False

    def table(self, title: str, *headings: str) -> None:
        print(f"\n### {title} (load average {os.getloadavg()[0]:.1f})\n")
        self.row(*headings)
        print("|---" * len(headings) + "|")

    def row(self, *cells: object) -> None:
        print("|", " | ".join(map(str, cells)), "|", flush=True)

    def judged(self, value: float, most: float, form: str) -> str:
        self.has_missed |= value > most
        return form.format(value) + (f" (MISSED: {form.format(most)})" if value > most else "")


def cpu_rows(report: Report, share: float) -> None:
    report.table(
        "CPU per transaction",
        *("Inverters", "Service", *YARDSTICKS, "Service / pymodbus", "CPU per cycle"),
        *("Reads per inverter and cycle", "Writes"),
    )
    runs: dict[Case, Run] = {}
    for case in (*_CPU_CASES, _USUAL_CASE):
        duration_s = share * (_USUAL_RUN_S if case == _USUAL_CASE else _CPU_RUN_S)
        run = runs[case] = asyncio.run(measure_run(case, duration_s, with_yardsticks=True))
        report.row(
            case,
            *(f"{each:.0f} µs" for each in (run.transaction_us, *run.bare_us.values())),
            report.judged(
                run.transaction_us / run.bare_us["pymodbus"], _MOST_OF_PYMODBUS[case.inverters], "{:.2f}"
            ),
            f"{run.cycle_ms:.1f} ms",
            *_requests(case, run),
        )
    report.table("Scaling", "Feeder", "CPU per cycle, 250 inverters / 25")
    for weather in ("in band", "curtailed"):
        small, large = (runs[case].cycle_ms for case in _CPU_CASES if case.weather == weather)
        report.row(weather, report.judged(large / small, 12, "{:.1f}"))


def step_rows(report: Report, share: float, peer_python: Path) -> None:
    report.table("A control step at 54 inverters", "Feeder", "edge-ctrl", "grid-feedback-optimizer", "Ratio")
    steps = max(round(share * _STEPS), 1)
    with peer_at(peer_python) as peer_step_s:
        measures = [step_s, peer_step_s] if peer_step_s else [step_s]
        for weather in ("in band", "curtailed", "clouds"):
            # The two take turns, so that both meet the machine in the same state.
            rounds = [[each(Case(54, 1.0, weather), steps) for each in measures] for _ in range(_ROUNDS)]
            ours_s, *theirs_s = (statistics.median(times_s) for times_s in zip(*rounds, strict=True))
            peer = "not installed", ""
            if theirs_s:
                peer = f"{1e3 * theirs_s[0]:.3f} ms", report.judged(ours_s / theirs_s[0], 1, "{:.2f}")
            report.row(weather, f"{1e3 * ours_s:.3f} ms", *peer)
    report.table("A control step at 250 inverters", "Feeder", "Given", "Learning from nothing", "Ratio")
    for weather in ("curtailed", "clouds"):
        rounds = [
            [step_s(Case(250, 1.0, weather, learns), steps) for learns in (False, True)] for _ in range(3)
        ]
        given_s, learning_s = (statistics.median(times_s) for times_s in zip(*rounds, strict=True))
        ratio = report.judged(learning_s / given_s, 2, "{:.2f}")
        report.row(weather, f"{1e3 * given_s:.2f} ms", f"{1e3 * learning_s:.2f} ms", ratio)


def start_rows(report: Report, share: float) -> None:
    report.table("Start to first cycle", "Inverters", "Starts", "Median", "Slowest")
    times_s = asyncio.run(measure_starts_s(_USUAL_CASE, max(round(share * _STARTS), 1)))
    median = f"{statistics.median(times_s):.2f} s"
    report.row(_USUAL_CASE.inverters, len(times_s), median, report.judged(max(times_s), 1.5, "{:.2f} s"))


def period_rows(report: Report, share: float) -> None:
    report.table(
        f"Periods held over {share * _PERIOD_RUN_S:g} s",
        *("Inverters", "Cycles", "Missed", "Reads per inverter and cycle", "Writes"),
        *("Time outside the band", "Share of a core", "Peak memory", "Start"),
    )
    for case, (most_mib, most_core_pct) in _PERIOD_CASES.items():
        run = asyncio.run(measure_run(case, share * _PERIOD_RUN_S))
        report.row(
            case,
            f"{run.cycles:,}",
            report.judged(100 * run.missed / (run.cycles + run.missed), 0.1, "{:.2f} %"),
            *_requests(case, run),
            f"{run.outside_pct:.1f} %",
            report.judged(100 * run.cpu_s / run.duration_s, most_core_pct, "{:.1f} %"),
            report.judged(run.peak_mib, most_mib, "{:.1f} MiB"),
            f"{run.start_s:.1f} s",
        )


def _requests(case: Case, run: Run) -> list[str]:
    return [f"{count / case.inverters / run.cycles:.2f}" for count in (run.reads, run.writes)]


def _machine() -> str:
    models = re.findall(r"^(?:model name|Model)\s*: (.*)", Path("/proc/cpuinfo").read_text(), re.MULTILINE)
    processor = models[-1] if models else platform.machine()
    return f"{processor}, {os.cpu_count()} cores, Python {platform.python_version()}"


@click.command(help=__doc__)
@click.argument("rows", metavar="[ROWS]...", nargs=-1, type=click.Choice(["cpu", "step", "start", "periods"]))
@click.option(
    "--share", type=click.FloatRange(0.01, 100), default=1.0, help="Run for this share of the usual time."
)
@click.option(
    "--peer-python",
    type=click.Path(exists=True, dir_okay=False, executable=True, path_type=Path),
    default=sys.executable,
    help="An interpreter that has grid-feedback-optimizer. Default: this one.",
)
def main(rows: tuple[str, ...], share: float, peer_python: Path) -> None:
    report = Report()
    measures = {
        "cpu": lambda: cpu_rows(report, share),
        "step": lambda: step_rows(report, share, peer_python),
        "start": lambda: start_rows(report, share),
        "periods": lambda: period_rows(report, share),
    }
    # pip does this on installing, but a checkout may never have been compiled.
    for package in ("device_drivers", "edge_ctrl"):
        compileall.compile_dir(Path(__file__).parents[1] / package, quiet=1)
    print(_machine())
    for row in rows or measures:
        measures[row]()
    raise SystemExit(int(report.has_missed))


if __name__ == "__main__":
    main()
