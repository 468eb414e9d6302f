"""The cost that a control minimises at each of n points, with its bounds. It is in float64."""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np
import tensorflow as tf

from fbsnns.backend.derivatives import ZERO


class Objective(NamedTuple):
    """`function(a, *point)` is the cost (n, 1) of controls (n, m) between `low` and `high`."""

    function: Callable[..., tf.Tensor]
    point: Sequence[tf.Tensor]
    low: tf.Tensor
    high: tf.Tensor

    def __call__(self, control: tf.Tensor) -> tf.Tensor:
        return self.function(control, *self.point)

    def clip(self, control: tf.Tensor) -> tf.Tensor:
        return tf.minimum(tf.maximum(control, self.low), self.high)

    def tiled(self, copies: int) -> "Objective":
        """With all its points repeated, so that one call serves several controls at each."""
        *point, low, high = (_tiled(part, copies) for part in (*self.point, self.low, self.high))
        return Objective(self.function, point, low, high)

    def with_slope(self, control: tf.Tensor) -> tuple[tf.Tensor, tf.Tensor]:
        with tf.GradientTape(watch_accessed_variables=False) as tape:
            tape.watch(control)
            value = self(control)
        return value, tape.gradient(value, control, unconnected_gradients=ZERO)

    @property
    def near_zero(self) -> tf.Tensor:
        """Where a quadratic is expanded. At zero itself, ‖a‖² written with a root has no slope."""
        return tf.zeros_like(self.low) + 1e-15

    def expansion(self, separable: bool) -> tuple[tf.Tensor, tf.Tensor]:
        """A quadratic's Hessian, which is a diagonal if it is `separable`, and its slope."""
        m = self.low.shape[1]
        directions = np.ones((1, m)) if separable else np.eye(m)
        copies = self.tiled(len(directions))
        control = copies.near_zero
        with tf.GradientTape(watch_accessed_variables=False) as tape:
            tape.watch(control)
            slope = copies.with_slope(control)[1]
        along = joined(directions[:, None] + tf.zeros_like(self.low))
        columns = parted(tape.gradient(slope, control, along, ZERO), len(directions))
        hessian = columns[0] if separable else tf.transpose(columns, (1, 0, 2))
        return hessian, tf.ensure_shape(parted(slope, len(directions))[0], self.low.shape)


def _tiled(value: tf.Tensor, copies: int) -> tf.Tensor:
    return value if copies == 1 else tf.tile(value, [copies] + [1] * (value.shape.rank - 1))


def joined(value: tf.Tensor) -> tf.Tensor:
    """(k, n, m) as (k n, m), in the order of `Objective.tiled`."""
    return tf.reshape(value, (-1, value.shape[2]))


def parted(value: tf.Tensor, copies: int) -> tf.Tensor:
    return tf.reshape(value, (copies, -1, value.shape[1]))
