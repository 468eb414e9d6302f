"""The form of u at a Dirichlet boundary.

With V a method's own form, h the time that is left, δ a face's distance, B the boundary's value
and ξ = δ exp(net) / √(2h):

    W = B + erf(ξ) (V − B + h net) + δ (erfc(ξ) net + √h exp(−ξ²) net)

That is how the heat equation leaves a corner, and it is B on the face whatever the weights are.
Where the domain or B steps in time, each of the `pieces` has such a corner.
"""

import dataclasses
import functools
from typing import ClassVar

import numpy as np
import tensorflow as tf

from fbsnns.analysis.payoff import is_smooth
from fbsnns.analysis.softening import ramp
from fbsnns.backend.derivatives import ZERO, Field, dot
from fbsnns.backend.graphs import Graph
from fbsnns.backend.tables import count_up_to
from fbsnns.equation.equation import Equation
from fbsnns.equation.event import Pilot
from fbsnns.equation.times import SAME_TIME
from fbsnns.equation.wrapper import (
    Context,
    Continuation,
    ContractFeatures,
    Draft,
    Wrapper,
    Wrapping,
)
from fbsnns.events.faces import geometry
from fbsnns.events.pieces import Pieces

_OUTPUTS = 5  # For each face: two for its distance, two for the next orders, one for the drift.
_SATURATED = 6  # erf is 1 there in float64, and further out its high derivatives are NaN.
# Bounds on the logarithm of the learned factor on a distance: at T, and its growth with √h.
# Unbounded, u could be B everywhere but in a layer before T that no residual sees.
_STEEPNESS, _LATER_STEEPNESS = 1.5, 3
_NEXT_ORDERS_GAIN = 3  # The outputs start small, and these terms must soon be of the size of u.
# The faces' factors multiply. Past this many, their outputs shrink, so that a step of training
# moves the product no further.
_FEW_FACES = 4
_MOST_PROJECTED = 8  # Faces. Each costs a gradient and two calls of the boundary's value.
_NEAREST = 20  # One pilot point in this many counts as near a face.
_SILENT = 1e-6  # Noise below this share of a face's range is rounding.
_LEAST_WIDTH = 1e-2  # A width is at least this share of the next larger one, so never zero.
_NUMBERS = 2**23  # The memory for the faces' gradients at the pilot's points.
_MARGIN, _TIME_SCALE = 0.05, 0.2  # Of the horizon: the test of smoothness stays within [0, T].
_LEAST_LEFT = 1e-8  # Of the horizon, so that the root of the time to a step has a derivative.
# A piece that begins after a time τ counts as this share of τ longer. Half the paths that are on
# its face then survive it, as they must if it is brief.
_WAITING = 0.35


