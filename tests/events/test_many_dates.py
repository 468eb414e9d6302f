"""Events that act seldom among many dates, and the flags that they set."""

import numpy as np
import pytest
import tensorflow as tf
from hypothesis import given
from hypothesis import strategies as st

import fbsnns
from fbsnns import Event
from fbsnns.backend import jacobians
from fbsnns.events.date_kinks import one_way
from fbsnns.paths.noise import Noise, Purpose
from fbsnns.problems.references import black_scholes
from tests.helpers import solve

DAYS = np.arange(1, 61) / 120


def knock_in(*events):
    """A call that counts only once the price has closed below 90."""
    return fbsnns.Problem(
        x0=[100, 0],
        horizon=0.5,
        drift=lambda t, x, y, z: x * [0.1, 0],
        diffusion=lambda t, x, y: x * [0.2, 0],
        generator=lambda t, x, y, z: 0.1 * y,
        terminal=lambda x: x[:, 1] * tf.nn.relu(x[:, 0] - 100),
        events=[
            Event(DAYS, move=lambda t, x: x + (1 - x) * tf.cast(x[:, :1] <= 90, x.dtype) * [0, 1]),
            *events,
        ],
    )


@given(st.integers(1, 12), st.sampled_from([-2.0, 0.25, 1.0]))
def test_a_flag_has_few_values_and_moves_one_way(levels, step):
    count, rng = step * (np.arange(100) % levels), np.random.default_rng(levels)
    price, switch = rng.normal(size=100), np.arange(100) % 2.0
    before = np.column_stack([count, price, switch, count])
    after = np.column_stack([count + step, price + 1, 1 - switch, count])
    assert one_way(before, after).tolist() == [True, False, False, False]


@pytest.mark.slow
def test_points_crowd_where_an_event_acts_and_their_weights_undo_it():
    model = fbsnns.FBSNN(knock_in(Event([0.25], move=lambda t, x: x * [0.97, 1])))
    loss = model.method.loss(model.analysis(), model.u, model.recipe, 256, False)
    noises = (Noise(0, Purpose.TRAINING, "float32", tf.constant(i, "int64")) for i in range(24))
    # The other two thirds are on the dates, or are moved towards them.
    points = np.concatenate([loss.draw(noise).points[2::3] for noise in noises])
    t, price, flag = points.T
    (layers,) = model.u.wrappers
    weights = 1 / layers.density(tf.constant(points[:, :1]), tf.constant(points[:, 1:]))[:, 0]
    dividend = (t > 0.25 - 1 / 120) & (t < 0.25)
    assert layers.facts["flags"] == [1] and dividend.mean() > 0.15
    assert ((price < 92) & (flag < 0.5)).mean() > 0.1
    assert np.average(dividend, weights=weights) == pytest.approx(1 / 60, rel=0.15)
    assert np.average(t, weights=weights) == pytest.approx(0.25, rel=0.05)


@pytest.mark.slow
def test_a_step_on_very_many_dates_is_still_softened():
    model = fbsnns.FBSNN(fbsnns.problems.get("discrete-barrier", dates=1250))
    assert model.recipe.method == "softened" and model.u.wrapping.sheet.usual is not None


def test_a_rows_share_scales_its_gradient_in_the_weights_alone():
    weight, x = tf.Variable([[2.0]]), tf.constant([[1.0], [3.0]])
    with jacobians.RowTape() as rows, tf.GradientTape() as tape:
        tape.watch(x)
        with jacobians.counting(tf.constant([[0.0], [0.5]])):
            y = jacobians.product(x, weight)
        y += jacobians.product(10 * x, weight)
    np.testing.assert_allclose(rows.jacobian(y, [weight])[0], [[10], [31.5]])
    np.testing.assert_allclose(tape.gradient(y, x), [[22], [22]])


@pytest.mark.slow
def test_a_knock_in_is_worth_the_call_less_the_knock_out():
    out = fbsnns.problems.get("discrete-barrier", dates=len(DAYS), barrier=90)
    knocked_out = out.exact(np.zeros((1, 1)), out.x0[None]).item()
    truth = black_scholes(100, 100, 0.5, 0.1, 0.1, 0.2) - knocked_out
    solution = solve(knock_in(), 0.1)
    assert abs(solution.y0 - truth) <= solution.y0_error < 0.1 * truth
    assert np.isfinite(solution.z0_error[0]) and np.isinf(solution.z0_error[1])
