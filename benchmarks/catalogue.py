"""`solve(problem)` with defaults on the catalogue, on several seeds, against the targets."""

import argparse
import sys
from concurrent.futures import ThreadPoolExecutor
from typing import Any, NamedTuple

import pandas as pd

from benchmarks import measure
from benchmarks.budget import budget_seconds

GREEKS = {"z0": 1e-3, "d2u": 1e-2}
KINKED = {"l2": 1e-4, **GREEKS}


class Case(NamedTuple):
    name: str
    targets: dict[str, float]
    parameters: dict[str, Any] = {}
    budgets: float = 1
    gb: float = 2


CASES = [
    Case("bsb", {"l2": 1e-5}),
    Case("hjb", {"l2": 1e-4}),
    Case("allen-cahn", {"y0": 1e-4}),
    Case("bsb-uneven", {"l2": 1.5e-4}),
    Case("hjb-uneven", {"l2": 3e-4}),
    Case("allen-cahn-100", {"y0": 5e-4}),
    Case("reaction-diffusion", {"l2": 1e-3}),
    Case("bender-zhang", {"l2": 1e-5}),
    Case("bender-zhang", {"l2": 2e-4}, {"dim": 100}),
    Case("geometric-basket", {"l2": 3e-4, "y0": 1e-3, "z0": 1e-3}, gb=2.5),
    Case("bergman", {**KINKED, "y0": 1e-3}, gb=2.5),
    Case("default-risk", {"y0": 1e-3}),
    Case("different-rates", {"y0": 2e-3}),
    Case("barenblatt", {"l2": 1e-4}, gb=4),
    Case("barenblatt", {"l2": 1e-3}, {"dim": 100}, budgets=4, gb=4),
    Case("uncertain-volatility", {**KINKED, "y0": 3e-3}, gb=2.5),
    Case("g-brownian", {"y0": 1e-3}, gb=4),
    Case("merton", {"l2": 1e-3}, gb=4),
    Case("lq-control", {"l2": 1e-3, "rollout": 1e-3}, gb=4),
    *(Case("hjb-control", {"y0": 1e-3}, {"strength": value}, gb=4) for value in (1, 10, 50)),
    Case("bounded-control", {"y0": 3e-3}, gb=4),
    Case("heston", {"l2": 3e-4, **GREEKS}, gb=2.5),
    Case("asian", {"l2": 5e-4, **GREEKS}, gb=2.5),
    Case("best-of", {"l2": 5e-3}, gb=2.5),
    Case("put-family", {"box mean": 5e-5}, gb=2.5),
    Case("basket-family", {"l2": 1e-3, "box l2": 1e-3, "sensitivity": 1e-2}, gb=2.5),
    Case("exchange", KINKED, gb=2.5),
    Case("straddles", {"l2": 1e-4, "z0": 1e-3}, gb=2.5),
    Case("digital", {"l2": 3e-4, "z0": 1e-3}, gb=2.5),
    Case("consumption", {"l2": 2e-3}, gb=2.5),
    Case("strong-control", {"l2": 2e-3}, gb=2.5),
    Case("rotated", {"l2": 3e-4}, gb=2.5),
    Case("portfolio", {"l2": 1e-3, "weights": 1e-2}, gb=4),
    Case("capped-portfolio", {"l2": 1e-3, "weights": 1e-2}, gb=4),
]
STOPPING: list[Any] = [
    *(("american-put", {"y0": 2e-4, "width": 2e-3, "l2": 3e-4}, o) for o in ({}, {"dates": 50})),
    ("american-heston", {"y0": 5e-4, "width": 3e-3}, {}),
    *(("american-geometric", {"y0": 1e-3, "width": 5e-3}, {"dim": d}) for d in (20, 100)),
    *(("bermudan-max-call", {"width": 2e-3}, {"dim": d}) for d in (2, 5, 50)),
    ("bermudan-max-call", {"width": 3e-3}, {"dim": 5, "low": 0.08, "high": 0.4}),
    ("bermudan-max-call", {"width": 3e-3}, {"dim": 20, "low": 0.125, "high": 0.6}),
]
CASES += [Case(name, {**limits, "outside": 0}, own, 2, 4) for name, limits, own in STOPPING]
CASES += [
    *(Case("knock-out", {"y0": 3e-4, "l2": 1e-3}, {"barrier": b}, gb=4) for b in (95, 105)),
    Case("double-knock-out", {"y0": 3e-4, "l2": 1e-3}, gb=4),
    Case("basket-knock-out", {"y0": 1e-3, "l2": 2e-3}, gb=4),
    Case("ball", {"y0": 1e-3, "l2": 2e-3}, gb=4),
    Case("merton-jumps", {"y0": 3e-4, "l2": 1e-3}, gb=4),
    Case("merton-jumps", {"y0": 1e-3}, {"american_put": 1}, gb=4),
    Case("kou", {"y0": 5e-4}, gb=4),
    Case("jump-basket", {"y0": 5e-4, "l2": 2e-3}, gb=4),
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
    ("convertible", {"y0": 2e-4, "z0": 2e-3}, {}, 0.5),
    ("reverse-convertible", {"width": 5e-4, "outside": 0}, {"dim": 5}, 3),
    ("reverse-convertible", {"width": 3e-3, "outside": 0}, {"dim": 30}, 3),
]
CASES += [Case(name, targets, own, budgets, 3) for name, targets, own, budgets in SHEETS]
CASES += [
    Case("far-well", {"y0": 1e-3}, gb=3),
    Case("pendulum", {"cost": 23.9}, gb=3),
    Case("flat-pendulum", {"cost": 1.316}, gb=3),
    Case("cart-pole", {"cost": 45.65}, gb=3),
    Case("quadcopter", {"value": 2184}, gb=3),
    Case("quadcopter", {"value": 2178}, {"sigma": 0.0}, gb=3),
    Case("double-wells", {"l2": 1e-4}, gb=3),
    Case("quadratic-waves", {"y0": 2e-3}, gb=3),
    *(
        Case(name, {"l2": 1e-4}, {}, 0.5, 3)
        for name in ("committor", "regulator", "exit-regulator")
    ),
    Case("perpetual-put", {"y0": 2e-4}, {}, 0.5, 3),
    Case("queue", {"y0": 2e-4, "l2": 5e-4}, {}, 0.5, 3),
    Case("queues", {"y0": 5e-4, "l2": 1e-3}, gb=3),
    Case("saving", {"y0": 2e-3}, gb=3),
]
CONTRACTS = [
    Case(name, {**targets, "y0 bounds off": 1, "z0 bounds off": 1}, budgets=2, gb=2.5)
    for names, targets in [
        ("vol-step earnings-day dividend-week five-minutes fast-reversion", {"y0": 1e-3}),
        ("cir-bond heston-at-zero vol-buckets", {"y0": 3e-3}),
        ("far-out asian month-digital consumption strong-control", {}),
    ]
    for name in names.split()
]


