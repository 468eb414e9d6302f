"""A trust-region Newton method for the control, at many points and from many starts at once."""

from typing import NamedTuple

import numpy as np
import tensorflow as tf

from fbsnns.backend.derivatives import dot
from fbsnns.equation import quadratic
from fbsnns.equation.objective import Objective, joined, parted

RUNAWAY = 1e12  # A descent that gets this far is taken to have no minimum to find.
MOST_STEPS = 80
_TOLERANCE = 1e-12  # A descent ends when its model promises less than this share of the cost.
_TIE = 1e-10  # A later start must do better by this share, so a periodic cost keeps small angles.
_DIFFERENCE, _RIDGE = 1e-4, 1e-9  # Of the trust region, and of the Hessian's diagonal.
_GROW, _SHRINK = 3.0, 0.25  # The factors on a control's trust region.


class Descents(NamedTuple):
    """Where k descents ended at each of n points. Each field is (k, n, ...)."""

    control: tf.Tensor
    value: tf.Tensor
    size: tf.Tensor  # Of the cost's terms, beside which its rounding is judged.
    settled: tf.Tensor  # Whether it has met the optimality conditions.
    hessian: tf.Tensor  # The last model's, with the k n descents in one axis.

    def best(self) -> tf.Tensor:
        later = np.arange(self.value.shape[0])[:, None, None]
        return least(self.control, self.value + _TIE * later * self.size)


class _Model(NamedTuple):
    """The cost to second order around a control."""

    control: tf.Tensor
    value: tf.Tensor
    slope: tf.Tensor
    hessian: tf.Tensor


class _State(NamedTuple):
    model: _Model  # Around the best control so far.
    radius: tf.Tensor
    step: tf.Tensor  # The one to try next.
    settled: tf.Tensor
    steps: tf.Tensor
    going: tf.Tensor


def descend(
    cost: Objective, starts: tf.Tensor, radius: tf.Tensor, dense: bool, race: int
) -> Descents:
    """From `starts` (k, n, m), with a full Hessian if `dense`, and else with a diagonal one.

    Each step minimises a convex quadratic model exactly, over the bounds and a box of half-widths
    `radius`. Each control has its own, so that one which sits on a kink does not hold the others
    back. It stops where the model promises no decrease, which is where the Karush-Kuhn-Tucker
    conditions hold. After `race` steps, only the best descent at each point has to go on.
    """
    count, m = starts.shape[0], starts.shape[2]
    cost, control, radius = cost.tiled(count), joined(starts), joined(radius) + 1e-300
    copies, least_size = cost.tiled(1 + (m if dense else 1)), _DIFFERENCE * radius

    def size(model: _Model) -> tf.Tensor:
        return tf.abs(model.value) + dot(tf.abs(model.slope), tf.abs(model.control) + least_size)

    def improve(state: _State) -> list[_State]:
        model, radius = state.model, state.radius
        downhill = tf.where(model.slope > 0, -radius, radius)
        trial = _model(cost, copies, cost.clip(model.control + state.step), downhill, dense)
        kept, turned = trial.value <= model.value, trial.slope * model.slope < 0
        # A control whose slope has turned has overshot, and is the likeliest cause of a failure.
        factor = tf.where(turned, np.float64(_SHRINK), tf.where(kept, np.float64(_GROW), 0.5))
        used = tf.abs(state.step) / radius
        failed = tf.reduce_max(used, 1, keepdims=True) * factor
        radius = radius * tf.where(kept, tf.where(used > 0.99, factor, 1), failed) + 1e-300
        model = _Model(*(_where(kept, new, old) for new, old in zip(trial, model, strict=True)))
        low, high = (side - model.control for side in (cost.low, cost.high))
        step, promised = _step(model, tf.maximum(low, -radius), tf.minimum(high, radius))
        unsettled, values = promised > _TOLERANCE * size(model), parted(model.value, count)
        near = tf.reduce_all(tf.abs(model.control) < 10 * RUNAWAY, 1, keepdims=True)
        counts = (values <= tf.reduce_min(values, 0)) | (state.steps + 1 < race)
        going = tf.reduce_any(parted(unsettled & near, count) & counts)
        new = _State(model, radius, step, ~unsettled, state.steps + 1, going)
        return [tf.nest.map_structure(lambda v, old: tf.ensure_shape(v, old.shape), new, start)]

    zero = tf.zeros_like(control)
    unknown = _Model(control, zero[:, :1] + np.inf, zero, tf.linalg.diag(zero) if dense else zero)
    start = _State(unknown, radius, zero, zero[:, :1] > 0, tf.constant(0), tf.constant(True))
    (end,) = tf.while_loop(lambda v: v.going, improve, [start], maximum_iterations=MOST_STEPS)
    model, settled = end.model, end.settled & tf.math.is_finite(end.model.value)
    parts = model.control, model.value, size(model), settled
    return Descents._make([*(parted(part, count) for part in parts), model.hessian])


