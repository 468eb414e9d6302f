"""A term sheet as a model stores it: its calendar, its rules, and u on the dates themselves.

Between two dates, u is the form in `methods/dated.py`.
"""

import dataclasses
from collections.abc import Callable
from typing import Any, ClassVar, NamedTuple

import numpy as np
import tensorflow as tf

from fbsnns.analysis.kinks import Kinks
from fbsnns.analysis.softening import evenly
from fbsnns.backend.tables import count_up_to
from fbsnns.equation.names import numbered
from fbsnns.equation.times import ARRIVAL, SAME_TIME
from fbsnns.equation.wrapper import Continuation, Evaluate, Wrapper
from fbsnns.events.date_rule import Action, DateRule

_CLOSED = 1e-16  # The share of the horizon that counts as left on arrival at a date.
_JUST_BEFORE = 1e-12  # Of the horizon. A coefficient that jumps on a date has not yet done so.
_FADING = 0.75  # The residual of a kink grows as φ^−½ towards a date, and that of a step as 1/φ.
_REACH = 1.5  # Of a kink's activity, in standard deviations over one span.
_SHARE = 0.4  # The points that a rare activity gets, beside those that cover the paths evenly.


class Span(NamedTuple):
    """Where some times lie between two dates. All fields but the first are (n, 1)."""

    place: tf.Tensor  # (n,): how many dates after t = 0 have passed.
    t: tf.Tensor  # On arrival at a date, it is that date.
    end: tf.Tensor
    left: tf.Tensor  # The time to the end, as a share of the horizon.
    length: tf.Tensor  # As a share of the horizon.

    def row_of(self, table: np.ndarray) -> tf.Tensor:
        """From a table with a row for each span."""
        return tf.gather(tf.constant(table, self.t.dtype), self.place)


@dataclasses.dataclass(frozen=True)
class DatedWrapper(Wrapper):
    """Stored models know these fields by their names. A turn is as in `calendar.py`."""

    final: Callable[[tf.Tensor], tf.Tensor]  # What is paid at T, after its events.
    dates: np.ndarray
    last_dates: np.ndarray  # The latest listed date that shares each of the `dates`.
    acting: np.ndarray  # (dates + 1, m): which turns act on each date, and last on T.
    sides: np.ndarray  # (m,)
    moves: np.ndarray  # (m,): whether each turn has a move.
    owners: np.ndarray  # Like `acting`: the place in the user's list of the event that acts.
    events: int  # The length of that list, with any `exercise` as its last entry.
    exercises: bool  # Whether the last event is the problem's `exercise`.
    horizon: float

    @property
    def facts(self) -> dict[str, Any]:
        return {"events": self.events - self.exercises}

    @property
    def edges(self) -> np.ndarray:
        return np.unique([0, *self.dates, self.horizon])

    @property
    def dated(self) -> bool:
        return len(self.edges) > 2

    def rule_on(self, node: tf.Tensor, acts: tf.Tensor, x: tf.Tensor) -> DateRule:
        """On the dates with the indices `node` (n,). Nothing acts unless `acts` (n, 1) is true."""
        raise NotImplementedError

    def _on_date(
        self, t: tf.Tensor, x: tf.Tensor, evaluate: Evaluate
    ) -> tuple[DateRule, tf.Tensor, list[tf.Tensor]]:
        """The rule at t, each turn's event then (n, m) or else −1, and u at the rule's leaves."""
        same = SAME_TIME * self.horizon
        count = count_up_to([*self.dates, self.horizon], t + same)
        on_date = count > count_up_to([*self.last_dates, self.horizon], t - same)
        node = tf.maximum(count[:, 0] - 1, 0)

        def after(t: tf.Tensor, x: tf.Tensor) -> tf.Tensor:
            ended = t >= self.horizon
            last = self.final(tf.where(ended, x, tf.stop_gradient(x)))
            return tf.where(ended, last, evaluate(t, x).value)

        rule = self.rule_on(node, on_date, x)
        owners = tf.gather(np.where(self.acting > 0, self.owners, -1).astype(np.int32), node)
        return rule, tf.where(on_date, owners, -1), rule.after(after, t)

    def settle(
        self, t: tf.Tensor, x: tf.Tensor, continuation: Continuation, evaluate: Evaluate
    ) -> tf.Tensor:
        moves = self.moves.any()
        rule, owners, after = self._on_date(t, x, evaluate if moves else lambda *_: continuation)
        acts = tf.reduce_any(owners >= 0, 1, True) & (t < self.horizon) & continuation.alive
        return tf.where(acts, rule.backward(after)[0], continuation.value)

    def taken(self, t: tf.Tensor, x: tf.Tensor, evaluate: Evaluate) -> list[tf.Tensor]:
        """Whether each event happens, (n, 1): on its dates, if it is reached and chosen."""
        rule, owners, after = self._on_date(t, x, evaluate)
        happens = tf.concat([stage.happens for stage in rule.forward(rule.best(after))[1]], 1)
        happens &= evaluate(t, x).alive
        return [tf.reduce_any(happens & (owners == j), 1, True) for j in range(self.events)]

    def decisions(self, t: tf.Tensor, x: tf.Tensor, evaluate: Evaluate) -> dict[str, tf.Tensor]:
        if not self.sides.any():
            return {}
        taken = self.taken(t, x, evaluate)
        names = numbered("take", len(taken))
        names[-1] = "stop" if self.exercises else names[-1]
        return {names[j]: taken[j] for j in np.unique(self.owners[:, self.sides != 0])}


