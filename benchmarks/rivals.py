"""Early exercise, control and dated events, each beside the methods that are usual for it."""

import multiprocessing
import sys
import time
from collections.abc import Callable
from concurrent.futures import ProcessPoolExecutor
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import QuantLib as ql  # noqa: N813

import fbsnns
from benchmarks import control_references, dated_rivals, measure
from benchmarks.budget import budget_seconds

FITTED, PRICED = 200_000, 2_000_000
# The scenarios of a note lie two weeks ahead, between two daily closes. A few of them are checked.
SCENARIOS, CHECKED, AHEAD = 1000, 3, 10.5 / 252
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
        return np.column_stack([dated_rivals.cubics(x), x[:, 0] ** 4, x[:, 0] ** 5])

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


def quantlib_put() -> float:
    return _put(40, 360, ql.FdBlackScholesVanillaEngine(_asset(36, 0.06, 0), 4000, 1000))


def quantlib_heston() -> float:
    quote = ql.QuoteHandle(ql.SimpleQuote(10))
    process = ql.HestonProcess(_curve(0.1), _curve(0), quote, 0.0625, 5, 0.16, 0.9, 0.1)
    return _put(10, 90, ql.FdHestonVanillaEngine(ql.HestonModel(process), 400, 300, 60))


def quantlib_max_call() -> float:
    payoff = ql.MaxBasketPayoff(ql.PlainVanillaPayoff(ql.Option.Call, 100))
    option = ql.BasketOption(payoff, ql.BermudanExercise([TODAY + 120 * n for n in range(1, 10)]))
    assets = _asset(100, 0.05, 0.1), _asset(100, 0.05, 0.1)
    option.setPricingEngine(ql.Fd2dBlackScholesVanillaEngine(*assets, 0.0, 300, 300, 180))
    return option.NPV()


CONTESTS: list[tuple[str, dict[str, Any], Callable[[], float] | None]] = [
    ("american-put", {}, quantlib_put),
    ("american-heston", {}, quantlib_heston),
    ("bermudan-max-call", {"dim": 2}, quantlib_max_call),
    ("bermudan-max-call", {"dim": 5}, None),
    ("bermudan-max-call", {"dim": 50}, None),
]


def stopping() -> None:
    ql.Settings.instance().evaluationDate = TODAY
    budget, rows = budget_seconds(), []
    for name, parameters, quantlib in CONTESTS:
        ours = measure.in_new_process(name, parameters)
        results = [("fbsnns", ours["value"], ours["lower"], ours["upper"], ours["seconds"])]
        if quantlib:
            start = time.perf_counter()
            results.append(("QuantLib", quantlib(), np.nan, np.nan, time.perf_counter() - start))
        if parameters:
            start = time.perf_counter()
            value, error = longstaff_schwartz(parameters["dim"])
            seconds = time.perf_counter() - start
            results.append(("Longstaff-Schwartz", value, value - 2 * error, np.nan, seconds))
        low, high = measure.true_range(name, fbsnns.problems.get(name, **parameters))
        for method, value, lower, upper, seconds in results:
            figures = {"value": value, "lower": lower, "upper": upper}
            rows.append(
                {
                    "problem": ours["problem"],
                    "method": method,
                    **{key: "" if np.isnan(v) else f"{v:.6g}" for key, v in figures.items()},
                    "from the reference": max(value - high, low - value, 0) / low,
                    "seconds": f"{seconds:.1f}",
                }
            )
    measure.report("rivals", pd.DataFrame(rows), f"One budget: {budget:.0f} s.")


def control() -> None:
    rows = []
    for name in ("pendulum", "cart-pole", "quadcopter"):
        ours = measure.in_new_process(name, {})
        results = [("fbsnns", ours["cost"], ours["cost bound"], ours["seconds"], ours["action"])]
        start = time.perf_counter()
        if name in control_references.SYSTEMS:
            _, cost, error = control_references.ilqr(name)
            results.append(("iLQR", cost, 2 * error, time.perf_counter() - start, np.nan))
        else:
            cost = control_references.pendulum_on_a_grid(flat=False)
            results.append(("grid", cost, np.nan, time.perf_counter() - start, np.nan))
        rows += [(name, who, f"{cost:.6g}", *rest) for who, cost, *rest in results]
    columns = ["problem", "method", "cost", "bound", "seconds", "ms an action"]
    measure.report("control-rivals", pd.DataFrame(rows, columns=columns))


class _Contest(NamedTuple):
    name: str
    note: Callable[[], dated_rivals.Note]
    spots: np.ndarray
    by_sampling: bool  # Whether Monte Carlo judges the scenarios, for a check takes minutes.


NOTES = [
    _Contest("phoenix", lambda: dated_rivals.phoenix, np.ones(3), False),
    _Contest(
        "reverse-convertible", lambda: dated_rivals.ReverseConvertible(5), np.full(5, 100.0), True
    ),
]


def _solved(number: int) -> list[tuple[int, float, np.ndarray, float]]:
    """The points, their time, the bounds on the price and each delta there, and the seconds."""
    name, note, spots, by_sampling = NOTES[number]
    assets, start = len(spots), time.perf_counter()
    solution = fbsnns.solve(fbsnns.problems.get(name), verbose=0)
    solving = time.perf_counter() - start
    print(solution, file=sys.stderr)
    x = solution.paths(SCENARIOS, times=[AHEAD]).x[:, -1]
    start = time.perf_counter()
    network = np.column_stack([solution.value(AHEAD, x), solution.gradient(AHEAD, x)[:, :assets]])
    reading, errors = time.perf_counter() - start, []
    sampled = note()(AHEAD, FITTED, np.random.default_rng(2)) if by_sampling else None
    for point, ours in zip(x[:CHECKED], network, strict=False):
        if sampled:
            found = dated_rivals.samples(sampled, point[:assets])
            truth, bound = found.mean(1), 1.96 * found.std(1) / FITTED**0.5
        else:
            check = solution.check(AHEAD, point)
            truth = np.append(check.value, check.gradient)
            bound = np.append(check.error, check.gradient_error)
        errors.append(np.abs(ours - truth) + bound)
    return [
        (1, 0.0, np.append(solution.y0_error, solution.z0_error[:assets]), solving),
        (SCENARIOS, AHEAD, np.mean(errors, 0), solving + reading),
    ]


def dated() -> None:
    rows = []
    for number, (name, prepare, spots, _) in enumerate(NOTES):
        with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
            results = pool.submit(_solved, number).result()
        start = time.perf_counter()
        note = prepare()
        fitting = time.perf_counter() - start
        for points, t, errors, seconds in results:
            theirs = fitting + np.array(dated_rivals.seconds(note, t, spots, errors, points))
            rows.append((name, points, errors[0], errors[1:].max(), seconds, *theirs))
    columns = ["problem", "points", "price's bound", "deltas' bound", "seconds"]
    columns += ["Monte Carlo: prices", "Monte Carlo: with deltas"]
    measure.report("dated-rivals", pd.DataFrame(rows, columns=columns))


if __name__ == "__main__":
    contests: dict[str, Callable[[], None]] = {
        "stopping": stopping,
        "control": control,
        "dated": dated,
    }
    if unknown := set(sys.argv[1:]) - set(contests):
        sys.exit(f"No contest {', '.join(sorted(unknown))}. There are {', '.join(contests)}.")
    for contest in sys.argv[1:] or contests:
        contests[contest]()
