"""The cases of `make bench` and `make contracts` with their limits, and what is hard in some."""

from typing import Any

from benchmarks.run import Case

GREEKS = {"z0": 1e-3, "d2u": 1e-2}
KINKED = {"l2": 1e-4, **GREEKS}


def _case(
    name: str,
    errors: dict[str, float],
    parameters: dict[str, Any] | None = None,
    budgets: float = 1,
    gb: float = 2,
) -> Case:
    return Case(name, parameters or {}, limits={**errors, "budgets": budgets, "gb": gb})


CASES = [
    _case("bsb", {"l2": 1e-5}),
    _case("hjb", {"l2": 1e-4}),
    _case("allen-cahn", {"y0": 1e-4}),
    _case("bsb-uneven", {"l2": 1.5e-4}),
    _case("hjb-uneven", {"l2": 3e-4}),
    _case("allen-cahn-100", {"y0": 5e-4}),
    _case("reaction-diffusion", {"l2": 1e-3}),
    _case("bender-zhang", {"l2": 1e-5}),
    _case("bender-zhang", {"l2": 2e-4}, {"dim": 100}),
    _case("geometric-basket", {"l2": 3e-4, "y0": 1e-3, "z0": 1e-3}, gb=2.5),
    _case("bergman", {**KINKED, "y0": 1e-3}, gb=2.5),
    _case("default-risk", {"y0": 1e-3}),
    _case("different-rates", {"y0": 2e-3}),
    _case("barenblatt", {"l2": 1e-4}, gb=4),
    _case("barenblatt", {"l2": 1e-3}, {"dim": 100}, budgets=4, gb=4),
    _case("uncertain-volatility", {**KINKED, "y0": 3e-3}, gb=2.5),
    _case("g-brownian", {"y0": 1e-3}, gb=4),
    _case("merton", {"l2": 1e-3}, gb=4),
    _case("lq-control", {"l2": 1e-3, "rollout": 1e-3}, gb=4),
    *(_case("hjb-control", {"y0": 1e-3}, {"strength": value}, gb=4) for value in (1, 10, 50)),
    _case("bounded-control", {"y0": 3e-3}, gb=4),
    _case("heston", {"l2": 3e-4, **GREEKS}, gb=2.5),
    _case("asian", {"l2": 5e-4, **GREEKS}, gb=2.5),
    _case("best-of", {"l2": 5e-3}, gb=2.5),
    _case("put-family", {"box mean": 5e-5}, gb=2.5),
    _case("basket-family", {"l2": 1e-3, "box l2": 1e-3, "sensitivity": 1e-2}, gb=2.5),
    _case("exchange", KINKED, gb=2.5),
    _case("straddles", {"l2": 1e-4, "z0": 1e-3}, gb=2.5),
    _case("digital", {"l2": 3e-4, "z0": 1e-3}, gb=2.5),
    _case("consumption", {"l2": 2e-3}, gb=2.5),
    _case("strong-control", {"l2": 2e-3}, gb=2.5),
    _case("rotated", {"l2": 3e-4}, gb=2.5),
    _case("portfolio", {"l2": 1e-3, "weights": 1e-2}, gb=4),
    _case("capped-portfolio", {"l2": 1e-3, "weights": 1e-2}, gb=4),
]
STOPPING: list[Any] = [
    *(("american-put", {"y0": 2e-4, "width": 2e-3, "l2": 3e-4}, o) for o in ({}, {"dates": 50})),
    ("american-heston", {"y0": 5e-4, "width": 3e-3}, {}),
    *(("american-geometric", {"y0": 1e-3, "width": 5e-3}, {"dim": d}) for d in (20, 100)),
    *(("bermudan-max-call", {"width": 2e-3}, {"dim": d}) for d in (2, 5, 50)),
    ("bermudan-max-call", {"width": 3e-3}, {"dim": 5, "low": 0.08, "high": 0.4}),
    ("bermudan-max-call", {"width": 3e-3}, {"dim": 20, "low": 0.125, "high": 0.6}),
]
CASES += [_case(name, {**limits, "outside": 0}, own, 2, 4) for name, limits, own in STOPPING]
CASES += [
    *(_case("knock-out", {"y0": 3e-4, "l2": 1e-3}, {"barrier": b}, gb=4) for b in (95, 105)),
    _case("double-knock-out", {"y0": 3e-4, "l2": 1e-3}, gb=4),
    _case("basket-knock-out", {"y0": 1e-3, "l2": 2e-3}, gb=4),
    _case("ball", {"y0": 1e-3, "l2": 2e-3}, gb=4),
    _case("merton-jumps", {"y0": 3e-4, "l2": 1e-3}, gb=4),
    _case("merton-jumps", {"y0": 1e-3}, {"american_put": 1}, gb=4),
    _case("kou", {"y0": 5e-4}, gb=4),
    _case("jump-basket", {"y0": 5e-4, "l2": 2e-3}, gb=4),
]
SHEETS: list[Any] = [
    ("discrete-barrier", {"y0": 1e-4, "l2": 3e-4, "z0": 2e-3}, {"dates": 25}, 0.5),
    ("discrete-barrier", {"y0": 3e-4, "z0": 2e-3}, {"dates": 125}, 1),
    ("dividends", {"y0": 5e-5, "l2": 2e-4, "z0": 2e-3}, {}, 0.5),
    ("discrete-asian", {"y0": 2e-4}, {}, 0.5),
    ("cliquet", {"y0": 2e-4}, {}, 0.5),
    ("cliquet", {"y0": 2e-3}, {"low": 0.22, "high": 0.27}, 1),
    ("target-redemption", {"y0": 1e-3}, {}, 0.5),
    ("phoenix", {"y0": 1e-4}, {}, 0.5),
    *(("swing", {"y0": 1e-3}, {"rights": rights}, 1) for rights in (3, 10)),
    *((name, {"y0": 1e-3}, {}, 1) for name in ("gas-store", "annuity")),
    ("convertible", {"y0": 2e-4, "z0": 2e-3}, {}, 0.5),
    ("reverse-convertible", {"width": 5e-4, "outside": 0}, {"dim": 5}, 3),
    ("reverse-convertible", {"width": 3e-3, "outside": 0}, {"dim": 30}, 3),
]
CASES += [_case(name, targets, own, budgets, 3) for name, targets, own, budgets in SHEETS]
CASES += [
    _case("far-well", {"y0": 1e-3}, gb=3),
    _case("pendulum", {"cost": 23.9}, gb=3),
    _case("flat-pendulum", {"cost": 1.316}, gb=3),
    _case("cart-pole", {"cost": 45.65}, gb=3),
    _case("quadcopter", {"value": 2184}, gb=3),
    _case("quadcopter", {"value": 2178}, {"sigma": 0.0}, gb=3),
    _case("double-wells", {"l2": 1e-4}, gb=3),
    _case("quadratic-waves", {"y0": 2e-3}, gb=3),
    *(
        _case(name, {"l2": 1e-4}, {}, 0.5, 3)
        for name in ("committor", "regulator", "exit-regulator")
    ),
    _case("perpetual-put", {"y0": 2e-4}, {}, 0.5, 3),
    _case("queue", {"y0": 2e-4, "l2": 5e-4}, {}, 0.5, 3),
    _case("queues", {"y0": 5e-4, "l2": 1e-3}, gb=3),
    _case("saving", {"y0": 2e-3}, gb=3),
]
CONTRACTS = [
    _case(name, {**targets, "y0 bounds off": 1, "z0 bounds off": 1}, budgets=2, gb=2.5)
    for names, targets in [
        ("vol-step earnings-day dividend-week five-minutes fast-reversion", {"y0": 1e-3}),
        ("cir-bond heston-at-zero vol-buckets", {"y0": 3e-3}),
        ("far-out asian month-digital consumption strong-control", {}),
    ]
    for name in names.split()
]

