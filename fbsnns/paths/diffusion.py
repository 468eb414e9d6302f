"""The drift and the diffusion of one step, before any event.

The drift is stepped by a predictor and a trapezoid corrector, in their exponential form for a
stiff state. Where each state's noise reads that state alone, the noise takes Platen's
derivative-free step, and the scheme has weak order 2 for smooth coefficients. Otherwise the
noise takes Euler's step. Near a Feller boundary it takes that of `feller`.
"""

from typing import NamedTuple

import numpy as np
import tensorflow as tf

from fbsnns.equation.diffusion import Sigma
from fbsnns.equation.equation import Equation
from fbsnns.paths import feller
from fbsnns.paths.linearization import Linearization
from fbsnns.paths.scheme import Scheme

_LEAST_DECAY = 1e-12  # Keeps the weights of a state that does not revert from being 0 / 0.
_SERIES_BELOW = 1e-2  # There the corrector's formula cancels, and its Taylor series takes over.


class PathState(NamedTuple):
    """Paths between two steps. `x` is the predictor, which the next step's drift corrects."""

    x: tf.Tensor
    drift: tf.Tensor  # Of the last step, without its stiff part.
    step: tf.Tensor  # The last step's length.

    @classmethod
    def at(cls, start: tf.Tensor) -> "PathState":
        return cls(start, tf.zeros_like(start), tf.zeros_like(start[:, :1]))


class Interval(NamedTuple):
    """Each path's step from `t` to `end`, (n, 1), and whether it is the last."""

    t: tf.Tensor
    end: tf.Tensor
    last: tf.Tensor
    instant: tf.Tensor | bool = False  # Whether it is the step of no length that a date has.


class _Weights(NamedTuple):
    """What exact reversion over a step leaves of its drift, of its corrector and of its noise."""

    drift: tf.Tensor | float
    corrector: tf.Tensor | float
    noise: tf.Tensor | float

    @classmethod
    def of(cls, rates: np.ndarray, step: tf.Tensor) -> "_Weights":
        if not rates.any():
            return cls(1.0, 0.5, 1.0)
        decay = tf.maximum(step * rates, _LEAST_DECAY)
        drift = -tf.math.expm1(-decay) / decay
        corrector = tf.where(decay < _SERIES_BELOW, 0.5 - decay / 6, (1 - drift) / decay)
        return cls(drift, corrector, tf.sqrt(-tf.math.expm1(-2 * decay) / (2 * decay)))


def diffuse(
    scheme: Scheme, point: Linearization, interval: Interval, state: PathState, noise: tf.Tensor
) -> tuple[PathState, tf.Tensor]:
    """The state after a step on unit `noise` (n, k), and the part of its move with mean zero."""
    equation, rates, boundaries = scheme.equation, scheme.stiff_rates, scheme.feller
    t, step = interval.t, interval.end - interval.t

    def stiff(x: tf.Tensor) -> tf.Tensor | float:
        return x * rates if rates.any() else 0.0

    def corrected(x: tf.Tensor, step: tf.Tensor, change: tf.Tensor) -> tf.Tensor:
        new = x + _Weights.of(rates, step).corrector * step * change
        if boundaries is None:
            return new
        return feller.held(boundaries, new, feller.inside(boundaries, x))

    drift = point.drift + stiff(state.x)
    x = corrected(state.x, state.step, drift - state.drift)
    weights = _Weights.of(rates, step)
    drifted = weights.drift * step * (drift - stiff(x))
    increment = _increment(equation, point, interval, x, drifted, noise)
    # Summed first, or float32 would round a small drift away.
    ahead = x + (drifted + weights.noise * increment)
    if boundaries is not None:
        sigma = _sigma(equation, point, t + step / 2, x + drifted / 2)
        variance = sigma.row_product(sigma)
        unit = tf.math.divide_no_nan(sigma(noise), tf.sqrt(variance))
        near, bounded = feller.increment(
            boundaries, x + drifted, variance * step * weights.noise**2, unit
        )
        # The boundaries were found on sample points, so each step confirms that the noise dies.
        there = feller.nearest(boundaries, x + drifted, near, x + drifted / 2)
        there = _sigma(equation, point, t + step / 2, there)
        near &= ~(there.row_product(there) > feller.DIED * variance)
        increment = tf.where(near, bounded / weights.noise, increment)
        ahead = feller.held(boundaries, x + (drifted + weights.noise * increment), near)
    if equation.drift_reads & {"t", "x"}:
        # The last step has no next node to correct it, so Y and Z stay as they were.
        before = equation.drift(t, state.x, point.y, point.z) + stiff(state.x)
        after = equation.drift(interval.end, ahead, point.y, point.z) + stiff(ahead)
        ahead = tf.where(interval.last, corrected(ahead, step, after - before), ahead)
    return PathState(ahead, drift, step), increment


def _sigma(equation: Equation, point: Linearization, t: tf.Tensor, x: tf.Tensor) -> Sigma:
    sigma = equation.diffusion(t, x, point.y)
    return sigma if point.volatility_factor is None else sigma.per_row(point.volatility_factor)


def _increment(
    equation: Equation,
    point: Linearization,
    interval: Interval,
    x: tf.Tensor,
    drifted: tf.Tensor,
    noise: tf.Tensor,
) -> tf.Tensor:
    diffusion, step = equation.diffusion, interval.end - interval.t
    brownian = noise * tf.sqrt(step)
    if equation.hessian == "full":
        return point.sigma(brownian)
    sigma = _sigma(equation, point, interval.t, x)
    if not (diffusion.rowwise and diffusion.reads):
        return sigma(brownian)
    deviation = tf.sqrt(sigma.row_product(sigma)) * tf.sqrt(step)
    up, down = (
        _sigma(equation, point, interval.end, x + (drifted + side * deviation)) for side in (1, -1)
    )
    # A support point can leave σ's domain though the path has not.
    up, down = (tf.where(tf.math.is_finite(s.values), s.values, sigma.values) for s in (up, down))
    mean = sigma.like((up + down + 2 * sigma.values) / 4)
    inverse = tf.math.divide_no_nan(tf.ones_like(deviation), 2 * deviation)
    slope = sigma.like(up - down).per_row(inverse)
    milstein = slope(brownian) * sigma(brownian) - step * slope.row_product(sigma)
    return mean(brownian) + 0.5 * milstein
