"""What the check's own bank of marks can still be wrong by."""

import numpy as np
import tensorflow as tf

from fbsnns.checks.walker import Points, Walker
from fbsnns.paths import events
from fbsnns.paths.marks import Bank

_POINTS, _MARKS = 64, 1024


def standard_error(walker: Walker, bank: Bank, points: Points) -> float:
    """Of u, from the mean gain of each of some marks along the paths.

    The part of that gain which follows the bank's scores has the error of the long stream, and
    the rest has that of the bank.
    """
    law, weights = walker.equation.jumps, points.weight.ravel()
    assert law
    t, x, y = (part.reshape(len(weights), -1) for part in points[:3])
    weights = np.nan_to_num(weights * law.rate(tf.constant(t), tf.constant(x)).numpy()[:, 0])
    if not weights.sum() > 0:
        return 0.0
    rows = np.searchsorted(np.cumsum(weights), (np.arange(_POINTS) + 0.5) / _POINTS * weights.sum())
    at = ((np.arange(_MARKS) + 0.5) / _MARKS * len(bank.scores)).astype(int)
    marks = np.column_stack([tf.gather(bank.marks, at), np.ones(_MARKS)])
    picks = tf.constant(np.broadcast_to(marks[:, None, None], (_MARKS, 1, _POINTS, marks.shape[1])))
    t, x, y = (tf.constant(part[rows]) for part in (t, x, y))
    gains = events.gains(walker.equation, walker.field, t, x, y, picks)
    gains = gains.numpy()[..., 0].mean(1) * weights.sum() / points.weight.shape[1]
    share = bank.weights.numpy()[:, 0].astype(float)
    design = np.column_stack([np.ones(_MARKS), bank.scores[at]])
    fit = np.linalg.lstsq(design * share[at, None] ** 0.5, gains * share[at] ** 0.5, rcond=None)[0]
    followed = np.mean(share * (bank.scores @ fit[1:]) ** 2) / bank.stream
    return float(
        np.sqrt(followed + np.mean((share[at] * (gains - design @ fit)) ** 2) / len(share))
    )
