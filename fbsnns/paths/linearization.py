"""The equation at a point, linearised around the current u.

For any drift b, covariance C and discount rate r, the PDE can be written

    u_t + b'Du + ½ C:D²u − r u = source.

If b, C and r are the PDE's own derivatives in Du, D²u and u, then an error in u changes the source
at second order only. Moving with that b and C is a Girsanov change of drift, and such paths are
called steered. For a control problem they are the controlled paths.
"""

import enum
from typing import NamedTuple

import numpy as np
import tensorflow as tf

from fbsnns.backend.derivatives import ZERO, Field, Jet, dot, finite_or_zero
from fbsnns.equation.diffusion import Sigma
from fbsnns.equation.equation import Equation

# Changes of drift. FREE takes Z out of the drift, and NATURAL is the problem's own X.
FREE, NATURAL, STEERED = 0.0, 1.0, 2.0
# The shares of training paths that are steered, and that are free or between free and natural.
_STEERED_SHARE, _EXPLORING_SHARE = 0.4, 0.1
_MAX_VARIANCE_RATIO = 25.0  # An untrained Γ must not make a path's noise explode.
_NEARLY_PARABOLIC = 0.01  # A variance that is negative by less than this share is rounding.
_RIDGE = 1e-5  # Of the diagonal, so that a singular covariance has a Cholesky factor in float32.


class Curvature(enum.Enum):
    """How much of u's curvature a step's hedge takes. Each costs more to trace and to run."""

    NONE = enum.auto()
    ALONG_GRADIENT = enum.auto()


class Steering(NamedTuple):
    """Each path's `change` of drift (n, 1), and the furthest that Z may push a state in a step."""

    change: tf.Tensor
    reach: tf.Tensor


class Linearization(NamedTuple):
    jet: Jet
    gamma: tf.Tensor | None
    y: tf.Tensor
    z: tf.Tensor
    drift: tf.Tensor
    sigma: Sigma
    volatility_factor: tf.Tensor | None  # On each state's noise, where that is all of C.
    source: tf.Tensor
    discount_rate: tf.Tensor
    parabolic: tf.Tensor
    gamma_hedge: tf.Tensor  # Of mean zero: what u's curvature adds to the step of Y.

    @property
    def moving(self) -> Sigma:
        """The σ with which the path moves."""
        factor = self.volatility_factor
        return self.sigma if factor is None else self.sigma.per_row(factor)


class _SteeredNoise(NamedTuple):
    sigma: Sigma
    volatility_factor: tf.Tensor | None
    change: tf.Tensor  # Of the covariance.
    parabolic: tf.Tensor


def mixed_changes(uniform: tf.Tensor) -> tf.Tensor:
    """Changes of drift for training: steered, natural, free, and some between the last two."""
    exploring = tf.minimum(tf.maximum(uniform / _EXPLORING_SHARE - 1, FREE), NATURAL)
    return tf.where(uniform > 1 - _STEERED_SHARE, tf.cast(STEERED, uniform.dtype), exploring)


def as_controlled(equation: Equation, start: tf.Tensor) -> Steering | None:
    """What makes paths follow the policy. They do by themselves, unless it enters the noise."""
    if not (equation.control and equation.hessian):
        return None
    return Steering(STEERED * tf.ones_like(start[:, :1]), np.inf * tf.ones_like(start[0]))


def steers_noise(equation: Equation) -> bool:
    """Whether paths can take on the covariance that a second-order generator implies."""
    if equation.hessian == "full":
        return equation.diffusion.motions == equation.states
    return equation.hessian == "diagonal" and equation.diffusion.independent


