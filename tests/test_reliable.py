"""What each way of asking gives far from the paths, and the check of many points."""

import csv
import io
import warnings

import numpy as np
import pytest
import tensorflow as tf
from scipy import stats

import fbsnns
from fbsnns.cli import main
from tests.helpers import solve

pytestmark = pytest.mark.slow


def truth(t, x):
    return np.sin(x) * np.exp(-(1 - t) / 8) + 2


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    problem = fbsnns.Problem(x0=[0.5], horizon=1, diffusion=0.5, terminal=lambda x: tf.sin(x) + 2)
    path = tmp_path_factory.mktemp("reliable") / "run"
    assert solve(problem, 0.3, out=path).converged
    return path


@pytest.fixture(scope="module")
def solution(folder):
    return fbsnns.load(folder)


def test_the_bounds_on_the_function_are_stored_and_hold(solution):
    along = solution.paths(2000, 20)
    exact = truth(along.t, along.x[..., 0])
    error = np.linalg.norm(along.y - exact) / np.linalg.norm(exact)
    assert error <= solution.l2_error < 1e-3 and solution.z_l2_error < 1e-2
    assert f"relative L2 error ≤ {solution.l2_error:.2g} in u" in repr(solution)
    assert solution.reliable(np.tile(along.t, 2000), along.x.reshape(-1, 1)).mean() >= 0.999


def test_a_far_point_gets_an_estimate_from_paths_where_the_network_is_wrong(solution):
    x = np.array([0.6, 12.5, 19.0])
    assert solution.reliable(0.2, x).tolist() == [True, False, False]
    bare = solution.model((np.full((3, 1), 0.2), x[:, None]))["u"].numpy()[:, 0]
    assert np.abs(bare / truth(0.2, x) - 1).max() > 0.01
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        np.testing.assert_allclose(solution.value(0.2, x), truth(0.2, x), 0.01)
        np.testing.assert_allclose(
            solution.value(1, np.arange(100)), truth(1, np.arange(100)), 1e-5
        )
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        slope = solution.gradient(0.2, x)[:, 0] / (np.cos(x) * np.exp(-0.1))
    assert abs(slope[0] - 1) < 0.01 and not (np.abs(slope - 1) > 0.01).any()  # Others may be NaN.


def test_a_call_gives_up_on_many_far_points(solution):
    x = np.linspace(10, 20, 500)
    with pytest.warns(RuntimeWarning, match="500 of 500 points lie far.*hold NaN"):
        found = solution.value(0.5, x)
    answered = np.isfinite(found)
    assert 0 < answered.sum() <= 256
    np.testing.assert_allclose(found[answered], truth(0.5, x[answered]), 0.01)


def test_the_served_model_gives_nan_and_the_bare_one_a_number(folder, solution, tmp_path):
    point = {"t": [[0.2], [0.2], [-1], [30]], "x": [[0.6], [19], [0.5], [0.5]]}
    loaded = tf.saved_model.load(str(folder / "saved_model"))
    served = loaded.signatures["serving_default"](**point)
    assert served["reliable"].numpy().tolist() == [[True], [False], [False], [False]]
    assert served["u"].numpy()[0] == pytest.approx(solution.value(0.2, 0.6), 1e-6)
    assert np.isnan(served["u"][1:]).all() and np.isnan(served["du"][1:]).all()
    solution.model.export(tmp_path)
    loaded = tf.saved_model.load(str(tmp_path))
    assert np.isfinite(loaded.signatures["serving_default"](**point)["u"]).all()


def test_evaluate_marks_each_row_and_checks_on_request(folder, tmp_path, capsys):
    (points := tmp_path / "points.csv").write_text("t,x1\n0.2,0.6\n0.2,19\n")
    assert main(["evaluate", str(folder), str(points), "--check"]) == 0
    text = capsys.readouterr()
    near, far = rows = list(csv.DictReader(io.StringIO(text.out)))
    assert list(near) == ["t", "x1", "u", "du1", "reliable", "u_checked", "u_error"]
    assert (near["reliable"], far["reliable"]) == ("true", "false")
    assert far["u"] == far["du1"] == "nan"
    assert "1 of 2 points lie far" in text.err
    for row in rows:
        miss = abs(float(row["u_checked"]) - truth(0.2, float(row["x1"])))
        assert miss <= float(row["u_error"]) < 0.02


def test_check_takes_many_points_a_seed_and_a_tolerance(solution):
    t, x = np.array([0, 0.5, 1]), np.array([0.5, 1, 2])
    found, first = solution.check(t, x[:, None]), solution.check(0, [0.5])
    assert found.gradient.shape == found.gradient_error.shape == (3, 1)
    assert found.converged.all() and found.reason == [None] * 3
    assert (np.abs(found.value - truth(t, x)) <= found.error + 1e-15).all()
    assert abs(found.value[0] - first.value) <= found.error[0] + first.error
    assert (
        np.abs(found.sensitivities["t"] - (truth(t, x) - 2) / 8) <= found.sensitivity_errors["t"]
    )[:2].all()
    assert solution.check(0, [0.5], seed=0).error == solution.y0_error != first.error
    assert "tolerance 1e-09 was not met" in solution.check(0, [0.5], tolerance=1e-9).reason
    for options, words in [
        ({"x": np.zeros((1001, 1))}, "1 to 1,000 points"),
        ({"x": [0.5], "seed": -1}, "seed must be"),
        ({"x": [0.5], "tolerance": 2}, "below 1"),
    ]:
        with pytest.raises(ValueError, match=words):
            solution.check(0, **options)


def test_the_check_leaves_u_alone_after_an_event_at_the_start():
    """The strike is set to the spot at t = 0, so Du before and after that date differ widely."""
    problem = fbsnns.Problem(
        x0=[100, 100],
        horizon=1,
        drift=lambda t, x, y, z: x * [0.03, 0],
        diffusion=lambda t, x, y: x * [0.25, 0],
        generator=lambda t, x, y, z: 0.03 * y,
        terminal=lambda x: tf.nn.relu(x[:, 0] - x[:, 1]),
        events=[fbsnns.Event([0], move=lambda t, x: tf.stack([x[:, 0], x[:, 0]], 1))],
    )
    delta = stats.norm.cdf((0.03 / 0.25 + 0.25 / 2) * 0.996**0.5)
    assert solve(problem, 0.3).gradient(0.004, [100, 100])[0, 0] == pytest.approx(delta, abs=0.01)
