"""The three problems of Raissi, arXiv 1804.07010, and uneven twins of two of them."""

import numpy as np
import tensorflow as tf

from fbsnns.problem import Function, Problem
from fbsnns.problems import references


def total(values: tf.Tensor) -> tf.Tensor:
    return tf.reduce_sum(values, -1, keepdims=True)


def alternating(dim: int) -> np.ndarray:
    return np.resize([1.0, 0.5], dim)


def log_payoff(weights: np.ndarray) -> Function:
    return lambda x: tf.math.log((1 + total(x**2 * weights)) / 2)


def _black_scholes(volatility: np.ndarray, horizon: float, r: float) -> Problem:
    growth = r + volatility**2
    return Problem(
        x0=alternating(len(volatility)),
        horizon=horizon,
        diffusion=lambda t, x, y: x * volatility,
        generator=lambda t, x, y, z: r * (y - total(x * z)),
        terminal=lambda x: total(x**2),
        exact=references.exact(
            horizon, lambda left, x: (np.exp(left[:, None] * growth) * x**2).sum(1)
        ),
    )


def bsb(dim: int = 100, horizon: float = 1.0, r: float = 0.05, sigma: float = 0.4) -> Problem:
    """Black-Scholes-Barenblatt, from the paper"""
    return _black_scholes(np.full(dim, sigma), horizon, r)


def bsb_uneven(
    dim: int = 100, horizon: float = 1.0, r: float = 0.05, low: float = 0.1, high: float = 0.6
) -> Problem:
    """bsb with a different volatility for each asset"""
    return _black_scholes(np.linspace(low, high, dim), horizon, r)


def _hamilton_jacobi(weights: np.ndarray, horizon: float) -> Problem:
    return Problem(
        x0=np.zeros(len(weights)),
        horizon=horizon,
        diffusion=2**0.5,
        generator=lambda t, x, y, z: total(z**2),
        terminal=log_payoff(weights),
        exact=references.exact(horizon, references.log_quadratic(weights, 1.0)),
    )


def hjb(dim: int = 100, horizon: float = 1.0) -> Problem:
    """Hamilton-Jacobi-Bellman, from the paper"""
    return _hamilton_jacobi(np.ones(dim), horizon)


def hjb_uneven(
    dim: int = 100, horizon: float = 1.0, low: float = 0.1, high: float = 3.0
) -> Problem:
    """hjb with a different weight for each state"""
    return _hamilton_jacobi(np.geomspace(low, high, dim), horizon)


def allen_cahn(dim: int = 20, horizon: float = 0.3, sigma: float = 1.0) -> Problem:
    """Allen-Cahn, from the paper"""
    return Problem(
        x0=np.zeros(dim),
        horizon=horizon,
        diffusion=sigma,
        generator=lambda t, x, y, z: y**3 - y,
        terminal=lambda x: 1 / (2 + 0.4 * total(x**2)),
        exact=references.exact(horizon, references.radial_allen_cahn(dim, abs(horizon), sigma)),
    )
