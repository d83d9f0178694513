"""What each path answers. None of them changes anything."""

import re
from http import HTTPStatus
from pathlib import Path

from edge_ctrl.observe.status.live import Live
from edge_ctrl.observe.status.trends import SPANS_S
from edge_ctrl.observe.web.server import Response, refusal

STATIC = Path(__file__).with_name("static")
_JSON = "application/json"
_METRICS = "text/plain; version=0.0.4; charset=utf-8"
_FILE_TYPES = {
    ".html": "text/html; charset=utf-8",
    ".css": "text/css; charset=utf-8",
    ".js": "text/javascript; charset=utf-8",
    ".svg": "image/svg+xml",
}
# A chart's points: the site's, or those of the device with this index.
_TRENDS = re.compile(rf"/page/recent/({'|'.join(SPANS_S)})(?:/([0-9]{{1,5}}))?")


class Routes:
    def __init__(self, live: Live) -> None:
        self._live = live
        # Read now, so that no request makes the loop wait for the disk.
        self._files = {
            "/" if path.name == "index.html" else f"/page/{path.name}": Response(path.read_bytes(), kind)
            for path in STATIC.iterdir()
            if (kind := _FILE_TYPES.get(path.suffix))
        }

    def __call__(self, path: str) -> Response:
        live = self._live
        if path == "/healthz":
            status = HTTPStatus.OK if live.health == "ok" else HTTPStatus.SERVICE_UNAVAILABLE
            return Response(f"{live.health}\n".encode(), status=status)
        if path == "/api/status":
            status = HTTPStatus.SERVICE_UNAVAILABLE if live.health == "starting" else HTTPStatus.OK
            return Response(live.status_json(), _JSON, status)
        if path == "/metrics":
            return _once_started(live.metrics(), _METRICS)
        if trend := _TRENDS.fullmatch(path):
            span, device = trend.groups()
            if device is None:
                return _once_started(live.recent_json(span), _JSON)
            if body := live.device_json(span, int(device)):
                return Response(body, _JSON)
        return self._files.get(path) or refusal(HTTPStatus.NOT_FOUND)


def _once_started(body: bytes | None, content_type: str) -> Response:
    return refusal(HTTPStatus.SERVICE_UNAVAILABLE) if body is None else Response(body, content_type)
