"""Finds the control that minimises a cost at each of n points. All of it works in float64."""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np
import tensorflow as tf
from scipy.stats import qmc

from fbsnns.backend.compilation import as_graph
from fbsnns.backend.derivatives import ZERO, dot
from fbsnns.equation import quadratic

RUNAWAY = 1e12  # A search that gets this far is taken to have no minimum to find.
_DENSE = 16  # With more controls, Newton's model of a cost that is not quadratic is diagonal.
_TOLERANCE = 1e-12  # A descent ends when its model promises less than this share of the cost.
_TIE = 1e-10  # A later start must do better by this share, so a periodic cost keeps small angles.
_MOST_STEPS, _RACE = 80, 6  # Of a descent, and of one that is behind another.
_DIFFERENCE, _RIDGE = 1e-4, 1e-9  # Of the trust region, and of the Hessian's diagonal.
_GROW, _SHRINK = 3.0, 0.25  # The factors on a control's trust region.
_DECADES = 8  # The survey tries controls from 1e-8 to 1e8.
# Starts are scanned within this many numbers a point, in the survey and in the policy.
_SURVEY_NUMBERS, _NUMBERS = 2**15, 2**12
_SURVEY_STARTS, _STARTS, _SURVEY_DESCENTS, _DESCENTS = 2048, 32, 8, 2


class Objective(NamedTuple):
    """`function(a, *point)` is the cost (n, 1) of controls (n, m) between `low` and `high`."""

    function: Callable[..., tf.Tensor]
    point: Sequence[tf.Tensor]
    low: tf.Tensor
    high: tf.Tensor

    def __call__(self, control: tf.Tensor) -> tf.Tensor:
        return self.function(control, *self.point)

    def clip(self, control: tf.Tensor) -> tf.Tensor:
        return tf.minimum(tf.maximum(control, self.low), self.high)

    def tiled(self, copies: int) -> "Objective":
        """With all its points repeated, so that one call serves several controls at each."""
        *point, low, high = (_tiled(part, copies) for part in (*self.point, self.low, self.high))
        return Objective(self.function, point, low, high)

    def with_slope(self, control: tf.Tensor) -> tuple[tf.Tensor, tf.Tensor]:
        with tf.GradientTape(watch_accessed_variables=False) as tape:
            tape.watch(control)
            value = self(control)
        return value, tape.gradient(value, control, unconnected_gradients=ZERO)

    @property
    def near_zero(self) -> tf.Tensor:
        """Where a quadratic is expanded. At zero itself, ‖a‖² written with a root has no slope."""
        return tf.zeros_like(self.low) + 1e-15

    def expansion(self, separable: bool) -> tuple[tf.Tensor, tf.Tensor]:
        """A quadratic's Hessian, which is a diagonal if it is `separable`, and its slope."""
        m = self.low.shape[1]
        directions = np.ones((1, m)) if separable else np.eye(m)
        copies = self.tiled(len(directions))
        control = copies.near_zero
        with tf.GradientTape(watch_accessed_variables=False) as tape:
            tape.watch(control)
            slope = copies.with_slope(control)[1]
        along = _joined(directions[:, None] + tf.zeros_like(self.low))
        columns = _parted(tape.gradient(slope, control, along, ZERO), len(directions))
        hessian = columns[0] if separable else tf.transpose(columns, (1, 0, 2))
        return hessian, tf.ensure_shape(_parted(slope, len(directions))[0], self.low.shape)


