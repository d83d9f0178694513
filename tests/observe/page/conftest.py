from contextlib import asynccontextmanager

import pytest

from tests.observe.records import NOON_S, observed, write_site


@pytest.fixture
def page(tmp_path, browser):
    """Observers of a site with these options. `await cycles.show()` has the page draw the last cycle."""

    @asynccontextmanager
    async def opened(*devices, wall_time_s=NOON_S, **options):
        site = write_site(tmp_path, *devices, listen="127.0.0.1:0", **options)
        async with observed(site, wall_time_s) as cycles:
            url = cycles.observing.page_url

            async def show():
                if await browser.evaluate("location.origin + '/'") != url:
                    await browser.open(url)
                # This spares the wait for the page's next poll.
                await browser.evaluate("dispatchEvent(new Event('resize'))")
                await browser.until_text("#cycle", f"Cycle {cycles.count:,} took")

            cycles.show = show
            yield cycles
            await browser.open("about:blank")

    return opened
