import asyncio
import logging

import pytest

from tests.commission.lab import Lab
from tests.support.small_street import case, street

__all__ = ["case", "street"]


@pytest.fixture
def lab(tmp_path, monkeypatch):
    lab = Lab(tmp_path)
    monkeypatch.setattr(asyncio, "run", lab.loop.run_until_complete)
    # The commands set up logging for a process of their own.
    monkeypatch.setattr(logging, "basicConfig", lambda **_: None)
    yield lab
    lab.close()
