"""Ordinary pricing problems that are hard on a time grid, on sampling or on rounding."""

from collections.abc import Callable
from typing import Any

import numpy as np
import tensorflow as tf
from scipy import special

from fbsnns import Problem, problems
from fbsnns.problems import references
from fbsnns.problems.paper import total

Steps = tuple[list[float], list[float]]  # The times at which a level changes, and the levels.


def by_time(t: tf.Tensor, steps: Steps) -> tf.Tensor:
    passed = tf.reduce_sum(tf.cast(t >= np.array(steps[0]), tf.int32), -1, keepdims=True)
    return tf.gather(tf.constant(steps[1], t.dtype), passed)


def integral(steps: Steps, horizon: float, left: Any, power: int = 1) -> np.ndarray:
    edges = np.array([0, *steps[0], horizon])
    totals = np.append(0, np.cumsum(np.diff(edges) * np.array(steps[1]) ** power))
    return totals[-1] - np.interp(horizon - left, edges, totals)


def call(
    volatility: Steps,
    dividends: Steps = ([], [0.0]),
    spot: float = 100.0,
    strike: float = 100.0,
    rate: float = 0.03,
    horizon: float = 1.0,
) -> Problem:
    def price(left: np.ndarray, x: np.ndarray) -> np.ndarray:
        spread = np.sqrt(integral(volatility, horizon, left, 2).clip(0) / (left + 1e-300))
        kept = x[:, 0] * np.exp(-integral(dividends, horizon, left))
        return references.black_scholes(kept, strike, left, rate, rate, spread)

    def level(t: tf.Tensor, steps: Steps) -> Any:
        return by_time(t, steps) if steps[0] else steps[1][0]

    return Problem(
        x0=[spot],
        horizon=horizon,
        drift=lambda t, x, y, z: (rate - level(t, dividends)) * x,
        diffusion=lambda t, x, y: level(t, volatility) * x,
        generator=lambda t, x, y, z: rate * y,
        terminal=lambda x: tf.nn.relu(x - strike),
        exact=references.exact(horizon, price),
    )


def cir_bond(
    start: float = 0.04,
    horizon: float = 10,
    speed: float = 0.15,
    level: float = 0.08,
    xi: float = 0.45,
) -> Problem:
    def price(left: np.ndarray, x: np.ndarray) -> np.ndarray:
        root = (speed**2 + 2 * xi**2) ** 0.5
        below = (root + speed) * np.expm1(root * left) + 2 * root
        factor = (2 * root * np.exp((speed + root) * left / 2) / below) ** (
            2 * speed * level / xi**2
        )
        return factor * np.exp(-2 * np.expm1(root * left) / below * x[:, 0])

    return Problem(
        x0=[start],
        horizon=horizon,
        drift=lambda t, x, y, z: speed * (level - x),
        diffusion=lambda t, x, y: xi * tf.sqrt(tf.maximum(x, 0)),
        generator=lambda t, x, y, z: x * y,
        terminal=lambda x: 1.0,
        exact=references.exact(horizon, price),
    )


def buckets() -> Problem:
    def diffusion(t: tf.Tensor, x: tf.Tensor, y: tf.Tensor) -> tf.Tensor:
        bucket = tf.cast(x > 85, tf.int32) + tf.cast(x > 110, tf.int32)
        return tf.gather(tf.constant([0.40, 0.28, 0.18], x.dtype), bucket) * x

    return Problem(x0=[100], horizon=1, diffusion=diffusion, terminal=lambda x: tf.nn.relu(100 - x))


def reversion(
    speed: float = 50, sigma: float = 3, horizon: float = 3, spot: float = 60, strike: float = 40
) -> Problem:
    def price(left: np.ndarray, x: np.ndarray) -> np.ndarray:
        variance = -(sigma**2) * np.expm1(-2 * speed * left) / (2 * speed)
        mean = np.log(40) + (x[:, 0] - np.log(40)) * np.exp(-speed * left)
        return references.black_scholes(np.exp(mean + variance / 2), strike, 1, 0, 0, variance**0.5)

    return Problem(
        x0=[np.log(spot)],
        horizon=horizon,
        drift=lambda t, x, y, z: speed * (np.log(40) - x),
        diffusion=sigma,
        terminal=lambda x: tf.nn.relu(tf.exp(x) - strike),
        exact=references.exact(horizon, price),
    )


