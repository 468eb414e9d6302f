import warnings

import numpy as np
import pytest
import tensorflow as tf
from matplotlib.figure import Figure
from scipy import integrate, special

import fbsnns
from fbsnns.checks import work
from fbsnns.problems.references import black_scholes
from tests.helpers import (
    assert_on_the_device,
    call_option,
    linear,
    skip_checks,
    skip_exports,
    small_network,
    solve,
    total,
)

pytestmark = pytest.mark.slow


def covered(solution, truth, bound):
    return solution.converged and abs(solution.y0 - truth) <= solution.y0_error < bound


@pytest.fixture(scope="module")
def hjb():
    return solve(fbsnns.problems.get("hjb", dim=6), 0.2)


def test_auto_solves_a_smooth_problem(hjb):
    problem, along = hjb.model.problem, hjb.paths(20)
    assert covered(hjb, problem.exact(0, problem.x0)[0], 5e-3)
    assert hjb.errors()["l2"].max() < 3e-3
    x, step = along.x[:, 25], 1e-4 * np.eye(6)[0]
    slope = (problem.exact(0.5, x + step) - problem.exact(0.5, x - step)) / 2e-4
    np.testing.assert_allclose(hjb.gradient(0.5, x)[:, 0], slope, atol=1e-2)
    assert "method residual (the payoff is smooth)" in repr(hjb) and "\nDu = " in repr(hjb)
    assert (np.abs(hjb.z0) <= hjb.z0_error).all() and hjb.z0_error.max() < 0.01
    np.testing.assert_allclose(hjb.gradient(0, problem.x0)[0], 0, atol=0.01)


@pytest.mark.parametrize(
    ("name", "l2", "bound"), [("bsb-uneven", 5e-5, 1e-5), ("hjb-uneven", 1.5e-4, 1e-4)]
)
def test_the_random_trace_trains_to_full_accuracy_in_100_dimensions(name, l2, bound):
    problem = fbsnns.problems.get(name)
    solution, truth = solve(problem, 1), problem.exact(0, problem.x0)[0]
    assert problem.dim == 100 and covered(solution, truth, bound * truth)
    assert np.sqrt(np.mean(solution.errors()["l2"] ** 2)) < l2


def test_its_step_stays_on_the_device(hjb):
    assert_on_the_device(hjb.model)


def test_check_from_another_point_leaves_the_solution_alone(hjb):
    x, before = np.full(6, 0.7), hjb.value(0.5, np.full(6, 0.7))
    found, exact = hjb.check(0.5, x), hjb.model.problem.exact
    slope = (exact(0.5, x + 1e-4 * np.eye(6)) - exact(0.5, x - 1e-4 * np.eye(6))) / 2e-4
    assert found.converged and abs(found.value - exact(0.5, x)[0]) <= found.error < 2e-3
    assert (np.abs(found.gradient - slope) <= found.gradient_error).all()
    assert hjb.value(0.5, x) == before


def test_paper_recipe_tells_the_generators_sign():
    """The other sign would give 0.5, and no generator 0."""
    problem = linear(diffusion=0.5, generator=lambda t, x, y, z: total(z**2) / 4)
    solution = solve(problem, 0.06, recipe="paper", network=small_network(), time_steps=3)
    assert solution.y0 == pytest.approx(-0.5, abs=0.05)
    assert abs(solution.y0 + 0.5) <= solution.y0_error < 0.1
    assert_on_the_device(solution.model)


def test_points_take_every_documented_shape(hjb):
    x = hjb.paths(3).x[:, 10]
    value = hjb.value(0.2, x)
    assert value.shape == (3,) and hjb.gradient(0.2, x).shape == (3, 6)
    for t in (np.full(3, 0.2), np.full((3, 1), 0.2), [0.2] * 3):
        np.testing.assert_array_equal(hjb.value(t, x), value)
    assert hjb.value(0, np.zeros(6)) == hjb.value([0], np.zeros((1, 6)))
    assert hjb.value(0.2, x[:0]).shape == (0,)
    np.testing.assert_allclose(
        np.einsum("nii->ni", hjb.hessian(0.2, x)), hjb.hessian(0.2, x, diagonal=True), 1e-4, 1e-6
    )
    for t, points, message in [
        (1.1, x, r"t must lie in \[0, 1.0\]"),
        (0.2, x[:, :2], r"x must have shape \(n, 6\)"),
        ([0.1, 0.2], x, "t must be a number"),
        (0.2, x * np.nan, "x must hold finite"),
    ]:
        with pytest.raises(ValueError, match=message):
            hjb.value(t, points)