@dataclasses.dataclass(frozen=True)
class DateSpans(DatedWrapper):
    # For each turn, a graph from x with the index of a date beside it, to the pay, the end and any
    # moved state. Its kinks were measured over the spans that end in the turn's dates.
    rules: list[Kinks]
    smoothed: np.ndarray  # (m,): whether a rule's kinks can be smoothed. If not, u leaves it out.
    # (dates, m): what each turn pays, if that is known in advance and differs by date. Else 0.
    amounts: np.ndarray
    least_width: float  # Of a choice's kink.
    one_way: np.ndarray  # (d,): whether a state takes few values, and moves in one direction only.
    changed: np.ndarray  # (2, d): which states are moved by events with no choice, and by forks.
    reversion: np.ndarray  # (2, d): the rate and the level of each state that reverts to a mean.
    usual: np.ndarray | None  # The mean of each `activity` on pilot paths, if the dates are many.

    key: ClassVar[str] = "term_sheet"

    @property
    def facts(self) -> dict[str, Any]:
        flags = np.flatnonzero(self.one_way).tolist()
        return {**super().facts, "flags": flags, "arrivals": self.edges[1:-1].tolist()}

    @property
    def next_nodes(self) -> np.ndarray:
        """(spans, m): the index of each turn's next date, or that of T if it has none before T."""
        nodes = np.where(self.acting > 0, np.arange(len(self.acting))[:, None], len(self.dates))
        return np.minimum.accumulate(nodes[::-1])[::-1][-(len(self.edges) - 1) :]

    def span(self, t: tf.Tensor) -> Span:
        """Just before a date, a time counts as having arrived at it. u is then its left limit."""
        edges, horizon = self.edges, self.horizon
        place = count_up_to(edges[1:-1], t + SAME_TIME * horizon)[:, 0]
        table = np.column_stack([edges[1:], np.diff(edges) / horizon])
        end, length = tf.split(tf.gather(tf.constant(table, t.dtype), place), 2, 1)
        arrived = (end - t < ARRIVAL[1] * horizon) & (end < horizon)
        left = tf.maximum(tf.where(arrived, 0 * t, (end - t) / horizon), _CLOSED)
        return Span(place, tf.where(arrived, end - _JUST_BEFORE * horizon, t), end, left, length)

    def expected(self, span: Span, x: tf.Tensor) -> tf.Tensor:
        """The mean of the states at the end of the span, as far as they revert to a level."""
        rate, level = self.reversion
        return (
            x + (x - level) * tf.math.expm1(-rate * self.horizon * span.left) if rate.any() else x
        )

    def action(self, packed: tf.Tensor, x: tf.Tensor) -> Action:
        """From the output of one of the `rules`."""
        return Action(packed[:, :1], packed[:, 1:2], packed[:, 2:] if packed.shape[1] > 2 else x)

    def rule_on(self, node: tf.Tensor, acts: tf.Tensor, x: tf.Tensor) -> DateRule:
        acting, index = tf.gather(self.acting > 0, node) & acts, tf.cast(node[:, None], x.dtype)

        def act(j: int, x: tf.Tensor) -> Action:
            packed = self.rules[j].graph(tf.concat([x, index], 1))
            return self.action(packed, x).only_where(acting[:, j : j + 1], x)

        return DateRule(self.sides, self.moves & (self.sides != 0), act, x)

    def node_at_the_end(self, span: Span) -> tf.Tensor:
        return span.place + (len(self.acting) - (len(self.edges) - 1))

    # Where the residual is taken.

    def collocation_times(self, t: tf.Tensor, margin: float) -> tf.Tensor:
        span = self.span(t)
        room = tf.maximum(margin * span.length, 2 * ARRIVAL[1])
        return tf.minimum(t, span.end - self.horizon * room)

    def residual_weight(self, t: tf.Tensor) -> tf.Tensor | float:
        span = self.span(t)
        return (span.left / span.length) ** _FADING if self.dated else 1.0

    def activity(self, node: tf.Tensor, x: tf.Tensor) -> tf.Tensor:
        """The sizes of the smoothed pays, ends and moves on some dates, (n, ·)."""
        acting, sizes = tf.gather(self.acting > 0, node), []
        rows = tf.concat([x, tf.cast(node[:, None], x.dtype)], 1)
        for j, rule in enumerate(self.rules):
            pay, ends, moved = self.action(evenly(rule, rows, _REACH), x)
            own = tf.concat([pay, ends, *[moved - x] * bool(self.moves[j])], 1)
            sizes.append(tf.where(acting[:, j : j + 1], tf.abs(own), tf.zeros_like(own)))
        return tf.concat(sizes, 1)

    def density(self, t: tf.Tensor, x: tf.Tensor) -> tf.Tensor:
        """Of the training points, over that of the paths.

        A third of them are shared among the spans by length, a third equally, and a third by
        1 / (the spans to come), for u changes most from one of the last spans to the next. Among
        many dates, an event that acts seldom has a large residual on a set that few points would
        meet, so the density also follows its activity.
        """
        span, lengths = self.span(t), np.diff(self.edges)[:, None] / self.horizon
        spans, late = len(lengths), 1 / np.arange(len(lengths), 0, -1)[:, None]
        density = span.row_of((lengths + 1 / spans + late / late.sum()) / (3 * lengths))
        if self.usual is None:
            return density
        units = (self.usual > 0) / np.where(self.usual > 0, self.usual, 1)
        ratio = tf.reduce_max(self.activity(self.node_at_the_end(span), x) * units, 1, True)
        ratio = tf.where(tf.math.is_finite(ratio), ratio, tf.zeros_like(ratio))
        crowded = tf.maximum(_SHARE * tf.minimum(ratio, spans), 1)
        return density * tf.where(span.end < self.horizon, crowded, 1 + 0 * t)
