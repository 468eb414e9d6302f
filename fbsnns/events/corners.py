"""The form of u at a Dirichlet boundary.

With V a method's own form, h the time that is left, δ a face's distance, B the boundary's value
and ξ = δ exp(net) / √(2h):

    W = B + erf(ξ) (V − B + h net) + δ (erfc(ξ) net + √h exp(−ξ²) net)

That is how the heat equation leaves a corner, and it is B on the face whatever the weights are.
Where the domain or B steps in time, each of the `pieces` has such a corner.
"""

from typing import TYPE_CHECKING

import numpy as np
import tensorflow as tf

from fbsnns.analysis.softening import ramp
from fbsnns.equation.wrapper import Context, Continuation, Draft, Wrapping

if TYPE_CHECKING:
    from fbsnns.events.dirichlet import DirichletBoundary

OUTPUTS = 5  # For each face: two for its distance, two for the next orders, one for the drift.
_SATURATED = 6  # erf is 1 there in float64, and further out its high derivatives are NaN.
# Bounds on the logarithm of the learned factor on a distance: at T, and its growth with √h.
# Unbounded, u could be B everywhere but in a layer before T that no residual sees.
_STEEPNESS, _LATER_STEEPNESS = 1.5, 3
_NEXT_ORDERS_GAIN = 3  # The outputs start small, and these terms must soon be of the size of u.
_LEAST_LEFT = 1e-8  # Of the horizon, so that the root of the time to a step has a derivative.
# A piece that begins after a time τ counts as this share of τ longer. Half the paths that are on
# its face then survive it, as they must if it is brief.
_WAITING = 0.35


class Corner(Wrapping):
    def __init__(self, boundary: "DirichletBoundary", context: Context, x: tf.Tensor) -> None:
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
        context, own = self._context, outputs[:, : OUTPUTS * len(self._boundary.reach)]
        base = self._boundary.extension(context.t, self.x)
        alive, extra = _corner(self._faces / self._boundary.reach, context.to_date, own)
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


class Corners(Corner):
    """With a corner at the end of each piece, and at each step of the boundary's value."""

    def __init__(self, boundary: "DirichletBoundary", context: Context, x: tf.Tensor) -> None:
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
        sizes = [count, count, *[OUTPUTS * count] * (1 + len(pieces.rebate_steps))]
        lift, width, own, *others = tf.split(outputs[:, : sum(sizes)], sizes, 1)
        spread = tf.sqrt(tf.maximum(waiting, _LEAST_LEFT)) * tf.exp(_STEEPNESS * tf.tanh(width))
        ahead = ramp(self._distance + _NEXT_ORDERS_GAIN * waiting * lift, spread)
        distance = tf.where(waiting > 0, ahead, self._distance)

        def corner(until: float, outputs: tf.Tensor) -> tuple[tf.Tensor, tf.Tensor]:
            """For paths that are watched up to a time."""
            ends = np.minimum(pieces.ends, until)
            left = (ends - t) / boundary.horizon - (1 - _WAITING) * waiting
            # A date's events may change u at a face, so a standing piece's corner ends there.
            dated = (waiting == 0) & (context.to_date != context.time_left)
            left = tf.where(dated, tf.minimum(left, context.to_date), left)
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
    steep, later, slope, bump, drift = tf.split(outputs, OUTPUTS, 1)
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
