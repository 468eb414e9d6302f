"""Each make target's cases and tables, as data."""

import dataclasses
from collections.abc import Iterable
from typing import Any

from benchmarks import summaries
from benchmarks.cases import catalogue, unseen
from benchmarks.cases.draws import DRAWS
from benchmarks.report import Suite, Table
from benchmarks.run import Case

_ERRORS = {"L2": "l2", "Du": "du", "Y0": "y0", "Bound": "bound"}
_START = {"L2": "l2", "Y0": "y0", "Bound": "bound", "Du at x0": "z0"}
_COST = {"Converged": "converged", "Seconds": "seconds", "GB": "gb"}
_PHASES = {"The start": "first seconds", "The steps": "steps seconds", "The check": "check seconds"}
_THREE = 0, 1, 2


def _timed(name: str, options: dict[str, Any] | None = None, **parameters: Any) -> Case:
    return Case(name, parameters, options or {}, alone=True)


def _rival(name: str, trial: str, rival: str, **parameters: Any) -> Case:
    return Case(name, parameters, {"rival": rival}, trial=f"contests:{trial}", alone=True)


def _catalogue(name: str, problems: str, columns: dict[str, str]) -> Table:
    """Of the cases that have one of these names, or labels with a comma in place of each space."""
    cases = [
        case
        for word in problems.split()
        for case in catalogue.CASES
        if word in (case.name, case.label.replace(" ", ","))
    ]
    return Table(name, cases, columns, _THREE)


_BENCH = [
    _catalogue(
        "smooth",
        """bsb hjb allen-cahn bsb-uneven hjb-uneven rotated allen-cahn-100 reaction-diffusion
        bender-zhang default-risk different-rates barenblatt g-brownian merton lq-control
        hjb-control bounded-control consumption strong-control portfolio capped-portfolio""",
        {**_ERRORS, "Du at x0": "z0", **_COST},
    ),
    _catalogue(
        "hard-control",
        "far-well pendulum flat-pendulum cart-pole quadcopter double-wells quadratic-waves",
        {"`y0`": "value", "Bound": "bound", "The policy's cost": "cost", "L2": "l2", **_COST},
    ),
    _catalogue(
        "no-horizon",
        "committor regulator exit-regulator perpetual-put queue queues saving",
        _START | _COST,
    ),
    _catalogue(
        "kinks",
        """geometric-basket bergman uncertain-volatility exchange straddles digital heston asian
        best-of put-family basket-family""",
        {**_START, "D²u at x0": "d2u", **_COST},
    ),
    _catalogue(
        "families",
        "put-family basket-family",
        {
            "L2": "box l2",
            "Mean of error / (1 + u)": "box mean",
            "The worst sensitivity's L2": "sensitivity",
        },
    ),
    _catalogue(
        "dated-events",
        """discrete-barrier dividends discrete-asian cliquet target-redemption phoenix swing
        gas-store annuity convertible reverse-convertible,dim=5""",
        {**_START, "Width": "width", **_COST},
    ),
    _catalogue("thirty-assets", "reverse-convertible,dim=30", {"Width": "width", **_COST}),
    _catalogue(
        "exercise",
        "american-put american-heston american-geometric bermudan-max-call",
        {"L2": "l2", "Y0": "y0", "Width": "width", **_COST},
    ),
    _catalogue(
        "barriers-and-jumps",
        "knock-out double-knock-out basket-knock-out ball merton-jumps kou jump-basket",
        _START | _COST,
    ),
]


def _unseen(name: str, hard: dict[str, str]) -> Table:
    return Table(name, list(map(Case, hard)), {"What is hard": hard, **_START, **_COST})


def _drawn(numbers: Iterable[int], trial: str = "draws:measure") -> list[Case]:
    return [Case(DRAWS[n].__name__, {"number": n}, trial=trial) for n in numbers]


def _draws(name: str, groups: dict[str, range]) -> Table:
    numbers = sorted(number for group in groups.values() for number in group)
    return Table(name, _drawn(numbers), summaries.by_draws(groups))


