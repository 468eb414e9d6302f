"""Options with kinked payoffs, on lognormal assets that start at 100."""

from typing import Any

import numpy as np
import tensorflow as tf

from fbsnns.backend import validation
from fbsnns.problem import Function, Problem
from fbsnns.problems import references
from fbsnns.problems.paper import total


def lognormal(dim: int, mu: float, volatility: Any, **rest: Any) -> Problem:
    return Problem(
        x0=np.full(dim, 100.0),
        drift=lambda t, x, y, z: mu * x,
        diffusion=lambda t, x, y: x * volatility,
        **rest,
    )


def _two_rates(mu: float, lend: float, borrow: float) -> Function:
    def generator(t: tf.Tensor, x: tf.Tensor, y: tf.Tensor, z: tf.Tensor) -> tf.Tensor:
        stock = total(x * z)
        return lend * y + (mu - lend) * stock - (borrow - lend) * tf.nn.relu(stock - y)

    return generator


def _spread(low: float, high: float) -> Function:
    def terminal(x: tf.Tensor) -> tf.Tensor:
        best = tf.reduce_max(x, -1, keepdims=True)
        return tf.nn.relu(best - low) - 2 * tf.nn.relu(best - high)

    return terminal


def geometric_mean(x: tf.Tensor) -> tf.Tensor:
    return 100 * tf.exp(total(tf.math.log(x / 100)) / x.shape[1])


def basket_terms(
    dim: int, horizon: float, r: float, rho: float, strike: float
) -> tuple[dict[str, Any], float, float]:
    """The arguments of a call on a geometric mean, and that mean's growth and variance."""
    validation.memory(f"A correlation matrix for dim={dim:,}", 64.0 * dim**2, "Lower dim.")
    volatility = np.linspace(0.15, 0.35, dim)
    correlation = rho + (1 - rho) * np.eye(dim)
    variance = float(volatility @ correlation @ volatility) / dim**2
    terms = {
        "volatility": volatility,
        "horizon": horizon,
        "correlation": correlation,
        "generator": lambda t, x, y, z: r * y,
        "terminal": lambda x: tf.nn.relu(geometric_mean(x) - strike),
    }
    return terms, r - np.mean(volatility**2) / 2 + variance / 2, variance


def geometric_basket(
    dim: int = 20, horizon: float = 1.0, r: float = 0.05, rho: float = 0.3, strike: float = 100.0
) -> Problem:
    """A call on the geometric mean of correlated assets"""
    terms, growth, variance = basket_terms(dim, horizon, r, rho, strike)

    def price(left: np.ndarray, x: np.ndarray) -> np.ndarray:
        mean = np.exp(np.log(x).mean(1))
        return references.black_scholes(mean, strike, left, r, growth, variance**0.5)

    return lognormal(dim, r, exact=references.exact(horizon, price), **terms)


def bergman(
    horizon: float = 0.25, sigma: float = 0.2, lend: float = 0.01, borrow: float = 0.06
) -> Problem:
    """A call spread when borrowing costs more than lending earns"""

    def rate(x: np.ndarray, u: np.ndarray, u_x: np.ndarray, u_xx: np.ndarray) -> np.ndarray:
        cash = u - x * u_x
        return (sigma * x) ** 2 * u_xx / 2 - np.where(cash > 0, lend, borrow) * cash

    def payoff(x: np.ndarray) -> np.ndarray:
        return (x - 95).clip(0) - 2 * (x - 105).clip(0)

    far = np.exp(8 * abs(sigma) * abs(horizon) ** 0.5)
    price = references.finite_differences(
        rate, payoff, horizon, (100 / far, 100 * far), sigma**2, lognormal=True
    )
    return lognormal(
        1,
        0.05,
        sigma,
        horizon=horizon,
        generator=_two_rates(0.05, lend, borrow),
        terminal=_spread(95, 105),
        exact=references.exact(horizon, price),
    )


def default_risk(
    dim: int = 100, horizon: float = 1.0, r: float = 0.02, sigma: float = 0.2
) -> Problem:
    """The worst of many assets, from an issuer who may default"""

    def generator(t: tf.Tensor, x: tf.Tensor, y: tf.Tensor, z: tf.Tensor) -> tf.Tensor:
        intensity = 0.2 - 0.18 * tf.clip_by_value((y - 50) / 20, 0, 1)
        return (intensity / 3 + r) * y

    return lognormal(
        dim,
        0.02,
        sigma,
        horizon=horizon,
        generator=generator,
        terminal=lambda x: tf.reduce_min(x, -1, keepdims=True),
    )


def different_rates(
    dim: int = 100,
    horizon: float = 0.5,
    sigma: float = 0.2,
    lend: float = 0.04,
    borrow: float = 0.06,
) -> Problem:
    """A call spread on the best of many assets, with two interest rates"""
    generator = _two_rates(0.06, lend, borrow)
    return lognormal(
        dim, 0.06, sigma, horizon=horizon, generator=generator, terminal=_spread(120, 150)
    )
