import warnings

import numpy as np
import pytest
import tensorflow as tf
from matplotlib.figure import Figure

import fbsnns
from fbsnns.problems.references import black_scholes
from tests.helpers import call_option, linear, small_network, solve, total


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
    assert "method residual (the payoff is smooth)" in repr(hjb)


@pytest.mark.parametrize("sign", [1, -1])
def test_paper_recipe_tells_the_generators_sign(sign):
    problem = linear(diffusion=0.5, generator=lambda t, x, y, z: sign * total(z**2) / 4)
    solution = solve(problem, 0.06, recipe="paper", network=small_network(), time_steps=3)
    assert solution.y0 == pytest.approx(-sign / 2, abs=0.05)
    assert abs(solution.y0 + sign / 2) <= solution.y0_error


def test_points_take_every_documented_shape(hjb):
    x = hjb.paths(3).x[:, 10]
    value = hjb.value(0.2, x)
    assert value.shape == (3,) and hjb.gradient(0.2, x).shape == (3, 6)
    for t in (np.full(3, 0.2), np.full((3, 1), 0.2), [0.2] * 3):
        np.testing.assert_array_equal(hjb.value(t, x), value)
    assert hjb.value(0, np.zeros(6))[0] == pytest.approx(hjb.y0, rel=1e-6)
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
        hjb.value(0, np.full(6, 3.0))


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
    solution = fbsnns.solve(problem, effort=0.1)
    streams = capsys.readouterr()
    assert "Y0 1.8" in streams.err and "left" in streams.err and not streams.out
    assert covered(solution, 3 * np.exp(-0.5), 1e-3)


def test_units_do_not_matter():
    truth = black_scholes(100, 100, 1, 0.05, 0.05, 0.2)
    errors = []
    for unit, clock in [(1e4, 1e-3), (1e-4, 250)]:
        solution = solve(call_option(unit, clock), 0.1)
        assert solution.model.recipe.method == "regression"
        assert covered(solution, truth * unit, 5e-3 * truth * unit)
        errors.append(solution.value(clock / 2, [110 * unit])[0] / unit)
    assert errors[0] == pytest.approx(errors[1], rel=5e-3)


def test_call_with_small_volatility():
    solution = solve(call_option(spot=36.6, strike=28, volatility=0.04), 0.1)
    assert solution.y0 == pytest.approx(9.9656, abs=3e-4) and solution.converged


def test_dense_noise_is_not_transposed():
    problem = linear(
        diffusion=[[1, 0], [0.8, 0.6]], generator=None, terminal=lambda x: x[:, 0] * x[:, 1]
    )
    assert covered(solve(problem, 0.1), 0.8, 2e-3)


def test_region_prices_every_spot():
    solution, spots = solve(call_option(region=(70, 130)), 0.3), np.linspace(75, 125, 6)
    truth = black_scholes(spots, 100, 1, 0.05, 0.05, 0.2)
    np.testing.assert_allclose(solution.value(0, spots), truth, atol=0.2)
    assert solution.value(1, [120])[0] == 20


def test_strong_quadratic_term_is_within_its_bound():
    problem = linear(generator=lambda t, x, y, z: 10 * total(z**2), terminal=lambda x: total(x**2))
    solution = solve(problem, 0.15)
    assert abs(solution.y0 - 0.37136) <= solution.y0_error < 0.1


def test_short_run_is_not_called_converged():
    problem = fbsnns.problems.get("bsb", dim=2, r=1.0)
    with pytest.warns(RuntimeWarning, match="Not converged.*larger effort"):
        solution = fbsnns.solve(problem, effort=1e-3, verbose=0)
    assert not solution.converged and np.isfinite(solution.y0_error)


def test_forcing_the_smooth_method_on_a_kink_is_not_quietly_wrong():
    solution = solve(call_option(), 0.05, method="residual")
    assert not solution.converged and "stalled" in solution.reason


@pytest.mark.parametrize(
    ("terminal", "method"),
    [
        (lambda x: total(x**2), "residual"),
        (lambda x: x[:, 0] * x[:, 1], "residual"),
        (lambda x: (x[:, 0] - x[:, 1]) ** 3, "residual"),
        (lambda x: 1e6 + tf.sin(total(x)), "residual"),
        (lambda x: tf.reduce_max(x, 1), "regression"),
        (lambda x: tf.cast(total(x) > 1, x.dtype), "regression"),
        (lambda x: total(x**2) + 0.02 * tf.abs(x[:, :1] - 1), "regression"),
        (lambda x: tf.norm(x, axis=1), "regression"),
    ],
)
def test_method_follows_the_payoff(terminal, method):
    assert fbsnns.FBSNN(linear(terminal=terminal)).recipe.method == method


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
        diffusion=lambda t, x, y: tf.sqrt(x),
        terminal=lambda x: x,
    )
    solution = solve(problem, 1, out=tmp_path)
    assert not solution.converged and "diffusion gave NaN" in solution.reason
    assert int(solution.model.optimizer.iterations) < 100 and solution.y0_error == np.inf
    loaded = fbsnns.load(tmp_path)
    assert loaded.reason == solution.reason and np.isfinite(loaded.value(0, [0.04]))
    assert list((tmp_path / "checkpoints").glob("*.npz"))
