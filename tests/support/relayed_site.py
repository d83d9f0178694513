"""A controller, a relay and Modbus inverters, in virtual time."""

import asyncio
from contextlib import asynccontextmanager

from edge_ctrl.config.toml.writer import toml_text
from edge_ctrl.observe.alarms import AlarmBoard
from edge_ctrl.runtime.loaded_site import load_relay_files
from edge_ctrl.runtime.relay.forwarding import Relay
from tests.campaign.memory_broker import URL, memory_broker
from tests.support.bench import make_plant
from tests.support.watched_service import bench_of, edit


@asynccontextmanager
async def relayed_site(folder, relayed, **keys):
    """`relayed` gives, for each device behind the relay, its further keys in the relay's file."""
    plant = make_plant(4, v_peak_pu=1.03, response_time_constant_s=2.0)
    with memory_broker() as broker:
        await broker.open()
        async with bench_of(plant) as bench:
            bench.rated_kw = sum(each.rated_kw for each in bench.inverters)
            bench.site, bench.relay_file = bench.write_site(folder, **keys), folder / "barn.toml"
            relay = {"mode": "active", "state_dir": "barn-state", "mqtt": {"url": URL, "topic": "barn"}}

            def move_to_the_relay(tables):
                for kind in ("inverter", "meter"):
                    for index, entry in enumerate(tables.get(kind, [])):
                        if (name := entry["name"]) in relayed:
                            relay.setdefault(kind, []).append(entry | relayed[name])
                            place = {"driver": "mqtt", "url": URL, "topic": f"barn/{name}"}
                            own = {key: entry[key] for key in ("name", "v_nominal_v")}
                            tables[kind][index] = own | place

            edit(bench.site, move_to_the_relay)
            bench.relay_file.write_text(toml_text(relay))
            yield bench


@asynccontextmanager
async def relaying(file):
    relay = Relay(load_relay_files(file), AlarmBoard())
    async with relay.pool, relay.status:
        task = asyncio.create_task(relay.run(lambda: None))
        try:
            yield relay
        finally:
            task.cancel()
            await asyncio.wait([task])