# What is hard about each problem that played no part in choosing the defaults.
UNSEEN_KINKS = {
    "butterfly": "A tent, as an abs inside a relu",
    "worst-of": "A put on the worst of three",
    "corridor": "An asset, paid if another ends in a range",
    "collar": "A clipped spread of 16 reverting rates",
    "correlated-best": "A call on the best of eight, correlated",
}
UNSEEN_SHEETS = {
    "instalment": "The holder pays again, or gives up",
    "chooser": "A choice that turns a call into a put",
    "lookback": "The highest of twelve fixings",
    "accumulator": "Geared purchases, and a knock-out",
    "variance-call": "A call on a sum of squared returns",
    "range-accrual": "A coupon for each week in a range",
    "memory-coupon": "Missed coupons that are paid later",
    "shout": "A choice that moves the strike, once",
    "parisian": "A knock-out on the third week below a level",
    "ladder": "Two rungs, locked in on any week",
}
# The same for the contracts.
HARD_PARTS = {
    "vol-step": "Volatility doubles in June",
    "earnings-day": "One day at 100% volatility",
    "dividend-week": "A dividend paid over a week",
    "five-minutes": "A call at 5,000 with five minutes to live",
    "fast-reversion": "Reversion at 150 / T",
    "cir-bond": "A square root that reaches zero",
    "heston-at-zero": "The same, for a variance",
    "vol-buckets": "Volatility by bucket of the spot",
    "far-out": "A strike 4.4 deviations out",
    "asian": "An average with no noise of its own",
    "month-digital": "A digital with a month to live",
    "consumption": "A payoff with a pole, and a root of Z",
    "strong-control": "A term 40‖z‖²",
}
