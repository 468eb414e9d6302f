"""Contracts with coupons, fixings, calls and resets on dates."""

from collections.abc import Callable
from typing import Any

import numpy as np
import tensorflow as tf

from fbsnns.backend import validation
from fbsnns.equation.times import MAX_DATES
from fbsnns.events.term_sheet import Event
from fbsnns.problem import Problem
from fbsnns.problems.convolution import dated_price
from fbsnns.problems.nonlinear import excess_trace

After = Callable[[np.ndarray], np.ndarray]


def _market(x0: list[float], sigma: list[float], r: float, q: float = 0.0) -> dict[str, Any]:
    """Lognormal prices, and after them states that only events change."""
    volatility = np.pad(sigma, (0, len(x0) - len(sigma)))
    return {
        "x0": x0,
        "drift": lambda t, x, y, z: (r - q) * (volatility > 0) * x,
        "diffusion": lambda t, x, y: x[:, :, None] * np.diag(volatility)[:, : len(sigma)],
        "generator": lambda t, x, y, z: r * y,
    }


def _even(dates: int, horizon: float) -> np.ndarray:
    return horizon * np.arange(1, validation.integer("dates", dates, 1, MAX_DATES) + 1) / dates


def discrete_barrier(dates: int = 25, barrier: float = 95.0) -> Problem:
    """A down-and-out call, watched on even dates"""
    watched = _even(dates, 0.5)

    def rule(t: float, s: np.ndarray, after: After) -> np.ndarray:
        return (s > barrier) * after(s)

    return Problem(
        **_market([100], [0.2], 0.1),
        horizon=0.5,
        terminal=lambda x: tf.nn.relu(x - 100),
        events=[Event(watched, ends=lambda t, x: x <= barrier)],
        exact=dated_price(lambda s: (s - 100).clip(0), rule, watched, barrier, 0.1, 0.1, 0.2, 0.5),
    )


def dividends(strike: float = 100.0) -> Problem:
    """A seven-year call on a share that pays cash dividends"""
    dates, amounts = np.arange(7) + 0.9, np.array([6, 6.5, 7, 7.5, 8, 8, 8])

    def rule(t: float, s: np.ndarray, after: After) -> np.ndarray:
        return after((s - amounts[int(t)]).clip(0))

    def move(t: tf.Tensor, x: tf.Tensor) -> tf.Tensor:
        year = tf.minimum(tf.cast(t, tf.int32), 6)
        return tf.nn.relu(x - tf.gather(tf.constant(amounts, x.dtype), year))

    return Problem(
        **_market([100], [0.25], 0.06),
        horizon=7,
        terminal=lambda x: tf.nn.relu(x - strike),
        events=[Event(dates, move=move)],
        exact=dated_price(lambda s: (s - strike).clip(0), rule, dates, 100, 0.06, 0.06, 0.25, 7),
    )


def discrete_asian(strike: float = 116.4741) -> Problem:
    """A call on the mean of five yearly fixings"""
    return Problem(
        **_market([100, 0], [0.5], 0.05),
        horizon=5,
        terminal=lambda x: tf.nn.relu(x[:, 1] - strike),
        events=[Event(_even(5, 5), move=lambda t, x: x + x[:, :1] * [0, 1 / 5])],
        names=["spot", "mean"],
    )


def cliquet(
    floor: float = 0.16, cap: float = 0.08, low: float = 0.25, high: float = 0.25
) -> Problem:
    """The sum of five capped yearly returns, with a floor, at its worst in a band of volatility"""
    market = _market([1, 0], [(low + high) / 2], 0.03)

    def generator(t: tf.Tensor, x: tf.Tensor, y: tf.Tensor, z: tf.Tensor, gamma: tf.Tensor) -> Any:
        # At its worst, the volatility is low where u is convex.
        return 0.03 * y - x[:, :1] ** 2 * excess_trace(gamma[:, :1], high, low)

    def reset(t: tf.Tensor, x: tf.Tensor) -> tf.Tensor:
        return tf.concat([1 + 0 * t, x[:, 1:] + tf.clip_by_value(x[:, :1] - 1, 0, cap)], 1)

    if low != high:
        market |= {"generator": generator, "hessian": "diagonal"}
    return Problem(
        **market,
        horizon=5,
        terminal=lambda x: tf.maximum(x[:, 1], floor),
        events=[Event(_even(5, 5), move=reset)],
        names=["growth", "sum"],
    )


def target_redemption(target: float = 0.5) -> Problem:
    """Twenty monthly calls, which end when their sum would reach a target"""
    dates = _even(20, 600 / 365)

    def gain(t: tf.Tensor, x: tf.Tensor) -> tf.Tensor:
        return tf.nn.relu(x[:, :1] - 1)

    return Problem(
        **_market([1.05, 0], [0.2], 0),
        horizon=dates[-1],
        terminal=lambda x: 0.0,
        events=[
            Event(dates, ends=lambda t, x: x[:, 1:] + gain(t, x) >= target),
            Event(dates, pay=gain, move=lambda t, x: x + gain(t, x) * [0, 1]),
        ],
        names=["spot", "sum"],
    )


