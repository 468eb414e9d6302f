"""The equation at a point, linearised around the current u.

For any drift b, covariance C and growth rate c, the PDE can be written

    u_t + b'Du + ½ C:D²u + c u = source.

If b, C and c are the PDE's own derivatives in Du, D²u and u, then an error in u changes
the source at second order only. Paths that move with that b and C are called steered.
For a control problem they are the controlled paths.
"""

from typing import NamedTuple

import tensorflow as tf

from fbsnns.backend.derivatives import ZERO, Field, Jet, dot, finite_or_zero
from fbsnns.equation.diffusion import Sigma
from fbsnns.equation.equation import Equation

# Positions on a dial. FREE takes Z out of the drift, NATURAL is the problem's own X.
FREE, NATURAL, STEERED = 0.0, 1.0, 2.0
_MAX_VARIANCE_RATIO = 25.0


class Steering(NamedTuple):
    """Each path's `dial` (n, 1), and the furthest that Z may push a state in a step (d,)."""

    dial: tf.Tensor
    reach: tf.Tensor


class Node(NamedTuple):
    jet: Jet
    gamma: tf.Tensor | None
    y: tf.Tensor
    z: tf.Tensor
    drift: tf.Tensor
    sigma: Sigma
    stretch: tf.Tensor | None  # The factor on each state's noise, where that is all of C.
    source: tf.Tensor
    growth: tf.Tensor
    parabolic: tf.Tensor
    gamma_hedge: tf.Tensor  # Of mean zero: what u's curvature along Z adds to the step of Y.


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
) -> Node:
    """The coefficients for a step of length `step` from (t, x), on unit `noise` (n, k)."""
    jet = Jet(u, t, x)
    y, z = jet.y, jet.z
    state = [y, z, jet.hessian(equation.hessian)] if equation.hessian else [y, z]
    with tf.GradientTape(watch_accessed_variables=False) as tape:
        tape.watch(state)
        natural, generator = equation.coefficients(t, x, *state)
        sigma = equation.diffusion(t, x, y)
        varied = dot(natural, z) - generator
        if "y" in equation.diffusion.reads:
            with tape.stop_recording():
                curvature = tf.stop_gradient(jet.times(sigma(noise)))
            varied += dot(curvature, sigma(noise))
    growth, velocity, *slope = tape.gradient(varied, state, unconnected_gradients=ZERO)

    drift, source, stretch = natural, generator + growth * y, None
    parabolic = tf.ones_like(y)
    if steering:
        beyond = tf.maximum(steering.dial - NATURAL, 0)
        free = natural
        if "z" in equation.drift_reads:
            free = equation.drift(t, x, y, tf.zeros_like(z))
        push = tf.minimum(steering.dial, NATURAL) * (natural - free) + beyond * (velocity - natural)
        # An untrained Z must not throw a path out of the region that u can describe.
        size = tf.sqrt(tf.reduce_mean((push * step / steering.reach) ** 2, -1, keepdims=True))
        drift = free + push / tf.maximum(size, 1)
        source += dot(drift - natural, z)
        if equation.hessian:
            steer = _steer_matrix if equation.hessian == "full" else _steer_diagonal
            if not steers_noise(equation):
                beyond = None
            sigma, stretch, change, parabolic = steer(sigma, 2 * slope[0], beyond)
            source += 0.5 * dot(change, state[2])
    moving = sigma if stretch is None else sigma.per_row(stretch)
    q, along = curvature_along_gradient(jet, moving)
    gamma_hedge = 0.5 * step * along * (dot(q, noise) ** 2 - dot(q, q))
    gamma = state[2] if equation.hessian else None
    return Node(
        jet,
        gamma,
        y,
        z,
        drift,
        sigma,
        stretch,
        source,
        growth,
        parabolic,
        finite_or_zero(gamma_hedge),
    )


def curvature_along_gradient(jet: Jet, sigma: Sigma) -> tuple[tf.Tensor, tf.Tensor]:
    """The unit noise q (n, k) that moves u most, and u's second derivative along σq (n, 1).

    Where u depends mostly on one statistic of x, most of its curvature lies that way.
    """
    q = sigma.transposed(jet.z)
    q = tf.math.divide_no_nan(q, tf.reduce_max(tf.abs(q), -1, keepdims=True))
    q = tf.stop_gradient(q * tf.math.rsqrt(tf.maximum(dot(q, q), 1)))
    return q, tf.stop_gradient(dot(jet.times(sigma(q)), sigma(q)))


def _steer_diagonal(sigma: Sigma, extra: tf.Tensor, share: tf.Tensor | None) -> tuple:
    variance = sigma.row_product(sigma) + tf.zeros_like(extra)
    fine = tf.reduce_all(extra >= -1.01 * variance, -1, keepdims=True)
    parabolic = tf.cast(fine, extra.dtype)
    if share is None:
        return sigma, None, tf.zeros_like(extra), parabolic
    ratio = 1 + tf.math.divide_no_nan(share * extra, variance)
    ratio = tf.clip_by_value(ratio, 0, _MAX_VARIANCE_RATIO)
    return sigma, tf.sqrt(ratio), (ratio - 1) * variance, parabolic


def _steer_matrix(sigma: Sigma, extra: tf.Tensor, share: tf.Tensor | None) -> tuple:
    extra = (extra + tf.linalg.matrix_transpose(extra)) / 2
    covariance = sigma.covariance() + tf.zeros_like(extra)
    diagonal = tf.linalg.diag(tf.linalg.diag_part(covariance))

    def root(matrix: tf.Tensor) -> tuple[tf.Tensor, tf.Tensor]:
        factor = tf.linalg.cholesky(matrix + 1e-30 * tf.eye(matrix.shape[-1], dtype=matrix.dtype))
        return factor, tf.reduce_all(tf.math.is_finite(factor), (1, 2), keepdims=True)

    parabolic = tf.cast(root(covariance + extra + 0.01 * diagonal)[1][:, 0], extra.dtype)
    if share is None:
        return sigma, None, tf.zeros_like(extra), parabolic
    change = share[:, :, None] * extra + 1e-5 * diagonal
    factor, exists = root(covariance + change)
    factor = tf.where(exists, factor, root(covariance + 1e-5 * diagonal)[0])
    states = factor.shape[1] - sigma.still
    return (
        Sigma(factor[:, :states, :states], None, sigma.still),
        None,
        tf.where(exists, change, 1e-5 * diagonal),
        parabolic,
    )
