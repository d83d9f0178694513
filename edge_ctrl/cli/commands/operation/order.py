import time
from pathlib import Path
from typing import TYPE_CHECKING, get_args

import click

from edge_ctrl.cli.output import ANY_PATH, json_option, print_json
from edge_ctrl.observe.orders import Kind, Source
from edge_ctrl.problems import InputError, Problem, printable

if TYPE_CHECKING:
    from edge_ctrl.observe.orders import OrderStatus
    from edge_ctrl.runtime.orders.expiry import Expiry


@click.command()
@click.argument("site_path", metavar="SITE", type=ANY_PATH)
@click.option("--production-max-kw", type=float, metavar="KW", help="Limit the inverters' summed power.")
@click.option("--export-max-kw", type=float, metavar="KW", help="Limit the power at the export meter.")
@click.option("--for", "duration", metavar="DURATION", help="How long it lasts, such as 90s, 30m or 2h.")
@click.option("--until", metavar="TIME", help='When it ends, such as 16:00 or "2026-06-19 16:00".')
@click.option("--list", "lists", is_flag=True, help="Show the orders in force, from every source.")
@click.option("--cancel", is_flag=True, help="End the orders that this command gave.")
@click.option(
    "--source", type=click.Choice(get_args(Source)), help="With --cancel: end this source's instead."
)
@json_option
def command(
    site_path: Path,
    production_max_kw: float | None,
    export_max_kw: float | None,
    duration: str | None,
    until: str | None,
    lists: bool,
    cancel: bool,
    source: Source | None,
    as_json: bool,
) -> None:
    """Limit the site's production or export for a time.

    It replaces this command's earlier order of the same kind. Among the sources, the tightest order wins.
    Works whether or not the service is running, and stays in force across restarts.
    """
    import asyncio
    from dataclasses import asdict

    from edge_ctrl.runtime.orders.operator import OperatorOrders

    given: dict[Kind, float | None] = {"production": production_max_kw, "export": export_max_kw}
    limits_kw = {kind: _checked_kw(kind, kw) for kind, kw in given.items() if kw is not None}
    if bool(limits_kw) + lists + cancel != 1:
        raise click.UsageError("Give either --production-max-kw or --export-max-kw, or --list, or --cancel.")
    if (duration is not None) + (until is not None) != bool(limits_kw):
        raise click.UsageError("A limit needs either --for or --until, and those two need a limit.")
    if source and not cancel:
        raise click.UsageError("--source needs --cancel.")

    expiry = _expiry(duration, until) if limits_kw else None
    orders, result, lines = OperatorOrders(site_path), {}, []
    if expiry:
        asyncio.run(orders.place(limits_kw, expiry))
        lines.append("Ordered.")
    elif cancel:
        result["cancelled"] = asyncio.run(orders.cancel(source or "operator"))
        lines.append(
            "Cancelled." if result["cancelled"] else f"No order from {source or 'operator'} to cancel."
        )
    in_force = orders.in_force()
    for warning in orders.warnings:
        click.echo(printable(f"Warning: {warning}"), err=True)
    if as_json:
        print_json({**result, "orders": list(map(asdict, in_force))})
    else:
        lines += ["In force:", *map(_line, in_force)] if in_force else ["No order is in force."]
        click.echo("\n".join(map(printable, lines)))


def _checked_kw(kind: Kind, limit_kw: float) -> float:
    from edge_ctrl.config.control_room import LARGEST_LIMIT_KW

    if not 0 <= limit_kw <= LARGEST_LIMIT_KW:
        mend = f"Give a power in kW, from 0 to {LARGEST_LIMIT_KW:,.0f}."
        raise InputError(Problem(f"--{kind}-max-kw", "", f"{limit_kw:g} is not a limit", mend))
    return limit_kw


def _expiry(duration: str | None, until: str | None) -> "Expiry":
    from edge_ctrl.runtime.orders.expiry import Expiry, parse_duration_s, parse_until

    try:
        return Expiry(parse_duration_s(duration or "")) if until is None else parse_until(until, time.time())
    except ValueError as error:
        if until is None:
            problem = Problem("--for", "", f'"{duration}" {error}', "Give one such as 90s, 30m or 2h.")
        else:
            problem = Problem(
                "--until", "", f'"{until}" {error}', 'Give one such as 16:00 or "2030-06-19 16:00".'
            )
        raise InputError(problem) from None


def _line(order: "OrderStatus") -> str:
    from edge_ctrl.observe.history.time_range import time_text

    source = f"by default for {order.source}" if order.is_default else f"from {order.source}"
    until = "its link is back" if order.is_default else "it is changed"
    if order.until_wall_time_s is not None:
        until = time_text(order.until_wall_time_s)
    state = {"met": "met", "settling": "settling", "unmet": f"NOT MET, because {order.why}"}[order.state]
    actual = "" if order.actual_kw is None else f" ({order.actual_kw:z,.1f} kW now)"
    return f"  {order.kind} at most {order.limit_kw:g} kW, {source}, until {until}: {state}{actual}"
