"""The check on closed forms for each kind of event: right, and with one wrong constant."""

import numpy as np
import pytest
import tensorflow as tf
from scipy import stats

import fbsnns
from fbsnns.analysis.analysis import analyse
from fbsnns.checks.verdict import check_start
from fbsnns.methods import METHODS
from fbsnns.paths.noise import Noise, Purpose
from tests.helpers import call_option, covers, judge, jumps, linear


def chance(ratio):
    return tf.math.erfc(-ratio / 2**0.5) / 2


def walk(**terms):
    return linear(**{"x0": [0.5], "diffusion": 1, "generator": None, **terms})


def absorbed(rate=0.5):
    """A mode of the heat equation on (0, π), which decays at rate ½, above a rebate of 1."""
    problem = walk(
        terminal=lambda x: 1 + tf.sin(x),
        domain=lambda t, x: tf.minimum(x, np.pi - x),
        boundary=1,
    )
    truth = 1 + np.exp(-0.5) * np.sin(0.5), np.exp(-0.5) * np.cos(0.5)
    return problem, lambda t, x: 1 + tf.exp(rate * (t - 1)) * tf.sin(x), truth


def jumping(rate=2.0):
    """Jumps of exactly ±1 at rate 2."""
    law = jumps(2, lambda rng, n: np.resize([1.0, -1.0], (n, 1)), lambda t, x, mark: mark)
    decay = 0.5 + (1 - np.cos(1)) * np.array([rate, 2])
    truth = np.exp(-decay[1]) * np.sin(0.5), np.exp(-decay[1]) * np.cos(0.5)
    problem = walk(terminal=tf.sin, jumps=law)
    return problem, lambda t, x: tf.exp(decay[0] * (t - 1)) * tf.sin(x), truth


@pytest.mark.parametrize(("case", "wrong"), [(absorbed, 0.7), (jumping, 2.5)])
def test_the_residual_vanishes_on_the_solution_and_measures_a_wrong_rate(case, wrong):
    problem, exact, truth = case()
    right = check_start(judge(problem, exact, True), True, None)
    assert right.converged and covers(right, *truth, 1e-3, 2e-3)
    found = check_start(judge(problem, case(wrong)[1], True), True, None)
    assert not found.converged and covers(found, *truth, 0.012, 0.03)


def one_date(variance=1.0):
    """The holder may take x at t = ½, and otherwise gets nothing: Bachelier's call."""

    def value(t, x):
        deviation = tf.sqrt(variance * tf.maximum(0.5 - t, 1e-12))
        ratio = tf.clip_by_value(x / deviation, -9, 9)
        call = x * chance(ratio) + deviation * tf.exp(-(ratio**2) / 2) / (2 * np.pi) ** 0.5
        return tf.where(t <= 0.5, call, 0 * x)

    ratio = 0.5**0.5
    truth = 0.5 * stats.norm.cdf(ratio) + ratio * stats.norm.pdf(ratio), stats.norm.cdf(ratio)
    return walk(terminal=lambda x: 0 * x, exercise=[0.5], reward=lambda t, x: x), value, truth


def perpetual(boundary=0.0):
    """With discount ½ and reward 1 − x, it is best to stop at x = 0, and u is exp(−x) above."""

    def value(t, x, boundary=boundary):
        return tf.where(x > boundary, (1 - boundary) * tf.exp(boundary - x), 1 - x)

    problem = walk(
        generator=lambda t, x, y, z: y / 2,
        terminal=lambda x: value(0, x, 0.0),
        exercise="american",
        reward=lambda t, x: 1 - x,
    )
    return problem, value, (np.exp(-0.5), -np.exp(-0.5))


@pytest.mark.parametrize(("case", "wrong"), [(one_date, 2.0), (perpetual, 0.4)])
def test_both_bounds_close_on_the_solution_and_bracket_it_under_a_wrong_one(case, wrong):
    problem, exact, truth = case()
    right = check_start(judge(problem, exact), True, None)
    assert right.bounds[0] <= truth[0] <= right.bounds[1] < right.bounds[0] + 0.012
    assert covers(right, *truth, 0.012, 0.05)
    found = check_start(judge(problem, case(wrong)[1]), True, None)
    assert not found.converged and found.bounds[0] <= truth[0] <= found.bounds[1] < truth[0] + 0.1


def stops_in_regression(problem):
    """Each node of a batch, the share of the path that stops there, and what it earns."""
    model = fbsnns.FBSNN(problem, method="regression", dtype="float64")
    loss = METHODS["regression"].loss(analyse(problem.equation), model.u, model.recipe, 64, False)
    seen, stops = [], loss._stops  # noqa: SLF001
    loss._stops = lambda paths, *rest: seen.append((paths, stops(paths, *rest)))  # noqa: SLF001
    loss(loss.draw(Noise(0, Purpose.TRAINING, "float64")))
    paths, found = seen[0]
    return (part.numpy() for part in (paths.t[1:-1], paths.x[1:-1], *found))


@pytest.mark.slow
def test_regression_reads_a_reward_on_its_date_and_not_just_before():
    problem = call_option(
        exercise=[0.5], reward=lambda t, x: 0 * x + 1e3 * (1 + tf.cast(t >= 0.5, t.dtype))
    )
    t, _, share, reward = stops_in_regression(problem)
    assert (t[share > 0] == 0.5).all() and reward[share > 0].tolist() == [2e3] * 64


@pytest.mark.slow
def test_regression_stops_beyond_a_cap_as_the_check_does():
    problem = walk(terminal=lambda x: tf.clip_by_value(x, 0, 1), exercise="american")
    _, x, share, reward = stops_in_regression(problem)
    assert (x > 1).sum() > 50 and (share[x > 1] == 1).all() and (reward[x > 1] == 1).all()
