"""The tables under `[control_room]`: where orders come from, and where alarms go."""

import re
from collections.abc import Iterator
from ipaddress import ip_address, ip_interface, ip_network
from typing import Annotated, Literal
from urllib.parse import SplitResult, urlsplit

from pydantic import AfterValidator, BeforeValidator, Field

from edge_ctrl.config.connections.mqtt import Credential
from edge_ctrl.config.http import split_listen
from edge_ctrl.config.section import Conflict, FilePath, Section

LARGEST_LIMIT_KW = 1e7
LONGEST_ORDER_S = 366 * 86400
LOOPBACK = ip_network("127.0.0.0/8"), ip_network("::1")

_Limit = Annotated[float, Field(ge=0, le=LARGEST_LIMIT_KW)]
_ObjectAddress = Annotated[int, Field(ge=1, le=2**24 - 1)]


def listen_address(listen: str) -> tuple[str, int]:
    try:
        host, port = split_listen(listen)
        if port:
            return str(ip_address("127.0.0.1" if host == "localhost" else host)), port
    except ValueError:
        pass
    raise ValueError('must be an IP address and a port, such as "127.0.0.1:5020"')


def _usable_listen(listen: str) -> str:
    listen_address(listen)
    return listen


def _usable_network(network: str) -> str:
    try:
        given = ip_interface(network)
    except ValueError:
        raise ValueError('must be an address or a network, such as "10.1.2.3" or "10.1.2.0/24"') from None
    # Network plans write a host with its mask. A wrong guess would let its neighbours give orders.
    if given.ip != given.network.network_address:
        raise ValueError(
            f'must be "{given.ip}" for the one client or "{given.network}" for its whole network'
        )
    return network


def parse_webhook_url(url: str) -> SplitResult:
    """A ValueError never quotes the URL, since whoever knows that can post to it."""
    try:
        parts = urlsplit(url)
        (parts.hostname or "").encode("idna")
        if parts.scheme in ("http", "https") and parts.hostname and parts.port != 0:
            is_plain = re.fullmatch(r"[!-~]+", url) and "@" not in parts.netloc
            if is_plain:
                return parts
    except ValueError:
        pass
    raise ValueError("must be http://HOST/PATH or https://HOST/PATH, in ASCII and without a login or a blank")


def _usable_url(url: str) -> str:
    parse_webhook_url(url)
    return url


def _not_a_url(path: object) -> object:
    # The error for a missing file would quote the secret, and after a reload it would go out as an alarm.
    if isinstance(path, str) and "://" in path:
        raise ValueError("must name a file that holds the address, not the address itself")
    return path


class SourceConfig(Section):
    """What every remote source of orders has: the rules for when its link is lost."""

    link_timeout_s: float = Field(60.0, ge=1, le=LONGEST_ORDER_S)
    on_link_loss: Literal["keep", "cancel"] = "keep"
    """What becomes of the source's orders. Those that are kept still lapse."""
    default_production_max_kw: _Limit | None = None
    default_export_max_kw: _Limit | None = None
    """These two limits apply for as long as the link is lost."""


class ServerConfig(SourceConfig):
    listen: Annotated[str, AfterValidator(_usable_listen)]
    allowed_clients: list[Annotated[str, AfterValidator(_usable_network)]] = Field(default_factory=list)
    """If it is empty, only this machine may connect."""

    def conflicts(self) -> Iterator[Conflict]:
        is_local = ip_address(listen_address(self.listen)[0]).is_loopback
        networks = list(map(ip_network, self.allowed_clients))
        if is_local and networks and not any(each.overlaps(own) for each in networks for own in LOOPBACK):
            cause = f"only this machine can reach {self.listen}, and allowed_clients does not name it"
            yield Conflict("allowed_clients", cause, "Set listen to the gateway's address on their network.")
        if not is_local and not networks:
            cause = "listen reaches beyond this machine, and the protocol has no login"
            yield Conflict("listen", cause, 'Name who may connect, as in allowed_clients = ["10.1.2.3"].')


