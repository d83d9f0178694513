import json
import runpy
from pathlib import Path

import pytest

from edge_ctrl.problems import InputError
from tests.support.programs import in_process

EXAMPLES = Path(__file__).parents[2] / "examples"
build = runpy.run_path(str(EXAMPLES / "paper-56-bus" / "build.py"))["build"]


@pytest.mark.parametrize("case", ["case_ieee123.m", "unicorn_56.mat"])
def test_the_robust_updates_curtail_less_than_the_standard_one(shared_dir, tmp_path, case):
    scenario = build(shared_dir / "unicorn56" / case, tmp_path / "paper", 0)
    scenario.write_text(scenario.read_text().replace("period_s = 5.0", "period_s = 120.0"))
    none, standard, ridge, lasso = json.loads(in_process("study", scenario, "--json").stdout).values()
    assert none["v_max_pu"] > 1.1 > max(ridge["v_max_pu"], lasso["v_max_pu"])
    assert max(ridge["curtailed_pct"], lasso["curtailed_pct"]) < 0.7 * standard["curtailed_pct"]


def test_another_case_is_refused(tmp_path):
    with pytest.raises(InputError, match="is not the 56-bus case"):
        build(EXAMPLES / "village-400v" / "feeder.m", tmp_path, 0)
