"""Where the events of a date do something, and which states are flags.

In a span of length Δ the residual holds the change that the next date makes to u, divided by Δ.
Among many dates, an event that acts seldom thus has a large residual on a set that few points meet.
So points are drawn with a density that follows its activity, and their residuals are divided by it.
"""

import numpy as np
import tensorflow as tf

from fbsnns.analysis.kinks import Kinks
from fbsnns.analysis.softening import evenly
from fbsnns.events.clauses import Clauses

_FEW_DATES = 25  # Up to here, each training path has a point in every span.
_REACH = 1.5  # Of a kink's activity, in deviations over one span.
_SHARE = 0.4  # The points that a rare activity gets, beside those that cover the paths evenly.
_MOST_LEVELS = 16  # A state that takes more values is no flag or count.
_HALFWAY = 4  # One point in so many has its flags between two values.
_SCATTER = 0.754878  # The multiples of this number fill [0, 1] evenly.


def of(kinks: Kinks, rows: tf.Tensor, count: int) -> tf.Tensor:
    """The size of each pay, end and state's move, from the rule's input and its `count` events."""
    pays, ends, moved = Clauses.unpacked(evenly(kinks, rows, _REACH), count)
    dim = rows.shape[1] - 1 - count
    return tf.abs(tf.concat([pays, ends, moved[:, :dim] - rows[:, :dim]], 1))


def usual(kinks: Kinks, rows: np.ndarray, count: int, dates: int) -> np.ndarray | None:
    """The mean of each activity on pilot paths, or None if the dates are few."""
    if dates <= _FEW_DATES:
        return None
    return np.nan_to_num(np.nanmean(of(kinks, tf.constant(rows), count), 0))


def density(activity: tf.Tensor, mean: np.ndarray, dates: int) -> tf.Tensor:
    """Of the points, (n, 1). It is 1 unless some activity is far above its `mean`."""
    ratio = tf.reduce_max(activity * (mean > 0) / np.where(mean > 0, mean, 1), 1, keepdims=True)
    ratio = tf.where(tf.math.is_finite(ratio), ratio, tf.zeros_like(ratio))
    return tf.maximum(_SHARE * tf.minimum(ratio, dates), 1)


def flag_moves(x: np.ndarray, moved: np.ndarray) -> np.ndarray | None:
    """Each flag's least step, with its sign, and its last value: (2, d), with 0 for other states.

    A flag takes few values, and events move it in one direction only. So does a count of rights.
    """
    found = np.zeros((2, x.shape[1]))
    for i, (before, after) in enumerate(zip(x.T, moved.T, strict=True)):
        levels, signs = np.unique([before, after]), set(np.sign(after - before)) - {0}
        if len(levels) <= _MOST_LEVELS and signs in ({1}, {-1}):
            found[:, i] = min(signs) * np.diff(levels).min(), levels[-1 if 1 in signs else 0]
    return found if found.any() else None


def unchanged(moves: np.ndarray, x: tf.Tensor, moved: tf.Tensor) -> tf.Tensor:
    """The chance that no flag has changed, (n, 1), in a softened move."""
    changes = (moved - x) * (moves[0] != 0) / np.where(moves[0], moves[0], 1)
    return tf.nn.relu(1 - tf.reduce_max(tf.abs(changes), 1, keepdims=True))


def halfway(moves: np.ndarray, x: tf.Tensor) -> tf.Tensor:
    """Points (n, d), some of which have their flags part of the way to the next value."""
    rows, (steps, last) = np.arange(x.shape[0])[:, None], moves
    room = tf.clip_by_value((last - x) / np.where(steps, steps, 1), 0, 1)
    return x + room * ((rows % _HALFWAY == 0) * (rows * _SCATTER % 1) * steps)
