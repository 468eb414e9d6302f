import keras
import numpy as np
import pytest
import tensorflow as tf

import fbsnns
from fbsnns.equation.identity import fingerprint
from tests.helpers import linear, total

X = np.array([[1.0, 2.0], [3.0, -5.0], [0.5, 1.0]])
POINT = np.zeros((3, 1)), X


@pytest.mark.slow
def test_python_is_never_called_again(tmp_path):
    calls, size, weight = [], 1, tf.Variable(2.0)

    def terminal(x):
        calls.append(1)
        return size * tf.cast(weight, x.dtype) * total(x**2)

    problem = linear(terminal=terminal)
    calls.clear()
    size = 5
    weight.assign(7.0)
    model = fbsnns.FBSNN(problem, dtype="float64", time_steps=2)
    model.compile(jit_compile=False)
    model.fit(epochs=1, steps_per_epoch=1, verbose=0)
    model.save(tmp_path / "m.keras")
    np.testing.assert_allclose(model((POINT[0] + 1, X))["u"][:, 0], 2 * (X**2).sum(1))
    assert not calls
    problem.x0[0] = 9
    assert problem.x0[0] == 0
    with pytest.raises(AttributeError):
        problem.horizon = 2


def test_float64_keeps_its_digits():
    value = linear(terminal=lambda x: total(0.1 * x)).terminal(tf.constant(X + 1e-12))
    np.testing.assert_allclose(value[:, 0], 0.1 * (X + 1e-12).sum(1), 1e-15)


def looped(x):
    return tf.while_loop(lambda i, _: i < 3, lambda i, v: (i + 1, tf.sin(v)), (0, total(x)))[1]


WEIGHTS, LAYER = tf.Variable([0.5, 2.0]), keras.layers.Dense(1, "silu")
LAYER.build((None, 2))


@pytest.mark.parametrize(
    "terminal",
    [
        looped,
        LAYER,
        tf.function(lambda x: total(WEIGHTS * x**2)),
        lambda x: total(tf.gather(WEIGHTS, tf.cast(x > 1, tf.int32)) * x),
        lambda x: tf.map_fn(lambda row: tf.reduce_prod(row), x),
        lambda x: tf.cond(WEIGHTS[0] > 0, lambda: total(x**3), lambda: total(x)),
        lambda x: tf.squeeze(tf.sort(x)[:, 1:], 1) * tf.einsum("ni,ni->n", x, x),
        lambda x: tf.split(x, 2, 1)[1] * tf.reduce_logsumexp(x, 1, keepdims=True),
    ],
)
def test_frozen_function_has_the_same_value_and_slope(terminal):
    def both(function, x):
        with tf.GradientTape() as tape:
            tape.watch(x)
            value = tf.reshape(function(x), (-1,))
        return value, tape.gradient(value, x)

    frozen, x = linear(terminal=terminal).terminal, tf.constant(X, "float32")
    for got in (both(frozen, x), tf.function(both)(frozen, tf.constant(X))):
        for ours, theirs in zip(got, both(terminal, x), strict=True):
            np.testing.assert_allclose(ours, theirs, 1e-5, 1e-6)


@pytest.mark.slow
def test_own_gradient_survives_saving(tmp_path):
    @tf.custom_gradient
    def rounded(x):
        return tf.round(x), lambda upstream: 3 * upstream

    model = fbsnns.FBSNN(linear(terminal=lambda x: total(rounded(x))), method="residual")
    model.save(tmp_path / "m.keras")
    for each in (model, keras.saving.load_model(tmp_path / "m.keras")):
        np.testing.assert_allclose(each(POINT)["du"], 3)


def generator(function):
    return {"generator": tf.function(function)}


def calling(function):
    return {"generator": lambda t, x, y, z: tf.numpy_function(function, [t], t.dtype)}


def pair(sign):
    first, second = [tf.function(tf.sin), tf.function(tf.cos)][::sign]
    return {"generator": lambda t, x, y, z: first(y) - second(y)}


@pytest.mark.parametrize(
    ("first", "second"),
    [
        (generator(lambda t, x, y, z: total(z**2)), generator(lambda t, x, y, z: total(x**2))),
        (generator(lambda t, x, y, z: y - t), generator(lambda t, x, y, z: t - y)),
        (pair(1), pair(-1)),
        (calling(np.sin), calling(np.cos)),
        (calling(np.sin), calling(lambda t: np.sin(t) + (abs(t - 0.95) < 0.002))),
        tuple({"terminal": lambda x, k=k: total(tf.minimum(x, k))} for k in (1e6, 2e6)),
        ({"x0": [1, 1]}, {"x0": [1, 1 + 1e-9]}),
        ({}, {"diffusion": 1.4}),
    ],
)
def test_any_edit_changes_the_identity(first, second):
    def of(changes, **more):
        return fingerprint(linear(**changes, **more).equation)

    assert of(first) == of(first, exact=lambda t, x: t) != of(second)


def test_a_model_refuses_an_edit_to_its_payoff_that_the_hash_cannot_see():
    def problem(bonus):
        def payoff(x):
            return (x[:, 0] + bonus * (x[:, 0] > 2)).astype(x.dtype)

        return linear(terminal=lambda x: tf.numpy_function(payoff, [x], x.dtype))

    model, edited = fbsnns.FBSNN(problem(1)), problem(5)
    assert fingerprint(edited.equation) == model.blueprint.fingerprint
    with pytest.raises(ValueError, match="another terminal"):
        model.problem = edited
