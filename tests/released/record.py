"""Writes the pins. Run it only in a checkout of the release, with this folder copied into it.

python -m tests.released.record
"""

import asyncio
import json
import signal
import sqlite3
import tempfile
from contextlib import closing
from pathlib import Path

from tests.released import answers, declared, state_folder
from tests.released.answers import json_of, run, service, status_when
from tests.released.pins import OFFERED, STORED
from tests.released.state_folder import STATE
from tests.support.broker import Broker
from tests.support.programs import free_port


def save(name, table):
    (OFFERED / f"{name}.json").write_text(_an_entry_a_line(table) + "\n", encoding="utf-8")


def _an_entry_a_line(value, indent=""):
    text = json.dumps(value)
    if not isinstance(value, dict) or len(text) < 150:
        return text
    entries = (
        f"{indent} {json.dumps(key)}: {_an_entry_a_line(item, indent + ' ')}" for key, item in value.items()
    )
    return "{\n" + ",\n".join(entries) + f"\n{indent}}}"


async def record_state(folder):
    """Verified, stopped after losing a meter, killed while limiting, and released with the inverters away."""
    port, state = free_port(), folder / "state"
    async with state_folder.its_bench() as bench:
        await run("verify", state_folder.write_its_site(bench, folder, port, revert_after_s=2), "--yes")
        site = state_folder.write_its_site(bench, folder, port)
        for ending in (signal.SIGTERM, signal.SIGKILL):
            async with service(site) as process:
                await status_when(
                    port, lambda now: now["cycle"] > 50 and answers.is_curtailing(now), "a limit"
                )
                if ending == signal.SIGTERM:
                    bench.start_fault("meter1", "hang")
                    await status_when(port, lambda now: "unreachable" in answers.alarm_kinds(now), "an alarm")
                process.send_signal(ending)
                await process.wait()
        addresses = state_folder.addresses(bench)
    await run("release", site)
    for name in ("journal.json", "verify.json", "released"):
        text = (state / name).read_text()
        for mark, address in addresses.items():
            text = text.replace(address, mark)
        (STATE / name).write_text(text)
    with closing(sqlite3.connect(state / "history.sqlite")) as history:
        names = ("auto_vacuum", "application_id", "user_version")
        pragmas = [f"PRAGMA {name} = {history.execute(f'PRAGMA {name}').fetchone()[0]};" for name in names]
        (STATE / "history.sql").write_text("\n".join([*pragmas, *history.iterdump(), ""]))
    save("history", await state_folder.read_history(site))


async def main(new_folder):
    save("commands", declared.parameters_of_commands())
    save("keys", {kind: declared.keys_of_file(kind) for kind in declared.FILE_MODELS})
    save("python", declared.signatures())
    save("service", await answers.of_a_service(new_folder()))
    save("commissioning", await answers.of_commissioning(new_folder()))
    save("lab", await answers.of_the_lab(new_folder()))
    with Broker(new_folder()) as broker:
        save("topics", await answers.of_a_broker(new_folder(), broker))
    files = STORED / "files"
    checked = {
        "site": await json_of("check", files / "site.toml"),
        "relay": await json_of("check", "--relay", files / "relay.toml"),
    }
    save(
        "checked",
        {kind: {key: each[key] for key in each if key != "warnings"} for kind, each in checked.items()},
    )
    await record_state(new_folder())


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as scratch:
        asyncio.run(main(lambda: Path(tempfile.mkdtemp(dir=scratch))))
