"""A Modbus client with no socket, which finds SunSpec points by pysunspec2's definitions."""

import asyncio
import struct
from contextlib import asynccontextmanager
from functools import cache

from sunspec2.device import get_model_def

from edge_ctrl.lab.bench.config import BenchConfig, FaultConfig
from edge_ctrl.lab.bench.testbed import Bench
from simulators.network.feeder import Branch, Bus, Feeder
from simulators.plant.setup import Inverter, Meter, PlantSetup
from simulators.plant.simulation import Plant

_FORMATS = {"int16": "h", "sunssf": "h", "int32": "i", "uint32": "I", "bitfield32": "I", "float32": "f"}
_MISSING = {"H": 0xFFFF, "h": -0x8000, "I": 0xFFFFFFFF, "i": -0x80000000}


def small_plant(count=1, *, rated_kva=None, **changes):
    """Inverters of 10 kW and 4 kvar with no lag, which lift their bus to about 1.06 p.u., and a meter."""
    feeder = Feeder((Bus(1, 0.4), Bus(2, 0.4)), (Branch(1, 2, 6.5 / count, 3 / count),), 1)
    inverters = tuple(Inverter(f"pv{number + 1}", 2, 10.0, 4.0, rated_kva) for number in range(count))
    return Plant(PlantSetup(feeder, inverters, (Meter("meter", 2),), **changes))


def small_bench(kind="sunspec_1xx", *, plant=None, faults=(), speed=1.0, step_s=0.25, **keys):
    config = BenchConfig(inverter_kinds=kind, **keys)
    scheduled = [FaultConfig(**fault) for fault in faults]
    return Bench(plant or small_plant(), config, scheduled, speed=speed, step_s=step_s)


@asynccontextmanager
async def wired(kind="sunspec_1xx", **keys):
    async with small_bench(kind, **keys) as bench:
        yield bench, bench["pv1"], Wire(bench, "pv1")


async def settle():
    await asyncio.sleep(0.6)


class RefusedError(Exception):
    def __init__(self, code):
        super().__init__(f"exception {code}")


@cache
def _points(model_id):
    points, offset = {}, 0
    for point in get_model_def(model_id)["group"]["points"]:
        points[point["name"]] = offset, _FORMATS.get(point["type"], "H"), point.get("sf")
        offset += point["size"]
    return points


class Wire(asyncio.Transport):
    def __init__(self, bench, name):
        super().__init__()
        self.unit = bench.entry(name)["unit"]
        self.received = []
        self.closed = False
        self.session = bench.modbus.links[name].new_session()
        self.session.connection_made(self)
        self._chain = {}

    def write(self, data):
        self.received.append(bytes(data))

    def abort(self):
        self.closed = True

    def is_closing(self):
        return self.closed

    def send(self, pdu, transaction=7):
        self.session.data_received(struct.pack(">HHHB", transaction, 0, len(pdu) + 1, self.unit) + pdu)

    def ask(self, pdu):
        """The reply that comes at once, or None."""
        self.received.clear()
        self.send(pdu)
        if not self.received:
            return None
        reply = self.received[0][7:]
        if reply[0] & 0x80:
            raise RefusedError(reply[1])
        return reply

    def read(self, address, count):
        reply = self.ask(struct.pack(">BHH", 3, address, count))
        return reply and reply[2:]

    def store(self, address, words):
        return self.ask(struct.pack(">BHHB", 16, address, len(words) // 2, len(words)) + words)

    def walk(self, base=40000):
        """Yields each header's address, id and length, the last included."""
        address = base + 2
        while True:
            model_id, length = struct.unpack(">HH", self.read(address, 2))
            yield address, model_id, length
            if model_id == 0xFFFF:
                return
            address += 2 + length

    def model_address(self, wanted):
        if wanted not in self._chain:
            self._chain[wanted] = next(address for address, found, _ in self.walk() if found == wanted)
        return self._chain[wanted]

    def address(self, model_id, name):
        return self.model_address(model_id) + _points(model_id)[name][0]

    def get(self, model_id, name):
        """In one request with its scale factor."""
        points = _points(model_id)
        wanted = [points[each] for each in (name, points[name][2]) if each]
        start = min(offset for offset, _, _ in wanted)
        end = max(offset + struct.calcsize(form) // 2 for offset, form, _ in wanted)
        words = self.read(self.model_address(model_id) + start, end - start)
        raw, *exponent = (
            struct.unpack_from(f">{form}", words, 2 * (at - start))[0] for at, form, _ in wanted
        )
        return None if raw == _MISSING.get(wanted[0][1]) or raw != raw else raw * 10 ** sum(exponent)

    def set(self, model_id, **values):
        """One request each, in the order given."""
        for name, value in values.items():
            _, form, scale = _points(model_id)[name]
            raw = round(value / 10 ** (self.get(model_id, scale) if scale else 0))
            self.store(self.address(model_id, name), struct.pack(f">{form}", raw))
