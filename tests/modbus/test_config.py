"""The site file's Modbus keys."""

import pytest

from device_drivers.modbus.transport.endpoint import SerialEndpoint, TcpEndpoint, parse_endpoint
from edge_ctrl.config.connections.serial_lines import serial_line_warnings
from edge_ctrl.config.devices import InverterConfig
from edge_ctrl.config.toml.reader import read_toml
from edge_ctrl.problems import InputError
from edge_ctrl.runtime.devices.factory import DriverFactory
from tests.modbus.images import entry

TCP, LINE = "tcp://192.0.2.10", "rtu:///dev/ttyUSB0"


@pytest.mark.parametrize(
    ("url", "endpoint"),
    [
        ("TCP://Gateway.example/", TcpEndpoint("gateway.example", 502)),
        ("rtu+tcp://[2001:db8::1]:4196", TcpEndpoint("2001:db8::1", 4196, rtu_framing=True)),
        (LINE, SerialEndpoint("/dev/ttyUSB0", 9600, "N", 1)),
        (f"{LINE}?baud=19200&parity=e&stop_bits=2", SerialEndpoint("/dev/ttyUSB0", 19200, "E", 2)),
    ],
)
def test_urls(url, endpoint):
    assert parse_endpoint(url) == endpoint


@pytest.mark.parametrize(
    ("lines", "message"),
    [
        ('url = "192.0.2.10"', "not a Modbus address"),
        ('url = "tcp://192.0.2.10:70000"', "port"),
        ('url = "tcp://192.0.2.10:502/3"', "after the port"),
        ('url = "tcp://a..example"', "malformed host"),
        ('url = "rtu://dev/ttyUSB0"', "three slashes"),
        (f'url = "{LINE}?baudrate=9600"', '"baudrate"'),
        (f'url = "{LINE}?baud=fast"', "baud"),
        (f'url = "{LINE}"\nunit = 0', "broadcast"),
        (f'url = "{TCP}"\nprofile = "fronus"', 'Did you mean "fronius"'),
        (f'url = "{TCP}"\nquirks.readback = false', 'Did you mean "read_back"'),
        (f'url = "{TCP}"\nmodel_addresses = {{ 999 = 40000 }}', '"999"'),
        (f'url = "{TCP}"\ndriver = "registers"', "needs register_map"),
        (f'url = "{TCP}"\ndriver = "sunspec"\nregister_map = "sma"', 'Set driver = "registers"'),
        (f'url = "{TCP}"\ndriver = "registers"\nregister_map = "sma"\nsubdevice = 2', "for SunSpec devices"),
    ],
)
def test_bad_keys_are_explained(tmp_path, lines, message):
    (tmp_path / "entry.toml").write_text(f'name = "pv"\nv_nominal_v = 230\n{lines}')
    with pytest.raises(InputError, match=message):
        read_toml(tmp_path / "entry.toml", InverterConfig)


def test_a_map_is_found_beside_the_site_file(tmp_path):
    keys = f'name = "pv"\nv_nominal_v = 230\nurl = "{TCP}"\ndriver = "registers"\nregister_map = "sma.toml"'
    (tmp_path / "entry.toml").write_text(keys)
    with pytest.raises(InputError, match=f"{tmp_path}/sma.toml: there is no such file"):
        DriverFactory().build(read_toml(tmp_path / "entry.toml", InverterConfig))


def test_addresses_are_equal_exactly_for_the_same_device():
    same = [entry(TCP), entry(f"{TCP}:502/"), entry(f"rtu+{TCP}", subdevice=1)]
    others = [entry(TCP, unit=2), entry(TCP, subdevice=2), entry(f"{TCP}:503"), entry(LINE)]
    assert {each.address() for each in same} == {"192.0.2.10:502 unit 1"}
    assert len({each.address() for each in (*same, *others)}) == 5


@pytest.mark.parametrize("urls", [(TCP, f"rtu+{TCP}"), (LINE, f"{LINE}?baud=19200")])
def test_one_endpoint_cannot_be_opened_in_two_ways(urls):
    drivers = DriverFactory()
    drivers.build(entry(urls[0], name="first"))
    with pytest.raises(InputError, match=r'"second".*with "first", but differs'):
        drivers.build(entry(urls[1], name="second", unit=2))


@pytest.mark.parametrize(
    ("period_s", "keys", "words"),
    [
        # A poll is 91 characters, or 95 ms at 9600 baud, plus two gaps and the turnaround: 112 ms.
        (1, {}, "cannot carry a period of 1 s: reading its 10 devices takes about 1.12 s"),
        (2, {}, "reading and commanding"),
        (2, {"mode": "shadow"}, "7xx"),
        (2, {"mode": "shadow", "driver": "registers", "register_map": "sma"}, None),
        (3, {}, None),
        (3, {"request_gap_s": 0.5}, "cannot"),
    ],
)
def test_a_serial_line_that_cannot_carry_the_period_is_warned_of(period_s, keys, words):
    devices = [entry(url, unit=unit, **keys) for unit in range(1, 11) for url in (LINE, TCP)]
    warnings = serial_line_warnings([*devices, entry("rtu:///dev/ttyUSB1")], period_s)
    assert [words in text and "/dev/ttyUSB0" in text for text in warnings] == ([True] if words else [])
