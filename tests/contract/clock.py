import asyncio


def skip_ahead(seconds):
    """Move this test's event loop on, and every timer with it. No request may be in flight."""
    loop = asyncio.get_running_loop()
    time = loop.time
    loop.time = lambda: time() + seconds