class SunSpecServerConfig(ServerConfig):
    listen: Annotated[str, AfterValidator(_usable_listen)] = "127.0.0.1:5020"
    unit: int = Field(1, ge=1, le=247)


class Iec104Addresses(Section):
    """The information object address of each point."""

    production_kw: _ObjectAddress = 1001
    reactive_power_kvar: _ObjectAddress = 1002
    available_kw: _ObjectAddress = 1003
    export_kw: _ObjectAddress = 1004
    rated_kw: _ObjectAddress = 1005
    v_high_pu: _ObjectAddress = 1006
    v_low_pu: _ObjectAddress = 1007
    production_limit_kw: _ObjectAddress = 1008
    export_limit_kw: _ObjectAddress = 1009
    echo_production_max_kw: _ObjectAddress = 1101
    echo_production_max_pct: _ObjectAddress = 1102
    echo_export_max_kw: _ObjectAddress = 1103
    in_control: _ObjectAddress = 2001
    order_in_force: _ObjectAddress = 2002
    order_unmet: _ObjectAddress = 2003
    critical_alarm: _ObjectAddress = 2004
    warning_alarm: _ObjectAddress = 2005
    band_alarm: _ObjectAddress = 2006
    device_unreachable: _ObjectAddress = 2007
    limit_alarm: _ObjectAddress = 2008
    set_production_max_kw: _ObjectAddress = 5001
    set_production_max_pct: _ObjectAddress = 5002
    set_export_max_kw: _ObjectAddress = 5003
    cancel_orders: _ObjectAddress = 5004

    def conflicts(self) -> Iterator[Conflict]:
        names: dict[int, str] = {}
        for name, address in self:
            if (first := names.setdefault(address, name)) != name:
                yield Conflict(
                    name, f"{first} and {name} are both at {address}", "Give each its own address."
                )


class Iec104Config(ServerConfig):
    listen: Annotated[str, AfterValidator(_usable_listen)] = "127.0.0.1:2404"
    common_address: int = Field(1, ge=1, le=65534)
    valid_for_s: float = Field(86400.0, ge=0, le=LONGEST_ORDER_S)
    """How long a setpoint lasts, since the protocol gives it no expiry. With 0 it lasts until changed."""
    time_tags: bool = False
    addresses: Iec104Addresses = Field(default_factory=Iec104Addresses)


class WebhookConfig(Section):
    url: Annotated[str, AfterValidator(_usable_url)] | None = Field(None, repr=False)
    url_file: Annotated[FilePath, BeforeValidator(_not_a_url)] | None = None
    token_file: FilePath | None = None
    token_credential: Credential | None = None
    ca_file: FilePath | None = None
    format: Literal["text", "json"] = "text"
    min_severity: Literal["info", "warning", "critical"] = "info"

    def conflicts(self) -> Iterator[Conflict]:
        if (self.url is None) == (self.url_file is None):
            yield Conflict("url", "the webhook needs one address", "Give either url or url_file.")
        if self.token_file and self.token_credential:
            cause = "token_file and token_credential are both given"
            yield Conflict("token_file", cause, "Keep one of the two.")


class ControlRoomConfig(Section):
    """Each interface is off unless its table is there."""

    sunspec: SunSpecServerConfig | None = None
    iec104: Iec104Config | None = None
    mqtt: SourceConfig | None = None
    webhook: WebhookConfig | None = None

    @property
    def is_used(self) -> bool:
        return bool(self.sunspec or self.iec104 or self.mqtt or self.webhook)

    @property
    def sources(self) -> dict[Literal["sunspec", "iec104", "mqtt"], SourceConfig]:
        names: tuple[Literal["sunspec", "iec104", "mqtt"], ...] = ("sunspec", "iec104", "mqtt")
        return {name: config for name in names if (config := getattr(self, name))}

    @property
    def servers(self) -> dict[str, ServerConfig]:
        return {name: config for name, config in self.sources.items() if isinstance(config, ServerConfig)}
