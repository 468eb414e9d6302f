"""The form of u around dated events.

Let W be the form within, φ the share of the time to the next date that is left, and k(φ) what that
date's events add to W, with each kink and step softened over a width that grows as √φ. Then

    u = W + k(φ) − φ k(1) + a learned term that is zero at φ = 0 and at φ = 1.

So u is W just after each date, and the events' rule on W just before it, whatever the weights are.
"""

import dataclasses
import itertools
from collections.abc import Callable
from typing import Any, ClassVar

import numpy as np
import tensorflow as tf

from fbsnns.analysis.kinks import Kink
from fbsnns.analysis.pools import largest
from fbsnns.analysis.softening import column, ramp, soft_maximum, soften
from fbsnns.backend import jacobians
from fbsnns.backend.tables import count_up_to, interpolate
from fbsnns.equation.names import numbered
from fbsnns.equation.times import SAME_TIME
from fbsnns.equation.wrapper import (
    Context,
    Continuation,
    Draft,
    Evaluate,
    Wrapping,
)
from fbsnns.events import date_activity
from fbsnns.events.clauses import Clauses
from fbsnns.events.date_spans import DateSpans

_GAIN = 0.3  # On the networks' outputs, for most of them are logarithms of factors.
# Bounds on the logarithm of a learned width, over the measured one. A kink that could grow far
# thinner would hide its residual between the points. A choice's width is only a guess.
_KINK_RANGE, _CHOICE_RANGE = 1.0, 4.0
# On a step's learned drift over one of many spans, in deviations. With more, the step could stay
# out of the paths' way, and then sweep past them too fast for any point to see it.
_LIFT_RANGE = 1.0
# A choice's kink is this share of u's scale wide, times a power of the span's share of the horizon.
_CHOICE_WIDTH, _CHOICE_POWER = 0.5, 0.75
_FEATURE_GAIN = 0.5
_TEMPERATURE = 0.5  # Of a best of many as an input, in deviations. Its true mean is far dearer.


