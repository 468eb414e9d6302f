"""How often the bounds hold, on problems drawn at random from families with known answers."""

import json
import multiprocessing
import sys
import time
import warnings
from typing import Any

import numpy as np
import pandas as pd
import tensorflow as tf

import fbsnns
from benchmarks import measure
from benchmarks.event_families import EVENT_FAMILIES
from benchmarks.families import FAMILIES

# 120 problems whose paths run to T, then 20 each with early exercise, a domain and jumps.
DRAWS = [FAMILIES[n % len(FAMILIES)] for n in range(120)] + EVENT_FAMILIES * 20
EFFORTS = (1, 0.05, 0.2, 0.1)


def _one_thread() -> None:
    tf.config.threading.set_intra_op_parallelism_threads(1)
    tf.config.threading.set_inter_op_parallelism_threads(1)


def trial(job: tuple[int, int]) -> dict[str, Any]:
    (seed, number), start = job, time.perf_counter()
    family, effort = DRAWS[number], EFFORTS[number % len(EFFORTS)]
    problem = family(np.random.default_rng([seed, number]))
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Not converged")
        solution = fbsnns.solve(problem, seed=number, effort=effort, verbose=0)
    scale = solution.coverage.spread[-1]
    slope = measure.start_derivatives(problem, np.minimum(scale, np.abs(problem.x0) + scale / 9))[0]
    truth, misses = measure.true_y0("", problem), np.abs(solution.z0 - slope)
    end = solution.y0_bounds[truth > solution.y0]
    row = {
        "number": number,
        "family": family.__name__,
        "dim": problem.dim,
        "effort": effort,
        "converged": solution.converged,
        "y0": abs(solution.y0 / truth - 1),
        "y0 bound": solution.y0_error / abs(truth),
        "y0 bounds off": abs(solution.y0 - truth) / (abs(solution.y0 - end) + 1e-300),
        # The worst entry's, so that a run counts as covered only if every entry is.
        "z0 bounds off": float(np.max(misses / solution.z0_error)),
        "seconds": round(time.perf_counter() - start),
        "reason": solution.reason,
    }
    print(json.dumps(row), file=sys.stderr, flush=True)
    return row


def summarize(name: str, runs: pd.DataFrame) -> dict[str, Any]:
    sound, full = runs[runs["converged"]], runs[runs["effort"] == 1]
    row = {"family": name, "converged": f"{len(sound)} of {len(runs)}"}
    row["at full effort"] = f"{full['converged'].sum()} of {len(full)}"
    for key in ("y0", "z0"):
        off = sound[f"{key} bounds off"]
        row[f"{key} covered"] = str((off <= 1).sum())
        row[f"{key} worst, in bounds"] = f"{off.max():.2f}"
        row[f"{key} median bound / error"] = f"{1 / off.median():.1f}"
    return row


def main(seed: int, only: list[str]) -> None:
    names = [family.__name__ for family in DRAWS]
    if unknown := set(only) - set(names):
        sys.exit(f"No family {', '.join(sorted(unknown))}.")
    jobs = [(seed, n) for n, name in enumerate(names) if name in (only or names)]
    with multiprocessing.get_context("spawn").Pool(2, _one_thread, maxtasksperchild=20) as pool:
        runs = pd.DataFrame(pool.imap_unordered(trial, jobs)).sort_values("number")
    rows = [summarize(str(name), part) for name, part in runs.groupby("family", sort=False)]
    sound, flagged = runs[runs["converged"]], runs[~runs["converged"]]
    measure.report(
        f"honesty-{seed}",
        pd.DataFrame([*rows, summarize("all", runs)]),
        f"Of the converged runs, the median relative error of Y0 is {sound['y0'].median():.1e}, "
        f"and the median bound {sound['y0 bound'].median():.1e}.",
        f"Y0's bound covers {(flagged['y0 bounds off'] <= 1).sum()} of the other {len(flagged)}.",
    )
    runs.to_csv(measure.RESULTS / f"honesty-{seed}.csv", index=False)


if __name__ == "__main__":
    main(int(sys.argv[1]), sys.argv[2:])
