"""How often the bounds hold, on problems drawn at random from families with known answers."""

import json
import multiprocessing
import sys
import time
import warnings
from collections.abc import Callable
from typing import Any

import numpy as np
import pandas as pd
import tensorflow as tf

import fbsnns
from benchmarks import measure
from benchmarks.control_families import CONTROL_FAMILIES
from benchmarks.event_families import EVENT_FAMILIES
from benchmarks.families import FAMILIES
from benchmarks.hidden_families import HIDDEN_FAMILIES, Draw
from benchmarks.sheet_families import term_sheet
from benchmarks.stationary_families import ENDLESS_FAMILIES, WALL_FAMILIES

# 120 problems whose paths run to T, then 20 each with early exercise, a domain and jumps, 60
# with a hidden feature, 30 with several optima, 20 each with no horizon and with walls, and 40 term
# sheets.
DRAWS: list[Callable[[np.random.Generator], fbsnns.Problem | Draw]] = [
    *(FAMILIES[n % len(FAMILIES)] for n in range(120)),
    *EVENT_FAMILIES * 20,
    *(HIDDEN_FAMILIES[n % len(HIDDEN_FAMILIES)] for n in range(60)),
    *CONTROL_FAMILIES * 10,
    *ENDLESS_FAMILIES * 4,
    *WALL_FAMILIES * 4,
    *[term_sheet] * 40,
]
EFFORTS = (1, 0.05, 0.2, 0.1)


def one_thread() -> None:
    tf.config.threading.set_intra_op_parallelism_threads(1)
    tf.config.threading.set_inter_op_parallelism_threads(1)


def trial(job: tuple[int, int], ends: bool = True) -> dict[str, Any]:
    (seed, number), start = job, time.perf_counter()
    family, effort = DRAWS[number], EFFORTS[number % len(EFFORTS)]
    draw = family(np.random.default_rng([seed, number]))
    problem = draw.problem if isinstance(draw, Draw) else draw
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Not converged")
        solution = fbsnns.solve(problem, seed=number, effort=effort, verbose=0)
    truth, slope = _truth(draw, solution)
    end, misses = solution.y0_bounds[int(truth > solution.y0)], np.abs(solution.z0 - slope)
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
    if isinstance(draw, Draw) and draw.ends is not None and ends:
        row.update(_at_an_end(draw, solution), kind=draw.kind)
    print(json.dumps(row), file=sys.stderr, flush=True)
    return {**row, "truth": truth, "slope": slope}


def _truth(draw: fbsnns.Problem | Draw, solution: fbsnns.Solution) -> tuple[float, Any]:
    if isinstance(draw, Draw):
        found = draw.truth()
        return found["u"], found["du"]
    scale = solution.coverage.spread[-1]
    slope = measure.start_derivatives(draw, np.minimum(scale, np.abs(draw.x0) + scale / 9))[0]
    return measure.true_y0("", draw), slope


def _at_an_end(draw: Draw, solution: fbsnns.Solution) -> dict[str, float]:
    """The check from x0, with each parameter at an end of its range, and its sensitivities."""
    assert draw.ends is not None
    x0, truth = draw.problem.x0, draw.truth(**draw.ends)
    check = solution.check(0, x0, **draw.ends)
    off = [
        abs(value - truth[name]) / check.sensitivity_errors[name]
        for name, value in check.sensitivities.items()
    ]
    row = {"sensitivities bounds off": max(off)}
    if draw.ends:
        slope = abs(check.gradient.item() - truth["du"]) / check.gradient_error.item()
        row["end bounds off"] = max(abs(check.value - truth["u"]) / check.error, slope)
        row["end"] = abs(solution.value(0, x0, **draw.ends).item() / truth["u"] - 1)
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
    for key in ("sensitivities", "end"):
        off = sound.reindex(columns=[f"{key} bounds off"]).squeeze(axis=1).dropna()
        row[f"{key} covered"] = f"{(off <= 1).sum()} of {len(off)}" if len(off) else ""
        row[f"{key} worst, in bounds"] = f"{off.max():.2f}" if len(off) else ""
    return {key: "" if cell == "nan" else cell for key, cell in row.items()}


def main(seed: int, only: list[str]) -> None:
    names = [family.__name__ for family in DRAWS]
    if unknown := {start for start in only if not any(n.startswith(start) for n in names)}:
        sys.exit(f"No family {', '.join(sorted(unknown))}.")
    jobs = [(seed, n) for n, name in enumerate(names) if name.startswith(tuple(only or names))]
    with multiprocessing.get_context("spawn").Pool(2, one_thread, maxtasksperchild=20) as pool:
        runs = pd.DataFrame(pool.imap_unordered(trial, jobs)).sort_values("number")
    runs = runs.drop(columns="slope")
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
