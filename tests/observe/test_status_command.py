import asyncio
import json
import socket
from contextlib import ExitStack, chdir

import pytest

from edge_ctrl.control.signals import Quality, Reason
from edge_ctrl.observe.orders import OrderStatus
from edge_ctrl.observe.status.client import ask_service
from edge_ctrl.runtime.state.state_dir import StateDir
from tests.observe.records import observed, write_site
from tests.support.programs import in_process

STATELESS = {"state_dir": None, "mode": "shadow"}


async def status(folder, *options):
    return await asyncio.to_thread(in_process, "status", folder / "site.toml", *options)


@pytest.mark.parametrize(
    "options",
    [
        {"listen": "127.0.0.1:0"},
        {"listen": "off"},
        {"listen": "taken"},
        {"state_dir": "deep/" * 30 + "state"},
        {"listen": "127.0.0.1:0", **STATELESS},
        {"listen": "taken", **STATELESS},
    ],
    ids=str,
)
async def test_it_finds_the_service_from_the_site_file_alone(tmp_path, options):
    with ExitStack() as stack:
        if options.get("listen") == "taken":
            rival = stack.enter_context(socket.create_server(("127.0.0.1", 0)))
            options = options | {"listen": f"127.0.0.1:{rival.getsockname()[1]}"}
        site = write_site(tmp_path, **options)
        if site.state_dir:
            site.state_dir.mkdir(parents=True)
        async with observed(site) as cycles:
            cycles.run(3)
            result = await status(tmp_path, "--json")
    assert result.exit_code == 0
    assert json.loads(result.stdout).items() >= {"health": "ok", "cycle": 3, "released": False}.items()


async def test_it_prints_each_inverter_and_keeps_foreign_text_on_its_line(tmp_path):
    (tmp_path / "state").mkdir()
    async with observed(write_site(tmp_path, meters=["m"])) as cycles:
        cycles.alarms.set("unreachable", "said \x1b[2J\nService   fine", "pv2")
        cycles.run(v_pu=[1.06, 1, 1], p_kw=5, p_limit_kw=5, reason=Reason.OVERVOLTAGE, deaf=[False, True])
        lines = [" ".join(line.split()) for line in (await status(tmp_path)).stdout.splitlines()]
    assert [line for line in lines if line.startswith("Service")] == ["Service running"]
    assert "pv1 running 0.0 1.0600 5.00 0.00 5.00 - Keeping the voltage down; outside the band" in lines
    assert lines[-2].endswith("does not follow its setpoint")
    assert any(line.endswith(r"pv2: said \x1b[2J\nService fine") for line in lines)


async def test_it_does_not_read_as_calm_while_an_order_is_unmet_and_an_inverter_is_gone(tmp_path):
    (tmp_path / "state").mkdir()
    order = OrderStatus("operator", "production", 5, None, False, True, 9.5, "unmet", "pv1 does not answer")
    async with observed(write_site(tmp_path)) as cycles:
        cycles.devices[0].online = False
        cycles.alarms.set("order_unmet", "an order is not met")
        cycles.run(quality=[Quality.STALE, Quality.GOOD], p_limit_kw=5, orders=(order,))
        shown = " ".join((await status(tmp_path)).stdout.split())
    assert "Verdict CRITICAL: 1 critical alarm: order unmet Measured voltages are in the band. The" in shown
    assert "8.0 kW and 0.0 kvar, without 1 of the inverters" in shown
    assert "until changed: now 9.5, unmet: pv1 does not answer" in shown
    assert "; not delivered pv2 running" in shown


async def test_a_value_that_rounds_to_zero_has_no_sign(tmp_path):
    (tmp_path / "state").mkdir()
    async with observed(write_site(tmp_path)) as cycles:
        cycles.run(q_kvar=-0.002)
        shown = (await status(tmp_path)).stdout
    assert "16.0 kW and 0.0 kvar" in shown
    assert "-0.0" not in shown


async def test_a_dead_service_exits_1_with_its_last_state_and_the_latch(tmp_path):
    site = write_site(tmp_path)
    never_ran = await status(tmp_path, "--json")
    assert (never_ran.exit_code, json.loads(never_ran.stdout)["health"]) == (1, "stopped")
    assert not site.state_dir.exists()

    async with observed(site) as cycles:
        cycles.run(7)
    StateDir(site.state_dir).set_released(released=True)
    result = await status(tmp_path, "--json")
    assert json.loads(result.stdout).items() >= {"health": "stopped", "cycle": 7, "released": True}.items()
    result = await status(tmp_path)
    assert result.exit_code == 1
    assert "the service is not running" in result.stderr
    for text in ("NOT RUNNING", "Released", "The last recorded state", "pv2"):
        assert text in result.stdout


async def test_the_socket_of_a_killed_service_misleads_nobody(tmp_path):
    site = write_site(tmp_path, state_dir=".")
    with socket.socket(socket.AF_UNIX) as left_behind, chdir(tmp_path):
        left_behind.bind("status.sock")
    assert ask_service(site).health == "stopped"
    async with observed(site) as cycles:
        assert "is starting" in (await status(tmp_path)).stderr
        cycles.run()
        assert (await status(tmp_path)).exit_code == 0
    assert not (tmp_path / "status.sock").exists()


@pytest.mark.parametrize("options", [{}, STATELESS], ids=str)
async def test_another_site_on_the_same_port_is_not_taken_for_ours(tmp_path, options):
    async with observed(write_site(tmp_path / "theirs", listen="127.0.0.1:0", **options)) as cycles:
        cycles.run()
        write_site(tmp_path, listen=cycles.observing.page_url.split("/")[2], **options)
        result = await status(tmp_path)
    assert result.exit_code == 1
    assert "runs another site" in result.stderr


async def test_the_port_serves_when_the_socket_cannot(tmp_path):
    (tmp_path / "state/status.sock").mkdir(parents=True)
    async with observed(write_site(tmp_path, listen="127.0.0.1:0")) as cycles:
        cycles.run()
        write_site(tmp_path, listen=cycles.observing.page_url.split("/")[2])
        assert (await status(tmp_path)).exit_code == 0


async def test_a_hung_service_is_not_called_dead(tmp_path):
    site = write_site(tmp_path, state_dir=".")
    async with observed(site) as cycles:
        cycles.run()
        # Asked on the loop's own thread, which therefore cannot answer.
        assert ask_service(site, answer_time_s=0.05).health == "stalled"


async def test_it_says_when_there_is_no_way_to_ask(tmp_path):
    write_site(tmp_path, **STATELESS)
    result = await status(tmp_path, "--json")
    assert (result.exit_code, json.loads(result.stdout)["health"]) == (1, "unknown")
    assert "cannot be asked" in result.stderr
