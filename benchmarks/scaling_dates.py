"""Time, memory and error of discrete-barrier, as the number of dates grows."""

import sys

import pandas as pd

from benchmarks import measure

DATES = (12, 125, 1250)

if __name__ == "__main__":
    counts = list(map(int, sys.argv[1:])) or DATES
    runs = pd.DataFrame(measure.in_new_process("discrete-barrier", {"dates": n}) for n in counts)
    columns = ["problem", "seconds", "check seconds", "gb", "l2", "y0", "bound", "converged"]
    measure.report("scaling-dates", runs[columns])
