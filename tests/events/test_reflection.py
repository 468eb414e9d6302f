"""Reflecting walls: their input, the least push, the mirrored step, the check and whole solves."""

import keras
import numpy as np
import pytest
import tensorflow as tf
from hypothesis import given
from hypothesis import strategies as st

import fbsnns
from fbsnns import Event, Reflection
from fbsnns.backend.derivatives import Jet
from tests.helpers import assert_on_the_device, check_point, covers, judge, jumps, solve, total


def floor(t, x):
    return x


def walk(reflection, x0=(0.5,), terminal=lambda x: total(x**2), **changes):
    return fbsnns.Problem(x0=x0, horizon=1, terminal=terminal, reflection=reflection, **changes)


@pytest.mark.parametrize(
    ("reflection", "words"),
    [
        (Reflection(lambda t, x: x - 1), "x0 is outside the walls: entry 0 .* is -0.5"),
        (Reflection(floor, direction=[[1, 0], [1, -1]]), r"direction\[1\] points outwards"),
        (Reflection(floor, direction=[[0, 1], [0, 1]]), r"direction\[0\] .* along its wall"),
        (Reflection(floor, direction=[1, 0, 0]), r"direction must have shape \(2, 2\)"),
        (Reflection(lambda t, x: x > 0), "not truth values"),
        (Reflection(lambda t, x: 1 + t), "does not read x"),
        (Reflection(floor, pay=[1, 2, 3]), "reflection.pay must be one value"),
        (Reflection(lambda t, x: 1 - total(x**2), direction=[1, 0]), "points outwards .* at x ="),
        (floor, "reflection must be a fbsnns.Reflection"),
    ],
)
def test_a_bad_reflection_is_named_before_training(reflection, words):
    with pytest.raises((ValueError, TypeError), match=words):
        fbsnns.FBSNN(walk(reflection, (0.5, 0.5)))


def test_what_cannot_be_combined_is_refused_by_name():
    with pytest.raises(ValueError, match="recipe='paper' cannot solve a problem with reflection"):
        fbsnns.FBSNN(walk(Reflection(floor)), "paper")
    with pytest.raises(ValueError, match="reflection cannot be combined with hessian"):
        walk(Reflection(floor), hessian="diagonal", generator=lambda t, x, y, z, gamma: y)


def pushed(reflection, *points):
    event = walk(reflection, (0.3, 0.3)).equation.events[0]
    x = tf.constant(points, "float64")
    return (part.numpy() for part in event.push(0 * x[:, :1], x))


@given(st.floats(-2, 2), st.floats(-2, 2))
def test_two_queues_in_a_row_get_the_least_push(first, second):
    """An empty first queue sends nothing on, so its push takes from the second."""
    x, paid = pushed(Reflection(floor, [2, 3], [[1, -1], [0, 1]]), [first, second])
    pushes = max(-first, 0), max(max(-first, 0) - second, 0)
    expected = first + pushes[0], second - pushes[0] + pushes[1]
    np.testing.assert_allclose(
        [*x[0], paid.item()], [*expected, np.dot([2, 3], pushes)], atol=1e-12
    )


def test_the_push_on_a_curved_wall_and_in_a_wide_corner_is_to_the_nearest_point():
    x, paid = pushed(Reflection(lambda t, x: 1 - total(x**2), 1), [0.9, 1.2], [0, 0])
    np.testing.assert_allclose(np.hstack([x, paid]), [[0.6, 0.8, 0.5], [0, 0, 0]], atol=1e-4)
    x, _ = pushed(Reflection(lambda t, x: x @ [[0.2, -0.2], [1, 1]]), [0, -1])
    np.testing.assert_allclose(x, 0, atol=1e-3)


@pytest.mark.parametrize("keyword", ["reflection", "domain"])
def test_a_face_that_is_a_norm_leaves_u_a_hessian_in_float32(keyword):
    def ball(t, x):
        return 1 - tf.norm(x, axis=1)

    given = {keyword: ball if keyword == "domain" else Reflection(ball)}
    model = fbsnns.FBSNN(fbsnns.Problem(x0=[0.2] * 3, horizon=1, terminal=total, **given))
    x = tf.constant([[0.1, 0.2, 0.3], [1, 1, 1]])
    assert np.isfinite(Jet(model.u, 0 * x[:, :1], x).times(tf.ones_like(x))).all()


def squares(t, x):
    return total(x**2) + 1 - t


