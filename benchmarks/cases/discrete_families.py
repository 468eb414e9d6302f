"""Families with a state that takes only a few values, or with an event at t = 0."""

from collections.abc import Callable
from typing import Any

import numpy as np
import tensorflow as tf
from scipy import linalg, special

from benchmarks.cases.families import Random, between
from fbsnns import Event, Jumps, Problem
from fbsnns.problems.references import black_scholes


def regimes(rng: Random) -> Problem:
    """A wave on a Brownian motion whose variance and drift switch between two regimes."""
    horizon = between(rng, 0.2, 5)
    rates, variances = (rng.uniform(0.3, 3, 2) / horizon for _ in range(2))
    drifts = rng.uniform(-1, 1, 2) / horizon
    chain = np.diag(1j * drifts - variances / 2) + rates[:, None] * np.array([[-1, 1], [1, -1]])

    def of_regime(pair: np.ndarray, x: tf.Tensor) -> tf.Tensor:
        return pair[0] + (pair[1] - pair[0]) * x[:, 1:]

    def exact(t: Any, x: np.ndarray) -> np.ndarray:
        first, second = linalg.expm(chain * (horizon - np.reshape(t, (-1, 1, 1)))).sum(2).T
        return 2 + (np.exp(1j * x[:, 0]) * (first + (second - first) * x[:, 1])).imag

    return Problem(
        x0=[rng.normal(), 0],
        horizon=horizon,
        drift=lambda t, x, y, z: of_regime(drifts, x) * [1, 0],
        diffusion=lambda t, x, y: of_regime(variances**0.5, x) * [1, 0],
        terminal=lambda x: 2 + tf.sin(x[:, :1]),
        jumps=Jumps(
            lambda t, x: of_regime(rates, x),
            lambda rng, n: np.zeros((n, 1)),
            lambda t, x, mark: (1 - 2 * x) * [0, 1],
        ),
        exact=exact,
    )


def _lognormal(rate: float, volatility: float) -> dict[str, Callable[..., tf.Tensor]]:
    """The terms of a price, beside a second state that only events move."""
    return {
        "drift": lambda t, x, y, z: x * [rate, 0],
        "diffusion": lambda t, x, y: x * [volatility, 0],
        "generator": lambda t, x, y, z: rate * y,
    }


def forward_start(rng: Random) -> Problem:
    """A call whose strike, the second state, is set at t = 0 to a share of the spot."""
    spot, horizon, share = between(rng, 1, 1e3), between(rng, 0.2, 3), rng.uniform(0.9, 1.1)
    rate, volatility = rng.uniform(0, 0.06), rng.uniform(0.1, 0.4)
    terms: dict[str, Any] = _lognormal(rate, volatility)
    return Problem(
        x0=[spot, spot],
        horizon=horizon,
        terminal=lambda x: tf.nn.relu(x[:, :1] - x[:, 1:]),
        events=[Event([0], move=lambda t, x: x[:, :1] * [1, share])],
        exact=lambda t, x: x[:, 0] * black_scholes(1.0, share, horizon, rate, rate, volatility),
        **terms,
    )


def count(rng: Random) -> Problem:
    """It pays at T the number of dates on which the price was above a level."""
    spot, horizon = between(rng, 1, 1e3), between(rng, 0.2, 3)
    rate, volatility = rng.uniform(0, 0.06), rng.uniform(0.1, 0.4)
    dates = horizon * np.arange(1, (last := rng.integers(3, 7))) / last
    level = spot * np.exp(volatility * horizon**0.5 * rng.uniform(-0.5, 0.5))
    terms: dict[str, Any] = _lognormal(rate, volatility)

    def exact(t: Any, x: np.ndarray) -> np.ndarray:
        above = np.log(x[:, :1] / level) + (rate - volatility**2 / 2) * dates
        chances = special.ndtr(above / (volatility * dates**0.5))
        return np.exp(-rate * horizon) * (x[:, 1] + chances.sum(1))

    return Problem(
        x0=[spot, 0],
        horizon=horizon,
        terminal=lambda x: x[:, 1:],
        events=[Event(dates, move=lambda t, x: x + tf.cast(x[:, :1] > level, x.dtype) * [0, 1])],
        exact=exact,
        **terms,
    )


DISCRETE_FAMILIES: list[Callable[[Random], Problem]] = [regimes, forward_start, count]
