"""`solve(problem)` with defaults, once, on each problem of `unseen`. Nothing is timed."""

import sys
from concurrent.futures import ThreadPoolExecutor

import pandas as pd

from benchmarks import measure, unseen

if __name__ == "__main__":
    names = sys.argv[1:] or unseen.PROBLEMS
    with ThreadPoolExecutor(2) as pool:
        runs = list(pool.map(lambda name: measure.in_new_process(name, {}, alone=False), names))
    columns = ["problem", "method", "l2", "du", "y0", "bound", "converged"]
    measure.report("generality", pd.DataFrame(runs, columns=columns))
