"""The check where paths jump or end early, on networks that are right, or wrong on purpose."""

import numpy as np
import pytest
import tensorflow as tf
from scipy import special

import fbsnns
from fbsnns.analysis.analysis import choose_scheme
from fbsnns.checks.coverage import Coverage, training_paths
from fbsnns.checks.diagnosis import source_of_nan
from fbsnns.checks.estimator import Estimator
from fbsnns.checks.verdict import check_start
from fbsnns.equation.wrapper import Continuation
from fbsnns.problems import accuracy
from tests.helpers import call_option, check_point, judge, jumps, linear


def coverage_of(model):
    return Coverage.of(
        model.equation, model.frozen(), training_paths(model.analysis().numerics, model.frozen())
    )


def untrained(problem, trusted=False, effort=0.05, method="regression"):
    model = fbsnns.FBSNN(problem, method=method)
    return Estimator(model.analysis().numerics, model.frozen(), trusted, 0, effort, xla=False)


def walk(**terms):
    """A Brownian motion from 0."""
    return linear(**{"x0": [0], "diffusion": 1, "generator": None, **terms})


SURVIVAL = 2 * special.ndtr(0.5) - 1


@pytest.mark.slow
def test_crossings_between_steps_count_on_a_moving_boundary():
    problem = walk(
        terminal=lambda x: 1.0, domain=lambda t, x: x + 0.5 + t, boundary=lambda t, x: 0.2
    )
    alive = special.ndtr(1.5) - np.exp(-1) * special.ndtr(0.5)
    estimator = untrained(problem, effort=0.2)
    found = check_start(estimator, True, None)
    # Watching at the 64 finest times alone would be 0.02 higher.
    assert abs(found.value - (0.2 + 0.8 * alive)) <= found.error < 0.012
    outside = check_point(estimator, 0.25, np.array([-0.75]))
    assert outside.value == pytest.approx(0.2) and outside.error < 1e-6 and outside.converged


@pytest.mark.slow
def test_paths_stay_where_they_leave_and_leave_as_often_as_they_should():
    problem = walk(terminal=lambda x: 1.0, domain=lambda t, x: x + 0.5, boundary=lambda t, x: t)
    model = fbsnns.FBSNN(problem, method="regression")
    along = accuracy.sample(model.analysis().numerics, model.frozen(), 4000, 4, 0)
    dead = ~along.alive[:, -1]
    assert along.alive[:, -1].mean() == pytest.approx(SURVIVAL, abs=0.025)
    np.testing.assert_allclose(along.x[dead, -1, 0], -0.5, atol=5e-3)
    assert (along.z[dead, -1] == 0).all() and (along.y[dead, -1] <= 1).all()


@pytest.mark.slow
def test_a_jump_that_a_plain_path_would_miss_is_counted():
    """One path in 100,000 jumps, and the network, which is untrained, knows nothing of it."""
    leap = jumps(1e-5, lambda rng, n: np.full((n, 1), 300.0), lambda t, x, mark: mark)
    problem = walk(terminal=lambda x: x**2, jumps=leap)
    found = check_start(untrained(problem, True, method="residual"), True, None)
    assert abs(found.value - 1.9) <= found.error < 0.1 and "marks" in found.error_parts


@pytest.mark.slow
def test_a_rate_that_reads_the_state_shows_in_paths_and_in_coverage():
    """Births at a rate of x make its mean grow as exp(t)."""
    birth = jumps(lambda t, x: tf.abs(x), lambda rng, n: np.ones((n, 1)), lambda t, x, mark: mark)
    problem = walk(x0=[1], diffusion=0.01, terminal=lambda x: x, jumps=birth)
    model = fbsnns.FBSNN(problem)
    ends = accuracy.sample(model.analysis().numerics, model.frozen(), 4000, 200, 0).x[:, -1]
    assert ends.mean() == pytest.approx(np.e, rel=0.05)
    assert np.abs(ends - ends.round()).max() < 0.1
    near = coverage_of(model).near(tf.ones((2, 1)), tf.constant([[6.0], [200.0]]))
    assert near.numpy().ravel().tolist() == [True, False]


