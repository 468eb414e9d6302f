"""`interpolate`: a curve or a surface of market data, as a function that a problem can call."""

import contextlib
import itertools
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
import pandas as pd
import tensorflow as tf

from fbsnns.backend import validation
from fbsnns.backend.labels import Axis, by_label, labelled_by
from fbsnns.backend.tables import count_up_to

MAX_AXES, MAX_VALUES = 6, 10**7
SCOPE = "fbsnns.interpolate"  # It marks lookups that can never leave their table.


def interpolate(axes: Sequence[Any], values: Any) -> Callable[..., tf.Tensor]:
    """A function of k tensors of one shape. It is multilinear in the table, and flat outside it.

    Args:
        axes: A list of k rising axes: arrays, or pandas objects such as a frame's index.
        values: The table, with one dimension for each axis. The labels of a pandas object are
            matched to the axes.
    """
    if not isinstance(axes, list | tuple) or not 0 < len(axes) <= MAX_AXES:
        raise ValueError(f"axes must be a list of 1 to {MAX_AXES} axes, got {axes!r:.80}.")
    knots = [_checked_axis(f"axes[{i}]", axis) for i, axis in enumerate(axes)]
    shape = tuple(map(len, knots))
    if np.prod(shape, dtype=float) > MAX_VALUES:
        raise ValueError(f"A table of shape {shape} is past the limit of {MAX_VALUES:,} values.")
    table = _checked_table(values, axes, knots)

    def function(*points: Any) -> tf.Tensor:
        if len(points) != len(knots):
            raise TypeError(f"This table has {len(knots)} axes, but got {len(points)} arguments.")
        types = (p.dtype for p in points if tf.is_tensor(p) and p.dtype.is_floating)
        with tf.name_scope(SCOPE):
            return multilinear(points, next(types, tf.float64))

    def multilinear(points: Sequence[Any], dtype: tf.DType) -> tf.Tensor:
        cells = [
            _cell(axis, tf.cast(tf.convert_to_tensor(p, dtype_hint=dtype), dtype))
            for axis, p in zip(knots, points, strict=True)
        ]
        flat, total = tf.constant(table.ravel(), dtype), 0
        for corner in itertools.product(*cells):
            index, weight = 0, 1
            for size, (own, share) in zip(shape, corner, strict=True):
                index, weight = index * size + own, weight * share
            total += weight * tf.gather(flat, index)
        return total

    return function


def _cell(knots: np.ndarray, at: tf.Tensor) -> list[tuple[tf.Tensor, tf.Tensor]]:
    """The index and the weight of each knot that a point lies between."""
    if len(knots) == 1:
        return [(tf.zeros_like(at, tf.int32), tf.ones_like(at))]
    index = count_up_to(knots[1:-1], at)
    start, rate = (tf.gather(tf.constant(v, at.dtype), index) for v in (knots, 1 / np.diff(knots)))
    share = (tf.minimum(tf.maximum(at, knots[0]), knots[-1]) - start) * rate
    return [(index, 1 - share), (index + 1, share)]


def _checked_axis(name: str, axis: Any) -> np.ndarray:
    knots = validation.array(name, axis)
    if knots.ndim != 1 or not knots.size:
        raise ValueError(
            f"{name} must be a sequence of numbers, got shape {knots.shape}. A curve's one axis "
            "goes in a list too: interpolate([times], rates)."
        )
    if (falls := np.flatnonzero(np.diff(knots) <= 0)).size:
        i = falls[0]
        raise ValueError(
            f"{name} must rise, but entry {i} is {knots[i]:g} and the next is {knots[i + 1]:g}. "
            "Sort the table along it, and drop repeats."
        )
    return knots


def _oriented(frame: pd.DataFrame, axes: Sequence[Any], labels: list[Axis]) -> np.ndarray:
    """A frame's numbers by its labels, which may show that its rows belong to the second axis."""
    if axes[0] is frame.columns and axes[0] is not frame.index:  # Both may have the same labels.
        frame = frame.T
    try:
        return by_label("values", frame, *labels)
    except ValueError:
        with contextlib.suppress(ValueError):
            return by_label("values", frame.T, *labels)
        raise


def _checked_table(values: Any, axes: Sequence[Any], knots: list[np.ndarray]) -> np.ndarray:
    labels = list(map(labelled_by, axes, knots))
    if isinstance(values, pd.DataFrame) and len(axes) == 2:
        values = _oriented(values, axes, labels)
    table = validation.real_array("values", values, *labels)
    shape = tuple(map(len, knots))
    if table.shape != shape:
        turned = " Transpose it, or swap the axes." * (table.shape == shape[::-1])
        raise ValueError(f"values has shape {table.shape}, but the axes have {shape}.{turned}")
    if (holes := np.argwhere(~np.isfinite(table))).size:
        place = ", ".join(f"{axis[i]:g}" for axis, i in zip(knots, holes[0], strict=True))
        raise ValueError(f"values has {len(holes)} holes, the first at ({place}). Fill them.")
    return table
