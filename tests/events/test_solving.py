"""Short solves with early exercise, a domain and jumps, alone and together."""

import csv
import shutil

import numpy as np
import pytest
import tensorflow as tf
from matplotlib.figure import Figure

import fbsnns
from fbsnns.cli import main
from fbsnns.problems import lattice
from fbsnns.problems.references import black_scholes
from tests.helpers import call_option, skip_checks, skip_exports, solve

pytestmark = pytest.mark.slow
EUROPEAN = black_scholes(np.array([100.0]), 100, 1, 0.05, 0.05, 0.2)[0]


def holds(solution, truth, width):
    lower, upper = solution.y0_bounds
    reach = max(solution.y0 - lower, upper - solution.y0)
    assert lower <= solution.y0 <= upper and reach <= solution.y0_error * (1 + 1e-9)
    return lower <= truth <= upper and upper - lower < width * truth


@pytest.fixture(scope="module")
def put(tmp_path_factory):
    """An American put with jumps. With much less training, rounding decides its rule."""
    folder = tmp_path_factory.mktemp("put")
    return folder, solve(fbsnns.problems.get("merton-jumps", american_put=1), 0.3, out=folder)


def test_an_american_put_with_jumps_is_bracketed(put):
    solution = put[1]
    assert solution.converged and holds(solution, 3.24124, 0.02)
    european = 4.3912457 - 100 * (1 - np.exp(-0.05 / 4))
    assert solution.y0_bounds[0] > european + 0.02
    assert solution.stops(0.1, [[70], [85], [100], [115]]).tolist() == [True, True, False, False]
    assert solution.value(0.1, [70]) == 30 and solution.gradient(0.1, [70]) == -1
    along = solution.paths(400)
    assert 0 < (np.diff(along.x[..., 0]) < -25).any(1).mean() < 0.07
    assert (along.y >= (100 - along.x[..., 0]).clip(0) - 1e-4).all() and along.stops.any()
    edge = solution.plot_exercise(Figure().subplots()).lines[-1].get_ydata()
    assert 85 < np.median(edge) < 97


def test_it_is_served_and_evaluated_with_its_rule(put, tmp_path, capsys):
    folder, solution = put
    assert fbsnns.load(folder).y0_bounds == solution.y0_bounds
    saved = tf.saved_model.load(str(folder / "saved_model"))
    served = saved.signatures["serving_default"](t=[[0.1], [0.1]], x=[[70.0], [100.0]])
    assert served["stop"].numpy().tolist() == [[True], [False]]
    np.testing.assert_allclose(served["u"][:, 0], solution.value(0.1, [70, 100]), 1e-5)
    (tmp_path / "points.csv").write_text("t,x1\n0.1,70\n0.1,100\n")
    assert main(["evaluate", str(folder), str(tmp_path / "points.csv")]) == 0
    rows = list(csv.DictReader(capsys.readouterr().out.splitlines()))
    assert [row["stop"] for row in rows] == ["true", "false"]


def test_an_american_call_with_no_dividend_and_a_far_barrier_is_the_european():
    """Its hedge always borrows, so of the generator's two rates only 5% counts."""
    problem = fbsnns.Problem(
        x0=[100],
        horizon=1,
        diffusion=lambda t, x, y: 0.2 * x,
        generator=lambda t, x, y, z: 0.02 * (y - x * z) - 0.03 * tf.nn.relu(x * z - y),
        terminal=lambda x: tf.nn.relu(x - 100),
        exercise="american",
        domain=lambda t, x: x - 20,
        region=(95, 105),
        breaks=[0.5],
    )
    solution = solve(problem, 0.1)
    assert holds(solution, EUROPEAN, 0.02)
    assert not solution.stops(0.5, [[90], [110], [130]]).any()


def knock_out(dates):
    """A put that dies at 115, over a range of strikes."""

    def exact(t, x, strike=100.0):
        terms = 100, 0.08, 0.08, 0.25, 1, (None, 115), 0.5
        return lattice.lognormal(lambda s: (strike - s).clip(0), *terms, dates=dates)(1 - t, x)

    problem = fbsnns.Problem(
        x0=[100],
        horizon=1,
        parameters={"strike": (95, 105)},
        drift=lambda t, x, y, z: 0.08 * x,
        diffusion=lambda t, x, y: 0.25 * x,
        generator=lambda t, x, y, z: 0.08 * y,
        terminal=lambda x, strike: tf.nn.relu(strike - x),
        exercise=dates,
        domain=lambda t, x: 115 - x,
        boundary=0.5,
    )
    return problem, lambda **given: exact(np.zeros(1), np.array([100.0]), **given)[0]


