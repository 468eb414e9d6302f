"""Random term sheets on one lognormal price, each with one to three clauses."""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
import tensorflow as tf

from benchmarks.cases.families import Random, between
from benchmarks.cases.hidden_families import Draw
from fbsnns import Event, Problem
from fbsnns.problems.convolution import dated_price

After = Callable[[np.ndarray], np.ndarray]


class _Clause(NamedTuple):
    """As an event's fields, and as what it makes of the value after it."""

    fields: dict[str, Any]
    before: Callable[[np.ndarray, After], np.ndarray]


def _clauses(rng: Random, spot: float, spread: float) -> list[_Clause]:
    low, high = spot * np.exp(spread * rng.uniform(0.1, 1, 2) * [-1, 1])
    coupon, cash, call, put = spot * rng.uniform(
        [0.005, 0.005, 0.95, 0.75], [0.04, 0.03, 1.1, 0.95]
    )
    return [
        _Clause({"pay": coupon}, lambda s, after: coupon + after(s)),
        _Clause(
            {"pay": lambda t, x: coupon * tf.cast(x > low, x.dtype)},
            lambda s, after: coupon * (s > low) + after(s),
        ),
        _Clause(
            {"pay": lambda t, x: spot * tf.cast(x > high, x.dtype), "ends": lambda t, x: x > high},
            lambda s, after: np.where(s > high, spot, after(s)),
        ),
        _Clause({"ends": lambda t, x: x < low}, lambda s, after: (s >= low) * after(s)),
        _Clause(
            {"move": lambda t, x: tf.nn.relu(x - cash)}, lambda s, after: after((s - cash).clip(0))
        ),
        _Clause(
            {"pay": call, "ends": True, "choice": "issuer"},
            lambda s, after: np.minimum(call, after(s)),
        ),
        _Clause(
            {"pay": put, "ends": True, "choice": "holder"},
            lambda s, after: np.maximum(put, after(s)),
        ),
    ]


def term_sheet(rng: Random) -> Draw:
    spot, horizon = between(rng, 1, 1e3), between(rng, 0.5, 3)
    rate, sigma, count = rng.uniform(0, 0.06), rng.uniform(0.15, 0.4), int(rng.integers(3, 9))
    dates, offered = (
        horizon * np.arange(1, count) / count,
        _clauses(rng, spot, sigma * horizon**0.5),
    )
    chosen = [offered[i] for i in np.sort(rng.choice(len(offered), rng.integers(1, 4), False))]
    calendars = [dates[rng.integers(2) :: rng.integers(1, 3)] for _ in chosen]
    upside, strike = rng.uniform(0, 1), spot * rng.uniform(0.9, 1.1)
    problem = Problem(
        x0=[spot],
        horizon=horizon,
        drift=lambda t, x, y, z: rate * x,
        diffusion=lambda t, x, y: sigma * x,
        generator=lambda t, x, y, z: rate * y,
        terminal=lambda x: x - (1 - upside) * tf.nn.relu(x - strike),
        events=[Event(own, **each.fields) for own, each in zip(calendars, chosen, strict=True)],
    )

    def rule(t: float, s: np.ndarray, after: After) -> np.ndarray:
        for own, each in zip(calendars[::-1], chosen[::-1], strict=True):
            if t in own:
                after = (lambda c, later: lambda s: c.before(s, later))(each, after)
        return after(s)

    def truth() -> dict[str, Any]:
        def payoff(s: np.ndarray) -> np.ndarray:
            return s - (1 - upside) * (s - strike).clip(0)

        price = dated_price(payoff, rule, dates, spot, rate, rate, sigma, horizon)
        down, u, up = price(np.zeros(3), spot * np.array([0.999, 1, 1.001]))
        return {"u": u, "du": (up - down) / (0.002 * spot)}

    return Draw(problem, truth)
