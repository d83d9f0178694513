from pathlib import Path
from typing import TYPE_CHECKING

import click

from edge_ctrl.cli.output import ANY_PATH, json_option, print_json
from edge_ctrl.problems import RunError, printable

if TYPE_CHECKING:
    from edge_ctrl.commission.verify.result import Result


@click.command()
@click.argument("site_path", metavar="SITE", type=ANY_PATH)
@click.option("--only", metavar="NAME", multiple=True, help="Test just this inverter. May be repeated.")
@click.option("--yes", is_flag=True, help="Move the inverters without asking.")
@json_option
def command(site_path: Path, only: tuple[str, ...], yes: bool, as_json: bool) -> None:
    """Step-test each active inverter: sign, size, response time and revert timer.

    Needs mode = "active", some sun, and the service stopped; no sensitivity file. Saves its results
    as verify.json in state_dir, and exits 1 unless every inverter passes and is handed back.
    """
    from dataclasses import asdict

    from edge_ctrl.cli import moving
    from edge_ctrl.commission.verify.result import measured_response_time_s, record_path
    from edge_ctrl.commission.verify.run import choose_inverters, usual_duration_s, verify
    from edge_ctrl.config.site import load_site

    site = load_site(site_path)
    moving.require_active(site, site_path)
    chosen = choose_inverters(site, only)
    duration = moving.spoken(usual_duration_s(site, len(chosen)))
    moving.ask_consent(
        f"This moves {len(chosen)} of {len(site.inverters)} inverters, a few at a time: "
        f"P down by about 30 % and Q by up to half its range. It takes about {duration}.",
        yes=yes,
    )
    with moving.progress("Inverters tested", len(chosen)) as on_done:
        results, unreturned = moving.run_and_release(verify(site, chosen, on_done))
    unpassed = [result for result in results if result.verdict != "passed"]
    response_s = measured_response_time_s(results)
    if as_json:
        summary = {"passed": not unpassed, "response_time_s": response_s, "record": str(record_path(site))}
        print_json({**summary, "unreturned": unreturned, "inverters": [asdict(result) for result in results]})
    else:
        lines = _table(results)
        lines.append(
            f"{len(results) - len(unpassed)} of {len(results)} passed. Saved in {record_path(site)}."
        )
        if response_s:
            given_s = site.control.response_time_s
            lines.append(f"The slowest response took {response_s:g} s; response_time_s is {given_s:g}.")
        click.echo("\n".join(map(printable, lines)))
    if unpassed or unreturned:
        reasons = [f"{each.name}: {each.verdict}: {reason}." for each in unpassed for reason in each.reasons]
        if unreturned:
            reasons.append(moving.unreturned_advice(unreturned, site_path))
        raise RunError("\n".join(map(printable, reasons)))


def _table(results: list["Result"]) -> list[str]:
    def shown(value: float | None, unit: str = "") -> str:
        return "-" if value is None else f"{value:z.2f}{unit}"

    voltage = {True: "rises", False: "FALLS", None: "-"}
    rows = [("Inverter", "Verdict", "P gain", "Q gain", "Voltage with Q", "Response", "Reverted after")]
    for each in results:
        gains = shown(each.p_gain), shown(each.q_gain)
        times = shown(each.response_time_s, " s"), shown(each.reverted_after_s, " s")
        rows.append((each.name, each.verdict, *gains, voltage[each.q_raises_voltage], *times))
    widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
    lines = ["  ".join(map(str.ljust, row, widths)).rstrip() for row in rows]
    return lines + [f"{each.name}: {note.rstrip('.')}." for each in results for note in each.notes]
