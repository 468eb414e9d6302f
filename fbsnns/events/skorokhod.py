"""The least push that brings points back inside some faces: a step of the Skorokhod problem.

With faces f, their gradients G and directions Γ, the pushes L solve the complementarity problem

    L ≥ 0,    f(x + Γ'L) ≥ 0,    and one of the two is zero for each face.

Projected Jacobi steps find them. One is enough where no push moves another face.
"""

import dataclasses
from typing import NamedTuple

import numpy as np
import tensorflow as tf

from fbsnns.backend.derivatives import dot, finite_or_zero, value_and_gradient
from fbsnns.equation.functions import UserFunction

_ROUNDS = 6  # In a corner. What is left shrinks by the same factor in each.
_CURVED_ROUNDS = 3  # On a single face they are Newton's steps.
_ORTHOGONAL = 1e-9


class Frame(NamedTuple):
    """Of k faces at n points, each (n, k, d). Flat faces have 1 in place of n."""

    gradients: tf.Tensor
    directions: tf.Tensor

    @property
    def effect(self) -> tf.Tensor:
        """How far a unit of push moves its own face's value, (n, k)."""
        return tf.reduce_sum(self.gradients * self.directions, -1)

    def moves(self, pushes: tf.Tensor) -> tf.Tensor:
        return combined(self.directions, pushes)


def combined(rows: tf.Tensor, weights: tf.Tensor) -> tf.Tensor:
    """The sum of rows (n or 1, k, d) with weights (n, k)."""
    if rows.shape[0] == 1:
        return tf.matmul(weights, rows[0])
    return tf.reduce_sum(rows * weights[..., None], 1)


@dataclasses.dataclass(frozen=True, eq=False)
class Skorokhod:
    faces: UserFunction
    directions: np.ndarray | None  # (k, d), or None for the inward unit normals.
    flat: np.ndarray | None = None  # (k, d): the gradients, if they are proved to be constant.

    @classmethod
    def of(cls, faces: UserFunction, directions: np.ndarray | None, x0: np.ndarray) -> "Skorokhod":
        form, curved = faces.polynomial("x"), cls(faces, directions)
        if not form or form.degree > 1 or form.terms[1]:
            return curved
        gradients = curved.frame(tf.zeros((1, 1), "float64"), tf.constant(x0[None])).gradients
        return cls(faces, directions, gradients.numpy()[0])

    def frame(self, t: tf.Tensor, x: tf.Tensor) -> Frame:
        """A family's parameters have no part in it."""
        gradients = self._gradients(t, x)
        if self.directions is not None:
            return Frame(gradients, tf.constant(self.directions[None], x.dtype))
        squares = tf.reduce_sum(gradients**2, -1, keepdims=True)
        return Frame(gradients, gradients * tf.math.rsqrt(squares + 1e-30))

    def _gradients(self, t: tf.Tensor, x: tf.Tensor) -> tf.Tensor:
        if self.flat is not None:
            return tf.constant(self.flat[None], x.dtype)
        count, dim = self.faces.shape[0], x.shape[1]
        own = tf.tile(tf.eye(count, dtype=x.dtype), (tf.shape(x)[0], 1))
        copies = (tf.reshape(tf.tile(v, (1, count)), (-1, v.shape[1])) for v in (t, x))
        slopes = value_and_gradient(lambda t, x: dot(self.faces(t, x), own), *copies)[1]
        states = np.arange(dim) < self.faces.probe["x"].shape[1]
        return tf.reshape(finite_or_zero(slopes) * states, (-1, count, dim))

    @property
    def rounds(self) -> int:
        if self.flat is None:
            return _ROUNDS if self.faces.shape[0] > 1 else _CURVED_ROUNDS
        effects = self.flat @ (self.flat if self.directions is None else self.directions).T
        crossed = np.abs(effects) * (1 - np.eye(len(effects))) / np.abs(np.diag(effects))[:, None]
        # A push towards a face that looks the other way matters only if the step spans both.
        parallel = np.abs(np.abs(_units(self.flat) @ _units(self.flat).T) - 1) < _ORTHOGONAL
        return _ROUNDS if (crossed[~(parallel & (effects < 0))] > _ORTHOGONAL).any() else 1

    def pushes(self, t: tf.Tensor, x: tf.Tensor) -> tuple[tf.Tensor, Frame]:
        """L (n, k), and the directions that it is for."""
        frame, values = self.frame(t, x), self.faces(t, x)
        if self.rounds == 1:
            return tf.math.divide_no_nan(tf.nn.relu(-values), frame.effect), frame
        pushes, gradients = tf.zeros_like(values), frame.gradients
        for i in range(self.rounds):
            if i:
                moved = x + frame.moves(pushes)
                values, gradients = self.faces(t, moved), self._gradients(t, moved)
            effects = tf.nn.relu(tf.matmul(frame.directions, gradients, transpose_b=True))
            # Faces that push the same way share the work, or together they would overshoot.
            active = tf.cast((values < 0) | (pushes > 0), x.dtype)
            pushes = tf.nn.relu(
                pushes - tf.math.divide_no_nan(active * values, combined(effects, active))
            )
        return pushes, frame


def _units(rows: np.ndarray) -> np.ndarray:
    return rows / np.linalg.norm(rows, axis=1, keepdims=True)
