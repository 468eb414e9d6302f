"""The diffusion in all its forms, behind one interface that keeps diagonal noise diagonal."""

import dataclasses
from collections.abc import Mapping
from typing import Any

import numpy as np
import tensorflow as tf

from fbsnns.backend import validation
from fbsnns.backend.derivatives import padded
from fbsnns.equation.functions import UserFunction
from fbsnns.equation.parameters import Parameters


@dataclasses.dataclass(frozen=True)
class Sigma:
    """σ at n points, acting on independent unit noise.

    `values` is (n, d) if diagonal, else (n, d, k); a constant has 1 in place of n.
    `root` is a square root of the correlation matrix, for diagonal values only.
    The `still` states that follow the d, a family's parameters, have no noise and no values.
    """

    values: tf.Tensor
    root: np.ndarray | None = None
    still: int = 0

    def __call__(self, noise: tf.Tensor) -> tf.Tensor:
        """σ times noise: (n, k) to (n, d)."""
        if self.values.shape.rank == 2:
            if self.root is not None:
                noise = tf.matmul(noise, tf.constant(self.root.T, noise.dtype))
            moves = self.values * noise
        elif self.values.shape[0] == 1:
            moves = tf.matmul(noise, self.values[0], transpose_b=True)
        else:
            moves = tf.reduce_sum(self.values * noise[:, None, :], -1)
        return padded(moves, self.still)

    def _moving(self, vector: tf.Tensor) -> tf.Tensor:
        return vector[:, : -self.still] if self.still else vector

    def transposed(self, vector: tf.Tensor) -> tf.Tensor:
        """σ' times a vector: (n, d) to (n, k)."""
        vector = self._moving(vector)
        if self.values.shape.rank == 2:
            product = self.values * vector
            return product if self.root is None else product @ tf.constant(self.root, vector.dtype)
        if self.values.shape[0] == 1:
            return tf.matmul(vector, self.values[0])
        return tf.reduce_sum(self.values * vector[:, :, None], 1)

    def turned(self, axes: np.ndarray | None) -> "Sigma":
        """The same law, on noise in another orthonormal basis (k, k)."""
        if axes is None:
            return self
        if self.values.shape.rank == 3:
            return self.like(tf.matmul(self.values, tf.constant(axes, self.values.dtype)))
        return Sigma(self.values, axes if self.root is None else self.root @ axes, self.still)

    def like(self, values: tf.Tensor) -> "Sigma":
        return Sigma(values, self.root, self.still)

    def per_row(self, factor: tf.Tensor) -> "Sigma":
        """Each state's row times a factor (n, d)."""
        factor = self._moving(factor)
        return self.like(
            self.values * (factor if self.values.shape.rank == 2 else factor[..., None])
        )

    def row_product(self, other: "Sigma") -> tf.Tensor:
        """The diagonal of σ other', (n, d)."""
        product = self.values * other.values
        return padded(
            product if product.shape.rank == 2 else tf.reduce_sum(product, -1), self.still
        )

    def covariance(self) -> tf.Tensor:
        """σσ', (n, d, d)."""
        values = self.values
        if values.shape.rank == 3:
            return padded(tf.matmul(values, values, transpose_b=True), self.still, 2)
        correlation = np.eye(values.shape[1]) if self.root is None else self.root @ self.root.T
        return padded(values[:, :, None] * values[:, None, :] * correlation, self.still, 2)


class Diffusion:
    """A checked `diffusion` and `correlation`. `motions` is the number of Brownian motions."""

    def __init__(
        self,
        diffusion: Any,
        correlation: Any,
        probe: Mapping[str, np.ndarray],
        parameters: Parameters,
    ) -> None:
        dim = probe["x"].shape[1]
        self.function: UserFunction | None = None
        self.constant = np.zeros(0)
        self._arguments, self._still = len(probe), len(parameters)
        if callable(diffusion):
            self.function = UserFunction(
                "diffusion", diffusion, probe, dim, parameters, matrix=True
            )
            shape = self.function.shape
        else:
            given = validation.array("diffusion", diffusion)
            self.constant = np.full(dim, given) if given.ndim == 0 else given
            shape = self.constant.shape
            if len(shape) > 2 or shape[0] != dim or 0 in shape:
                raise ValueError(
                    f"diffusion must be a number, {dim} numbers, a ({dim}, k) matrix or a "
                    f"function; got shape {shape}."
                )
        self.motions = shape[-1]
        self.dense = len(shape) == 2
        self.correlation = self.root = None
        if correlation is not None:
            self.correlation = validation.array("correlation", correlation)
            self.root = correlation_root(self.correlation, self.motions)
        self.arguments = {
            "diffusion": self.function or self.constant,
            "correlation": self.correlation,
        }
        self.independent = not self.dense and self.root is None
        self.reads = self.function.reads if self.function else set()
        self.rowwise = self._is_rowwise(probe)

    def __call__(self, t: tf.Tensor, x: tf.Tensor, y: tf.Tensor) -> Sigma:
        if self.function:
            values = self.function(*(t, x, y)[: self._arguments])
        else:
            values = tf.constant(self.constant[None], x.dtype)
        if self.dense and self.root is not None:
            return Sigma(tf.matmul(values, tf.constant(self.root, x.dtype)), None, self._still)
        return Sigma(values, self.root, self._still)

    def _is_rowwise(self, probe: Mapping[str, np.ndarray]) -> bool:
        """Whether each state's noise reads that state alone, as it does for most assets."""
        if "y" in self.reads or self.function is None or "x" not in self.reads:
            return "y" not in self.reads
        t, x, *y = (tf.constant(value, "float32") for value in probe.values())
        before = self.function(t, x, *y).numpy()
        index = np.arange(x.shape[1])
        # Any two states differ in some bit of their index, so one mask parts them.
        for bit in range(int(index[-1]).bit_length()):
            for side in (0, 1):
                moved = (index >> bit) % 2 == side
                after = self.function(t, tf.where(moved, x[::-1], x), *y).numpy()
                if not np.array_equal(before[:, ~moved], after[:, ~moved], equal_nan=True):
                    return False
        return True


def correlation_root(matrix: np.ndarray, size: int) -> np.ndarray:
    if matrix.shape != (size, size):
        raise ValueError(
            f"correlation must be a ({size}, {size}) matrix, a row for each Brownian motion; "
            f"got shape {matrix.shape}."
        )
    if not np.allclose(matrix, matrix.T, rtol=0, atol=1e-6):
        i, j = np.unravel_index(np.abs(matrix - matrix.T).argmax(), matrix.shape)
        raise ValueError(
            f"correlation must be symmetric, but [{i}, {j}] is {matrix[i, j]} and "
            f"[{j}, {i}] is {matrix[j, i]}."
        )
    if not np.allclose(np.diag(matrix), 1, rtol=0, atol=1e-6):
        raise ValueError(
            f"correlation must have ones on its diagonal, got {np.diag(matrix)[:5]}. "
            "Volatilities belong in diffusion."
        )
    values, vectors = np.linalg.eigh(matrix)
    if values[0] < -1e-6 * size:
        raise ValueError(
            f"correlation must be positive semidefinite, but it has eigenvalue {values[0]:.3g}."
        )
    # The symmetric root exists for singular matrices too, where Cholesky's fails.
    return (vectors * np.sqrt(values.clip(0))) @ vectors.T
