"""Results go to standard output; logs and progress go to standard error."""

import json
import logging
import math
import os
from pathlib import Path

import click

from edge_ctrl.problems import printable

json_option = click.option("--json", "as_json", is_flag=True, help="Print the result as JSON.")

# Left unchecked here, so that a missing file is reported like any other bad input.
ANY_PATH = click.Path(path_type=Path, readable=False)


def print_json(result: object) -> None:
    click.echo(json.dumps(_without_nan(result), indent=2, allow_nan=False))


def _without_nan(value: object) -> object:
    if isinstance(value, float) and not math.isfinite(value):
        return None
    if isinstance(value, dict):
        return {key: _without_nan(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [_without_nan(item) for item in value]
    return value


class _OneLineFormatter(logging.Formatter):
    def formatMessage(self, record: logging.LogRecord) -> str:  # noqa: N802
        return printable(super().formatMessage(record))


def log_to_stderr(level: int = logging.INFO) -> None:
    # The journal adds its own time.
    time = "" if "JOURNAL_STREAM" in os.environ else "%(asctime)s "
    handler = logging.StreamHandler()
    handler.setFormatter(_OneLineFormatter(f"{time}%(levelname)s %(message)s"))
    logging.basicConfig(level=level, handlers=[handler], force=True)
    # These log every failed attempt; the service logs a loss once, and the return once.
    for library in ("pymodbus", "mqtt"):
        logging.getLogger(library).setLevel(logging.CRITICAL + 1)
