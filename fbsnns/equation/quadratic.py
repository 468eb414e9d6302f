"""The exact minimiser of a quadratic g'a + ½ a'Ha over a box, at each of n points.

g and both sides of the box are (n, m), and a side may be infinite. H is (n, m) if it is diagonal,
and otherwise (n, m, m), with 1 in place of n if it is constant. The result is NaN where there is no
minimum, or a full H turns out not to be positive definite. No step depends on the controls' units.
"""

import numpy as np
import tensorflow as tf

from fbsnns.backend.derivatives import dot

SMALL = 16  # Up to this m, systems are solved by elimination, on all points at once.
_PATIENCE = 3  # Block pivots that may fail to make progress, before single pivots take over.
_STEPS = 100  # Of either loop, for each control. Only rounding could use them up.
_ROUNDING = 1e-13  # A slope below this share of its own terms counts as zero.


def minimizer(hessian: tf.Tensor, slope: tf.Tensor, low: tf.Tensor, high: tf.Tensor) -> tf.Tensor:
    solver = _separable if hessian.shape.rank == 2 else _pivoting
    return tf.minimum(tf.maximum(solver(hessian, slope, low, high), low), high)


def times(hessian: tf.Tensor, vector: tf.Tensor) -> tf.Tensor:
    """Ha, (n, m)."""
    if hessian.shape.rank == 2:
        return hessian * vector
    if hessian.shape[0] == 1:
        return tf.matmul(vector, hessian[0])
    return tf.reduce_sum(hessian * vector[:, None], 2)


def solve(matrix: tf.Tensor, vector: tf.Tensor) -> tf.Tensor:
    """H⁻¹g, (n, m), or NaN where H is not positive definite."""
    m = vector.shape[1]
    if m > SMALL:
        return tf.linalg.cholesky_solve(tf.linalg.cholesky(matrix), vector[..., None])[..., 0]
    # Gauss-Jordan elimination. H is positive definite just if all its pivots are positive.
    # The points go last, so that each operation runs along them.
    rows = tf.transpose(tf.concat([matrix, vector[..., None]], 2), (1, 2, 0))
    for i in range(m):
        pivot = rows[i : i + 1, :1]
        row = rows[i : i + 1, 1:] / tf.where(pivot > 0, pivot, np.float64("nan"))
        rows = tf.where(np.arange(m)[:, None, None] == i, row, rows[:, 1:] - rows[:, :1] * row)
    return tf.transpose(rows[:, 0])


def _separable(bend: tf.Tensor, slope: tf.Tensor, low: tf.Tensor, high: tf.Tensor) -> tf.Tensor:
    """Each control's stationary point, or the better end of its range if its cost is not convex."""
    # The cost at `high` less that at `low` is (high − low) times the slope in the middle.
    middle = tf.where(bend < 0, slope + bend * (low + high) / 2, slope)
    end = tf.where(middle > 0, low, high)
    end += 0 * (end + middle)  # NaN, if that end is infinite.
    return tf.where(bend > 0, -tf.math.divide_no_nan(slope, bend), end)


def _pivoting(hessian: tf.Tensor, slope: tf.Tensor, low: tf.Tensor, high: tf.Tensor) -> tf.Tensor:
    """Block principal pivoting (Júdice and Pires, 1994), which ends after finitely many steps.

    Each control is held at a bound or is free, and the free ones solve their linear system. Then
    all that violate the Karush-Kuhn-Tucker conditions change their state. If that has not lowered
    their number for a few steps, only the last of them does, which is Murty's rule.
    """
    m, zero = slope.shape[1], tf.zeros_like(slope)

    def pivot(
        last: tf.Tensor, side: tf.Tensor, fewest: tf.Tensor, patience: tf.Tensor, _: tf.Tensor
    ) -> list[tf.Tensor]:
        free = side == 0  # `side` is −1 for a control at its low bound, and 1 at its high one.
        held = tf.where(free, zero, tf.where(side < 0, low, high))
        if m > SMALL:
            control = _conjugate_gradients(hessian, slope, free, tf.where(free, last, held))
        else:
            system = tf.where(free[:, None] & free[..., None], hessian, np.eye(m))
            control = solve(system, tf.where(free, -slope - times(hessian, held), held))
        multiplier = side * (slope + times(hessian, control))
        slack = _ROUNDING * (tf.abs(slope) + times(tf.abs(hessian), tf.abs(control)))
        crossed = tf.cast(control > high, zero.dtype) - tf.cast(control < low, zero.dtype)
        wrong = tf.where(free, crossed != 0, (multiplier > slack) & (low < high))
        later = tf.cumsum(tf.cast(wrong, zero.dtype), 1, reverse=True)
        count = later[:, :1]
        patience = tf.where(count < fewest, np.float64(_PATIENCE), patience - 1)
        changes = wrong & ((patience > 0) | (later == 1))
        side = tf.where(changes, crossed, side)
        state = control, side, tf.minimum(fewest, count), patience, tf.reduce_any(wrong)
        return [tf.ensure_shape(new, old.shape) for new, old in zip(state, start, strict=True)]

    start = [zero, zero, zero[:, :1] + m + 1, zero[:, :1], tf.constant(True)]
    return tf.while_loop(lambda *state: state[-1], pivot, start, maximum_iterations=_STEPS * m)[0]


def _conjugate_gradients(
    hessian: tf.Tensor, slope: tf.Tensor, free: tf.Tensor, control: tf.Tensor
) -> tf.Tensor:
    """The minimiser in the `free` controls, from a start. H's diagonal is the preconditioner.

    It needs no matrix for each point, and under XLA it is far quicker than a Cholesky factor.
    """
    weights = tf.cast(free, slope.dtype) / tf.linalg.diag_part(hessian)
    terms = tf.abs(slope) + times(tf.abs(hessian), tf.abs(control))
    goal = (_ROUNDING / 10) ** 2 * dot(weights * terms, terms)

    def step(
        control: tf.Tensor, residual: tf.Tensor, direction: tf.Tensor, size: tf.Tensor
    ) -> list[tf.Tensor]:
        image = times(hessian, direction)
        bend = dot(direction, image)
        rate = tf.where(bend > 0, size / bend, np.float64("nan"))
        rate = tf.where(size > goal, rate, np.float64(0))
        control, residual = control + rate * direction, residual - rate * image
        new_size = dot(weights * residual, residual)
        direction = (
            weights * residual + tf.where(size > goal, new_size / size, np.float64(0)) * direction
        )
        state = control, residual, direction, new_size
        return [tf.ensure_shape(new, old.shape) for new, old in zip(state, start, strict=True)]

    residual = -slope - times(hessian, control)
    start = [control, residual, weights * residual, dot(weights * residual, residual)]
    most = _STEPS * slope.shape[1]
    return tf.while_loop(
        lambda *v: tf.reduce_any(v[-1] > goal), step, start, maximum_iterations=most
    )[0]
