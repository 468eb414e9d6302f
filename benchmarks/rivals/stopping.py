"""Early exercise by Longstaff and Schwartz's regression, and by QuantLib's finite differences."""

from typing import Any

import numpy as np
import QuantLib as ql  # noqa: N813

from benchmarks.rivals import notes

FITTED, PRICED = 200_000, 2_000_000
TODAY, DAYS = ql.Date(1, 1, 2025), ql.Actual360()


def longstaff_schwartz(dim: int, seed: int = 0) -> tuple[float, float]:
    """The max-call's value under a fitted rule, on fresh paths, and its standard error.

    The basis is all monomials up to the third degree in the four highest prices, and two more
    powers of the highest. Only paths in the money are fitted.
    """
    rng, discount = np.random.default_rng(seed), np.exp(-0.05 / 3)

    def highest(n: int) -> np.ndarray:
        moves = (-0.07 / 3 + 0.2 / 3**0.5 * rng.standard_normal((9, n, dim), "float32")).cumsum(0)
        return np.exp(np.sort(moves, -1)[..., :-5:-1]).astype(float)

    def basis(x: np.ndarray) -> np.ndarray:
        return np.column_stack([notes.cubics(x), x[:, 0] ** 4, x[:, 0] ** 5])

    rule: dict[int, np.ndarray] = {}

    def earnings(prices: np.ndarray) -> np.ndarray:
        rewards = 100 * (prices[..., 0] - 1).clip(0)
        earned = discount * rewards[-1]
        for date in range(7, -1, -1):
            rows = np.flatnonzero(rewards[date])
            design = basis(prices[date, rows])
            if date not in rule:
                rule[date] = np.linalg.lstsq(design, earned[rows], rcond=None)[0]
            rows = rows[rewards[date, rows] > design @ rule[date]]
            earned[rows] = rewards[date, rows]
            earned *= discount
        return earned

    earnings(highest(FITTED))
    earned = np.concatenate([earnings(highest(FITTED)) for _ in range(PRICED // FITTED)])
    return earned.mean(), earned.std() / len(earned) ** 0.5


def _curve(rate: float) -> Any:
    return ql.YieldTermStructureHandle(ql.FlatForward(TODAY, rate, DAYS))


def _asset(spot: float, rate: float, dividend: float) -> Any:
    volatility = ql.BlackVolTermStructureHandle(
        ql.BlackConstantVol(TODAY, ql.NullCalendar(), 0.2, DAYS)
    )
    quote = ql.QuoteHandle(ql.SimpleQuote(spot))
    return ql.BlackScholesMertonProcess(quote, _curve(dividend), _curve(rate), volatility)


def _put(strike: float, days: int, engine: Any) -> float:
    payoff = ql.PlainVanillaPayoff(ql.Option.Put, strike)
    option = ql.VanillaOption(payoff, ql.AmericanExercise(TODAY, TODAY + days))
    option.setPricingEngine(engine)
    return option.NPV()


def _american_put() -> float:
    return _put(40, 360, ql.FdBlackScholesVanillaEngine(_asset(36, 0.06, 0), 4000, 1000))


def _heston() -> float:
    quote = ql.QuoteHandle(ql.SimpleQuote(10))
    process = ql.HestonProcess(_curve(0.1), _curve(0), quote, 0.0625, 5, 0.16, 0.9, 0.1)
    return _put(10, 90, ql.FdHestonVanillaEngine(ql.HestonModel(process), 400, 300, 60))


def _max_call() -> float:
    payoff = ql.MaxBasketPayoff(ql.PlainVanillaPayoff(ql.Option.Call, 100))
    option = ql.BasketOption(payoff, ql.BermudanExercise([TODAY + 120 * n for n in range(1, 10)]))
    assets = _asset(100, 0.05, 0.1), _asset(100, 0.05, 0.1)
    option.setPricingEngine(ql.Fd2dBlackScholesVanillaEngine(*assets, 0.0, 300, 300, 180))
    return option.NPV()


def quantlib(name: str) -> float:
    ql.Settings.instance().evaluationDate = TODAY
    prices = {
        "american-put": _american_put,
        "american-heston": _heston,
        "bermudan-max-call": _max_call,
    }
    return prices[name]()
