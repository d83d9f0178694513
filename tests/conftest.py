import gc
import os
from pathlib import Path

import pytest
from hypothesis import HealthCheck, settings

from tests.observe.browser import running_chromium, tab
from tests.support.broker import Broker
from tests.support.mqtt_peer import peer_of

os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")

settings.register_profile(
    "seeded", derandomize=True, database=None, deadline=None, suppress_health_check=[HealthCheck.too_slow]
)
settings.load_profile("seeded")


@pytest.fixture(scope="session")
def shared_dir():
    """Reference data that belongs to others, and so lives beside the checkout."""
    folder = Path(__file__).resolve().parents[2] / "shared"
    if not (folder / "unicorn56").is_dir():
        pytest.skip("needs the reference data in ../shared")
    return folder


@pytest.fixture
def broker(tmp_path):
    with Broker(tmp_path) as broker:
        yield broker


@pytest.fixture
async def peer(broker):
    async with peer_of(broker) as peer:
        yield peer


@pytest.fixture(scope="session")
def chromium(tmp_path_factory):
    with running_chromium(tmp_path_factory.mktemp("browser")) as pipe:
        yield pipe


@pytest.fixture
async def browser(chromium):
    """A new tab. A script error in it fails the test."""
    async with tab(chromium) as browser:
        await browser.resize(1300)
        yield browser
        assert browser.complaints == []


def pytest_collection_finish():
    # Otherwise every full garbage collection walks through all the modules and tests again.
    gc.collect()
    gc.freeze()


def _fail_skip_in_ci(report):
    if report.skipped and os.environ.get("CI"):
        report.outcome = "failed"
        report.longrepr = f"A skip is a failure in CI: {report.longrepr}"
    return report


@pytest.hookimpl(wrapper=True)
def pytest_runtest_makereport():
    return _fail_skip_in_ci((yield))


@pytest.hookimpl(wrapper=True)
def pytest_make_collect_report():
    return _fail_skip_in_ci((yield))
