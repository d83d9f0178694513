"""The banner and the header say what the controller holds, and neither flash nor stay green in trouble."""

import re

from edge_ctrl.control.signals import Doubt, Quality, Reason, Suspect
from edge_ctrl.observe.orders import OrderStatus
from edge_ctrl.tables.measurement import Measurement, Quantity
from tests.observe.records import HEAD, NOON_S


async def test_a_brief_small_excursion_is_told_calmly_and_a_lasting_or_large_one_in_red(page, browser):
    async def after(count, v_pu):
        cycles.run(count, v_pu=[v_pu, 1.02])
        await cycles.show()
        assert await browser.tone("header") in await browser.tone("#verdict")
        return await browser.tone("header"), await browser.text("#verdict strong")

    async with page() as cycles:
        assert await after(1, 1.0502) == ("good", "Voltages are at the edge of the band")
        assert await browser.text("#voltage strong") == "1.0200 - 1.0502"
        await after(1, 1.05002)
        assert await browser.text("#voltage strong") == "1.0200 - 1.0501"
        assert await after(2, 1.049) == ("good", "All voltages are in the band")
        assert await after(12, 1.0502) == ("bad", "1 voltage outside the band")
        assert await after(1, 1.049) == ("warn", "All voltages are in the band")
        assert await after(12, 1.049) == ("good", "All voltages are in the band")
        assert await after(1, 0.94) == ("bad", "1 voltage outside the band")


async def test_under_a_mean_it_judges_the_mean_and_the_peak(page, browser):
    async with page(control={"average_s": 600}) as cycles:
        cycles.run(30, v_pu=1.06, mean_pu=1.049)
        await cycles.show()
        assert await browser.text("#verdict.good strong") == "All mean voltages are in the band"
        assert re.match(r"10 min mean, p.u. 1.0490 Band .* Now 1.0600", await browser.text("#voltage"))
        assert "Peak 1.07" in await browser.text(".charts .legend")
        for v_pu, mean_pu in ((1.04, 1.051), (1.072, 1.04)):
            cycles.run(30, v_pu=[v_pu, 1], mean_pu=[mean_pu, 1])
            await cycles.show()
            assert await browser.text("#verdict.bad strong") == "1 voltage outside the band"
        assert await browser.text("#outside-today strong") == "60 s"
        cycles.run(v_pu=1.06, mean_pu=1.04, unbalance_pu=0.04)
        await browser.evaluate("location.hash = 'device=pv1'")
        await browser.until_text("#phases", "243.8")
        assert await browser.text("#phases tbody") == "A 1.0600 243.8 239.2 B 1.0200 234.6 230.0"


async def test_devices_that_have_gone_prove_nothing_although_their_readings_are_not_stale_yet(page, browser):
    async with page() as cycles:
        cycles.devices[0].online = False
        cycles.run()
        await cycles.show()
        assert await browser.text("#verdict.warn strong") == "Measured voltages are in the band"
        cycles.devices[1].online = False
        cycles.run()
        await cycles.show()
        assert await browser.text("#verdict.bad strong") == "No device answers"
        assert (await browser.text("#voltage strong"), await browser.text("#health")) == ("-", "Critical")


async def test_an_inverter_that_has_gone_shows_no_present_power_and_no_setpoint_in_force(page, browser):
    async with page() as cycles:
        cycles.devices[0].online = False
        cycles.run(quality=[Quality.STALE, Quality.GOOD], age_s=[40, 0], p_limit_kw=5)
        await cycles.show()
        assert "Setpoints on 1 of 2 inverters" in await browser.text("#verdict")
        assert await browser.text("#production") == "Production ≥ 8.0 kW Not known for 1 inverter"
        assert "Acting · 1" in await browser.text("#filters")
        await browser.evaluate("location.hash = 'device=pv1'")
        await browser.until_text("dialog[open]", "setpoints not delivered")
        assert "Producing Unknown Limit, not delivered 5.0 kW" in await browser.text("#facts")
        assert "as last read" in await browser.text("#phases")
        cycles.run(quality=[Quality.ASLEEP, Quality.GOOD])
        await cycles.show()
        assert await browser.text("#production strong") == "8.0 kW"


async def test_a_device_with_an_alarm_needs_attention_although_it_runs(page, browser):
    async with page(["pv1", "pv2"], ["head"], **HEAD) as cycles:
        cycles.alarms.set("not_polled", "is not read for one lease", "pv1")
        cycles.alarms.set("command_failed", "refuses commands", "pv2")
        cycles.alarms.set("meter_reversed", "counts backwards", "head")
        cycles.run(export_kw=-80)
        await cycles.show()
        assert await browser.texts("td.name") == ["pv2", "head", "pv1"]
        remarks = await browser.texts("td.why span + span")
        assert remarks == ["Alarm: command failed", "Alarm: meter reversed", ""]
        await browser.evaluate("location.hash = 'device=head'")
        await browser.until_text("#device-why.bad", "meter reversed")
        assert (await browser.text("#facts")).startswith("Export Unknown")


async def test_a_stuck_or_ignored_voltage_is_named_and_not_judged(page, browser):
    async with page(["pv1", "pv2", "pv3"]) as cycles:
        stuck = tuple(Suspect(row, Doubt.STUCK) for row in cycles.measurements.rows if row.device == "pv2")
        cycles.run(30, v_pu=[1.02, 1.06, 1.08], suspects=stuck, ignored=[2])
        await cycles.show()
        assert await browser.text("#verdict strong") == "Measured voltages are in the band"
        assert await browser.texts("#voltage strong, #outside-today strong") == ["1.0200", "0.0 s"]
        assert await browser.texts("td.name") == ["pv2", "pv1", "pv3"]
        remarks = await browser.texts("td.why span + span")
        assert remarks == ["Its voltage is stuck, and is left out", "", "Its voltage is ignored"]
        cycles.run(30, v_pu=[1.02, 1.06, 1.02], suspects=(stuck[0]._replace(doubt=Doubt.BIASED),))
        await cycles.show()
        assert await browser.text("#verdict.bad strong") == "1 voltage outside the band"


