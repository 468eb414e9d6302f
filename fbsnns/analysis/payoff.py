"""Whether a payoff is smooth where the paths go, and if not, whether it can be softened."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import tensorflow as tf

from fbsnns.analysis import kinks, softening
from fbsnns.analysis.kinks import Kinks, UnsoftenableError
from fbsnns.backend.derivatives import Jet, dot
from fbsnns.equation.equation import Equation

_STARTS = 8  # The first of the points are starts, where the payoff must have a Hessian.
_TIMES = 5  # Of the pilot paths, at which kinks are looked for.
_SHARP, _FAITHFUL = 1e-4, 0.01  # Softened over that width, a payoff must be within this of itself.
# A smooth function's miss falls 16-fold between these distances, and a kink's does not fall.
_FAR, _NEAR, _FALL = 0.1, 0.025, 5
_SMALL_MISS = 0.01  # Of the curvature itself.


class Payoff(NamedTuple):
    smooth: bool
    kinks: Kinks | None = None
    obstacle: str = ""  # Why a payoff that is not smooth has no softened form.

    @property
    def pooled(self) -> bool:
        """Whether it takes a best or a worst of many."""
        return bool(self.kinks and any(map(self.kinks.pooled, self.kinks.kinks)))


def enough_rows(dim: int) -> int:
    """How many points a test of smoothness takes: a million numbers' worth."""
    return max(256, 2**20 // dim)


def classify(equation: Equation, paths: np.ndarray, wide: np.ndarray, scale: np.ndarray) -> Payoff:
    """From pilot `paths` (times, n, d), and points (m, d) further out."""
    rows = enough_rows(equation.dim)
    late = paths[len(paths) // 2 :].reshape(-1, equation.dim)[-rows:]
    points, terminal = np.concatenate([paths[0, :_STARTS], late, wide[-rows:]]), equation.terminal
    try:
        few = paths[:: max(1, (len(paths) - 1) // _TIMES)]
        found = kinks.find(terminal, few, wide)
        if not found.kinks:
            if is_smooth(terminal, points, scale):
                return Payoff(True)
            # The paths may leave a kink at once. It then lies among the points of that test.
            step = _FAR * _directions(points, scale)
            points = np.concatenate([points, points + step, points - step])
            found = kinks.find(terminal, few, np.concatenate([wide, points[_STARTS:]]))
        if not found.kinks:
            raise UnsoftenableError("its kink comes from no maximum, absolute value or comparison")
        if any(graph.pullback or graph.calls_python for graph in terminal.graphs.values()):
            raise UnsoftenableError("it has a gradient of its own, or calls Python")
        hard = terminal(tf.constant(points)).numpy()
        nearly = softening.evenly(found, tf.constant(points), _SHARP).numpy()
        # Two steps at one place, or a root of a kink, do not come back to the payoff.
        gaps = np.abs(nearly - hard)[_STARTS:][np.isfinite(hard[_STARTS:])]
        if not gaps.mean() <= _FAITHFUL * np.nanmean(np.abs(hard)):
            raise UnsoftenableError("it is no longer itself once its kinks are rounded")
        if not is_smooth(lambda x: softening.evenly(found, x, 1.0), points, scale):
            raise UnsoftenableError("it is not smooth even with its kinks rounded")
    except UnsoftenableError as obstacle:
        return Payoff(False, obstacle=str(obstacle))
    return Payoff(False, found)


def is_smooth(payoff: Callable[..., tf.Tensor], points: np.ndarray, scale: np.ndarray) -> bool:
    """Whether automatic second derivatives tell the truth about second differences.

    They miss a kink or a jump by as much at a small distance as at a large one.
    """
    direction = _directions(points, scale)
    at = tf.constant(points)
    jet = Jet(lambda t, x: payoff(x), at[:, :1] * 0, at)
    exact = dot(jet.times(tf.constant(direction)), direction).numpy()
    if not np.isfinite(exact[:_STARTS]).all():
        return False

    def missed(distance: float) -> tuple[float, float]:
        up, down = (payoff(at + side * distance * direction) for side in (1, -1))
        second = (up + down - 2 * jet.y).numpy()
        size = np.abs(up) + np.abs(down) + dot(tf.abs(jet.z), np.abs(points) + np.abs(direction))
        size = size.numpy() + np.nanmedian(size)  # Terms can cancel where g itself is small.
        rounding = 10 * np.finfo(np.float32).eps * size
        gap = np.maximum(np.abs(second - distance**2 * exact) - rounding, 0)
        usable = np.isfinite(gap)
        return gap[usable].sum() / distance**2, np.abs(second[usable]).sum() / distance**2

    (far, _), (near, curvature) = missed(_FAR), missed(_NEAR)
    return bool(near <= far / _FALL and near <= _SMALL_MISS * curvature)


def _directions(points: np.ndarray, scale: np.ndarray) -> np.ndarray:
    direction = scale * np.random.default_rng(0).choice([-1.0, 1.0], points.shape)
    # A state that keeps its sign may have a pole or a root at zero, which no path meets.
    signed = (points > 0).all(0) | (points < 0).all(0)
    return direction * np.where(signed, np.minimum(1, np.abs(points) / scale), 1)
