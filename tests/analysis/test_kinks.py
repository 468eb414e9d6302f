import numpy as np
import pytest
import tensorflow as tf
from scipy import stats

import fbsnns
from fbsnns.analysis import softening
from fbsnns.analysis.analysis import analyse
from tests.helpers import linear, small_network, total

X = np.linspace(-2, 3, 11)[:, None]


def payoff_of(terminal, dim=1, **changes):
    problem = linear(x0=np.zeros(dim), diffusion=1, generator=None, terminal=terminal, **changes)
    return analyse(problem.equation).payoff


def step(x):
    return tf.cast(x > 0.5, x.dtype)


@pytest.mark.parametrize(
    "terminal",
    [
        lambda x: tf.nn.relu(x - 0.5),
        lambda x: tf.maximum(x, 0.5) - 0.5,
        lambda x: x - tf.minimum(0.5, x),
        lambda x: (tf.abs(x - 0.5) + x - 0.5) / 2,
        lambda x: tf.clip_by_value(x - 0.5, 0, 1e9),
        lambda x: tf.where(x <= 0.5, 0 * x, x - 0.5),
        lambda x: (x - 0.5) * step(x),
        lambda x: (x - 0.5 + (x - 0.5) * tf.sign(x - 0.5)) / 2,
        lambda x: tf.reduce_max(tf.concat([x - 0.5, 0 * x], 1), 1),
        tf.function(lambda x: tf.nn.leaky_relu(2 * x - 1, 0.5) - (x - 0.5)),
    ],
)
def test_every_spelling_of_a_call_softens_to_the_same_function(terminal):
    found = payoff_of(terminal).kinks
    assert len(found.kinks) == 1 and not found.kinks[0].jumps
    spread = found.kinks[0].spread[0] / round(found.kinks[0].spread[0])
    ratio = (X - 0.5) / spread
    bachelier = spread * (ratio * stats.norm.cdf(ratio) + stats.norm.pdf(ratio))
    np.testing.assert_allclose(softening.evenly(found, tf.constant(X), 1.0), bachelier, 0, 1e-6)


@pytest.mark.parametrize(
    ("terminal", "depths", "jumps"),
    [
        (lambda x: step(total(x)), [1], True),
        (lambda x: tf.where((x[:, 0] > 0) & ~(x[:, 1] > 1), x[:, 2], 0), [1, 1], True),
        (lambda x: tf.cast(tf.reduce_any(x > 1, 1), x.dtype), [1], True),
        (lambda x: tf.nn.relu(tf.reduce_min(x, 1) + 1), [1, 2, 3], False),
        (lambda x: sum(tf.abs(x[:, i] - i) for i in range(3)), [1, 1, 1], False),
        (lambda x: tf.nn.relu(tf.sqrt(tf.maximum(x[:, 0] + 50, 0)) - 7), [1], False),
        (lambda x: tf.nn.relu(x[:, 0] - 4.4), [1], False),
    ],
)
def test_kinks_are_found_and_guards_are_not(terminal, depths, jumps):
    kinks = payoff_of(terminal, 3).kinks.kinks
    assert sorted(k.depth for k in kinks) == depths and any(k.jumps for k in kinks) == jumps


@pytest.mark.parametrize(
    ("terminal", "dim", "obstacle"),
    [
        (lambda x: tf.floor(total(x)), 1, "operation Floor"),
        (lambda x: tf.norm(x, axis=1), 2, "no maximum"),
        (lambda x: tf.where(x > 0, tf.sqrt(x), 0), 1, "not finite"),
        (lambda x: total(tf.abs(x)), 129, "129 kinks, and the limit is 128"),
    ],
)
def test_what_cannot_be_softened_says_why_and_gets_regression(terminal, dim, obstacle):
    problem = linear(x0=np.zeros(dim), generator=None, terminal=terminal)
    model = fbsnns.FBSNN(problem)
    assert model.recipe.method == "regression"
    assert obstacle in model.method.describe(model.blueprint)
    with pytest.raises(ValueError, match=f"cannot be used here.*{obstacle}"):
        fbsnns.FBSNN(problem, method="softened")


@pytest.mark.slow
@pytest.mark.parametrize(
    ("terminal", "options", "method"),
    [
        (lambda x: total(x**2), {}, "residual"),
        (lambda x: (x[:, 0] - x[:, 1]) ** 3, {}, "residual"),
        (lambda x: 1e6 + tf.sin(total(x)), {}, "residual"),
        (lambda x: tf.reduce_logsumexp(x, 1), {}, "residual"),
        (lambda x: total(x**2) + 0.02 * tf.abs(x[:, :1] - 1), {}, "softened"),
        (lambda x: tf.reduce_max(x, 1), {}, "softened"),
        (lambda x: tf.abs(total(x)), {"network": small_network()}, "regression"),
    ],
)
def test_method_follows_the_payoff(terminal, options, method):
    assert (
        fbsnns.FBSNN(linear(x0=np.zeros(5), terminal=terminal), **options).recipe.method == method
    )


def test_a_pole_that_no_path_meets_is_no_kink():
    changes = {"x0": [10], "horizon": 10, "diffusion": lambda t, x, y: 0.15 * x}
    assert analyse(
        linear(terminal=lambda x: -1 / x, generator=None, **changes).equation
    ).payoff.smooth
