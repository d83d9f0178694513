"""What a long-running command does when its loop has hung."""

import logging
import os
import sys
from pathlib import Path

from edge_ctrl.cli.logs import flush_logs

log = logging.getLogger("edge_ctrl")


def abandon(site_path: Path, stack: str) -> None:
    """Become a fresh process that applies the fallback: that frees the lock and every connection."""
    log.critical("the control loop has hung, so the service applies the fallback and exits. It was at:")
    for line in stack.splitlines():
        log.critical("%s", line)
    flush_logs()
    os.execv(
        sys.executable, [sys.executable, "-m", "edge_ctrl", "fallback", "--after-hang", "--", str(site_path)]
    )
