"""Options with early exercise."""

from typing import Any

import numpy as np
import tensorflow as tf

from fbsnns.backend import validation
from fbsnns.equation.times import MAX_DATES
from fbsnns.problem import Problem
from fbsnns.problems import lattice, references
from fbsnns.problems.finance import geometric_mean, lognormal


def even_dates(dates: int, horizon: float) -> Any:
    """That many, with the last at T. None at all stands for any time."""
    validation.integer("dates", dates, 0, MAX_DATES)
    return np.arange(1, dates + 1) * horizon / dates if dates else "american"


def american_put(
    horizon: float = 1.0,
    spot: float = 36.0,
    strike: float = 40.0,
    r: float = 0.06,
    sigma: float = 0.2,
    dates: int = 0,
) -> Problem:
    """Longstaff and Schwartz's put, exercised at any time or on even dates"""
    exercise = even_dates(dates, horizon)
    price = lattice.lognormal(
        lambda s: (strike - s).clip(0), spot, r, r, sigma, horizon, dates=exercise
    )
    return Problem(
        x0=[spot],
        horizon=horizon,
        drift=lambda t, x, y, z: r * x,
        diffusion=lambda t, x, y: sigma * x,
        generator=lambda t, x, y, z: r * y,
        terminal=lambda x: tf.nn.relu(strike - x),
        exercise=exercise,
        exact=references.exact(horizon, lambda left, x: price(left, x[:, 0])),
    )


def american_heston(
    horizon: float = 0.25, r: float = 0.1, strike: float = 10.0, variance: float = 0.0625
) -> Problem:
    """An American put under Heston's stochastic volatility"""
    return Problem(
        x0=[10, variance],
        horizon=horizon,
        drift=lambda t, x, y, z: x * [r, -5] + [0, 5 * 0.16],
        diffusion=lambda t, x, y: tf.sqrt(tf.maximum(x[:, 1:], 0)) * (x * [1, 0] + [0, 0.9]),
        correlation=[[1, 0.1], [0.1, 1]],
        generator=lambda t, x, y, z: r * y,
        terminal=lambda x: tf.nn.relu(strike - x[:, :1]),
        exercise="american",
    )


def american_geometric(
    dim: int = 20, horizon: float = 2.0, q: float = 0.02, sigma: float = 0.25, rho: float = 0.75
) -> Problem:
    """An American call on the geometric mean of correlated assets that pay dividends"""
    validation.memory(f"A correlation matrix for dim={dim:,}", 64.0 * dim**2, "Lower dim.")
    variance = sigma**2 * (rho + (1 - rho) / dim)
    terms = 100, 0, -q - sigma**2 / 2 + variance / 2, abs(variance) ** 0.5, horizon
    price = lattice.lognormal(lambda s: (s - 100).clip(0), *terms, dates="american")
    return lognormal(
        dim,
        -q,
        sigma,
        horizon=horizon,
        correlation=rho + (1 - rho) * np.eye(dim),
        terminal=lambda x: tf.nn.relu(geometric_mean(x) - 100),
        exercise="american",
        exact=references.exact(horizon, lambda left, x: price(left, np.exp(np.log(x).mean(1)))),
    )


def bermudan_max_call(
    dim: int = 5, horizon: float = 3.0, low: float = 0.2, high: float = 0.2, dates: int = 9
) -> Problem:
    """A Bermudan call on the best of assets, with volatilities evenly from low to high"""
    return lognormal(
        dim,
        0.05 - 0.1,
        np.linspace(low, high, dim),
        horizon=horizon,
        generator=lambda t, x, y, z: 0.05 * y,
        terminal=lambda x: tf.nn.relu(tf.reduce_max(x, -1) - 100),
        exercise=even_dates(dates, horizon),
    )
