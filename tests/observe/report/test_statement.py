"""One customer's statement, losses that are unknown, and both pages on paper."""

import csv
import io
import json
import re

import numpy as np
import pytest

from edge_ctrl.control.signals import Reason
from tests.observe.records import observed, write_site
from tests.support.printing import printed_text
from tests.support.programs import in_process

NAMES = ["main_10", "station-road-114-barn", "hidden"]


async def record(folder, neighbours_kw=8.0, neighbours_pu=1.06):
    site = write_site(folder, NAMES, ["transformer_head"], period_s=10)
    reasons = (Reason.OVERVOLTAGE, Reason.ORDER, Reason.SITE_FALLBACK)
    async with observed(site) as cycles:
        cycles.alarms.set("bad_reading", f"stands far from {NAMES[1]} at {neighbours_pu}", "main_10")
        cycles.devices[0].writes, cycles.devices[0].errors = 1_234_567, 98_765
        for reason in reasons:
            cycles.run(
                24,
                v_pu=[1.04, *[neighbours_pu] * 3],
                p_kw=[5, neighbours_kw, 4],
                lost_kw=[3, neighbours_kw, np.nan],
                reason=reason,
            )
    return folder / "site.toml"


async def test_a_statement_does_not_depend_on_any_neighbour(tmp_path):
    sites = await record(tmp_path / "one"), await record(tmp_path / "other", 1.0, 0.97)
    for options in ([], ["--json"]):
        one, other = (in_process("report", site, "--only", "main_10", *options).stdout for site in sites)
        assert one == other
        assert not re.search('station-road|transformer_head|"hidden"|>hidden<', one)
    figures = json.loads(one)
    assert (figures["produced_kwh"], figures["lost_kwh"], figures["outside_s"]) == pytest.approx((1, 0.6, 0))
    assert figures["inverters"][0]["ten_minutes"]["high_v"] == pytest.approx(239.2)

    result = in_process("report", sites[0], "--only", "main10")
    assert (result.exit_code, result.stdout) == (2, "")
    assert re.search(r'no inverter "main10".*main_10', result.stderr)


async def test_a_loss_that_is_unknown_never_shows_as_zero(tmp_path):
    site = await record(tmp_path)
    hidden = json.loads(in_process("report", site, "--json").stdout)["inverters"][2]
    assert (hidden["lost_kwh"], hidden["curtailed_pct"], hidden["loss_unknown_s"]) == (None, None, 720)
    out = ["--out", tmp_path / "page.html"]
    assert re.search(r"lost, estimated +at least 2.2 kWh", in_process("report", site, *out).stdout)
    assert re.search(r"lost, estimated +unknown", in_process("report", site, "--only", "hidden", *out).stdout)
    rows = csv.DictReader(io.StringIO(in_process("export", site, "--setpoints").stdout))
    assert {(r["lost_kwh"], r["loss_unknown_s"]) for r in rows if r["inverter"] == "hidden"} == {("", "10")}


@pytest.mark.parametrize("options", [[], ["--only", "main_10"]], ids=["report", "statement"])
async def test_every_word_prints_whole_on_a4(tmp_path, browser, options):
    in_process("report", await record(tmp_path), *options, "--out", page := tmp_path / "page.html")
    await browser.open(page.as_uri())
    cells = await browser.texts("th, td, h2, .figure strong")
    shown, printed = " ".join(cells).split(), (await printed_text(browser)).split()
    assert {"main_10", "239.2"} < set(shown)
    assert [word for word in set(shown) if printed.count(word) < shown.count(word)] == []
