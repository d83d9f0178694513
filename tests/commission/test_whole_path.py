"""docs/commissioning.md, step by step."""

import os
import re
import signal

import numpy as np

from tests.commission.lab import field_plant, under_sun, watch


def test_from_bare_addresses_to_holding_the_band(lab):
    plant = under_sun(field_plant(4), np.arange(80) * 60, np.random.default_rng(2).uniform(0.88, 1, 80))
    bench = lab.start(plant, inverter_kinds=["sunspec_1xx", "sunspec_7xx"])
    urls = [bench.entry(name)["url"] for name in bench.devices]

    def succeed(*arguments):
        result = lab.run(*arguments)
        assert result.exit_code == 0, result.output
        return result.stdout

    def save(mode):
        http = '[http]\nlisten = "off"\n'
        lab.site.write_text(f'mode = "{mode}"\nstate_dir = "state"\n{http}[control]\n{control}{inverters}')

    def serve(duration_s):
        highest_pu = watch(lab, lambda: plant.true.v_pu.max())
        lab.loop.call_later(duration_s, os.kill, os.getpid(), signal.SIGTERM)
        succeed("run", lab.site)
        return np.array(highest_pu[:duration_s])

    inverters = "".join(succeed("scan", url) for url in urls)
    control = "v_min_pu = 0.95\nv_max_pu = 1.05\n"
    save("active")
    succeed("verify", lab.site, "--yes")
    found = succeed("identify", lab.site, "--probe", "--yes", "--out", lab.folder / "sensitivity.csv")
    control += re.search(r"^sensitivity = .*\n", found, re.MULTILINE)[0]
    save("active")
    control += succeed("tune", lab.site)

    save("shadow")
    assert "Warning" not in succeed("check", lab.site)
    writes = lab.writes
    assert serve(20)[10:].min() > 1.07
    assert lab.writes == writes

    save("active")
    highest_pu = serve(240)[60:]
    assert np.mean(highest_pu > 1.05) < 0.02
    assert highest_pu.mean() > 1.04
    assert lab.is_released