@dataclasses.dataclass(frozen=True)
class DirichletBoundary(Wrapper):
    """Stored models know these fields by their names."""

    faces: Field  # (n, k)
    boundary: Field  # u on and beyond the faces.
    extension: Field  # Smooth inside, and u's limit at the faces.
    reach: np.ndarray  # (k,): how far the noise moves each face's value by T.
    mean: np.ndarray  # (k,): of the faces' values inside.
    spread: np.ndarray  # Their standard deviation.
    start: np.ndarray  # Their values at x0.
    is_cap: bool = False  # Of a reward. Paths go on beyond it, but the holder stops.
    gain: float = 1.0  # On the outputs for each face.
    # Those of `Pieces`, if anything steps in time. The four arrays above are then of the pieces.
    table: np.ndarray | None = None
    rebate_steps: np.ndarray | None = None
    horizon: float = 0.0

    key: ClassVar[str] = "edge"
    constrains: ClassVar[bool] = True
    state_gain: ClassVar[float] = 0.025

    @classmethod
    def measured(
        cls,
        equation: Equation,
        faces: Field,
        boundary: Field,
        payment: Field,
        pilot: Pilot,
        is_cap: bool = False,
        pieces: Pieces | None = None,
    ) -> ContractFeatures:
        """`payment` is u's limit at the faces from inside, which may be above `boundary`."""
        horizon, whole = equation.horizon, faces
        if pieces:
            faces = functools.partial(pieces.values, whole, horizon=horizon)
        start = faces(tf.zeros((1, 1), "float64"), tf.constant(equation.x0[None])).numpy()[0]
        t, x = pilot.thinned().points()
        rows = slice(None, None, max(1, x.shape.num_elements() * len(start) // _NUMBERS))
        t, x = t[rows], x[rows]
        g = equation.terminal(x)
        values, variance, _ = (part.numpy() for part in geometry(equation, faces, t, x, g))
        reach, silent = _reach(values, variance, np.abs(start), horizon)
        inside = (whole(t, x).numpy() > 0).all(1)

        def smooth(function: Field) -> bool:
            points = t.numpy()[inside], x.numpy()[inside]
            return _is_smooth(function, *points, pilot.scale, horizon, in_time=not pieces)

        extension, roughness = payment, "" if smooth(faces) else "its domain has a kink or a jump"
        if not smooth(payment) and len(start) <= _MOST_PROJECTED and not pieces:
            extension = _projected(faces, payment, reach, pilot.scale)
        if not roughness and not smooth(extension):
            roughness = "the value on its boundary has a kink or a jump"
        if silent.any() and (_speeds(equation, faces, t, x, g)[inside][:, silent] <= 0).any():
            roughness = "the noise does not move a face of its domain, and the drift may cross it"
        gap = np.sqrt(np.nanmean((g - extension(t, x)).numpy()[inside] ** 2))
        mean, spread = values[inside].mean(0), np.fmax(values[inside].std(0), _LEAST_WIDTH * reach)
        gain = 1.0 if pilot.format_2 else min(1.0, _FEW_FACES / len(start))
        start = np.where(start > 0, start, reach)  # x0 may lie beyond a piece that begins later.
        wrapper = cls(whole, boundary, extension, reach, mean, spread, start, is_cap, gain)
        if pieces:
            wrapper = dataclasses.replace(wrapper, **pieces._asdict(), horizon=horizon)
        return ContractFeatures((wrapper,), float(np.nan_to_num(gap)), roughness)

    @property
    def pieces(self) -> Pieces | None:
        return None if self.table is None else Pieces(self.table, np.array(self.rebate_steps))

    @property
    def dated(self) -> bool:
        return bool(self.pieces)

    @property
    def gains(self) -> list[float]:
        count = len(self.reach)
        if self.pieces:
            count = 2 * count + 2 * len(self.pieces.steps(self.horizon))
        return [0.5 / count**0.5] * count

    def outputs(self, damps: bool) -> int:
        more = 2 + _OUTPUTS * len(self.pieces.rebate_steps) if self.pieces else 0
        return (_OUTPUTS + more + damps) * len(self.reach)

    def at(self, context: Context, x: tf.Tensor) -> Wrapping:
        return (_Corners if self.pieces else _Corner)(self, context, x)

    def collocation_times(self, t: tf.Tensor, margin: float) -> tf.Tensor:
        if not self.pieces:
            return t
        end, length = self._span(t)
        return tf.minimum(t, end - tf.maximum(margin * length, 4 * SAME_TIME * end))

    def residual_weight(self, t: tf.Tensor) -> tf.Tensor | float:
        if not self.pieces:
            return 1.0
        end, length = self._span(t)
        return tf.where(end < self.horizon, tf.sqrt(tf.nn.relu(end - t) / length), tf.ones_like(t))

    def _span(self, t: tf.Tensor) -> list[tf.Tensor]:
        """The end and the length of the time between two steps in which each t lies."""
        assert self.pieces
        steps = self.pieces.steps(self.horizon)
        edges = np.array([0, *steps, self.horizon])
        table = tf.constant(np.stack([edges[1:], np.diff(edges)], 1), t.dtype)
        return tf.split(tf.gather(table, count_up_to(steps, t)[:, 0]), 2, 1)

    def inside(self, t: tf.Tensor, x: tf.Tensor) -> tf.Tensor:
        return tf.reduce_all(self.faces(t, x) > 0, 1, keepdims=True)


class _Corner(Wrapping):
    def __init__(self, boundary: DirichletBoundary, context: Context, x: tf.Tensor) -> None:
        self._boundary, self._context, self._asked = boundary, context, x
        faces = boundary.faces(context.t, x)
        self._inside = tf.reduce_all(faces > 0, 1, keepdims=True)
        # Either side's functions may be NaN on the other side, and so may their derivatives.
        self.x = tf.where(self._inside, x, tf.constant(context.x0, x.dtype))
        if pieces := boundary.pieces:
            faces = pieces.values(boundary.faces, context.t, self.x, boundary.horizon)
        self._faces = tf.where(self._inside, faces, tf.constant(boundary.start, x.dtype))

    def features(self, value: tf.Tensor) -> list[tf.Tensor]:
        return [self._context.tamed((self._faces - self._boundary.mean) / self._boundary.spread)]

    def apply(self, draft: Draft, outputs: tf.Tensor) -> Draft:
        boundary, outputs = self._boundary, self._boundary.gain * outputs
        value, faces = self._cornered(draft.continuation.value, outputs)
        damps = outputs[:, boundary.outputs(False) :]

        def damping(age: tf.Tensor) -> tf.Tensor:
            ratio = faces / (tf.sqrt(2 * age) * boundary.reach)
            ratio *= tf.exp(_STEEPNESS * tf.tanh(damps))
            return draft.damping(age) * _product(tf.math.erf(tf.minimum(ratio, _SATURATED)))[0]

        # The check's correction is whole at x0's distance, and fades smoothly to 0 on a face.
        near = tf.nn.relu(1 - faces / boundary.start)
        correction = _product(1 - near * tf.square(near))[0] * draft.correction
        return draft.with_value(value)._replace(correction=correction, damping=damping)

    def _cornered(self, value: tf.Tensor, outputs: tf.Tensor) -> tuple[tf.Tensor, tf.Tensor]:
        """W, and the values of the faces that hold now."""
        context, own = self._context, outputs[:, : _OUTPUTS * len(self._boundary.reach)]
        base = self._boundary.extension(context.t, self.x)
        alive, extra = _corner(self._faces / self._boundary.reach, context.time_left, own)
        return base + alive * (value - base) + context.scale * extra, self._faces

    def extend(self, continuation: Continuation) -> Continuation:
        inside, points = self._inside, (self._context.t, self._asked)
        beyond = self._boundary.boundary(
            *(tf.where(inside, tf.stop_gradient(v), v) for v in points)
        )
        value, one = tf.where(inside, continuation.value, beyond), tf.ones_like(beyond)
        if not self._boundary.is_cap:
            logit = tf.where(inside, continuation.logit, -one)
            return continuation._replace(
                value=value, logit=logit, alive=continuation.alive & inside
            )
        return continuation._replace(
            value=value,
            reward=tf.where(inside, continuation.reward, beyond),
            logit=tf.where(inside, continuation.logit, one),
            worthwhile=continuation.worthwhile | ~inside,
        )


class _Corners(_Corner):
    """With a corner at the end of each piece, and at each step of the boundary's value."""

    def __init__(self, boundary: DirichletBoundary, context: Context, x: tf.Tensor) -> None:
        super().__init__(boundary, context, x)
        assert boundary.pieces
        self._pieces, self._distance = boundary.pieces, self._faces / boundary.reach
        self._waiting = tf.nn.relu(self._pieces.starts - context.t) / boundary.horizon

    def features(self, value: tf.Tensor) -> list[tf.Tensor]:
        """Also the distances on the pieces' own scales, and the time to each step on two."""
        pieces, horizon = self._pieces, self._boundary.horizon
        width = tf.sqrt(self._waiting + (pieces.ends - pieces.starts) / horizon)
        steps = pieces.steps(horizon)
        left = tf.nn.relu(steps - self._context.t) / horizon
        near = np.diff([0, *steps, horizon]).min() / horizon
        times = [2 * left / (left + near) - 1, tf.math.log1p(left / near) / 2]
        return [*super().features(value), 2 * tf.tanh(self._distance / (2 * width)), *times]

    def _cornered(self, value: tf.Tensor, outputs: tf.Tensor) -> tuple[tf.Tensor, tf.Tensor]:
        boundary, pieces, context = self._boundary, self._pieces, self._context
        t, count, waiting = context.t, len(boundary.reach), self._waiting
        sizes = [count, count, *[_OUTPUTS * count] * (1 + len(pieces.rebate_steps))]
        lift, width, own, *others = tf.split(outputs[:, : sum(sizes)], sizes, 1)
        spread = tf.sqrt(tf.maximum(waiting, _LEAST_LEFT)) * tf.exp(_STEEPNESS * tf.tanh(width))
        ahead = ramp(self._distance + _NEXT_ORDERS_GAIN * waiting * lift, spread)
        distance = tf.where(waiting > 0, ahead, self._distance)

        def corner(until: float, outputs: tf.Tensor) -> tuple[tf.Tensor, tf.Tensor]:
            """For paths that are watched up to a time."""
            ends = np.minimum(pieces.ends, until)
            left = (ends - t) / boundary.horizon - (1 - _WAITING) * waiting
            counts = (pieces.starts < until) & ((t < ends) | (ends == boundary.horizon))
            return _corner(
                tf.where(counts, distance, _SATURATED),
                tf.maximum(left * tf.cast(counts, t.dtype), _LEAST_LEFT),
                outputs,
            )

        base, heights = pieces.rebates(boundary.extension, t, self.x)
        alive, extra = corner(boundary.horizon, own)
        value = base + alive * (value - base) + context.scale * extra
        for time, height, each in zip(pieces.rebate_steps, heights, others, strict=True):
            alive, extra = corner(time, each)
            value += context.scale * extra - height * (1 - alive)
        holds = (waiting == 0) & ((t < pieces.ends) | (pieces.ends == boundary.horizon))
        far = tf.constant(boundary.start + _SATURATED * boundary.reach, t.dtype)
        return value, tf.where(holds, self._faces, far)


def _corner(distance: tf.Tensor, h: tf.Tensor, outputs: tf.Tensor) -> tuple[tf.Tensor, tf.Tensor]:
    """The factor erf(ξ) of all faces together, and the terms of the next orders."""
    steep, later, slope, bump, drift = tf.split(outputs, _OUTPUTS, 1)
    distance *= tf.exp(_STEEPNESS * tf.tanh(steep) + _LATER_STEEPNESS * tf.sqrt(h) * tf.tanh(later))
    ratio = tf.minimum(distance * tf.math.rsqrt(2 * h), _SATURATED)
    alive = tf.math.erf(ratio)
    extra = distance * (slope * (1 - alive) + bump * tf.sqrt(h) * tf.exp(-tf.square(ratio)))
    # A drift towards the face ends paths that the noise alone would not.
    pushed = -ratio - _SATURATED * tf.sqrt(h) * tf.tanh(drift)
    pushed = tf.math.erfc(tf.maximum(tf.minimum(pushed, _SATURATED), -_SATURATED))
    return _product(alive * pushed / (1 + alive), _NEXT_ORDERS_GAIN * extra)


def _product(factors: tf.Tensor, terms: tf.Tensor | None = None) -> tuple[tf.Tensor, tf.Tensor]:
    """The product of the columns, and the sum of each term times all other columns' factors.

    It goes by halves, for the derivatives of TensorFlow's own product divide by the factors.
    """
    terms = tf.zeros_like(factors) if terms is None else terms
    while (count := factors.shape[1]) > 1:
        sizes = [count // 2, count // 2, count % 2]
        (a, b, odd), (c, d, spare) = (tf.split(part, sizes, 1) for part in (factors, terms))
        factors, terms = tf.concat([a * b, odd], 1), tf.concat([a * d + b * c, spare], 1)
    return factors, terms


def _reach(
    values: np.ndarray, variance: np.ndarray, start: np.ndarray, horizon: float
) -> tuple[np.ndarray, np.ndarray]:
    """The standard deviation by T of each face's value near that face, and which have none.

    Only the drift or a jump takes a path across such a silent face, and u may jump there. Its
    corner is given no width.
    """
    nearest = np.argsort(np.abs(np.nan_to_num(values, nan=np.inf)), 0)[: len(values) // _NEAREST]
    reach = np.sqrt(np.nanmean(np.take_along_axis(variance, nearest, 0), 0) * horizon)
    silent = ~(reach > _SILENT * np.nanstd(values, 0)) & (values <= 0).any(0)
    reach = np.where(reach > 0, reach, _LEAST_WIDTH * start)
    return np.where(silent, _SILENT * start, reach), silent


def _speeds(
    equation: Equation, faces: Field, t: tf.Tensor, x: tf.Tensor, y: tf.Tensor
) -> np.ndarray:
    """How fast each face's value grows along the drift.

    Where that is positive at a silent face, only a jump crosses it, and the PDE needs no boundary
    condition there (Fichera). So the residual alone fixes u.
    """
    drift = equation.coefficients(t, x, y, 0 * x)[0]
    with tf.autodiff.ForwardAccumulator([t, x], [tf.ones_like(t), drift + 0 * x]) as along:
        values = faces(t, x)
    return along.jvp(values, unconnected_gradients=ZERO).numpy()


def _is_smooth(
    function: Field, t: np.ndarray, x: np.ndarray, scale: np.ndarray, horizon: float, in_time: bool
) -> bool:
    """In x, or in t and x together, and in all of its entries."""

    def total(both: tf.Tensor) -> tf.Tensor:
        entries = function(both[:, -1:], both[:, :-1])
        return tf.reduce_sum(entries * np.linspace(1, 2, entries.shape[1]), 1, keepdims=True)

    both = np.hstack([x, t.clip(_MARGIN * horizon, (1 - _MARGIN) * horizon)])
    finite = np.isfinite(total(tf.constant(both))).all()
    return bool(finite) and is_smooth(
        total, both, np.append(scale, _TIME_SCALE * horizon if in_time else 1e-300)
    )


def _projected(faces: Field, value: Field, reach: np.ndarray, scale: np.ndarray) -> Field:
    """The value at the nearest point of each face, which knows nothing of its kinks inside."""

    def extension(t: tf.Tensor, x: tf.Tensor) -> tf.Tensor:
        with tf.GradientTape(persistent=True, watch_accessed_variables=False) as tape:
            tape.watch(x)
            each = tf.split(faces(t, x) / reach, len(reach), 1)
        total, weights = 0.0, 0.0
        for distance in each:
            slope = tape.gradient(distance, x, unconnected_gradients="zero") * scale
            # The second term keeps the middle of a ball, where the slope is zero, in place.
            length = dot(slope, slope) + 1e-6 * tf.square(distance) + 1e-20
            weight = 1 / (tf.square(distance) + 1e-8) if len(each) > 1 else 1.0
            nearest = x - (distance + 1e-5) * slope * scale / length
            # From afar, the step to a curved face can overshoot to where the value is NaN.
            lost = tf.math.is_nan(value(t, tf.stop_gradient(nearest)))
            total += weight * value(t, tf.where(lost, x, nearest))
            weights += weight
        return total / weights

    return Graph.trace(extension, [tf.TensorSpec((None, w), "float64") for w in (1, len(scale))])
