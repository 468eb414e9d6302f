"""Kinked payoffs on which no default was tuned."""

from collections.abc import Callable

import numpy as np
import tensorflow as tf
from scipy import special

from fbsnns import Problem
from fbsnns.problems import prices, references
from fbsnns.problems.finance import lognormal
from fbsnns.problems.paper import total


def butterfly() -> Problem:
    """A tent on an index in the thousands, spelled with an abs inside a relu."""

    def price(left: np.ndarray, x: np.ndarray) -> np.ndarray:
        calls = [
            references.black_scholes(x[:, 0], k, left, 0.02, 0.01, 0.18) for k in (3700, 4100, 4500)
        ]
        return calls[0] - 2 * calls[1] + calls[2]

    return Problem(
        x0=[4000],
        horizon=0.75,
        drift=lambda t, x, y, z: 0.01 * x,
        diffusion=lambda t, x, y: 0.18 * x,
        generator=lambda t, x, y, z: 0.02 * y,
        terminal=lambda x: tf.nn.relu(400 - tf.abs(x - 4100)),
        exact=references.exact(0.75, price),
    )


def worst_of() -> Problem:
    """A put on the worst of three unequal assets: the integral of P(min < y) up to the strike."""
    volatility, (nodes, weights) = np.array([0.15, 0.25, 0.4]), np.polynomial.legendre.leggauss(200)

    def price(left: np.ndarray, x: np.ndarray) -> np.ndarray:
        spread = volatility * np.sqrt(left[:, None]) + 1e-12
        mean = np.log(x) + 0.03 * left[:, None] - spread**2 / 2
        high = np.minimum((mean + 7 * spread).min(1), np.log(95))
        low = np.minimum((mean - 7 * spread).min(1), high)
        levels = low + (high - low) * (nodes[:, None] + 1) / 2
        below = 1 - special.ndtr((mean - levels[..., None]) / spread).prod(-1)
        return np.exp(-0.03 * left) * (
            95 - np.exp(high) + weights @ (below * np.exp(levels)) * (high - low) / 2
        )

    return lognormal(
        3,
        0.03,
        volatility,
        horizon=1.5,
        generator=lambda t, x, y, z: 0.03 * y,
        terminal=lambda x: tf.nn.relu(95 - tf.reduce_min(x, -1)),
        exact=references.exact(1.5, price),
    )


def corridor() -> Problem:
    """The first asset is paid if the second, which is correlated with it, ends in a range."""

    def price(left: np.ndarray, x: np.ndarray) -> np.ndarray:
        spread, drift = 0.3 * left**0.5 + 1e-12, (0.6 * 0.2 * 0.3 - 0.045) * left
        above = [special.ndtr((np.log(x[:, 1] / level) + drift) / spread) for level in (85, 120)]
        return x[:, 0] * (above[0] - above[1])

    return lognormal(
        2,
        0,
        [0.2, 0.3],
        horizon=1,
        correlation=[[1, 0.6], [0.6, 1]],
        terminal=lambda x: tf.where((x[:, 1] > 85) & (x[:, 1] < 120), x[:, 0], 0 * x[:, 0]),
        exact=references.exact(1, price),
    )


def collar() -> Problem:
    """A clipped spread of 16 rates that revert at different speeds, under dense noise."""
    rng = np.random.RandomState(5)
    speeds, loadings = np.linspace(0.1, 1.5, 16), 0.004 * rng.normal(size=(16, 16))
    weights, sums = np.resize([1.0, -0.7], 16), np.add.outer(speeds, speeds)

    def price(left: np.ndarray, x: np.ndarray) -> np.ndarray:
        mean = (0.03 + (x - 0.03) * np.exp(-speeds * left[:, None])) @ weights
        covariance = loadings @ loadings.T * -np.expm1(-sums * left[:, None, None]) / sums
        spread = np.sqrt(weights @ covariance @ weights) + 1e-30
        ratio = (mean - np.array([[0.04], [0.11]])) / spread
        calls = spread * (
            ratio * special.ndtr(ratio) + np.exp(-(ratio**2) / 2) / (2 * np.pi) ** 0.5
        )
        return 0.04 + calls[0] - calls[1]

    return Problem(
        x0=np.linspace(0.02, 0.04, 16),
        horizon=2,
        drift=lambda t, x, y, z: speeds * (0.03 - x),
        diffusion=loadings,
        terminal=lambda x: tf.clip_by_value(total(x * weights), 0.04, 0.11),
        exact=references.exact(2, price),
    )


def correlated_best() -> Problem:
    """A call on the best of eight assets that share a factor."""
    own, common = np.linspace(0.12, 0.3, 8), 0.15
    volatility, (nodes, weights) = np.hypot(own, common), np.polynomial.hermite_e.hermegauss(24)
    alone = prices.best_of(120, 0.02, own)

    def price(left: np.ndarray, x: np.ndarray) -> np.ndarray:
        factors = np.exp(common * left**0.5 * nodes[:, None] - common**2 * left / 2)
        return weights @ [alone(left, x * each[:, None]) for each in factors] / weights.sum()

    return lognormal(
        8,
        0.02,
        volatility,
        horizon=1,
        correlation=(np.diag(own**2) + common**2) / np.outer(volatility, volatility),
        generator=lambda t, x, y, z: 0.02 * y,
        terminal=lambda x: tf.nn.relu(tf.reduce_max(x, -1) - 120),
        exact=references.exact(1, price),
    )


PROBLEMS: dict[str, Callable[[], Problem]] = {
    build.__name__.replace("_", "-"): build
    for build in (butterfly, worst_of, corridor, collar, correlated_best)
}
