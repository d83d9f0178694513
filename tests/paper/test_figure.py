import csv
import json

import numpy as np
import pytest
from matplotlib.image import imread

from edge_ctrl.control.paper.updates import Objective, lasso_update, ridge_update
from edge_ctrl.lab.figure import experiments as figure
from edge_ctrl.lab.figure.output import save, text_lines
from edge_ctrl.problems import InputError
from simulators.linear import LinearPlant
from tests.support.programs import edge_ctrl

TRUE_H, MODEL = np.array([[1.0, 0.2], [0.2, -0.3]]), np.array([[1.0, 0.2], [0.2, 0.3]])


@pytest.fixture(scope="module")
def small():
    return figure.compute_figure(trials=5, seed=3)


def test_one_command_writes_the_picture_the_curves_and_the_numbers(tmp_path, small):
    done = edge_ctrl("figure", "--out", tmp_path / "new", "--trials", 5, "--seed", 3, "--json")
    assert done.returncode == 0, done.stderr
    assert json.loads(done.stdout) == small.summary()
    assert imread(tmp_path / "new" / "figure1.png").std() > 0
    with (tmp_path / "new" / "figure1.csv").open() as file:
        finals = {(row["experiment"], row["curve"]): float(row["gap"]) for row in csv.DictReader(file)}
    assert len(finals) == 6 + 7 + 3
    assert finals["dimension", "7"] == pytest.approx(small.by_dimension[-1].final_quartiles[1], rel=1e-5)


def test_the_text_gives_each_verdict(small):
    verdicts = [(line.split()[0], line.split()[-1]) for line in list(text_lines(small))[-3:]]
    assert verdicts == [("standard", "no"), ("ridge", "yes"), ("lasso", "yes")]


def test_a_file_in_place_of_the_folder_is_bad_input(tmp_path, small):
    (tmp_path / "taken").write_text("kept")
    with pytest.raises(InputError, match="taken: cannot be written to"):
        save(small, tmp_path / "taken")
    assert (tmp_path / "taken").read_text() == "kept"


def test_the_gap_is_zero_with_a_true_model_and_grows_with_its_error(small):
    medians = [point.final_quartiles[1] for point in small.by_model_error]
    assert medians[0] < 1e-12
    assert medians == sorted(medians)


def test_the_final_gap_is_that_of_the_loop_s_equilibrium():
    for h, error, d in figure._unit_errors(4, trials=3, seed=0):
        assert np.linalg.norm(error) == pytest.approx(1)
        costs = []
        for model in (h + error, h):
            u = np.linalg.solve(np.eye(4) + model.T @ h, -model.T @ d)
            costs.append(u @ u + np.sum((h @ u + d) ** 2))
        gaps, unstable = figure._standard_loop(h, error, d)
        assert gaps[-1] == pytest.approx(costs[0] - costs[1], rel=1e-3)
        assert not unstable


def test_a_long_step_fails_on_large_plants_only(monkeypatch):
    monkeypatch.setattr(figure, "SWEEP_STEP_SIZE", 0.15)
    one, seven = (figure._sweep_point(size, figure._unit_errors(size, 10, seed=0)) for size in (1, 7))
    assert (one.diverged_pct, seven.diverged_pct > 50) == (0, True)
    assert seven.final_quartiles[1] > 1e6


@pytest.mark.parametrize("step_size", [0.05, 0.1, 0.2])
def test_only_the_robust_updates_settle_with_a_wrong_sign(step_size):
    runs = figure.wrong_sign_case(step_size)
    assert [run.settled for run in runs.values()] == [False, True, True]
    assert (np.diff(runs["standard"].gaps[50:]) > 0).all()
    assert runs["standard"].gaps[-1] > 10 * runs["standard"].gaps[0]
    assert all(runs[name].gaps[-1] < runs[name].gaps[0] for name in ("ridge", "lasso"))
    assert not runs["lasso"].inputs[50:, 1].any()


def test_from_far_away_ridge_comes_back_and_lasso_does_not(small):
    plant = LinearPlant(np.eye(2) / 2, TRUE_H / 2, np.eye(2), d_y=1.0)
    objective = Objective(MODEL, input_cost=0.02)

    def final_input(update, name):
        rho = np.array(small.wrong_sign[name].regularizer)
        return plant.run(lambda k, u, y: update(u, objective.gradient(u, y), 0.1, rho), 400, u=[0, -20]).u[-1]

    assert final_input(ridge_update, "ridge") == pytest.approx(small.wrong_sign["ridge"].inputs[-1])
    assert final_input(lasso_update, "lasso")[1] < -1000
