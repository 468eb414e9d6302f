"""The check, on networks that are closed forms: right, or wrong on purpose."""

import re

import numpy as np
import pytest
import tensorflow as tf

import fbsnns
from benchmarks.cases import contracts
from fbsnns.checks.verdict import check_start
from tests.helpers import check_point, covers, judge, linear, total


def heat(t, x, variance=1.0):
    return total(x**2) + 2 * variance * (1 - t)


HEAT = linear(x0=[1, 0.5], diffusion=1, generator=None, terminal=lambda x: total(x**2))


@pytest.mark.slow
@pytest.mark.parametrize("trusted", [False, True])
@pytest.mark.parametrize(
    ("formula", "blame"),
    [
        (lambda t, x: heat(t, x) + 0.3 * (1 - t), "not the solution: it gives 3.55"),
        (lambda t, x: heat(t, x) + (1 - t) * (x[:, :1] - 1), "bound on Du.*fault is the network's"),
        (lambda t, x: heat(t, x, 1.2), "not the solution: it gives 3.65"),
    ],
    ids=["shifted", "tilted", "another equation"],
)
def test_wrong_networks_are_caught_and_corrected(formula, blame, trusted):
    estimator = judge(HEAT, formula, trusted)
    as_it_is = check_start(estimator, False, None)
    assert covers(as_it_is, 3.25, [2, 1], 0.5, 1.2) and not as_it_is.converged
    assert re.search(blame, as_it_is.reason)
    corrected = check_point(estimator, 0.0, HEAT.x0)
    assert covers(corrected, 3.25, [2, 1], 0.1, 0.25)


def test_the_right_network_passes_from_any_point():
    estimator = judge(HEAT, heat, True)
    for t, x in [(0.0, HEAT.x0), (0.7, np.array([-2.0, 3])), (1.0, np.array([1.0, 1]))]:
        found = check_point(estimator, t, x)
        assert found.converged and covers(found, x @ x + 2 * (1 - t), 2 * x, 1e-9, 1e-7)


def test_the_paths_are_right_from_any_point():
    """The exact u has no residual wherever the paths go. This one's grows with their distance."""
    estimator = judge(HEAT, lambda t, x: heat(t, x) + (1 - t) * total(x**2) / 100, True)
    for t, x in [(0.0, HEAT.x0), (0.7, np.array([-2.0, 3]))]:
        assert covers(check_point(estimator, t, x), x @ x + 2 * (1 - t), 2 * x, 0.01, 0.03)


@pytest.mark.slow
def test_the_bounds_hold_on_95_percent_of_seeds_and_a_fifth_of_them_would_not():
    estimator, off = judge(HEAT, lambda t, x: 0.9 * heat(t, x), effort=0.002), []
    for estimator.sampler.seed in range(40):
        found = check_start(estimator, True, None)
        slopes = np.abs(found.gradient - [2, 1]) / found.gradient_error
        off.append([abs(found.value - 3.25) / found.error, slopes.max()])
    assert (np.mean(np.array(off) <= 1, 0) >= 0.95).all()
    assert (np.mean(np.array(off) <= 0.2, 0) < 0.95).all()


def test_a_trusted_u_that_misses_the_payoff_is_found_out():
    found = check_start(judge(HEAT, lambda t, x: heat(t, x) + 0.5, True), True, None)
    assert covers(found, 3.25, [2, 1], 0.55, 0.1) and not found.converged


def test_a_jackpot_that_no_plain_path_wins_is_counted():
    def terminal(x):
        return total(x**2) + 1e5 * tf.cast(x[:, :1] > 5.5, x.dtype)

    problem = linear(x0=[1, 0.5], diffusion=1, generator=None, terminal=terminal)
    found = check_start(judge(problem, heat), True, None)
    assert abs(found.value - 3.25 - 0.33977) <= found.error < 0.3


@pytest.mark.slow
@pytest.mark.parametrize("jump", [0, 1])
def test_the_bounds_hold_where_the_noise_jumps(jump):
    def sigma(x):
        return 0.5 + tf.cast(x < 0, x.dtype) if jump else 0.5 + 0 * x

    def terminal(x):
        return (x / sigma(x)) ** 2

    def network(t, x):
        return terminal(x) + (1 - t) * (1 + 0.02 * tf.tanh(x / 0.4))

    problem = linear(
        x0=[0.3], diffusion=lambda t, x, y: sigma(x), generator=None, terminal=terminal
    )
    assert covers(
        check_start(judge(problem, network, True, 0.1), True, None), 1.36, [2.4], 0.03, 0.08
    )


def black_scholes(variance, rate=0.03):
    def price(t, x):
        left, spread = 1 - t, tf.sqrt(variance * (1 - t) + 1e-12)
        upper = (tf.math.log(tf.maximum(x, 1) / 100) + rate * left) / spread + spread / 2
        chance = [tf.math.erfc(-d / 2**0.5) / 2 for d in (upper, upper - spread)]
        return x * chance[0] - 100 * tf.exp(-rate * left) * chance[1]

    return price


@pytest.mark.slow
@pytest.mark.parametrize(
    ("name", "variance", "truth"),
    [("earnings-day", 0.09, 13.442867), ("dividend-week", 0.0625, 10.197535)],
)
def test_a_network_that_misses_a_brief_event_is_found_out(name, variance, truth):
    problem = contracts.PROBLEMS[name]()
    found = check_start(judge(problem, black_scholes(variance), True), True, None)
    assert (
        abs(found.value - truth)
        <= found.error
        < 0.4 * abs(found.value - black_scholes(variance)(0 * problem.x0, problem.x0))
    )


@pytest.mark.slow
def test_in_high_dimension_each_path_is_differentiated():
    """The network leans the wrong way along every state, which pairs of paths see only dimly."""
    growth = {"drift": lambda t, x, y, z: 0.2 * x, "generator": lambda t, x, y, z: 0.1 * y}
    problem = linear(x0=np.ones(400), diffusion=lambda t, x, y: 0.1 * x, terminal=total, **growth)
    lean = np.resize([0.2, -0.2], 400)
    found = check_point(judge(problem, lambda t, x: total(x * (1 + lean * (1 - t)))), 0, problem.x0)
    assert (np.abs(found.gradient - np.exp(0.1)) <= found.gradient_error).all()
    assert found.gradient_error.max() < 0.04


@pytest.mark.slow
def test_a_wrong_slope_in_a_state_without_noise_widens_the_bound():
    """Only the second state has noise. u is right at x0, but its policy costs 1/60 too much."""
    problem = fbsnns.ControlProblem(
        x0=[0, 0],
        horizon=1,
        controls=1,
        dynamics=lambda t, x, a: tf.concat([a, 0 * a], 1),
        diffusion=[[0.0], [1.0]],
        running_cost=lambda t, x, a: a**2 / 2,
        terminal_cost=lambda x: 5 + 30 * x[:, 1:] - x[:, :1],
    )

    def u(t, x):
        exact = 5 + 30 * x[:, 1:] - x[:, :1] - (1 - t) / 2
        return exact + t * (1 - t) * (x[:, :1] - t)

    found = check_point(judge(problem, u, True), 0, problem.x0)
    assert 0.005 < found.value - 4.5 <= found.error < 0.2
