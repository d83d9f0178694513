import asyncio
import time


async def until(condition, what, timeout_s=20.0):
    """Wait for `condition()` to be true, and return its value."""
    deadline_s = time.monotonic() + timeout_s
    while not (value := condition()):
        if time.monotonic() > deadline_s:
            raise AssertionError(f"waited {timeout_s} s for {what}")
        await asyncio.sleep(0.01)
    return value
