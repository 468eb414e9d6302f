"""The recipe that runs `paper.py`: its sizes, its optimiser, its time grid and its noise.

Pick it to reproduce the paper. Squaring a noisy one-step residual penalises curvature, so
its minimiser is a flattened u, however long it trains.
"""

import contextlib
import contextvars
import dataclasses
import math
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import keras
import numpy as np
import tensorflow as tf

from fbsnns.analysis.analysis import Analysis
from fbsnns.backend import replicas
from fbsnns.backend.derivatives import Jet, finite_or_zero, value_and_gradient
from fbsnns.equation.equation import Equation
from fbsnns.methods.ansatz import Ansatz, Form
from fbsnns.methods.base import Method
from fbsnns.methods.blueprint import Blueprint
from fbsnns.methods.paper import SineLayers
from fbsnns.methods.recipe import Recipe
from fbsnns.paths.noise import Noise, Purpose, at_x0


class PlainForm(Form):
    """u = net(t, x), unscaled."""

    def layers(self, seed: int, **kwargs: Any) -> keras.layers.Layer:
        recipe = self.blueprint.recipe
        return SineLayers(self.inputs, recipe.width, recipe.depth, seed, **kwargs)

    def __call__(self, u: Ansatz, t: tf.Tensor, x: tf.Tensor) -> tf.Tensor:
        return u.net(tf.concat([t, x], 1), training=False)


class _Batch(NamedTuple):
    times: tf.Tensor  # (steps + 1,)
    normal: tf.Tensor  # (steps, paths, k)
    signs: tf.Tensor  # (steps, paths, d), for the gradient of Γ.
    starts: tf.Tensor


# That of the step which this thread is tracing. A user's `compute_loss` passes on only the noise.
_traced_batch = contextvars.ContextVar[_Batch | None]("traced_batch", default=None)


@dataclasses.dataclass(frozen=True)
class Discretisation:
    """A problem's coefficients, and the times, starts and noise of each step of training."""

    equation: Equation
    analysis: Callable[[], Analysis]
    u: Ansatz
    seed: int
    step: tf.Variable  # The count of steps, of which the noise is a function.

    @contextlib.contextmanager
    def brownian_increments(self, data: tf.Tensor) -> Iterator[tf.Tensor]:
        """ΔW, (paths, steps, k). `data` is the user's standard normal numbers, or a placeholder."""
        noise = Noise(self.seed, Purpose.TRAINING, self.u.dtype, tf.convert_to_tensor(self.step))
        if data.shape.rank == 3:
            batch = self._adopted(tf.transpose(tf.cast(data, noise.dtype), (1, 0, 2)), noise)
        else:
            noise.replica = tf.distribute.get_replica_context().replica_id_in_sync_group
            batch = self._drawn(noise)
        lengths, token = batch.times[1:] - batch.times[:-1], _traced_batch.set(batch)
        try:
            yield tf.transpose(batch.normal * lengths[:, None, None] ** 0.5, (1, 0, 2))
        finally:
            _traced_batch.reset(token)
        self.step.assign_add(1)

    def _drawn(self, noise: Noise) -> _Batch:
        """The times are even, with one more just after each break, for a step reads its start."""
        equation, recipe = self.equation, self.u.form.blueprint.recipe
        grid = self.analysis().grid_for(self.u.form.time_features.layer)
        even = equation.horizon * (1 - np.linspace(1, 0, recipe.time_steps + 1))
        times = np.unique(np.append(even, grid.brackets(recipe.time_steps)[:, 1]))
        shape = len(times) - 1, math.ceil(recipe.paths / replicas.count())
        return _Batch(
            tf.constant(times, noise.dtype),
            noise.normal(*shape, equation.diffusion.motions),
            noise.signs(*shape, equation.dim),
            noise.starts(equation, shape[1]),
        )

    def _adopted(self, normal: tf.Tensor, noise: Noise) -> _Batch:
        (steps, paths, _), equation = normal.shape, self.equation
        signs = tf.tile(noise.signs(steps, 1, equation.dim), (1, paths, 1))
        return _Batch(self._even(steps), normal, signs, at_x0(equation, paths, noise.dtype))

    def _even(self, steps: int) -> tf.Tensor:
        return tf.constant(np.linspace(0, self.equation.horizon, steps + 1), self.u.dtype)

    def _batch(self) -> _Batch:
        return _traced_batch.get() or self._drawn(Noise(self.seed, Purpose.TRAINING, self.u.dtype))

    def times(self, increments: tf.Tensor) -> tuple[list[tf.Tensor], list[tf.Tensor]]:
        """Each time as a column, and each step's length. Another number of steps gets even ones."""
        (paths, steps, _), times = increments.shape, self._batch().times
        times = times if times.shape[0] == steps + 1 else self._even(steps)
        columns = tf.tile(times[:, None, None], (1, paths, 1))
        return tf.unstack(columns), tf.unstack(times[1:] - times[:-1])

    def starts(self, increments: tf.Tensor) -> tf.Tensor:
        """ξ for each path, or points of the problem's region if it has one."""
        return _repeated(self._batch().starts, increments.shape[0])

    def origin(self) -> tuple[tf.Tensor, tf.Tensor]:
        return tf.zeros((1, 1), self.u.dtype), at_x0(self.equation, 1, self.u.dtype)

    def mu_and_phi(
        self, n: int, t: tf.Tensor, x: tf.Tensor, y: tf.Tensor, z: tf.Tensor
    ) -> tuple[tf.Tensor, tf.Tensor]:
        """The drift and the generator at step n. That of a second-order equation also reads Γ."""
        gamma = None
        if form := self.equation.hessian:
            signs = self._batch().signs
            direction = _repeated(signs[n % signs.shape[0]], x.shape[0])
            gamma = Jet(self.u, t, x).trainable_hessian(form, direction)
        return self.equation.coefficients(t, x, y, z, gamma)

    def sigma(self, t: tf.Tensor, x: tf.Tensor, y: tf.Tensor) -> Callable[[tf.Tensor], tf.Tensor]:
        """σ, as its product with increments."""
        return self.equation.diffusion(t, x, y)

    def g_and_dg(self, x: tf.Tensor) -> tuple[tf.Tensor, tf.Tensor]:
        g, slope = value_and_gradient(lambda t, x: self.equation.terminal(x), x[:, :1], x)
        return g, finite_or_zero(slope)

    def penalty(self) -> tf.Tensor | float:
        """This replica's share of the regularisers in a network of the user's."""
        return sum(tf.cast(term, self.u.dtype) for term in self.u.losses) / replicas.count()


def _repeated(rows: tf.Tensor, count: int) -> tf.Tensor:
    """For a loss that takes fewer or more paths than were drawn, such as antithetic pairs."""
    return rows if rows.shape[0] == count else tf.gather(rows, np.arange(count) % rows.shape[0])


class Euler(Method):
    defaults = Recipe("paper", "euler", 256, 4, paths=100, time_steps=50, steps=100_000, rate=1e-3)
    form = PlainForm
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