def test_a_bank_has_the_mean_of_a_far_longer_stream_and_the_check_draws_its_own():
    equation = call_option(jumps=jumps(1, lambda rng, n: rng.exponential(0.25, (n, 1)))).equation
    (event,) = choose_scheme(equation).events
    bank = event.for_check(equation, [1], 1e-9, 1 / 16).bank
    picks = bank.stratified(tf.constant(np.linspace(0, 1, 4096, endpoint=False) + 1e-4), 64).numpy()
    assert (picks[..., 1] * np.exp(picks[..., 0])).sum(0).mean() == pytest.approx(4 / 3, abs=6e-4)
    drawn = bank.drawn(tf.constant(np.linspace(0, 1, 10_000, endpoint=False))).numpy()
    assert np.median(drawn) == pytest.approx(0.25 * np.log(2), rel=0.01)
    assert not np.array_equal(bank.marks[:99], event.bank.marks[:99])


@pytest.mark.slow
def test_the_european_price_as_a_rule_is_bracketed_closely():
    def european(t, x):
        deviation = 0.2 * tf.sqrt(1 - t + 1e-12)
        upper = (tf.math.log(x / 40) + 0.06 * (1 - t)) / deviation + deviation / 2
        below = [tf.math.erfc(d / 2**0.5) / 2 for d in (upper, upper - deviation)]
        return 40 * tf.exp(-0.06 * (1 - t)) * below[1] - x * below[0]

    problem = fbsnns.problems.get("american-put", dates=3)
    truth, estimator = problem.exact(0, problem.x0)[0], judge(problem, european, effort=0.1)
    lower, upper = check_start(estimator, True, None).bounds
    assert 0.99 * truth < lower < truth < upper < 1.02 * truth


@pytest.mark.slow
def test_an_untrained_rule_is_bracketed():
    problem = fbsnns.problems.get("american-put", dates=3)
    truth, estimator = problem.exact(0, problem.x0)[0], untrained(problem, effort=0.1)
    lower, upper = check_start(estimator, True, None).bounds
    assert truth - 1 < lower < truth < upper < 1.3 * truth


def test_a_residual_is_not_believed_where_u_steps_just_before_t(monkeypatch):
    """u = 0 solves the PDE and meets the boundary. The payoff's mean is too small to refute it."""
    problem = walk(terminal=lambda x: x + 0.02, domain=lambda t, x: 1.5 - tf.abs(x))
    estimator = untrained(problem, True)
    monkeypatch.setattr(type(estimator.u), "__call__", lambda self, t, x: 0 * x)
    monkeypatch.setattr(estimator.u, "continuation", lambda t, x: Continuation.of(0 * x))
    found = check_start(estimator, True, None)
    assert abs(found.value - 0.02 * 0.733) <= found.error < 0.12


@pytest.mark.slow
def test_a_few_steps_are_taken_in_parts_so_that_they_hold_many_jumps():
    counting = jumps(5, lambda rng, n: np.ones((n, 1)), lambda t, x, mark: mark)
    model = fbsnns.FBSNN(walk(diffusion=0, terminal=lambda x: x, jumps=counting))
    ends = accuracy.sample(model.analysis().numerics, model.frozen(), 4000, 4, 0).x[:, -1]
    assert ends.mean() == pytest.approx(5, abs=0.12) and ends.var() == pytest.approx(5, rel=0.15)


def test_coverage_knows_that_no_path_has_jumped_at_the_start():
    flip = jumps(3, lambda rng, n: np.ones((n, 1)), lambda t, x, mark: (1 - 2 * x) * [0, 1])
    model = fbsnns.FBSNN(linear(diffusion=[1, 0], generator=None, jumps=flip))
    seen = coverage_of(model)
    near = seen.near(tf.constant([[0], [0], [0.05]]), tf.constant([[0.3, 0], [0, 1], [0, 1]]))
    assert near.numpy().ravel().tolist() == [True, False, True]


@pytest.mark.slow
def test_a_nan_that_only_a_jump_reaches_is_traced_to_its_function():
    down = jumps(1, lambda rng, n: np.full((n, 1), -50.0), lambda t, x, mark: mark)
    problem = walk(terminal=tf.sin, generator=lambda t, x, y, z: tf.sqrt(x + 20), jumps=down)
    model = fbsnns.FBSNN(problem)
    assert source_of_nan(model.analysis().numerics, model.frozen()).startswith("generator gave NaN")


def test_a_nan_in_the_weights_is_not_laid_to_a_missing_guard():
    model = fbsnns.FBSNN(walk(terminal=tf.sin))
    numerics = model.analysis().numerics
    for weight in model.u.trainable_variables:
        weight.assign(np.full(weight.shape, np.nan))
    cause = source_of_nan(numerics, model.frozen())
    assert cause.startswith("The network gave NaN")
    assert "training diverged" in cause and "Guard" not in cause
