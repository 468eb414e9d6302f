"""What a twentieth of the default effort gives, and what four times it does."""

from concurrent.futures import ThreadPoolExecutor

import pandas as pd

from benchmarks import measure
from benchmarks.budget import budget_seconds

if __name__ == "__main__":
    budget = budget_seconds()
    short = pd.DataFrame(
        measure.in_new_process(name, {}, effort=0.05, seed=seed)
        for name in ("bsb", "hjb")
        for seed in range(3)
    )
    short["budgets"] = short["seconds"] / budget
    with ThreadPoolExecutor(2) as pool:  # Side by side, so their times are left out.
        twins = "heston", "hjb-uneven", "bsb-uneven"
        long = pd.DataFrame(
            pool.map(lambda n: measure.in_new_process(n, {}, alone=False, effort=4, seed=0), twins)
        )
    columns = ["problem", "effort", "seed", "l2", "du", "y0", "bound", "budgets"]
    table = pd.concat([short, long]).astype({"effort": str})[columns]
    measure.report("effort", table, f"One budget: {budget:.0f} s.")
