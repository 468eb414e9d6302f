"""A look at the equation before training: its scales, its stiffness and its payoff.

Pilot paths take u ≈ g. Everything that has units is measured here, so that no setting has.
"""

import dataclasses
import math
import warnings

import numpy as np
import tensorflow as tf

from fbsnns import graphs
from fbsnns.derivatives import Jet, dot, value_and_gradient
from fbsnns.linearization import FREE, NATURAL, Steering, hamiltonian
from fbsnns.noise import Noise, Purpose
from fbsnns.paths import Paths, flat, grid, simulate
from fbsnns.problem import Problem

_STEPS = 25
_MAX_REFINEMENT = 16


@dataclasses.dataclass(frozen=True)
class Survey:
    x_mean: np.ndarray
    x_scale: np.ndarray
    g_mean: float
    g_scale: float
    change: float  # The typical size of u − g.
    smooth: bool
    refinement: int  # How many times finer than usual a stable time grid is.


def survey(problem: Problem, dtype: str) -> Survey:
    """The same for every seed and replica, so that they share one scaling."""
    with warnings.catch_warnings(), np.errstate(all="ignore"):
        warnings.simplefilter("ignore", RuntimeWarning)  # Paths may be NaN; training names why.
        refinement = _refinement(problem, dtype)
        paths = _pilot(problem, dtype, _STEPS * refinement)
        x = paths.x.numpy().astype(np.float64)
        x_mean, x_scale = _location(x, problem.x0)
        g = problem.terminal(flat(paths.x)).numpy().astype(np.float64).reshape(len(x), -1)
        g_mean, g_scale = _location(g[..., None], np.zeros(1))
        return Survey(
            x_mean=x_mean,
            x_scale=x_scale,
            g_mean=float(g_mean[0]),
            g_scale=float(g_scale[0]),
            change=_change(problem, paths, g),
            smooth=_is_smooth(problem, paths.x.numpy(), x_mean, x_scale),
            refinement=refinement,
        )


