"""One timed solve in a process of its own, with its errors on fresh paths."""

import contextlib
import json
import resource
import subprocess
import sys
import time
import warnings
from collections.abc import Iterator
from pathlib import Path
from typing import Any
from unittest import mock

import numpy as np
import pandas as pd
import tensorflow as tf

import fbsnns
from benchmarks import unseen
from fbsnns.training.guards import Guard

RESULTS = Path("build") / "benchmarks"
# Han, Jentzen and E's value, and the middle of `references.two_rate_bounds`.
Y0_WITHOUT_EXACT = {"default-risk": 57.300, "different-rates": 21.175}


def gigabytes(maxrss: int) -> float:
    return maxrss * (1 if sys.platform == "darwin" else 1024) / 1e9


def true_y0(name: str, problem: fbsnns.Problem) -> float:
    if problem.exact is None:
        return Y0_WITHOUT_EXACT[name]
    return float(np.ravel(problem.exact(np.zeros((1, 1)), problem.x0[None]))[0])


def field_errors(solution: fbsnns.Solution, problem: fbsnns.Problem) -> dict[str, float]:
    """L2 errors over 100 fresh paths of 50 steps. Du's is along a random direction a point."""
    if problem.exact is None:
        return {}
    along = solution.paths(100, 50, seed=solution.model.seed)
    t, x = np.tile(along.t, 100)[:, None], along.x.reshape(-1, problem.dim).astype(np.float64)
    u = np.ravel(problem.exact(t, x))
    step = 1e-4 * (x.std(0) + 1e-30) * np.random.default_rng(0).choice([-1, 1], x.shape)
    slope = np.ravel(problem.exact(t, x + step) - problem.exact(t, x - step)) / 2
    learned = (along.z.reshape(x.shape) * step).sum(1)
    early = t[:, 0] < problem.horizon  # At T a payoff may have no slope.
    return {
        "l2": float(np.linalg.norm(along.y.ravel() - u) / np.linalg.norm(u)),
        "du": float(np.linalg.norm((learned - slope)[early]) / np.linalg.norm(slope[early])),
    }


@contextlib.contextmanager
def epoch_ends() -> Iterator[list[float]]:
    """The clock after each epoch. A callback of our own would make `solve` go a step a call."""
    ends: list[float] = []
    guard = Guard.on_epoch_end

    def on_epoch_end(*arguments: Any) -> None:
        guard(*arguments)
        ends.append(time.perf_counter())

    with mock.patch.object(Guard, "on_epoch_end", on_epoch_end):
        yield ends


def measure(
    name: str, parameters: dict[str, Any], alone: bool = True, **options: Any
) -> dict[str, Any]:
    if not alone:  # Side by side, spare threads only get in each other's way.
        tf.config.threading.set_intra_op_parallelism_threads(1)
        tf.config.threading.set_inter_op_parallelism_threads(1)
    start = time.perf_counter()
    build = unseen.PROBLEMS.get(name)
    problem = build() if build else fbsnns.problems.get(name, **parameters)
    with warnings.catch_warnings(), epoch_ends() as ends:
        warnings.filterwarnings("ignore", "Not converged")
        solution = fbsnns.solve(problem, verbose=0, **options)
    seconds = time.perf_counter() - start
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss
    truth = true_y0(name, problem)
    row = {
        "method": solution.model.recipe.method,
        "seconds": seconds,
        "ms a step": 1e3 * np.diff(ends).mean() / solution.model.recipe.steps_per_epoch,
        "gb": gigabytes(peak),
        "y0": abs(solution.y0 / truth - 1),
        "bound": solution.y0_error / abs(truth),
        "converged": solution.converged,
        **field_errors(solution, problem),
    }
    if solution.rollout:
        row["rollout"] = abs(solution.rollout.cost / truth - 1)
    return row


def in_new_process(name: str, parameters: dict[str, Any], **options: Any) -> dict[str, Any]:
    """So that no run inherits another's traces or peak memory."""
    command = [sys.executable, "-m", "benchmarks.measure", json.dumps([name, parameters, options])]
    done = subprocess.run(command, capture_output=True, text=True)
    if done.returncode:
        raise RuntimeError(f"{name} failed:\n{done.stderr[-2000:]}")
    label = " ".join([name, *(f"{key}={value}" for key, value in parameters.items())])
    row = {"problem": label, **options, **json.loads(done.stdout)}
    print(json.dumps(row), file=sys.stderr, flush=True)
    return row


def report(name: str, table: pd.DataFrame, *notes: str) -> None:
    """Print a Markdown table, and keep it under RESULTS."""

    def cell(value: Any) -> str:
        if not isinstance(value, float):
            return str(value)
        return "" if np.isnan(value) else f"{value:.1e}" if value < 0.05 else f"{value:.2f}"

    rows = [table.columns, ["---"] * table.shape[1], *table.itertuples(index=False)]
    lines = [f"| {' | '.join(map(cell, row))} |" for row in rows]
    text = "\n".join([*lines, "", *notes]).replace("e-0", "e-")
    RESULTS.mkdir(parents=True, exist_ok=True)
    (RESULTS / f"{name}.md").write_text(text + "\n")
    print(text)


if __name__ == "__main__":
    name, parameters, options = json.loads(sys.argv[1])
    print(json.dumps(measure(name, parameters, **options)))
