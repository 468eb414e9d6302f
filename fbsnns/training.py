"""One training step: fresh noise, the loss and its gradient, shared among replicas."""

import math
from typing import Any

import keras
import tensorflow as tf

from fbsnns import graphs
from fbsnns.derivatives import ZERO
from fbsnns.losses import LOSSES
from fbsnns.networks import Ansatz
from fbsnns.noise import Noise, Purpose, at_x0
from fbsnns.problem import Problem
from fbsnns.recipes import Recipe


class Step:
    """Not a Keras object, so the paths that a loss keeps are never saved with the model."""

    def __init__(self, problem: Problem, u: Ansatz, recipe: Recipe, seed: int, xla: bool) -> None:
        self._problem, self._u, self._seed = problem, u, seed
        self._replicas = tf.distribute.get_strategy().num_replicas_in_sync
        kind = LOSSES[recipe.method]
        xla = xla and kind.fusable
        self.loss = kind(problem, u, recipe, math.ceil(recipe.paths / self._replicas), xla)
        self._compiled = graphs.compiled(self._differentiate, xla)

    def __call__(self, optimizer: keras.Optimizer, data: tf.Tensor) -> dict[str, tf.Tensor]:
        """Update the weights. `data` is the caller's noise (paths, steps, k), or a placeholder."""
        context = tf.distribute.get_replica_context()
        step = tf.convert_to_tensor(optimizer.iterations)
        noise = Noise(self._seed, Purpose.TRAINING, self._u.dtype, step)
        if data.shape.rank == 3:
            batch = self.loss.adopt(tf.transpose(tf.cast(data, noise.dtype), (1, 0, 2)), noise)
        else:
            noise.replica = context.replica_id_in_sync_group
            batch = self.loss.draw(noise)
        eager = tf.executing_eagerly()
        loss, y0, gradients = (self._differentiate if eager else self._compiled)(*batch)
        optimizer.apply(gradients, self._u.trainable_variables)
        # Keras averages logs over replicas, and across workers that needs a leading axis.
        return {"loss": loss[None], "y0": y0[0]}

    def _differentiate(self, *batch: tf.Tensor) -> tuple[tf.Tensor, tf.Tensor, list[Any]]:
        weights = [variable.value for variable in self._u.trainable_variables]
        with tf.GradientTape() as tape:
            objective, logged = self.loss(*batch)
            # The optimiser sums the replicas' gradients.
            if self.loss.summed:
                logged *= self._replicas
            else:
                objective /= self._replicas
        gradients = tape.gradient(objective, weights, unconnected_gradients=ZERO)
        x0 = at_x0(self._problem, 1, logged.dtype)
        return logged, self._u(tf.zeros((1, 1), logged.dtype), x0), gradients
