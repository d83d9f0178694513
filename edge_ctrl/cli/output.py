"""Results go to standard output; logs and progress go to standard error."""

import json
import math
from pathlib import Path

import click

json_option = click.option("--json", "as_json", is_flag=True, help="Print the result as JSON.")

# Click does not check these paths, so that a missing file is reported like any other bad input.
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
