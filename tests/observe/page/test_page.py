"""The page and the report in a real browser."""

import json
import signal
import subprocess
from contextlib import asynccontextmanager

import numpy as np

from device_drivers.contract import Description, Ratings
from edge_ctrl.config.site import load_site
from edge_ctrl.control.signals import Quality, Reason
from edge_ctrl.observe.status.client import ask_service
from tests.observe.records import MARKUP, observed, write_site
from tests.support.bench import in_band, make_bench
from tests.support.programs import EDGE_CTRL, free_port, in_process, started
from tests.support.waiting import until


@asynccontextmanager
async def service_process(site_file):
    site = load_site(site_file)
    async with started(*EDGE_CTRL, "run", site_file, stderr=subprocess.DEVNULL) as process:
        await until(
            lambda: isinstance(answer := ask_service(site, 0.2), dict) and "cycle" in answer, "a cycle", 60
        )
        yield process


async def fits_a_phone(browser):
    await browser.resize(320, dark=True)
    return not await browser.overflows()


async def test_it_follows_the_service_on_the_bench_and_says_when_it_is_lost(tmp_path, browser):
    async with make_bench(3) as bench:
        listen = f"127.0.0.1:{free_port()}"
        site_file = bench.write_site(tmp_path, mode="active", http={"listen": listen})
        async with service_process(site_file) as process:
            await browser.open(f"http://{listen}/")
            await until(lambda: in_band(bench), "the band", 60)
            await browser.until_text("#verdict", "in the band")
            await browser.until_text("#devices", "Keeping the voltage down")
            assert await browser.texts("#mode") == ["Active"]
            assert sorted(await browser.texts("#devices td.name")) == ["pv01", "pv02", "pv03"]
            assert await browser.evaluate("document.querySelector('path.voltage-high').getBBox().width") > 0

            for name in bench.devices:
                bench.start_fault(name, "disconnect")
            await browser.until_text("#verdict", "No device answers")
            bench.end_fault("pv02")
            bench.end_fault("pv03")
            await browser.until_text("#alarms", "pv01")
            assert await fits_a_phone(browser)

            # A stop exits 0 only if every inverter confirms its release.
            bench.end_fault("pv01")
            await browser.until_text("#online", "3 of 3")
            process.send_signal(signal.SIGTERM)
            assert await process.wait() == 0
            await browser.until_text("#verdict", "No contact with the service")
            assert await browser.texts("#contact") == ["Connection lost"]
        async with service_process(site_file):
            await browser.until_text("#contact", "Live")
            await browser.until_text("#events", "stopped, fallback")
            assert await browser.evaluate("document.querySelector('#crash').hidden")
        # Leaving the block has killed it.
        async with service_process(site_file):
            await browser.until_text("#crash:not([hidden])", "The last run crashed")
            await browser.until_text("#events", "crashed, was killed or lost its power")
    assert all(url.startswith(f"http://{listen}/") for url in browser.requested)

    report = json.loads(in_process("report", site_file, "--json").stdout)
    assert report["outside_s"] > 0
    assert report["writes"] > 0
    assert {"start", "stop"} <= {event["kind"] for event in report["events"]}


async def test_markup_in_a_name_stays_text_in_the_page_and_the_report(tmp_path, browser):
    async with observed(write_site(tmp_path, [MARKUP, "W" * 64], listen="127.0.0.1:0")) as cycles:
        cycles.alarms.set("unreachable", "</li><script>alert(1)</script>", MARKUP)
        cycles.devices[0].description = Description(Ratings(), manufacturer=MARKUP)
        cycles.run(20, p_kw=5, p_limit_kw=5, reason=Reason.OVERVOLTAGE)
        await browser.open(page_url := cycles.observing.page_url)
        await browser.until_text("#alarms", f"{MARKUP} </li><script>")
        assert MARKUP in await browser.texts("td.name")
        await browser.evaluate("document.querySelector('td.name button').click()")
        await browser.until_text("dialog[open] #device-make", MARKUP)
        assert await browser.texts("#device-name") == [MARKUP]
        assert await browser.texts(":is(main, dialog) :is(img, script)") == []
        assert await fits_a_phone(browser)

    in_process("report", tmp_path / "site.toml", "--out", report := tmp_path / "report.html")
    await browser.open(report.as_uri())
    assert (await browser.texts("td.name")).count(MARKUP) == 2
    assert await browser.texts("img, script") == []
    assert await browser.evaluate("getComputedStyle(document.querySelector('main')).display") == "grid"
    assert not await browser.overflows()
    assert {url for url in browser.requested if not url.startswith(page_url)} == {report.as_uri()}


async def test_in_a_large_site_trouble_comes_first_and_any_inverter_can_be_found(tmp_path, browser):
    site = write_site(tmp_path, [f"pv{n}" for n in range(1000)], listen="127.0.0.1:0", mode="shadow")
    async with observed(site) as cycles:
        quality = np.where(np.arange(1000) == 777, Quality.FROZEN, Quality.GOOD)
        cycles.run(quality=quality, p_kw=np.arange(1000), v_pu=np.where(np.arange(1000) == 5, 1.06, 1))
        await browser.open(cycles.observing.page_url)
        await browser.until_text("#verdict", "1 voltage outside the band")
        assert "none is sent" in (await browser.texts("#verdict"))[0]
        names = await browser.texts("td.name")
        assert (names[:3], len(names)) == (["pv777", "pv5", "pv0"], 50)
        await browser.evaluate(
            "[...document.querySelectorAll('th')].find(n => n.innerText == 'P, kW').click()"
        )
        assert (await browser.texts("td.name"))[0] == "pv999"
        await browser.evaluate("document.querySelector('#search').focus()")
        await browser.call("Input.insertText", text="PV431")
        assert await browser.texts("td.name") == ["pv431"]
        assert await fits_a_phone(browser)
