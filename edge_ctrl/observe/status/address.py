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
    """A hash that tells this site's service from another on the same port. It reveals no path or address."""
    if site.state_dir is not None:
        identity: object = os.path.realpath(site.state_dir)
    else:
        identity = site.http.listen, sorted((device.name, device.address()) for device in site.devices)
    return hashlib.sha256(json.dumps(identity).encode()).hexdigest()[:16]


def local_socket(site: Site) -> str | None:
    """The Unix socket for `edge-ctrl status`. It works even when the page's port cannot be opened."""
    if site.state_dir is not None:
        return str(site.state_dir.absolute() / SOCKET_NAME)
    # Any local user may connect to an abstract socket. A site that has switched its page off therefore gets
    # none.
    if site.http.listen != "off" and sys.platform == "linux":
        return f"\0edge-ctrl/{site_id(site)}"
    return None


@contextmanager
def short_form(address: str) -> Iterator[str]:
    """A form of the address that fits into the 100 bytes or so that a Unix socket allows.

    A longer path is reached through a file descriptor of its folder, which stays open within the `with`
    block.
    """
    if len(os.fsencode(address)) <= _LONGEST_SOCKET_PATH:
        yield address
        return
    folder = os.open(Path(address).parent, os.O_RDONLY)
    try:
        yield f"/proc/self/fd/{folder}/{Path(address).name}"
    finally:
        os.close(folder)


def reachable_host(host: str) -> str:
    """The address that a local client connects to, for a server that listens on `host`."""
    return {"0.0.0.0": "127.0.0.1", "::": "::1"}.get(host, host)


def page_url(host: str, port: int) -> str:
    host = reachable_host(host)
    return f"http://[{host}]:{port}/" if ":" in host else f"http://{host}:{port}/"
