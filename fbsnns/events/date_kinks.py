"""What pilot paths show of the rule of dated events: its kinks, and the size of what it pays."""

from collections.abc import Callable

import numpy as np
import tensorflow as tf

from fbsnns.analysis import kinks
from fbsnns.analysis.kinks import Kinks, UnsoftenableError
from fbsnns.analysis.payoff import enough_rows, is_smooth
from fbsnns.analysis.softening import evenly
from fbsnns.backend.graphs import Graph

_STILL = 1e-6  # A pay whose variance is this share of the next one has not moved yet.
_SAMPLE = 4096  # Pairs of a pilot path and a date, on which the kinks are measured.
_RESOLVED = 25  # With more dates, the test of smoothness rounds each kink as for this many.
_WIDE = 2.2  # Times the paths' usual distance, so that a switch six deviations out is crossed.


def find(
    rule: Callable[[tf.Tensor], tf.Tensor], rows: np.ndarray, scale: np.ndarray
) -> tuple[Kinks, str]:
    """The rule's kinks, or else none and why they cannot be softened.

    `rows` (2, n, ·) are its input at both ends of a span. The states come first, with this `scale`.
    """
    spec, dim = [tf.TensorSpec((None, rows.shape[2]), "float64")], len(scale)
    # An autocall's pay and its end read the same switch, which is then softened as one.
    graph = Graph.trace(Graph.trace(rule, spec).run_without_repeats, spec)
    rows = rows[:, (rows[:, :, dim] > 0).all(0)]  # Nothing comes before t = 0.
    if not rows.size:
        return Kinks(graph, []), ""
    # Smoothness is tested on the scale of whole paths, which one span of many is far below.
    width = max(1.0, len(np.unique(rows[1, :, dim])) / _RESOLVED) ** 0.5
    rows = rows[:, np.random.default_rng(0).permutation(rows.shape[1])[:_SAMPLE]]
    # Only the states that move within a span need u to be smooth in them.
    moving = (rows[0] != rows[1]).any(0)
    scale = np.where(moving, np.pad(scale, (0, len(moving) - dim)), 1e-300)

    def total(points: tf.Tensor) -> tf.Tensor:
        packed = evenly(found, points, width)
        return tf.reduce_sum(packed * np.linspace(1, 2, packed.shape[1]), 1, keepdims=True)

    try:
        found = kinks.find(graph, rows, np.where(moving, _wider(rows[1]), rows[1]), pathwise=True)
        if not is_smooth(total, rows[1, : enough_rows(len(scale))], scale):
            raise UnsoftenableError("they are not smooth even with their kinks rounded")
    except UnsoftenableError as obstacle:
        return Kinks(graph, []), f"its events cannot be softened, for {obstacle}"
    return found, ""


def _wider(points: np.ndarray) -> np.ndarray:
    """Further from their middle. A price stays positive."""
    middle, positive = np.nanmedian(points, 0), (points > 0).all(0)
    ratio = np.where(positive, points, 1) / np.where(positive, middle, 1)
    return np.where(positive, middle * ratio**_WIDE, middle + _WIDE * (points - middle))


def typical_payment(pays: np.ndarray, sides: np.ndarray) -> float:
    """Of a whole path, from its `pays` (dates, n, m). What needs a choice counts once."""
    if not len(pays):
        return 0.0
    paid = pays[..., sides == 0].sum((0, 2)) + np.abs(pays[..., sides != 0]).sum(2).mean(0)
    return float(np.nan_to_num(np.nanstd(paid) + np.abs(np.nanmean(paid)) / 2))


def passing_change(early: np.ndarray, pays: np.ndarray) -> float:
    """How far choices' pays (dates, n, m) move in a span, times the share that then fades.

    The value of waiting follows a change that lasts. So only this part of it widens the kink of
    a choice for certain. `early` has the pays at the states of one span before.
    """
    sound = np.isfinite(early + pays).all((0, 2))
    if not pays[:, sound].size:
        return 0.0
    early, pays = (each[:, sound] - each[:, sound].mean(1, keepdims=True) for each in (early, pays))
    change = pays - early
    fades = -(change * early).sum((0, 1)) / ((early**2 + _STILL * pays**2).sum((0, 1)) + 1e-300)
    return float((fades.clip(0, 1) * change.std((0, 1))).max())
