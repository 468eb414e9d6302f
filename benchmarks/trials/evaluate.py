"""Time and peak memory of `fbsnns evaluate` on a table of points in ten dimensions."""

import os
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import numpy as np

from benchmarks.run import Job, Record
from benchmarks.trials import solve

COMMAND = [sys.executable, "-m", "fbsnns"]


def evaluate(folder: Path, rows: int) -> dict[str, float]:
    header = ",".join(["t", *(f"x{i + 1}" for i in range(10))])
    points = np.random.default_rng(0).uniform(0.5, 1, (rows, 11))
    np.savetxt(folder / "points.csv", points, "%.6f", ",", header=header, comments="")
    start = time.perf_counter()
    with (folder / "out.csv").open("w") as output:
        arguments = ["evaluate", str(folder / "run"), str(folder / "points.csv")]
        _, status, usage = os.wait4(subprocess.Popen(COMMAND + arguments, stdout=output).pid, 0)
    seconds = time.perf_counter() - start
    with (folder / "out.csv").open() as output:
        if status or sum(1 for _ in output) != rows + 1:
            raise RuntimeError("fbsnns evaluate failed.")
    return {"seconds": seconds, "gb": solve.gigabytes(usage.ru_maxrss)}


def measure(job: Job) -> Record:
    with tempfile.TemporaryDirectory() as name:
        arguments = ["solve", "bsb", "--set", "dim=10", "--effort", "0.05", "--out", f"{name}/run"]
        subprocess.run(COMMAND + arguments, check=True, capture_output=True)
        return evaluate(Path(name), job.case.options["rows"])
