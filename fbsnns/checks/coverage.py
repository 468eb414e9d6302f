"""Where training went, so that evaluating far from there can warn."""

from typing import NamedTuple

import numpy as np
import tensorflow as tf

from fbsnns.analysis.analysis import Analysis
from fbsnns.analysis.pilot import MOST_BREAKS
from fbsnns.backend import compilation
from fbsnns.methods.ansatz import Ansatz
from fbsnns.paths.grid import even_times
from fbsnns.paths.linearization import NATURAL, Steering, as_controlled, mixed_changes
from fbsnns.paths.noise import Noise, Purpose
from fbsnns.paths.simulation import draw, guide, simulate

_SPANS = 10
_NUMBERS, _PATHS = 2**23, (32, 512)  # The memory for the paths, and the range of their count.
_MARGIN = 1.6  # Times the furthest path's distance, so that fresh paths do not warn.
_FLOOR = 1e-4  # Of a state's scale, so that a state that does not move has a box too.


class Coverage(NamedTuple):
    """For each tenth of the horizon, a box (10, d) around the paths and a radius (10,) in it."""

    low: np.ndarray
    high: np.ndarray
    center: np.ndarray
    spread: np.ndarray
    radius: np.ndarray

    @classmethod
    def of(cls, analysis: Analysis, u: Ansatz) -> "Coverage":
        equation, refinement = analysis.equation, u.form.blueprint.refinement
        steps, width = 2 * _SPANS * refinement, equation.dim ** (2 if equation.hessian else 1)
        n = int(np.clip(_NUMBERS // (steps * width), *_PATHS))
        noise = Noise(0, Purpose.ANALYSIS, u.dtype)
        start = noise.starts(equation, n)
        steering = Steering(tf.minimum(mixed_changes(noise.uniform(n, 1)), NATURAL), u.x_scale)
        times = even_times(equation.horizon, steps, n, u.dtype)
        times, places = analysis.grid.with_breaks(times, MOST_BREAKS)
        draws = draw(analysis.scheme, noise, len(times) - 1, n, favour_rare=True)
        controlled = as_controlled(equation, start)
        field = guide(equation, u.continuation_value, bool(controlled))
        run = compilation.as_graph(
            lambda: simulate(analysis.scheme, field, times, start, draws, controlled or steering).x
        )
        x = run().numpy()[places[:: 2 * refinement, 0].numpy()].astype(np.float64)
        x = np.where(np.isfinite(x), x, equation.x0)
        x = np.concatenate([x[:-1], x[1:]], 1)
        center, floor = x.mean(1), _FLOOR * u.x_scale.numpy()
        below, above = center - x.min(1) + floor, x.max(1) - center + floor
        # The margin is widest on the side of a heavy tail.
        margin = _MARGIN * np.maximum(np.stack([below / above, above / below]), 1) ** 0.5
        spread = x.std(1) + floor
        radius = _MARGIN * _distance(x, center[:, None], spread[:, None]).max(1)
        return cls(center - margin[0] * below, center + margin[1] * above, center, spread, radius)

    @staticmethod
    def span(share: np.ndarray) -> np.ndarray:
        return np.minimum((share * _SPANS).astype(int), _SPANS - 1)

    def outside(self, share: np.ndarray, x: np.ndarray) -> np.ndarray:
        """Which of the points x (n, d), at shares (n,) of the horizon, lie far from all paths."""
        span = self.span(share)
        beyond = ((x < self.low[span]) | (x > self.high[span])).any(1)
        return beyond | (_distance(x, self.center[span], self.spread[span]) > 1 + self.radius[span])


def _distance(x: np.ndarray, center: np.ndarray, spread: np.ndarray) -> np.ndarray:
    return np.sqrt((((x - center) / spread) ** 2).mean(-1))