_HONESTY = [
    _draws(
        "first-draws",
        {"Payoffs": range(120), "Events": range(120, 180), "Hidden features": range(180, 240)},
    ),
    Table("coverage", _drawn(range(len(DRAWS))), summaries.coverage),
    _draws(
        "several-optima",
        {
            "Two to four wells": range(240, 270, 3),
            "One or two obstacles": range(241, 270, 3),
            "Wells, and a bounded control": range(242, 270, 3),
        },
    ),
    _draws(
        "last-draws",
        {
            "No horizon": range(270, 290),
            "Walls": range(290, 310),
            "Term sheets": range(310, 350),
            "A discrete state, or an event at t = 0": range(350, 380),
        },
    ),
]

_FEW = "heston asian exchange put-family american-put knock-out merton-jumps"
_MANY = "bsb-uneven hjb-uneven geometric-basket best-of default-risk different-rates"
_SPEED = {
    "Few states": list(map(_timed, _FEW.split())),
    "Dates of exercise": [
        _timed("american-put", dates=50),
        *(_timed("bermudan-max-call", dim=dim) for dim in (5, 50)),
    ],
    "Many states": list(map(_timed, _MANY.split())),
}

_INGREDIENTS = ["nothing", "independent estimates", "the input g(x)", "the inputs x²"]
_INGREDIENTS += ["the control variate", "Gauss-Newton steps, which leaves SOAP"]
# These do nothing for the four problems, so each is also taken from one that it was made for.
_MADE_FOR = {
    "momentum": "digital",
    "less weight on large residuals": "best-of",
    "the early penalty on noise": "bsb",
    "less weight on far points": "kou",
    "steered paths": "consumption",
}


def _without(ingredient: str, name: str) -> Case:
    return Case(name, options={"without": ingredient}, trial="ablation:measure")


_DEEP = dict.fromkeys(["hjb", "allen-cahn-100", "default-risk", "different-rates"], "Deep BSDE")
_DEEP |= dict.fromkeys(["allen-cahn", "g-brownian", "convex-barenblatt"], "Deep 2BSDE")
_AUTHORS_ERRORS = {"hjb": "1.9e-3", "allen-cahn-100": "4.0e-3", "default-risk": "4.5e-3"}
_AUTHORS_ERRORS |= {"different-rates": "4e-3 and 6e-3", "convex-barenblatt": "5.5e-3"}
_COMPARISON = [
    case
    for name, rival in _DEEP.items()
    for case in (
        *(_timed(name, {"effort": effort}) for effort in (0.001, 0.02, 0.5)),
        *[_rival(name, "training", "paper")] * (rival == "Deep BSDE"),
        _rival(name, "training", rival),
    )
]
_STOPPING = [
    *(
        case
        for name in ("american-put", "american-heston")
        for case in (_timed(name), _rival(name, "stopping", "QuantLib"))
    ),
    _rival("bermudan-max-call", "stopping", "QuantLib", dim=2),
    *(
        case
        for dim in (2, 5, 50)
        for case in (
            _timed("bermudan-max-call", dim=dim),
            _rival("bermudan-max-call", "stopping", "Longstaff-Schwartz", dim=dim),
        )
    ),
]
_CONTROL = [
    case
    for name, rival in (("pendulum", "grid"), ("cart-pole", "iLQR"), ("quadcopter", "iLQR"))
    for case in (_timed(name), _rival(name, "control", rival))
]
_EARLY_ERRORS: dict[str, Any] = {
    "Y0": "value",
    "Errors": "y0",
    "The author's code": {"bsb": "75.45, or 2.1e-2", "hjb": "4.773, or 4.0e-2"},
    "The claim": {"bsb": "2.3e-3", "hjb": "7.3e-3"},
}
_PAPER = [
    Case(name, options={"steps": steps}, trial="paper_recipe:early", alone=True)
    for name, steps in (("bsb", 500), ("hjb", 100))
]


def _one(name: str, cases: Iterable[Case], rows: Any, **more: Any) -> Suite:
    return Suite([Table(name, list(cases), rows, **more)])


