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


def run_seeds(case: Case) -> pd.DataFrame:
    """The first seed runs alone, and its time is reported. The others then run side by side.

    Sharing the machine only slows them, so their times still have to meet the limit.
    """

    def run(seed: int) -> dict[str, Any]:
        return measure.in_new_process(case.name, case.parameters, seed=seed)

    first = run(SEEDS[0])
    with ThreadPoolExecutor() as pool:
        return pd.DataFrame([first, *pool.map(run, SEEDS[1:])])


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
    budget, rows, tables = budget_seconds(), [], []
    print(f"One budget is {budget:.0f} s.", file=sys.stderr)
    for case in (case for case in CASES if case.name in only or not only):
        runs = run_seeds(case)
        tables.append(runs.assign(budgets=runs["seconds"] / budget))
        rows.append(summarize(case, tables[-1]))
    runs = pd.concat(tables)
    measure.report(
        "catalogue",
        pd.DataFrame(rows),
        f"One budget: {budget:.0f} s.",
        f"The bound covered the error of Y0 in {(runs['y0'] <= runs['bound']).sum()} of "
        f"{len(runs)} runs. Its median ratio to it: {(runs['bound'] / runs['y0']).median():.1f}.",
    )
    runs.to_csv(measure.RESULTS / "catalogue.csv", index=False)


if __name__ == "__main__":
    main(sys.argv[1:])
