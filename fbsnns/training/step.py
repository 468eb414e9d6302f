"""One training step: fresh noise, the loss and its gradient, shared among replicas."""

import math
import threading
from typing import NamedTuple

import keras
import tensorflow as tf

from fbsnns.analysis.analysis import Analysis
from fbsnns.backend import compilation
from fbsnns.backend.derivatives import ZERO
from fbsnns.backend.jacobians import RowTape
from fbsnns.methods.ansatz import Ansatz
from fbsnns.methods.base import Loss
from fbsnns.methods.gauss_newton import GaussNewton, System
from fbsnns.paths.noise import Noise, Purpose, at_x0


class Progress:
    """The steps that a model has taken, under any optimiser. Noise and the homotopy follow it."""

    def __init__(self) -> None:
        aggregation = tf.VariableAggregation.ONLY_FIRST_REPLICA
        self.variable = tf.Variable(0, False, dtype=tf.int64, aggregation=aggregation)

    @property
    def count(self) -> int:
        return int(self.variable.numpy())


class Derivatives(NamedTuple):
    loss: tf.Tensor  # As it is logged.
    y0: tf.Tensor
    gradients: list[tf.Tensor]


class Linearized(NamedTuple):
    loss: tf.Tensor
    y0: tf.Tensor
    residuals: list[tf.Tensor]
    jacobians: list[tf.Tensor]


class TrainingStep:
    """Not a Keras object, so the paths that a loss keeps are never saved with the model."""

    def __init__(
        self,
        analysis: Analysis,
        u: Ansatz,
        loss: type[Loss],
        progress: Progress,
        seed: int,
        xla: bool,
    ) -> None:
        self._equation, self._u, self._progress, self._seed = analysis.equation, u, progress, seed
        self._replicas = tf.distribute.get_strategy().num_replicas_in_sync
        recipe, xla = u.form.blueprint.recipe, xla and loss.fusable
        self.loss = loss(analysis, u, recipe, math.ceil(recipe.paths / self._replicas), xla)
        self._compiled = compilation.Compiled(self._differentiate, xla)
        self._linearized = compilation.Compiled(self._linearize, xla and self.loss.fusable)
        self._read: list[tuple[int, ...]] = []  # The weights of each system, once it is traced.
        self.traced = threading.Event()

    def __call__(self, optimizer: keras.Optimizer, data: tf.Tensor) -> dict[str, tf.Tensor]:
        """Update the weights. `data` is the caller's noise (paths, steps, k), or a placeholder."""
        context = tf.distribute.get_replica_context()
        step = tf.convert_to_tensor(self._progress.variable)
        noise = Noise(self._seed, Purpose.TRAINING, self._u.dtype, step)
        if data.shape.rank == 3:
            batch = self.loss.adopt(tf.transpose(tf.cast(data, noise.dtype), (1, 0, 2)), noise)
        else:
            noise.replica = context.replica_id_in_sync_group
            batch = self.loss.draw(noise)
        if isinstance(optimizer, GaussNewton):
            loss, y0 = self._gauss_newton(optimizer, batch)
        else:
            loss, y0 = self._first_order(optimizer, batch)
        self._progress.variable.assign_add(1)
        self.traced.set()
        # Keras averages logs over replicas, and across workers that needs a leading axis.
        return {"loss": loss[None], "y0": y0[0]}

    def _gauss_newton(self, optimizer: GaussNewton, batch: tuple) -> tuple[tf.Tensor, tf.Tensor]:
        found = (self._linearize if tf.executing_eagerly() else self._linearized)(batch)
        systems = list(map(System, found.residuals, found.jacobians, self._read))
        loss = optimizer.descend(systems, found.loss, self._u.trainable_variables)
        return tf.cast(loss, self._u.dtype), found.y0

    def _linearize(self, batch: tuple) -> Linearized:
        with RowTape() as tape:
            residuals, logged = self.loss.squares(batch)
        blocks = [tape.jacobian(each, self._u.trainable_variables) for each in residuals]
        self._read = [tuple(i for i, b in enumerate(each) if b is not None) for each in blocks]
        jacobians = [tf.concat([b for b in each if b is not None], 1) for each in blocks]
        return Linearized(logged, self._y0(), residuals, jacobians)

    def _y0(self) -> tf.Tensor:
        dtype = self._u.dtype
        return self._u(tf.zeros((1, 1), dtype), at_x0(self._equation, 1, dtype))

    def _first_order(self, optimizer: keras.Optimizer, batch: tuple) -> tuple[tf.Tensor, tf.Tensor]:
        context, eager = tf.distribute.get_replica_context(), tf.executing_eagerly()
        loss, y0, gradients = (self._differentiate if eager else self._compiled)(batch)
        clips = optimizer.global_clipnorm or optimizer.clipnorm or optimizer.clipvalue
        if clips and self._replicas > 1:
            # Keras clips each replica's gradient before it sums them, so one hands in the sum.
            first = tf.cast(context.replica_id_in_sync_group == 0, loss.dtype)
            gradients = [first * total for total in context.all_reduce("SUM", gradients)]
        optimizer.apply(gradients, self._u.trainable_variables)
        return loss, y0

    def _differentiate(self, batch: tuple) -> Derivatives:
        weights = [variable.value for variable in self._u.trainable_variables]
        with tf.GradientTape() as tape:
            objective, logged = self.loss(batch)
            penalty = sum(tf.cast(term, objective.dtype) for term in self._u.losses)
            # The optimiser sums the replicas' gradients.
            if self.loss.summed:
                logged *= self._replicas
            else:
                objective /= self._replicas
            objective, logged = objective + penalty / self._replicas, logged + penalty
        gradients = tape.gradient(objective, weights, unconnected_gradients=ZERO)
        return Derivatives(logged, self._y0(), gradients)
