"""What pilot paths show of dated events: their kinks, their flags and the size of what they pay."""

from collections.abc import Callable

import numpy as np
import tensorflow as tf

from fbsnns.analysis import kinks
from fbsnns.analysis.kinks import Kinks, UnsoftenableError
from fbsnns.analysis.payoff import enough_rows, is_smooth
from fbsnns.analysis.softening import evenly
from fbsnns.backend.graphs import Graph
from fbsnns.equation.equation import Equation
from fbsnns.equation.event import Pilot

_STILL = 1e-6  # A pay whose variance is this share of the next one has not moved yet.
_SAMPLE = 4096  # Pairs of a pilot path and a date, on which the kinks are measured.
FEW_DATES = 25  # Up to here, each training path has a point in every span.
_WIDE = 2.2  # Times the paths' usual distance, so that a switch six deviations out is crossed.
_MOST_LEVELS = 16  # A state that takes more values is no flag or count.


def find(
    rule: Callable[[tf.Tensor], tf.Tensor], rows: np.ndarray, scale: np.ndarray, spans: int
) -> tuple[Kinks, str]:
    """The rule's kinks, or else none and why they cannot be softened.

    `rows` (2, n, ·) are its input at both ends of one of so many `spans`. The states come first,
    with this `scale`.
    """
    spec = [tf.TensorSpec((None, rows.shape[2]), "float64")]
    # An autocall's pay and its end read the same switch, which is then softened as one.
    graph = Graph.trace(Graph.trace(rule, spec).run_without_repeats, spec)
    if not rows.size:
        return Kinks(graph, []), ""
    # Smoothness is tested on the scale of whole paths, which one span of many is far below.
    width = max(1.0, spans / FEW_DATES) ** 0.5
    rows = rows[:, np.random.default_rng(0).permutation(rows.shape[1])[:_SAMPLE]]
    # Only the states that move within a span need u to be smooth in them.
    moving = (rows[0] != rows[1]).any(0)
    scale = np.where(moving, np.append(scale, 0), 1e-300)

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


def reversion(equation: Equation, pilot: Pilot) -> np.ndarray:
    """κ and m, (2, d), for each state whose drift is κ (m − x) with κ > 0. Else both are 0."""
    t, x = pilot.thinned().points()
    drift = (equation.drift(t, x, 0 * t, 0 * x) + 0 * x).numpy()
    moves, pulls = (each - each.mean(0) for each in (x.numpy(), drift))
    rate = -(moves * pulls).sum(0) / (moves**2).sum(0)
    affine = ((pulls + rate * moves) ** 2).sum(0) < _STILL * (pulls**2).sum(0)
    # Beyond a face, the user's functions need not be finite.
    reverts = affine & (rate > 0) & (not any(event.holds_paths for event in equation.events))
    return np.where(reverts, [rate, np.mean(x, 0) + drift.mean(0) / rate], 0)


def one_way(x: np.ndarray, moved: np.ndarray) -> np.ndarray:
    """Which states (d,) take few values, and are moved in one direction only.

    A flag is such a state, and so is a count of rights.
    """
    return np.array(
        [
            len(np.unique([before, after])) <= _MOST_LEVELS
            and set(np.sign(after - before)) - {0} in ({1}, {-1})
            for before, after in zip(x.T, moved.T, strict=True)
        ]
    )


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
