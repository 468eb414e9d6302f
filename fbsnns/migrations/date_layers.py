"""The forward pass of format 3's form of u around dated events.

Let W be the form within, φ the share of the time to the next date that is left, and k(φ) what that
date's events add to W, with each kink and step softened over a width that grows as √φ. Then

    u = W + k(φ) − φ k(1) + a learned term that is zero at φ = 0 and at φ = 1.

So u is W just after each date, and the events' rule on W just before it, whatever the weights are.
"""

import dataclasses
import itertools
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
import tensorflow as tf

from fbsnns.analysis.kinks import Kink, Kinks
from fbsnns.analysis.pools import largest
from fbsnns.analysis.softening import column, ramp, soft_maximum, soften
from fbsnns.backend.tables import count_up_to, interpolate
from fbsnns.equation.times import SAME_TIME
from fbsnns.equation.wrapper import Context, Continuation, Draft, Wrapping
from fbsnns.events.date_rule import Action, DateRule
from fbsnns.events.date_spans import DatedWrapper
from fbsnns.methods import ansatz
from fbsnns.methods.layers import SiluLayers
from fbsnns.methods.wrapped import ContractLayers, Wrapped
from fbsnns.migrations.clauses import Clauses

_OWN_SIZE = 16, 2  # The width and the depth of its own networks.
_LEAST_LEFT = 1e-8  # Of a span, so that √φ has a derivative.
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


class _Span(NamedTuple):
    end: tf.Tensor
    left: tf.Tensor  # φ
    length: tf.Tensor  # As a share of the horizon.
    acting: tf.Tensor  # (n, m): the events at its end. None are, in the last span.


