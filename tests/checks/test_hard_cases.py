"""Errors that are easy to miss: rare, thin, of second order, or beyond the last time."""

import math

import numpy as np
import pytest
import tensorflow as tf
from scipy import special, stats

import fbsnns
from benchmarks.cases import contracts
from benchmarks.cases.draws import DRAWS, EFFORTS
from benchmarks.trials.draws import true_start
from fbsnns.checks.verdict import check_start
from tests.helpers import covers, judge, jumps, linear, solve

pytestmark = pytest.mark.slow


def checked(problem, formula):
    return check_start(judge(problem, formula, True, effort=1), True, None)


def walk(**terms):
    return linear(**{"x0": [1], "diffusion": 1, "generator": None, **terms})


def test_a_rare_payment_on_an_early_date():
    level = 1 + 4.5 * 0.02**0.5
    prize = fbsnns.Event([0.02], pay=lambda t, x: 1e4 * tf.cast(x > level, x.dtype))
    found = fbsnns.check(walk(events=[prize]), lambda t, x: x)
    slope = 1 + 1e4 * stats.norm.pdf(4.5) / 0.02**0.5
    assert covers(found, 1 + 1e4 * special.ndtr(-4.5), slope, 0.01, 2)


def test_a_far_barrier_in_a_state_that_the_payoff_does_not_read():
    problem = walk(
        x0=[0, 0],
        terminal=lambda x: 1 + x[:, :1] ** 2,
        domain=lambda t, x: x[:, 1:] + 4.2,
        boundary=1000,
    )
    solution, truth = solve(problem, 1), 2 + 998 * 2 * special.ndtr(-4.2)
    assert abs(solution.y0 - truth) <= solution.y0_error < 1e-3


def test_a_slight_kink():
    def formula(t, x):
        return tf.exp((t - 1) / 2) * tf.sin(x) + 2e-4 * (1 - t) * tf.abs(x - 1.3)

    found = checked(walk(terminal=tf.sin), formula)
    assert covers(found, np.exp(-0.5) * np.sin(1), np.exp(-0.5) * np.cos(1), 4e-5, 1e-3)


def test_a_diffusion_that_reads_u_has_a_second_order_term():
    problem = fbsnns.problems.get("bender-zhang")

    def formula(t, x):
        return (1 - 0.3 * (1 - t / problem.horizon)) * tf.exp(0.1 * (t - 1)) * problem.terminal(x)

    found = fbsnns.check(problem, formula)
    assert abs(found.value - problem.exact(0, problem.x0[None]).item()) <= found.error < 0.05
    assert found.error_parts["nonlinearity"] > 1e-4


@pytest.mark.parametrize(("growth", "finite"), [(0.3, False), (0.1, True)])
def test_a_small_cost_that_outgrows_the_discount_is_not_cut_off(growth, finite):
    """u is the value of the first state alone, where p² + p/2 = 1."""
    p = (17**0.5 - 1) / 4
    problem = fbsnns.ControlProblem(
        x0=[1, 0],
        horizon=math.inf,
        discount=0.5,
        controls=1,
        dynamics=lambda t, x, a: tf.concat([a, growth * x[:, 1:]], 1),
        diffusion=[0.3, 0.002],
        running_cost=lambda t, x, a: tf.reduce_sum(x**2, 1, keepdims=True) + a**2,
    )
    found = checked(problem, lambda t, x: p * (x[:, :1] ** 2 + 0.18))
    assert found.converged == finite and (found.error == math.inf) != finite


def test_a_control_that_is_lost_where_a_state_without_noise_runs_out():
    problem = fbsnns.ControlProblem(
        x0=[1],
        horizon=2,
        controls=1,
        dynamics=lambda t, x, a: -a,
        diffusion=0,
        running_cost=lambda t, x, a: (a - 1) ** 2,
        terminal_cost=lambda x: 0 * x,
        bounds=(0, lambda t, x: 2 * tf.cast(x > 0, x.dtype)),
    )
    solution = solve(problem, 0.3)
    holds = (
        abs(solution.y0 - 0.5) <= solution.y0_error and abs(solution.z0 + 1) <= solution.z0_error
    )
    assert holds or not solution.converged


def test_du_beside_a_barrier_that_a_strong_drift_leaves():
    """The chance of staying above a barrier that is a tenth of a deviation below the start."""
    speed, level = 0.1 / 0.01 - 0.01 / 2, 99.9
    problem = walk(
        x0=[100],
        drift=lambda t, x, y, z: 0.1 * x,
        diffusion=lambda t, x, y: 0.01 * x,
        terminal=lambda x: 1.0,
        domain=lambda t, x: x - level,
    )

    def survival(x):
        room = np.log(x / level) / 0.01
        return special.ndtr(room + speed) - np.exp(-2 * room * speed) * special.ndtr(speed - room)

    solution, slope = solve(problem, 1), (survival(100.00001) - survival(99.99999)) / 2e-5
    assert abs(solution.y0 - survival(100)) <= solution.y0_error
    assert abs(solution.z0 - slope) <= solution.z0_error


