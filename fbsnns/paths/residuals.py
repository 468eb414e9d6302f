"""The PDE's residual at given points.

The diffusion term is a second derivative along σξ for random signs ξ, so it costs the same
in any dimension.
"""

from collections.abc import Sequence

import numpy as np
import tensorflow as tf

from fbsnns.backend.derivatives import Jet, dot
from fbsnns.equation.diffusion import Sigma
from fbsnns.equation.equation import Equation
from fbsnns.paths.curvature import EXACT_TRACE
from fbsnns.paths.linearization import curvature_along_gradient
from fbsnns.paths.survey import survey

_ONE_BY_ONE = 3


def _eased_hamiltonian(
    equation: Equation, t: tf.Tensor, x: tf.Tensor, state: list[tf.Tensor], ease: tf.Tensor | None
) -> tf.Tensor:
    """The Hamiltonian up to ease · z, and its secant from there on, which is nearer to linear."""
    if ease is None:
        return equation.hamiltonian(t, x, *state)
    y, z, *gamma = state
    end, half = (equation.hamiltonian(t, x, y, part * ease * z, *gamma) for part in (1, 0.5))
    return end + (end - half) * 2 * (1 / ease - 1)


def residuals(
    equation: Equation,
    jet: Jet,
    signs: Sequence[tf.Tensor],
    gamma: tf.Tensor | None = None,
    ease: tf.Tensor | None = None,
) -> tuple[tf.Tensor, tf.Tensor]:
    """Two independent, unbiased estimates (n, 1) of the residual, from two `signs` (n, k)."""
    t, x, state = jet.t, jet.x, [jet.y, jet.z]
    state += [] if gamma is None else [gamma]
    known = jet.rate + _eased_hamiltonian(equation, t, x, state, ease)
    sigma, motions = equation.diffusion(t, x, jet.y), equation.diffusion.motions

    def curvature(noise: tf.Tensor) -> tf.Tensor:
        direction = sigma(noise)
        return dot(jet.times(direction), direction) / 2

    if equation.hessian == "full":
        trace = dot(sigma.covariance(), state[2]) / 2
    elif equation.hessian and equation.diffusion.independent:
        trace = dot(sigma.row_product(sigma), state[2]) / 2
    elif motions <= _ONE_BY_ONE:
        trace = sum(curvature(tf.zeros_like(t) + unit) for unit in np.eye(motions))
    elif motions <= EXACT_TRACE:
        # As one batch, for a product for each direction takes long to compile.
        directions = tf.concat([sigma(tf.zeros_like(t) + unit) for unit in np.eye(motions)], 0)
        copies = Jet(jet.u, tf.tile(t, (motions, 1)), tf.tile(x, (motions, 1)))
        curvatures = tf.reshape(dot(copies.times(directions), directions), (motions, -1, 1))
        trace = tf.reduce_sum(curvatures, 0) / 2
    else:
        seen = survey(equation)
        traces = _traces_behind_leaders if seen.payoff.pooled else _random_traces
        first, second = traces(jet, sigma.turned(seen.noise_axes), list(signs))
        return known + first / 2, known + second / 2
    return known + trace, known + trace


def _random_traces(jet: Jet, sigma: Sigma, signs: list[tf.Tensor]) -> list[tf.Tensor]:
    """ξ'Aξ for A = σ'D²uσ and each ξ, less a term of mean zero that cancels much of its noise.

    The noise comes from A's off-diagonal. That is often close to βqq', with q along σ'Du.
    Each ξ takes its β from the other, which keeps it unbiased.
    """
    products = [sigma.transposed(jet.times(sigma(sign))) for sign in signs]
    q, along = curvature_along_gradient(jet, sigma)
    spread = tf.maximum(1 - dot(q**2, q**2), 0.5)
    traces = []
    for mine, other in ((0, 1), (1, 0)):
        beta = (along - dot(q**2, signs[other] * products[other])) / spread
        noise = beta * (dot(q, signs[mine]) ** 2 - dot(q, q))
        traces.append(dot(signs[mine], products[mine]) - tf.stop_gradient(noise))
    return traces


def _traces_behind_leaders(jet: Jet, sigma: Sigma, signs: list[tf.Tensor]) -> list[tf.Tensor]:
    """The same for a best of many, where A is largest in the rows of the two leading entries.

    Those rows are taken exactly. The rest of A is close to rank one, and they predict it.
    """
    pull, leaders = tf.abs(tf.stop_gradient(sigma.transposed(jet.z))), []
    for _ in range(2):
        leaders.append(tf.one_hot(tf.argmax(pull, 1), pull.shape[1], dtype=pull.dtype))
        pull = tf.where(leaders[-1] > 0, -tf.ones_like(pull), pull)
    rest = 1 - sum(leaders)
    probes = [*leaders, *(rest * sign for sign in signs)]
    products = [sigma.transposed(jet.times(sigma(probe))) for probe in probes]
    sums = [dot(probe, product) for probe, product in zip(probes, products, strict=True)]
    first, second, link = rest * products[0], rest * products[1], dot(leaders[0], products[1])
    sizes = tf.square(link) + 1e-4 * (dot(first, first) + dot(second, second))
    factor = tf.stop_gradient(tf.math.divide_no_nan(link, sizes))
    return [
        sums[0]
        + sums[1]
        + own
        - factor * (dot(first, sign) * dot(second, sign) - dot(first, second))
        for own, sign in zip(sums[2:], signs, strict=True)
    ]
