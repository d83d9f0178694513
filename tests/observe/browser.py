"""Headless Chromium, driven over the DevTools protocol on a pair of pipes."""

import asyncio
import json
import os
import re
import signal
import socket
import subprocess
import time
from contextlib import asynccontextmanager, contextmanager, suppress
from itertools import count

from tests.support.programs import require_program

_FLAGS = (
    "--headless --disable-gpu --disable-quic --no-first-run --disable-background-networking "
    "--disable-component-update --disable-sync --disable-extensions --hide-scrollbars --remote-debugging-pipe"
)
_IDS = count(1)


class Browser:
    """One tab."""

    def __init__(self, reader, writer):
        self._reader, self._writer = reader, writer
        self._session = self._target = None
        self.requested = []
        self.complaints = []
        """Script errors, and whatever the Content-Security-Policy blocked."""

    async def call(self, method, **params):
        message = {"id": next(_IDS), "method": method, "params": params}
        self._writer.write(json.dumps(message | (self._session or {})).encode() + b"\0")
        while (reply := json.loads((await self._reader.readuntil(b"\0"))[:-1])).get("id") != message["id"]:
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
        self._target = await self.call("Target.createTarget", url="about:blank")
        self._session = await self.call("Target.attachToTarget", flatten=True, **self._target)
        for domain in ("Page", "Runtime", "Log", "Network"):
            await self.call(f"{domain}.enable")

    async def close(self):
        self._session = None
        await self.call("Target.closeTarget", **self._target)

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

    async def text(self, selector):
        """What a person sees of it, with plain spaces and hyphens."""
        script = f"document.querySelector({json.dumps(selector)}).innerText"
        return re.sub("[\u2013\u2212]", "-", " ".join((await self.evaluate(script)).split()))

    async def tone(self, selector):
        return await self.evaluate(f"document.querySelector({json.dumps(selector)}).classList.value")

    async def press(self, key, code, modifiers=0, text=""):
        keys = {"key": key, "windowsVirtualKeyCode": code, "modifiers": modifiers}
        await self.call("Input.dispatchKeyEvent", type="keyDown", text=text, **keys)
        await self.call("Input.dispatchKeyEvent", type="keyUp", **keys)

    async def tap(self, selector):
        """Touch its middle with a finger, and lift that."""
        point = await self.evaluate(
            f"""{{ const node = document.querySelector({json.dumps(selector)});
            node.scrollIntoView({{block: "center"}});
            const box = node.getBoundingClientRect();
            ({{x: box.x + box.width / 2, y: box.y + box.height / 2}}) }}"""
        )
        await self.call("Emulation.setTouchEmulationEnabled", enabled=True)
        await self.call("Input.dispatchTouchEvent", type="touchStart", touchPoints=[point])
        await self.call("Input.dispatchTouchEvent", type="touchEnd", touchPoints=[])

    async def overflows(self):
        return await self.evaluate("document.documentElement.scrollWidth > innerWidth")


@contextmanager
def running_chromium(folder):
    """Gives the pipe for `tab`. A start takes seconds, so the tests share one, through `browser`."""
    ours, theirs = socket.socketpair()
    with ours, theirs:
        process = _launch(folder, theirs)
        try:
            yield ours
        finally:
            with suppress(ProcessLookupError):
                os.killpg(process.pid, signal.SIGKILL)
            process.wait()


@asynccontextmanager
async def tab(pipe):
    reader, writer = await asyncio.open_connection(sock=pipe.dup(), limit=2**26)
    try:
        browser = Browser(reader, writer)
        await browser.attach()
        try:
            yield browser
        finally:
            await browser.close()
    finally:
        writer.close()


def _launch(folder, pipe):
    command = [require_program("chromium"), *_FLAGS.split(), f"--user-data-dir={folder / 'chromium'}"]
    command += ["--no-sandbox"] if os.geteuid() == 0 else []
    # Chromium reads commands from descriptor 3, and answers on 4.
    shell = ["sh", "-c", 'exec "$@" 3<&0 4<&0 </dev/null >/dev/null 2>&1', "sh", *command]
    with pipe:
        return subprocess.Popen(shell, stdin=pipe, start_new_session=True)
