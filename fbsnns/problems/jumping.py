"""Options on assets that jump. Each drift compensates its jumps."""

from typing import Any

import numpy as np
import tensorflow as tf

from fbsnns.events.jumps import Jumps
from fbsnns.problem import Problem
from fbsnns.problems import finance, lattice, prices, references


def in_proportion(t: tf.Tensor, x: tf.Tensor, mark: tf.Tensor) -> tf.Tensor:
    return x * (tf.exp(mark) - 1)


def merton_jumps(
    horizon: float = 0.25,
    r: float = 0.05,
    sigma: float = 0.15,
    rate: float = 0.1,
    mean: float = -0.9,
    deviation: float = 0.45,
    american_put: int = 0,
) -> Problem:
    """A call under Merton's lognormal jumps, or with american_put=1 an American put"""
    growth, jumps = r - rate * np.expm1(mean + deviation**2 / 2), (rate, mean, deviation)
    price: Any = prices.merton(100, r, growth, sigma, *jumps)
    if american_put:
        terms = 100, r, growth, sigma, horizon
        price = lattice.lognormal(
            lambda s: (100 - s).clip(0), *terms, dates="american", jumps=jumps
        )
    return finance.lognormal(
        1,
        growth,
        sigma,
        horizon=horizon,
        generator=lambda t, x, y, z: r * y,
        terminal=lambda x: tf.nn.relu(100 - x if american_put else x - 100),
        exercise="american" if american_put else None,
        jumps=Jumps(rate, lambda rng, n: rng.normal(mean, deviation, (n, 1)), in_proportion),
        exact=references.exact(horizon, lambda left, x: price(left, x[:, 0])),
    )


def kou(
    horizon: float = 1.0,
    strike: float = 110.0,
    sigma: float = 0.2,
    rate: float = 0.2,
    up: float = 3.0,
    down: float = 2.0,
) -> Problem:
    """A call under Kou's jumps, whose logarithm is exponential on either side"""
    if not (up > 2 and down > 0):
        raise ValueError("up must be above 2 and down above 0, or the jumps have no variance.")

    def marks(rng: np.random.Generator, n: int) -> np.ndarray:
        both = rng.laplace(size=(n, 1))
        return both * np.where(both > 0, 1 / up, 1 / down)

    growth = -rate * ((up / (up - 1) + down / (down + 1)) / 2 - 1)
    price = prices.kou(strike, growth, sigma, rate, up, down)
    return finance.lognormal(
        1,
        growth,
        sigma,
        horizon=horizon,
        terminal=lambda x: tf.nn.relu(x - strike),
        jumps=Jumps(rate, marks, in_proportion),
        exact=references.exact(horizon, price),
    )


def jump_basket(
    dim: int = 50, horizon: float = 1.0, r: float = 0.05, rho: float = 0.3, rate: float = 0.5
) -> Problem:
    """geometric-basket, whose assets jump at the same times, each by its own amount"""
    terms, growth, variance = finance.basket_terms(dim, horizon, r, rho, 100.0)
    compensation = rate * np.expm1(-0.05 + 0.1**2 / 2)
    price = prices.merton(100, r, growth - compensation, variance**0.5, rate, -0.05, 0.1 / dim**0.5)
    return finance.lognormal(
        dim,
        r - compensation,
        jumps=Jumps(rate, lambda rng, n: rng.normal(-0.05, 0.1, (n, dim)), in_proportion),
        exact=references.exact(horizon, lambda left, x: price(left, np.exp(np.log(x).mean(1)))),
        **terms,
    )
