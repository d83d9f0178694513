"""What must not grow with the number of inverters that act at once."""

import asyncio
from itertools import pairwise

from edge_ctrl.config.site import load_site
from edge_ctrl.runtime.devices.factory import DriverFactory
from edge_ctrl.runtime.state.journal import Claim, Journal, read_claims
from tests.support.bench import make_bench


async def test_inverters_waiting_for_the_journal_share_saves_while_other_claims_change(tmp_path):
    path = tmp_path / "journal.json"
    journal, versions = Journal(path, {}), set()

    async def take(address):
        journal.amend(address, Claim(name=address, lease_s=60, p=True))
        await journal.make_durable(address)
        assert address in read_claims(path)
        versions.add(path.read_bytes())
        journal.amend("another", Claim(name=f"after {address}", lease_s=60, p=True))

    await asyncio.gather(*(take(f"pv{number}") for number in range(50)))
    assert len(versions) == 2


async def test_discoveries_start_one_by_one_and_a_dead_device_delays_none(tmp_path):
    async with make_bench(25) as bench:
        bench.start_fault("pv01", "hang")
        drivers, site = (
            DriverFactory(),
            load_site(bench.write_site(tmp_path, each_inverter={"timeout_s": 60})),
        )
        devices = [drivers.build(config) for config in site.devices]
        dead, *others = (asyncio.create_task(device.connect()) for device in devices)
        asked = [0]
        while not all(task.done() for task in others):
            await asyncio.sleep(0)
            asked.append(sum(inverter.counts.reads > 0 for inverter in bench.inverters))
        await asyncio.gather(*others)
        assert max(after - before for before, after in pairwise(asked)) <= 5
        assert not dead.done()
        dead.cancel()
        await asyncio.wait([dead])
        await drivers.close()
