"""Headless Chromium, driven over the DevTools protocol on a pair of pipes."""

import asyncio
import json
import os
import signal
import socket
import subprocess
import time
from contextlib import asynccontextmanager, suppress

from tests.support.programs import require_program

_FLAGS = (
    "--headless --disable-gpu --disable-quic --no-first-run --disable-background-networking "
    "--disable-component-update --disable-sync --disable-extensions --hide-scrollbars --remote-debugging-pipe"
)


class Browser:
    def __init__(self, reader, writer):
        self._reader, self._writer = reader, writer
        self._session, self._last_id = None, 0
        self.requested = []
        self.complaints = []
        """Script errors, and whatever the Content-Security-Policy blocked."""

    async def call(self, method, **params):
        self._last_id += 1
        message = {"id": self._last_id, "method": method, "params": params}
        self._writer.write(json.dumps(message | (self._session or {})).encode() + b"\0")
        while (reply := json.loads((await self._reader.readuntil(b"\0"))[:-1])).get("id") != self._last_id:
            self._note(reply.get("method"), reply.get("params"))
        assert "result" in reply, reply
        return reply["result"]

    def _note(self, method, params):
        if method == "Network.requestWillBeSent":
            self.requested.append(params["request"]["url"])
        elif method == "Log.entryAdded" and params["entry"]["source"] != "network":
            self.complaints.append(params["entry"]["text"])
        elif method in (
            "Runtime.exceptionThrown",
            "Runtime.consoleAPICalled",
            "Page.javascriptDialogOpening",
        ):
            self.complaints.append(params)

    async def attach(self):
        target = await self.call("Target.createTarget", url="about:blank")
        self._session = await self.call("Target.attachToTarget", flatten=True, **target)
        for domain in ("Page", "Runtime", "Log", "Network"):
            await self.call(f"{domain}.enable")

    async def open(self, url):
        await self.call("Page.navigate", url=url)
        await self.until(f"location.href == {json.dumps(url)} && document.readyState == 'complete'")

    async def resize(self, width, height=900, *, dark=False):
        await self.call(
            "Emulation.setDeviceMetricsOverride",
            width=width,
            height=height,
            deviceScaleFactor=1,
            mobile=False,
        )
        scheme = {"name": "prefers-color-scheme", "value": "dark" if dark else "light"}
        await self.call("Emulation.setEmulatedMedia", features=[scheme])

    async def evaluate(self, script):
        reply = await self.call("Runtime.evaluate", expression=script, returnByValue=True)
        assert "exceptionDetails" not in reply, reply
        return reply["result"].get("value")

    async def texts(self, selector):
        return await self.evaluate(
            f"[...document.querySelectorAll({json.dumps(selector)})].map(n => n.textContent)"
        )

    async def until(self, script, timeout_s=40):
        deadline_s = time.monotonic() + timeout_s
        while not await self.evaluate(script):
            assert time.monotonic() < deadline_s, (script, await self.texts("#verdict"), self.complaints)
            await asyncio.sleep(0.05)

    async def until_text(self, selector, text):
        await self.until(
            f"document.querySelector({json.dumps(selector)})?.innerText.includes({json.dumps(text)})"
        )

    async def overflows(self):
        return await self.evaluate("document.documentElement.scrollWidth > innerWidth")


@asynccontextmanager
async def chromium(folder):
    ours, theirs = socket.socketpair()
    process = _launch(folder, theirs)
    reader, writer = await asyncio.open_connection(sock=ours, limit=2**26)
    try:
        browser = Browser(reader, writer)
        await browser.attach()
        yield browser
    finally:
        writer.close()
        with suppress(ProcessLookupError):
            os.killpg(process.pid, signal.SIGKILL)
        process.wait()


def _launch(folder, pipe):
    command = [require_program("chromium"), *_FLAGS.split(), f"--user-data-dir={folder / 'chromium'}"]
    command += ["--no-sandbox"] if os.geteuid() == 0 else []
    # Chromium reads commands from descriptor 3, and answers on 4.
    shell = ["sh", "-c", 'exec "$@" 3<&0 4<&0 </dev/null >/dev/null 2>&1', "sh", *command]
    with pipe:
        return subprocess.Popen(shell, stdin=pipe, start_new_session=True)
