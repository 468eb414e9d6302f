"""Damped Gauss-Newton steps with momentum: SPRING (Goldshlager, Abrahamsen and Lin, 2024).

For residuals r (n,) on fresh points, and their Jacobian J (n, weights),

    φ ← μφ + J'(JJ' + λI)⁻¹(r − μJφ)        θ ← θ − ηφ.

The system is n × n however many weights there are, and is solved in float64.
"""

import math
from typing import Any, NamedTuple

import keras
import tensorflow as tf

_MOMENTUM = 0.9
# λ is this share of ‖r‖², which keeps the linearisation valid, plus this much for each point.
_DAMPING, _LEAST_DAMPING = 0.5, 1e-8
_RIDGE = 1e-13  # Of the trace of JJ', so that rounding cannot make the system singular.
_LONGEST_STEP = 0.3  # In the weights, which are of size 1.
_OUTLIER = 2.0  # Times the mean size of a residual. A larger one counts for less.
# After a step that leads to a NaN, λ grows by the first factor. It falls by the second after each
# good step. Past the third, the NaN is the equation's and not the step's, and training ends.
_AFTER_FAILURE, _AFTER_SUCCESS, _HOPELESS = 10.0, 2.0, 1e4


class System(NamedTuple):
    residuals: tf.Tensor  # (n, 1)
    jacobian: tf.Tensor  # (n, size): a block of columns for each weight that they read.
    weights: tuple[int, ...]  # The places of those among the model's trainable weights.


class _Normal(NamedTuple):
    matrix: tf.Tensor
    right_side: tf.Tensor
    row_weights: tf.Tensor


def _normal_equations(
    residuals: tf.Tensor, jacobian: tf.Tensor, carried: tf.Tensor, caution: tf.Tensor
) -> _Normal:
    n, size = residuals.shape[0], tf.reduce_mean(tf.abs(residuals))
    weights = (1 + tf.math.divide_no_nan(residuals, _OUTLIER * size) ** 2) ** -0.25
    gram = tf.matmul(jacobian, jacobian, transpose_b=True) * weights * tf.transpose(weights)
    damping = _DAMPING * tf.reduce_sum((weights * residuals) ** 2) + _LEAST_DAMPING * n
    damping = caution * (damping + _RIDGE * tf.linalg.trace(gram))
    right_side = weights * (residuals - tf.matmul(jacobian, carried))
    return _Normal(gram + damping * tf.eye(n, dtype=gram.dtype), right_side, weights)


# XLA's product in float64 takes half the time of TensorFlow's own, and so little compiles at once.
_fused_normal_equations = tf.function(_normal_equations, jit_compile=True, autograph=False)


@keras.saving.register_keras_serializable("fbsnns")
class GaussNewton(keras.optimizers.Optimizer):
    """It takes no gradient: call `descend`. `apply` subtracts the steps that it is given."""

    def __init__(self, learning_rate: Any = 0.3, **kwargs: Any) -> None:
        super().__init__(learning_rate=learning_rate, **kwargs)
        self.xla = True

    def build(self, variables: list[keras.Variable]) -> None:
        if self.built:
            return
        super().build(variables)
        self._sizes = [math.prod(variable.shape) for variable in variables]

        def state(name: str, start: str, *shape: int) -> keras.Variable:
            return self.add_variable(shape, start, "float64", "only_first_replica", name=name)

        self._phi, self._last_step = (state(n, "zeros", sum(self._sizes)) for n in ("phi", "step"))
        self._caution, self._last_loss = state("caution", "ones"), state("loss", "zeros")

    def descend(
        self, systems: list[System], loss: tf.Tensor, variables: list[keras.Variable]
    ) -> tf.Tensor:
        """One step on systems that share no weight. Returns the loss to log.

        If they are not finite, the last step is taken back instead, and its loss is logged.
        """
        caution, rate = self._caution.value, tf.cast(self.learning_rate, "float64")
        carried = tf.split(_MOMENTUM * self._phi.value[:, None], self._sizes)
        phis, steps = list(carried), [0 * each for each in carried]
        for residuals, jacobian, own in systems:
            phi = tf.concat([carried[i] for i in own], 0)
            residuals, jacobian = _of_all_replicas(residuals, jacobian)
            phi += self._solve(residuals, jacobian, phi, caution)
            share = tf.minimum(rate, _LONGEST_STEP / tf.norm(phi))
            for i, part in zip(own, tf.split(phi, [self._sizes[i] for i in own]), strict=True):
                phis[i], steps[i] = part, share * part
        phi, step = tf.concat(phis, 0)[:, 0], tf.concat(steps, 0)[:, 0]
        finite = tf.math.is_finite(tf.reduce_sum(step))
        caution = tf.where(finite, caution / _AFTER_SUCCESS, caution * _AFTER_FAILURE)
        taken = finite | (caution > _HOPELESS) | (self.iterations == 0)
        loss = tf.where(taken, loss, self._last_loss.value)
        moves = tf.split(tf.where(taken, step, -self._last_step.value), self._sizes)
        with tf.control_dependencies([loss, *moves]):
            self.assign(self._phi, tf.where(taken, phi, 0))
            self.assign(self._last_step, tf.where(taken, step, 0))
            self.assign(self._caution, tf.maximum(caution, 1))
            self.assign(self._last_loss, loss)
        # All replicas have found the same step, and Keras sums what they hand in.
        replicas = tf.distribute.get_strategy().num_replicas_in_sync
        moves = [
            tf.cast(tf.reshape(move / replicas, variable.shape), variable.dtype)
            for move, variable in zip(moves, variables, strict=True)
        ]
        self.apply(moves, variables)
        return loss

    def update_step(
        self, gradient: tf.Tensor, variable: keras.Variable, learning_rate: tf.Tensor
    ) -> None:
        self.assign_sub(variable, gradient)

    def _solve(
        self, residuals: tf.Tensor, jacobian: tf.Tensor, carried: tf.Tensor, caution: tf.Tensor
    ) -> tf.Tensor:
        normal = _fused_normal_equations if self.xla else _normal_equations
        matrix, right_side, weights = normal(
            residuals, jacobian, carried, tf.convert_to_tensor(caution)
        )
        # Outside XLA, whose Cholesky factor is slow on a CPU. A NaN would make it write a warning.
        finite = tf.math.is_finite(tf.linalg.trace(matrix))
        matrix = tf.where(finite, matrix, tf.eye(matrix.shape[0], dtype=matrix.dtype))
        solved = tf.linalg.cholesky_solve(tf.linalg.cholesky(matrix), right_side)
        return tf.matmul(jacobian, weights * solved, transpose_a=True)


def _of_all_replicas(*parts: tf.Tensor) -> list[tf.Tensor]:
    context = tf.distribute.get_replica_context()
    if context.num_replicas_in_sync == 1:
        return list(parts)
    rows = context.num_replicas_in_sync * parts[0].shape[0]
    return [tf.reshape(whole, (rows, -1)) for whole in context.all_gather(list(parts), 0)]
