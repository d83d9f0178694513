"""The relay as a process: signals, and feeding the watchdogs."""

import asyncio
import logging
import signal
from collections.abc import Callable

from edge_ctrl.config.relay import RelayFile
from edge_ctrl.observe.alarms import AlarmBoard
from edge_ctrl.runtime.hang import HangWatcher
from edge_ctrl.runtime.notify import notify, notify_ready
from edge_ctrl.runtime.relay import Relay

log = logging.getLogger("edge_ctrl")


async def serve_relay(file: RelayFile, on_hang: Callable[[str], None]) -> None:
    """Relay until SIGTERM or SIGINT, and then release the inverters."""
    relay, stopping, loop = Relay(file, AlarmBoard()), asyncio.Event(), asyncio.get_running_loop()
    # These stay until the loop closes, so that a second signal cannot cut the release short.
    loop.add_signal_handler(signal.SIGTERM, stopping.set)
    loop.add_signal_handler(signal.SIGINT, stopping.set)
    loop.add_signal_handler(signal.SIGHUP, log.warning, "a relay does not reload its file; restart it")
    # The lock comes first: a second relay must not touch the first one's status.
    async with relay.station, relay.status:
        try:
            await _relay_until(stopping, relay, on_hang)
        finally:
            notify("STOPPING=1")
            await relay.station.hand_back()
    log.info("stopped")


async def _relay_until(stopping: asyncio.Event, relay: Relay, on_hang: Callable[[str], None]) -> None:
    file = relay.file
    summary = f"{file.mode} mode, relaying {len(file.devices)} devices under {file.mqtt.topic}"
    log.info("started: %s", summary)
    is_ready = False

    def feed() -> None:
        nonlocal is_ready
        watcher.feed()
        if not is_ready:
            notify_ready(summary, file.control.period_s)
            is_ready = True
        notify("WATCHDOG=1")

    with HangWatcher(file.timeouts.hang_after_s, on_hang) as watcher:
        relaying = asyncio.create_task(relay.run(feed))
        relaying.add_done_callback(lambda _: stopping.set())
        await stopping.wait()
        relaying.cancel()
        await asyncio.wait([relaying])
    if not relaying.cancelled():
        relaying.result()
