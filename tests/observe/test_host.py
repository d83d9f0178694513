"""Which Host headers the status server answers."""

import logging

import pytest

from edge_ctrl.config.site import load_site
from edge_ctrl.observe.web.hosts import allows_host
from edge_ctrl.problems import InputError
from tests.observe.records import observed, send

FOREIGN = [
    "evil.example",
    "evil.example:8470",
    "localhost.evil.example",
    "127.0.0.1.evil.example",
    "192.0.2.7",
]
MALFORMED = ["localhost@evil.example", "evil.example/localhost", "localhost:80:80", "[localhost]", "l\xf6cal"]
OWN = ["localhost", "LOCALHOST:9000", "localhost.", "127.0.0.1:8470", "127.0.0.2", "[::1]:8470"]


def site_with(folder, http):
    inverter = '[[inverter]]\nname = "pv1"\nurl = "tcp://192.0.2.1:502"\nv_nominal_v = 230\n'
    (folder / "site.toml").write_text(f"[http]\n{http}\n{inverter}")
    return load_site(folder / "site.toml")


async def answers(cycles, hosts, path="/api/status"):
    requests = [f"GET {path} HTTP/1.1\r\nHost: {host}\r\n\r\n".encode("latin-1") for host in hosts]
    return {(await send(cycles.observing.page_url, request))[0] for request in requests}


@pytest.mark.parametrize("path", ["/", "/api/status", "/metrics", "/healthz", "/page/recent/2m"])
async def test_loopback_answers_only_to_its_own_names(tmp_path, path):
    async with observed(site_with(tmp_path, 'listen = "127.0.0.1:0"')) as cycles:
        cycles.run()
        assert await answers(cycles, FOREIGN + MALFORMED, path) == {403}
        assert await answers(cycles, OWN, path) == {200}


async def test_a_reload_allows_a_proxy_s_name(tmp_path):
    proxy = ["grid.example.org", "GRID.example.org:443", "[2001:db8::1]"]
    async with observed(site_with(tmp_path, 'listen = "127.0.0.1:0"')) as cycles:
        cycles.run()
        assert await answers(cycles, proxy) == {403}
        allowed = 'allowed_hosts = ["Grid.example.org:8443", "[2001:db8::1]"]'
        cycles.reload(site_with(tmp_path, f'listen = "127.0.0.1:0"\n{allowed}'))
        cycles.run()
        assert await answers(cycles, proxy + OWN) == {200}
        assert await answers(cycles, [*FOREIGN, "a.grid.example.org"]) == {403}


@pytest.mark.parametrize(("allowed", "foreign"), [("[]", True), ('["gateway"]', False)])
def test_a_port_open_to_the_network_checks_only_if_names_are_listed(tmp_path, allowed, foreign):
    http = site_with(tmp_path, f'listen = "0.0.0.0:8470"\nallowed_hosts = {allowed}').http
    hosts = ["gateway", "192.0.2.9:8470", "evil.example"]
    found = [allows_host(http, host, bound_to="0.0.0.0", arrived_at="192.0.2.9") for host in hosts]
    assert found == [True, True, foreign]


@pytest.mark.parametrize("host", ["https://grid.example.org", "*", ""])
def test_an_allowed_host_is_a_name_alone(tmp_path, host):
    with pytest.raises(InputError, match=r"allowed_hosts \(entry 1\) must be a name or an address alone"):
        site_with(tmp_path, f'allowed_hosts = ["{host}"]')


async def test_the_page_s_address_is_logged(tmp_path, caplog):
    caplog.set_level(logging.INFO, "edge_ctrl")
    async with observed(site_with(tmp_path, 'listen = "127.0.0.1:0"')) as cycles:
        assert f"the status page is at {cycles.observing.page_url}" in caplog.messages