def test_only_far_points_warn(hjb):
    along = hjb.paths(100)
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        hjb.value(np.tile(along.t, 100), along.x.reshape(-1, 6))
    with pytest.warns(RuntimeWarning, match="far from where training went"):
        hjb.hessian(0, np.full(6, 3.0))


def test_fewer_paths_are_the_first_of_more(hjb):
    np.testing.assert_allclose(hjb.paths(5).x, hjb.paths(100).x[:5], atol=1e-6)
    assert not np.allclose(hjb.paths(5).x, hjb.paths(5, seed=1).x)


@pytest.mark.parametrize("picture", ["paths", "slice", "history", "errors"])
def test_pictures_draw_on_the_given_axis(hjb, picture):
    ax = Figure().subplots()
    assert getattr(hjb, f"plot_{picture}")(ax) is ax
    assert np.isfinite(ax.lines[0].get_ydata()).all() and ax.get_xlabel()


def test_progress_shows_y0_and_training_never_reads_exact(capsys):
    def exact(t, x):
        raise AssertionError("exact was read")

    problem = linear(terminal=lambda x: 3.0, generator=lambda t, x, y, z: 0.5 * y, exact=exact)
    solution = fbsnns.solve(problem, effort=0.05)
    streams = capsys.readouterr()
    assert "Y0 1.8" in streams.err and "left" in streams.err and not streams.out
    assert covered(solution, 3 * np.exp(-0.5), 1e-3)


def test_units_do_not_matter():
    truth = black_scholes(100, 100, 1, 0.05, 0.05, 0.2)
    errors = []
    for unit, clock in [(1e4, 1e-3), (1e-4, 250)]:
        solution = solve(call_option(unit, clock), 0.02)
        assert solution.model.recipe.method == "softened"
        assert covered(solution, truth * unit, 5e-3 * truth * unit)
        errors.append(solution.value(clock / 2, [110 * unit])[0] / unit)
    assert errors[0] == pytest.approx(errors[1], rel=5e-3)


def test_call_with_small_volatility():
    solution = solve(call_option(spot=36.6, strike=28, volatility=0.04), 0.04)
    assert solution.y0 == pytest.approx(9.9656, abs=3e-4) and solution.converged


def test_dense_noise_is_not_transposed():
    problem = linear(
        diffusion=[[1, 0], [0.8, 0.6]], generator=None, terminal=lambda x: x[:, 0] * x[:, 1]
    )
    assert covered(solve(problem, 0.05), 0.8, 2e-3)


def test_region_prices_every_spot(monkeypatch):
    skip_checks(monkeypatch)
    solution, spots = (
        solve(call_option(region=(70, 130)), 0.2, method="regression"),
        np.linspace(75, 125, 6),
    )
    truth = black_scholes(spots, 100, 1, 0.05, 0.05, 0.2)
    np.testing.assert_allclose(solution.value(0, spots), truth, atol=0.25)
    assert solution.value(1, [120])[0] == 20


def test_strong_quadratic_term_is_within_its_bound():
    problem = linear(generator=lambda t, x, y, z: 10 * total(z**2), terminal=lambda x: total(x**2))
    solution = solve(problem, 1)
    assert covered(solution, np.log(41) / 10, 2e-4)


def test_forcing_the_smooth_method_on_a_kink_is_not_quietly_wrong():
    with pytest.warns(RuntimeWarning, match="Not converged"):
        solution = fbsnns.solve(call_option(), effort=0.05, verbose=0, method="residual")
    assert not solution.converged and "stalled" in solution.reason


