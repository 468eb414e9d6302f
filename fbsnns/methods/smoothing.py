"""Kinks that are smoothed by laws which one network learns.

A kink with the argument a becomes its mean over a normal law with the mean m and the deviation s:

    s = √age · spread · exp(n₁)        m = a + √age · s · n₂.

Here `age` is the time until the kink closes, and `spread` is how far a moves in a unit of that time
on pilot paths. Each kink also lends u two shapes, whose heights are learned. One is a normal
density around it, which vanishes as the kink closes. The other is the smoothed kink itself, and
stands for what a move of the state leaves in u.
"""

import itertools
from collections.abc import Sequence
from typing import NamedTuple

import keras
import numpy as np
import tensorflow as tf

from fbsnns.analysis.kinks import STEPS, Kink, Kinks
from fbsnns.analysis.pools import largest
from fbsnns.analysis.softening import column, normal_law, ramp, soft_maximum, soften

OUTPUTS = 4  # For each kink: n₁, n₂ and the two heights.
# The bound on n₁. A kink that could grow far thinner would hide its residual between the points.
_WIDTH_RANGE = 1.5
_HEIGHT = 0.3  # Of u's scale, for a function that acts once in the whole horizon.
_TEMPERATURES = 0.15, 0.4, 1.0  # Of a best of many as inputs, in its standard deviations.


class Source(NamedTuple):
    """A function with kinks, at n points. It is the rule of an event, or the payoff."""

    found: Kinks
    rows: tf.Tensor  # Its input.
    age: tf.Tensor
    full_age: tf.Tensor | float  # The age a whole period before its date.
    period: float  # The mean time between its dates, as a share of the horizon.
    moves: tf.Tensor | None  # If it has a move: 1 where that is still to come, and else 0.
    late: tf.Tensor | None = None  # For the payoff: the weight of its spreads in the last span.

    def spread(self, kinks: list[Kink]) -> tf.Tensor | np.ndarray:
        whole = column(kinks, "spread")
        return whole if self.late is None else whole + self.late * (column(kinks, "late") - whole)


def sizes_of(functions: Sequence[Kinks]) -> tuple[int, int, list[Kink]]:
    """The number of their kinks' arguments, that of the inputs which those give, and the pools."""
    kinks = [(each, k) for each in functions for k in sorted(each.kinks, key=lambda k: k.depth)]
    pools = [kink for each, kink in kinks if each.pooled(kink)]
    count, pooled = (sum(len(k.spread) for k in each) for each in ([k for _, k in kinks], pools))
    return count, 2 * count + (len(_TEMPERATURES) - 1) * pooled, pools


def bounded_exp(values: tf.Tensor, most: float) -> tf.Tensor:
    """exp(values), within exp(±most). A clip would give u a kink."""
    return tf.exp(most * tf.tanh(values / most))


class Smoothing:
    """Two passes over the same sources, in the same order, with the network between them.

    `codes` are the weights of the pools' entries, in the order of `sizes_of`.
    """

    def __init__(self, codes: Sequence[keras.Variable], scale: tf.Tensor) -> None:
        self._codes, self._scale = iter(codes), scale
        self._sizes, self._tops, self._outputs = list[int](), list[tf.Tensor](), list[tf.Tensor]()
        self.inputs: list[tf.Tensor] = []
        self.heights = self.bumps = 0.0  # The sums of the two kinds of shape.

    def measured(self, source: Source) -> tf.Tensor:
        """The first pass, with n₁ = n₂ = 0.

        Each argument becomes two `inputs`: one on the scale of whole paths, and one on that of the
        source's period.
        """

        def note(kinks: list[Kink], a: tf.Tensor, near: tf.Tensor) -> None:
            self._sizes.append(OUTPUTS * a.shape[1])
            wide = (a - column(kinks, "mean")) / column(kinks, "scale")
            self.inputs += [tf.math.asinh(wide), 2 * tf.tanh(near / (2 * column(kinks, "spread")))]

        def law(kinks: list[Kink], a: tf.Tensor) -> tuple[tf.Tensor, tf.Tensor]:
            note(kinks, a, a / source.full_age**0.5)
            return a, tf.sqrt(source.age) * source.spread(kinks)

        def pool(kink: Kink, a: tf.Tensor) -> tf.Tensor:
            unit = np.array(kink.spread) / source.period**0.5
            soft = [soft_maximum(a, temperature * unit) for temperature in _TEMPERATURES]
            note([kink], soft[0], soft[0] - kink.mean)
            self.inputs += [(high - low) / unit - 0.5 for low, high in itertools.pairwise(soft)]
            self._tops.append(largest(kink, next(self._codes), a, source.age)[0])
            return self._tops[-1]

        return soften(source.found, source.rows, law, pool)

    def take(self, outputs: tf.Tensor) -> tf.Tensor:
        """Keep the network's outputs for the kinks, which come first, and return the others."""
        rest = outputs.shape[1] - sum(self._sizes)
        *self._outputs, others = tf.split(outputs, [*self._sizes, rest], 1)
        return others

    def learned(self, source: Source) -> tf.Tensor:
        """The second pass. A pool is costly, so its value from the first is only shifted."""
        root, share = tf.sqrt(source.age), tf.sqrt(source.age / source.full_age)
        unit = _HEIGHT * source.period**0.5 * self._scale
        # Over a short period the law of a step is nearly known. If it were free, training could
        # move the step out of the points' way.
        steps = any(kink.jumps for kink in source.found.kinks)
        freedom = min(1.0, 2 * source.period**0.5) if steps else 1.0

        def total(shapes: tf.Tensor, heights: tf.Tensor) -> tf.Tensor:
            return unit * tf.reduce_sum(shapes * heights, 1, keepdims=True)

        def law(kinks: list[Kink], a: tf.Tensor) -> tuple[tf.Tensor, tf.Tensor]:
            width, lift, bump, height = tf.split(self._outputs.pop(0), OUTPUTS, 1)
            most = _WIDTH_RANGE * freedom
            spread = root * source.spread(kinks) * bounded_exp(most * width, most)
            mean = a + share * spread * (lift if freedom == 1 else freedom * tf.tanh(lift))
            chance, density = normal_law(mean, spread)
            self.bumps += share * total(density, bump)
            if source.moves is not None:
                is_step = [
                    source.found.graph.node(k.node).op in STEPS for k in kinks for _ in k.spread
                ]
                kinked = ramp(mean, spread) / (source.full_age**0.5 * column(kinks, "spread"))
                self.heights += source.moves * total(tf.where(is_step, chance, kinked), height)
            return mean, spread

        def pool(kink: Kink, a: tf.Tensor) -> tf.Tensor:
            _, lift, _, height = tf.split(self._outputs.pop(0), OUTPUTS, 1)
            top = self._tops.pop(0) + _HEIGHT * freedom * root * np.array(kink.spread) * lift
            if source.moves is not None:
                self.heights += source.moves * total((top - kink.mean) / kink.scale, height)
            return top

        return soften(source.found, source.rows, law, pool)
