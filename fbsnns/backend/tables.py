"""Lookups in sorted tables, on tensors."""

from collections.abc import Sequence

import numpy as np
import tensorflow as tf


def count_up_to(knots: Sequence[float] | np.ndarray, at: tf.Tensor) -> tf.Tensor:
    """How many of the rising `knots` are not above each entry of `at`."""
    if not len(knots):
        return tf.zeros_like(at, tf.int32)
    values = tf.reshape(tf.stop_gradient(at), (-1,))
    found = tf.searchsorted(tf.constant(np.asarray(knots), at.dtype), values, side="right")
    return tf.ensure_shape(tf.reshape(found, tf.shape(at)), at.shape)


def interpolate(
    at: tf.Tensor, knots: np.ndarray, values: np.ndarray
) -> tuple[tf.Tensor, tf.Tensor]:
    """Piecewise-linear `values` (m, c) and their slopes, (..., c), at points (..., 1)."""
    index = count_up_to(knots[1:-1], at[..., 0])
    slopes = np.diff(values, axis=0) / np.diff(knots)[:, None]
    start, base, slope = (
        tf.gather(tf.constant(table, at.dtype), index)
        for table in (knots[:-1, None], values[:-1], slopes)
    )
    return base + slope * (at - start), slope
