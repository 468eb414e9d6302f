"""Path sums for paths that can end early, by leaving the domain or by being stopped."""

import numpy as np
import tensorflow as tf

from fbsnns.backend.derivatives import dot
from fbsnns.equation.equation import Equation
from fbsnns.paths.stepping import Paths, flat


def settled_sums(
    equation: Equation, paths: Paths, z: tf.Tensor, cut: tf.Tensor, worth: tf.Tensor
) -> tf.Tensor:
    """At each step, the hedged and discounted earnings of waiting there.

    At each time but T, a share `cut` (steps, n, 1) of the path ends, and earns `worth`. Its
    later steps still serve as a path that starts from there.
    """
    step = paths.t[1:] - paths.t[:-1]
    growth = (paths.growth + tf.concat([paths.growth[1:], paths.growth[-1:]], 0)) / 2
    discount, keep = tf.exp(step * growth), paths.keep
    after = tf.concat([paths.source[1:], paths.source[-1:]], 0)
    hedge = tf.reshape(dot(flat(z), flat(paths.kick)), step.shape) + paths.gamma_hedge
    cut = tf.concat([cut[1:], tf.ones_like(cut[:1])], 0)
    worth = tf.concat([worth[1:], equation.terminal(paths.x[-1])[None]], 0)
    earned = tf.sqrt(discount) * paths.paid + discount * keep * cut * worth
    own = earned - step * (paths.source + discount * keep * after) / 2 - hedge
    # carried[i, j] is what is left at step j of a unit that waited at step i.
    onward, count = discount * keep * (1 - cut), step.shape[0]
    later = np.arange(count)[:, None, None, None] <= np.arange(count)[:, None, None]
    carried = tf.math.cumprod(tf.where(later, onward, tf.ones_like(onward)), 1, exclusive=True)
    carried = tf.stop_gradient(tf.where(later, carried, tf.zeros_like(carried)))
    return tf.reduce_sum(carried * own, 1)
