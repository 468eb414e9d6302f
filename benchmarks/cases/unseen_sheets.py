"""Dated contracts of kinds that the catalogue lacks. No default was chosen on them."""

from collections.abc import Callable
from typing import Any

import numpy as np
import tensorflow as tf
from scipy import stats

from benchmarks import sampled_sheets
from fbsnns import Event, Problem
from fbsnns.problems.references import black_scholes

RATE, SIGMA = 0.04, 0.3
MONTHS, WEEKS = np.arange(1, 13) / 12, np.arange(1, 53) / 52


def _on_a_share(*memory: float, **terms: Any) -> Problem:
    """A share at 100 for a year, and after it states that only events change."""
    is_price = np.arange(1 + len(memory)) == 0
    return Problem(
        x0=[100, *memory],
        horizon=1,
        drift=lambda t, x, y, z: RATE * is_price * x,
        diffusion=lambda t, x, y: SIGMA * is_price * x,
        generator=lambda t, x, y, z: RATE * y,
        **terms,
    )


def _call(spot: Any, strike: Any, left: Any) -> Any:
    return black_scholes(spot, strike, left, RATE, RATE, SIGMA)


def _where(holds: tf.Tensor, x: tf.Tensor) -> tf.Tensor:
    return tf.cast(holds, x.dtype)


def _sampled(dates: np.ndarray, paid: Callable[[np.ndarray], np.ndarray]) -> float:
    """The mean of what is `paid` on Sobol paths of the share, (paths, dates)."""

    def one(seed: int) -> np.ndarray:
        return paid(100 * sampled_sheets.prices(seed, [SIGMA], 0, RATE, dates)[..., 0])

    return sampled_sheets.value(one)[0]


def _paid_at(t: float, pay: Callable[[np.ndarray], np.ndarray]) -> float:
    normal = np.linspace(-9, 9, 200_001)
    spots = 100 * np.exp((RATE - SIGMA**2 / 2) * t + SIGMA * t**0.5 * normal)
    return float(np.exp(-RATE * t) * np.average(pay(spots), weights=stats.norm.pdf(normal)))


def instalment() -> Problem:
    """A call whose holder must pay 6 after five months, or give it up"""
    return _on_a_share(
        terminal=lambda x: tf.nn.relu(x - 100),
        events=[Event([5 / 12], ends=True, choice="holder"), Event([5 / 12], pay=-6)],
    )


def instalment_value() -> float:
    return _paid_at(5 / 12, lambda spot: (_call(spot, 100, 7 / 12) - 6).clip(0))


def chooser() -> Problem:
    """A call at 105, which its holder may turn into a put at 95 after three months"""

    def terminal(x: tf.Tensor) -> tf.Tensor:
        return (1 - x[:, 1]) * tf.nn.relu(x[:, 0] - 105) + x[:, 1] * tf.nn.relu(95 - x[:, 0])

    turn = Event([0.25], move=lambda t, x: x * [1, 0] + [0, 1], choice="holder")
    return _on_a_share(0, terminal=terminal, events=[turn])


def chooser_value() -> float:
    def better(spot: np.ndarray) -> np.ndarray:
        put = _call(spot, 95, 0.75) - spot + 95 * np.exp(-RATE * 0.75)
        return np.maximum(_call(spot, 105, 0.75), put)

    return _paid_at(0.25, better)


def lookback() -> Problem:
    """The highest month-end price, or the first, less the last"""
    fixing = Event(MONTHS, move=lambda t, x: tf.maximum(x, x[:, :1]))
    return _on_a_share(100, terminal=lambda x: x[:, 1] - x[:, 0], events=[fixing])


def lookback_value() -> float:
    """By Spitzer's identity: n m(n) = Σ a(k) m(n − k), for the mean m(n) of the highest price."""
    floored = 1 + np.exp(RATE * MONTHS) * _call(1, 1, MONTHS)  # a(k), the mean of max(S(k), 1).
    means = [1.0]
    for n in range(1, len(MONTHS) + 1):
        means.append(floored[:n] @ means[::-1] / n)
    return float(100 * (np.exp(-RATE) * means[-1] - 1))


def accumulator() -> Problem:
    """Buys a share at 90 each month, or two if it is lower, until a month ends above 110"""

    def purchase(t: tf.Tensor, x: tf.Tensor) -> tf.Tensor:
        return x - 90 - tf.nn.relu(90 - x)

    events = [Event(MONTHS, ends=lambda t, x: x > 110), Event(MONTHS, pay=purchase)]
    return _on_a_share(terminal=lambda x: 0 * x, events=events)


def accumulator_value() -> float:
    def paid(spots: np.ndarray) -> np.ndarray:
        shares = np.where(spots < 90, 2, 1) * ((spots > 110).cumsum(1) == 0)
        return (shares * (spots - 90)) @ np.exp(-RATE * MONTHS)

    return _sampled(MONTHS, paid)


def variance_call() -> Problem:
    """A call on the sum of twelve squared monthly log returns"""

    def fixing(t: tf.Tensor, x: tf.Tensor) -> tf.Tensor:
        spot, last, total = tf.unstack(x, axis=1)
        return tf.stack([spot, spot, total + tf.math.log(spot / last) ** 2], 1)

    events = [Event(MONTHS, move=fixing)]
    return _on_a_share(100, 0, terminal=lambda x: tf.nn.relu(x[:, 2] - 0.08), events=events)


