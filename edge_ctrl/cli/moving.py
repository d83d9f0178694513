"""Helpers for commands that move inverters: they ask for consent, show progress and release on a signal."""

import asyncio
import signal
import sys
from collections.abc import Callable, Coroutine, Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import Any, TypeVar

import click

from edge_ctrl.cli.logs import flush_logs, log_to_stderr
from edge_ctrl.config.site import Site
from edge_ctrl.problems import InputError, Problem, RunError, printable

T = TypeVar("T")

_PROGRESS_LINES = 10


def require_active(site: Site, site_path: Path) -> None:
    if site.mode != "active":
        cause = 'this command moves inverters, but the site is in mode "shadow"'
        state_dir = "" if site.state_dir else ' and state_dir = "state"'
        mend = f'Set mode = "active"{state_dir} at the top of the file.'
        raise InputError(Problem(site_path, "", cause, mend))
    if not any(map(site.is_active, site.inverters)):
        mend = "Remove that line from those that may be moved."
        raise InputError(Problem(site_path, "", 'every inverter has mode = "shadow"', mend))


def ask_consent(announcement: str, *, yes: bool) -> None:
    click.echo(announcement, err=True)
    if yes:
        return
    try:
        agreed = click.confirm("Go ahead?", err=True)
    except click.Abort:
        click.echo(err=True)
        if not sys.stdin or not sys.stdin.isatty():
            cause = "moving inverters needs a confirmation, and there is nobody to ask"
            raise InputError(Problem("--yes", "", cause, "Add it, or run this in a terminal.")) from None
        agreed = False
    if not agreed:
        raise RunError("Cancelled. Nothing was moved.")


def spoken(duration_s: float) -> str:
    if duration_s < 120:
        return f"{duration_s:.0f} s"
    return f"{duration_s / 60:.0f} min" if duration_s < 7200 else f"{duration_s / 3600:.1f} h"


@contextmanager
def progress(what: str, total: int) -> Iterator[Callable[[int], None]]:
    """Show progress as a bar on a terminal, and elsewhere as one line for each tenth of the work."""
    if sys.stderr.isatty():
        from rich.console import Console
        from rich.progress import Progress

        with Progress(console=Console(stderr=True), transient=True, refresh_per_second=2) as bar:
            task = bar.add_task(what, total=total)
            yield lambda done: bar.update(task, completed=done)
        return
    shown = 0

    def show(done: int) -> None:
        nonlocal shown
        if done * _PROGRESS_LINES // total > shown:
            shown = done * _PROGRESS_LINES // total
            click.echo(f"{what}: {done} of {total}", err=True)

    yield show


def unreturned_advice(names: Sequence[str], site_path: Path) -> str:
    return printable(
        f"{', '.join(names)} did not confirm being handed back, so a test setpoint may still be in force. "
        f"The results are saved. Run `edge-ctrl release {site_path}`, and then `edge-ctrl resume`."
    )


def run_and_release(work: Coroutine[Any, Any, T]) -> T:
    """Run `work`, and cancel it on a signal.

    The work must release the inverters when it is cancelled. Further signals are ignored, so that they cannot
    interrupt the release.
    """

    async def guarded() -> T:
        task = asyncio.ensure_future(work)
        for number in (signal.SIGINT, signal.SIGTERM, signal.SIGHUP):
            # A run under nohup is meant to outlive its terminal.
            if number != signal.SIGHUP or signal.getsignal(number) != signal.SIG_IGN:
                asyncio.get_running_loop().add_signal_handler(
                    number, lambda: task.cancelling() or task.cancel()
                )
        try:
            return await task
        except asyncio.CancelledError:
            raise RunError("Interrupted. The inverters are released.") from None

    log_to_stderr()
    try:
        return asyncio.run(guarded())
    finally:
        flush_logs()
