"""Running edge-ctrl and its peers."""

import asyncio
import os
import random
import shutil
import socket
import subprocess
import sys
from contextlib import asynccontextmanager, nullcontext, suppress
from pathlib import Path

import pytest
from click.testing import CliRunner

from edge_ctrl.cli.main import cli

EDGE_CTRL = [sys.executable, "-m", "edge_ctrl"]
HANGS_ON_SIGNAL = [sys.executable, str(Path(__file__).with_name("hang_on_signal.py"))]
_PORTS = iter(random.SystemRandom().sample(range(10000, 20000), 10000))
_CI_SCRIPT = Path(__file__).parents[2] / ".ci" / "run"


def edge_ctrl(*arguments, timeout_s=120, **options):
    command = [*EDGE_CTRL, *map(str, arguments)]
    return subprocess.run(command, capture_output=True, text=True, timeout=timeout_s, check=False, **options)


def in_process(*arguments, typed=None):
    """Runs the command line in this process; a traceback fails the test."""
    return CliRunner().invoke(cli, list(map(str, arguments)), input=typed, catch_exceptions=False)


@asynccontextmanager
async def started(*command, log_path=None, **options):
    """A process that is killed on leaving. Its standard error goes to `log_path`, which `log()` reads."""
    with log_path.open("ab") if log_path else nullcontext() as log:
        process = await asyncio.create_subprocess_exec(*command, **{"stderr": log, **options})
    if log_path:
        process.log = log_path.read_text
    try:
        yield process
    finally:
        if process.returncode is None:
            with suppress(ProcessLookupError):
                process.kill()
        await process.wait()


def free_port():
    """One from below the kernel's own range, so that no server on port 0 takes it before it is used."""
    for port in _PORTS:
        with suppress(OSError), socket.create_server(("127.0.0.1", port)):
            return port
    raise AssertionError("no port is free")


def require_program(name):
    # Checked on every machine, since one that happens to have the program would hide the gap.
    assert f" {name}:" in _CI_SCRIPT.read_text(), f"add {name} to the programs that .ci/run installs"
    found = shutil.which(name, path=os.pathsep.join([os.environ.get("PATH", ""), "/usr/sbin"]))
    if found is None:
        pytest.skip(f"needs {name}, which is not installed")
    return found
