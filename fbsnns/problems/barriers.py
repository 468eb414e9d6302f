"""Problems whose paths end at a boundary."""

import numpy as np
import tensorflow as tf

from fbsnns.problem import Problem
from fbsnns.problems import finance, lattice, references
from fbsnns.problems.paper import total


def knock_out(
    barrier: float = 95.0,
    horizon: float = 0.5,
    r: float = 0.08,
    q: float = 0.04,
    sigma: float = 0.25,
    rebate: float = 3.0,
) -> Problem:
    """A call that dies at a barrier below or above the spot of 100, and pays a rebate then"""
    side, barriers = (1, (barrier, None)) if barrier < 100 else (-1, (None, barrier))
    terms = 100, r, r - q, sigma, horizon, barriers, rebate
    price = lattice.lognormal(lambda s: (s - 100).clip(0), *terms)
    return finance.lognormal(
        1,
        r - q,
        sigma,
        horizon=horizon,
        generator=lambda t, x, y, z: r * y,
        terminal=lambda x: tf.nn.relu(x - 100),
        domain=lambda t, x: side * (x - barrier),
        boundary=rebate,
        exact=references.exact(horizon, lambda left, x: price(left, x[:, 0])),
    )


def double_knock_out(
    low: float = 80.0,
    high: float = 120.0,
    horizon: float = 0.25,
    r: float = 0.1,
    sigma: float = 0.25,
) -> Problem:
    """A call that lives between two barriers"""
    price = lattice.lognormal(lambda s: (s - 100).clip(0), 100, r, r, sigma, horizon, (low, high))
    return finance.lognormal(
        1,
        r,
        sigma,
        horizon=horizon,
        generator=lambda t, x, y, z: r * y,
        terminal=lambda x: tf.nn.relu(x - 100),
        domain=lambda t, x: tf.concat([x - low, high - x], 1),
        exact=references.exact(horizon, lambda left, x: price(left, x[:, 0])),
    )


def basket_knock_out(
    dim: int = 20, horizon: float = 1.0, r: float = 0.05, rho: float = 0.3, barrier: float = 90.0
) -> Problem:
    """geometric-basket, dead once the mean falls to a barrier at or below the strike"""
    if not 0 < barrier < 100:
        raise ValueError(f"barrier must lie between 0 and the spot of 100, got {barrier:g}.")
    terms, growth, variance = finance.basket_terms(dim, horizon, r, rho, 100.0)

    def price(left: np.ndarray, x: np.ndarray) -> np.ndarray:
        mean = np.exp(np.log(x).mean(1)).clip(barrier)
        call, image = (
            references.black_scholes(spot, 100, left, r, growth, variance**0.5)
            for spot in (mean, barrier**2 / mean)
        )
        return call - (barrier / mean) ** (2 * growth / variance - 1) * image

    return finance.lognormal(
        dim,
        r,
        domain=lambda t, x: finance.geometric_mean(x) - barrier,
        exact=references.exact(horizon, price),
        **terms,
    )


def ball(dim: int = 50, horizon: float = 0.02) -> Problem:
    """The chance that a Brownian motion stays inside the unit ball"""
    square = lattice.Lattice(
        np.ones_like, lambda s: dim, lambda s: 4 * s, 0, horizon, (0, 1), (None, 0)
    )
    return Problem(
        x0=np.zeros(dim),
        horizon=horizon,
        terminal=lambda x: 1.0,
        domain=lambda t, x: 1 - total(x**2),
        exact=references.exact(horizon, lambda left, x: square(horizon - left, (x**2).sum(1))),
    )
