"""docs/commissioning.md, step by step."""

import os
import re
import signal

import numpy as np
import pytest

from tests.commission.lab import field_plant, under_sun, watch


@pytest.fixture
def drafted(lab):
    """A feeder over its limit, and the site that `setup` writes from its bare addresses."""
    plant = under_sun(field_plant(4), np.arange(80) * 60, np.random.default_rng(2).uniform(0.88, 1, 80))
    bench = lab.start(plant, inverter_kinds=["sunspec_1xx", "sunspec_7xx"])
    lab.site.unlink()
    succeed(lab, "setup", lab.site, *(bench.entry(name)["url"] for name in bench.devices))
    # The page's usual port may be taken on the machine that runs this test.
    edit(lab, "[control]", '[http]\nlisten = "off"\n[control]')
    return lab


def succeed(lab, *arguments):
    result = lab.run(*arguments)
    assert result.exit_code == 0, result.output
    return result.stdout


def edit(lab, old, new):
    assert old in lab.site.read_text()
    lab.site.write_text(lab.site.read_text().replace(old, new, 1))


def serve(lab, duration_s):
    """The highest voltage in each second of a run."""
    highest_pu = watch(lab, lambda: lab.bench.plant.true.v_pu.max())
    lab.loop.call_later(duration_s, os.kill, os.getpid(), signal.SIGTERM)
    succeed(lab, "run", lab.site)
    assert lab.is_released
    return np.array(highest_pu[:duration_s])


def assert_holds_the_band(lab):
    highest_pu = serve(lab, 240)[60:]
    assert np.mean(highest_pu > 1.05) < 0.02
    assert highest_pu.mean() > 1.04


def test_setup_verify_and_run_hold_the_band_with_one_edit(drafted):
    assert serve(drafted, 20)[10:].min() > 1.07
    assert drafted.writes == 0
    edit(drafted, 'mode = "shadow"', 'mode = "active"')
    succeed(drafted, "verify", drafted.site, "--yes")
    assert_holds_the_band(drafted)


def test_a_site_that_does_not_learn_is_identified_and_tuned(drafted):
    site = drafted.site
    edit(drafted, 'mode = "shadow"', 'mode = "active"')
    found = succeed(drafted, "identify", site, "--probe", "--yes", "--out", site.with_name("sensitivity.csv"))
    edit(drafted, "[control]\n", "[control]\n" + re.search(r"^sensitivity = .*\n", found, re.MULTILINE)[0])
    edit(drafted, "[control]\n", "[control]\n" + succeed(drafted, "tune", site))
    assert "Warning" not in succeed(drafted, "check", site)
    assert_holds_the_band(drafted)
