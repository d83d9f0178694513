import asyncio
import json
import socket
from urllib.parse import urlsplit

import numpy as np
import pytest
from prometheus_client.parser import text_string_to_metric_families

from device_drivers.contract import Description, Ratings, Setpoint
from edge_ctrl.control.signals import Quality, Reason
from edge_ctrl.observe.orders import OrderStatus
from edge_ctrl.observe.status.document import status_of
from edge_ctrl.observe.web import server
from tests.observe.records import HEAD, MARKUP, connect, get, observed, send, write_site
from tests.support.waiting import until

ANY_PORT = "127.0.0.1:0"
CURTAILED = {"p_kw": [8, 5], "p_limit_kw": [np.nan, 5], "reason": [Reason.FREE, Reason.OVERVOLTAGE]}


@pytest.fixture
async def cycles(tmp_path):
    async with observed(write_site(tmp_path, ["pv1", MARKUP], ["m"], listen=ANY_PORT)) as cycles:
        cycles.url = cycles.observing.page_url
        yield cycles


async def get_json(url, path):
    return json.loads((await get(url, path))[2])


def metric_values(body):
    return {
        (sample.name.removeprefix("edge_ctrl_"), *sample.labels.values()): sample.value
        for family in text_string_to_metric_families(body.decode())
        for sample in family.samples
    }


async def test_status_says_what_each_device_does_and_why(cycles):
    cycles.alarms.set("deaf", "does not follow its setpoint", MARKUP)
    cycles.devices[1].commanded = Setpoint(5.5, None)
    cycles.devices[1].description = Description(Ratings(), manufacturer="<b>\udc80\n")
    cycles.devices[2].online = False
    given = {"quality": [0, 0, Quality.MISSING], "age_s": [0.5, 0, np.inf], "deaf": [False, True]}
    record = cycles.run(v_pu=[1.01, 1.06, np.nan], **given, **CURTAILED)
    status = await get_json(cycles.url, "/api/status")
    assert [each.pop("today")["lost_kwh"] for each in status["inverters"]] == [0, round(3 / 3600, 4)]
    assert status.items() >= status_of(record).items()
    assert (status["health"], status["mode"], status["deaf"]) == ("ok", "active", [MARKUP])
    assert [(alarm["kind"], alarm["device"]) for alarm in status["alarms"]] == [("deaf", MARKUP)]
    (free, limited), (meter,) = status["inverters"], status["meters"]
    assert (
        free.items() >= {"p_limit_kw": None, "reason": "free", "reading_age_s": 0.5, "outside": False}.items()
    )
    assert limited.items() >= {"p_limit_kw": 5, "commanded_p_limit_kw": 5.5, "curtailed_kw": 3}.items()
    assert (limited["reason"], limited["outside"], limited["manufacturer"]) == (
        "overvoltage",
        True,
        "<b>\udc80\n",
    )
    assert meter.items() >= {"state": "offline", "quality": "missing", "reading_age_s": None}.items()
    assert status["summary"].items() >= {"online": 2, "outside": 1, "p_kw": 13, "curtailed_kw": 3}.items()
    assert b"192.0.2" not in (await get(cycles.url, "/api/status"))[2]


async def test_a_release_overrides_what_the_controller_wanted(cycles):
    inverter = status_of(cycles.run(released=True, **CURTAILED))["inverters"][1]
    assert (inverter["reason"], inverter["p_limit_kw"], inverter["curtailed_kw"]) == ("released", None, 0)


@pytest.mark.parametrize("value", [np.nan, np.inf, -np.inf, 1.7e308])
async def test_absurd_readings_break_no_route(cycles, value):
    cycles.run(3, v_pu=value, p_kw=value, q_kvar=value, p_available_kw=value, p_limit_kw=5)
    for path in ("/api/status", "/metrics", "/page/recent/2m"):
        assert (await get(cycles.url, path))[0] == 200