def phoenix(coupon: float = 0.025) -> Problem:
    """An autocallable on the worst of three assets, with conditional coupons"""
    quarters = _even(4, 1)

    def above(level: float, x: tf.Tensor) -> tf.Tensor:
        return tf.cast(tf.reduce_min(x, 1) > level, x.dtype)

    return Problem(
        **_market([1, 1, 1], [0.2, 0.25, 0.3], 0.03),
        horizon=1,
        correlation=0.5 + 0.5 * np.eye(3),
        terminal=lambda x: 1 - (1 - above(0.7, x)) * (1 - tf.reduce_min(x, 1)),
        events=[
            Event(quarters, pay=lambda t, x: coupon * above(0.8, x)),
            Event(quarters[:-1], pay=lambda t, x: above(1, x), ends=lambda t, x: above(1, x)),
        ],
    )


def convertible(spot: float = 90.0) -> Problem:
    """A bond with coupons, which the holder may convert and the issuer may call"""
    months = _even(36, 3)

    def rule(t: float, s: np.ndarray, after: After) -> np.ndarray:
        month, value = round(12 * t), after(s)
        value = np.minimum(value, np.maximum(s, 110)) if 12 <= month < 36 else value
        return (month % 3 == 0) + np.maximum(value, s)

    return Problem(
        **_market([spot], [0.3], 0.03, 0.02),
        horizon=3,
        terminal=lambda x: tf.maximum(x, 100),
        events=[
            Event(months[2::3], pay=1),
            Event(months[:-1], pay=lambda t, x: x, ends=True, choice="holder"),
            Event(months[11:-1], pay=lambda t, x: tf.maximum(x, 110), ends=True, choice="issuer"),
        ],
        exact=dated_price(lambda s: np.maximum(s, 100), rule, months, 100, 0.03, 0.01, 0.3, 3),
    )


def swing(rights: int = 3, dates: int = 50) -> Problem:
    """Calls on a price that reverts within days, of which the holder may take a few"""
    days, speed = np.arange(validation.integer("dates", dates, 1, MAX_DATES - 1) + 1), np.log(10)
    noise = 0.5 * (2 * speed / (1 - 0.1**2)) ** 0.5

    def pay(t: tf.Tensor, x: tf.Tensor) -> tf.Tensor:
        return tf.minimum(x[:, 1:], 1) * tf.nn.relu(tf.exp(x[:, :1]) - 1)

    def use(t: tf.Tensor, x: tf.Tensor) -> tf.Tensor:
        return tf.concat([x[:, :1], tf.nn.relu(x[:, 1:] - 1)], 1)

    return Problem(
        x0=[0, rights],
        horizon=dates,
        drift=lambda t, x, y, z: x * [-speed, 0],
        diffusion=[[noise], [0]],
        terminal=lambda x: 0.0,
        events=[Event(days, pay, use, choice="holder")],
        names=["log_price", "rights"],
    )


def gas_store(dates: int = 12) -> Problem:
    """A store of four units, which may buy one and sell one on each date at a seasonal price"""
    days = _even(dates, 1) - 1 / dates

    def trade(units: Callable[[tf.Tensor], tf.Tensor]) -> Event:
        def pay(t: tf.Tensor, x: tf.Tensor) -> tf.Tensor:
            return -20 * tf.exp(x[:, :1] + 0.2 * tf.cos(2 * np.pi * t)) * units(x[:, 1:])

        return Event(days, pay, lambda t, x: x + units(x[:, 1:]) * [0, 1], choice="holder")

    return Problem(
        x0=[0, 2],
        horizon=1,
        drift=lambda t, x, y, z: x * [-4, 0],
        diffusion=[[0.6], [0.0]],
        terminal=lambda x: 0.0,
        events=[
            trade(lambda held: tf.minimum(4 - held, 1)),
            trade(lambda held: -tf.minimum(held, 1)),
        ],
        names=["log_price", "stored"],
    )


def annuity() -> Problem:
    """An account with a guarantee, whose holder may surrender or withdraw each year"""
    years = np.arange(1, 10)

    def withdrawal(t: tf.Tensor, x: tf.Tensor) -> tf.Tensor:
        return tf.minimum(x[:, 1:], 10)

    return Problem(
        **_market([100, 100], [0.2], 0, -0.04),
        horizon=10,
        terminal=lambda x: tf.reduce_max(x, 1),
        events=[
            Event(years, lambda t, x: 0.95 * x[:, 0], ends=True, choice="holder"),
            Event(
                years, withdrawal, lambda t, x: tf.nn.relu(x - withdrawal(t, x)), choice="holder"
            ),
        ],
        names=["account", "guarantee"],
    )


def reverse_convertible(dim: int = 5, days: int = 252) -> Problem:
    """A callable note that repays the worst asset if any has closed below a barrier"""
    months, is_price = _even(12, 1), np.arange(dim + 1) < dim

    def worst(x: tf.Tensor) -> tf.Tensor:
        return tf.reduce_min(x[:, :dim], 1, keepdims=True)

    def watch(t: tf.Tensor, x: tf.Tensor) -> tf.Tensor:
        breached = tf.cast(worst(x) <= 70, x.dtype)
        return tf.concat([x[:, :dim], x[:, dim:] + (1 - x[:, dim:]) * breached], 1)

    return Problem(
        **_market([*[100] * dim, 0], [0.2] * dim, 0),
        horizon=1,
        correlation=0.1 + 0.9 * np.eye(dim),
        terminal=lambda x: 100 - x[:, dim:] * tf.nn.relu(100 - worst(x)),
        events=[
            Event([0.5], move=lambda t, x: x * (1 - 0.05 * is_price)),
            Event(_even(days, 1), move=watch),
            Event(months, pay=7 / 12),
            Event(months[:-1], pay=100, ends=True, choice="issuer"),
        ],
    )
