"""`edge-ctrl order` and `points` without a running service, and what the site file refuses."""

import csv
import io
import json
import time
from datetime import datetime

import pytest

from edge_ctrl.runtime.orders.expiry import parse_duration_s, parse_until
from tests.control_room.rig import with_control_room
from tests.support.bench import make_bench
from tests.support.programs import in_process


@pytest.fixture
async def write_site(tmp_path):
    async with make_bench(2) as bench:
        yield lambda control_room=None, **keys: with_control_room(
            bench.write_site(tmp_path, **keys), control_room
        )


def listed(site):
    return json.loads(in_process("order", site, "--list", "--json").stdout)["orders"]


def test_check_refuses_a_server_on_the_status_pages_port(write_site):
    done = in_process("check", write_site({"iec104": {}}, http={"listen": "localhost:2404"}))
    assert (done.exit_code, "the status page on localhost:2404" in done.stderr) == (2, True), done.stderr


def test_an_order_waits_for_the_service_is_replaced_and_is_cancelled(write_site):
    site = write_site()
    in_process("order", site, "--production-max-kw", 50, "--for", "2h")
    done = in_process("order", site, "--production-max-kw", 100, "--for", "30m")
    assert done.exit_code == 0
    assert "NOT MET, because the service is not running" in done.stdout
    [order] = listed(site)
    assert order["limit_kw"] == 100
    assert order["until_wall_time_s"] == pytest.approx(time.time() + 1800, abs=30)
    assert "Cancelled" in in_process("order", site, "--cancel").stdout
    assert listed(site) == []


def test_an_order_to_a_shadow_site_says_so(write_site):
    done = in_process("order", write_site(mode="shadow"), "--production-max-kw", 0, "--until", "16:00")
    assert "NOT MET, because the site is in shadow mode" in done.stdout


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ("--export-max-kw 5 --for 1h", "no export meter"),
        ("--production-max-kw 5 --export-max-kw 5 --for 1h", "no export meter"),
        ("--production-max-kw 5", "--for or --until"),
        ("--production-max-kw 5 --for 1h --until 16:00", "--for or --until"),
        ("--production-max-kw -1 --for 1h", "not a limit"),
        ("--production-max-kw nan --for 1h", "not a limit"),
        ("--production-max-kw 5 --for 30", "not a duration"),
        ("--production-max-kw 5 --for 0s", "before it begins"),
        ("--production-max-kw 5 --for 999d", "more than a year"),
        ("--production-max-kw 5 --until 25:00", "not a time"),
        ("--production-max-kw 5 --until 2020-01-01T10:00", "before it begins"),
        ("--list --cancel", "Give either"),
    ],
)
def test_a_bad_order_is_refused_whole(write_site, arguments, message):
    site = write_site()
    done = in_process("order", site, *arguments.split())
    assert (done.exit_code, message in done.stderr) == (2, True), done.stderr
    assert listed(site) == []


def test_durations_and_times_of_day():
    assert list(map(parse_duration_s, ["90s", "30m", "1h30m", "1.5 h", "2d"])) == [
        90,
        1800,
        5400,
        5400,
        172800,
    ]
    noon_s = datetime(2030, 6, 19, 12).timestamp()
    expiries = [parse_until(text, noon_s) for text in ("16:00", "9:30", "12:00", "2030-06-21 12:00")]
    assert [each.duration_s / 3600 for each in expiries] == [4, 21.5, 24, 48]
    assert [each.unix_s for each in expiries] == [None, None, None, noon_s + 48 * 3600]


def test_the_point_list_has_the_configured_addresses(write_site):
    server = {"common_address": 7, "addresses": {"set_production_max_kw": 42}}
    text = in_process("points", write_site(control_room={"iec104": server})).stdout
    first, *others = csv.DictReader(io.StringIO(text))
    wanted = {"common_address": "7", "address": "42", "name": "set_production_max_kw", "type_id": "50"}
    assert wanted.items() <= first.items()
    assert len({row["address"] for row in others}) == len(others) > 20


@pytest.mark.parametrize(
    ("control_room", "message"),
    [
        ({"sunspec": {"listen": "0.0.0.0:5020"}}, "allowed_clients"),
        ({"iec104": {"listen": "[::]:2404"}}, "allowed_clients"),
        ({"sunspec": {"allowed_clients": ["scada"]}}, "an address or a network"),
        ({"sunspec": {"listen": "127.0.0.1:2404"}, "iec104": {}}, "its own port"),
        (
            {"sunspec": {"listen": "0.0.0.0:2404", "allowed_clients": ["192.0.2.7"]}, "iec104": {}},
            "its own port",
        ),
        ({"iec104": {"allowed_clients": ["192.0.2.7"]}}, "only this machine can reach"),
        ({"iec104": {"addresses": {"export_kw": 1001}}}, "both at 1001"),
        ({"iec104": {"default_export_max_kw": 0}}, "no export meter"),
        ({"mqtt": {}}, "no broker"),
        ({"webhook": {}}, "url or url_file"),
        ({"webhook": {"url_file": "missing"}}, "missing"),
        ({"webhook": {"url_file": "https://127.0.0.1/hush-hush"}}, "not the address itself"),
        ({"webhook": {"url": "https://127.0.0.1/", "ca_file": "missing"}}, "no such file"),
        (
            {"iec104": {"allowed_clients": ["192.0.2.7/24"]}},
            '"192.0.2.7" for the one client or "192.0.2.0/24"',
        ),
        ({"webhook": {"url": "ftp://127.0.0.1/hush-hush"}}, "must be http"),
        ({"webhook": {"url": "http://me:hush-hush@127.0.0.1/"}}, "without a login"),
        ({"webhook": {"url": ["http://127.0.0.1/hush-hush"]}}, "url"),
        ({"webhook": "http://127.0.0.1/hush-hush"}, "webhook"),
        ({"webhook": {"url": "http://127.0.0.1/", "token": "hush-hush"}}, "token"),
    ],
)
def test_check_refuses_a_bad_table_and_quotes_no_secret(write_site, control_room, message):
    done = in_process("check", write_site(control_room=control_room))
    assert (done.exit_code, message in done.stderr) == (2, True), done.stderr
    assert "hush-hush" not in done.output
