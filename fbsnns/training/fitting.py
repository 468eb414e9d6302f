"""A least-squares fit of a model to a stored u, whose form may be any other.

At points (t, x) of fresh paths, it minimises the mean of

    (v − u)² + ‖s ∘ (Dv − Du)‖²

over the weights of the model's v. Here s holds the states' scales. The slopes count because the
PDE's residual reads derivatives, which a fit of the values alone would leave rough.
"""

from typing import Any

import numpy as np
import tensorflow as tf

from fbsnns.backend import compilation
from fbsnns.backend.derivatives import ZERO, dot, value_and_gradient
from fbsnns.backend.precision import strict_arithmetic
from fbsnns.checks.diagnosis import fresh_points
from fbsnns.methods.ansatz import Ansatz
from fbsnns.methods.optimizers import SOAP, QuadraticDecay
from fbsnns.paths.numerics import Numerics
from fbsnns.value.function import ValueFunction

_POINTS, _BATCH, _STEPS, _RATE = 2**14, 256, 500, 5e-3


def fit_to(stored: ValueFunction, v: Ansatz, numerics: Numerics, strategy: Any) -> None:
    """Change the weights of v. If the horizons differ, u is read at the same share of its own."""
    with strict_arithmetic():
        sample = _sample(stored, v, numerics)
        if not (count := len(sample[0])):
            return
        sample, weights = [tf.constant(part) for part in sample], v.trainable_variables
        with strategy.scope():
            optimizer = SOAP(QuadraticDecay(_RATE, _STEPS))
            optimizer.xla = False
            optimizer.build(weights)

        def step(rows: tf.Tensor) -> None:
            t, x, y, z = (tf.gather(part, rows) for part in sample)
            with tf.GradientTape() as tape:
                value, gradient = value_and_gradient(v.continuation_value, t, x)
                slopes = (gradient - z) * v.x_scale
                squares = tf.reduce_mean(tf.square(value - y) + dot(slopes, slopes))
                # The logarithm has the same minimum, and a gradient that is free of u's units.
                loss = tf.math.log(squares + np.finfo(v.dtype).tiny)
            gradients = tape.gradient(loss, [w.value for w in weights], unconnected_gradients=ZERO)
            optimizer.apply(gradients, weights)

        run = compilation.as_graph(lambda rows: strategy.run(step, (rows,)))
        for rows in np.random.default_rng(0).integers(count, size=(_STEPS, _BATCH)):
            run(tf.constant(rows))


def _sample(stored: ValueFunction, v: Ansatz, numerics: Numerics) -> list[np.ndarray]:
    """t, x, and the stored continuation value and its gradient, where v has them to learn."""
    ours, theirs = v.form.blueprint, stored.facts
    parameters = [ours.states + ours.parameters.index(name) for name in theirs.parameters.names]

    def target(t: tf.Tensor, x: tf.Tensor) -> tf.Tensor:
        t, x = t * (theirs.horizon / ours.horizon), tf.cast(x, stored.dtype)
        x = tf.gather(x, [*range(ours.states), *parameters], axis=1)
        return tf.cast(stored.continuation_value(tf.cast(t, stored.dtype), x), v.dtype)

    t, x, last = fresh_points(numerics, target, v.dtype)
    rows = np.random.default_rng(0).permutation(np.flatnonzero(~last))[:_POINTS]
    t, x = v.wrapping.collocation_times(v, tf.constant(t[rows])), tf.constant(x[rows])
    sample = [part.numpy() for part in (t, x, *value_and_gradient(target, t, x))]
    kept = np.isfinite(np.hstack(sample)).all(1) & v.inside(t, x).numpy()[:, 0]
    return [part[kept] for part in sample]
