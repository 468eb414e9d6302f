"""What the events of one date do together, however their pays and ends were found.

The events act in turn. None that has a choice moves the state, so one chain of states serves
whatever is chosen, and u just before the date follows from one value just after it:

    V(j − 1) = pay(j) + (1 − ends(j)) V(j),    or the better of that and V(j) for whoever chooses.
"""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np
import tensorflow as tf

SIDES = {None: 0, "holder": 1, "issuer": -1}  # The sign of the change in u that each would choose.
Sides = Sequence[int] | np.ndarray
# From an event's index and what taking it gains its chooser, to that gain where it is positive.
PositivePart = Callable[[int, tf.Tensor], tf.Tensor]


class Clauses(NamedTuple):
    """Of m events at n points. One that does not act on this date pays 0 and ends nothing."""

    pays: tf.Tensor  # (n, m)
    ends: tf.Tensor  # (n, m): 1 where the contract ends and else 0, or between them if softened.
    x: tf.Tensor  # The state after them all.

    @classmethod
    def unpacked(cls, packed: tf.Tensor, count: int) -> "Clauses":
        return cls(*tf.split(packed, [count, count, packed.shape[1] - 2 * count], 1))

    def packed(self) -> tf.Tensor:
        return tf.concat(self, 1)

    def each(self) -> list[tuple[tf.Tensor, tf.Tensor]]:
        count = self.pays.shape[1]
        return list(zip(tf.split(self.pays, count, 1), tf.split(self.ends, count, 1), strict=True))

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

    def gains(self, sides: Sides, after: tf.Tensor) -> list[tf.Tensor]:
        """For each event, what its chooser gains by taking it. It is 0 where nobody chooses."""
        later = self.values(sides, after)[1:]
        return [
            side * (pay - ends * value)
            for side, (pay, ends), value in zip(sides, self.each(), later, strict=True)
        ]
