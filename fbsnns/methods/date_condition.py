"""A date's condition as a residual: rule(x, u(t⁺, move(x))) − u(t⁻, x) = 0.

It takes the place of the PDE at one point in three. In Dynkin's formula a date's defect counts as
much as the integral of the PDE's residual over a span, and it is weighted to match.
"""

from collections.abc import Sequence

import numpy as np
import tensorflow as tf

from fbsnns.backend.derivatives import Field
from fbsnns.equation.times import ARRIVAL
from fbsnns.events.date_spans import DateSpans

_EVERY = 3  # One point in so many is on a date.


def on_dates(count: int) -> np.ndarray:
    """Which of a batch's points (count, 1) are for the dates."""
    return np.arange(count)[:, None] % _EVERY == 0


class DateCondition:
    """At the states x on the dates that follow the times t."""

    def __init__(self, sheet: DateSpans, t: tf.Tensor, x: tf.Tensor) -> None:
        span = sheet.span(t)
        self.applies = (span.end < sheet.horizon) & on_dates(t.shape[0])
        self.weight = 1 / (span.length * sheet.density(t, x))
        self._rule = sheet.rule_on(sheet.node_at_the_end(span), self.applies, x)
        self._times = [span.end - ARRIVAL[0] * sheet.horizon, *[span.end] * len(self._rule.leaves)]
        self._states, self._flags = [x, *self._rule.leaves], sheet.one_way
        self._values: Sequence[tf.Tensor] = ()

    def read(self, u: Field) -> None:
        times, states = (tf.concat(each, 0) for each in (self._times, self._states))
        self._values = tf.split(u(times, states), len(self._times))

    def reading(self, u: Field) -> Field:
        """u on a stencil, in one pass that also reads it for the condition.

        Where the condition applies, its points take the places of the stencil's first ones.
        """

        def field(t: tf.Tensor, x: tf.Tensor) -> tf.Tensor:
            count = t.shape[0] // self.applies.shape[0]

            def merged(stencil: tf.Tensor, own: list[tf.Tensor]) -> tf.Tensor:
                parts = tf.split(stencil, count)
                firsts = [tf.where(self.applies, a, b) for a, b in zip(own, parts, strict=False)]
                return tf.concat([*firsts, *parts[len(own) :], *own[count:]], 0)

            values = u(merged(t, self._times), merged(x, self._states))
            self._values = tf.split(values, max(count, len(self._times)))[: len(self._times)]
            return values[: t.shape[0]]

        return field

    def defect(self) -> tf.Tensor:
        """With another value of a flag, u solves an equation of its own, and is a fixed target."""
        (before, *after), (x, *leaves) = self._values, self._states
        if self._flags.any():
            changed = (tf.reduce_any((each != x) & self._flags, 1, True) for each in leaves)
            after = [
                tf.where(c, tf.stop_gradient(v), v) for c, v in zip(changed, after, strict=True)
            ]
        return self._rule.backward(after)[0] - before
