"""The stencil against nested tapes, the Jacobian against differences, and the step itself."""

import dataclasses

import keras
import numpy as np
import pytest
import tensorflow as tf
from hypothesis import given
from hypothesis import strategies as st

import fbsnns
from fbsnns.backend.jacobians import RowTape
from fbsnns.methods.gauss_newton import GaussNewton, System
from fbsnns.paths.noise import Noise, Purpose
from tests.helpers import call_option, jumps, linear, small_network, total

PROBLEMS = {
    "nonlinear": lambda: linear(
        terminal=lambda x: total(tf.sin(x)), correlation=[[1, 0.6], [0.6, 1]]
    ),
    "barrier": lambda: call_option(domain=lambda t, x: x - 90),
    "jumps": lambda: call_option(jumps=jumps()),
    "best of five": lambda: fbsnns.problems.get("best-of", dim=5),
}


def stirred(problem):
    """A float64 model whose weights all matter, its loss, and one batch."""
    model, rng = fbsnns.FBSNN(problem, dtype="float64"), np.random.default_rng(0)
    assert model.recipe.gauss_newton
    for weight in model.u.trainable_variables:
        weight.assign_add(0.1 * rng.normal(size=weight.shape))
    loss = model.method.loss(model.analysis(), model.u, model.recipe, 16, False)
    batch = loss.draw(Noise(0, Purpose.TRAINING, "float64", tf.constant(3, "int64")))
    return model, loss, batch._replace(mixing=1 + 0 * batch.mixing)


@pytest.mark.slow
@pytest.mark.parametrize("name", PROBLEMS)
def test_the_stencil_gives_the_tapes_residual_and_its_own_derivative(name):
    model, loss, batch = stirred(PROBLEMS[name]())
    loss._landed = model.u.continuation_value  # noqa: SLF001  # It holds far landings fixed.
    with RowTape() as tape:
        (residuals,), logged = loss.squares(batch)
    assert float(logged) == pytest.approx(float(loss(batch).logged), rel=1e-4)
    weights, rng = model.u.trainable_variables, np.random.default_rng(1)
    blocks = tape.jacobian(residuals, weights)
    moves = [rng.normal(size=weight.shape) for weight in weights]
    shares = [block.numpy() @ move.ravel() for block, move in zip(blocks, moves, strict=True)]
    sides = []
    for step in (1e-3, -2e-3):
        for weight, move in zip(weights, moves, strict=True):
            weight.assign_add(step * move)
        sides.append(loss.squares(batch).residuals[0].numpy()[:, 0])
    slope = (sides[0] - sides[1]) / 2e-3

    def miss(found):
        return np.linalg.norm(found - slope) / np.linalg.norm(slope)

    assert miss(sum(shares)) < 1e-3
    assert all(miss(sum(shares) - share) > 2e-3 for share in shares), "a weight does not count"


def test_a_stencil_that_reaches_across_a_face_is_left_out():
    _, loss, batch = stirred(PROBLEMS["barrier"]())
    points = np.tile([0.5, 91.0], (16, 1))
    points[0, 1] = 90 + 1e-5
    residuals = loss.squares(batch._replace(points=tf.constant(points))).residuals[0].numpy()
    assert residuals[0] == 0 and 0 < abs(residuals[1]) < 10


def descend(optimizer, weight, matrix, target):
    residuals = tf.constant(matrix @ weight.numpy()[:, None] - target)
    system = System(residuals, tf.constant(matrix), (0,))
    return float(optimizer.descend([system], tf.reduce_mean(residuals**2), [weight]))


def started(size):
    weight, optimizer = keras.Variable(np.zeros(size), dtype="float64"), GaussNewton()
    optimizer.xla = False
    optimizer.build([weight])
    return optimizer, weight


@pytest.mark.slow
@given(st.integers(0, 1000), st.integers(1, 3))
def test_an_ill_conditioned_system_with_repeated_rows_is_solved(seed, repeats):
    rng = np.random.default_rng(seed)
    matrix = np.tile(np.linalg.qr(rng.normal(size=(4, 4)))[0] * [1, 0.3, 0.03, 0.01], (repeats, 1))
    answer, (optimizer, weight) = rng.uniform(-0.3, 0.3, 4), started(4)
    for _ in range(30):
        descend(optimizer, weight, matrix, matrix @ answer[:, None])
    np.testing.assert_allclose(weight.numpy(), answer, atol=5e-3)


def test_a_step_that_leads_to_a_nan_is_taken_back_and_tried_with_more_damping():
    (optimizer, weight), matrix, target = started(2), np.eye(2), np.ones((2, 1))
    first, bold = descend(optimizer, weight, matrix, target), weight.numpy()
    assert descend(optimizer, weight, np.nan * matrix, target) == first
    assert not weight.numpy().any() and all(np.isfinite(v).all() for v in optimizer.variables)
    descend(optimizer, weight, matrix, target)
    assert 0 < weight.numpy()[0] < bold[0] / 3
    logs = [descend(optimizer, weight, np.nan * matrix, target) for _ in range(5)]
    assert np.isfinite(logs[0]) and np.isnan(logs[-1]), "a NaN that stays must end training"


@pytest.mark.slow
def test_the_structure_chooses_the_optimiser():
    def chosen(problem, **options):
        return fbsnns.FBSNN(problem, **options).recipe.gauss_newton

    def narrow(x):
        return tf.cast(tf.sin(tf.cast(total(x), tf.float32)), x.dtype)

    assert chosen(linear()) and not chosen(linear(), network=small_network())
    assert not chosen(linear(terminal=narrow)), "its differences would be rounding"


def test_many_dates_of_exercise_get_more_steps():
    few, many = (fbsnns.FBSNN(fbsnns.problems.get("american-put", dates=n)) for n in (12, 50))
    assert many.recipe.steps == 2 * few.recipe.steps


@pytest.mark.slow
def test_more_effort_goes_to_points_probes_and_width_and_past_a_limit_to_steps():
    problem = fbsnns.problems.get("geometric-basket")

    def sizes(effort):
        model = fbsnns.FBSNN(problem, effort=effort)
        recipe = model.recipe
        loss = model.method.loss(model.analysis(), model.u, recipe, 4, False)
        signs = loss.adopt(tf.zeros((1, 4, problem.dim)), Noise(0, Purpose.TRAINING, "float32", 0))
        return np.array([recipe.steps, recipe.paths, len(signs.signs) - 1, recipe.width])

    assert (sizes(4) == 2 * sizes(1)).all()
    assert (sizes(64) / sizes(16)).tolist() == [4, 1, 1, 1]


@pytest.mark.slow
def test_an_optimiser_of_the_users_gets_the_steps_that_gradients_need():
    model = fbsnns.FBSNN(linear(), effort=0.1)
    planned = model.recipe
    model.compile(keras.optimizers.Adam(1e-3), jit_compile=False)
    model.fit(epochs=0, verbose=0)
    changes = {"gauss_newton": False, "steps": 500, "rate": model.recipe.rate}
    assert planned.steps < 200 and model.recipe == dataclasses.replace(planned, **changes)
