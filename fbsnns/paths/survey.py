"""A look at the equation before training: its scales, its stiffness and its payoff.

Pilot paths take u ≈ g. Everything that has units is measured here, so that no setting has.
"""

import dataclasses
import math
import warnings

import numpy as np
import tensorflow as tf

from fbsnns.backend import compilation
from fbsnns.backend.derivatives import Jet, dot, value_and_gradient
from fbsnns.equation.equation import Equation
from fbsnns.paths.linearization import FREE, NATURAL, Steering
from fbsnns.paths.noise import Noise, Purpose
from fbsnns.paths.stepping import Paths, flat, grid, simulate

_STEPS = 25
_MAX_REFINEMENT = 16


@dataclasses.dataclass(frozen=True)
class Scales:
    x_mean: np.ndarray
    x_scale: np.ndarray
    g_mean: float
    g_scale: float
    change: float  # The typical size of u − g.


@dataclasses.dataclass(frozen=True)
class Survey:
    scales: Scales
    smooth: bool
    refinement: int  # How many times finer than usual a stable time grid is.


def survey(equation: Equation, dtype: str) -> Survey:
    """The same for every seed and replica, so that they share one scaling."""
    with warnings.catch_warnings(), np.errstate(all="ignore"):
        warnings.simplefilter("ignore", RuntimeWarning)  # Paths may be NaN; training names why.
        refinement = _refinement(equation, dtype)
        paths = _pilot(equation, dtype, _STEPS * refinement)
        x = paths.x.numpy().astype(np.float64)
        x_mean, x_scale = _location(x, equation.x0)
        g = equation.terminal(flat(paths.x)).numpy().astype(np.float64).reshape(len(x), -1)
        g_mean, g_scale = _location(g[..., None], np.zeros(1))
        return Survey(
            Scales(x_mean, x_scale, g_mean.item(), g_scale.item(), _change(equation, paths, g)),
            smooth=_is_smooth(equation, paths.x.numpy(), x_mean, x_scale),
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


def _refinement(equation: Equation, dtype: str) -> int:
    """Explicit steps must resolve the fastest rate at which steered paths part or merge.

    That rate comes from power iteration on the Jacobian of their drift, with Dg for Z.
    """
    if equation.hessian and not equation.drift_reads:
        return 1
    t, x = (tf.constant(value, dtype) for value in equation.probe("t", "x").values())
    x = equation.x0 + (x - equation.x0) / equation.dim**0.5

    def velocity(x: tf.Tensor) -> tf.Tensor:
        y, z = value_and_gradient(lambda t, x: equation.terminal(x), t, x)
        if equation.hessian:
            return equation.drift(t, x, y, z)
        return value_and_gradient(lambda t, z: equation.hamiltonian(t, x, y, z), t, z)[1]

    # Differences, not derivatives, for a policy passes on no gradient.
    velocity, size = compilation.as_graph(velocity), 0.01 * np.where(equation.x0, equation.x0, 1)
    vector, base, logs = Noise(0, Purpose.SURVEY, dtype).normal(*x.shape), velocity(x), []
    for _ in range(12):
        vector = (velocity(x + size * vector) - base) / size
        length = tf.norm(vector, axis=1, keepdims=True)
        vector = tf.math.divide_no_nan(vector, length)
        logs.append(np.log(length))
    rate = np.nan_to_num(np.median(np.exp(np.mean(logs[4:], 0))))
    return int(np.clip(math.ceil(2 * rate * equation.horizon / _STEPS), 1, _MAX_REFINEMENT))


def _pilot(equation: Equation, dtype: str, steps: int) -> Paths:
    width = equation.dim ** (2 if equation.hessian == "full" else 1)
    n = int(np.clip(2**23 // (width * steps), 64, 512))
    noise = Noise(0, Purpose.SURVEY, dtype)
    times, start = grid(equation.horizon, steps, n, dtype), noise.starts(equation, n)
    increments = noise.normal(steps, n, equation.diffusion.motions)

    def payoff(t: tf.Tensor, x: tf.Tensor) -> tf.Tensor:
        return equation.terminal(x)

    def run(dial: tf.Tensor, reach: tf.Tensor) -> Paths:
        steering = Steering(dial, reach) if "z" in equation.drift_reads else None
        return simulate(equation, payoff, times, start, increments, steering)

    run = compilation.compiled(run, xla=False)
    paths = run(FREE * tf.ones((n, 1), dtype), tf.ones(equation.dim, dtype))
    if "z" in equation.drift_reads:
        # Dg is a poor policy, so half the paths stay free of it.
        dial = tf.constant(np.resize([FREE, NATURAL], (n, 1)), dtype)
        paths = run(dial, tf.constant(_location(paths.x.numpy(), equation.x0)[1], dtype))
    return paths


def _change(equation: Equation, paths: Paths, g: np.ndarray) -> float:
    step = equation.horizon / (len(g) - 1)
    generator = (paths.source - paths.growth * paths.y).numpy()[..., 0]
    hedge = np.nan_to_num(tf.reduce_sum(paths.z * paths.kick, -1).numpy())
    moves = np.diff(g, axis=0) - hedge - np.nan_to_num(generator) * step
    change = _rms(np.cumsum(moves[::-1], 0))
    # A generator that is strong in Z overstates the change, for Z soon falls below Dg.
    t, x, y = flat(paths.t[:-1]), flat(paths.x[:-1]), flat(paths.y)
    state = [tf.zeros_like(y), tf.zeros_like(x)]
    if equation.hessian:
        return change or _rms(g) or 1.0
    running = _rms(equation.coefficients(t, x, *state)[1].numpy()) * equation.horizon
    return max(min(change, _rms(g) + running), 1e-4 * _rms(g)) or 1.0


def _is_smooth(equation: Equation, x: np.ndarray, mean: np.ndarray, scale: np.ndarray) -> bool:
    """Whether automatic second derivatives of g tell the truth about its second differences.

    They miss a kink or a jump by as much at a small distance as at a large one.
    """
    rng = np.random.default_rng(0)
    late = x[len(x) // 2 :].reshape(-1, equation.dim)[-max(256, 2**20 // equation.dim) :]
    points = np.concatenate([x[0, :8], late, mean + 2 * (late - mean)]).astype(x.dtype)
    direction = (scale * rng.choice([-1.0, 1.0], points.shape)).astype(x.dtype)
    at = tf.constant(points)
    jet = Jet(lambda t, x: equation.terminal(x), at[:, :1] * 0, at)
    exact = dot(jet.times(tf.constant(direction)), direction).numpy()
    if not np.isfinite(exact[:8]).all():
        return False

    def missed(distance: float) -> tuple[float, float]:
        up, down = (equation.terminal(at + side * distance * direction) for side in (1, -1))
        second = (up + down - 2 * jet.y).numpy()
        size = np.abs(up) + np.abs(down) + dot(tf.abs(jet.z), np.abs(points) + np.abs(direction))
        size = size.numpy() + np.nanmedian(size)  # Terms can cancel where g itself is small.
        rounding = 10 * np.finfo(np.float32).eps * size
        gap = np.maximum(np.abs(second - distance**2 * exact) - rounding, 0)
        usable = np.isfinite(gap)
        return gap[usable].sum() / distance**2, np.abs(second[usable]).sum() / distance**2

    (far, _), (near, curvature) = missed(0.1), missed(0.025)
    return bool(near <= far / 5 and near <= 0.01 * curvature)
