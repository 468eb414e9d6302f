"""From the scan along t to the time grid, and to the features by which a network sees time."""

import dataclasses
import math

import numpy as np
import tensorflow as tf

from fbsnns.analysis.scan import CELLS, DISTINCT, Scan
from fbsnns.backend.tables import interpolate
from fbsnns.equation.equation import Equation
from fbsnns.equation.times import MAX_BREAKS
from fbsnns.paths.grid import TimeGrid

_MOST_FEATURES = 4  # One for each of the drift, the variance, the correlation and the generator.
_NEGLIGIBLE = 1e-3  # A feature this much smaller than the first is left out.
_LAYER_KNOTS = 33  # Enough for a piecewise-linear map to follow the logarithm near T.
# A rise is brief if one of so many windows holds both this much of a range, and this share of all.
_WINDOWS, _STEEP, _BRIEF = 64, 0.2, 1 / 8
_FADING = 3  # The rate at which steps thin out where there is no horizon, over the time scale.
_TRANSIENT_WEIGHT = 3
_BY_COUNT = 0.25  # The weight of the knots' count, which gives steps to what the scan missed.


@dataclasses.dataclass(frozen=True)
class TimeFeatures:
    """How a network sees time. Stored models know these fields by their names.

    `readings` (m, c) at the `knots` integrate what jumps in the coefficients, as u does.
    `layer`, unless 0, is the share of the horizon before T in which u changes most.
    """

    knots: np.ndarray
    readings: np.ndarray
    layer: float

    @property
    def count(self) -> int:
        return self.readings.shape[1]

    @property
    def depth(self) -> float:
        """The stretched length of the horizon, ln(1 + 1 / layer)."""
        return math.log1p(1 / self.layer) if self.layer else 1.0

    def warp(self, left: tf.Tensor) -> tf.Tensor:
        """The share of the horizon that is left, stretched near T. 0 and 1 stay."""
        return tf.math.log1p(left / self.layer) / self.depth if self.layer else left

    def __call__(self, t: tf.Tensor) -> list[tf.Tensor]:
        return [interpolate(t, self.knots, self.readings)[0]] if self.count else []


def finer_of(plain: Scan | None, inner: Scan | None) -> Scan | None:
    """The scan of the coefficients, joined by that of their inner parts if those show more."""
    if not (plain and inner):
        return plain
    known = np.isclose(inner.breaks[:, None], plain.breaks, DISTINCT, 0).any(1)
    if known.all() and (_rises_briefly(plain) or not _rises_briefly(inner)):
        return plain
    breaks = np.append(plain.breaks, inner.breaks[~known])
    sizes = np.append(plain.sizes, inner.sizes[~known])
    kept = np.argsort(-sizes, kind="stable")[:MAX_BREAKS]
    kept = kept[np.argsort(breaks[kept])]
    return Scan(
        breaks[kept],
        sizes[kept],
        np.hstack([plain.values, inner.values]),
        np.maximum(plain.variation, inner.variation),
        plain.complete and inner.complete and len(kept) == len(breaks),
    )


def time_features(horizon: float, scan: Scan | None, layer: float) -> TimeFeatures:
    """The principal components of the signals' integrals."""
    knots = _knots(horizon, scan)
    if not scan or len(knots) == 2:
        return TimeFeatures(knots, np.zeros((2, 0)), layer)
    integrals = [_integral(horizon, knots, signal - signal.mean()) for signal in scan.values.T]
    directions, sizes, _ = np.linalg.svd(np.stack(integrals, 1), full_matrices=False)
    readings = directions[:, sizes > _NEGLIGIBLE * sizes[0]][:, :_MOST_FEATURES]
    # The sign of a singular vector differs between machines.
    largest = np.take_along_axis(readings, np.abs(readings).argmax(0)[None], 0)
    return TimeFeatures(knots, readings / largest, layer)


def time_grid(
    equation: Equation, scan: Scan | None, layer: float, transient: float = 0.0
) -> TimeGrid:
    """Steps are shared equally between time, a `layer` before T, and the coefficients' activity.

    A `transient` after the start gets most of them, for little happens later.
    """
    horizon = equation.horizon
    ends, knots = np.array([0, horizon]), _knots(horizon, scan)
    measures = [(ends, ends)]
    share = np.linspace(0, 1, _LAYER_KNOTS)
    if layer:
        left = layer * np.expm1((1 - share) * math.log1p(1 / layer))
        measures.append((np.append(0, horizon * (1 - left[1:])), share))
    if transient:
        gone = transient * np.expm1(share * math.log1p(1 / transient))
        measures += [(horizon * np.append(gone[:-1], 1), share)] * _TRANSIENT_WEIGHT
    if equation.endless:  # Later times count for less.
        measures.append((horizon * share, -np.expm1(-_FADING * share)))
    if scan and len(knots) > 2:
        unusual = np.abs(scan.values - np.median(scan.values, 0))
        activity = np.mean([_integral(horizon, knots, signal) for signal in unusual.T], 0)
        by_count = np.linspace(0, _BY_COUNT, len(knots))
        measures.append((knots, activity / (activity[-1] or 1) + by_count))
    times = np.unique(np.concatenate([times for times, _ in measures]))
    positions = np.mean([np.interp(times, at, total / total[-1]) for at, total in measures], 0)
    grid = TimeGrid(
        times,
        positions,
        np.zeros(0),
        equation.dates,
        instants=equation.instants,
        transient=transient,
        last_dates=equation.last_dates,
    )
    if not scan:
        return grid
    breaks = scan.breaks[np.argsort(-scan.sizes, kind="stable")]
    variation = float(scan.variation.sum())
    return dataclasses.replace(
        grid, breaks=breaks, total_variation=variation, complete=scan.complete
    )


def _rises_briefly(scan: Scan) -> bool:
    moved = np.append(0, np.cumsum(scan.variation))
    return bool(np.diff(moved[:: CELLS // _WINDOWS]).max() > max(_STEEP, _BRIEF * moved[-1]))


def _knots(horizon: float, scan: Scan | None) -> np.ndarray:
    """0, T, the breaks, and knots across any rise that is continuous but brief."""
    times = [np.array([0, horizon])]
    if scan:
        times.append(scan.breaks)
        if _rises_briefly(scan):
            moved = np.append(0, np.cumsum(scan.variation))
            # Just short of each level, so that a knot lies at the end of a rise and not after it.
            levels = np.linspace(0, moved[-1], _WINDOWS + 1)[1:-1] * 0.999
            times.append(horizon * np.searchsorted(moved, levels) / CELLS)
    knots = np.unique(np.concatenate(times))
    return knots[np.diff(knots, prepend=-1) > DISTINCT * knots]


def _integral(horizon: float, knots: np.ndarray, signal: np.ndarray) -> np.ndarray:
    """At the knots, as a share of the integral of its size."""
    total = np.append(0, np.cumsum(signal))
    return np.interp(knots, np.linspace(0, horizon, CELLS + 1), total / (np.abs(signal).sum() or 1))
