"""The PDE's residual at given points.

With many Brownian motions, the diffusion term is Hutchinson's estimate of the trace: a second
derivative along σξ for random signs ξ. It costs the same in any dimension.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import tensorflow as tf

from fbsnns.backend.derivatives import Jet, dot
from fbsnns.equation.diffusion import Sigma
from fbsnns.equation.equation import Equation
from fbsnns.paths.linearization import curvature_along_gradient

EXACT_TRACE = 12  # With at most this many Brownian motions, all directions are taken.
ONE_BY_ONE = 3  # With more, they go as one batch, for a product for each is slow to compile.
_LEAST_SPREAD = 0.5  # Where q is nearly one axis, the control variate has nothing to remove.
_LEADERS_RIDGE = 1e-4  # Keeps the prediction small where the two leaders hardly interact.


class Hutchinson(NamedTuple):
    """How a random trace is made less noisy. Every choice leaves it unbiased."""

    axes: np.ndarray | None = None  # (k, k): a basis of the noise in which to draw the signs.
    leaders: bool = False  # Whether to take the rows of the two leading entries exactly.


def has_exact_trace(equation: Equation) -> bool:
    """Whether the trace is taken along each Brownian motion."""
    return not equation.hessian and equation.diffusion.motions <= EXACT_TRACE


def eased_hamiltonian(
    equation: Equation,
    t: tf.Tensor,
    x: tf.Tensor,
    state: list[tf.Tensor],
    strength: tf.Tensor | None,
) -> tf.Tensor:
    """The Hamiltonian up to strength · z, and its secant from there, which is nearer to linear."""
    if strength is None:
        return equation.hamiltonian(t, x, *state)
    y, z, *gamma = state
    end, half = (equation.hamiltonian(t, x, y, part * strength * z, *gamma) for part in (1, 0.5))
    return end + (end - half) * 2 * (1 / strength - 1)


def residuals(
    equation: Equation,
    jet: Jet,
    signs: Sequence[tf.Tensor],
    gamma: tf.Tensor | None = None,
    homotopy: tf.Tensor | None = None,
    hutchinson: Hutchinson | None = None,
    terms: Sequence[tf.Tensor] = (),
) -> list[tf.Tensor]:
    """Two independent, unbiased estimates (n, 1) of the residual, from two `signs` (n, k).

    `terms` are those of the events.
    """
    t, x, state = jet.t, jet.x, [jet.y, jet.z]
    state += [] if gamma is None else [gamma]
    known = jet.rate + eased_hamiltonian(equation, t, x, state, homotopy)
    traces = _traces(equation, jet, signs, gamma, hutchinson or Hutchinson())
    return with_terms([known + each / 2 for each in traces], terms)


def with_terms(pair: list[tf.Tensor], terms: Sequence[tf.Tensor]) -> list[tf.Tensor]:
    """Two estimates of the residual, with the events' terms added."""
    for term in terms:
        estimates = tf.unstack(term) if term.shape.rank == 3 else (term, term)
        pair = [own + added for own, added in zip(pair, estimates, strict=True)]
    return pair


def _traces(
    equation: Equation,
    jet: Jet,
    signs: Sequence[tf.Tensor],
    gamma: tf.Tensor | None,
    hutchinson: Hutchinson,
) -> list[tf.Tensor]:
    """Two estimates of tr(σσ'D²u)."""
    t, x = jet.t, jet.x
    sigma, motions = equation.diffusion(t, x, jet.y), equation.diffusion.motions
    if equation.hessian == "full":
        trace = dot(sigma.covariance(), gamma)
    elif equation.hessian and equation.diffusion.independent:
        trace = dot(sigma.row_product(sigma), gamma)
    elif motions <= EXACT_TRACE:
        columns = [sigma(tf.zeros_like(t) + unit) for unit in np.eye(motions)]
        if motions <= ONE_BY_ONE:
            trace = sum(dot(jet.times(column), column) for column in columns)
        else:
            copies = Jet(jet.u, tf.tile(t, (motions, 1)), tf.tile(x, (motions, 1)))
            directions = tf.concat(columns, 0)
            curvatures = dot(copies.times(directions), directions)
            trace = tf.reduce_sum(tf.reshape(curvatures, (motions, -1, 1)), 0)
    else:
        estimates = _traces_behind_leaders if hutchinson.leaders else _random_traces
        return estimates(jet, sigma.turned(hutchinson.axes), list(signs))
    return [trace, trace]


def off_diagonal_share(q: tf.Tensor) -> tf.Tensor:
    """How much of q'Aq comes from off the diagonal, for A = qq' and a unit q."""
    return tf.maximum(1 - dot(q * q, q * q), _LEAST_SPREAD)


def _random_traces(jet: Jet, sigma: Sigma, signs: list[tf.Tensor]) -> list[tf.Tensor]:
    """ξ'Aξ for A = σ'D²uσ and each ξ, less a term of mean zero that cancels much of its noise.

    The noise comes from A's off-diagonal. That is often close to βqq', with q along σ'Du.
    Each ξ takes its β from the other, which keeps it unbiased.
    """
    products = [sigma.transposed(jet.times(sigma(sign))) for sign in signs]
    q, along = curvature_along_gradient(jet, sigma)
    spread = off_diagonal_share(q)
    traces = []
    for mine, other in ((0, 1), (1, 0)):
        beta = (along - dot(q**2, signs[other] * products[other])) / spread
        noise = beta * (dot(q, signs[mine]) ** 2 - dot(q, q))
        traces.append(dot(signs[mine], products[mine]) - tf.stop_gradient(noise))
    return traces


def leading_motions(sigma: Sigma, z: tf.Tensor) -> list[tf.Tensor]:
    """The two Brownian motions that move u most, as unit vectors (n, k)."""
    loadings, leaders = tf.abs(tf.stop_gradient(sigma.transposed(z))), []
    for _ in range(2):
        leaders.append(tf.one_hot(tf.argmax(loadings, 1), loadings.shape[1], dtype=loadings.dtype))
        loadings = tf.where(leaders[-1] > 0, -tf.ones_like(loadings), loadings)
    return leaders


def _traces_behind_leaders(jet: Jet, sigma: Sigma, signs: list[tf.Tensor]) -> list[tf.Tensor]:
    """The same for a best of many, where A is largest in the rows of the two leading entries.

    Those rows are taken exactly. The rest of A is close to rank one, and they predict it.
    """
    leaders = leading_motions(sigma, jet.z)
    rest = 1 - sum(leaders)
    probes = [*leaders, *(rest * sign for sign in signs)]
    products = [sigma.transposed(jet.times(sigma(probe))) for probe in probes]
    sums = [dot(probe, product) for probe, product in zip(probes, products, strict=True)]
    first, second, link = rest * products[0], rest * products[1], dot(leaders[0], products[1])
    sizes = tf.square(link) + _LEADERS_RIDGE * (dot(first, first) + dot(second, second))
    factor = tf.stop_gradient(tf.math.divide_no_nan(link, sizes))
    return [
        sums[0]
        + sums[1]
        + own
        - factor * (dot(first, sign) * dot(second, sign) - dot(first, second))
        for own, sign in zip(sums[2:], signs, strict=True)
    ]
