"""One HTTP POST to the webhook. No error text holds the URL's path or the token, since both are secrets."""

import asyncio
import os
import re
import ssl
from collections.abc import Mapping
from dataclasses import dataclass, field
from pathlib import Path
from urllib.parse import SplitResult

import h11

from device_drivers.mqtt.broker import checking_context
from edge_ctrl.config.control_room import WebhookConfig, parse_webhook_url
from edge_ctrl.problems import InputError, Problem
from edge_ctrl.textfile import MIB, read_bytes, read_text

_ANSWER_TIME_S = 10.0
_LONGEST_HEAD_BYTES = 16 * 1024
# A port that expects the other scheme hangs up, or answers with something that cannot be read.
_CHECK_SCHEME = "; check http:// against https://"


class PostError(Exception):
    """The request did not get an answer."""


@dataclass(frozen=True, slots=True)
class Target:
    url: SplitResult = field(repr=False)
    token: str | None = field(repr=False)
    tls: ssl.SSLContext | None


def load_target(config: WebhookConfig) -> Target:
    try:
        url = parse_webhook_url(_read_secret(config.url_file) if config.url_file else config.url or "")
    except ValueError as error:
        raise InputError(Problem(config.url_file or "url", "", f"the URL {error}", "Correct it.")) from None
    token_file = config.token_file
    # Only the service is given its credentials, and `check` must still pass in a shell.
    if config.token_credential and (folder := os.environ.get("CREDENTIALS_DIRECTORY")):
        token_file = Path(folder, config.token_credential)
    token = _read_secret(token_file) if token_file else None
    if token is not None and not re.fullmatch(r"[!-~]{1,4096}", token):
        raise InputError(
            Problem(token_file or "", "", "does not hold a token", "Put it there alone, on one line.")
        )
    return Target(url, token, _tls_context(config.ca_file) if url.scheme == "https" else None)


def _tls_context(ca_file: Path | None) -> ssl.SSLContext:
    if ca_file:
        # This tells a missing or unreadable file from one with the wrong content.
        read_bytes(ca_file, max_bytes=4 * MIB)
    try:
        # The checks are a broker's, so that one authority's file serves both, and on every Python.
        return checking_context(ca_file)
    except OSError:
        mend = "Give the certificate of the authority that signed the server's, in PEM form."
        raise InputError(Problem(ca_file or "ca_file", "", "holds no certificate", mend)) from None


async def post(target: Target, headers: Mapping[str, str], body: bytes) -> int:
    """Return the answer's status. A redirect is not followed, and no proxy is used."""
    url, parser = target.url, h11.Connection(h11.CLIENT, max_incomplete_event_size=_LONGEST_HEAD_BYTES)
    own = {
        "Host": url.netloc,
        "Content-Length": str(len(body)),
        "Connection": "close",
        "User-Agent": "edge-ctrl",
    }
    if target.token:
        own["Authorization"] = f"Bearer {target.token}"
    path = (url.path or "/") + (f"?{url.query}" if url.query else "")
    try:
        async with asyncio.timeout(_ANSWER_TIME_S):
            port = url.port or (443 if target.tls else 80)
            reader, writer = await asyncio.open_connection(url.hostname, port, ssl=target.tls)
            try:
                request = h11.Request(method="POST", target=path, headers=[*own.items(), *headers.items()])
                writer.write(parser.send(request) + body)
                while not isinstance(answer := parser.next_event(), h11.Response):
                    if answer is h11.NEED_DATA:
                        parser.receive_data(await reader.read(4096))
                    # A server that sends interim answers without end must not keep the cycle waiting.
                    await asyncio.sleep(0)
                return answer.status_code
            finally:
                writer.transport.abort()
    except TimeoutError:
        raise PostError(f"no answer within {_ANSWER_TIME_S:g} s") from None
    except h11.ProtocolError:
        raise PostError(f"the answer is not HTTP{_CHECK_SCHEME}") from None
    except ssl.SSLCertVerificationError as error:
        raise PostError(str(error)) from None
    except OSError as error:
        advice = _CHECK_SCHEME if isinstance(error, ssl.SSLError | ConnectionResetError) else ""
        raise PostError((str(error) or "the connection was lost") + advice) from None


def _read_secret(path: Path) -> str:
    return read_text(path, max_bytes=MIB).strip()
