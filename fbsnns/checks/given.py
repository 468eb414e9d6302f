"""A function (t, x) in place of a trained u, so that the check can judge it like any other."""

import numpy as np
import tensorflow as tf

from fbsnns.backend.derivatives import Field
from fbsnns.backend.tables import count_up_to
from fbsnns.equation.equation import Equation
from fbsnns.equation.times import SAME_TIME
from fbsnns.equation.wrapper import Continuation
from fbsnns.value.facts import Facts
from fbsnns.value.function import ValueFunction

_TIGHT = 1e-6  # u lies on the reward if it is above it by less than this share of the reward.


class GivenFunction(ValueFunction):
    """Its continuation value is u just after each date. A holder stops where that is no better."""

    def __init__(self, facts: Facts, equation: Equation, function: Field) -> None:
        super().__init__(facts, {}, list[np.ndarray]())
        self._equation, self._function = equation, function

    def __call__(self, t: tf.Tensor, x: tf.Tensor) -> tf.Tensor:
        t, x = tf.cast(t, self.dtype), tf.cast(x, self.dtype)
        return tf.cast(self._function(tf.zeros_like(t) if self.facts.endless else t, x), x.dtype)

    def continuation(self, t: tf.Tensor, x: tf.Tensor) -> Continuation:
        dates, choice, same = self._equation.dates, self._equation.choice, SAME_TIME * self.horizon
        on_date = count_up_to(dates, t) > count_up_to(dates, t - same)
        plain = Continuation.of(self(tf.where(on_date, t + 2 * same, t), x))
        if not choice:
            return plain
        reward = choice.offer(t, x, plain).reward
        logit = reward - plain.value + _TIGHT * tf.abs(reward)
        return plain._replace(reward=reward, logit=logit, worthwhile=plain.alive)

    def continuation_value(self, t: tf.Tensor, x: tf.Tensor) -> tf.Tensor:
        return self.continuation(t, x).value

    def ending(self, x: tf.Tensor) -> tf.Tensor:
        return self._equation.final_value(x)
