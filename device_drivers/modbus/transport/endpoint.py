"""Where a Modbus link ends: a TCP port or a serial line, parsed from its URL."""

from dataclasses import dataclass
from urllib.parse import SplitResult, parse_qsl, unquote, urlsplit

URL_FORMS = "tcp://HOST:PORT, rtu+tcp://HOST:PORT or rtu:///dev/ttyUSB0?baud=9600"
_DEFAULT_PORT = 502
# Above 19200 baud the standard fixes the gap instead of counting characters.
_SHORTEST_FRAME_GAP_S = 0.00175


@dataclass(frozen=True, slots=True)
class TcpEndpoint:
    host: str
    port: int
    rtu_framing: bool = False

    @property
    def place(self) -> str:
        """The host and port. Endpoints with the same place have to share one connection."""
        return f"[{self.host}]:{self.port}" if ":" in self.host else f"{self.host}:{self.port}"


@dataclass(frozen=True, slots=True)
class SerialEndpoint:
    place: str
    baud: int = 9600
    parity: str = "N"
    stop_bits: int = 1
    rtu_framing = True

    @property
    def character_s(self) -> float:
        return (9 + (self.parity != "N") + self.stop_bits) / self.baud

    @property
    def frame_gap_s(self) -> float:
        return max(3.5 * self.character_s, _SHORTEST_FRAME_GAP_S)


Endpoint = TcpEndpoint | SerialEndpoint


def parse_endpoint(url: str) -> Endpoint:
    """The text of its ValueError completes "url ...". It omits the URL, which may hold a password."""
    if not url.isprintable() or " " in url:
        raise ValueError("holds a blank or a control character")
    try:
        parts = urlsplit(url)
    except ValueError:
        raise ValueError("has a malformed host") from None
    if parts.scheme in ("tcp", "rtu+tcp"):
        return _tcp_endpoint(parts)
    if parts.scheme == "rtu":
        return _serial_endpoint(parts)
    raise ValueError("is not a Modbus address")


def _tcp_endpoint(parts: SplitResult) -> TcpEndpoint:
    if "@" in parts.netloc:
        raise ValueError("names a user, which Modbus does not have")
    if not parts.hostname:
        raise ValueError("names no host")
    if parts.path.strip("/") or parts.query or parts.fragment:
        raise ValueError("has text after the port")
    try:
        parts.hostname.encode("ascii" if ":" in parts.hostname else "idna")
    except UnicodeError:
        raise ValueError("has a malformed host") from None
    try:
        port = _DEFAULT_PORT if parts.port is None else parts.port
    except ValueError:
        port = 0
    if port == 0:
        raise ValueError("has a port that is not a number from 1 to 65535")
    return TcpEndpoint(parts.hostname, port, rtu_framing=parts.scheme == "rtu+tcp")


def _serial_endpoint(parts: SplitResult) -> SerialEndpoint:
    path = unquote(parts.path)
    if parts.netloc or parts.fragment or not path.startswith("/") or not path.strip("/"):
        raise ValueError("needs three slashes and then the serial port's path")
    if not path.isprintable() or "://" in path:
        raise ValueError("has a path that is not a serial port's")
    options = {"baud": "9600", "parity": "N", "stop_bits": "1"}
    for name, value in parse_qsl(parts.query, keep_blank_values=True):
        if name not in options:
            raise ValueError(f'has the option "{name}", but only baud, parity and stop_bits exist')
        options[name] = value
    baud, parity, stop_bits = options["baud"], options["parity"].upper(), options["stop_bits"]
    if not (baud.isascii() and baud.isdigit() and len(baud) < 8 and 300 <= int(baud) <= 4_000_000):
        raise ValueError("has a baud that is not a whole number from 300 to 4000000")
    if parity not in ("N", "E", "O"):
        raise ValueError("has a parity other than N, E or O")
    if stop_bits not in ("1", "2"):
        raise ValueError("has stop_bits other than 1 or 2")
    return SerialEndpoint(path, int(baud), parity, int(stop_bits))
