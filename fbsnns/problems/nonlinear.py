"""Fully nonlinear equations. Each picks a diffusion, and its generator makes up the rest."""

import numpy as np
import tensorflow as tf

from fbsnns.problem import Problem
from fbsnns.problems import references
from fbsnns.problems.paper import alternating, total


def excess_trace(gamma: tf.Tensor, low: float, high: float) -> tf.Tensor:
    """½(s² − σ²)Γ, where s is `high` if Γ > 0 and `low` if not, and σ is midway between."""
    middle = (low + high) / 2
    return ((low**2 - middle**2) * gamma + (high**2 - low**2) * tf.nn.relu(gamma)) / 2


def barenblatt(
    dim: int = 20,
    horizon: float = 1.0,
    r: float = 0.05,
    low: float = 0.1,
    high: float = 0.4,
    concave_every: int = 4,
) -> Problem:
    """Black-Scholes-Barenblatt with a payoff that needs both volatilities"""
    signs = np.ones(dim)
    if concave_every:
        signs[concave_every - 1 :: concave_every] = -1
    growth = r + np.where(signs > 0, high, low) ** 2
    return Problem(
        x0=alternating(dim),
        horizon=horizon,
        diffusion=lambda t, x, y: (low + high) / 2 * x,
        hessian="diagonal",
        generator=lambda t, x, y, z, gamma: (
            r * (y - total(x * z)) - total(x**2 * excess_trace(gamma, low, high))
        ),
        terminal=lambda x: total(x**2 * signs),
        exact=references.exact(
            horizon, lambda left, x: (signs * np.exp(left[:, None] * growth) * x**2).sum(1)
        ),
    )


def uncertain_volatility(horizon: float = 1.0, low: float = 0.1, high: float = 0.2) -> Problem:
    """The seller's price of a call spread when volatility lies in a band"""
    far = np.exp(7 * abs(high) * abs(horizon) ** 0.5)
    price = references.finite_differences(
        lambda x, u, u_x, u_xx: (np.where(u_xx > 0, high, low) * x) ** 2 * u_xx / 2,
        lambda x: (x - 90).clip(0, 20),
        horizon,
        (100 / far, 100 * far),
        max(low, high) ** 2,
        lognormal=True,
    )
    return Problem(
        x0=[100.0],
        horizon=horizon,
        diffusion=lambda t, x, y: (low + high) / 2 * x,
        hessian="diagonal",
        generator=lambda t, x, y, z, gamma: -(x**2) * excess_trace(gamma, low, high),
        terminal=lambda x: tf.nn.relu(x - 90) - tf.nn.relu(x - 110),
        exact=references.exact(horizon, price),
    )


def g_brownian(horizon: float = 1.0, low: float = 0.5**0.5, high: float = 1.0) -> Problem:
    """A nonlinear expectation under G-Brownian motion"""
    far = 2 + 6 * abs(high) * abs(horizon) ** 0.5
    value = references.finite_differences(
        lambda x, u, u_x, u_xx: np.where(u_xx > 0, high, low) ** 2 * u_xx / 2,
        lambda x: 1 / (1 + np.exp(-(x**2))),
        horizon,
        (-far, far),
        max(low, high) ** 2,
    )
    return Problem(
        x0=[-2.0],
        horizon=horizon,
        diffusion=(low + high) / 2,
        hessian="diagonal",
        generator=lambda t, x, y, z, gamma: -excess_trace(gamma, low, high),
        terminal=lambda x: tf.sigmoid(x**2),
        exact=references.exact(horizon, value),
    )


def merton(horizon: float = 1.0, sharpe: float = 0.6, aversion: float = 0.5) -> Problem:
    """Merton's portfolio problem with exponential utility"""
    rate = sharpe**2 / 2
    return Problem(
        x0=[1.0],
        horizon=horizon,
        diffusion=1.0,
        hessian="diagonal",
        generator=lambda t, x, y, z, gamma: rate * z**2 / gamma + gamma / 2,
        terminal=lambda x: -tf.exp(-aversion * x),
        exact=references.exact(horizon, lambda left, x: -np.exp(-aversion * x[:, 0] - rate * left)),
    )
