"""Ways to find, at each point, the control that minimises a cost. All act on (n, m) tensors."""

from collections.abc import Callable

import numpy as np
import tensorflow as tf

from fbsnns.backend.derivatives import dot, finite_or_zero, value_and_gradient
from fbsnns.equation.bounds import Box

Cost = Callable[[tf.Tensor], tf.Tensor]
_ITERATIONS = 30  # A fixed number, so that the graph has no test that waits for the host.
_STARTS = 8  # Across the box, for a cost that has several wells in the control.


def slope(cost: Cost, control: tf.Tensor) -> tuple[tf.Tensor, tf.Tensor]:
    value, gradient = value_and_gradient(lambda _, a: cost(a), control, control)
    return value, finite_or_zero(gradient)


def curvature(cost: Cost, zero: tf.Tensor) -> tf.Tensor:
    """The Hessians (n, m, m) of a quadratic cost."""
    base = slope(cost, zero)[1]
    return tf.stack([slope(cost, zero + unit)[1] - base for unit in np.eye(zero.shape[1])], 1)


def of_quadratic(hessian: tf.Tensor, slope: tf.Tensor, box: Box) -> tf.Tensor:
    """The minimiser of slope'a + ½ a'Ha before clipping, or NaN where there is none.

    With any finite bound, H must be diagonal. Probes found it positive, but it need not be so
    everywhere, and the stationary point is then a maximum.
    """
    if box.free:
        return -tf.linalg.cholesky_solve(tf.linalg.cholesky(hessian), slope[..., None])[..., 0]
    bend = tf.linalg.diag_part(hessian)
    low, high = ((0 * slope + side) for side in (box.low, box.high))
    low, high = low + 0 * low, high + 0 * high  # NaN where they are infinite.
    # The cost at `high` less that at `low` is (high − low) times the slope in the middle.
    middle = tf.where(bend < 0, slope + bend * (low + high) / 2, slope)
    end = tf.where(middle > 0, low, high) + 0 * middle
    return tf.where(bend > 0, -tf.math.divide_no_nan(slope, bend), end)


def search(cost: Cost, zero: tf.Tensor, box: Box) -> tf.Tensor:
    """Projected Barzilai-Borwein descent, from the best of a few starts in a finite box.

    A step is kept only if it does not raise the cost. The minimum found is a local one.
    """
    control = box.clip(zero)
    value, length = cost(control), 1.0
    if box.finite:
        length = float(np.linalg.norm(box.start[1] - box.start[0])) or 1.0
        rng = np.random.default_rng(0)
        shares = rng.permuted(np.tile(np.linspace(0, 1, _STARTS), (zero.shape[1], 1)), axis=1)
        for share in shares.T:
            start = box.low + (box.high - box.low) * share
            other = cost(zero + start)
            better = (other < value) | tf.math.is_nan(value)
            control, value = tf.where(better, zero + start, control), tf.where(better, other, value)
    gradient = slope(cost, control)[1]
    rate = tf.math.divide_no_nan(length * tf.ones_like(value), tf.sqrt(dot(gradient, gradient)))
    rounding = 4 * np.finfo(zero.dtype.as_numpy_dtype).eps

    def improve(*state: tf.Tensor) -> list[tf.Tensor]:
        control, value, gradient, rate = state
        trial = box.clip(control - rate * gradient)
        new_value, new_gradient = slope(cost, trial)
        move = trial - control
        bend = dot(move, new_gradient - gradient)
        new_rate = tf.where(bend > 0, tf.math.divide_no_nan(dot(move, move), bend), 4 * rate)
        kept = new_value <= value + rounding * tf.abs(value)
        pairs = zip((trial, new_value, new_gradient, new_rate), (*state[:3], rate / 4), strict=True)
        return [tf.ensure_shape(tf.where(kept, new, old), old.shape) for new, old in pairs]

    state = [tf.stop_gradient(part) for part in (control, value, gradient, rate)]
    return tf.while_loop(lambda *_: True, improve, state, maximum_iterations=_ITERATIONS)[0]