@dataclasses.dataclass(frozen=True)
class DateLayers(DateSpans):
    key: ClassVar[str] = "dated"
    encloses: ClassVar[bool] = True

    @property
    def damps(self) -> bool:
        return True

    @property
    def facts(self) -> dict[str, Any]:
        return {"events": int(self.events.max() + 1 - self.exercises)}

    @property
    def calendar(self) -> np.ndarray:
        """At each edge, how many dates are to come: of all events, and of each that has its own.

        W falls by a coupon in the span before it, and in no other. So where the amounts differ
        by date, the sum of those to come is given too.
        """
        edges, spans = self.edges, len(self.edges) - 1
        later = np.arange(spans + 1)[::-1]
        table = np.column_stack([later / spans + edges / self.horizon - 1, np.log1p(later)])
        columns = [*(table - table.mean(0)).T, 2 / (1 + later)]
        tables = [self.acting[:-1]] + ([] if self.amounts is None else [self.amounts])
        for acts in np.unique(np.hstack(tables)[self.dates > 0].T, axis=0):
            if len(np.unique(acts)) > 1:
                uneven = np.cumsum([0, *(acts - acts.mean()), 0])
                columns.append(2 * (uneven - uneven.mean()) / np.ptp(uneven))
        return np.column_stack(columns)

    # Its networks.

    @property
    def width(self) -> int:
        """The number of its kinks' arguments."""
        return sum(len(kink.spread) for kink in self.kinks.kinks)

    @property
    def gains(self) -> list[float]:
        times = self.calendar.shape[1]
        return [_FEATURE_GAIN] * times + [_FEATURE_GAIN / max(self.width, 1) ** 0.5] * (
            2 * self.width
        )

    def outputs(self, damps: bool) -> int:
        return 0

    def own_networks(self, shared: int, states: int) -> list[tuple[int, int]]:
        """One for the law of each kink, and one that has seen W for the choices and the rest."""
        seen, choices = 3 + len(self.sides) + 2 * self.width, len(self._choices)
        after = shared + seen + 2 * choices, 1 + self.width + 2 * choices
        return [after, *[(states + seen, 2 * self.width)] * bool(self.width)]

    def at(self, context: Context, x: tf.Tensor) -> Wrapping:
        return _Features(self, context, x)

    def around(self, context: Context, x: tf.Tensor, within: Callable[..., Draft]) -> Continuation:
        span, count = self.span(context.t), len(self.sides)
        last, *first = context.networks
        # Each softened quantity has the rows for φ, and then those for 1.
        left = tf.concat([span.left, tf.ones_like(span.left)], 0)
        rows = _twice(tf.concat([x, span.end, span.acting], 1))
        age = left * _twice(span.length) * (len(self.edges) - 1)
        arguments = self.arguments(tf.split(rows, 2)[1], tf.split(age, 2)[1])
        seen = [2 - 4 * span.left, tf.math.log(span.length * (len(self.edges) - 1))]
        seen = tf.concat([*seen, 2 - 4 * span.end / self.horizon, span.acting, arguments], 1)
        laws = None
        if first:
            laws = _twice(
                _GAIN * first[0](tf.concat([context.tamed(context.standard(x)), seen], 1))
            )
        packed, bumps = self._softened(rows, age, laws)
        clauses = Clauses.unpacked(packed, count)

        copies = 1 + 2 * (self.moves + (self.fork is not None))
        points = tf.concat([x, clauses.destinations(self.fork)], 0) if self.moves else x
        # With another flag, W solves an equation of its own, and must not be bent to suit this one.
        share = None
        if self.flag_moves is not None:
            share = date_activity.unchanged(self.flag_moves, tf.tile(x, (copies, 1)), points)
        with jacobians.counting(share):
            draft = within(tf.tile(context.t, (copies, 1)), points)

        def own(values: tf.Tensor) -> tf.Tensor:
            return tf.split(values, copies)[0]

        continuation = Continuation(*map(own, draft.continuation))
        value = _twice(continuation.value)
        after = (
            tf.concat(tf.split(draft.continuation.value, copies)[1:], 0) if self.moves else value
        )
        clauses, after = clauses.joined(self.fork, after)

        size = context.scale * _CHOICE_WIDTH * span.length**_CHOICE_POWER
        size = tf.maximum(size, self.least_width)

        def softly(j: int, gain: tf.Tensor, width: tf.Tensor | None = None) -> tf.Tensor:
            soft = ramp(gain, _twice(size) if width is None else width)
            return tf.where(_twice(span.acting[:, j : j + 1]) > 0, soft, tf.zeros_like(soft))

        # A gain reads the later choices. Their kinks must not reach u, for no residual shows one.
        gains = [tf.split(gain, 2)[1] / size for gain in clauses.gains(self.sides, after, softly)]
        gaps = [f(gains[j]) for j in self._choices for f in (tf.tanh, context.tamed)]
        outputs = _GAIN * last(tf.concat([own(draft.inputs), seen, *gaps], 1))
        rest, heights, choices = tf.split(outputs, [1, self.width, 2 * len(self._choices)], 1)

        def positive(j: int, gain: tf.Tensor) -> tf.Tensor:
            at = 2 * self._choices.index(j)
            lift, width = tf.split(_twice(choices[:, at : at + 2]), 2, 1)
            unit = _twice(size)
            width = tf.sqrt(left) * unit * _factor(width, _CHOICE_RANGE)
            return softly(j, gain + left * unit * lift, width)

        added = clauses.values(self.sides, after, positive)[0] - value
        added += context.scale * tf.reduce_sum(_twice(heights) * bumps, 1, keepdims=True)
        now, start = tf.split(added, 2)
        layer = now - span.left * (start - (1 - span.left) * size * rest)
        layer *= own(draft.damping(tf.tile(span.left * span.length, (copies, 1))))
        counts = continuation.alive & (span.end < self.horizon)
        return continuation._replace(
            value=continuation.value + tf.where(counts, layer, tf.zeros_like(layer))
        )

    def arguments(self, rows: tf.Tensor, age: tf.Tensor) -> tf.Tensor:
        """Those of the kinks, as inputs: on the scale of the paths, and on that of one span."""
        seen = []

        def note(kinks: list[Kink], a: tf.Tensor) -> None:
            wide = tf.math.asinh((a - column(kinks, "mean")) / column(kinks, "scale"))
            seen.extend([wide, 2 * tf.tanh(a / (2 * tf.sqrt(age) * column(kinks, "spread")))])

        def law(kinks: list[Kink], a: tf.Tensor) -> tuple[tf.Tensor, tf.Tensor]:
            note(kinks, a)
            return a, tf.sqrt(age) * column(kinks, "spread")

        def pool(kink: Kink, a: tf.Tensor) -> tf.Tensor:
            best = soft_maximum(a, _TEMPERATURE * tf.sqrt(age) * np.array(kink.spread))
            note([kink], best)
            return best

        soften(self.kinks, rows, law, pool)
        return tf.concat([rows[:, :0], *seen], 1)

    def _softened(
        self, rows: tf.Tensor, age: tf.Tensor, laws: tf.Tensor | None
    ) -> tuple[tf.Tensor, tf.Tensor]:
        """The packed clauses, and for each kink a bump that is as wide and as high as its layer."""
        root, places, bumps = tf.sqrt(age), itertools.count(), [rows[:, :0]]

        def take(kinks: list[Kink]) -> tuple[tf.Tensor, tf.Tensor, np.ndarray]:
            assert laws is not None
            spread = column(kinks, "spread")
            first, *_ = [next(places) for _ in spread]
            lift, width = tf.split(laws[:, 2 * first : 2 * (first + len(spread))], 2, 1)
            if self.crowds and self._has_steps:
                lift = _LIFT_RANGE * tf.tanh(lift / _LIFT_RANGE)
            return lift, width, spread

        def law(kinks: list[Kink], a: tf.Tensor) -> tuple[tf.Tensor, tf.Tensor]:
            lift, width, spread = take(kinks)
            mean, spread = a + age * spread * lift, root * spread * _factor(width, _KINK_RANGE)
            bumps.append(root / len(self.edges) ** 0.5 * tf.exp(-tf.square(mean / spread) / 2))
            return mean, spread

        def pool(kink: Kink, a: tf.Tensor) -> tf.Tensor:
            lift, _, spread = take([kink])
            bumps.append(0 * lift)
            return largest(kink, None, a, age)[0] + root * spread * lift

        return soften(self.kinks, rows, law, pool), tf.concat(bumps, 1)

    # On the dates themselves.

    def _on_date(
        self, t: tf.Tensor, x: tf.Tensor, evaluate: Evaluate
    ) -> tuple[Clauses, tf.Tensor, tf.Tensor]:
        """The events at t, if it is a date, with whether each acts, and u after them."""
        nodes, same = np.append(self.dates, self.horizon), SAME_TIME * self.horizon
        index = count_up_to(nodes, t + same)
        last = nodes if self.last_dates is None else np.append(self.last_dates, self.horizon)
        on_date = index > count_up_to(last, t - same)
        table = tf.constant(np.column_stack([nodes, self.acting]), t.dtype)
        date, acting = tf.split(
            tf.gather(table, tf.maximum(index[:, 0] - 1, 0)), [1, len(self.sides)], 1
        )
        acting *= tf.cast(on_date, t.dtype)
        clauses = Clauses.unpacked(
            self.kinks.graph(tf.concat([x, date, acting], 1)), len(self.sides)
        )

        def after(t: tf.Tensor, x: tf.Tensor) -> tf.Tensor:
            ended = t >= self.horizon
            last = self.final(tf.where(ended, x, tf.stop_gradient(x)))
            return tf.where(ended, last, evaluate(t, x).value)

        clauses, value = clauses.followed(self.fork, after, t)
        return clauses, acting, value

    def settle(
        self, t: tf.Tensor, x: tf.Tensor, continuation: Continuation, evaluate: Evaluate
    ) -> tf.Tensor:
        clauses, acting, after = self._on_date(
            t, x, evaluate if self.moves else lambda *_: continuation
        )
        acts = tf.reduce_any(acting > 0, 1, keepdims=True) & (t < self.horizon) & continuation.alive
        return tf.where(acts, clauses.values(self.sides, after)[0], continuation.value)

    def taken(self, t: tf.Tensor, x: tf.Tensor, evaluate: Evaluate) -> list[tf.Tensor]:
        """Whether each event happens, (n, 1): on its dates, if it is reached and chosen."""
        clauses, acting, after = self._on_date(t, x, evaluate)
        reached = evaluate(t, x).alive
        found = [tf.zeros_like(reached)] * (self.events.max() + 1)
        for j, gain in enumerate(clauses.gains(self.sides, after)):
            happens = reached & (acting[:, j : j + 1] > 0) & ((gain > 0) | (self.sides[j] == 0))
            found[self.events[j]] |= happens
            reached &= ~(happens & (clauses.ends[:, j : j + 1] > 0))
        return found

    def decisions(self, t: tf.Tensor, x: tf.Tensor, evaluate: Evaluate) -> dict[str, tf.Tensor]:
        if not self._choices:
            return {}
        taken = self.taken(t, x, evaluate)
        names = numbered("take", len(taken))
        names[-1] = "stop" if self.exercises else names[-1]
        return {names[j]: taken[j] for j in self.events[self._choices]}


class _Features(Wrapping):
    """What W needs in order to be u just after each date. None of it may jump in t."""

    def __init__(self, layers: DateLayers, context: Context, x: tf.Tensor) -> None:
        self._layers, self._context, self.x = layers, context, x

    def features(self, value: tf.Tensor) -> list[tf.Tensor]:
        layers, t = self._layers, self._context.t
        edges = layers.edges
        calendar = interpolate(t, edges, layers.calendar)[0]
        # The arguments of the kinks on a typical date, with every event acting.
        usual = np.append(edges[len(edges) // 2], np.ones(len(layers.sides)))
        rows = tf.concat([self.x, tf.zeros_like(t) + usual], 1)
        return [calendar, layers.arguments(rows, tf.ones_like(t))]

    def apply(self, draft: Draft, outputs: tf.Tensor) -> Draft:
        return draft


def _twice(values: tf.Tensor) -> tf.Tensor:
    return tf.concat([values, values], 0)


def _factor(output: tf.Tensor, most: float) -> tf.Tensor:
    return tf.exp(most * tf.tanh(3 * output / most))