def variance_call_value() -> float:
    """The sum is a multiple of a noncentral χ²."""
    law = stats.ncx2(12, (RATE / SIGMA - SIGMA / 2) ** 2, scale=SIGMA**2 / 12)
    return float(np.exp(-RATE) * law.expect(lambda total: total - 0.08, lb=0.08))


def range_accrual() -> Problem:
    """Pays 0.2 for each week that ends between 90 and 115"""
    coupon = Event(WEEKS, pay=lambda t, x: 0.2 * _where((x > 90) & (x < 115), x))
    return _on_a_share(terminal=lambda x: 0 * x, events=[coupon])


def range_accrual_value() -> float:
    law = stats.norm(np.log(100) + (RATE - SIGMA**2 / 2) * WEEKS, SIGMA * WEEKS**0.5)
    return float(0.2 * np.exp(-RATE * WEEKS) @ (law.cdf(np.log(115)) - law.cdf(np.log(90))))


def parisian() -> Problem:
    """A call that ends on the third week that closes below 90, whether in a row or not"""
    count = Event(WEEKS, move=lambda t, x: x + _where(x[:, :1] < 90, x) * [0, 1])
    events = [count, Event(WEEKS, ends=lambda t, x: x[:, 1] > 2.5)]
    return _on_a_share(0, terminal=lambda x: tf.nn.relu(x[:, 0] - 100), events=events)


def parisian_value() -> float:
    def paid(spots: np.ndarray) -> np.ndarray:
        return ((spots < 90).sum(1) < 3) * (spots[:, -1] - 100).clip(0)

    return float(np.exp(-RATE) * _sampled(WEEKS, paid))


def memory_coupon() -> Problem:
    """A month that ends above 95 pays 1, and 1 more for each month that was missed since"""

    def coupon(t: tf.Tensor, x: tf.Tensor) -> tf.Tensor:
        return _where(x[:, 0] > 95, x) * (1 + x[:, 1])

    def missed(t: tf.Tensor, x: tf.Tensor) -> tf.Tensor:
        return tf.stack([x[:, 0], 1 + x[:, 1] - coupon(t, x)], 1)

    return _on_a_share(0, terminal=lambda x: 0.0, events=[Event(MONTHS, coupon, missed)])


def memory_coupon_value() -> float:
    def paid(spots: np.ndarray) -> np.ndarray:
        so_far = np.maximum.accumulate((spots > 95) * np.arange(1, 13), 1)
        return np.diff(so_far, prepend=0) @ np.exp(-RATE * MONTHS)

    return _sampled(MONTHS, paid)


def ladder() -> Problem:
    """A call that pays at least 10 once a week has closed above 110, and 20 above 120"""

    def lock(t: tf.Tensor, x: tf.Tensor) -> tf.Tensor:
        rung = 10 * (_where(x[:, 0] > 110, x) + _where(x[:, 0] > 120, x))
        return tf.stack([x[:, 0], tf.maximum(x[:, 1], rung)], 1)

    events = [Event(WEEKS, move=lock)]
    return _on_a_share(0, terminal=lambda x: tf.maximum(x[:, 0] - 100, x[:, 1]), events=events)


def ladder_value() -> float:
    def paid(spots: np.ndarray) -> np.ndarray:
        return np.maximum(spots[:, -1] - 100, 10 * np.digitize(spots.max(1), [110, 120]))

    return float(np.exp(-RATE) * _sampled(WEEKS, paid))


def shout() -> Problem:
    """A call whose holder may once, at a month's end, cash its gain and move its strike up"""

    def gain(t: tf.Tensor, x: tf.Tensor) -> tf.Tensor:
        return x[:, 2:] * tf.nn.relu(x[:, :1] - x[:, 1:2])

    def restrike(t: tf.Tensor, x: tf.Tensor) -> tf.Tensor:
        return x * [1, 1, 0] + gain(t, x) * [0, 1, 0]

    events = [Event(MONTHS[:-1], gain, restrike, choice="holder")]
    return _on_a_share(100, 1, terminal=lambda x: tf.nn.relu(x[:, 0] - x[:, 1]), events=events)


def shout_value() -> float:
    """By the trapezoidal rule on a grid of log prices. A shout leaves a plain call."""
    logs = np.linspace(-2, 2, 4001)
    spots, law = 100 * np.exp(logs), stats.norm((RATE - SIGMA**2 / 2) / 12, SIGMA / 12**0.5)
    month = np.exp(-RATE / 12) * law.pdf(logs - logs[:, None]) * (logs[1] - logs[0])
    value, strikes = _call(spots, 100, 1 / 12), spots.clip(100)
    for t in MONTHS[-2::-1]:
        value = month @ np.maximum(value, strikes - 100 + _call(spots, strikes, 1 - t))
    return float(value[len(logs) // 2])


_CONTRACTS = [
    (instalment, instalment_value),
    (chooser, chooser_value),
    (lookback, lookback_value),
    (accumulator, accumulator_value),
    (variance_call, variance_call_value),
    (range_accrual, range_accrual_value),
    (parisian, parisian_value),
    (memory_coupon, memory_coupon_value),
    (ladder, ladder_value),
    (shout, shout_value),
]
PROBLEMS = {build.__name__.replace("_", "-"): build for build, _ in _CONTRACTS}
START_VALUES = dict(zip(PROBLEMS, (value for _, value in _CONTRACTS), strict=True))
