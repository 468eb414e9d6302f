"""The PDE's residual at scattered points of paths, for smooth payoffs.

The diffusion term is a second derivative along σξ for random signs ξ, so it costs the same
in any dimension. The product of two residuals with independent ξ has the squared residual
as its mean, without the bias of squaring one (Seo, Lee and Lee, arXiv 2605.14643).
"""

import numpy as np
import tensorflow as tf

from fbsnns import graphs
from fbsnns.derivatives import Jet, dot
from fbsnns.diffusion import Sigma
from fbsnns.linearization import Steering, curvature_along_gradient, hamiltonian
from fbsnns.losses.base import Loss
from fbsnns.networks import Ansatz
from fbsnns.noise import Noise, at_x0
from fbsnns.paths import flat, grid, mixed_dial, simulate
from fbsnns.problem import Problem
from fbsnns.recipes import Recipe

_EXACT_TRACE = 12  # With at most this many Brownian motions, all directions are taken.
_ROUND = 25
_HANDOVER = 0.3  # The share of training over which the policy gains its full strength.
_FAR = 8  # The mean square distance, in deviations, at which a point has half its weight.


def scattered_times(
    horizon: float, steps: int, offset: tf.Tensor, power: float = 1
) -> tuple[tf.Tensor, tf.Tensor]:
    """Times (steps + 2, n, 1) from 0 to T, and quadrature weights for the inner.

    Each path's inner times are shifted by its own uniform `offset` (n, 1), so that together
    they cover all of [0, T], and the quadrature is unbiased.
    """
    position = (tf.range(steps, dtype=offset.dtype)[:, None, None] + offset) / steps
    ends = tf.zeros_like(position[:1])
    times = tf.concat([ends, horizon * position**power, ends + horizon], 0)
    return times, horizon * power * position ** (power - 1) / steps


def signs_needed(problem: Problem) -> int:
    return max(problem.dim if problem.hessian else 0, problem.diffusion.motions)


def _eased_hamiltonian(
    problem: Problem, t: tf.Tensor, x: tf.Tensor, state: list[tf.Tensor], ease: tf.Tensor | None
) -> tf.Tensor:
    """The Hamiltonian up to ease · z, and its secant from there on, which is nearer to linear."""
    if ease is None:
        return hamiltonian(problem, t, x, *state)
    y, z, *gamma = state
    end, half = (hamiltonian(problem, t, x, y, part * ease * z, *gamma) for part in (1, 0.5))
    return end + (end - half) * 2 * (1 / ease - 1)


def residuals(
    problem: Problem,
    u: Ansatz,
    t: tf.Tensor,
    x: tf.Tensor,
    signs: tf.Tensor,
    ease: tf.Tensor | None = None,
) -> tuple[tf.Tensor, tf.Tensor]:
    """Two independent, unbiased estimates (n, 1) of the residual, from `signs` (3, n, ·)."""
    jet = Jet(u, t, x)
    state = [jet.y, jet.z]
    if problem.hessian:
        direction = signs[2, :, : problem.dim] * u.x_scale
        state.append(jet.trainable_hessian(problem.hessian, direction))
    known = jet.rate + _eased_hamiltonian(problem, t, x, state, ease)
    sigma, motions = problem.diffusion(t, x, jet.y), problem.diffusion.motions

    def curvature(noise: tf.Tensor) -> tf.Tensor:
        direction = sigma(noise)
        return dot(jet.times(direction), direction) / 2

    if problem.hessian == "full":
        trace = dot(sigma.covariance(), state[2]) / 2
    elif problem.hessian and problem.diffusion.independent:
        trace = dot(sigma.row_product(sigma), state[2]) / 2
    elif motions <= _EXACT_TRACE:
        trace = sum(curvature(tf.zeros_like(t) + unit) for unit in np.eye(motions))
    else:
        first, second = _random_traces(jet, sigma, tf.unstack(signs[:2, :, :motions]))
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


