"""Where a site's service answers, worked out from the site file alone."""

import hashlib
import json
import os
import sys
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

from edge_ctrl.config.site import Site

SOCKET_NAME = "status.sock"
_LONGEST_SOCKET_PATH = 100


def site_id(site: Site) -> str:
    """Tells this site's service from another on the same port. It reveals no path or address."""
    if site.state_dir is not None:
        identity: object = os.path.realpath(site.state_dir)
    else:
        identity = site.http.listen, sorted((device.name, device.address()) for device in site.devices)
    return hashlib.sha256(json.dumps(identity).encode()).hexdigest()[:16]


def local_socket(site: Site) -> str | None:
    """The Unix socket on which `edge-ctrl status` asks, whatever became of the port."""
    if site.state_dir is not None:
        return str(site.state_dir.absolute() / SOCKET_NAME)
    # Any local user may connect to an abstract name, so a site that serves no page gets none.
    if site.http.listen != "off" and sys.platform == "linux":
        return f"\0edge-ctrl/{site_id(site)}"
    return None


@contextmanager
def short_form(address: str) -> Iterator[str]:
    """A socket's address holds about 100 bytes; a longer path is reached through its open folder."""
    if len(os.fsencode(address)) <= _LONGEST_SOCKET_PATH:
        yield address
        return
    folder = os.open(Path(address).parent, os.O_RDONLY)
    try:
        yield f"/proc/self/fd/{folder}/{Path(address).name}"
    finally:
        os.close(folder)


def reachable_host(host: str) -> str:
    """The address to dial for one that is listened on."""
    return {"0.0.0.0": "127.0.0.1", "::": "::1"}.get(host, host)


def page_url(host: str, port: int) -> str:
    host = reachable_host(host)
    return f"http://[{host}]:{port}/" if ":" in host else f"http://{host}:{port}/"