def _step(model: _Model, low: tf.Tensor, high: tf.Tensor) -> tuple[tf.Tensor, tf.Tensor]:
    """The model's minimiser in a box around its control, and the decrease that it promises."""
    step = quadratic.minimizer(model.hessian, model.slope, low, high)
    promised = -dot(step, model.slope + quadratic.times(model.hessian, step) / 2)
    if model.hessian.shape.rank == 2:
        return step, promised
    # Where the Hessian has turned out not to be positive definite, its diagonal stands in.
    other, less = _step(model._replace(hessian=tf.linalg.diag_part(model.hessian)), low, high)
    return tf.where(promised >= 0, step, other), tf.where(promised >= 0, promised, less)


def _model(
    cost: Objective, copies: Objective, control: tf.Tensor, reach: tf.Tensor, dense: bool
) -> _Model:
    """Its Hessian is a difference of slopes, with a positive diagonal. That needs no smoothness.

    The differences span a small share of `reach`, which is the trust region, signed downhill.
    """
    m = control.shape[1]
    length = tf.sign(reach) * tf.maximum(_DIFFERENCE * tf.abs(reach), _RIDGE * tf.abs(control))
    length = tf.where(cost.clip(control + length) == control + length, length, -length)
    directions = np.vstack([np.zeros(m), np.eye(m) if dense else np.ones(m)])
    around = copies.clip(joined(control + directions[:, None] * length))
    values, slopes = (parted(part, len(directions)) for part in copies.with_slope(around))
    # The slope of a root or a logarithm is infinite at the end of its domain.
    slopes = tf.clip_by_value(tf.where(tf.math.is_nan(slopes), np.float64(0), slopes), -1e30, 1e30)
    slope, changes = slopes[0], slopes[1:] - slopes[0]
    hessian = tf.transpose(changes, (1, 2, 0)) / length[:, None] if dense else changes[0] / length
    bend = tf.abs(tf.linalg.diag_part(hessian) if dense else hessian)
    bend += _RIDGE * (bend + _DIFFERENCE * tf.abs(slope / length)) + 1e-200
    if dense:
        # A control that its slope presses against a bound will stay there, convex or not.
        free = tf.where(slope > 0, control > cost.low, control < cost.high)
        hessian = tf.where(free[:, None] & free[..., None], hessian / 2, np.float64(0))
        hessian = tf.linalg.set_diag(hessian + tf.linalg.matrix_transpose(hessian), bend)
    return _Model(control, _or_infinity(values[0]), slope, hessian if dense else bend)


def least(controls: tf.Tensor, values: tf.Tensor) -> tf.Tensor:
    """From controls (k, n, m) and their costs (k, n, 1), the first best at each point."""
    best = tf.argmin(_or_infinity(values), 0) == np.arange(values.shape[0])[:, None, None]
    return tf.reduce_sum(tf.where(best, controls, np.float64(0)), 0)


def _or_infinity(values: tf.Tensor) -> tf.Tensor:
    return tf.where(tf.math.is_nan(values), np.float64("inf"), values)


def _where(rows: tf.Tensor, first: tf.Tensor, second: tf.Tensor) -> tf.Tensor:
    return tf.where(rows if first.shape.rank == 2 else rows[..., None], first, second)
