"""The spans between the dates of events, and where in them the residual is taken."""

import dataclasses
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import tensorflow as tf

from fbsnns.analysis.kinks import Kinks
from fbsnns.backend.tables import count_up_to
from fbsnns.equation.times import SAME_TIME
from fbsnns.equation.wrapper import Wrapper
from fbsnns.events import date_activity

_LEAST_LEFT = 1e-8  # Of a span, so that √φ has a derivative.


class Span(NamedTuple):
    """Where times lie between two dates. Each field has n rows."""

    end: tf.Tensor
    left: tf.Tensor  # φ
    length: tf.Tensor  # As a share of the horizon.
    acting: tf.Tensor  # (n, m): the events at its end. None are, in the last span.


@dataclasses.dataclass(frozen=True)
class DateSpans(Wrapper):
    """Stored models know these fields by their names."""

    # Its graph maps x, with t and `acting` beside it, to the packed `Clauses`. The kinks are
    # measured over a span of the mean length.
    kinks: Kinks
    final: Callable[[tf.Tensor], tf.Tensor]  # What is paid at T, after its events.
    dates: np.ndarray
    acting: np.ndarray  # (dates + 1, m): which events act on each date, and last on T.
    sides: np.ndarray  # (m,)
    moves: bool
    exercises: bool  # Whether the last event is the problem's `exercise`.
    horizon: float
    fork: int | None = None  # The event that has both a choice and a move.
    least_width: float = 0.0  # Of a choice's kink.
    usual: np.ndarray | None = None  # The mean of each activity, if the dates are many.
    flag_moves: np.ndarray | None = None  # If some state is a flag.
    # (m,): the event of each turn, which is one action in a date's sequence (see `calendar.py`).
    # By default each event has one turn.
    owners: np.ndarray | None = None
    # (dates, m): what each turn pays, if that is known in advance and differs by date. Else 0.
    amounts: np.ndarray | None = None
    last_dates: np.ndarray | None = None  # The latest listed date that shares each of the `dates`.

    @property
    def events(self) -> np.ndarray:
        """For each of the m turns, the place of its event in the user's list."""
        return np.arange(len(self.sides)) if self.owners is None else self.owners

    @property
    def edges(self) -> np.ndarray:
        return np.unique([0, *self.dates, self.horizon])

    @property
    def dated(self) -> bool:
        return len(self.edges) > 2

    def span(self, t: tf.Tensor) -> Span:
        edges, acting = self.edges, self.acting[:-1][self.dates > 0]
        table = np.column_stack([edges[1:], np.diff(edges), np.pad(acting, ((0, 1), (0, 0)))])
        index = count_up_to(edges[1:-1], t + SAME_TIME * self.horizon)[:, 0]
        rows = tf.gather(tf.constant(table, t.dtype), index)
        end, length, acting = tf.split(rows, [1, 1, len(self.sides)], 1)
        return Span(end, tf.maximum((end - t) / length, _LEAST_LEFT), length / self.horizon, acting)

    def collocation_times(self, t: tf.Tensor, margin: float) -> tf.Tensor:
        span = self.span(t)
        return tf.minimum(
            t, span.end - self.horizon * tf.maximum(margin * span.length, 4 * SAME_TIME)
        )

    @property
    def _has_steps(self) -> bool:
        return any(kink.jumps for kink in self.kinks.kinks)

    def residual_weight(self, t: tf.Tensor) -> tf.Tensor:
        span = self.span(t)
        power = 0.75 if self._has_steps else 0.5 if self.kinks.kinks or self._choices else 0.0
        return tf.where(span.end < self.horizon, span.left**power, tf.ones_like(t))

    @property
    def flags(self) -> list[int]:
        return [] if self.flag_moves is None else np.flatnonzero(self.flag_moves[0]).tolist()

    def collocation_states(self, x: tf.Tensor) -> tf.Tensor:
        """A softened step reads W between a flag's values, so W must solve the equation there.

        Else its bend in the flag leaves a residual that grows as 1/√φ, where few points are.
        """
        if self.flag_moves is None or not self._has_steps:
            return x
        return date_activity.halfway(self.flag_moves, x)

    @property
    def crowds(self) -> bool:
        return self.usual is not None

    def density(self, t: tf.Tensor, x: tf.Tensor) -> tf.Tensor | float:
        if self.usual is None:
            return 1.0
        span = self.span(t)
        activity = date_activity.of(
            self.kinks, tf.concat([x, span.end, span.acting], 1), len(self.sides)
        )
        density = date_activity.density(activity, self.usual, len(self.dates))
        # The payoff's own layer closes in the last span, which would otherwise get hardly a point.
        return tf.where(span.end < self.horizon, density, len(self.dates) ** 0.5 + 0 * t)

    @property
    def _choices(self) -> list[int]:
        return np.flatnonzero(self.sides).tolist()
