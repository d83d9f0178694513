"""Asks a site's running service for its status."""

import http.client
import json
import socket
from collections.abc import Callable
from contextlib import closing
from dataclasses import dataclass
from functools import partial

from edge_ctrl.config.http import split_listen
from edge_ctrl.config.site import Site
from edge_ctrl.observe.status.address import local_socket, reachable_host, short_form, site_id
from edge_ctrl.observe.status.document import STATUS_FORMAT, Json
from edge_ctrl.textfile import MIB

ANSWER_TIME_S = 5.0
_LONGEST_ANSWER_BYTES = 16 * MIB


@dataclass(frozen=True, slots=True)
class NoAnswer:
    health: str
    """One of "stopped" and "stalled", or "unknown" when there is no way to ask the service."""
    cause: str


def ask_service(site: Site, answer_time_s: float = ANSWER_TIME_S) -> Json | NoAnswer:
    """Ask for the status on the local socket, and if that fails, on the page's port."""
    failure = NoAnswer("unknown", 'with listen = "off" and no state_dir, the service cannot be asked')
    if address := local_socket(site):
        try:
            return _get_status(partial(_connect_locally, address, answer_time_s))
        except (TimeoutError, BlockingIOError):
            return NoAnswer("stalled", f"the service is there, but gave no answer in {answer_time_s:g} s")
        except PermissionError:
            failure = NoAnswer("unknown", f"this user may not look into {site.state_dir}; try sudo")
        except (OSError, ValueError, http.client.HTTPException):
            failure = NoAnswer("stopped", "the service is not running")
    host, port = ("", 0) if site.http.listen == "off" else split_listen(site.http.listen)
    if not port:
        return failure
    try:
        status = _get_status(partial(socket.create_connection, (reachable_host(host), port), answer_time_s))
    except (OSError, ValueError, http.client.HTTPException):
        return failure
    if status.get("site_id") == site_id(site):
        return status
    other = f"the one on {site.http.listen} runs another site, or an older list of these devices"
    return NoAnswer(failure.health, f"{failure.cause}; {other}")


def _connect_locally(address: str, timeout_s: float) -> socket.socket:
    with short_form(address) as short, closing(socket.socket(socket.AF_UNIX)) as connection:
        connection.settimeout(timeout_s)
        connection.connect(short)
        return connection.dup()


def _get_status(connect: Callable[[], socket.socket]) -> Json:
    with closing(http.client.HTTPConnection("localhost")) as connection:
        connection.sock = connect()
        connection.request("GET", "/api/status")
        with connection.getresponse() as response:
            status = json.loads(response.read(_LONGEST_ANSWER_BYTES))
    if not isinstance(status, dict) or status.get("format") != STATUS_FORMAT or "health" not in status:
        raise ValueError("not the status of an edge-ctrl")
    return status