def _location(values: np.ndarray, fallback: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The mean and a positive scale of each last-axis entry."""
    values = np.where(np.isfinite(values), values, np.nan)
    mean, spread = np.nanmean(values, (0, 1)), np.nanstd(values, (0, 1))
    mean = np.where(np.isfinite(mean), mean, fallback)
    return mean, np.where(spread > 1e-6 * np.abs(mean), spread, np.where(mean, np.abs(mean), 1))


def _rms(values: np.ndarray) -> float:
    values = np.asarray(values, np.float64)
    values = values[np.isfinite(values)]
    return float(np.sqrt(np.mean(values**2))) if values.size else 0.0


def _refinement(problem: Problem, dtype: str) -> int:
    """Explicit steps must resolve the fastest rate at which steered paths part or merge.

    That rate comes from power iteration on the Jacobian of their drift, with Dg for Z.
    """
    if problem.hessian and not problem._drift_reads:
        return 1
    t, x = (tf.constant(value, dtype) for value in problem._probe("t", "x").values())
    x = problem.x0 + (x - problem.x0) / problem.dim**0.5

    def velocity(x: tf.Tensor) -> tf.Tensor:
        y, z = value_and_gradient(lambda t, x: problem.terminal(x), t, x)
        if problem.hessian:
            return problem._drift(t, x, y, z)
        return value_and_gradient(lambda t, z: hamiltonian(problem, t, x, y, z), t, z)[1]

    # Differences, not derivatives, for a policy passes on no gradient.
    velocity, size = graphs.as_graph(velocity), 0.01 * np.where(problem.x0, problem.x0, 1)
    vector, base, logs = Noise(0, Purpose.SURVEY, dtype).normal(*x.shape), velocity(x), []
    for _ in range(12):
        vector = (velocity(x + size * vector) - base) / size
        length = tf.norm(vector, axis=1, keepdims=True)
        vector = tf.math.divide_no_nan(vector, length)
        logs.append(np.log(length))
    rate = np.nan_to_num(np.median(np.exp(np.mean(logs[4:], 0))))
    return int(np.clip(math.ceil(2 * rate * problem.horizon / _STEPS), 1, _MAX_REFINEMENT))


def _pilot(problem: Problem, dtype: str, steps: int) -> Paths:
    width = problem.dim ** (2 if problem.hessian == "full" else 1)
    n = int(np.clip(2**23 // (width * steps), 64, 512))
    noise = Noise(0, Purpose.SURVEY, dtype)
    times, start = grid(problem.horizon, steps, n, dtype), noise.starts(problem, n)
    increments = noise.normal(steps, n, problem.diffusion.motions)

    def payoff(t: tf.Tensor, x: tf.Tensor) -> tf.Tensor:
        return problem.terminal(x)

    def run(dial: tf.Tensor, reach: tf.Tensor) -> Paths:
        steering = Steering(dial, reach) if "z" in problem._drift_reads else None
        return simulate(problem, payoff, times, start, increments, steering)

    run = graphs.compiled(run, xla=False)
    paths = run(FREE * tf.ones((n, 1), dtype), tf.ones(problem.dim, dtype))
    if "z" in problem._drift_reads:
        # Dg is a poor policy, so half the paths stay free of it.
        dial = tf.constant(np.resize([FREE, NATURAL], (n, 1)), dtype)
        paths = run(dial, tf.constant(_location(paths.x.numpy(), problem.x0)[1], dtype))
    return paths


def _change(problem: Problem, paths: Paths, g: np.ndarray) -> float:
    step = problem.horizon / (len(g) - 1)
    generator = (paths.source - paths.growth * paths.y).numpy()[..., 0]
    hedge = np.nan_to_num(tf.reduce_sum(paths.z * paths.kick, -1).numpy())
    moves = np.diff(g, axis=0) - hedge - np.nan_to_num(generator) * step
    change = _rms(np.cumsum(moves[::-1], 0))
    # A generator that is strong in Z overstates the change, for Z soon falls below Dg.
    t, x, y = flat(paths.t[:-1]), flat(paths.x[:-1]), flat(paths.y)
    state = [tf.zeros_like(y), tf.zeros_like(x)]
    if problem.hessian:
        return change or _rms(g) or 1.0
    running = _rms(problem._coefficients(t, x, *state)[1].numpy()) * problem.horizon
    return max(min(change, _rms(g) + running), 1e-4 * _rms(g)) or 1.0


def _is_smooth(problem: Problem, x: np.ndarray, mean: np.ndarray, scale: np.ndarray) -> bool:
    """Whether automatic second derivatives of g tell the truth about its second differences.

    They miss a kink or a jump by as much at a small distance as at a large one.
    """
    rng = np.random.default_rng(0)
    late = x[len(x) // 2 :].reshape(-1, problem.dim)[-max(256, 2**20 // problem.dim) :]
    points = np.concatenate([x[0, :8], late, mean + 2 * (late - mean)]).astype(x.dtype)
    direction = (scale * rng.choice([-1.0, 1.0], points.shape)).astype(x.dtype)
    at = tf.constant(points)
    jet = Jet(lambda t, x: problem.terminal(x), at[:, :1] * 0, at)
    exact = dot(jet.times(tf.constant(direction)), direction).numpy()
    if not np.isfinite(exact[:8]).all():
        return False

    def missed(distance: float) -> tuple[float, float]:
        up, down = (problem.terminal(at + side * distance * direction) for side in (1, -1))
        second = (up + down - 2 * jet.y).numpy()
        size = np.abs(up) + np.abs(down) + dot(tf.abs(jet.z), np.abs(points) + np.abs(direction))
        size = size.numpy() + np.nanmedian(size)  # Terms can cancel where g itself is small.
        rounding = 10 * np.finfo(np.float32).eps * size
        gap = np.maximum(np.abs(second - distance**2 * exact) - rounding, 0)
        usable = np.isfinite(gap)
        return gap[usable].sum() / distance**2, np.abs(second[usable]).sum() / distance**2

    (far, _), (near, curvature) = missed(0.1), missed(0.025)
    return bool(near <= far / 5 and near <= 0.01 * curvature)
