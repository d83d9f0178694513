"""Runs the product as a user would, against a bench, and gathers every answer that a program could read."""

import asyncio
import json
import os
import signal
import time
from http.client import HTTPConnection

from prometheus_client.parser import text_string_to_metric_families

from tests.released.pins import STORED, shape
from tests.support.bench import make_bench, make_plant
from tests.support.mqtt_peer import peer_of
from tests.support.programs import EDGE_CTRL, edge_ctrl, free_port, started
from tests.support.waiting import until

CONTROL = {"period_s": 0.1, "response_time_s": 0.4}
SCENARIO = STORED / "files" / "scenario.toml"


async def run(*arguments):
    return await asyncio.to_thread(edge_ctrl, *arguments, env=os.environ | {"TZ": "UTC"})


async def json_of(*arguments, exit_codes=(0,)):
    result = await run(*arguments, "--json")
    assert result.returncode in exit_codes, result.stderr
    return json.loads(result.stdout)


def service(site, command="run"):
    return started(*EDGE_CTRL, command, site, log_path=site.with_suffix(".log"))


async def get(port, path, method="GET"):
    def ask():
        connection = HTTPConnection("127.0.0.1", port, timeout=10)
        try:
            connection.request(method, path)
            response = connection.getresponse()
            return response.status, response.headers.get_content_type(), response.read().decode()
        except ConnectionError:
            return None, None, ""
        finally:
            connection.close()

    return await asyncio.to_thread(ask)


async def status_when(port, condition, what):
    deadline_s = time.monotonic() + 60
    while time.monotonic() < deadline_s:
        code, _, body = await get(port, "/api/status")
        if code == 200 and condition(status := json.loads(body)):
            return status
        await asyncio.sleep(0.05)
    raise AssertionError(f"waited 60 s for {what}")


def alarm_kinds(status):
    return {alarm["kind"] for alarm in status["alarms"]}


def is_curtailing(status):
    inverters = status["inverters"]
    return all(any(each[key] for each in inverters) for key in ("commanded_p_limit_kw", "commanded_q_kvar"))


async def of_a_service(folder):
    """The routes and metrics of a service that curtails and has lost a meter, and the commands around it."""
    port, found = free_port(), {}
    async with make_bench(plant=make_plant(3, meters=2, v_peak_pu=1.15)) as bench:
        site = bench.write_site(folder, control=CONTROL, http={"listen": f"127.0.0.1:{port}"})
        found["scan"] = await json_of("scan", bench.entry("pv01")["url"])
        found["check"] = await json_of("check", site)
        found["tune"] = await json_of("tune", site)
        bench.start_fault("meter2", "hang")
        async with service(site) as process:
            await status_when(
                port, lambda now: is_curtailing(now) and "unreachable" in alarm_kinds(now), "a limit"
            )
            found["status"] = await json_of("status", site)
            found["/api/status"] = await status_when(port, is_curtailing, "a limit")
            routes = {}
            for request in (
                "GET /",
                "HEAD /",
                "GET /healthz",
                "GET /api/status",
                "GET /metrics",
                "GET /none",
                "POST /",
            ):
                method, path = request.split()
                routes[request] = list((await get(port, path, method))[:2])
            routes["health"] = (await get(port, "/healthz"))[2]
            families = list(text_string_to_metric_families((await get(port, "/metrics"))[2]))
            found["release"] = await json_of("release", site)
            found["resume"] = await json_of("resume", site)
            process.send_signal(signal.SIGTERM)
            assert await process.wait() == 0
    found["status when stopped"] = await json_of("status", site, exit_codes=[1])
    found["report"] = await json_of("report", site)
    found["export"] = await json_of("export", site, "--out", folder / "log.csv")
    metrics = {
        sample.name: {"type": family.type, "labels": sorted(sample.labels)}
        for family in families
        for sample in family.samples
    }
    return {"json": {name: shape(each) for name, each in found.items()}, "routes": routes, "metrics": metrics}


async def of_commissioning(folder):
    async with make_bench(1) as bench:
        site = bench.write_site(folder, control=CONTROL, watchdog={"revert_after_s": 2})
        # A busy machine can spoil the step test, and the keys are the same then.
        return {"verify": shape(await json_of("verify", site, "--yes", exit_codes=[0, 1]))}


async def of_the_lab(folder):
    files = SCENARIO.parent
    commands = {
        "study": ["study", SCENARIO, "--out", folder / "study"],
        "bench": ["bench", SCENARIO, "--duration", 0.2, "--out", folder / "bench"],
        "identify": ["identify", files / "site.toml", "--grid", SCENARIO, "--out", folder / "found.csv"],
        "check --relay": ["check", "--relay", files / "relay.toml"],
        "figure": ["figure", "--trials", 2],
        "demo": ["demo", "--duration", 1],
    }
    found = {name: shape(await json_of(*arguments)) for name, arguments in commands.items()}
    for name in ("energy.csv", "trace-ridge.csv"):
        heading = (folder / "study" / name).read_text().partition("\n")[0]
        found[f"study {name}"] = {column: [] for column in heading.split(",")}
    return found


async def of_a_broker(folder, broker):
    """A controller that commands an inverter through a relay: each topic, with its payload's keys."""
    async with make_bench(1) as bench, peer_of(broker) as peer:
        entry = "".join(f"{key} = {json.dumps(value)}\n" for key, value in bench.entry("pv01").items())
        relay = folder / "relay.toml"
        relay.write_text(
            'mode = "active"\nstate_dir = "relay"\n[control]\nperiod_s = 0.1\n'
            f'[mqtt]\nurl = "{broker.url}"\ntopic = "barn"\n[[inverter]]\n{entry}'
        )
        remote = dict.fromkeys(bench.entry("pv01").keys() - {"name", "v_nominal_v"})
        remote |= {"driver": "mqtt", "url": broker.url, "topic": "barn/pv01"}
        status = {"url": broker.url, "topic": "controller", "every_s": 1}
        site = bench.write_site(folder, control=CONTROL, by_name={"pv01": remote}, mqtt=status)
        topics = ("barn/status", "barn/pv01/state", "barn/pv01/set", "controller/status")
        async with service(relay, "relay"), service(site):
            await until(lambda: all(map(peer.payloads, topics)), "a message on each topic", timeout_s=60)
            found = {topic: shape(peer.documents(topic)[-1]) for topic in topics}
        for topic in ("barn/status", "controller/status"):
            await until(
                lambda topic=topic: peer.documents(topic)[-1]["online"] is False, f"the will on {topic}"
            )
    # Whether an alarm stands at that moment is chance. Its keys are pinned with /api/status.
    return {
        topic: {key: kinds for key, kinds in keys.items() if "alarms[]" not in key}
        for topic, keys in found.items()
    }
