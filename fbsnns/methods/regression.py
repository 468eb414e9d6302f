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
from fbsnns.equation.equation import Equation
from fbsnns.methods.ansatz import Ansatz, Form
from fbsnns.methods.base import Loss, Method
from fbsnns.methods.layers import SiluLayers
from fbsnns.methods.recipe import Recipe
from fbsnns.paths.linearization import NATURAL, Steering
from fbsnns.paths.noise import Noise, at_x0
from fbsnns.paths.stepping import flat, grid, mixed_dial, path_sums, simulate
from fbsnns.paths.survey import Survey

GRID_POWER = 2.0  # Short steps near T, where a kink makes hedging hardest.
_BREAKS = 32  # The largest are on every grid. The times of the others are hit at random.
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
            soft = tf.reduce_logsumexp(sign * _SHARPNESS * u.standard(x), 1, keepdims=True)
            inputs.append((soft - math.log(self.dim)) / _SHARPNESS - 1)
        net = u.net(tf.concat([*inputs, *self.clock.features(t)], 1), training=False)
        return u.ending_in_payoff(t, x, u.g_mean + u.u_scale * net + u.correction(t, x))


class RegressionLoss(Loss):
    def draw(self, noise: Noise) -> tuple[tf.Tensor, ...]:
        equation, n, steps = self.equation, self.paths, self.recipe.time_steps
        inner = tf.range(1, steps, dtype=noise.dtype)[:, None, None] + noise.uniform(n, 1) - 0.5
        ends = tf.zeros((1, n, 1), noise.dtype)
        position = tf.concat([ends, inner / steps, ends + 1], 0)
        times = self.timeline.times(1 - (1 - position) ** GRID_POWER)[0]
        times = self.timeline.with_breaks(times, _BREAKS)[0]
        increments = noise.normal(times.shape[0] - 1, n, equation.diffusion.motions)
        return times, noise.starts(equation, n), increments, mixed_dial(noise.uniform(n, 1))

    def adopt(self, increments: tf.Tensor, noise: Noise) -> tuple[tf.Tensor, ...]:
        steps, n, _ = increments.shape
        times = grid(self.equation.horizon, steps, n, noise.dtype)
        dial = NATURAL * tf.ones((n, 1), noise.dtype)
        return times, at_x0(self.equation, n, noise.dtype), increments, dial

    def __call__(self, *batch: tf.Tensor) -> tuple[tf.Tensor, tf.Tensor]:
        times, start, increments, dial = batch
        u = self.u
        paths = simulate(self.equation, u, times, start, increments, Steering(dial, u.x_scale))
        y, z = value_and_gradient(u, flat(times[:-1]), flat(paths.x[:-1]))
        # The gradient flows through the hedge too, which trains Du as well as u.
        z = tf.reshape(z, paths.z.shape)
        target = path_sums(self.equation, paths, z)
        loss = tf.reduce_mean(((y - flat(target)) / u.u_scale) ** 2)
        return loss, loss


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