def test_a_regime_is_a_discrete_state_and_u_holds_in_both():
    """Brownian motion whose variance is 1 or 4, and switches at the rate 1. The payoff is x²."""
    switch = jumps(1, lambda rng, n: np.zeros((n, 1)), lambda t, x, mark: (1 - 2 * x) * [0, 1])
    problem = walk(
        x0=[1, 0],
        diffusion=lambda t, x, y: (1 + x[:, 1:]) * [1, 0],
        terminal=lambda x: x[:, :1] ** 2,
        jumps=switch,
    )

    def exact(t, x, regime):
        return x**2 + 2.5 * (1 - t) + (regime - 0.5) * 1.5 * (1 - np.exp(2 * (t - 1)))

    solution = solve(problem, 0.3)
    assert solution.converged and abs(solution.y0 - exact(0, 1, 0)) <= solution.y0_error
    assert abs(solution.z0[0] - 2) <= solution.z0_error[0] < 0.02 and solution.z0_error[1] == np.inf
    assert solution.value(0.05, [0.9, 1]) == pytest.approx(exact(0.05, 0.9, 1), rel=5e-3)


def test_a_rule_for_stopping_is_measured_at_a_kink():
    """It is best to stop at the cap, where u has a concave kink."""
    problem = walk(x0=[0.5], terminal=lambda x: tf.clip_by_value(x, 0, 1), exercise="american")
    solution = solve(problem, 0.3)
    # By the reflection principle: the cap's value if it is hit, and else the payoff at T.
    ends = np.linspace(0, 1, 100_001)
    density = stats.norm.pdf(ends - 0.5) - stats.norm.pdf(ends - 1.5)
    truth = 2 * special.ndtr(-0.5) + np.mean(ends * density)
    assert abs(solution.y0 - truth) <= solution.y0_error < 5e-3


def test_a_heavy_tail_is_reliable_only_as_far_as_u_is_right():
    problem = contracts.PROBLEMS["cir-bond"]()
    solution = solve(problem, 1, seed=2)
    t, x = (v.ravel() for v in np.meshgrid(np.linspace(0, problem.horizon, 41), np.arange(80) / 10))
    kept = solution.reliable(t, x)
    errors = solution.value(t[kept], x[kept]) - problem.exact(t[kept, None], x[kept, None]).ravel()
    assert np.abs(errors).max() < 0.1 and not solution.reliable(9.5, 3.7)
    along = solution.paths(2000, 20)
    assert solution.reliable(np.tile(along.t, 2000), along.x.reshape(-1, 1)).mean() >= 0.999


def test_a_put_in_two_regimes_is_right_in_the_second():
    """The spot drops by 8% on entering the regime of stress. The value is from Fourier's method."""
    switch = fbsnns.Jumps(
        rate=lambda t, x: 0.5 + 1.5 * x[:, 1:],
        marks=lambda rng, n: np.zeros((n, 1)),
        size=lambda t, x, m: tf.concat([-0.08 * x[:, :1] * (1 - x[:, 1:]), 1 - 2 * x[:, 1:]], 1),
    )
    problem = fbsnns.Problem(
        x0=[100, 0],
        horizon=1,
        drift=lambda t, x, y, z: x * [1, 0] * (0.07 - 0.04 * x[:, 1:]),
        diffusion=lambda t, x, y: x * [1, 0] * (0.15 + 0.25 * x[:, 1:]),
        generator=lambda t, x, y, z: 0.03 * y,
        terminal=lambda x: tf.nn.relu(100 - x[:, 0]),
        jumps=switch,
    )
    assert solve(problem, 0.3).value(0.05, [92, 1]) == pytest.approx(13.608, rel=3e-3)


def test_a_u_that_is_right_at_the_start_and_poor_along_its_paths_is_flagged():
    """Lucas's orchard of equal trees, where u is the mean discounted share of the first tree."""
    problem = fbsnns.Problem(
        x0=np.zeros(20),
        horizon=math.inf,
        diffusion=0.25,
        generator=lambda t, x, y, z: 0.04 * y - tf.nn.softmax(x)[:, :1],
    )
    # By symmetry this is exact at x0. Elsewhere it takes today's share to last for ever.
    found = checked(problem, lambda t, x: tf.nn.softmax(x)[:, :1] / 0.04)
    assert abs(found.value - 1.25) <= found.error and found.l2_error > 0.1 and not found.converged


def test_a_kink_in_a_hundred_states_under_a_cubic_generator():
    """The value is from an expansion to first order in the nonlinearity."""
    problem = fbsnns.Problem(
        x0=np.zeros(100),
        horizon=0.3,
        diffusion=2**0.5,
        generator=lambda t, x, y, z: y**3 - y,
        terminal=lambda x: tf.atan(tf.reduce_max(x, 1)),
    )
    solution = solve(problem, 0.02)
    assert abs(solution.y0 - 1.0442485) <= solution.y0_error < 2e-3


@pytest.mark.parametrize(("seed", "number"), [(18, 197), (18, 219), (19, 262), (20, 272)])
def test_a_brief_far_barrier_a_second_route_and_steep_wells(seed, number):
    draw = DRAWS[number](np.random.default_rng([seed, number]))
    problem = getattr(draw, "problem", draw)
    solution = solve(problem, EFFORTS[number % len(EFFORTS)], seed=number)
    value, slope = true_start(draw, solution)
    assert abs(solution.y0 - value) <= solution.y0_error
    assert (np.abs(solution.z0 - slope) <= solution.z0_error).all()
    assert solution.value(0, problem.x0) == pytest.approx(value, rel=0.02)
