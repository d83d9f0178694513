"""Guards against DNS rebinding, in which a foreign web page points its own name at this machine."""

import ipaddress

from edge_ctrl.config.http import HttpConfig, host_name, split_listen


def allows_host(http: HttpConfig, header: str, *, bound_to: str, arrived_at: str) -> bool:
    """Whether to answer a request with this Host header."""
    if not _is_loopback(bound_to) and not http.allowed_hosts:
        # We cannot know by which names other machines reach a port that is open to the network.
        return True
    ours = {arrived_at, *map(host_name, http.allowed_hosts)}
    if http.listen != "off":
        ours.add(split_listen(http.listen)[0])
    name = host_name(header)
    return name is not None and (name in ours or _is_loopback(name))


def _is_loopback(host: str) -> bool:
    try:
        return ipaddress.ip_address(host).is_loopback
    except ValueError:
        return host == "localhost"