async def test_prometheus_reads_the_metrics(cycles):
    cycles.alarms.set("deaf", "does not follow its setpoint", MARKUP)
    cycles.devices[1].writes, cycles.devices[2].errors = 1234567, 3
    cycles.run(duration_s=0.3)
    cycles.run(36, v_pu=[1.01, 1.06, 1.3], quality=[0, 0, Quality.STALE], **CURTAILED)
    _, headers, body = await get(cycles.url, "/metrics")
    assert headers["Content-Type"].startswith("text/plain; version=0.0.4")
    values = metric_values(body)
    expected = {
        ("cycles_total",): 37,
        ("missed_cycles_total",): 0,
        ("cycle_duration_seconds_bucket", "0.005"): 36,
        ("cycle_duration_seconds_bucket", "+Inf"): 37,
        ("cycle_duration_seconds_sum",): 0.444,
        ("outside_band_seconds_total",): 36,
        ("alarms_by_kind", "deaf"): 1,
        ("voltage_high_pu", MARKUP): 1.06,
        ("curtailed_kw", MARKUP, "active"): 3,
        ("curtailed_kwh_total", MARKUP, "active"): 0.03,
        ("setpoint_reason", MARKUP, "overvoltage"): 1,
        ("writes_total", MARKUP): 1234567,
        ("errors_total", "m"): 3,
        ("reading_good", "m"): 0,
    }
    assert {key: values[key] for key in expected} == pytest.approx(expected)
    assert ("voltage_high_pu", "m") not in values
    assert ("power_limit_kw", "pv1", "active") not in values


async def test_the_trend_keeps_a_short_peak_stays_bounded_and_ignores_the_wall_clock(cycles):
    cycles.run(1500)
    cycles.run(v_pu=1.07)
    cycles.wall_time_s -= 86400
    cycles.run(500, **CURTAILED)
    trend = await get_json(cycles.url, "/page/recent/15m")
    assert max(trend["v_high_pu"]) == 1.07
    assert len(trend["age_s"]) <= 361
    assert trend["age_s"] == sorted(trend["age_s"], reverse=True)
    assert 890 < trend["age_s"][0] <= 900
    assert (trend["p_kw"][-1], trend["curtailed_kw"][-1]) == (13, 3)


async def test_health_needs_finished_cycles(tmp_path):
    async def health():
        code, _, body = await get(cycles.observing.page_url, "/healthz")
        return code, body

    async with observed(write_site(tmp_path, listen=ANY_PORT)) as cycles:
        assert await health() == (503, b"starting\n")
        assert (await get(cycles.observing.page_url, "/metrics"))[0] == 503
        cycles.run()
        assert await health() == (200, b"ok\n")
        cycles.reload(write_site(tmp_path, listen=ANY_PORT, period_s=0.05, hang_after_s=0.1))
        cycles.run()
        await asyncio.sleep(0.11)
        assert await health() == (503, b"stalled\n")
        assert (await get_json(cycles.observing.page_url, "/api/status"))["health"] == "stalled"


async def test_only_known_paths_are_served_and_only_for_reading(cycles):
    cycles.run()
    for method in ("POST", "PUT", "DELETE", "PATCH"):
        assert (await get(cycles.url, "/api/status", method))[0] == 405
    for path in ("/release", "/page/", "/page/../routes.py", "/page/recent/1y"):
        assert (await get(cycles.url, path))[0] == 404
    code, headers, body = await get(cycles.url, "/?from=bookmark", "HEAD")
    assert (code, body) == (200, b"")
    assert int(headers["Content-Length"]) > 0
    assert "default-src 'none'" in headers["Content-Security-Policy"]
    assert "unsafe" not in headers["Content-Security-Policy"]
    assert (await send(cycles.url, b"GET /healthz HTTP/1.0\r\n\r\n"))[0] == 200
    assert (await send(cycles.url, b"\x16\x03\x01 this is TLS\r\n\r\n"))[0] == 400
    assert (await send(cycles.url, b"GET /" + b"a" * 30_000))[0] == 431


