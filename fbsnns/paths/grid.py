"""The time grid: nodes on every date, on both sides of every break, and where much happens."""

import dataclasses

import numpy as np
import tensorflow as tf

from fbsnns.backend.tables import interpolate
from fbsnns.equation.times import SAME_TIME


def even_times(horizon: float, steps: int, paths: int, dtype: str) -> tf.Tensor:
    """Times (steps + 1, paths, 1) that end exactly at T."""
    times = horizon * (1 - np.linspace(1, 0, steps + 1))
    return tf.tile(tf.constant(times[:, None, None], dtype), (1, paths, 1))


@dataclasses.dataclass(frozen=True)
class TimeGrid:
    """Even `positions` in [0, 1] map to the `knots` in [0, T].

    A break is a time at which a coefficient jumps, and `breaks` has the largest first. A date is
    a time at which an event acts. An event acts on the node that is exactly its date, so that it
    reads its functions on the right side of any break there.
    """

    knots: np.ndarray
    positions: np.ndarray
    breaks: np.ndarray
    dates: tuple[float, ...] = ()
    total_variation: float = 0.0  # Of the coefficients in t, in their ranges, and jumps apart.
    complete: bool = True  # False if there were more breaks than a grid can hold.
    instants: tuple[float, ...] = ()  # The dates on which events act in a step of no length.
    transient: float = 0.0  # Unless 0, the share of the horizon in which u at the start is decided.
    last_dates: tuple[float, ...] = ()  # The latest time that counts as each date.

    @property
    def horizon(self) -> float:
        return float(self.knots[-1])

    def stretched(self, horizon: float) -> "TimeGrid":
        """To another horizon. It is for an equation that has none, and so no date or break."""
        return dataclasses.replace(self, knots=self.knots * (horizon / self.horizon))

    def times(self, position: tf.Tensor) -> tf.Tensor:
        """The times at positions (..., 1)."""
        if len(self.knots) == 2:
            return self.horizon * position
        t = tf.minimum(interpolate(position, self.positions, self.knots[:, None])[0], self.horizon)
        return tf.where(position >= 1, tf.constant(self.horizon, t.dtype), t)

    def pace(self, t: tf.Tensor) -> tf.Tensor | float:
        """dt/dposition at times (n, 1)."""
        if len(self.knots) == 2:
            return self.horizon
        return 1 / interpolate(t, self.knots, self.positions[:, None])[1]

    def snapped(self, t: float) -> float:
        """The date that is the same time as t, or else t."""
        same, spans = SAME_TIME * self.horizon, zip(self.dates, self.last_dates, strict=True)
        return next((date for date, last in spans if date - same <= t <= last + same), t)

    def brackets(self, most: int | None = None) -> np.ndarray:
        """Times just before and just after the largest breaks, (b, 2), in order."""
        return np.sort(self.breaks[:most])[:, None] * (1 + np.array([-0.5, 0.5]) * SAME_TIME)

    def fixed_nodes(self, most: int | None) -> np.ndarray:
        """Those of the `brackets`, and two on each instant."""
        return np.append(self.brackets(most), np.repeat(self.instants, 2))

    def with_breaks(self, times: tf.Tensor, most: int | None) -> tuple[tf.Tensor, tf.Tensor]:
        """Times (steps, n, 1) with `fixed_nodes` sorted in, and where each old one went (steps, n).

        An old one that is on an instant comes before its events.
        """
        return _with_nodes(times, self.fixed_nodes(most))

    def with_dates(self, times: tf.Tensor) -> tf.Tensor:
        """Times (steps, n, 1) that start at 0, with the later dates sorted in."""
        return _with_nodes(times, np.array([date for date in self.dates if date]))[0]

    def is_date(self, times: tf.Tensor) -> tf.Tensor:
        """Which nodes (..., 1) are dates."""
        return tf.reduce_any(times == tf.constant(self.dates, times.dtype), -1, keepdims=True)


def _with_nodes(times: tf.Tensor, nodes: np.ndarray) -> tuple[tf.Tensor, tf.Tensor]:
    steps, n, _ = times.shape
    index = tf.tile(tf.range(steps)[:, None], (1, n))
    if not len(nodes):
        return times, index
    extra = tf.constant(nodes, times.dtype)
    both = tf.concat([times, tf.tile(extra[:, None, None], (1, n, 1))], 0)
    return tf.sort(both, 0), index + tf.reduce_sum(tf.cast(extra < times, tf.int32), -1)