class ResidualLoss(Loss):
    """One set of paths feeds _ROUND steps, with a point of each path in each."""

    def __init__(self, problem: Problem, u: Ansatz, recipe: Recipe, paths: int, xla: bool) -> None:
        super().__init__(problem, u, recipe, paths, xla)

        def local(value: tf.Tensor) -> tf.Variable:
            return tf.Variable(
                value,
                trainable=False,
                synchronization=tf.VariableSynchronization.ON_READ,
                aggregation=tf.VariableAggregation.ONLY_FIRST_REPLICA,
            )

        self._pool = local(tf.zeros((_ROUND * paths, problem.dim + 1), u.dtype))
        self._round = local(tf.constant(-1, tf.int64))
        self._points = graphs.compiled(self._simulate, xla)

    def new_epoch(self) -> None:
        self._round.assign(-1)

    def _simulate(self, *random: tf.Tensor) -> tf.Tensor:
        start, increments, offset, dial = random
        times, _ = scattered_times(self.problem.horizon, self.recipe.time_steps, offset)
        steering = Steering(dial, self.u.x_scale)
        paths = simulate(self.problem, self.u, times[:-1], start, increments, steering)
        # Each path keeps its own evenly spaced choice of times.
        steps, n = self.recipe.time_steps, self.paths
        share = np.arange(_ROUND)[:, None] + (np.arange(n) * 0.618034 + 0.5) % 1
        rows = (share * steps / _ROUND).astype(int) * n + np.arange(n)
        return tf.gather(flat(tf.concat([paths.t[1:], paths.x[1:]], -1)), rows.ravel())

    def draw(self, noise: Noise) -> tuple[tf.Tensor, ...]:
        problem, n, steps = self.problem, self.paths, self.recipe.time_steps
        step = tf.cast(noise.step, tf.int64)
        done = tf.cast(step // _ROUND * _ROUND, noise.dtype)
        trust = tf.minimum(done / (_HANDOVER * self.recipe.steps), 1)

        def refill() -> None:
            fresh = noise.fork(step // _ROUND)
            increments = fresh.normal(steps, n, problem.diffusion.motions)
            # An untrained policy can trap all paths in one spot, so it takes over by degrees.
            dial = mixed_dial(fresh.uniform(n, 1)) * trust
            start, offset = fresh.starts(problem, n), fresh.uniform(n, 1)
            self._pool.assign(self._points(start, increments, offset, dial))
            self._round.assign(step // _ROUND)

        tf.cond(self._round != step // _ROUND, refill, lambda: None)
        path = np.arange(n)
        points = tf.gather(self._pool, (step + path) % _ROUND * n + path)
        batch = points, noise.signs(3, n, signs_needed(problem))
        if self.recipe.first_ease == 1:
            return batch
        # A strong term in Z gives the residual false minima near u = g, so it starts weak.
        return *batch, self.recipe.first_ease ** (1 - trust)

    def adopt(self, increments: tf.Tensor, noise: Noise) -> tuple[tf.Tensor, ...]:
        problem, (steps, n, _) = self.problem, increments.shape
        times = grid(problem.horizon, steps, n, noise.dtype)
        paths = simulate(problem, self.u, times, at_x0(problem, n, noise.dtype), increments)
        signs = tf.repeat(noise.signs(3, steps, signs_needed(problem)), n, axis=1)
        return flat(tf.concat([times[:-1], paths.x[:-1]], -1)), signs

    def __call__(self, *batch: tf.Tensor) -> tuple[tf.Tensor, tf.Tensor]:
        points, signs, *ease = batch
        u, t, x = self.u, points[:, :1], points[:, 1:]
        # Rare far points of heavy-tailed paths would otherwise own the gradient.
        distance = tf.reduce_mean(((x - u.x_mean) / u.x_scale) ** 2, -1, keepdims=True)
        weight = self.problem.horizon / u.u_scale / (1 + distance / _FAR)
        first, second = (weight * part for part in residuals(self.problem, u, t, x, signs, *ease))
        return tf.reduce_mean(first * second), tf.reduce_mean((first + second) ** 2) / 4
