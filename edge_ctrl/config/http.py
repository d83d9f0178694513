"""The `[http]` table."""

import re
from typing import Annotated
from urllib.parse import urlsplit

from pydantic import AfterValidator, Field

from edge_ctrl.config.section import Section


def split_listen(listen: str) -> tuple[str, int]:
    try:
        parts = urlsplit(f"//{listen}")
        if parts.hostname and parts.port is not None and parts.netloc == listen and "@" not in listen:
            return parts.hostname, parts.port
    except ValueError:
        pass
    raise ValueError('must be HOST:PORT, such as "127.0.0.1:8470", or "off"')


def is_same_port(listen: str, other: str) -> bool:
    """Whether two servers could not both listen so. Port 0 stands for any that is free."""
    (host, port), (other_host, other_port) = split_listen(listen), split_listen(other)
    hosts = {"127.0.0.1" if each == "localhost" else each for each in (host, other_host)}
    every_address = {"::"} if ":" in host else {"0.0.0.0"}
    is_one_family = (":" in host) == (":" in other_host)
    return port == other_port != 0 and is_one_family and (len(hosts) == 1 or bool(hosts & every_address))


def _usable(listen: str) -> str:
    if listen != "off":
        split_listen(listen)
    return listen


def host_name(host: str) -> str | None:
    """The name or address in a Host header, in lower case and without its port. None if it is malformed."""
    found = re.fullmatch(r"(?:([\w.-]+?)\.?|\[([\da-f:.]+)\])(?::\d*)?", host.strip().lower(), re.ASCII)
    return (found[1] or found[2]) if found else None


def _allowed_host(host: str) -> str:
    if host_name(host):
        return host
    raise ValueError('must be a name or an address alone, such as "grid.example.org" or "[2001:db8::1]"')


class HttpConfig(Section):
    listen: Annotated[str, AfterValidator(_usable)] = "127.0.0.1:8470"
    allowed_hosts: list[Annotated[str, AfterValidator(_allowed_host)]] = Field(default_factory=list)
    """Further names under which the page may be asked for, such as a reverse proxy's."""
