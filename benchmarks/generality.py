"""`solve(problem)` with defaults, once, on each problem of `unseen`."""

import sys

import pandas as pd

from benchmarks import measure, unseen

if __name__ == "__main__":
    runs = [measure.in_new_process(name, {}) for name in sys.argv[1:] or unseen.PROBLEMS]
    columns = ["problem", "method", "l2", "du", "y0", "bound", "converged"]
    measure.report("generality", pd.DataFrame(runs)[columns])