SUITES = {
    "bench": Suite(_BENCH),
    "contracts": _one(
        "contracts",
        catalogue.CONTRACTS,
        {"What is hard": catalogue.HARD_PARTS, **_START, **_COST},
        seeds=_THREE,
    ),
    "generality": Suite(
        [
            _unseen("unseen-kinks", catalogue.UNSEEN_KINKS),
            _unseen("unseen-sheets", catalogue.UNSEEN_SHEETS),
            Table("unseen", list(map(Case, unseen.PLAIN)), _START | _COST),
        ]
    ),
    "honesty": Suite(_HONESTY, misses=summaries.too_few_covered),
    # One in three of the first 180 draws, which hide no feature.
    "allowances": _one(
        "allowances",
        _drawn((n + n // 3 % 3 for n in range(0, 180, 3)), "allowances:measure"),
        summaries.allowances,
    ),
    "speed": dataclasses.replace(
        _one(
            "speed",
            (case for cases in _SPEED.values() for case in cases),
            summaries.against_a_commit({k: [c.label for c in v] for k, v in _SPEED.items()}),
            seeds=_THREE,
        ),
        compares=True,
    ),
    "warm": _one(
        "warm",
        (
            Case(name, options={"start": start}, trial="warm:measure", alone=True)
            for name in ("american-put", "basket-call", "best-of-call")
            for start in ("cold", "warm")
        ),
        {"Seconds": "seconds", **_PHASES, "Bound": "bound"},
    ),
    "bench-paper": Suite(
        [
            Table("early-errors", _PAPER, _EARLY_ERRORS, range(5)),
            Table(
                "paper-step",
                [*_PAPER, Case("plain-port", trial="paper_recipe:budget", alone=True)],
                {"Milliseconds a step": "ms a step"},
            ),
        ]
    ),
    "bench-evaluate": _one(
        "evaluate",
        (
            Case("bsb", {"dim": 10}, {"rows": rows}, trial="evaluate:measure", alone=True)
            for rows in (100_000, 1_000_000)
        ),
        {"Seconds": "seconds", "GB": "gb"},
    ),
    "comparison": _one(
        "comparison",
        _COMPARISON,
        summaries.comparison(_AUTHORS_ERRORS),
        draw=summaries.draw_comparison,
    ),
    "rivals": Suite(
        [
            Table(
                "stopping",
                _STOPPING,
                {"Value": "value", "Lower": "lower", "Upper": "upper", "Seconds": "seconds"},
            ),
            Table(
                "control",
                _CONTROL,
                {
                    "Cost": "cost",
                    "Its bound": "cost bound",
                    "Seconds": "seconds",
                    "One action, in ms": "action",
                },
            ),
            Table(
                "dated",
                [
                    Case(n, trial="contests:dated", alone=True)
                    for n in ("phoenix", "reverse-convertible")
                ],
                summaries.beside_monte_carlo,
            ),
        ]
    ),
    "effort": Suite(
        [
            Table(
                "less-effort",
                [_timed(name, {"effort": 0.05}) for name in ("bsb", "hjb")],
                {**_ERRORS, "Seconds": "seconds"},
                _THREE,
            ),
            Table(
                "more-effort",
                [Case(n, options={"effort": 4}) for n in ("heston", "bsb-uneven", "hjb-uneven")],
                _ERRORS,
            ),
        ]
    ),
    "scaling": _one(
        "scaling",
        (_timed("bsb-uneven", dim=dim) for dim in (10, 100, 1000, 10_000)),
        {**_ERRORS, "ms a step": "ms a step", **_COST},
    ),
    "scaling-dates": _one(
        "scaling-dates",
        (_timed("discrete-barrier", dates=dates) for dates in (12, 125, 1250)),
        {**_START, **_COST, "Seconds of the check": "check seconds"},
    ),
    "ablation": Suite(
        [
            Table(
                "ablation",
                [
                    _without(ingredient, name)
                    for ingredient in (*_INGREDIENTS, *_MADE_FOR)
                    for name in ("bsb-uneven", "hjb-uneven", "geometric-basket", "heston")
                ],
                summaries.ablation,
            ),
            Table(
                "made-for",
                [
                    _without(each, name)
                    for key, name in _MADE_FOR.items()
                    for each in ("nothing", key)
                ],
                {"L2": "l2"},
            ),
        ]
    ),
}