async def test_a_meter_whose_power_is_stuck_is_named_and_comes_first(page, browser):
    async with page(["pv1"], ["head"], **HEAD) as cycles:
        cycles.run(export_kw=80, suspects=(Suspect(Measurement("head", Quantity.POWER_KW), Doubt.STUCK),))
        await cycles.show()
        assert await browser.texts("td.name") == ["head", "pv1"]
        assert await browser.texts("td.why span + span") == ["Its power is stuck, and is left out", ""]


async def test_the_header_shows_standing_alarms_by_their_severity(page, browser):
    names = [f"pv{n}" for n in range(19)]
    green = """[...document.querySelectorAll('header *')].flatMap(
        n => [getComputedStyle(n).color, getComputedStyle(n, '::before').backgroundColor]
    ).includes('rgb(23, 113, 63)')"""
    async with page(names) as cycles:
        cycles.run()
        await cycles.show()
        assert await browser.evaluate(green)
        for name in names:
            cycles.alarms.set("deaf", "does not follow its setpoint", name)
        cycles.run()
        await cycles.show()
        assert (await browser.tone("header"), await browser.text("#health")) == ("warn", "19 alarms")
        assert not await browser.evaluate(green)
        cycles.alarms.set("unreturned", "did not confirm", "pv3")
        cycles.alarms.set("http", "the port is taken")
        cycles.run(quality=Quality.ASLEEP)
        await cycles.show()
        assert await browser.text("#verdict.bad strong") == "1 critical alarm: unreturned"
        assert (await browser.text("#verdict span")).startswith("Every inverter is asleep.")
        assert (await browser.texts("#alarms .pill"))[:2] == ["Critical", "Warning"]


async def test_a_release_hides_no_broken_limit(page, browser):
    async with page(["pv1"], ["head"], **HEAD) as cycles:
        cycles.run(released=True, export_kw=150, v_pu=[1.08, 1])
        await cycles.show()
        assert "over its limit. 1 voltage outside the band. At pv1" in await browser.text("#verdict.bad")
        assert "Attention · 2" in await browser.text("#filters")
        for name, words in (("head", "Over its limit"), ("pv1", "Outside the band")):
            await browser.evaluate(f"location.hash = 'device={name}'")
            await browser.until_text("#device-why.warn", words)


async def test_shadow_mode_claims_no_action(page, browser):
    async with page(mode="shadow") as cycles:
        cycles.run(60, p_limit_kw=5, reason=Reason.OVERVOLTAGE)
        await cycles.show()
        await browser.evaluate("document.querySelector('td.name button').click()")
        await browser.until_text("dialog[open]", "Limit, not sent")
        shown = await browser.text("body")
        assert not re.search(r"Acting|Curtailed|Keeping|Lost today", shown)
        for words in (
            "Would act · 2",
            "Would be curtailed 6.0 kW",
            "Would be lost today 0.1 kWh",
            "Would be keeping",
        ):
            assert words in shown


async def test_limits_and_orders_stand_beside_what_is_measured(page, browser):
    order = OrderStatus(
        "iec104", "export", 60, NOON_S + 3600, False, True, 80, "unmet", "the loads are too small"
    )
    options = HEAD | {"by_name": HEAD["by_name"] | {"pv2": {"p_max_kw": 9}}}
    async with page(["pv1", "pv2"], ["head"], **options) as cycles:
        cycles.run(export_kw=80, current_a=150, orders=(order,))
        await cycles.show()
        rows = [await browser.text(f"#limits li:nth-child({n})") for n in range(1, 5)]
        assert re.fullmatch(
            r"Export order From IEC 104, until .*:00\. The loads are too small 80.0 of 60.0 kW Not met",
            rows[0],
        )
        assert rows[1:] == [
            "Export at head 80.0 of 100.0 kW Within",
            "Current at head The highest phase 150.0 of 200.0 A Within",
            "Cap on pv2 From the site file 8.0 of 9.0 kW Cap",
        ]
        assert "The export order is not met" in await browser.text("#verdict.warn")
        cycles.run(current_a=230)
        await cycles.show()
        assert await browser.text("#verdict.bad strong") == "Current at head is over its limit"
        cycles.run(quality=[0, 0, Quality.STALE])
        await cycles.show()
        assert await browser.text("#limits li") == "Export at head Not measured, limit 100.0 kW Unknown"
        assert "Export at head is not measured" in await browser.text("#verdict.warn")

        await browser.evaluate("location.hash = 'device=head'")
        cycles.run(v_pu=1.04, unbalance_pu=0.04, export_kw=-30)
        await cycles.show()
        await browser.until_text("#phases", "239.2")
        assert await browser.text("#phases tbody") == "A 1.0400 239.2 19.0 -15.0 B 1.0000 230.0 20.0 -15.0"
        assert (await browser.text("#facts")).startswith("Import 30.0 kW")
        for chart, words in (("#export-chart", "Export -30.0 kW"), ("#current-chart", "Current 20.0 A")):
            await browser.evaluate(f"document.querySelector('{chart}').focus()")
            await browser.press("ArrowLeft", 37)
            assert (await browser.text(f"{chart} .readout")).endswith(words)
            assert len(await browser.texts(f"{chart} path.limit")) == 1
