"""The PDE's residual at scattered points of paths, for smooth payoffs.

The product of two independent estimates of the residual has its square as their mean,
without the bias of squaring one (Seo, Lee and Lee, arXiv 2605.14643).
"""

import dataclasses
import math
from typing import Any

import keras
import numpy as np
import tensorflow as tf

from fbsnns.backend import compilation
from fbsnns.backend.derivatives import Jet
from fbsnns.equation.equation import Equation
from fbsnns.methods import networks
from fbsnns.methods.ansatz import Ansatz, Form
from fbsnns.methods.base import Loss, Method
from fbsnns.methods.blueprint import Blueprint
from fbsnns.methods.layers import SiluLayers
from fbsnns.methods.recipe import Recipe
from fbsnns.paths.linearization import Steering
from fbsnns.paths.noise import Noise, at_x0
from fbsnns.paths.residuals import residuals, signs_needed
from fbsnns.paths.stepping import flat, grid, mixed_dial, simulate
from fbsnns.paths.survey import Scales, Survey

_ROUND = 25
_HANDOVER = 0.3  # The share of training over which the policy gains its full strength.
_FAR = 8  # The mean square distance, in deviations, at which a point has half its weight.


def scattered_times(
    horizon: float, steps: int, offset: tf.Tensor, power: float = 1
) -> tuple[tf.Tensor, tf.Tensor]:
    """Times (steps + 2, n, 1) from 0 to T, and quadrature weights for the inner.

    Each path's inner times are shifted by its own uniform `offset` (n, 1), so that together
    they cover all of [0, T], and the quadrature is unbiased.
    """
    position = (tf.range(steps, dtype=offset.dtype)[:, None, None] + offset) / steps
    ends = tf.zeros_like(position[:1])
    times = tf.concat([ends, horizon * position**power, ends + horizon], 0)
    return times, horizon * power * position ** (power - 1) / steps


class AnchoredForm(Form):
    """u = g(x) + (1 − t/T) · scale · net(t, x, g(x))."""

    holds_payoff = True

    def __init__(self, blueprint: Blueprint, network: keras.Model | None) -> None:
        super().__init__(blueprint, network)
        self._feeds_payoff = networks.input_width(network) != self.inputs
        self.inputs += self._feeds_payoff

    def layers(self, seed: int, **kwargs: Any) -> keras.layers.Layer:
        # The states start nearly switched off, and the output at u = g.
        gains = np.array([0.7, *[0.02] * self.dim, *[0.006] * self.dim, 0.5])
        recipe = self.blueprint.recipe
        return SiluLayers(gains, self.dim, recipe.width, recipe.depth, seed, 0.0, **kwargs)

    def scale(self, scales: Scales) -> float:
        return scales.change

    def __call__(self, u: Ansatz, t: tf.Tensor, x: tf.Tensor) -> tf.Tensor:
        left, g = u.left(t), self.blueprint.terminal(x)
        payoff = [(g - u.g_mean) / u.g_scale] * self._feeds_payoff
        net = u.net(tf.concat([2 - 4 * left, *u.features(x), *payoff], 1), training=False)
        return g + (left * u.u_scale * net + u.correction(t, x))


