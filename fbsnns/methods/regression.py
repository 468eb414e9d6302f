"""Regression of u on the rest of each path, for payoffs with kinks or jumps.

It takes no derivative of the payoff. The target is the path sum of `stepping.path_sums`, in
which Z hedges the noise and steering makes errors in u count at second order only.
"""

import dataclasses
import math
from typing import Any

import keras
import numpy as np
import tensorflow as tf

from fbsnns.backend.derivatives import value_and_gradient
from fbsnns.equation.endings import SAME_TIME
from fbsnns.equation.equation import Equation
from fbsnns.methods.ansatz import Ansatz, Form
from fbsnns.methods.base import Loss, Method
from fbsnns.methods.layers import SiluLayers
from fbsnns.methods.recipe import Recipe
from fbsnns.paths import events
from fbsnns.paths.linearization import NATURAL, Steering
from fbsnns.paths.noise import Noise, at_x0
from fbsnns.paths.settlement import settled_sums
from fbsnns.paths.stepping import Paths, flat, grid, mixed_dial, path_sums, simulate
from fbsnns.paths.survey import Survey

GRID_POWER = 2.0  # Short steps near T, where a kink makes hedging hardest.
_BREAKS = 32  # The largest are on every grid. The times of the others are hit at random.
_TRUST = 0.5  # At each date, the share of a path's future for which the network's value stands.
_SHARPNESS = 3.0  # Of the soft maximum and minimum, per standard deviation.


class FreeForm(Form):
    """u = mean + scale · net(√(T − t), x) before T, and g(x) at T."""

    def layers(self, seed: int, **kwargs: Any) -> keras.layers.Layer:
        # The states start nearly switched off.
        gains = np.array(
            [0.7, *[0.05] * self.dim, *[0.015] * self.dim, 0.5, 0.5, *[0.3] * self.clock.hands]
        )
        recipe = self.blueprint.recipe
        return SiluLayers(gains, 0, recipe.width, recipe.depth, seed, 0.1, **kwargs)

    def __call__(self, u: Ansatz, t: tf.Tensor, x: tf.Tensor) -> tf.Tensor:
        left = u.left(t)
        left = self.clock.warp(tf.where(left <= 0, tf.ones_like(left), left))
        inputs = [2 - 4 * tf.sqrt(left), *u.features(x)]
        # Kinks often come from a best or a worst state, which sums of states describe badly.
        for sign in (1, -1) * u.own_layers:
            soft = tf.reduce_logsumexp(sign * _SHARPNESS * u.tamed(u.standard(x)), 1, keepdims=True)
            inputs.append((soft - math.log(self.dim)) / _SHARPNESS - 1)
        net = u.net(tf.concat([*inputs, *self.clock.features(t)], 1), training=False)
        return u.ending_in_payoff(t, x, u.g_mean + u.u_scale * net + u.own_correction(t, x))


class RegressionLoss(Loss):
    def draw(self, noise: Noise) -> tuple[tf.Tensor, ...]:
        equation, n, steps = self.equation, self.paths, self.recipe.time_steps
        inner = tf.range(1, steps, dtype=noise.dtype)[:, None, None] + noise.uniform(n, 1) - 0.5
        ends = tf.zeros((1, n, 1), noise.dtype)
        position = tf.concat([ends, inner / steps, ends + 1], 0)
        times = self.timeline.times(1 - (1 - position) ** GRID_POWER)[0]
        times = self.timeline.with_breaks(times, _BREAKS)[0]
        if dates := self._few_dates:
            extra = tf.zeros_like(ends) + np.reshape(dates, (-1, 1, 1))
            times = tf.sort(tf.concat([times, extra], 0), 0)
        increments = noise.normal(times.shape[0] - 1, n, equation.diffusion.motions)
        batch = times, noise.starts(equation, n), increments, mixed_dial(noise.uniform(n, 1))
        return *batch, *events.luck(equation, noise, times.shape[0] - 1, n, boosted=False)

    @property
    def _few_dates(self) -> list[float]:
        """The dates of exercise, if every grid can hold them."""
        dates = self.equation.exercise and self.equation.exercise.dates or ()
        return [date for date in dates if date] if len(dates) <= _BREAKS else []

    def adopt(self, increments: tf.Tensor, noise: Noise) -> tuple[tf.Tensor, ...]:
        steps, n, _ = increments.shape
        times = grid(self.equation.horizon, steps, n, noise.dtype)
        dial = NATURAL * tf.ones((n, 1), noise.dtype)
        luck = events.luck(self.equation, noise, steps, n, boosted=False)
        return times, at_x0(self.equation, n, noise.dtype), increments, dial, *luck

    def __call__(self, *batch: tf.Tensor) -> tuple[tf.Tensor, tf.Tensor]:
        times, start, increments, dial, *luck = batch
        u, steering = self.u, Steering(dial, self.u.x_scale)
        paths = simulate(self.equation, u.waiting, times, start, increments, steering, tuple(luck))
        y, z = value_and_gradient(u.waiting, flat(times[:-1]), flat(paths.x[:-1]))
        # The gradient flows through the hedge too, which trains Du as well as u.
        z = tf.reshape(z, paths.z.shape)
        if u.contract:
            target = settled_sums(self.equation, paths, z, *self._stops(paths, y))
        else:
            target = path_sums(self.equation, paths, z)
        loss = tf.reduce_mean(((y - flat(target)) / u.u_scale) ** 2)
        return loss, loss

    def _stops(self, paths: Paths, y: tf.Tensor) -> tuple[tf.Tensor, tf.Tensor]:
        """The share of each path that ends at each time, and what it earns.

        A date that is not on the grid counts at the first time after it.
        """
        assert self.u.contract
        right, t = self.u.contract.terms.right, paths.t[:-1]
        if not right:
            return 0 * t, 0 * t
        waiting = tf.stop_gradient(tf.reshape(y, t.shape))
        reward = tf.reshape(right.reward(flat(t), flat(paths.x[:-1])), t.shape)
        chance = tf.ones_like(t)
        if right.dates is not None:
            passed = right.passed(t + SAME_TIME * self.equation.horizon)
            chance = tf.cast(passed > tf.concat([passed[:1], passed[:-1]], 0), t.dtype)
        stops = right.worth(reward) & (reward > waiting)
        trust = _TRUST * bool(self._few_dates)
        return chance * tf.where(stops, 1 + 0 * t, trust + 0 * t), tf.where(stops, reward, waiting)


class Regression(Method):
    defaults = Recipe("auto", "regression", 32, 3, 32, 24, 8000, rate=2e-2)
    form: type[Form] = FreeForm
    loss = RegressionLoss

    def plan(self, equation: Equation, survey: Survey, effort: float) -> Recipe:
        recipe = self.defaults.scaled(effort, equation.dim, cheap_up_to=15)
        # A stiff state is stepped exactly, but what it does to other states is not.
        finer = max(survey.refinement, 8 if survey.stiffness > 50 and equation.states > 1 else 1)
        paths = max(8, recipe.paths // finer)
        return dataclasses.replace(recipe, time_steps=recipe.time_steps * finer, paths=paths)
