"""One training step: fresh noise, the loss and its gradient, shared among replicas."""

import math
import threading
from collections.abc import Callable
from typing import NamedTuple

import keras
import tensorflow as tf

from fbsnns.analysis.analysis import Analysis
from fbsnns.backend import compilation, replicas
from fbsnns.backend.derivatives import ZERO
from fbsnns.backend.jacobians import RowTape
from fbsnns.methods.base import Loss, LossValue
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


class PaperStep:
    """Runs the paper's `train_step`. With `xla`, all of it is one program, the noise included."""

    def __init__(self, train_step: Callable[[tf.Tensor], dict[str, tf.Tensor]], xla: bool) -> None:
        self._plain, self.traced = train_step, threading.Event()
        self._compiled = compilation.Compiled(train_step, xla=True) if xla else train_step

    def __call__(self, optimizer: keras.Optimizer, data: tf.Tensor) -> dict[str, tf.Tensor]:
        logs = (self._plain if tf.executing_eagerly() else self._compiled)(data)
        self.traced.set()
        return logs

    def new_epoch(self) -> None:
        """It keeps nothing between steps."""


class TrainingStep:
    """That of `recipe="auto"`. It is no Keras object, so the paths that it keeps are never saved.

    `users_loss` is the `compute_loss` of a subclass, which then takes the place of the method's.
    """

    def __init__(
        self,
        analysis: Analysis,
        model: keras.Model,
        loss: type[Loss],
        xla: bool,
        users_loss: Callable[..., tf.Tensor] | None,
    ) -> None:
        self._equation, self._u, self._model = analysis.equation, model.u, model
        self._progress, self._seed, self._users_loss = model.progress, model.seed, users_loss
        paths = math.ceil(model.recipe.paths / replicas.count())
        self.loss = loss(analysis, model.u, model.recipe, paths, xla)
        self._compiled = compilation.Compiled(self._differentiate, xla)
        self._linearized = compilation.Compiled(self._linearize, xla and self.loss.fusable)
        self._read: list[tuple[int, ...]] = []  # The weights of each system, once it is traced.
        self.traced = threading.Event()

    def new_epoch(self) -> None:
        self.loss.new_epoch()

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
        return replicas.logs(loss, y0)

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
        eager = tf.executing_eagerly()
        loss, y0, gradients = (self._differentiate if eager else self._compiled)(batch)
        replicas.apply(optimizer, gradients, self._model.trainable_variables)
        return loss, y0

    def methods_loss(self, batch: tuple) -> LossValue:
        """With the regularisers in a network of the user's."""
        objective, logged = self.loss(batch)
        penalty = sum(tf.cast(term, objective.dtype) for term in self._u.losses)
        return LossValue(objective + penalty, logged + penalty)

    def _differentiate(self, batch: tuple) -> Derivatives:
        weights = [variable.value for variable in self._model.trainable_variables]
        with tf.GradientTape() as tape:
            if self._users_loss:
                logged = objective = self._users_loss(
                    x=batch, y=None, y_pred=None, sample_weight=None
                )
            else:
                objective, logged = self.methods_loss(batch)
            # The loss is a mean, and the optimiser sums the replicas' gradients.
            objective = self._model.optimizer.scale_loss(objective / replicas.count())
        gradients = tape.gradient(objective, weights, unconnected_gradients=ZERO)
        return Derivatives(logged, self._y0(), gradients)
