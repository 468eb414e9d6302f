"""A function (t, x) in place of a trained u, so that the check can judge it like any other."""

from typing import Any

import keras
import tensorflow as tf

from fbsnns.analysis.analysis import Analysis
from fbsnns.backend.derivatives import Field
from fbsnns.backend.tables import count_up_to
from fbsnns.equation.equation import Equation
from fbsnns.equation.times import SAME_TIME
from fbsnns.equation.wrapper import Continuation
from fbsnns.methods.ansatz import Ansatz, Form
from fbsnns.methods.blueprint import Blueprint
from fbsnns.methods.recipe import Recipe
from fbsnns.methods.wrapped import Unwrapped

_TIGHT = 1e-6  # u lies on the reward if it is above it by less than this share of the reward.


class _GivenForm(Form):
    trained = False

    def __init__(self, blueprint: Blueprint, function: Field) -> None:
        super().__init__(blueprint, None)
        self._function = function

    def layers(self, seed: int, **kwargs: Any) -> keras.layers.Layer:
        return keras.layers.Identity(**kwargs)

    def __call__(self, u: Ansatz, t: tf.Tensor, x: tf.Tensor) -> tf.Tensor:
        return self._function(t, x)


class _Given(Unwrapped):
    """Its continuation value is u just after each date. A holder stops where that is no better."""

    def __init__(self, equation: Equation) -> None:
        self._dates, self._choice = equation.dates, equation.choice

    def continuation(self, u: Ansatz, t: tf.Tensor, x: tf.Tensor) -> Continuation:
        same = SAME_TIME * u.horizon
        on_date = count_up_to(self._dates, t) > count_up_to(self._dates, t - same)
        plain = Continuation.of(u(tf.where(on_date, t + 2 * same, t), x))
        if not self._choice:
            return plain
        reward = self._choice.offer(t, x, plain).reward
        logit = reward - plain.value + _TIGHT * tf.abs(reward)
        return plain._replace(reward=reward, logit=logit, worthwhile=plain.alive)


def given_ansatz(analysis: Analysis, function: Field, dtype: str) -> Ansatz:
    """`function` takes x with a family's parameters after the states."""
    equation = analysis.equation
    blueprint = Blueprint(
        x0=equation.x0,
        horizon=equation.horizon,
        terminal=equation.final_value,
        policy=None,
        origin=None,
        recipe=Recipe("", "", width=0, depth=0, paths=0, time_steps=0, steps=0, rate=0.0),
        smooth=analysis.payoff.smooth,
        refinement=analysis.scheme.refinement,
        scales=analysis.scales,
        parameters=equation.parameters,
        endless=equation.endless,
    )
    u = Ansatz(_GivenForm(blueprint, function), 0, None, False, dtype=dtype)
    u.wrapping = _Given(equation)
    return u
