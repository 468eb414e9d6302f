"""`solve(problem)` with defaults on the catalogue, on three seeds, against the targets."""

import sys
from concurrent.futures import ThreadPoolExecutor
from typing import Any, NamedTuple

import pandas as pd

from benchmarks import measure
from benchmarks.budget import budget_seconds

SEEDS = (0, 1, 2)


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
    Case("geometric-basket", {"l2": 5e-3, "y0": 1e-3}),
    Case("bergman", {"y0": 1e-3}),
    Case("default-risk", {"y0": 1e-3}),
    Case("different-rates", {"y0": 2e-3}),
    Case("barenblatt", {"l2": 1e-4}, gb=4),
    Case("barenblatt", {"l2": 1e-3}, {"dim": 100}, budgets=4, gb=4),
    Case("uncertain-volatility", {"y0": 3e-3}, gb=4),
    Case("g-brownian", {"y0": 1e-3}, gb=4),
    Case("merton", {"l2": 1e-3}, gb=4),
    Case("lq-control", {"l2": 1e-3, "rollout": 1e-3}, gb=4),
    *(Case("hjb-control", {"y0": 1e-3}, {"strength": value}, gb=4) for value in (1, 10, 50)),
    Case("bounded-control", {"y0": 3e-3}, gb=4),
]


def run_seeds(cases: list[Case]) -> tuple[list[pd.DataFrame], float]:
    """Each case's runs, and the budget. The first seed runs alone, and its time is reported.

    The others run two at a time, on one thread each. They still have to meet the limit.
    """

    def run(case: Case, seed: int) -> dict[str, Any]:
        return measure.in_new_process(case.name, case.parameters, alone=seed == SEEDS[0], seed=seed)

    with ThreadPoolExecutor(2) as pool:
        others = [[pool.submit(run, case, seed) for seed in SEEDS[1:]] for case in cases]
    budget = budget_seconds()
    print(f"One budget is {budget:.0f} s.", file=sys.stderr)
    tables = [
        pd.DataFrame([run(case, SEEDS[0]), *(future.result() for future in futures)])
        for case, futures in zip(cases, others, strict=True)
    ]
    return [runs.assign(budgets=runs["seconds"] / budget) for runs in tables], budget


def summarize(case: Case, runs: pd.DataFrame) -> dict[str, Any]:
    """One row: each seed's errors, the first seed's time, and the most memory."""
    limits = {**case.targets, "budgets": case.budgets, "gb": case.gb}
    missed = [key for key, limit in limits.items() if not (runs[key] <= limit).all()]
    missed += [] if runs["converged"].all() else ["converged"]
    each = {
        key: ", ".join(f"{value:.1e}" for value in runs.get(key, pd.Series()).dropna())
        for key in ("l2", "du", "y0", "bound")
    }
    return {
        "problem": runs["problem"].iloc[0],
        "target": ", ".join(f"{key} {limit:.1e}" for key, limit in case.targets.items()),
        **each,
        "budgets": runs["budgets"].iloc[0],
        "gb": runs["gb"].max(),
        "missed": ", ".join(missed),
    }


def main(only: list[str]) -> None:
    if unknown := set(only) - {case.name for case in CASES}:
        sys.exit(f"No benchmark for {', '.join(sorted(unknown))}.")
    cases = [case for case in CASES if case.name in only or not only]
    tables, budget = run_seeds(cases)
    runs = pd.concat(tables)
    measure.report(
        "catalogue",
        pd.DataFrame(map(summarize, cases, tables)),
        f"One budget: {budget:.0f} s.",
        f"The bound covered the error of Y0 in {(runs['y0'] <= runs['bound']).sum()} of "
        f"{len(runs)} runs. Its median ratio to it: {(runs['bound'] / runs['y0']).median():.1f}.",
    )
    runs.to_csv(measure.RESULTS / "catalogue.csv", index=False)


if __name__ == "__main__":
    main(sys.argv[1:])