@pytest.mark.slow
@pytest.mark.parametrize("trusted", [False, True])
def test_the_check_pays_for_each_push_and_rejects_a_u_that_does_not(trusted):
    """x² + 2x + 1 − t has the slope 2 at the wall, so it is u only if a push pays −2."""

    def formula(t, x):
        return squares(t, x) + 2 * x

    def found(pay):
        problem = walk(Reflection(floor, pay), terminal=lambda x: formula(1, x))
        return check_point(judge(problem, formula, trusted), 0, problem.x0)

    right, wrong = found(-2), found(0)
    assert right.converged and covers(right, 2.25, 3, 0.02, 0.05)
    # E|½ + W| − ½ is the mean push, and its slope in x is 2Φ(½) − 2.
    assert covers(wrong, 2.25 + 2 * 0.3955931, 3 - 2 * 0.6170751, 0.15, 0.35)
    assert "u is not the solution" in wrong.reason


def test_the_check_starts_on_a_wall_but_not_beyond_it():
    estimator = judge(walk(Reflection(floor), (0.0,)), squares)
    assert covers(check_point(estimator, 0, np.zeros(1)), 1, 0, 0.01, 0.1)
    with pytest.raises(ValueError, match="x is outside the walls of reflection"):
        check_point(estimator, 0, -np.ones(1))


@pytest.mark.slow
def test_a_corner_at_the_wall_is_learned_saved_and_served(tmp_path):
    """g = x meets the wall at a slope, and u is E|x + W| plus the pushes' pay."""
    problem = walk(Reflection(floor, 0.5), terminal=lambda x: x)
    solution = solve(problem, 0.3, out=tmp_path)
    assert (
        solution.converged
        and abs(solution.y0 - (0.5 + 1.5 * 0.3955931)) <= solution.y0_error < 1e-3
    )
    assert abs(solution.z0 - (1 - 1.5 * 0.6170751)) <= solution.z0_error < 5e-3
    assert solution.gradient(0.5, [0]).item() == pytest.approx(-0.5, abs=5e-3)
    along = solution.paths(2000, 100)
    assert along.x.min() >= 0 and along.paid[:, -1].mean() == pytest.approx(0.1978, abs=0.02)
    loaded, point = (
        keras.saving.load_model(tmp_path / "model.keras"),
        np.float32([[[0.5]], [[-0.2]]]),
    )
    served = tf.saved_model.load(str(tmp_path / "saved_model")).signatures["serving_default"]
    for outputs in (loaded(tuple(point)), served(t=point[0], x=point[1])):
        np.testing.assert_allclose(outputs["u"][0], solution.value(0.5, [0]) + 0.1, 1e-5)
    loaded.problem = problem
    with pytest.raises(ValueError, match="another reflection"):
        loaded.problem = walk(Reflection(floor, 0.6), terminal=lambda x: x)
    assert_on_the_device(solution.model)


@pytest.mark.slow
def test_a_far_wall_changes_nothing():
    solution = solve(walk(Reflection(lambda t, x: x + 9, 1), terminal=tf.cos), 0.1)
    assert solution.converged
    assert abs(solution.y0 - np.cos(0.5) * np.exp(-0.5)) <= solution.y0_error < 2e-4


@pytest.mark.slow
def test_it_combines_with_a_family_jumps_and_dated_events():
    """With a pay of −1, each push gives back what it adds, so u is as if there were no wall."""
    problem = walk(
        Reflection(floor, -1),
        terminal=lambda x, bonus: x + bonus,
        parameters={"bonus": (1, 2)},
        jumps=jumps(0.5, lambda rng, n: np.ones((n, 1)), lambda t, x, mark: -0.6 * mark),
        events=[Event([0.5], pay=1, move=lambda t, x: x - 0.4)],
    )
    solution = solve(problem, 0.05)
    assert solution.converged and abs(solution.y0 - 2.3) <= solution.y0_error < 5e-3
    assert abs(solution.z0 - 1) <= solution.z0_error < 0.02


@pytest.mark.slow
def test_it_combines_with_early_exercise():
    """The holder may take x² at ½, in place of 1 at T. A free push leaves the law of |½ + W|."""
    problem = walk(
        Reflection(floor), terminal=lambda x: 1 + 0 * x, exercise=[0.5], reward=lambda t, x: x**2
    )
    normal = np.linspace(-8, 8, 100_001)
    truth = np.average(np.maximum((0.5 + 0.5**0.5 * normal) ** 2, 1), 0, np.exp(-(normal**2) / 2))
    solution = solve(problem, 0.2)
    assert solution.converged and abs(solution.y0 - truth) <= solution.y0_error < 5e-3
