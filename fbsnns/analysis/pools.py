"""A best of many, softened: its mean if the entries moved as independent normal variables.

The law of the largest is the product of the entries' laws, read at a few levels. Prices move in
their logarithms. Each entry learns its own drift and spread, and the network corrects the rest.
"""

import keras
import numpy as np
import tensorflow as tf

from fbsnns.analysis.kinks import Kink
from fbsnns.analysis.softening import soft_maximum
from fbsnns.backend.jacobians import for_rows

_TEMPERATURES = np.array([0.5, 0.25, 1.0])  # Of the soft maxima, in deviations of an entry.
FEATURES = 3 + len(_TEMPERATURES)
CODES = 2 + len(_TEMPERATURES)  # The learned weights of each entry.
# Levels around the first soft maximum, in deviations. A crowd's largest has a narrow law.
_LEVELS = 0.9 * np.sinh(0.31 * np.arange(-7, 10))
_BETWEEN = 0.9 * np.sinh(0.31 * np.arange(-8.5, 11))
# The logit of the normal law, as an odd polynomial. It is within 0.5% of the tail up to 4.5.
_LOGIT = 1.59382914, 7.51636925e-2, -9.09581264e-4, 6.77072546e-6
_LOWEST, _HIGHEST = -4.5, 5.5  # The range over which that polynomial is used.
_GAIN = 0.3  # On the entries' own weights, which only correct what the pilot measured.
_LEAST_PRICE = 1e-6  # Of the pool's scale, so that an entry at zero has a logarithm.


def largest(
    kink: Kink, weights: keras.Variable | None, entries: tf.Tensor, h: tf.Tensor
) -> tuple[tf.Tensor, tf.Tensor]:
    """From entries (n, k, m): their softened largest (n, k), and its features (n, k, FEATURES).

    It is exact when the time left, `h` (n, 1), is 0.
    """
    count, sign = kink.shape[-1], kink.logarithm
    spreads, trends = (np.reshape(values, (-1, count)) for values in (kink.entries, kink.trends))
    unit = np.sqrt(np.mean(spreads**2, 1, keepdims=True))
    shape = len(spreads), count, CODES
    codes = tf.zeros(shape, entries.dtype) if weights is None else for_rows(weights, entries)
    codes = tf.reshape(codes, (-1, *shape))
    codes = _GAIN * tf.transpose(codes, (0, 1, 3, 2))
    if sign:
        entries = sign * tf.math.log(tf.maximum(sign * entries, _LEAST_PRICE * np.min(kink.scale)))
    root = tf.sqrt(h)[:, :, None]
    width = root * unit
    # From the largest, or float32 would lose the entries' differences near T.
    top = tf.stop_gradient(tf.reduce_max(entries, -1, keepdims=True))
    places = (entries - top) * tf.math.reciprocal(width) + root * (trends / unit + codes[:, :, 0])
    handicapped = places[:, :, None] + root[..., None] * codes[:, :, 2:]
    soft = soft_maximum(handicapped, _TEMPERATURES)
    center = soft[..., :1]
    sharpness = tf.exp(-codes[:, :, 1]) * (unit / spreads)
    z = ((center - places) * sharpness)[:, :, None] + _LEVELS[:, None] * sharpness[:, :, None]
    z = tf.maximum(tf.minimum(z, _HIGHEST), _LOWEST)
    square = tf.square(z)
    logit = z * (_LOGIT[0] + square * (_LOGIT[1] + square * (_LOGIT[2] + square * _LOGIT[3])))
    below = tf.exp(-tf.reduce_sum(tf.math.log(1 + tf.exp(-logit)), -1))

    def mean(values: np.ndarray | tf.Tensor) -> tf.Tensor:
        """Of values at the places between the levels, summed by parts."""
        # Less a 24th of the second difference, which is what grouping by levels would add.
        values = (26 * values[..., 1:-1] - values[..., 2:] - values[..., :-2]) * (1 / 24)
        return values[..., -1:] - tf.reduce_sum(
            below * (values[..., 1:] - values[..., :-1]), -1, True
        )

    first, second, third = (mean(_BETWEEN**power) for power in (1, 2, 3))
    variance = second - tf.square(first)
    if sign:
        best = sign * tf.exp(sign * (top + width * center)) * mean(tf.exp(sign * width * _BETWEEN))
    else:
        best = top + width * (center + first)
    skew = third - first * (3 * variance + tf.square(first))
    standard = (best - np.reshape(kink.mean, (-1, 1))) / np.reshape(kink.spread, (-1, 1))
    features = [
        standard,
        tf.math.log(variance + 1e-2) + 1,
        skew,
        3 * first,
        2 * (soft[..., 1:] - center),
    ]
    return best[..., 0], tf.concat(features, -1)
