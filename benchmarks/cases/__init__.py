"""Problems by name, and what is known of their answers."""

import math
import pkgutil
from typing import Any

import numpy as np

import fbsnns

# These are imported only when they are needed, for an earlier commit may lack what they use.
_OTHER_PROBLEMS = ("cases.contracts", "rivals.deep_2bsde", "cases.unseen")

# From `default_risk.start_value`, and the middle of `references.two_rate_bounds`.
Y0_WITHOUT_EXACT = {"default-risk": 57.292, "different-rates": 21.175}
# From finite differences.
Y0_WITHOUT_EXACT["vol-buckets"], Z0_WITHOUT_EXACT = 10.513016, {"vol-buckets": [-0.52231]}
Y0_WITHOUT_EXACT["american-heston"] = 0.520038  # From QuantLib's tests.
# From `sampled_sheets`, with standard errors of 3e-5, 3e-6, 2e-5 and 2e-5.
Y0_WITHOUT_EXACT |= {"discrete-asian": 26.57808, "cliquet": 0.172913}
Y0_WITHOUT_EXACT |= {"target-redemption": 0.32864, "phoenix": 0.964155}
SWINGS, WORST_CLIQUET = {3: 4.53637, 10: 10.02048}, 0.16469  # From its grids.
Y0_WITHOUT_EXACT |= {"gas-store": 66.85143, "annuity": 161.2058}  # So are these.
# From `control_references`. The cart-pole and the quadcopter have only their costs without noise.
Y0_WITHOUT_EXACT |= {"quadratic-waves": 2.6709, "saving": 19.19674}
Y0_WITHOUT_EXACT |= {"pendulum": 23.778, "flat-pendulum": 1.3072}
WITHOUT_NOISE = {"cart-pole": 44.996, "quadcopter": 2174.3}
# Becker, Cheridito and Jentzen's intervals, by the dimension and the highest volatility.
MAX_CALLS = {
    (2, 0.2): (13.9015, 13.9025),  # A binomial tree's 13.902.
    (5, 0.2): (26.138, 26.174),
    (50, 0.2): (69.560, 69.945),
    (5, 0.4): (37.940, 38.014),
    (20, 0.6): (149.480, 150.053),
}
REVERSE_CONVERTIBLES = {5: (90.775, 90.828), 30: (71.830, 72.760)}  # Theirs too, by the dimension.


def problem(name: str, **parameters: Any) -> fbsnns.Problem:
    if name in fbsnns.problems.names():
        return fbsnns.problems.get(name, **parameters)
    tables = (pkgutil.resolve_name(f"benchmarks.{module}:PROBLEMS") for module in _OTHER_PROBLEMS)
    return next(table for table in tables if name in table)[name]()


def true_range(name: str, problem: fbsnns.Problem) -> tuple[float, float]:
    """The ends of an interval that holds Y0. They are equal where Y0 is known."""
    terms = problem.origin["parameters"] if problem.origin else {}
    if name == "bermudan-max-call":
        return MAX_CALLS[problem.dim, terms["high"]]
    if name == "reverse-convertible":
        return REVERSE_CONVERTIBLES[terms["dim"]]
    if name == "cliquet" and terms["low"] != terms["high"]:
        return WORST_CLIQUET, WORST_CLIQUET
    if name == "swing":
        return (SWINGS[terms["rights"]],) * 2
    if name in WITHOUT_NOISE:
        return WITHOUT_NOISE[name], math.inf
    return (true_y0(name, problem),) * 2


def true_y0(name: str, problem: fbsnns.Problem) -> float:
    if problem.exact:
        return float(np.ravel(problem.exact(np.zeros((1, 1)), problem.x0[None]))[0])
    if name in Y0_WITHOUT_EXACT:
        return Y0_WITHOUT_EXACT[name]
    return pkgutil.resolve_name("benchmarks.cases.unseen_sheets:START_VALUES")[name]()
