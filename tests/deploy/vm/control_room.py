"""A control room for the trials in guest.py. The machine has no client library, so it builds its frames."""

import socket
import struct
import threading
from contextlib import contextmanager
from http.server import BaseHTTPRequestHandler, HTTPServer

TABLES = """
[control_room.sunspec]
listen = "0.0.0.0:5020"
allowed_clients = ["127.0.0.1"]
[control_room.iec104]
[control_room.webhook]
url = "http://localhost:{port}/alarms"
token_credential = "mqtt-password"
"""
_FIRST_MODEL, _LIMIT_OFFSET = 40002, 14
_START_DATA_TRANSFER = bytes([0x68, 4, 0x07, 0, 0, 0])
_FLOAT_SETPOINT, _ACTIVATION, _PRODUCTION_MAX_PCT = 50, 6, 5002


def order_by_sunspec(limit_pct):
    with socket.create_connection(("127.0.0.1", 5020), 30) as link, link.makefile("rb") as replies:

        def ask(request):
            link.sendall(struct.pack(">HHHB", 1, 0, len(request) + 1, 1) + request)
            reply = replies.read(struct.unpack(">4xHx", replies.read(7))[0] - 1)
            assert reply[0] == request[0], reply
            return reply

        address, model, length = _FIRST_MODEL, None, -2
        while model != 704:
            address += 2 + length
            model, length = struct.unpack(">2xHH", ask(struct.pack(">BHH", 3, address, 2)))
        ask(struct.pack(">BHHBHH", 16, address + _LIMIT_OFFSET, 2, 4, limit_pct < 100, 10 * limit_pct))


def order_by_iec104(limit_pct):
    with socket.create_connection(("127.0.0.1", 2404), 30) as link, link.makefile("rb") as replies:
        command = struct.pack("<BBHHHxfx", _FLOAT_SETPOINT, 1, _ACTIVATION, 1, _PRODUCTION_MAX_PCT, limit_pct)
        link.sendall(_START_DATA_TRANSFER + bytes([0x68, 4 + len(command), 0, 0, 0, 0]) + command)
        received = 0
        while (frame := replies.read(replies.read(2)[1]))[4:5] != bytes([_FLOAT_SETPOINT]):
            received += len(frame) > 4
            link.sendall(struct.pack("<BBHH", 0x68, 4, 1, 2 * received))
        assert frame[6] == _ACTIVATION + 1, frame


@contextmanager
def webhook():
    """Gives its port, and a list that gets the `Authorization` and the body of each post."""
    posts = []

    class Handler(BaseHTTPRequestHandler):
        def do_POST(self):
            body = self.rfile.read(int(self.headers["Content-Length"]))
            posts.append((self.headers["Authorization"], body.decode()))
            self.send_response_only(204)
            self.end_headers()

    with HTTPServer(("127.0.0.1", 0), Handler) as server:
        threading.Thread(target=server.serve_forever, daemon=True).start()
        try:
            yield server.server_port, posts
        finally:
            server.shutdown()
