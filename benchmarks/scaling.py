"""Time a step, memory and error of bsb-uneven, as the dimension grows."""

import sys

import pandas as pd

from benchmarks import measure
from benchmarks.budget import budget_seconds

DIMENSIONS = (10, 100, 1000, 10_000)

if __name__ == "__main__":
    budget = budget_seconds()
    dimensions = list(map(int, sys.argv[1:])) or DIMENSIONS
    runs = pd.DataFrame(measure.in_new_process("bsb-uneven", {"dim": dim}) for dim in dimensions)
    runs["budgets"] = runs["seconds"] / budget
    columns = ["problem", "ms a step", "budgets", "gb", "l2", "du", "y0", "bound", "converged"]
    measure.report("scaling", runs[columns], f"One budget: {budget:.0f} s.")