@pytest.fixture(scope="module")
def bermudan(tmp_path_factory):
    folder, (problem, exact) = tmp_path_factory.mktemp("bermudan"), knock_out([0.6, 0.2, 0.45, 0.6])
    return folder, solve(problem, 0.15, out=folder), exact


def test_a_bermudan_knock_out_over_a_range_of_strikes(bermudan):
    _, solution, exact = bermudan
    assert holds(solution, exact(), 0.02)
    assert solution.value(0, [100], strike=104) == pytest.approx(exact(strike=104), rel=0.02)
    # More dates never lower the price: these lie between none and all.
    assert knock_out([])[1]() + 0.2 < solution.y0_bounds[0] < knock_out("american")[1]()
    times = [0.2, 0.3, 0.45, np.float32(0.6), 0.61]
    assert solution.stops(times, [70]).tolist() == [True, False, True, True, False]
    np.testing.assert_array_equal(solution.value([0, 0.45, 1], [[115], [130], [500]]), 0.5)
    assert solution.value(0.3, [114.99]) == pytest.approx(0.5, abs=0.02)
    before, on, after = (solution.value(0.45 + e, [[70], [100]]) for e in (-1e-5, 0, 1e-5))
    np.testing.assert_allclose(before, on, 2e-3)
    assert after[0] < on[0] - 0.5 and after[1] == pytest.approx(on[1], rel=2e-3)


def test_it_loads_without_the_users_code(bermudan):
    folder, solution, _ = bermudan
    loaded, point = fbsnns.load(folder), ([0.2, 0.3, 0.9], [[70], [100], [120]])
    assert loaded.model.problem.parameters == {"strike": (95, 105)}
    for name in ("value", "gradient", "stops"):
        ours, theirs = (getattr(each, name)(*point, strike=97) for each in (solution, loaded))
        np.testing.assert_allclose(theirs, ours, 1e-4, 1e-6)
    with pytest.raises(ValueError, match="not the equation"):
        fbsnns.load(folder, knock_out([0.5])[0])
    with pytest.raises(ValueError, match="other dates of exercise"):
        loaded.model.problem = knock_out([0.5])[0]


def test_regression_takes_a_barrier_that_steps_and_resumes_to_the_same_weights(
    tmp_path, monkeypatch
):
    """The barrier is there in the second half alone."""
    problem = call_option(domain=lambda t, x: x - 95 * tf.cast(t >= 0.5, t.dtype), exercise=[0.25])
    whole = solve(problem, 0.1, out=tmp_path / "whole", method="pooled")
    blinking = call_option(domain=lambda t, x: x - 80 - 5 * tf.floor(10 * t) % 10)
    model = fbsnns.FBSNN(blinking)
    assert (
        model.recipe.method == "pooled" and "steps over 6 times" in model.frozen().facts.description
    )
    later = lattice.lognormal(lambda s: (s - 100).clip(0), 100, 0.05, 0.05, 0.2, 0.5, (95, None))
    noise = np.linspace(-6, 6, 4001)
    values = later(0 * noise + 0.5, 100 * np.exp(0.015 + 0.2 * 0.5**0.5 * noise))
    assert holds(whole, np.exp(-0.025) * np.average(values, weights=np.exp(-(noise**2) / 2)), 0.02)
    assert whole.y0_bounds[1] < EUROPEAN
    folder = shutil.copytree(tmp_path / "whole", tmp_path / "cut")
    (folder / "summary.json").unlink()
    max((folder / "checkpoints").iterdir()).unlink()
    skip_checks(monkeypatch)
    skip_exports(monkeypatch)
    resumed = solve(problem, 0.1, out=folder, method="pooled").model
    for ours, theirs in zip(resumed.trainable_weights, whole.model.trainable_weights, strict=True):
        np.testing.assert_array_equal(ours, theirs)
