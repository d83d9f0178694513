"""The state folder that the release wrote, brought back for a bench on today's ports."""

import shutil
import sqlite3
from contextlib import closing

from tests.released.answers import CONTROL, json_of, run
from tests.released.pins import STORED
from tests.support.bench import make_bench, make_plant

STATE = STORED / "state"
NAMES = ("pv01", "pv02", "pv03")


def its_bench():
    return make_bench(plant=make_plant(len(NAMES), meters=1, v_peak_pu=1.15))


def write_its_site(bench, folder, port, revert_after_s=600):
    """The lease outlasts a test, and each inverter has a cap, so that each is sure to be limited."""
    caps = {name: {"p_max_kw": round(0.7 * bench[name].rated_kw)} for name in NAMES}
    watchdog, http = {"revert_after_s": revert_after_s}, {"listen": f"127.0.0.1:{port}"}
    return bench.write_site(folder, control=CONTROL, watchdog=watchdog, http=http, by_name=caps)


def addresses(bench):
    """The stored files have these marks in place of the ports that the bench happened to get."""
    return {f"<{name}>": bench.entry(name)["url"].removeprefix("tcp://") for name in NAMES}


def restore(folder, bench, *names):
    """Replace the site's state folder with these of the stored files."""
    state = folder / "state"
    shutil.rmtree(state, ignore_errors=True)
    state.mkdir()
    for name in names:
        text = (STATE / name).read_text(encoding="utf-8")
        for mark, address in addresses(bench).items():
            text = text.replace(mark, address)
        if name == "history.sql":
            with closing(sqlite3.connect(state / "history.sqlite")) as history:
                history.executescript(text)
        else:
            (state / name).write_text(text, encoding="utf-8")


async def read_history(site, *period):
    """All that the commands tell of the history."""
    found = {"report": await json_of("report", site, *period)}
    for name, options in {"log": [], "setpoints": ["--setpoints"]}.items():
        result = await run("export", site, *options, *period)
        assert result.returncode == 0, result.stderr
        heading, *rows = (line.split(",") for line in result.stdout.splitlines())
        found[name] = {column: " ".join(cells) for column, *cells in zip(heading, *rows, strict=True)}
    return found
