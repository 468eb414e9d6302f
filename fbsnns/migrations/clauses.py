"""The rule of a date as format 3 wrote it. Its stored forms and its hashes hold these operations.

The events act in turn: V(j − 1) = pay(j) + (1 − ends(j)) V(j), or the better of that and V(j).
There was at most one fork. It acted last, like a choice that pays what its move adds to u.
"""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np
import tensorflow as tf

from fbsnns.equation.equation import Equation
from fbsnns.equation.functions import UserFunction
from fbsnns.events.dated import DatedEvents

Sides = Sequence[int] | np.ndarray
# From an event's index and what taking it gains its chooser, to that gain where it is positive.
PositivePart = Callable[[int, tf.Tensor], tf.Tensor]


class Clauses(NamedTuple):
    """Of m events at n points. One that does not act on this date pays 0 and ends nothing."""

    pays: tf.Tensor  # (n, m)
    ends: tf.Tensor  # (n, m): 1 where the contract ends and else 0, or between them if softened.
    x: tf.Tensor  # The state after them all. With a fork, beside it is that if it is not taken.

    @classmethod
    def unpacked(cls, packed: tf.Tensor, count: int) -> "Clauses":
        return cls(*tf.split(packed, [count, count, packed.shape[1] - 2 * count], 1))

    def each(self) -> list[tuple[tf.Tensor, tf.Tensor]]:
        count = self.pays.shape[1]
        return list(zip(tf.split(self.pays, count, 1), tf.split(self.ends, count, 1), strict=True))

    def destinations(self, fork: int | None) -> tf.Tensor:
        """The states at which u is needed just after the date, one a row."""
        return self.x if fork is None else tf.concat(tf.split(self.x, 2, 1), 0)

    def joined(self, fork: int | None, after: tf.Tensor) -> tuple["Clauses", tf.Tensor]:
        """With the fork's move as a pay, and the one u that follows. `after` is at both."""
        if fork is None:
            return self, after
        moved, stayed = tf.split(after, 2)
        own = np.arange(self.pays.shape[1]) == fork
        added = tf.where(own, (1 - self.ends) * (moved - stayed), tf.zeros_like(self.pays))
        return Clauses(self.pays + added, self.ends, tf.split(self.x, 2, 1)[1]), stayed

    def values(
        self, sides: Sides, after: tf.Tensor, positive: PositivePart | None = None
    ) -> list[tf.Tensor]:
        """u just before each event, and last its value `after` them all. Each is (n, 1)."""
        values = [after]
        for j, (pay, ends) in reversed(list(enumerate(self.each()))):
            change = pay - ends * values[0]
            if sides[j]:
                gain = sides[j] * change
                change = sides[j] * (positive(j, gain) if positive else tf.nn.relu(gain))
            values.insert(0, values[0] + change)
        return values

    def gains(
        self, sides: Sides, after: tf.Tensor, positive: PositivePart | None = None
    ) -> list[tf.Tensor]:
        """For each event, what its chooser gains by taking it. It is 0 where nobody chooses."""
        later = self.values(sides, after, positive)[1:]
        return [
            side * (pay - ends * value)
            for side, (pay, ends), value in zip(sides, self.each(), later, strict=True)
        ]


def terminal(dated: DatedEvents, equation: Equation) -> UserFunction:
    """u at T, from before its events."""
    last = [clause for clause, acts in zip(dated.clauses, dated.acting[-1], strict=True) if acts]
    fork = next((j for j, clause in enumerate(last) if clause.forks), None)

    def terminal(t: tf.Tensor, x: tf.Tensor) -> tf.Tensor:
        acting = tf.ones((1, len(last)), x.dtype)
        pays, ends, zero, stays = [], [], tf.zeros_like(t), list[tf.Tensor]()
        for j, clause in enumerate(last):
            acts = acting[:, j : j + 1] > 0.5
            paid, ended, moved = (function and function(t, x) for function, _ in clause.timed())
            pays.append(tf.where(acts, paid, zero))
            ends.append(tf.where(acts, ended, zero))
            if moved is not None:
                if moved.shape[1] < x.shape[1]:
                    moved = tf.concat([moved, x[:, moved.shape[1] :]], 1)
                stays = [x] if clause.side else [tf.where(acts, moved, stay) for stay in stays]
                x = tf.where(acts, moved, x)
        found = Clauses(tf.concat(pays, 1), tf.concat(ends, 1), tf.concat([x, *stays], 1))
        times = t if fork is None else tf.concat([t, t], 0)
        after = dated.after_last_date(equation, times, found.destinations(fork))
        found, later = found.joined(fork, after)
        return found.values([clause.side for clause in last], later)[0]

    return equation.as_terminal(terminal) if last else dated.payoff
