"""Derivatives of a function u(t, x) of (n, 1) and (n, d) tensors, row by row."""

from collections.abc import Callable

import tensorflow as tf

Field = Callable[[tf.Tensor, tf.Tensor], tf.Tensor]
ZERO = tf.UnconnectedGradients.ZERO


def dot(a: tf.Tensor, b: tf.Tensor) -> tf.Tensor:
    """The inner product of each row, (n, 1), over all other axes."""
    product = a * b
    return tf.reduce_sum(product, list(range(1, product.shape.rank)))[:, None]


def padded(value: tf.Tensor, extra: int, axes: int = 1) -> tf.Tensor:
    """With `extra` zeros at the end of each of the first axes after the rows."""
    widths = [(0, extra * (0 < axis <= axes)) for axis in range(value.shape.rank)]
    return tf.pad(value, widths) if extra else value


def finite_or_zero(value: tf.Tensor) -> tf.Tensor:
    return tf.where(tf.math.is_finite(value), value, tf.zeros_like(value))


@tf.custom_gradient
def with_finite_gradient(value: tf.Tensor) -> tuple[tf.Tensor, Callable[..., tf.Tensor]]:
    """The identity. Where the derivative is NaN, as that of ‖z‖ is at 0, it becomes 0."""
    return tf.identity(value), finite_or_zero


def value_and_gradient(u: Field, t: tf.Tensor, x: tf.Tensor) -> tuple[tf.Tensor, tf.Tensor]:
    with tf.GradientTape(watch_accessed_variables=False) as tape:
        tape.watch(x)
        y = u(t, x)
    return y, tape.gradient(y, x, unconnected_gradients=ZERO)


class Jet:
    """u, u_t and Du at some points, and products with D²u on demand."""

    def __init__(self, u: Field, t: tf.Tensor, x: tf.Tensor) -> None:
        self.u, self.t, self.x = u, t, x
        with tf.GradientTape(persistent=True, watch_accessed_variables=False) as self._tape:
            self._tape.watch(x)
            with tf.GradientTape(watch_accessed_variables=False) as inner:
                inner.watch([t, x])
                self.y = u(t, x)
            self.rate, self.z = inner.gradient(self.y, [t, x], unconnected_gradients=ZERO)

    def times(self, direction: tf.Tensor) -> tf.Tensor:
        """D²u times a direction (n, d)."""
        return self._tape.gradient(self.z, self.x, direction, unconnected_gradients=ZERO)

    def hessian(self, form: str) -> tf.Tensor:
        """The diagonal (n, d) or all of D²u (n, d, d), as a constant, a column at a time."""
        dim = self.x.shape[1]

        def column(i: tf.Tensor) -> tf.Tensor:
            unit = tf.zeros_like(self.x) + tf.one_hot(i, dim, dtype=self.x.dtype)
            product = self.times(unit)
            return tf.reduce_sum(product * unit, -1) if form == "diagonal" else product

        if dim <= 2:
            columns = tf.stack([column(i) for i in range(dim)])
        else:
            columns = tf.map_fn(
                column, tf.range(dim), fn_output_signature=self.x.dtype, parallel_iterations=1
            )
        return tf.stop_gradient(tf.transpose(columns, [1, 0, 2][: columns.shape.rank]))

    def trainable_hessian(self, form: str, direction: tf.Tensor) -> tf.Tensor:
        """`hessian`, exact in value, with an unbiased gradient from one random direction.

        The direction's entries have independent signs. Differentiating all d columns
        instead would keep d copies of the network's activations.
        """
        product = self.times(direction)
        if form == "diagonal":
            sketch = product / direction
        else:
            sketch = product[:, :, None] / direction[:, None, :]
        return self.hessian(form) + (sketch - tf.stop_gradient(sketch))


def policy_input(jet: Jet, hessian: str | None) -> tf.Tensor:
    """Du, and after it in one row the form of D²u that a policy reads, if it reads one."""
    return in_one_row(jet.z, jet.hessian(hessian)) if hessian else jet.z


def in_one_row(z: tf.Tensor, gamma: tf.Tensor) -> tf.Tensor:
    """Du (n, d), followed by the entries of D²u or of its diagonal."""
    return tf.concat([z, tf.reshape(gamma, (-1, gamma.shape[1:].num_elements()))], 1)


def gradient_drift(
    u: Field, t: tf.Tensor, x: tf.Tensor, sigma: Callable[[tf.Tensor], tf.Tensor], motions: int
) -> tf.Tensor:
    """The paper's A (n, d), so that dZ = A dt + Γ dX: the gradient of u_t + ½ tr(σσ'D²u).

    σ is held fixed under that gradient, as Itô's formula has it.
    """

    def add(i: tf.Tensor, total: tf.Tensor) -> tuple[tf.Tensor, tf.Tensor]:
        direction = sigma(tf.zeros_like(t) + tf.one_hot(i, motions, dtype=x.dtype))

        def share(t: tf.Tensor, x: tf.Tensor) -> tf.Tensor:
            jet = Jet(u, t, x)
            return jet.rate / motions + dot(jet.times(direction), direction) / 2

        total += value_and_gradient(share, t, tf.identity(x))[1]
        return i + 1, tf.ensure_shape(total, x.shape)

    start = 0, tf.zeros_like(x)
    return tf.while_loop(lambda i, _: i < motions, add, start, parallel_iterations=1)[1]
