"""Where training went, so that evaluating far from there can warn."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import tensorflow as tf

from fbsnns.backend import compilation
from fbsnns.equation.equation import Equation
from fbsnns.paths.grid import even_times
from fbsnns.paths.linearization import NATURAL, Steering, as_controlled, mixed_changes
from fbsnns.paths.noise import Noise, Purpose
from fbsnns.paths.numerics import Numerics
from fbsnns.paths.simulation import draw, guide, states
from fbsnns.value.function import ValueFunction

_SPANS, _BREAKS = 10, 64
_NUMBERS, _PATHS = 2**23, (32, 512)  # The memory for the paths, and the range of their count.
_MARGIN = 1.6  # Times the furthest path's distance, so that fresh paths do not warn.
# At the start, u holds within so many deviations of the first span's moves, and a share of the
# scale. Together they stay below the distance between the two values of a state that only jumps.
_START_REACH, _START_SHARE = 1.7, 0.1
_AT_START = 1e-3  # Of the horizon.
_FLOOR = 1e-4  # Of a state's scale, so that a state that does not move has a box too.


class Coverage(NamedTuple):
    """For each tenth of the horizon, a box (10, d) around the paths and a radius (10,) in it.

    `start` (2, d) is a tighter box for t = 0, before the paths have spread.
    """

    low: np.ndarray
    high: np.ndarray
    center: np.ndarray
    spread: np.ndarray
    radius: np.ndarray
    start: np.ndarray

    @classmethod
    def of(cls, equation: Equation, u: ValueFunction, paths: Callable[[], tf.Tensor]) -> "Coverage":
        """`paths` is from `training_paths`."""
        x = paths().numpy().astype(np.float64)
        x = np.where(np.isfinite(x), x, equation.x0)
        reach = _START_REACH * (x[1] - x[0]).std(0) + _START_SHARE * u.facts.x_scale
        first = np.array([x[0].min(0) - reach, x[0].max(0) + reach])
        x = np.concatenate([x[:-1], x[1:]], 1)
        if equation.endless:
            x, first = (
                np.stack([x[:, ::4].reshape(-1, equation.dim)] * _SPANS),
                first + [[-np.inf], [np.inf]],
            )
        center, floor = x.mean(1), _FLOOR * u.facts.x_scale
        below, above = center - x.min(1) + floor, x.max(1) - center + floor
        # The margin is widest on the side of a heavy tail.
        margin = _MARGIN * np.maximum(np.stack([below / above, above / below]), 1) ** 0.5
        spread = x.std(1) + floor
        radius = _MARGIN * _distance(x, center[:, None], spread[:, None]).max(1)
        return cls(
            center - margin[0] * below, center + margin[1] * above, center, spread, radius, first
        )

    @classmethod
    def unknown(cls, u: ValueFunction) -> "Coverage":
        """For a run that has not finished. No point counts as far."""
        center, spread = (np.tile(v, (_SPANS, 1)) for v in (u.facts.x_mean, u.facts.x_scale))
        far = np.full_like(center, np.inf)
        return cls(-far, far, center, spread, np.full(_SPANS, np.inf), np.array([-far[0], far[0]]))

    @staticmethod
    def span(share: np.ndarray) -> np.ndarray:
        return np.minimum((share * _SPANS).astype(int), _SPANS - 1)

    def outside(self, share: np.ndarray, x: np.ndarray) -> np.ndarray:
        """Which of the points x (n, d), at shares (n,) of the horizon, lie far from all paths."""
        span = self.span(share)
        beyond = ((x < self.low[span]) | (x > self.high[span])).any(1)
        beyond |= (share < _AT_START) & ((x < self.start[0]) | (x > self.start[1])).any(1)
        return beyond | (_distance(x, self.center[span], self.spread[span]) > 1 + self.radius[span])


def training_paths(numerics: Numerics, u: ValueFunction) -> Callable[[], tf.Tensor]:
    """A graph that gives paths like those of training, at each tenth of the horizon."""
    equation, refinement = numerics.equation, u.facts.refinement
    steps, width = 2 * _SPANS * refinement, equation.dim ** (2 if equation.hessian else 1)
    n = int(np.clip(_NUMBERS // (steps * width), *_PATHS))
    noise = Noise(0, Purpose.ANALYSIS, u.dtype)
    start = noise.starts(equation, n)
    change = tf.minimum(mixed_changes(noise.uniform(n, 1)), NATURAL)
    steering = Steering(change, tf.constant(u.facts.x_scale))
    if equation.endless or u.facts.follows_route:  # Paths without their control would run away.
        steering = steering._replace(change=NATURAL * tf.ones_like(steering.change))
    times = even_times(equation.horizon, steps, n, u.dtype)
    times, places = numerics.grid.with_breaks(times, _BREAKS)
    scheme = numerics.scheme.exploring()
    draws = draw(scheme, noise, len(times) - 1, n, favour_rare=True)
    controlled = as_controlled(equation, start)
    field = guide(equation, u.continuation_value, bool(controlled))

    def run() -> tf.Tensor:
        x = states(scheme, field, times, start, draws, controlled or steering)
        return tf.gather(x, places[:: 2 * refinement, 0])

    return compilation.Compiled(run, xla=False)


def _distance(x: np.ndarray, center: np.ndarray, spread: np.ndarray) -> np.ndarray:
    return np.sqrt((((x - center) / spread) ** 2).mean(-1))
