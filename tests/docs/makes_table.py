"""Generates the table of shipped maps in docs/devices.md: `python -m tests.docs.makes_table`."""

import re
from pathlib import Path

from device_drivers.profiles import shipped_maps
from edge_ctrl.config.connections.register_map import RegisterMapFile
from edge_ctrl.config.toml.reader import read_toml

PAGE = Path(__file__).parents[2] / "docs/devices.md"
_HEAD = "| `register_map` | Products | Reads | Commands | Caveats | Sources |\n|---|---|---|---|---|---|\n"


def _reads(read):
    if read.sunspec:
        return "Over SunSpec"
    by_phase = {"V": read.voltages_v, "I": read.currents_a, "P": read.phase_p_w, "Q": read.phase_q_var}
    phased = [name for name, points in by_phase.items() if points]
    totals = {"P": read.p_w, "Q": read.q_var, "frequency": read.frequency_hz, "rating": read.rated_w}
    others = [name for name, point in totals.items() if point and name not in phased]
    return "; ".join([f"{', '.join(phased)} by phase", ", ".join(others)])


def _commands(file):
    limit, reactive = file.p_limit, file.q_setpoint
    if not limit:
        return "None"
    parts = ["P, under its timer" if limit.timer else "P, only with `allow_no_revert`"]
    if reactive:
        parts.append("Q, once `verify` has measured its sign" if reactive.sign == "unknown" else "Q")
    if limit.changes_per_hour:
        parts.append(f"rationed to {limit.changes_per_hour:g} changes an hour")
    return "; ".join(parts)


def table():
    files = {name: read_toml(path, RegisterMapFile) for name, path in sorted(shipped_maps().items())}
    rows = []
    for name, file in sorted(files.items(), key=lambda each: (each[1].kind, not each[1].p_limit)):
        products = f"{file.manufacturer}{' meter' * (file.kind == 'meter')}: {'; '.join(file.products)}"
        cells = (
            products,
            _reads(file.read),
            _commands(file),
            " ".join(file.caveats),
            ", ".join(file.sources),
        )
        rows.append(f"| `{name}` | {' | '.join(cells)} |\n")
    return _HEAD + "".join(rows)


def page_with_table():
    page, count = re.subn(rf"{re.escape(_HEAD)}(?:\|.*\n)*", lambda _: table(), PAGE.read_text())
    assert count == 1, f"{PAGE} has lost the table's heading"
    return page


if __name__ == "__main__":
    PAGE.write_text(page_with_table())