class ResidualLoss(Loss):
    """One set of paths feeds _ROUND steps, with a point of each path in each."""

    def __init__(
        self, equation: Equation, u: Ansatz, recipe: Recipe, paths: int, xla: bool
    ) -> None:
        super().__init__(equation, u, recipe, paths, xla)

        def local(value: tf.Tensor) -> tf.Variable:
            return tf.Variable(
                value,
                trainable=False,
                synchronization=tf.VariableSynchronization.ON_READ,
                aggregation=tf.VariableAggregation.ONLY_FIRST_REPLICA,
            )

        self._pool = local(tf.zeros((_ROUND * paths, equation.dim + 1), u.dtype))
        self._round = local(tf.constant(-1, tf.int64))
        self._points = compilation.compiled(self._simulate, xla)

    def new_epoch(self) -> None:
        self._round.assign(-1)

    def _simulate(self, *random: tf.Tensor) -> tf.Tensor:
        start, increments, offset, dial = random
        times, _ = scattered_times(self.equation.horizon, self.recipe.time_steps, offset)
        steering = Steering(dial, self.u.x_scale)
        paths = simulate(self.equation, self.u, times[:-1], start, increments, steering)
        # Each path keeps its own evenly spaced choice of times.
        steps, n = self.recipe.time_steps, self.paths
        share = np.arange(_ROUND)[:, None] + (np.arange(n) * 0.618034 + 0.5) % 1
        rows = (share * steps / _ROUND).astype(int) * n + np.arange(n)
        return tf.gather(flat(tf.concat([paths.t[1:], paths.x[1:]], -1)), rows.ravel())

    def draw(self, noise: Noise) -> tuple[tf.Tensor, ...]:
        equation, n, steps = self.equation, self.paths, self.recipe.time_steps
        step = tf.cast(noise.step, tf.int64)
        done = tf.cast(step // _ROUND * _ROUND, noise.dtype)
        trust = tf.minimum(done / (_HANDOVER * self.recipe.steps), 1)

        def refill() -> None:
            fresh = noise.fork(step // _ROUND)
            increments = fresh.normal(steps, n, equation.diffusion.motions)
            # An untrained policy can trap all paths in one spot, so it takes over by degrees.
            dial = mixed_dial(fresh.uniform(n, 1)) * trust
            start, offset = fresh.starts(equation, n), fresh.uniform(n, 1)
            self._pool.assign(self._points(start, increments, offset, dial))
            self._round.assign(step // _ROUND)

        tf.cond(self._round != step // _ROUND, refill, lambda: None)
        path = np.arange(n)
        points = tf.gather(self._pool, (step + path) % _ROUND * n + path)
        batch = points, noise.signs(3, n, signs_needed(equation))
        if self.recipe.first_ease == 1:
            return batch
        # A strong term in Z gives the residual false minima near u = g, so it starts weak.
        return *batch, self.recipe.first_ease ** (1 - trust)

    def adopt(self, increments: tf.Tensor, noise: Noise) -> tuple[tf.Tensor, ...]:
        equation, (steps, n, _) = self.equation, increments.shape
        times = grid(equation.horizon, steps, n, noise.dtype)
        paths = simulate(equation, self.u, times, at_x0(equation, n, noise.dtype), increments)
        signs = tf.repeat(noise.signs(3, steps, signs_needed(equation)), n, axis=1)
        return flat(tf.concat([times[:-1], paths.x[:-1]], -1)), signs

    def __call__(self, *batch: tf.Tensor) -> tuple[tf.Tensor, tf.Tensor]:
        points, signs, *ease = batch
        u, t, x = self.u, points[:, :1], points[:, 1:]
        # Rare far points of heavy-tailed paths would otherwise own the gradient.
        distance = tf.reduce_mean(((x - u.x_mean) / u.x_scale) ** 2, -1, keepdims=True)
        weight = self.equation.horizon / u.u_scale / (1 + distance / _FAR)
        jet = Jet(u, t, x)
        first, second = residuals(self.equation, jet, signs, u.x_scale, *ease)
        # The log is of the true equation, so that no callback takes an eased epoch for the best.
        true = residuals(self.equation, jet, signs, u.x_scale) if ease else (first, second)
        logged = tf.reduce_mean((weight * true[0] + weight * true[1]) ** 2) / 4
        return tf.reduce_mean((weight * first) * (weight * second)), logged


class Residual(Method):
    defaults = Recipe("auto", "residual", 48, 3, 128, 25, 5000, rate=1e-2)
    form: type[Form] = AnchoredForm
    loss: type[Loss] = ResidualLoss

    def suits(self, survey: Survey) -> bool:
        return survey.smooth

    def plan(self, equation: Equation, survey: Survey, effort: float) -> Recipe:
        recipe = self.defaults.scaled(effort, equation.dim, 30 if equation.hessian else 1000)
        haste = min(3, max(1, effort ** (-1 / 3)))  # A short run has as far to go, in fewer steps.
        return dataclasses.replace(
            recipe,
            time_steps=recipe.time_steps * survey.refinement,
            rate=recipe.rate * haste,
            first_ease=1 / survey.refinement,
        )

    def points_a_step(self, recipe: Recipe) -> int:
        return 15 * recipe.paths

    def numbers_a_point(self, equation: Equation) -> int:
        return 8 * equation.dim + equation.diffusion.motions

    def eased_steps(self, recipe: Recipe) -> int:
        rounds = math.ceil(_HANDOVER * recipe.steps / _ROUND)
        return rounds * _ROUND if recipe.first_ease < 1 else 0

    def estimate(self, estimator: Any, blueprint: Blueprint, y0: float) -> Any:
        return estimator.from_residuals(y0) if blueprint.smooth else estimator.from_path_sums()
