"""Where training went. Far from there the network is not reliable, and gives no answer."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import tensorflow as tf

from fbsnns.backend import compilation
from fbsnns.equation.equation import Equation
from fbsnns.equation.times import SAME_TIME, within_horizon
from fbsnns.paths.grid import even_times
from fbsnns.paths.linearization import NATURAL, Steering, as_controlled, mixed_changes
from fbsnns.paths.noise import Noise, Purpose
from fbsnns.paths.numerics import Numerics
from fbsnns.paths.simulation import draw, guide, states
from fbsnns.value.function import ValueFunction

_SPANS, _BREAKS = 10, 64
_NUMBERS, _PATHS = 2**23, (32, 512)  # The memory for the paths, and the range of their count.
_MARGIN = 1.6  # Times the furthest path's distance, so that fresh paths stay inside.
# At the start, u holds within so many deviations of the first span's moves, and a share of the
# scale. Together they stay below the distance between the two values of a state that only jumps.
_START_REACH, _START_SHARE = 1.7, 0.1
_AT_START = 1e-3  # Of the horizon.
_ROUGH = 5  # Scales from a state's mean, where no paths of a finished run are at hand.
_LINES, _TRIALS = 16, 8  # Along so many lines out of the paths, u is tried at so many points.
_OUTER = 200  # One point of the paths in this many lies beyond the start of such a line.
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
    def of(
        cls,
        equation: Equation,
        u: ValueFunction,
        paths: Callable[[], tf.Tensor],
        is_wrong: Callable[[np.ndarray, np.ndarray], np.ndarray] | None = None,
    ) -> "Coverage":
        """`paths` is from `training_paths`. The box stops short of where u `is_wrong` at (t, x)."""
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
        low, high = center - margin[0] * below, center + margin[1] * above
        found = cls(low, high, center, spread, radius, first)
        return found.narrowed(x, floor, equation, is_wrong) if is_wrong else found

    def narrowed(
        self,
        x: np.ndarray,
        floor: np.ndarray,
        equation: Equation,
        is_wrong: Callable[[np.ndarray, np.ndarray], np.ndarray],
    ) -> "Coverage":
        """Try u on lines from the outer ones of the paths' points x (10, n, d) to the faces.

        Each face is then drawn in to the last point of its line before one at which u is wrong.
        """
        side, span, state = np.indices((2, _SPANS, equation.states)).reshape(3, -1)
        rank = x.shape[1] // _OUTER
        starts = x[span, x.argsort(1)[span, np.where(side, -1 - rank, rank), state]]
        sign, outer = 2 * side - 1, starts[np.arange(len(side)), state]
        faces, reach = np.stack([self.low, self.high]), (1 + self.radius[span]) * equation.dim**0.5
        centre, spread = self.center[span, state], self.spread[span, state]
        # Beyond this, a point is outside the box or the radius.
        room = np.minimum(sign * (faces[side, span, state] - centre), reach * spread)
        moves = centre + sign * room - outer
        lines = np.argsort(-np.abs(moves) / spread, kind="stable")[:_LINES]
        shares = np.arange(1, _TRIALS + 1) / _TRIALS
        along = (state[lines, None] == np.arange(equation.dim)) * moves[lines, None]
        points = starts[lines, None] + shares[:, None] * along[:, None]
        t = ((span[lines] + 0.5) / _SPANS * equation.horizon).repeat(_TRIALS)
        wrong = is_wrong(t, points.reshape(len(t), -1)).reshape(-1, _TRIALS)
        kept, lines = wrong.argmax(1)[wrong.any(1)] / _TRIALS, lines[wrong.any(1)]
        edges = outer[lines] + kept * moves[lines] + sign[lines] * floor[state[lines]]
        faces[side[lines], span[lines], state[lines]] = edges
        return self._replace(low=faces[0], high=faces[1])

    @classmethod
    def around_mean(cls, u: ValueFunction, reach: float = _ROUGH) -> "Coverage":
        """For a run that has not finished: one box at all times, from the scales of the states."""
        center, spread = (np.tile(v, (_SPANS, 1)) for v in (u.facts.x_mean, u.facts.x_scale))
        low = np.minimum(center, u.facts.x0) - reach * spread
        high = np.maximum(center, u.facts.x0) + reach * spread
        return cls(low, high, center, spread, np.full(_SPANS, np.inf), np.array([low[0], high[0]]))

    @staticmethod
    def span(share: np.ndarray) -> np.ndarray:
        return np.minimum((share * _SPANS).astype(int), _SPANS - 1)

    def near(self, share: tf.Tensor, x: tf.Tensor) -> tf.Tensor:
        """Which of the points x (n, d), at shares (n, 1) of the horizon, lie near the paths."""
        span = tf.clip_by_value(tf.cast(share[:, 0] * _SPANS, tf.int32), 0, _SPANS - 1)
        # The box at the start is an eleventh row, so that one comparison serves for both.
        row = tf.where(share[:, 0] < _AT_START, _SPANS, span)
        low = np.vstack([self.low, np.maximum(self.low[0], self.start[0])])
        high = np.vstack([self.high, np.minimum(self.high[0], self.start[1])])

        def rows(table: np.ndarray, index: tf.Tensor = span) -> tf.Tensor:
            return tf.gather(tf.cast(table, x.dtype), index)

        boxed = tf.reduce_all((x >= rows(low, row)) & (x <= rows(high, row)), 1)
        squares = tf.reduce_mean(tf.square((x - rows(self.center)) / rows(self.spread)), 1)
        return (boxed & (squares <= rows((1 + self.radius) ** 2)))[:, None]

    def reliable(self, u: ValueFunction, t: tf.Tensor, x: tf.Tensor) -> tf.Tensor:
        """Where the network was trained, or u is exact by its form, (n, 1)."""
        facts, share = u.facts, t / u.horizon
        timely = within_horizon(t, facts.last_time) | facts.endless
        ended = (t >= facts.last_time * (1 - SAME_TIME / 2)) & (facts.recipe != "paper")
        stray = tf.reduce_any(facts.parameters.outside(x[:, facts.states :]), 1, keepdims=True)
        finite = tf.reduce_all(tf.math.is_finite(x), 1, keepdims=True)
        return timely & finite & (self.near(share, x) & ~stray | ended | ~u.inside(t, x))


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