def month_digital() -> Problem:
    def price(left: np.ndarray, x: np.ndarray) -> np.ndarray:
        spread = 0.2 * left**0.5 + 1e-100
        return special.ndtr(np.log(x[:, 0] / 100) / spread - spread / 2)

    return Problem(
        x0=[99],
        horizon=1 / 12,
        diffusion=lambda t, x, y: 0.2 * x,
        terminal=lambda x: tf.where(x > 100, 1.0, 0.0),
        exact=references.exact(1 / 12, price),
    )


def consumption() -> Problem:
    """u = −A²/x, where A' = 1 − 0.03375 A in the time that is left."""

    def value(left: np.ndarray, x: np.ndarray) -> np.ndarray:
        rate = (0.03 + 0.06 - 0.15**2) / 2
        return -((1 / rate + (1 - 1 / rate) * np.exp(-rate * left)) ** 2) / x[:, 0]

    return Problem(
        x0=[10],
        horizon=10,
        drift=lambda t, x, y, z: 0.06 * x,
        diffusion=lambda t, x, y: 0.15 * x,
        generator=lambda t, x, y, z: 0.03 * y + 2 * tf.sqrt(tf.maximum(z, 1e-12)),
        terminal=lambda x: -1 / x,
        exact=references.exact(10, value),
    )


def strong_control(strength: float = 40, dim: int = 2, start: float = 0.0) -> Problem:
    def value(left: np.ndarray, x: np.ndarray) -> np.ndarray:
        growth = 1 + 4 * strength * left
        return (x**2).sum(1) / growth + dim * np.log(growth) / (2 * strength)

    return Problem(
        x0=np.full(dim, start),
        horizon=1,
        diffusion=2**0.5,
        generator=lambda t, x, y, z: strength * total(z**2),
        terminal=lambda x: total(x**2),
        exact=references.exact(1, value),
    )


def rotated(dim: int = 40) -> Problem:
    """An HJB equation whose cost is a rotated, shifted ellipsoid."""
    rng = np.random.RandomState(4)
    rotation, center = np.linalg.qr(rng.normal(size=(dim, dim)))[0], rng.normal(size=dim) / 2
    weights = np.geomspace(0.1, 3, dim)
    along_axes = references.log_quadratic(weights, 1.0)
    return Problem(
        x0=np.zeros(dim),
        horizon=1,
        diffusion=2**0.5,
        generator=lambda t, x, y, z: total(z**2),
        terminal=lambda x: tf.math.log((1 + total(((x - center) @ rotation) ** 2 * weights)) / 2),
        exact=references.exact(1, lambda left, x: along_axes(left, (x - center) @ rotation)),
    )


PROBLEMS: dict[str, Callable[[], Problem]] = {
    "vol-step": lambda: call(([0.5], [0.15, 0.3])),
    "earnings-day": lambda: call(([30 / 365, 31 / 365], [0.3, 1.0, 0.3])),
    "dividend-week": lambda: call(([], [0.25]), ([70 / 365, 77 / 365], [0, 0.02 * 365 / 7, 0])),
    "cir-bond": cir_bond,
    "heston-at-zero": lambda: problems.get(
        "heston", r=0.02, horizon=2, speed=1, level=0.04, xi=0.8, rho=-0.7
    ),
    "vol-buckets": buckets,
    "five-minutes": lambda: call(
        ([], [0.15]), spot=5000, strike=5000, rate=0.04, horizon=5 / 525_600
    ),
    "fast-reversion": reversion,
    "far-out": lambda: call(([], [0.2]), strike=113, rate=0, horizon=7 / 365),
    "month-digital": month_digital,
    "consumption": consumption,
    "strong-control": strong_control,
    "rotated": rotated,
}
