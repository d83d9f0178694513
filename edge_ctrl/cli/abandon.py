"""What a long-running command does when its loop has hung."""

import logging
import os
import sys
import threading
from pathlib import Path

from edge_ctrl.cli.logs import flush_logs

log = logging.getLogger("edge_ctrl")

_LONGEST_TELLING_S = 1.0


def abandon(site_path: Path, stack: str) -> None:
    """Replace this process with `edge-ctrl fallback`, which also frees the lock and every connection."""
    # The hung thread may hold a lock that logging needs, and the fallback must not wait for it.
    telling = threading.Thread(target=_tell, args=(stack,), name="hang reporter", daemon=True)
    telling.start()
    telling.join(_LONGEST_TELLING_S)
    os.execv(
        sys.executable, [sys.executable, "-m", "edge_ctrl", "fallback", "--after-hang", "--", str(site_path)]
    )


def _tell(stack: str) -> None:
    log.critical("the control loop has hung, so the service applies the fallback and exits. It was at:")
    for line in stack.splitlines():
        log.critical("%s", line)
    flush_logs()
