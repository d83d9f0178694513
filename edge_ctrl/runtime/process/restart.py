"""Replaces a running service inside the inverters' lease, and applies the fallback if that fails."""

import asyncio
from collections.abc import Sequence
from pathlib import Path

from edge_ctrl.config.relay import RelayFile
from edge_ctrl.problems import InputError, RunError
from edge_ctrl.runtime.dispatch.confirmation import wait_until
from edge_ctrl.runtime.dispatch.release import apply_fallback
from edge_ctrl.runtime.loaded_site import load_relay_files, load_site_files
from edge_ctrl.runtime.state.handover import Handover, announced, pending_handover
from edge_ctrl.runtime.state.last_run import LastRun, find_last_run
from edge_ctrl.runtime.state.state_dir import SiteBusyError

# A lease may be shorter than the time that a small computer needs to start a process.
_SHORTEST_WAIT_S = 15.0
# A lease may also last for hours, and switched-off curves must not wait that long.
_LONGEST_WAIT_S = 90.0
_LEAVING_S = 10.0
_LOOK_INTERVAL_S = 0.1


async def restart(site_path: Path, manager_command: Sequence[str]) -> None:
    """Return once a successor has finished a cycle. With no command, the service replaces itself."""
    run = find_last_run(site_path)
    run.check_access()
    if not manager_command:
        if not (run.is_running and run.record):
            raise RunError(f"{site_path}: no service that can restart itself is running this site.")
        (load_relay_files if isinstance(run.record.site, RelayFile) else load_site_files)(site_path)
    try:
        await (_hand_over(run, manager_command) if run.is_running else _run(manager_command))
    except (RunError, asyncio.CancelledError) as error:
        cause = str(error) or "The restart was interrupted."
        raise RunError(f"{cause} {await _clear_up(site_path)}") from None


async def _hand_over(run: LastRun, manager_command: Sequence[str]) -> None:
    site = run.record.site if run.record else run.site_file()
    wait_s = min(max(site.timeouts.revert_after_s if site else 0, _SHORTEST_WAIT_S), _LONGEST_WAIT_S)
    with announced(Handover.FROM_OUTSIDE if manager_command else Handover.IN_PLACE, run.folders):
        folders = [folder for folder in run.folders if pending_handover([folder])]
        if not folders:
            raise RunError(f"The restart cannot be announced, since {run.folders[0].path} is not writable.")

        def has_taken_over() -> bool:
            # One folder is enough, since the successor may have another state_dir.
            return not all(pending_handover([folder]) for folder in folders)

        if manager_command:
            await _run(manager_command, timeout_s=_LONGEST_WAIT_S)
        if not await wait_until(has_taken_over, wait_s, _LOOK_INTERVAL_S):
            raise RunError(f"No new service took over within {wait_s:g} s.")


async def _run(command: Sequence[str], timeout_s: float | None = None) -> None:
    try:
        process = await asyncio.create_subprocess_exec(*command)
    except OSError as error:
        raise RunError(f"{command[0]} cannot be run ({error.strerror}).") from None
    try:
        status = await asyncio.wait_for(process.wait(), timeout_s)
    except TimeoutError:
        raise RunError(f"{command[0]} did not end within {timeout_s:g} s.") from None
    if status:
        raise RunError(f"{command[0]} failed with exit status {status}.")


async def _clear_up(site_path: Path) -> str:
    """Apply the fallback that the handover put off, and describe the outcome."""
    run = find_last_run(site_path)
    try:
        # The old service may be just leaving.
        await wait_until(lambda: not run.is_running, _LEAVING_S, _LOOK_INTERVAL_S)
        unreturned = None if run.is_running else await apply_fallback(site_path)
    except SiteBusyError:
        unreturned = None
    except InputError as error:
        return f"The fallback could not be applied:\n{error}"
    if unreturned is None:
        return "A service still holds the site. See `edge-ctrl status`."
    if unreturned:
        return f"The fallback did not reach {', '.join(unreturned)}."
    return "The inverters have their fallback."
