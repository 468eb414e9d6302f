"""The step near a Feller boundary: a value at which a state's noise dies, but that it can reach.

A square root at zero is one. A plain step would cross it, so there the step comes from a law
that stays inside, with the right mean and variance: the quadratic-exponential scheme of Andersen,
"Efficient simulation of the Heston stochastic volatility model" (2007).
"""

import math

import numpy as np
import tensorflow as tf

# Andersen's ψ is a step's variance over the squared distance from the boundary.
_NEAR = 0.03  # Below this ψ, a normal step crosses less than once in 10⁸ times.
_SWITCH = 1.5  # His value of ψ between the quadratic law and the exponential one.
DIED = 0.25  # The noise has died at a boundary if its variance there is below this share.
_LARGEST, _SMALLEST = 1e12, 1e-30  # These keep float32 finite.


def held(boundaries: np.ndarray, x: tf.Tensor, where: tf.Tensor) -> tf.Tensor:
    return tf.where(where, tf.minimum(tf.maximum(x, boundaries[0]), boundaries[1]), x)


def inside(boundaries: np.ndarray, x: tf.Tensor) -> tf.Tensor:
    return (x >= boundaries[0]) & (x <= boundaries[1])


def nearest(boundaries: np.ndarray, x: tf.Tensor, where: tf.Tensor, rest: tf.Tensor) -> tf.Tensor:
    """The nearer boundary of some entries of x, and `rest` for the others."""
    low, high = (tf.constant(side, x.dtype) for side in boundaries)
    return tf.where(where, tf.where(x - low <= high - x, low, high), rest)


def increment(
    boundaries: np.ndarray, mean: tf.Tensor, variance: tf.Tensor, unit: tf.Tensor
) -> tuple[tf.Tensor, tf.Tensor]:
    """Which states (n, d) are near a boundary, and their moves from `mean` on normal `unit`."""
    below, above = mean - boundaries[0], boundaries[1] - mean
    room, one = tf.minimum(below, above), tf.ones_like(mean)
    near = (room > 0) & (variance > _NEAR * room**2)
    room, side = tf.where(near, room, one), tf.where(below <= above, one, -one)
    psi, unit = tf.where(near, tf.minimum(variance / room**2, _LARGEST), one), side * unit
    inverse = 2 / tf.minimum(psi, _SWITCH)
    centre = inverse - 1 + tf.sqrt(inverse * (inverse - 1))
    quadratic = (tf.sqrt(centre) + unit) ** 2 / (1 + centre)
    leaves, tail = 2 / (psi + 1), tf.maximum(tf.math.erfc(unit / math.sqrt(2)) / 2, _SMALLEST)
    exponential = tf.nn.relu(tf.math.log(leaves / tail)) / leaves
    return near, side * room * (tf.where(psi <= _SWITCH, quadratic, exponential) - 1)
