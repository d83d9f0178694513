"""The options that choose a period of the history."""

import click

_FORMS = 'a date, a time such as "2026-06-19 14:30" (local), or an age such as 24h or 7d'

from_option = click.option("--from", "start", metavar="WHEN", help=f"Start here: {_FORMS}.")
to_option = click.option("--to", "end", metavar="WHEN", help="End here. A date includes that day.")
