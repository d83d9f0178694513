"""Hoymiles DTUs as they come from the factory, in virtual time."""

from functools import wraps

from tests.campaign.memory_broker import URL, memory_broker
from tests.runtime.rig import slow_bench
from tests.support.virtual_time import run_in_virtual_time

PERIOD_S = {"ahoydtu": 15.0, "opendtu": 5.0}


def with_memory_broker(test):
    @wraps(test)
    def run(**arguments):
        async def opened():
            await broker.open()
            await test(**arguments)

        with memory_broker() as broker:
            run_in_virtual_time(opened())

    return run


def dtu_bench(kind, count, **keys):
    """All inverters hang on one DTU."""
    bench = slow_bench(count, inverter_kinds=kind, broker=URL, publish_period_s=PERIOD_S[kind], **keys)
    if kind == "opendtu":
        for position, station in enumerate(bench.mqtt.stations.values()):
            station.dialect.share_radio(position, count)
    return bench


def default_site(bench, folder, **keys):
    return bench.write_site(folder, control={"period_s": None, "response_time_s": None}, **keys)
