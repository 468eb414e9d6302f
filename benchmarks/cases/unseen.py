"""Problems with known solutions that are unlike the catalogue, to test the defaults on."""

from collections.abc import Callable

import numpy as np
import tensorflow as tf
from scipy import special

from benchmarks.cases import unseen_kinks, unseen_sheets
from fbsnns import Problem
from fbsnns.problems import references
from fbsnns.problems.paper import total


def reservoirs() -> Problem:
    """Seven states in the thousands, a dense drift, a running cost, and a horizon of 10."""
    rng = np.random.RandomState(1)
    a = 0.15 * rng.normal(size=(7, 7)) - 0.4 * np.eye(7)
    value = references.riccati(a, np.zeros((7, 1)), 1e-3 * np.eye(7), np.zeros((7, 7)), 400, 10)
    return Problem(
        x0=np.linspace(1000, 3000, 7),
        horizon=10,
        drift=lambda t, x, y, z: x @ a.T,
        diffusion=400,
        generator=lambda t, x, y, z: -1e-3 * total(x**2),
        terminal=lambda x: 0.0,
        exact=references.exact(10, value),
    )


def digital() -> Problem:
    """A jump: 1,000 if the geometric mean of three correlated assets ends above 52."""
    volatility, correlation = np.array([0.2, 0.3, 0.4]), 0.5 + 0.5 * np.eye(3)
    spread = (volatility @ correlation @ volatility) ** 0.5 / 3

    def price(left: np.ndarray, x: np.ndarray) -> np.ndarray:
        mean = np.log(x / 52).mean(1) + (0.03 - np.mean(volatility**2) / 2) * left
        return 1000 * np.exp(-0.03 * left) * special.ndtr(mean / (spread * left**0.5 + 1e-300))

    return Problem(
        x0=[40, 50, 60],
        horizon=2,
        drift=lambda t, x, y, z: 0.03 * x,
        diffusion=lambda t, x, y: x * volatility,
        correlation=correlation,
        generator=lambda t, x, y, z: 0.03 * y,
        terminal=lambda x: 1000 * tf.cast(total(tf.math.log(x / 52)) > 0, x.dtype),
        exact=references.exact(2, price),
    )


def exchange() -> Problem:
    """A kink under large noise: Margrabe's option, on prices in hundredths, with three motions."""
    loadings = np.array([[0.5, 0.3, 0.0], [0.1, 0.2, 0.4]])
    spread = float(np.linalg.norm(loadings[0] - loadings[1]))

    def price(left: np.ndarray, x: np.ndarray) -> np.ndarray:
        return x[:, 1] * references.black_scholes(x[:, 0] / x[:, 1], 1, left, 0, 0, spread)

    return Problem(
        x0=[0.03, 0.025],
        horizon=3,
        diffusion=lambda t, x, y: x[:, :, None] * loadings,
        terminal=lambda x: tf.nn.relu(x[:, :1] - x[:, 1:]),
        exact=references.exact(3, price),
    )


def burgers() -> Problem:
    """A front in 40 dimensions, whose drift reads Y and Z, over a horizon of 0.02."""
    dim, sigma, speed = 40, 60.0, 50.0
    normal = np.linspace(0.5, 1.5, dim) / dim
    size = float(normal @ normal)

    def generator(t: tf.Tensor, x: tf.Tensor, y: tf.Tensor, z: tf.Tensor) -> tf.Tensor:
        u = tf.sigmoid(speed * t + total(x * normal))
        slope = u * (1 - u)
        return slope * (speed + 40 * u + 2000 * size * slope + sigma**2 * size * (0.5 - u))

    return Problem(
        x0=np.zeros(dim),
        horizon=0.02,
        drift=lambda t, x, y, z: 40 * y + 2000 * z,
        diffusion=sigma,
        generator=generator,
        terminal=lambda x: tf.sigmoid(speed * 0.02 + total(x * normal)),
        exact=references.exact(
            0.02, lambda left, x: special.expit(speed * (0.02 - left) + x @ normal)
        ),
    )


