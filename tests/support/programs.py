"""Running edge-ctrl and its peers as real processes."""

import os
import shutil
import subprocess
import sys

import pytest

EDGE_CTRL = [sys.executable, "-m", "edge_ctrl"]


def edge_ctrl(*arguments, timeout_s=120, **options):
    command = [*EDGE_CTRL, *map(str, arguments)]
    return subprocess.run(command, capture_output=True, text=True, timeout=timeout_s, check=False, **options)


def require_program(name):
    found = shutil.which(name, path=os.pathsep.join([os.environ.get("PATH", ""), "/usr/sbin"]))
    if found is None:
        pytest.skip(f"needs {name}, which is not installed")
    return found