class Search(NamedTuple):
    """For a cost that is not proved convex: Newton descents from several starts at each point.

    The first start is the admissible control nearest to zero. The others are scanned by their cost
    alone, in `groups` of equal size, and the best of each group is kept.
    """

    offsets: np.ndarray  # (starts, m): from the first start.
    shares: np.ndarray  # (starts, m): of the range between finite bounds, or NaN for the offset.
    groups: int
    unit: np.ndarray  # (m,): each control's typical size.
    dense: bool

    @classmethod
    def surveyed(cls, trials: Objective, is_quadratic: bool) -> tuple["Search", np.ndarray]:
        """One that starts from what a thorough search finds at trial points, and those minimisers.

        The thorough search spreads its starts over sixteen decades, so it needs no scale.
        """
        m, rng = trials.low.shape[1], np.random.default_rng(0)
        width = max(m, *(part.shape[1:].num_elements() for part in trials.point))
        dense = m > 1 and (m <= _DENSE or is_quadratic)
        groups = 1 if is_quadratic else _SURVEY_DESCENTS
        count = groups * max(2, min(_SURVEY_STARTS, _SURVEY_NUMBERS // width) // groups)
        # Some starts have one scale for all controls, and others a scale for each.
        decades = np.linspace(-_DECADES, _DECADES, count)[:, None]
        decades = decades + rng.normal(size=(count, m)) * rng.choice([0, 1, 3], (count, 1)) * (
            m > 1
        )
        offsets = rng.choice([-1, 1], (count, m)) * 10 ** decades.clip(None, _DECADES)
        shares = np.where(np.arange(count)[:, None] % 3, np.nan, rng.uniform(size=(count, m)))
        thorough = cls(offsets, shares, groups, np.ones(m), dense)
        found = as_graph(lambda: thorough(trials, _MOST_STEPS))().numpy()

        wells = found - trials.clip(tf.zeros_like(found)).numpy()
        wells = np.vstack([wells[(np.abs(found) < RUNAWAY).all(1)], np.zeros(m)])
        unit = np.array(
            [np.median(each[each > 0]) if each.any() else 1 for each in np.abs(wells.T)]
        )
        count = max(2, min(_STARTS, _NUMBERS // width) // 2)
        wells = _far_apart(np.arcsinh(wells / unit), count)
        # The other half lie evenly in the box, from corner to corner, or else around zero.
        even = qmc.Halton(m, scramble=m > 1, seed=0).random(count - 2)
        even = np.vstack([np.zeros(m), np.ones(m), even])
        places = np.vstack([wells, 6 * even - 3])
        shares, order = np.vstack([np.nan * wells, even]), np.argsort(places.sum(1))
        groups = 1 if is_quadratic else _DESCENTS
        return cls(unit * np.sinh(places[order]), shares[order], groups, unit, dense), found

    @property
    def copies(self) -> int:
        """The most controls that it tries at one point in one call."""
        m = len(self.unit)
        return max(len(self.offsets), (1 + self.groups) * (1 + (m if self.dense else 1)))

    def __call__(self, cost: Objective, race: int = _RACE) -> tf.Tensor:
        """The least of the minima that it finds, (n, m)."""
        first, width = cost.clip(tf.zeros_like(cost.low)), cost.high - cost.low
        in_box = cost.low + self.shares[:, None] * width
        starts = tf.where(
            tf.math.is_finite(in_box), in_box, cost.clip(first + self.offsets[:, None])
        )
        values = _parted(
            _or_infinity(cost.tiled(len(self.offsets))(_joined(starts))), len(self.offsets)
        )
        groups = zip(tf.split(starts, self.groups), tf.split(values, self.groups), strict=True)
        starts = tf.stack([first, *(_least(*group) for group in groups)])
        radius = tf.minimum(2 * tf.maximum(tf.abs(starts - first), self.unit), width)
        control, value, size = _descend(cost, starts, radius, self.dense, race)
        later = np.arange(1 + self.groups)[:, None, None]
        return tf.ensure_shape(_least(control, value + _TIE * later * size), first.shape)


class _Model(NamedTuple):
    """The cost to second order around a control."""

    control: tf.Tensor
    value: tf.Tensor
    slope: tf.Tensor
    hessian: tf.Tensor


def _descend(
    cost: Objective, starts: tf.Tensor, radius: tf.Tensor, dense: bool, race: int
) -> list[tf.Tensor]:
    """A trust-region Newton method from `starts` (k, n, m): the minimisers, costs and costs' sizes.

    Each step minimises a convex quadratic model exactly, over the bounds and a box of half-widths
    `radius`. Each control has its own, so that one which sits on a kink does not hold the others
    back. It stops where the model promises no decrease, which is where the Karush-Kuhn-Tucker
    conditions hold. After `race` steps, only the best descent at each point has to go on.
    """
    count, m = starts.shape[0], starts.shape[2]
    cost, control, radius = cost.tiled(count), _joined(starts), _joined(radius) + 1e-300
    copies, least_size = cost.tiled(1 + (m if dense else 1)), _DIFFERENCE * radius

    def size(model: _Model) -> tf.Tensor:
        terms = dot(tf.abs(model.slope), tf.abs(model.control) + least_size)
        return tf.abs(model.value) + terms

    def improve(
        i: tf.Tensor, model: _Model, radius: tf.Tensor, step: tf.Tensor, _: tf.Tensor
    ) -> tuple:
        trial = _model(
            cost,
            copies,
            cost.clip(model.control + step),
            tf.where(model.slope > 0, -radius, radius),
            dense,
        )
        kept, turned = trial.value <= model.value, trial.slope * model.slope < 0
        reach = tf.abs(step) / radius
        # A control whose slope has turned has overshot, and is the likeliest cause of a failure.
        factor = tf.where(turned, np.float64(_SHRINK), tf.where(kept, np.float64(_GROW), 0.5))
        failed = tf.reduce_max(reach, 1, keepdims=True) * factor
        radius *= tf.where(kept, tf.where(reach > 0.99, factor, 1), failed)
        radius = tf.maximum(radius, 1e-300)
        model = _Model(*(_where(kept, new, old) for new, old in zip(trial, model, strict=True)))
        low, high = (side - model.control for side in (cost.low, cost.high))
        step = quadratic.minimizer(
            model.hessian, model.slope, tf.maximum(low, -radius), tf.minimum(high, radius)
        )
        promised = -dot(step, model.slope + quadratic.times(model.hessian, step) / 2)
        near = tf.reduce_all(tf.abs(model.control) < 10 * RUNAWAY, 1, keepdims=True)
        going = _parted((promised > _TOLERANCE * size(model)) & near, count)
        values = _parted(model.value, count)
        going &= (values <= tf.reduce_min(values, 0)) | (i + 1 < race)
        state = i + 1, model, radius, step, tf.reduce_any(going)
        return tf.nest.map_structure(lambda new, old: tf.ensure_shape(new, old.shape), state, start)

    zero = tf.zeros_like(control)
    unknown = _Model(control, zero[:, :1] + np.inf, zero, tf.linalg.diag(zero) if dense else zero)
    start = tf.constant(0), unknown, radius, zero, tf.constant(True)
    end = tf.while_loop(lambda *state: state[-1], improve, start, maximum_iterations=_MOST_STEPS)[1]
    return [_parted(part, count) for part in (end.control, end.value, size(end))]


def _model(
    cost: Objective, copies: Objective, control: tf.Tensor, reach: tf.Tensor, dense: bool
) -> _Model:
    """Its Hessian is a difference of slopes, made positive definite. That needs no smoothness.

    The differences span a small share of `reach`, which is the trust region, signed downhill.
    """
    m = control.shape[1]
    length = tf.sign(reach) * tf.maximum(_DIFFERENCE * tf.abs(reach), _RIDGE * tf.abs(control))
    length = tf.where(cost.clip(control + length) == control + length, length, -length)
    directions = np.vstack([np.zeros(m), np.eye(m) if dense else np.ones(m)])
    around = cost.clip(control + directions[:, None] * length)
    values, slopes = (_parted(v, len(directions)) for v in copies.with_slope(_joined(around)))
    # The slope of a root or a logarithm is infinite at the end of its domain.
    slopes = tf.clip_by_value(tf.where(tf.math.is_nan(slopes), np.float64(0), slopes), -1e30, 1e30)
    slope, changes = slopes[0], slopes[1:] - slopes[0]
    hessian = tf.transpose(changes, (1, 2, 0)) / length[:, None] if dense else changes[0] / length
    bend = tf.abs(tf.linalg.diag_part(hessian) if dense else hessian)
    ridge = _RIDGE * (bend + tf.abs(slope) / tf.abs(length) * _DIFFERENCE) + 1e-200
    if dense:
        # A control that its slope presses against a bound will stay there, convex or not.
        free = tf.where(slope > 0, control > cost.low, control < cost.high)
        coupled = free[:, None] & free[..., None]
        alone = tf.linalg.diag(bend + ridge)
        hessian = (hessian + tf.linalg.matrix_transpose(hessian)) / 2 + tf.linalg.diag(ridge)
        hessian = tf.where(coupled, hessian, alone)
        convex = tf.reduce_all(tf.math.is_finite(quadratic.solve(hessian, slope)), 1, keepdims=True)
        hessian = _where(convex, hessian, alone)
    return _Model(control, _or_infinity(values[0]), slope, hessian if dense else bend + ridge)


def _far_apart(points: np.ndarray, count: int) -> np.ndarray:
    """From the last point on, each next one is the furthest from those before it."""
    chosen = [points[-1]]
    while len(chosen) < count:
        distances = np.abs(points[:, None] - np.array(chosen)).max(2).min(1)
        chosen.append(points[distances.argmax()])
    return np.array(chosen)


def _least(controls: tf.Tensor, values: tf.Tensor) -> tf.Tensor:
    """From controls (k, n, m) and their costs (k, n, 1), the first best at each point."""
    best = tf.argmin(_or_infinity(values), 0) == np.arange(values.shape[0])[:, None, None]
    return tf.reduce_sum(tf.where(best, controls, np.float64(0)), 0)


def _or_infinity(values: tf.Tensor) -> tf.Tensor:
    return tf.where(tf.math.is_nan(values), np.float64("inf"), values)


def _where(rows: tf.Tensor, first: tf.Tensor, second: tf.Tensor) -> tf.Tensor:
    return tf.where(rows if first.shape.rank == 2 else rows[..., None], first, second)


def _tiled(value: tf.Tensor, copies: int) -> tf.Tensor:
    return value if copies == 1 else tf.tile(value, [copies] + [1] * (value.shape.rank - 1))


def _joined(value: tf.Tensor) -> tf.Tensor:
    """(k, n, m) as (k n, m), in the order of `Objective.tiled`."""
    return tf.reshape(value, (-1, value.shape[2]))


def _parted(value: tf.Tensor, copies: int) -> tf.Tensor:
    return tf.reshape(value, (copies, -1, value.shape[1]))
