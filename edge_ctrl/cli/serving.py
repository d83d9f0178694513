"""Runs the controller or the relay, and replaces the process after a hang or for a restart."""

import asyncio
import os
import sys
from pathlib import Path

from edge_ctrl.cli.abandon import abandon
from edge_ctrl.cli.logs import flush_logs, log_to_stderr
from edge_ctrl.runtime.process.daemon import Daemon
from edge_ctrl.runtime.state.handover import Handover


def serve(kind: type[Daemon], site_path: Path) -> None:
    log_to_stderr()
    try:
        handover = asyncio.run(kind(site_path, abandon).run())
    finally:
        flush_logs()
    if handover is Handover.IN_PLACE:
        # A launcher script is run again by its path, which an upgrade may have pointed at a new version.
        is_launcher = not sys.argv[0].endswith(".py") and os.access(sys.argv[0], os.X_OK)
        arguments = sys.argv if is_launcher else [sys.executable, *sys.orig_argv[1:]]
        os.execv(arguments[0], arguments)