def run_seeds(cases: list[Case], seeds: list[int]) -> tuple[list[pd.DataFrame], float]:
    """Each case's runs, and the budget. They go two at a time, on one thread each.

    The budget is timed alone on both cores, so a run that had the machine would take fewer.
    """

    def run(case: Case, seed: int) -> dict[str, Any]:
        return measure.in_new_process(case.name, case.parameters, alone=False, seed=seed)

    budget = budget_seconds()
    print(f"One budget is {budget:.0f} s.", file=sys.stderr)
    with ThreadPoolExecutor(2) as pool:
        runs = [[pool.submit(run, case, seed) for case in cases] for seed in seeds]
    tables = [pd.DataFrame([run.result() for run in each]) for each in zip(*runs, strict=True)]
    return [runs.assign(budgets=runs["seconds"] / budget) for runs in tables], budget


def summarize(case: Case, runs: pd.DataFrame) -> dict[str, Any]:
    """One row: each seed's errors, the longest time, and the most memory."""
    limits = {**case.targets, "budgets": case.budgets, "gb": case.gb}
    missed = [key for key, limit in limits.items() if not (runs[key] <= limit).all()]
    missed += [] if runs["converged"].all() else ["converged"]
    each = {
        key: ", ".join(f"{value:.1e}" for value in runs.get(key, pd.Series()).dropna())
        for key in ("l2", "du", "y0", "bound", "z0", "z0 bound", "d2u", "width")
    }
    each["cost"] = ", ".join(f"{value:.6g}" for value in runs.get("cost", pd.Series()).dropna())
    return {
        "problem": runs["problem"].iloc[0],
        "target": ", ".join(f"{key} {limit:.4g}" for key, limit in case.targets.items()),
        **each,
        "budgets": runs["budgets"].max(),
        "gb": runs["gb"].max(),
        "missed": ", ".join(missed),
    }


def main() -> None:
    parser = argparse.ArgumentParser()
    parser.add_argument("only", nargs="*")
    parser.add_argument("--contracts", action="store_true")
    parser.add_argument("--seeds", nargs="+", type=int, default=[0, 1, 2])
    options = parser.parse_args()
    name, offered = ("contracts", CONTRACTS) if options.contracts else ("catalogue", CASES)
    only = options.only
    if unknown := set(only) - {case.name for case in offered}:
        sys.exit(f"No benchmark for {', '.join(sorted(unknown))}.")
    cases = [case for case in offered if case.name in only or not only]
    tables, budget = run_seeds(cases, options.seeds)
    runs = pd.concat(tables)
    notes = [
        f"The bound on {key} held in {(off <= 1).sum()} of {len(off)} runs. Its median ratio to "
        f"the error: {1 / off.median():.1f}."
        for key in ("y0", "z0")
        if len(off := runs.get(f"{key} bounds off", pd.Series()).dropna())
    ]
    table = pd.DataFrame(map(summarize, cases, tables))
    measure.report(name, table, f"One budget: {budget:.0f} s.", *notes)
    runs.to_csv(measure.RESULTS / f"{name}.csv", index=False)


if __name__ == "__main__":
    main()