@dataclasses.dataclass(frozen=True)
class DateLayers(DatedWrapper):
    kinks: Kinks  # Its graph maps x, with t and `acting` beside it, to the packed `Clauses`.
    fork: int | None  # The event that has both a choice and a move.
    least_width: float  # Of a choice's kink.
    crowds: bool  # Whether the dates are many.
    flags: list[int]

    @property
    def damps(self) -> bool:
        return True

    @property
    def facts(self) -> dict[str, Any]:
        return {**super().facts, "flags": self.flags}

    @property
    def _choices(self) -> list[int]:
        return np.flatnonzero(self.sides).tolist()

    def span(self, t: tf.Tensor) -> _Span:
        edges, acting = self.edges, self.acting[:-1][self.dates > 0]
        table = np.column_stack([edges[1:], np.diff(edges), np.pad(acting, ((0, 1), (0, 0)))])
        index = count_up_to(edges[1:-1], t + SAME_TIME * self.horizon)[:, 0]
        rows = tf.gather(tf.constant(table, t.dtype), index)
        end, length, acting = tf.split(rows, [1, 1, len(self.sides)], 1)
        left = tf.maximum((end - t) / length, _LEAST_LEFT)
        return _Span(end, left, length / self.horizon, acting)

    def rule_on(self, node: tf.Tensor, acts: tf.Tensor, x: tf.Tensor) -> DateRule:
        """Its graph gives all events at once, so here only a fork and the last event move x."""
        table = np.column_stack([[*self.dates, self.horizon], self.acting])
        date, acting = tf.split(tf.gather(tf.constant(table, x.dtype), node), [1, -1], 1)
        rows, count = tf.concat([x, date, acting * tf.cast(acts, x.dtype)], 1), len(self.sides)
        clauses = Clauses.unpacked(self.kinks.graph(rows), count)
        each, ends = clauses.each(), tf.split(clauses.x, 1 + (self.fork is not None), 1)

        def act(j: int, state: tf.Tensor) -> Action:
            return Action(*each[j], ends[0] if j == self.fork else state)

        return DateRule(self.sides, np.arange(count) == self.fork, act, ends[-1])

    @property
    def calendar(self) -> np.ndarray:
        """At each edge, how many dates are to come: of all events, and of each that has its own."""
        edges, spans = self.edges, len(self.edges) - 1
        later = np.arange(spans + 1)[::-1]
        table = np.column_stack([later / spans + edges / self.horizon - 1, np.log1p(later)])
        columns = [*(table - table.mean(0)).T, 2 / (1 + later)]
        for acts in np.unique(self.acting[:-1][self.dates > 0].T, axis=0):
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

    def own_networks(self, shared: int, states: int) -> list[tuple[int, int]]:
        """One for the law of each kink, and one that has seen W for the choices and the rest."""
        seen, choices = 3 + len(self.sides) + 2 * self.width, len(self._choices)
        after = shared + seen + 2 * choices, 1 + self.width + 2 * choices
        return [after, *[(states + seen, 2 * self.width)] * bool(self.width)]

    def at(self, context: Context, x: tf.Tensor) -> Wrapping:
        return _Features(self, context, x)

    def around(
        self, u: ansatz.Ansatz, context: Context, x: tf.Tensor, within: Callable[..., Draft]
    ) -> Continuation:
        span, count = self.span(context.t), len(self.sides)
        (last, *first), moves = u.contract_layers.own, bool(self.moves.any())
        # Each softened quantity has the rows for φ, and then those for 1.
        left = tf.concat([span.left, tf.ones_like(span.left)], 0)
        rows = _twice(tf.concat([x, span.end, span.acting], 1))
        age = left * _twice(span.length) * (len(self.edges) - 1)
        arguments = self.arguments(tf.split(rows, 2)[1], tf.split(age, 2)[1])
        seen = [2 - 4 * span.left, tf.math.log(span.length * (len(self.edges) - 1))]
        seen = tf.concat([*seen, 2 - 4 * span.end / self.horizon, span.acting, arguments], 1)
        laws = None
        if first:
            laws = _twice(_GAIN * first[0](tf.concat([context.tamed(u.standard(x)), seen], 1)))
        packed, bumps = self._softened(rows, age, laws)
        clauses = Clauses.unpacked(packed, count)

        copies = 1 + 2 * (moves + (self.fork is not None))
        points = tf.concat([x, clauses.destinations(self.fork)], 0) if moves else x
        draft = within(tf.tile(context.t, (copies, 1)), points)

        def own(values: tf.Tensor) -> tf.Tensor:
            return tf.split(values, copies)[0]

        continuation = Continuation(*map(own, draft.continuation))
        value = _twice(continuation.value)
        after = tf.concat(tf.split(draft.continuation.value, copies)[1:], 0) if moves else value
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
            if self.crowds and any(kink.jumps for kink in self.kinks.kinks):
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


class _Enclosed(Wrapped):
    """The last wrapper evaluates all the others at several points."""

    def continuation(self, u: ansatz.Ansatz, t: tf.Tensor, x: tf.Tensor) -> Continuation:
        layers = self.wrappers[-1]
        assert isinstance(layers, DateLayers)
        return layers.around(u, self.context(u, t), x, lambda t, x: self.draft(u, t, x))


class Ansatz(ansatz.Ansatz):
    """Saved files find its weights by the name of its class."""

    def wrapped(self, seed: int, by_residual: bool) -> Wrapped:
        wrapping = _Enclosed(self.form.blueprint.features.wrappers, self.form, by_residual)
        wrapping.has_network, layers = True, wrapping.wrappers[-1]
        assert isinstance(layers, DateLayers)
        self.contract_layers = ContractLayers(wrapping, seed, dtype=self.dtype)
        self.contract_layers.own = [
            SiluLayers(np.ones(inputs), 0, *_OWN_SIZE, seed, 0.0, outputs, dtype=self.dtype)
            for inputs, outputs in layers.own_networks(len(wrapping.gains), self.dim)
        ]
        return wrapping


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


def _twice(values: tf.Tensor) -> tf.Tensor:
    return tf.concat([values, values], 0)


def _factor(output: tf.Tensor, most: float) -> tf.Tensor:
    return tf.exp(most * tf.tanh(3 * output / most))
