"""Where a broker is, and how to log in to it."""

import ssl
from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path


@dataclass(frozen=True, slots=True)
class Broker:
    host: str
    port: int
    username: str | None = None
    password: Callable[[], str] | None = None
    """A function, so that no repr shows the password. It may raise DeviceError."""
    tls: ssl.SSLContext | None = None
    timeout_s: float = 5.0

    def __str__(self) -> str:
        return f"[{self.host}]:{self.port}" if ":" in self.host else f"{self.host}:{self.port}"


class _TlsSocket(ssl.SSLSocket):
    def do_handshake(self, block: bool = False) -> None:
        # paho forgets the socket of a failed handshake without closing it.
        try:
            super().do_handshake(block)
        except OSError:
            self.close()
            raise


def checking_context(ca_file: Path | None) -> ssl.SSLContext:
    """Checks the broker's certificate and name against `ca_file`, or the system's authorities."""
    context = ssl.create_default_context(cafile=ca_file)
    # Python's own choice changed in 3.13, whose strict checks refuse an authority made by Mosquitto's
    # recipe for lacking a key usage. A partial chain lets `ca_file` hold an intermediate authority.
    context.verify_flags = ssl.VERIFY_X509_TRUSTED_FIRST | ssl.VERIFY_X509_PARTIAL_CHAIN
    context.sslsocket_class = _TlsSocket
    return context