def ripples() -> Problem:
    """A strong quadratic term in Z, in 12 dimensions, solved by the Cole-Hopf transform."""
    waves = np.random.RandomState(2).normal(size=(12, 2)) / 12**0.5

    def value(left: np.ndarray, x: np.ndarray) -> np.ndarray:
        decay = np.exp(-left[:, None] * (waves**2).sum(0))
        return 1 - np.log(2.3 + (decay * np.sin(x @ waves)).sum(1)) / 8

    return Problem(
        x0=np.zeros(12),
        horizon=1.5,
        diffusion=2**0.5,
        generator=lambda t, x, y, z: 8 * total(z**2),
        terminal=lambda x: 1 - tf.math.log(2.3 + total(tf.sin(x @ waves))) / 8,
        exact=references.exact(1.5, value),
    )


def bond() -> Problem:
    """A 30-year bond under a short rate in hundredths that reverts to its mean (Vasicek)."""

    def price(left: np.ndarray, x: np.ndarray) -> np.ndarray:
        b = (1 - np.exp(-0.8 * left)) / 0.8
        level = (0.04 - 0.02**2 / (2 * 0.8**2)) * (b - left) - 0.02**2 * b**2 / (4 * 0.8)
        return np.exp(level - b * x[:, 0])

    return Problem(
        x0=[0.01],
        horizon=30,
        drift=lambda t, x, y, z: 0.8 * (0.04 - x),
        diffusion=0.02,
        generator=lambda t, x, y, z: x * y,
        terminal=lambda x: 1.0,
        exact=references.exact(30, price),
    )


def storm() -> Problem:
    """Very large noise: a power payoff on three assets with volatilities up to 150%."""
    volatility = np.array([0.8, 1.2, 1.5])
    return Problem(
        x0=[1e4, 2e4, 3e4],
        horizon=1,
        diffusion=lambda t, x, y: x * volatility,
        terminal=lambda x: total(x**2),
        exact=references.exact(1, lambda s, x: (np.exp(s[:, None] * volatility**2) * x**2).sum(1)),
    )


def straddles() -> Problem:
    """Eight kinks at once: a sum of absolute values of correlated Brownian motions."""
    centers = np.linspace(-0.5, 0.5, 8)

    def value(left: np.ndarray, x: np.ndarray) -> np.ndarray:
        spread = 0.7 * left[:, None] ** 0.5 + 1e-100
        ratio = (x - centers) / spread
        mean = (2 / np.pi) ** 0.5 * np.exp(-(ratio**2) / 2) + ratio * special.erf(ratio / 2**0.5)
        return (spread * mean).sum(1)

    return Problem(
        x0=np.zeros(8),
        horizon=4,
        diffusion=0.7,
        correlation=0.6 ** np.abs(np.subtract.outer(range(8), range(8))),
        terminal=lambda x: total(tf.abs(x - centers)),
        exact=references.exact(4, value),
    )


def bump() -> Problem:
    """A growing Gaussian bump in 30 dimensions, off centre and with uneven noise."""
    sigma = np.linspace(0.05, 0.4, 30)

    def value(left: np.ndarray, x: np.ndarray) -> np.ndarray:
        width = 1 + left[:, None] * sigma**2
        return np.exp(0.5 * left - (x**2 / width + np.log(width)).sum(1) / 2)

    return Problem(
        x0=np.full(30, 0.2),
        horizon=0.8,
        diffusion=sigma,
        generator=lambda t, x, y, z: -0.5 * y,
        terminal=lambda x: tf.exp(-total(x**2) / 2),
        exact=references.exact(0.8, value),
    )


PLAIN: dict[str, Callable[[], Problem]] = {
    build.__name__: build
    for build in (reservoirs, digital, exchange, burgers, ripples, bond, storm, straddles, bump)
}
PROBLEMS = PLAIN | unseen_kinks.PROBLEMS | unseen_sheets.PROBLEMS