def linearize(
    equation: Equation,
    u: Field,
    t: tf.Tensor,
    x: tf.Tensor,
    step: tf.Tensor,
    noise: tf.Tensor,
    steering: Steering | None,
    curvature: Curvature = Curvature.ALONG_GRADIENT,
) -> Linearization:
    """The coefficients for a step of length `step` from (t, x), on unit `noise` (n, k)."""
    jet = Jet(u, t, x)
    y, z = jet.y, jet.z
    gamma = jet.hessian(equation.hessian) if equation.hessian else None
    state = [y, z] if gamma is None else [y, z, gamma]
    with tf.GradientTape(watch_accessed_variables=False) as tape:
        tape.watch(state)
        natural, generator = equation.coefficients(t, x, *state)
        sigma = equation.diffusion(t, x, y)
        varied = dot(natural, z) - generator
        if "y" in equation.diffusion.reads:
            with tape.stop_recording():
                bend = tf.stop_gradient(jet.times(sigma(noise)))
            varied += dot(bend, sigma(noise))
    growth, velocity, *slope = tape.gradient(varied, state, unconnected_gradients=ZERO)

    drift, source, factor = natural, generator + growth * y, None
    parabolic = tf.ones_like(y)
    if steering:
        beyond = tf.maximum(steering.change - NATURAL, 0)
        free = natural
        if "z" in equation.drift_reads:
            free = equation.drift(t, x, y, tf.zeros_like(z))
        push = tf.minimum(steering.change, NATURAL) * (natural - free) + beyond * (
            velocity - natural
        )
        # An untrained Z must not throw a path out of the region that u can describe.
        reach = steering.reach
        if equation.endless:  # Steps are long, and a policy must at least hold a state still.
            reach += tf.abs(free) * step
        size = tf.sqrt(tf.reduce_mean(tf.square(push * step / reach), -1, keepdims=True))
        drift = free + push / tf.maximum(size, 1)
        source += dot(drift - natural, z)
        if equation.hessian:
            steer = _steer_matrix if equation.hessian == "full" else _steer_diagonal
            if not steers_noise(equation):
                beyond = None
            sigma, factor, change, parabolic = steer(sigma, 2 * slope[0], beyond)
            source += 0.5 * dot(change, gamma)
    point = Linearization(jet, gamma, y, z, drift, sigma, factor, source, -growth, parabolic, 0 * t)
    if curvature is Curvature.NONE:
        return point
    q, along = curvature_along_gradient(jet, point.moving)
    surprise = along * (dot(q, noise) ** 2 - dot(q, q))
    return point._replace(gamma_hedge=finite_or_zero(0.5 * step * surprise))


def leading_noise(sigma: Sigma, z: tf.Tensor, mask: tf.Tensor | float = 1) -> tf.Tensor:
    """The unit noise (n, k) that moves u most, or zero where none moves it."""
    q = sigma.transposed(z) * mask
    q = tf.math.divide_no_nan(q, tf.reduce_max(tf.abs(q), -1, keepdims=True))
    return tf.stop_gradient(q * tf.math.rsqrt(tf.maximum(dot(q, q), 1)))


def curvature_along_gradient(jet: Jet, sigma: Sigma) -> tuple[tf.Tensor, tf.Tensor]:
    """The unit noise q (n, k) that moves u most, and u's second derivative along σq (n, 1).

    Where u depends mostly on one statistic of x, most of its curvature lies that way.
    """
    q = leading_noise(sigma, jet.z)
    return q, tf.stop_gradient(dot(jet.times(sigma(q)), sigma(q)))


def _steer_diagonal(sigma: Sigma, extra: tf.Tensor, share: tf.Tensor | None) -> _SteeredNoise:
    variance = sigma.row_product(sigma) + tf.zeros_like(extra)
    fine = tf.reduce_all(extra >= -(1 + _NEARLY_PARABOLIC) * variance, -1, keepdims=True)
    parabolic = tf.cast(fine, extra.dtype)
    if share is None:
        return _SteeredNoise(sigma, None, tf.zeros_like(extra), parabolic)
    ratio = 1 + tf.math.divide_no_nan(share * extra, variance)
    ratio = tf.clip_by_value(ratio, 0, _MAX_VARIANCE_RATIO)
    return _SteeredNoise(sigma, tf.sqrt(ratio), (ratio - 1) * variance, parabolic)


def _steer_matrix(sigma: Sigma, extra: tf.Tensor, share: tf.Tensor | None) -> _SteeredNoise:
    extra = (extra + tf.linalg.matrix_transpose(extra)) / 2
    covariance = sigma.covariance() + tf.zeros_like(extra)
    diagonal = tf.linalg.diag(tf.linalg.diag_part(covariance))

    def root(matrix: tf.Tensor) -> tuple[tf.Tensor, tf.Tensor]:
        factor = tf.linalg.cholesky(matrix + 1e-30 * tf.eye(matrix.shape[-1], dtype=matrix.dtype))
        return factor, tf.reduce_all(tf.math.is_finite(factor), (1, 2), keepdims=True)

    parabolic = tf.cast(
        root(covariance + extra + _NEARLY_PARABOLIC * diagonal)[1][:, 0], extra.dtype
    )
    if share is None:
        return _SteeredNoise(sigma, None, tf.zeros_like(extra), parabolic)
    change = share[:, :, None] * extra + _RIDGE * diagonal
    factor, exists = root(covariance + change)
    factor = tf.where(exists, factor, root(covariance + _RIDGE * diagonal)[0])
    states = factor.shape[1] - sigma.still
    return _SteeredNoise(
        Sigma(factor[:, :states, :states], None, sigma.still),
        None,
        tf.where(exists, change, _RIDGE * diagonal),
        parabolic,
    )
