"""The `[http]` table."""

from typing import Annotated
from urllib.parse import urlsplit

from pydantic import AfterValidator

from edge_ctrl.config.section import Section


def split_listen(listen: str) -> tuple[str, int]:
    try:
        parts = urlsplit(f"//{listen}")
        if parts.hostname and parts.port is not None and parts.netloc == listen and "@" not in listen:
            return parts.hostname, parts.port
    except ValueError:
        pass
    raise ValueError('must be HOST:PORT, such as "127.0.0.1:8470", or "off"')


def _usable(listen: str) -> str:
    if listen != "off":
        split_listen(listen)
    return listen


class HttpConfig(Section):
    listen: Annotated[str, AfterValidator(_usable)] = "127.0.0.1:8470"
