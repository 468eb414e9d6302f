"""`fbsnns.check`, on functions and on models that `solve` did not make."""

import gc

import numpy as np
import pytest
import tensorflow as tf

import fbsnns
from fbsnns.analysis.analysis import analyse
from fbsnns.backend.graphs import Graph
from fbsnns.checks import work
from fbsnns.checks.verdict import check_start
from tests.helpers import call_option, check_point, covers, exact_model, judge, linear

WAVES = fbsnns.Problem(
    x0=[1],
    horizon=1,
    parameters={"vol": (0.5, 1.5), "rate": (-0.1, 0.3)},
    diffusion=lambda t, x, y, vol: vol,
    generator=lambda t, x, y, z, rate: rate * y,
    terminal=tf.sin,
)


@pytest.fixture(autouse=True)
def less_work(monkeypatch):
    monkeypatch.setattr(work, "WORK", work.WORK / 10)


@pytest.mark.slow
def test_a_wrong_constant_is_corrected_in_u_du_and_every_sensitivity():
    def wrong(t, x, vol, rate):
        return tf.exp((0.6 * vol**2 + rate) * (t - 1)) * tf.sin(x)

    found = fbsnns.check(WAVES, wrong, 0.2, [0.8], vol=1.2)
    u = np.exp(-0.8 * 0.82) * np.sin(0.8)
    assert covers(found, u, u / np.tan(0.8), 4e-3, 1e-2) and "u is not the solution" in found.reason
    for name, truth in {"t": 0.82 * u, "vol": -0.96 * u, "rate": -0.8 * u}.items():
        assert abs(found.sensitivities[name] - truth) <= found.sensitivity_errors[name] < 0.05 * u


def test_sensitivities_by_the_residual_and_at_the_end():
    def wrong(t, x):
        return tf.exp((0.51 * x[:, 1:2] ** 2 + x[:, 2:]) * (t - 1)) * tf.sin(x[:, :1])

    estimator, u = judge(WAVES, wrong, True), np.exp(-0.6) * np.sin(1)
    found = check_point(estimator, 0.0, WAVES.equation.x0)
    for name, truth in {"t": 0.6 * u, "vol": -u, "rate": -u}.items():
        assert abs(found.sensitivities[name] - truth) <= found.sensitivity_errors[name] < 0.02 * u
    last = check_point(estimator, 1.0, WAVES.equation.x0)
    assert last.sensitivities["vol"] == 0 and last.sensitivity_errors["t"] == np.inf


@pytest.mark.slow
def test_a_model_is_checked_against_the_problem_that_is_given_and_not_its_own():
    own, other = (linear(x0=[1], generator=None, diffusion=s, terminal=tf.square) for s in (1, 1.1))
    model = exact_model(own, lambda t, x: x**2 + 1 - t)
    assert covers(fbsnns.check(own, model), 2, 2, 1e-9, 1e-7)
    found = fbsnns.check(other, model)
    assert covers(found, 2.21, 2, 1e-3, 1e-3) and not found.converged and model.problem is own


@pytest.mark.parametrize(
    ("u", "where", "message"),
    [
        (3.0, {}, "u must be an FBSNN or a function"),
        (lambda x: x, {}, r"u must take 2 arguments"),
        (lambda t, x: x, {}, r"u\(t, x\) returned shape \(n, 2\)"),
        (lambda t, x: t, {"t": 2}, r"t must lie in \[0, 1.0\]"),
        (lambda t, x: t, {"x": np.zeros((1001, 2))}, "1 to 1,000 points.*got 1,001"),
    ],
)
def test_bad_arguments_are_named(u, where, message):
    with pytest.raises((ValueError, TypeError), match=message):
        fbsnns.check(linear(), u, **where)


def test_the_check_receives_no_function_but_the_users():
    problem = call_option(
        exercise="american",
        reward=lambda t, x: 0 * x + 5,
        domain=lambda t, x: tf.minimum(x - 80, 140 - x),
    )
    analysis, found, seen = analyse(problem.equation), set(), set()
    stack = [analysis.numerics]
    while stack:
        if id(each := stack.pop()) not in seen:
            seen.add(id(each))
            if isinstance(each, Graph):
                found.add(each)
            elif isinstance(each, dict | tuple | list) or type(each).__module__[:6] == "fbsnns":
                stack += [part for part in gc.get_referents(each) if not isinstance(part, type)]
    functions = problem.equation.functions
    assert len(functions) == 7 and analysis.terminal is not problem.terminal
    assert found == {graph for function in functions for graph in function.graphs.values()}


def test_the_residual_counts_what_a_wrongly_guessed_terminal_misses():
    """The payoff is 0.001 above what u ends in, which the path sums are too noisy to see."""
    problem = linear(x0=[1], generator=None, diffusion=1, terminal=lambda x: tf.sin(x) + 1e-3)
    estimator = judge(problem, lambda t, x: tf.exp((t - 1) / 2) * tf.sin(x), True)
    estimator.u.ending = tf.sin
    found = check_start(estimator, True, None)
    assert covers(found, np.exp(-0.5) * np.sin(1) + 1e-3, np.exp(-0.5) * np.cos(1), 1e-9, 1e-7)


def test_the_dual_bound_passes_over_a_reward_only_on_a_proof():
    def floor(**terms):
        problem = linear(terminal=lambda x: tf.nn.relu(x[:, 0]), exercise="american", **terms)
        return analyse(problem.equation).scheme.choice.floor

    assert floor(generator=lambda t, x, y, z: 0.05 * y) == 0
    assert floor(generator=lambda t, x, y, z: tf.cast(x[:, :1] > 50, x.dtype)) == -np.inf
    assert floor(generator=None, domain=lambda t, x: x + 50, boundary=-1) == -1


def test_a_network_that_has_run_away_is_not_told_to_train_for_longer():
    problem = linear(x0=[1], generator=None, diffusion=1, terminal=tf.square)
    model = exact_model(problem, lambda t, x: x**2 + 1e8 * (1 - t))
    reason = fbsnns.check(problem, model).reason
    assert reason.startswith("Training diverged") and "larger effort" not in reason