async def test_stalled_clients_lock_nobody_out_and_do_not_delay_the_stop(tmp_path):
    site = write_site(tmp_path, [f"pv{n}" for n in range(300)], listen=ANY_PORT)
    async with observed(site) as cycles:
        url, clients = cycles.observing.page_url, []
        cycles.run()
        for request in [b"", b"GET /metr", b"GET /metrics HTTP/1.0\r\n\r\n"] * 15:
            clients.append(await connect(url))
            clients[-1][1].transport.pause_reading()
            clients[-1][1].write(request)
        assert (await get(url, "/healthz"))[0] == 200
        cycles.run()
        assert (await get_json(url, "/api/status"))["cycle"] == 2
        assert len(asyncio.all_tasks()) <= server.MOST_CLIENTS + 2
    assert len(asyncio.all_tasks()) == 1
    for _, writer in clients:
        writer.close()


async def test_a_silent_client_is_dropped(cycles, monkeypatch):
    monkeypatch.setattr(server, "_CLIENT_TIME_S", 0.02)
    reader, writer = await connect(cycles.url)
    assert await reader.read() == b""
    writer.close()


async def test_a_taken_port_raises_an_alarm_and_is_tried_again(tmp_path):
    with socket.create_server(("127.0.0.1", 0)) as rival:
        port = rival.getsockname()[1]
        async with observed(write_site(tmp_path, listen=f"127.0.0.1:{port}")) as cycles:
            cycles.run()
            assert cycles.observing.page_url is None
            assert f"127.0.0.1:{port} (Address already in use)" in cycles.alarm("http").text
            rival.close()
            url = await until(lambda: cycles.observing.page_url, "the port")
            assert urlsplit(url).port == port
            assert (await get(url, "/healthz"))[0] == 200
            assert not cycles.alarm("http")


async def test_a_reload_opens_and_closes_the_port(tmp_path):
    async with observed(write_site(tmp_path)) as cycles:
        assert cycles.observing.page_url is None
        cycles.reload(write_site(tmp_path, listen="localhost:0"))
        cycles.run()
        assert (await get(await until(lambda: cycles.observing.page_url, "the port"), "/"))[0] == 200
        cycles.reload(write_site(tmp_path))
        cycles.run()
        await until(lambda: not cycles.observing.page_url, "the port to close")


async def test_phases_flows_means_and_orders_reach_the_metrics(tmp_path):
    site = write_site(tmp_path, meters=["head"], listen=ANY_PORT, control={"average_s": 600}, **HEAD)
    orders = [
        OrderStatus("operator", "export", kw, None, False, kw == 60, 50, "met", None) for kw in (60, 90)
    ]
    async with observed(site) as cycles:
        given = {"lost_kw": [0, np.nan], "model_known": [0.9, 0.25], "orders": orders}
        cycles.run(v_pu=1.06, mean_pu=1.04, unbalance_pu=0.02, export_kw=50, current_a=80, **given)
        values = metric_values((await get(cycles.observing.page_url, "/metrics"))[2])
    expected = {
        ("phase_voltage_pu", "pv1", "b"): 1.04,
        ("phase_voltage_mean_pu", "pv1", "b"): 1.02,
        ("voltage_mean_high_pu", "pv1"): 1.04,
        ("phase_current_a", "head", "a"): 79,
        ("phase_export_kw", "head", "b"): 25,
        ("export_kw", "head"): 50,
        ("export_max_kw", "head"): 100,
        ("current_max_a", "head"): 200,
        ("order_limit_kw", "operator", "export"): 60,
        ("model_known", "pv2", "active"): 0.25,
        ("loss_unknown", "pv2", "active"): 1,
    }
    assert {key: values[key] for key in expected} == pytest.approx(expected)
    assert ("curtailed_kw", "pv2", "active") not in values
