"""The residual from one very short Euler step, averaged over a few increments. It needs float64.

With v the derivative of the Hamiltonian H in Du, and noises ξ whose mean ξξ' is the identity,

    r = (mean of u(t + h, x + vh ± √h σξ) − u(t, x)) / h + H − v'Du + O(h).

H − v'Du is stationary in Du. So r's derivative in the weights needs only that of u's values, and
its graph is one pass through u, where nested tapes make it several times as large.
"""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np
import tensorflow as tf

from fbsnns.backend.derivatives import Field, dot, value_and_gradient
from fbsnns.equation.diffusion import Sigma
from fbsnns.equation.equation import Equation
from fbsnns.paths.linearization import Linearization, leading_noise
from fbsnns.paths.residuals import (
    EXACT_TRACE,
    Hutchinson,
    eased_hamiltonian,
    has_exact_trace,
    leading_motions,
    off_diagonal_share,
    with_terms,
)

_APART = 1e-6  # The share of a direction over which u is differenced.


class _Noises(NamedTuple):
    """Noises (m, n, k), and the weights (2, m, n, 1) of their rates in two estimates."""

    values: tf.Tensor
    weights: tf.Tensor


def _each_motion(equation: Equation, t: tf.Tensor) -> _Noises:
    k = equation.diffusion.motions
    values = tf.zeros_like(t) + np.eye(k)[:, None] * k**0.5
    return _Noises(values, tf.constant(np.full((2, k, 1, 1), 1 / k)))


def _random_motions(sigma: Sigma, z: tf.Tensor, signs: tf.Tensor, leaders: bool) -> _Noises:
    """Hutchinson's estimator on half of the `signs` each, with the first for a control variate.

    That is the one of `residuals`: the noise that a Hessian βqq' would cause is taken off.
    """
    exact = leading_motions(sigma, z) if leaders else []
    rest, parts = 1 - sum(exact), 1 + len(exact)
    q, count = leading_noise(sigma, z, rest), signs.shape[0] // 2
    probes, zero = signs[1:] * rest, tf.zeros_like(z[:, :1])
    surprise = tf.reduce_sum(q * probes, -1, keepdims=True) ** 2 - dot(q, q)
    surprises = tf.reduce_mean(tf.reshape(surprise, (2, count, -1, 1)), 1) / off_diagonal_share(q)
    shares = np.hstack([np.repeat(np.eye(2), count, 1) / count, np.ones((2, len(exact)))]) / parts
    weights = [-surprises[:, None], surprises[:, None], zero + shares[..., None, None]]
    values = [[q, q * signs[0]], *(parts**0.5 * v for v in (probes, *(e[None] for e in exact)))]
    return _Noises(tf.concat(values, 0), tf.concat(weights, 1))


def short_step_residuals(
    equation: Equation,
    u: Field,
    point: Linearization,
    step: tf.Tensor,
    signs: tf.Tensor,
    hutchinson: Hutchinson,
) -> tf.Tensor:
    """r(h) and r(4h) at a point, (2, n, 1), without the terms of events.

    Richardson's combination (4 r(h) − r(4h)) / 3 has the error O(h²). Unlike a second derivative
    from a tape, it includes the local time of a kink that lies within the stencil. A random trace
    takes three `signs` (3, n, k).
    """
    t, x, sigma = point.jet.t, point.jet.x, point.moving
    if equation.diffusion.motions <= EXACT_TRACE:
        noises = _each_motion(equation, t)
    else:
        sigma = sigma.turned(hutchinson.axes)
        noises = _random_motions(sigma, point.z, signs, hutchinson.leaders)
    moves = tf.stack([sigma(each) for each in tf.unstack(noises.values)])
    moves = tf.concat([moves, -moves], 0)
    steps = (t + tf.stack([step, 4 * step])[:, None]) - t  # As rounding has left them.
    # Added to x by itself, a drift below x's last place would be lost at every point alike.
    ends = x + (point.drift * steps + tf.sqrt(steps) * moves)
    times = t + steps + tf.zeros_like(ends[..., :1])
    around = u(tf.reshape(times, (-1, 1)), tf.reshape(ends, (-1, x.shape[1])))
    rates = tf.reduce_mean(tf.reshape(around, (2, 2, -1, *t.shape)) - point.y, 1) / steps
    rates = tf.reduce_sum(tf.reduce_mean(noises.weights, 0) * rates, 1)
    return rates - point.discount_rate * point.y - point.source


class Stencil:
    """u at n points and around them.

    `guide` is u, or zero where nothing here depends on it. A random trace takes an odd number
    of `signs` (sets, n, k). `along` is u's derivative in the `direction` (n, d), if one is given.
    """

    def __init__(
        self,
        equation: Equation,
        u: Field,
        guide: Field,
        t: tf.Tensor,
        x: tf.Tensor,
        step: tf.Tensor,
        homotopy: tf.Tensor | None,
        signs: tf.Tensor,
        hutchinson: Hutchinson,
        direction: tf.Tensor | None = None,
    ) -> None:
        self._equation, self._t, self._x = equation, t, x
        y, self._z = map(tf.stop_gradient, value_and_gradient(guide, t, x))
        self._velocity = value_and_gradient(
            lambda t, z: eased_hamiltonian(equation, t, x, [y, z], homotopy), t, self._z
        )[1]
        step, sigma = (t + step) - t, equation.diffusion(t, x, y)  # As rounding has left it.
        if has_exact_trace(equation):
            noises = _each_motion(equation, t)
        else:
            sigma = sigma.turned(hutchinson.axes)
            noises = _random_motions(sigma, self._z, signs, hutchinson.leaders)
        moves = tf.stack([sigma(each) for each in tf.unstack(tf.sqrt(step) * noises.values)])
        ends = x + self._velocity * step + tf.concat([moves, -moves], 0)
        times, states = (
            [t, tf.tile(t + step, (ends.shape[0], 1))],
            [x, tf.reshape(ends, (-1, x.shape[1]))],
        )
        if direction is not None:
            times, states = (
                [*times, t, t],
                [*states, x + _APART * direction, x - _APART * direction],
            )
        self._points = tf.concat(times, 0), tf.stop_gradient(tf.concat(states, 0))
        self.y, around, *sides = tf.split(u(*self._points), [each.shape[0] for each in times])
        self.along = (sides[0] - sides[1]) / (2 * _APART) if sides else None
        rates = tf.reduce_mean(tf.reshape(around, (2, -1, *t.shape)) - self.y, 0) / step
        self._rates = tf.unstack(tf.reduce_sum(noises.weights * rates, 1))

    def centre(self, values: tf.Tensor) -> tf.Tensor:
        """Of what was computed at all points of the stencil, the rows of the n points."""
        return values[: self._t.shape[0]]

    def all_of(self, holds: Callable[[tf.Tensor, tf.Tensor], tf.Tensor]) -> tf.Tensor:
        """Whether something holds at each point and at all those around it, (n, 1)."""
        return tf.reduce_all(tf.reshape(holds(*self._points), (-1, *self._t.shape)), 0)

    def residuals(self, homotopy: tf.Tensor | None, terms: Sequence[tf.Tensor]) -> list[tf.Tensor]:
        """Two independent estimates (n, 1), with the events' `terms`."""
        rest = eased_hamiltonian(self._equation, self._t, self._x, [self.y, self._z], homotopy)
        rest -= dot(self._velocity, self._z)
        return with_terms([rate + rest for rate in self._rates], terms)