@pytest.mark.parametrize(
    "terminal", [lambda x: tf.norm(x, axis=1), lambda x: total(x**2)], ids=["norm", "square"]
)
def test_nan_derivatives_at_zero_do_no_harm(terminal):
    problem = linear(terminal=terminal, generator=lambda t, x, y, z: tf.norm(z, axis=1))
    solution = solve(problem, 0.02)
    assert all(np.isfinite(weight).all() for weight in solution.model.get_weights())
    assert np.isfinite(solution.y0_error) and np.isfinite(solution.gradient(0, [0, 0])).all()


def test_nan_stops_early_and_names_the_function(tmp_path):
    problem = fbsnns.Problem(
        x0=[0.04],
        horizon=1,
        drift=lambda t, x, y, z: 0.5 * (0.04 - x),
        diffusion=lambda t, x, y: 1 + tf.sqrt(x),
        terminal=lambda x: x,
    )
    solution = solve(problem, 1, out=tmp_path)
    assert not solution.converged and "diffusion gave NaN" in solution.reason
    assert int(solution.model.optimizer.iterations) < 100 and solution.y0_error == np.inf
    loaded = fbsnns.load(tmp_path)
    assert loaded.reason == solution.reason and np.isfinite(loaded.value(0, [0.04]))
    assert list((tmp_path / "checkpoints").glob("*.npz"))


def test_tolerance_goes_on_resumes_and_says_what_stood_in_the_way(tmp_path, monkeypatch):
    skip_exports(monkeypatch)
    problem = linear(x0=[1], generator=None, diffusion=1, terminal=lambda x: tf.sin(2 * x))
    truth = np.sin(2) * np.exp(-2)
    first = solve(problem, 0.01, out=tmp_path)
    tolerance = first.y0_error / truth / 3
    second = solve(problem, 0.01, out=tmp_path, tolerance=tolerance)
    assert covered(second, truth, 1.01 * tolerance * truth)
    epochs, most = len(first.history), 15 * first.model.recipe.steps
    assert second.history[:epochs].equals(first.history) and len(second.history) > epochs >= 10
    assert solve(problem, 0.01, out=tmp_path, tolerance=tolerance).y0 == second.y0
    monkeypatch.setattr(work, "WORK", work.WORK / 30)  # It would all be spent in vain.
    last = solve(problem, 0.01, out=tmp_path, tolerance=1e-6)
    assert last.history["step"].iloc[-1] == most and not last.converged
    assert f"1e-06 was not met in {most:,} steps" in last.reason
    assert "largest part is from" in last.reason


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"tolerance": 1e-8}, 'float32 can reach. Use dtype="float64"'),
        ({"tolerance": 1e-17, "dtype": "float64"}, "float64 can reach"),
        ({"tolerance": -1}, "tolerance must be a positive"),
        ({"tolerance": 1e-3, "recipe": "paper"}, "takes no tolerance"),
    ],
)
def test_a_tolerance_out_of_reach_is_refused(options, message):
    with pytest.raises(ValueError, match=message):
        fbsnns.solve(linear(), **options)


def test_a_softened_best_of_many_saves_loads_and_exports(tmp_path):
    dim = 5

    def terminal(x):
        return tf.nn.relu(tf.reduce_max(x, 1) - 0.5)

    def diffusion(t, x, y):
        return tf.where(t < 0.5, 0.5, 1.0)

    problem = linear(x0=np.zeros(dim), generator=None, diffusion=diffusion, terminal=terminal)
    solution, point = solve(problem, 0.3, out=tmp_path), (0.25, np.full((1, dim), 0.1, "float32"))
    level = np.linspace(0.5, 9, 2000)
    truth = integrate.trapezoid(1 - special.ndtr(level / 0.625**0.5) ** dim, level)
    assert abs(solution.y0 - truth) <= solution.y0_error < 1e-3 * truth
    loaded, saved = fbsnns.load(tmp_path), tf.saved_model.load(str(tmp_path / "saved_model"))
    served = saved.signatures["serving_default"](t=[[point[0]]], x=point[1])
    for slope in (loaded.gradient(*point), served["du"]):
        np.testing.assert_allclose(slope, solution.gradient(*point), 1e-4)
    assert repr(loaded) == repr(solution) and loaded.value(1, np.ones(dim)) == 0.5
