"""Two notes by plain Monte Carlo, with regression for the issuer's call and bumps for Du.

Prices are proportional to their spots, so one sample of returns serves every point and bump.
"""

import itertools
import time
from collections.abc import Callable

import numpy as np

Payoffs = Callable[[np.ndarray], np.ndarray]  # From the spots (d,), one for each pair of paths.
Note = Callable[[float, int, np.random.Generator], Payoffs]  # From t, the pairs and their noise.
_BUMP = 0.01  # Of a spot, to each side.
_PAIRS = 100_000


def _returns(
    t: float, dates: np.ndarray, covariance: np.ndarray, rate: float, normal: np.ndarray
) -> np.ndarray:
    """From t to each date, (2 n, dates, d). The second n paths mirror the first."""
    steps = np.diff(dates, prepend=t)[:, None]
    noise = (normal @ np.linalg.cholesky(covariance).T * steps**0.5).cumsum(1)
    return np.exp(
        np.concatenate([noise, -noise]) + np.outer(dates - t, rate - np.diag(covariance) / 2)
    )


def _paired(payoffs: np.ndarray) -> np.ndarray:
    return payoffs.reshape(2, -1).mean(0)


def phoenix(t: float, pairs: int, rng: np.random.Generator) -> Payoffs:
    """For a t before its first date."""
    dates, sigma = np.arange(1, 5) / 4, np.array([0.2, 0.25, 0.3])
    covariance = np.outer(sigma, sigma) * (0.5 + 0.5 * np.eye(3))
    returns = _returns(t, dates, covariance, 0.03, rng.standard_normal((pairs, 4, 3)))
    by_asset, discounts = returns.transpose(2, 1, 0).copy(), np.exp(-0.03 * (dates - t))

    def payoffs(spots: np.ndarray) -> np.ndarray:
        worst = (by_asset * spots[:, None, None]).min(0)
        value = np.where(worst[3] > 0.7, 1, worst[3]) * discounts[3]
        for date in (3, 2, 1, 0):
            if date < 3:
                value = np.where(worst[date] > 1, discounts[date], value)
            value += 0.025 * discounts[date] * (worst[date] > 0.8)
        return _paired(value)

    return payoffs


class ReverseConvertible:
    """For a t before its first coupon, with the barrier not yet touched.

    The issuer's rule is fitted on a sample of its own, so a price bounds the value from above.
    """

    def __init__(self, dim: int, pairs: int = _PAIRS) -> None:
        self._dim, self._rule = dim, dict[tuple[int, bool], np.ndarray]()
        self(0.0, pairs, np.random.default_rng(0))(np.full(dim, 100.0))

    def __call__(self, t: float, pairs: int, rng: np.random.Generator) -> Payoffs:
        days, covariance = np.arange(1, 253) / 252, 0.04 * (0.1 + 0.9 * np.eye(self._dim))
        days = days[days > t]
        months = np.arange(len(days))[::-21][::-1]
        closes, lows = list[np.ndarray](), list[np.ndarray]()
        for size in np.diff(np.linspace(0, pairs, 2 + pairs // 1000, dtype=int)):
            normal = rng.standard_normal((size, len(days), self._dim))
            returns = _returns(t, days, covariance, 0, normal)
            returns *= np.where(days >= 0.5, 0.95, 1)[:, None]
            for kept, each in ((closes, returns), (lows, np.minimum.accumulate(returns, 1))):
                kept.append(each[:, months].reshape(2, size, 12, -1))
        close, low = (np.concatenate(v, 1).reshape(2 * pairs, 12, -1) for v in (closes, lows))
        return lambda spots: _paired(self._paid(close * spots, (low * spots).min(2) <= 70))

    def _paid(self, prices: np.ndarray, touched: np.ndarray) -> np.ndarray:
        worst = np.sort(prices, 2)[..., :3]
        value = np.where(touched[:, -1], worst[:, -1, 0].clip(max=100), 100) + 7 / 12
        for month in range(10, -1, -1):
            for flag in (False, True):
                # With an asset this low, the issuer is better off to keep the note.
                rows = np.flatnonzero((touched[:, month] == flag) & (worst[:, month, 0] > 80))
                basis = cubics(80 / worst[rows, month])
                if (month, flag) not in self._rule:
                    enough = len(rows) > 10 * basis.shape[1]
                    fit = np.linalg.lstsq(basis, value[rows], rcond=None)[0] if enough else 0
                    self._rule[month, flag] = fit * np.ones(basis.shape[1])
                value[rows[basis @ self._rule[month, flag] > 100]] = 100
            value += 7 / 12
        return value


def cubics(x: np.ndarray) -> np.ndarray:
    """All monomials in the columns of x, up to the third degree."""
    terms = (itertools.combinations_with_replacement(range(x.shape[1]), k) for k in range(4))
    return np.stack([x[:, list(term)].prod(1) for term in itertools.chain(*terms)], 1)


def samples(payoffs: Payoffs, spots: np.ndarray) -> np.ndarray:
    """Of the price and then of each delta, (1 + d, pairs)."""
    bumps = np.diag(_BUMP * spots)
    deltas = [(payoffs(spots + b) - payoffs(spots - b)) / (2 * b.sum()) for b in bumps]
    return np.stack([payoffs(spots), *deltas])


def seconds(
    note: Note, t: float, spots: np.ndarray, errors: np.ndarray, points: int
) -> tuple[float, float]:
    """For prices alone, and with all deltas, at `points` like these spots.

    Each 95% bound is to be within its entry of `errors`. The time is scaled from one sample's.
    """
    clock = [time.perf_counter()]
    payoffs = note(t, _PAIRS, np.random.default_rng(1))
    clock.append(time.perf_counter())
    found = samples(payoffs, spots)
    drawing, pricing = np.diff([*clock, time.perf_counter()])
    factors = (1.96 * found.std(1) / errors) ** 2 / _PAIRS
    alone = (drawing + points * pricing / (1 + 2 * len(spots))) * factors[0]
    return alone, (drawing + points * pricing) * factors.max()
