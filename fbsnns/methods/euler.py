"""The paper's loss: equations (5) and (6) of Raissi, arXiv 1804.07010.

Pick it to reproduce the paper. Squaring a noisy one-step residual penalises curvature, so
its minimiser is a flattened u, however long it trains.
"""

import dataclasses
from typing import Any, NamedTuple

import keras
import numpy as np
import tensorflow as tf

from fbsnns.analysis.analysis import Analysis
from fbsnns.backend.derivatives import Jet, dot, finite_or_zero, value_and_gradient
from fbsnns.equation.equation import Equation
from fbsnns.methods.ansatz import Ansatz, Form
from fbsnns.methods.base import Loss, LossValue, Method
from fbsnns.methods.blueprint import Blueprint
from fbsnns.methods.layers import SineLayers
from fbsnns.methods.recipe import Recipe
from fbsnns.paths.noise import Noise, at_x0

_ROWS = 1000  # In one pass of the network. Both smaller and larger passes are slower on a CPU.


class PlainForm(Form):
    """u = net(t, x), unscaled."""

    def layers(self, seed: int, **kwargs: Any) -> keras.layers.Layer:
        recipe = self.blueprint.recipe
        return SineLayers(self.inputs, recipe.width, recipe.depth, seed, **kwargs)

    def __call__(self, u: Ansatz, t: tf.Tensor, x: tf.Tensor) -> tf.Tensor:
        return u.net(tf.concat([t, x], 1), training=False)


class EulerBatch(NamedTuple):
    start: tf.Tensor
    normal: tf.Tensor  # (steps, paths, k)
    signs: tf.Tensor  # (steps, paths, d), for the gradient of Γ.
    times: tf.Tensor  # (steps + 1,)


class EulerLoss(Loss[EulerBatch]):
    summed = True
    fusable = False  # XLA's sine is slower on a CPU, and the unrolled loop compiles slowly.

    def draw(self, noise: Noise) -> EulerBatch:
        equation, steps = self.equation, self.recipe.time_steps
        times = self._times(steps)
        steps = len(times) - 1
        increments = noise.normal(steps, self.paths, equation.diffusion.motions)
        signs = noise.signs(steps, self.paths, equation.dim)
        return EulerBatch(
            noise.starts(equation, self.paths),
            increments,
            signs,
            tf.constant(times, noise.dtype),
        )

    def adopt(self, increments: tf.Tensor, noise: Noise) -> EulerBatch:
        steps, paths, _ = increments.shape
        signs = tf.tile(noise.signs(steps, 1, self.equation.dim), (1, paths, 1))
        times = tf.constant(np.linspace(0, self.equation.horizon, steps + 1), noise.dtype)
        return EulerBatch(at_x0(self.equation, paths, noise.dtype), increments, signs, times)

    def _times(self, steps: int) -> np.ndarray:
        """Even times, and one just after each break, for a step reads its start alone."""
        even = self.equation.horizon * (1 - np.linspace(1, 0, steps + 1))
        return np.unique(np.append(even, self.grid.brackets(steps)[:, 1]))

    def __call__(self, batch: EulerBatch) -> LossValue:
        x, increments, signs, instants = batch
        equation, lengths = self.equation, instants[1:] - instants[:-1]
        times = tf.unstack(tf.tile(instants[:, None, None], (1, x.shape[0], 1)))
        steps, moves = tf.unstack(lengths), tf.unstack(increments * lengths[:, None, None] ** 0.5)
        coupled = {"y", "z"} & (equation.drift_reads | equation.diffusion.reads)
        known = None if coupled else self._along_whole_paths(times, steps, x, moves)
        y, z = known[0] if known else value_and_gradient(self.u, times[0], x)
        squares = []
        # The Euler loop, unrolled, over all paths at once.
        for n, (step, increment) in enumerate(zip(steps, moves, strict=True)):
            gamma = None
            if equation.hessian:
                gamma = Jet(self.u, times[n], x).trainable_hessian(equation.hessian, signs[n])
            drift, generator = equation.coefficients(times[n], x, y, z, gamma)
            diffused = equation.diffusion(times[n], x, y)(increment)
            predicted = y + generator * step + dot(z, diffused)
            x = x + drift * step + diffused
            y, z = known[n + 1] if known else value_and_gradient(self.u, times[n + 1], x)
            squares.append(tf.reduce_sum((y - predicted) ** 2))
        g, slope = value_and_gradient(lambda t, x: equation.terminal(x), times[-1], x)
        squares.append(tf.reduce_sum((y - g) ** 2))
        if self.recipe.terminal_gradient:
            squares.append(tf.reduce_sum((z - finite_or_zero(slope)) ** 2))
        loss = tf.add_n(squares)
        return LossValue(loss, loss)

    def _along_whole_paths(
        self, times: list[tf.Tensor], steps: list[tf.Tensor], x: tf.Tensor, moves: list[tf.Tensor]
    ) -> list[tuple[tf.Tensor, tf.Tensor]]:
        """Y and Z at every time. X reads neither, so many times can share a pass of the network."""
        equation, states = self.equation, [x]
        no_y, no_z = tf.zeros_like(times[0]), tf.zeros_like(x)
        for t, step, move in zip(times, steps, moves, strict=False):
            x = x + equation.drift(t, x, no_y, no_z) * step + equation.diffusion(t, x, no_y)(move)
            states.append(x)
        size, fields = max(1, _ROWS // x.shape[0]), []
        for first in range(0, len(times), size):
            t, part = times[first : first + size], states[first : first + size]
            y, z = value_and_gradient(self.u, tf.concat(t, 0), tf.concat(part, 0))
            fields += list(zip(tf.split(y, len(t)), tf.split(z, len(t)), strict=True))
        return fields


class Euler(Method):
    defaults = Recipe("paper", "euler", 256, 4, paths=100, time_steps=50, steps=100_000, rate=1e-3)
    form, loss = PlainForm, EulerLoss
    corrected = False  # The paper's result stays the paper's.

    def refused_events(self, equation: Equation) -> list[str]:
        names = [event.name for event in equation.events]
        return [*names, "no horizon"] if equation.endless else names

    def plan(self, analysis: Analysis, effort: float) -> Recipe:
        recipe = dataclasses.replace(self.defaults, effort=effort)
        return dataclasses.replace(recipe, steps=sum(steps for steps, _ in recipe.stages))

    def describe(self, blueprint: Blueprint) -> str:
        return f"method {self.name}"

    def numbers_a_point(self, equation: Equation) -> int:
        dim, diffusion = equation.dim, equation.diffusion
        matrices = 4 * dim**2 if equation.hessian == "full" else 0
        if diffusion.dense and diffusion.function:
            matrices += 2 * dim * diffusion.motions
        return super().numbers_a_point(equation) + matrices

    def optimizer(self, recipe: Recipe, rounds: int = 1) -> keras.Optimizer:
        return keras.optimizers.Adam(recipe.rate, epsilon=1e-8)

    def stages(self, recipe: Recipe) -> list[tuple[int, float]]:
        return recipe.stages
