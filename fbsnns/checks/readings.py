"""What the check reads of u at given points: its values, their limits in time, and its residual.

All is in float64, so the check's estimates do not depend on the rounding of a float32 network.
"""

from collections.abc import Callable
from typing import Any

import numpy as np
import tensorflow as tf

from fbsnns.backend import devices
from fbsnns.backend.compilation import Compiled
from fbsnns.backend.replay import powers_as_products
from fbsnns.checks import work
from fbsnns.checks.schedule import MARGIN
from fbsnns.equation.wrapper import Continuation, Recording
from fbsnns.paths.linearization import STEERED, Curvature, Steering, linearize
from fbsnns.paths.numerics import Numerics
from fbsnns.paths.residuals import with_terms
from fbsnns.paths.stencil import short_step_residuals
from fbsnns.value.function import ValueFunction

# The stencil's time step, as a share of the time over which u changes. Its points then lie 0.005
# and 0.01 deviations apart, which leaves a relative error of about 1e-10.
_SHORT = 2.5e-5
_CLEAR = 128  # Near a face, the noise must take this many of those steps to reach it.
_NUMBERS, _WIDTH = 2**17, 64  # A batch of points fits the cache with its network's layers.


class InBatches:
    """A graph for a fixed number of points, as a function of arrays with any number of rows."""

    def __init__(self, function: Callable[..., Any], size: int) -> None:
        self.graph, self._size = Compiled(powers_as_products()(function), False), max(size, 2)

    def __call__(self, *arrays: Any) -> Any:
        count, found = len(arrays[0]), []
        for first in range(0, count, self._size):
            rows = np.arange(first, first + self._size).clip(max=count - 1)
            batch = tf.nest.map_structure(
                lambda each, rows=rows: each if each is None else tf.constant(each[rows]), arrays
            )
            found.append(self.graph(*batch))
        return tf.nest.map_structure(lambda *parts: np.concatenate(parts)[:count], *found)


class Readings:
    """Times are (n, 1) and states (n, d). With `trusted`, u has the right limits by its form."""

    def __init__(self, numerics: Numerics, u: ValueFunction, trusted: bool) -> None:
        self._numerics, self._u, self.trusted = numerics, u.in_float64(), trusted
        self._equation = equation = numerics.equation
        size = _NUMBERS // (equation.numbers_a_point + _WIDTH) * devices.batch_factor()
        self.value = InBatches(self.settled, size)
        self.continuing = InBatches(self._continuing, size)
        self.residual = InBatches(self._residual, 2 * size // work.directions(equation))
        self.payoffs = InBatches(lambda x: (equation.final_value(x), u.ending(x)), size)

    def settled(self, t: tf.Tensor, x: tf.Tensor) -> tf.Tensor:
        """u, which on a date is the value from before the date's events and choices."""
        return tf.cast(self._u(t, x), x.dtype)

    def field(self, t: tf.Tensor, x: tf.Tensor) -> tf.Tensor:
        """The continuation value, which is what solves the PDE."""
        return tf.cast(self._continuation(t, x).value, x.dtype)

    def _continuation(self, t: tf.Tensor, x: tf.Tensor) -> Continuation:
        return self._u.continuation(tf.cast(t, self._u.dtype), tf.cast(x, self._u.dtype))

    def _continuing(self, t: tf.Tensor, x: tf.Tensor) -> tuple[tf.Tensor, ...]:
        """The continuation value and, if the holder can stop, the rest of that `Offer`."""
        found, choice = self._continuation(t, x), self._numerics.scheme.choice
        if not choice:
            return (tf.cast(found.value, x.dtype),)
        offer = choice.offer(t, x, found)
        return offer.continuation, offer.reward, offer.worthwhile, offer.taken

    def limit(self, t: np.ndarray, x: np.ndarray, side: int) -> np.ndarray:
        """The continuation value's limit from after t if `side` is 1, and from before it if −1."""
        apart = side * MARGIN * self._equation.horizon
        both = self.continuing(np.vstack([t + apart / 2, t + apart]), np.vstack([x, x]))[0]
        return 2 * both[: len(t)] - both[len(t) :]

    def clearance(self, t: tf.Tensor, x: tf.Tensor, y: tf.Tensor) -> tf.Tensor:
        """The time that the noise takes to reach a face, or a boundary at which it dies."""
        equation, ends = self._equation, self._numerics.scheme.feller
        times = [event.clearance(equation, t, x, y) for event in equation.events]
        if ends is not None:
            sigma, room = equation.diffusion(t, x, y), tf.minimum(x - ends[0], ends[1] - x)
            variance = sigma.row_product(sigma)
            times.append(tf.where(variance > 0, tf.square(room) / variance, np.inf + 0 * t))
        return tf.reduce_min(tf.concat([np.inf + 0 * t, *times], 1), 1, keepdims=True)

    def _residual(
        self,
        t: tf.Tensor,
        x: tf.Tensor,
        scale: tf.Tensor,
        signs: tf.Tensor,
        quadratures: list[tf.Tensor | None],
    ) -> tuple[tf.Tensor, ...]:
        """The residual, u and Du, and whether the equation is parabolic there.

        `scale` is the time over which u may change much. `signs` and `quadratures` have the
        points on their first axis.
        """
        equation, numerics, field = self._equation, self._numerics, self.field
        step, motions = _SHORT * scale, equation.diffusion.motions
        steering = Steering(0 * t + STEERED, np.full(equation.dim, np.inf))
        noise = tf.ones((t.shape[0], motions), t.dtype)
        point = linearize(equation, field, t, x, step, noise, steering, Curvature.NONE)
        room = self.clearance(t, x, point.y) / (_CLEAR * motions)
        least = _SHORT * MARGIN * equation.horizon
        step = tf.maximum(tf.minimum(step, room), least)
        around, signs = Recording(self._continuation), tf.transpose(signs, (1, 0, 2))
        near, far = tf.unstack(
            short_step_residuals(
                equation, around, point, step, tf.cast(signs, t.dtype), numerics.hutchinson
            )
        )
        terms = [
            event.residual_term(
                field, t, x, point.y, None if nodes is None else tf.transpose(nodes, (1, 2, 0, 3))
            )
            for event, nodes in zip(numerics.scheme.events, quadratures, strict=True)
        ]
        nonlocal_part = sum(with_terms([0 * t] * 2, [v for v in terms if v is not None])) / 2
        residual = (4 * near - far) / 3 + nonlocal_part
        if numerics.scheme.choice and numerics.scheme.choice.continuous:
            # The holder stops on first reaching a concave kink, and so loses no local time there.
            stops = tf.reshape(around.first.stops, (-1, *t.shape))
            loses = tf.reduce_any(stops, 0) & (far + nonlocal_part < 0)
            inside = tf.where(tf.reduce_all(stops, 0), tf.minimum(residual, 0), 0 * t)
            residual = tf.where(loses, inside, residual)
        return residual, point.y, point.z, point.parabolic
