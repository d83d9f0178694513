"""Reading the units, so that tests run what the units say."""

import shlex
from collections import defaultdict
from pathlib import Path

DEPLOY = Path(__file__).resolve().parents[2] / "deploy"
UNITS = ("edge-ctrl.service", "edge-ctrl-relay.service")
PROGRAM = "/opt/edge-ctrl/current/bin/edge-ctrl"


def settings(unit):
    """Each key's values, in order."""
    found = defaultdict(list)
    for line in (DEPLOY / unit).read_text().splitlines():
        key, is_setting, value = line.partition("=")
        if is_setting and not key.startswith("#"):
            found[key].append(value)
    return dict(found)


def arguments(unit, key, config):
    """What `key` passes to edge-ctrl, with `config` in place of the file under /etc."""
    program, *rest, file = shlex.split(settings(unit)[key][0].lstrip("-"))
    assert (program, Path(file).parent) == (PROGRAM, Path("/etc/edge-ctrl"))
    return [*rest, str(config)]


def environment(unit):
    return dict(pair.split("=") for line in settings(unit)["Environment"] for pair in line.split())
