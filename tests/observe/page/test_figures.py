"""The site's name, today's totals, one inverter's view, and what a restart keeps."""

import json
import socket
from pathlib import Path

import numpy as np
import pytest

from edge_ctrl.control.signals import Reason
from edge_ctrl.observe.status.today import midnight_before
from tests.observe.records import NOON_S, get, observed, write_site

# pv2 loses 36 kW, which is 0.01 kWh in each cycle.
CURTAILED = {"p_kw": [8, 4], "p_available_kw": [8, 40], "p_limit_kw": [np.nan, 4]}
CURTAILED |= {"reason": [Reason.FREE, Reason.OVERVOLTAGE]}
MIDNIGHT_S = midnight_before(NOON_S)


def test_a_site_without_a_name_is_called_after_its_file_folder_or_host(tmp_path):
    site = write_site(tmp_path)
    paths = ("/srv/north.toml", "/srv/south/site.toml", "/etc/edge-ctrl/site.toml")
    assert [site.title(Path(path)) for path in paths] == ["north", "south", socket.gethostname()]


async def test_it_names_the_site_and_totals_the_day_from_midnight(page, browser):
    async with page(name="Mill Lane", wall_time_s=MIDNIGHT_S - 50) as cycles:
        cycles.run(150, v_pu=1.06, **CURTAILED)
        cycles.run(100)
        await cycles.show()
        assert await browser.text("h1") == "Mill Lane"
        assert (await browser.evaluate("document.title")).endswith("Mill Lane")
        assert await browser.text("#lost-today strong") == "1.0 kWh"
        assert await browser.text("#outside-today") == "Outside the band today 100 s 50.0 % of 3 min measured"


async def test_an_unknown_loss_is_never_shown_as_zero(page, browser):
    async with page() as cycles:
        cycles.run(5, **CURTAILED | {"p_available_kw": [8, np.nan], "lost_kw": [0, np.nan]})
        await cycles.show()
        assert await browser.texts("#curtailment strong, #lost-today strong") == ["Unknown"] * 2
        assert (await browser.texts("#devices tr:last-child td")).count("Unknown") == 2
        cycles.run(100, **CURTAILED)
        await cycles.show()
        assert await browser.texts("#curtailment strong, #lost-today strong") == ["36.0 kW", "≥ 1.0 kWh"]


async def test_one_inverter_opens_from_the_keyboard_with_its_own_figures_and_history(page, browser):
    async with page() as cycles:
        cycles.alarms.note("device_warning", "has old firmware", "pv1")
        cycles.alarms.note("device_warning", "has no timer", "pv2")
        cycles.run(100, model_known=[0.9, 0.25], **CURTAILED)
        await cycles.show()
        assert "25 %" in await browser.text("#devices tbody tr:last-child")
        await browser.evaluate("document.querySelector('#devices tbody tr:last-child button').focus()")
        await browser.press("Enter", 13, text="\r")
        await browser.until_text("dialog[open]", "has no timer")
        shown = await browser.text("dialog")
        for words in (
            "pv2",
            "Keeping the voltage down",
            "Rating 10.0 kW Available 40.0 kW Producing 4.0 kW Limit 4.0 kW",
            "Lost today 1.0 kWh",
            "Model known 25 %",
        ):
            assert words in shown
        assert "firmware" not in shown

        await browser.evaluate("document.querySelector('#device-power-chart').focus()")
        await browser.press("ArrowLeft", 37)
        readout = await browser.text("#device-power-chart .readout")
        assert readout.endswith("Produced 4.0 kW Available 40.0 kW Limit 4.0 kW")
        await browser.press("Escape", 27)
        await browser.until("!location.hash && document.activeElement.textContent == 'pv2'")


async def test_a_restart_keeps_the_charts_the_events_and_the_day(page, browser, tmp_path):
    began_s = MIDNIGHT_S + 40_000
    async with observed(write_site(tmp_path), began_s) as cycles:
        cycles.alarms.set("deaf", "does not follow its setpoint", "pv2")
        cycles.run(200, v_pu=1.06, **CURTAILED)
    async with page(["pv0", "pv2"], wall_time_s=began_s + 230) as cycles:
        cycles.run(20)
        await cycles.show()
        await browser.until_text("#events", "does not follow its setpoint")
        await browser.until_text("#lost-today", "2.0 kWh")
        assert await browser.text("#outside-today strong") == "3 min"
        # The line has two parts, since nothing was recorded in between.
        line = await browser.evaluate("document.querySelector('path.voltage-high').getAttribute('d')")
        assert line.count("M") == 2

        url = cycles.observing.page_url
        new, kept = [json.loads((await get(url, f"/page/recent/15m/{n}"))[2]) for n in (0, 1)]
        assert (kept["name"], kept["p_kw"][0], kept["p_kw"][-1], new["p_kw"][0]) == ("pv2", 4, 8, None)
        assert (await get(url, "/page/recent/15m/2"))[0] == 404
        status = json.loads((await get(url, "/api/status"))[2])
        assert [each["today"]["lost_kwh"] for each in status["inverters"]] == pytest.approx([0, 2], abs=1e-3)


async def test_a_reload_keeps_each_inverter_s_day_and_history_by_its_name(page, browser, tmp_path):
    async with page() as cycles:
        cycles.run(100, **CURTAILED)
        cycles.reload(
            write_site(tmp_path, ["pv2", "pv3", "pv4"], ["m"], listen="127.0.0.1:0", name="Renamed")
        )
        cycles.run(3)
        await cycles.show()
        await browser.evaluate("location.hash = 'device=pv2'")
        await browser.until_text("dialog[open]", "Lost today")
        assert "Lost today 1.0 kWh" in await browser.text("#facts")
        assert await browser.evaluate("document.querySelector('path.setpoint').getBBox().width") > 900
        assert await browser.text("h1") == "Renamed"
