"""Options with stochastic volatility, an average or a best of many, and whole families."""

from typing import Any

import numpy as np
import tensorflow as tf

from fbsnns.backend import validation
from fbsnns.problem import Problem
from fbsnns.problems import prices, references
from fbsnns.problems.finance import lognormal
from fbsnns.problems.paper import total


def heston(
    horizon: float = 1.0,
    r: float = 0.03,
    strike: float = 100.0,
    variance: float = 0.04,
    speed: float = 2.0,
    level: float = 0.05,
    xi: float = 0.3,
    rho: float = -0.5,
) -> Problem:
    """A call under Heston's stochastic volatility"""

    def diffusion(t: tf.Tensor, x: tf.Tensor, y: tf.Tensor) -> tf.Tensor:
        return tf.sqrt(tf.maximum(x[:, 1:], 0)) * (x * [1, 0] + [0, xi])

    return Problem(
        x0=[100, variance],
        horizon=horizon,
        drift=lambda t, x, y, z: x * [r, -speed] + [0, speed * level],
        diffusion=diffusion,
        correlation=[[1, rho], [rho, 1]],
        generator=lambda t, x, y, z: r * y,
        terminal=lambda x: tf.nn.relu(x[:, :1] - strike),
        exact=references.exact(horizon, prices.heston(strike, r, speed, level, xi, rho)),
    )


def asian(
    horizon: float = 1.0, r: float = 0.03, sigma: float = 0.3, strike: float = 100.0
) -> Problem:
    """A call on the time integral of an asset, a state with no noise of its own"""
    return Problem(
        x0=[100, 0],
        horizon=horizon,
        drift=lambda t, x, y, z: x[:, :1] * [0, 1],
        diffusion=lambda t, x, y: x * [sigma, 0],
        generator=lambda t, x, y, z: r * y,
        terminal=lambda x: tf.nn.relu(x[:, 1:] - strike),
        exact=references.exact(horizon, prices.asian(strike, r, abs(sigma), abs(horizon))),
    )


def best_of(dim: int = 30, horizon: float = 1.0, r: float = 0.02, strike: float = 150.0) -> Problem:
    """A call on the best of unequal assets"""
    volatility = np.linspace(0.1, 0.35, dim)
    return lognormal(
        dim,
        r,
        volatility,
        horizon=horizon,
        generator=lambda t, x, y, z: r * y,
        terminal=lambda x: tf.nn.relu(tf.reduce_max(x, -1) - strike),
        exact=references.exact(horizon, prices.best_of(strike, r, volatility)),
    )


def put_family(horizon: float = 1.0) -> Problem:
    """Puts over ranges of the spot, the volatility and the strike"""

    def exact(t: Any, x: Any, vol: Any = 0.35, strike: Any = 11.0) -> np.ndarray:
        left, spot = (horizon - np.ravel(t)).clip(0), np.ravel(x)
        vol, strike = np.ravel(vol), np.ravel(strike)
        return references.black_scholes(spot, strike, left, 0, 0, vol) - spot + strike

    return Problem(
        x0=[9.5],
        horizon=horizon,
        region=(9, 10),
        parameters={"vol": (0.1, 0.6), "strike": (10, 12)},
        diffusion=lambda t, x, y, vol: vol * x,
        terminal=lambda x, strike: tf.nn.relu(strike - x),
        exact=exact,
    )


def basket_family(dim: int = 10, horizon: float = 1.0) -> Problem:
    """Geometric basket calls over ranges of the spots, volatility, correlation, rate and strike"""
    validation.memory(f"A dense diffusion for dim={dim:,}", 4e4 * dim**2, "Lower dim.")
    own, common = np.eye(dim, dim + 1), np.eye(dim + 1)[-1]

    def diffusion(t: tf.Tensor, x: tf.Tensor, y: tf.Tensor, vol: Any, rho: Any) -> tf.Tensor:
        loadings = tf.sqrt(1 - rho)[:, :, None] * own + tf.sqrt(rho)[:, :, None] * common
        return (vol * x)[:, :, None] * loadings

    def exact(
        t: Any, x: Any, vol: Any = 0.25, rho: Any = 0.45, r: Any = 0.03, strike: Any = 100.0
    ) -> np.ndarray:
        vol, rho, r, strike = map(np.ravel, (vol, rho, r, strike))
        variance = vol**2 * (rho + (1 - rho) / dim)
        left, mean = (horizon - np.ravel(t)).clip(0), np.exp(np.log(np.atleast_2d(x)).mean(1))
        growth = r - vol**2 / 2 + variance / 2
        return references.black_scholes(mean, strike, left, r, growth, variance**0.5)

    return Problem(
        x0=np.full(dim, 100.0),
        horizon=horizon,
        region=(90, 110),
        parameters={"vol": (0.1, 0.4), "rho": (0.1, 0.8), "r": (0, 0.06), "strike": (90, 110)},
        drift=lambda t, x, y, z, r: r * x,
        diffusion=diffusion,
        generator=lambda t, x, y, z, r: r * y,
        terminal=lambda x, strike: tf.nn.relu(
            100 * tf.exp(total(tf.math.log(x / 100)) / dim) - strike
        ),
        exact=exact,
    )
