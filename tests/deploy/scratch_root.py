"""Running the installer, always under a scratch root."""

import os
import subprocess
import sys

from tests.support.programs import require_program

# An address for packages that cannot work, in case the installer should try to use one.
_OFFLINE = {"PIP_INDEX_URL": "file:///nonexistent", "PIP_FIND_LINKS": "/nonexistent"}


def installer_command(bundle, root, *options):
    require_program("systemd-sysusers")
    return [bundle / "install.sh", "--root", root, "--python", os.path.realpath(sys.executable), *options]


def install(bundle, root, *options):
    command = installer_command(bundle, root, *options)
    return subprocess.run(
        command, capture_output=True, text=True, check=False, env=os.environ | _OFFLINE, umask=0o077
    )


def installed(root, *arguments):
    command = [root / "usr/local/bin/edge-ctrl", *arguments]
    return subprocess.run(command, capture_output=True, text=True, check=True, cwd=root).stdout.strip()
