"""One timed solve: its plan, its errors and bounds, its time and its memory."""

import contextlib
import dataclasses
import resource
import sys
import tempfile
import time
from collections.abc import Iterator
from typing import Any
from unittest import mock

import numpy as np
import tensorflow as tf

import fbsnns
from benchmarks import cases
from benchmarks.run import Job, Record
from benchmarks.trials import errors
from fbsnns.training.guards import Guard


def gigabytes(maxrss: int) -> float:
    return maxrss * (1 if sys.platform == "darwin" else 1024) / 1e9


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


def timed(problem: fbsnns.Problem, **options: Any) -> tuple[fbsnns.Solution, Record]:
    """A solution, with how it was trained and what that cost."""
    start = time.perf_counter()
    with epoch_ends() as ends:
        solution = fbsnns.solve(problem, verbose=0, **options)
    end, recipe = time.perf_counter(), solution.model.recipe
    return solution, {
        "method": recipe.method,
        "plan": plan(solution.model),
        "seconds": end - start,
        "first seconds": ends[0] - start,
        "steps seconds": ends[-1] - ends[0],
        "check seconds": end - ends[-1],
        "ms a step": 1e3 * (ends[-1] - ends[0]) / max(len(ends) - 1, 1) / recipe.steps_per_epoch,
        "gb": gigabytes(resource.getrusage(resource.RUSAGE_SELF).ru_maxrss),
        "converged": solution.converged,
    }


def plan(model: Any) -> Record:
    """The recipe, and the names of the optional parts of u that the analysis turned on."""
    blueprint = model.blueprint
    parts = [type(each).__name__ for each in getattr(model.u, "wrappers", ())]
    parts += [name for name in ("time_features", "kinks", "route") if getattr(blueprint, name, 0)]
    for name in ("axes", "leaps", "log_scale", "logarithmic", "modes", "level", "tube"):
        parts += [name] * bool(np.any(getattr(blueprint.scales, name, None)))
    return {**dataclasses.asdict(model.recipe), "dtype": model.dtype, "parts": parts}


def keep(solution: fbsnns.Solution, job: Job) -> None:
    job.network.parent.mkdir(parents=True, exist_ok=True)
    solution.model.save(job.network)


def measure(job: Job) -> Record:
    name, problem = job.case.name, cases.problem(job.case.name, **job.case.parameters)
    solution, row = timed(problem, seed=job.seed, **job.case.options)
    keep(solution, job)
    low, high = cases.true_range(name, problem)
    truth = min(max(solution.y0, low), high)
    size = abs(truth) or solution.size  # u may be zero at the start.
    row |= {
        "value": solution.y0,
        "y0": abs(solution.y0 - truth) / size,
        "bound": solution.y0_error / size,
        "y0 bounds off": abs(solution.y0 - truth) / solution.y0_error,
        "parts": {part: error / size for part, error in solution.error_parts.items() if error},
        "reason": solution.reason,
        **errors.field_errors(solution, problem),
        **errors.start_errors(name, solution, problem),
        **(errors.family_errors(solution, problem) if problem.parameters else {}),
    }
    if hasattr(solution, "l2_error"):  # An earlier commit's has none.
        row["l2 bound"], row["z l2 bound"] = solution.l2_error, solution.z_l2_error
    if getattr(getattr(problem, "equation", None), "sides", None):
        row["lower"], row["upper"] = lower, upper = solution.y0_bounds
        row["width"], row["outside"] = (upper - lower) / truth, max(lower - high, low - upper, 0)
    if solution.rollout:
        row["rollout"] = abs(solution.rollout.cost - truth) / size
        row["cost"], row["cost bound"] = solution.rollout.cost, solution.rollout.error
    if solution.rollout and job.case.alone and not problem.parameters:
        row["action"] = action_time(solution)
    if name.endswith("portfolio"):
        row["weights"] = errors.weights_error(solution, problem)
    return row


def action_time(solution: fbsnns.Solution) -> float:
    """The median milliseconds that the exported SavedModel takes for the control at one point."""
    model = solution.model
    with tempfile.TemporaryDirectory() as folder:
        model.export(folder)
        loaded = tf.saved_model.load(folder)
    point = {"t": np.zeros((1, 1)), "x": model.blueprint.x0[None]}
    point, clock = {name: tf.constant(value, model.dtype) for name, value in point.items()}, []
    for _ in range(200):
        clock.append(time.perf_counter())
        loaded.signatures["serving_default"](**point)["control"].numpy()
    return 1e3 * float(np.median(np.diff(clock)))
