"""The other methods on a case. Its option "rival" names the method."""

import pkgutil
import time
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

import fbsnns
from benchmarks import cases, control_references
from benchmarks.rivals import deep_2bsde, deep_bsde, notes
from benchmarks.run import Job, Record
from benchmarks.trials import paper_recipe

_PAPER_STEPS, _PAIRS = 200, 200_000
# The scenarios of a note lie two weeks ahead, between two daily closes. A few of them are checked.
SCENARIOS, CHECKED, AHEAD = 1000, 3, 10.5 / 252


def training(job: Job) -> Record:
    """The seconds and the error of Y0, in the course of one training."""
    name, method, problem = job.case.name, job.case.options["rival"], cases.problem(job.case.name)
    if method == "paper":
        curve = paper_recipe.train(problem, _PAPER_STEPS)
    elif method == "Deep 2BSDE":
        curve = deep_2bsde.train(problem, deep_2bsde.SETTINGS[name])
    else:
        curve = deep_bsde.train(problem, deep_bsde.SETTINGS[name])
    truth = cases.true_y0(name, problem)
    return {"method": method, "curve": [(seconds, abs(y0 / truth - 1)) for seconds, y0 in curve]}


def stopping(job: Job) -> Record:
    rivals = pkgutil.resolve_name("benchmarks.rivals.stopping")  # Only these need QuantLib.
    row, start = {"method": job.case.options["rival"]}, time.perf_counter()
    if row["method"] == "QuantLib":
        row["value"] = rivals.quantlib(job.case.name)
    else:
        row["value"], error = rivals.longstaff_schwartz(job.case.parameters["dim"])
        row["lower"] = row["value"] - 2 * error
    return row | {"seconds": time.perf_counter() - start}


def control(job: Job) -> Record:
    row, start = {"method": job.case.options["rival"]}, time.perf_counter()
    if row["method"] == "iLQR":
        _, row["cost"], error = control_references.ilqr(job.case.name)
        row["cost bound"] = 2 * error
    else:
        row["cost"] = control_references.pendulum_on_a_grid(flat=False)
    return row | {"seconds": time.perf_counter() - start}


class _Note(NamedTuple):
    prepare: Callable[[], notes.Note]
    spots: np.ndarray
    by_sampling: bool  # Whether Monte Carlo judges the scenarios, for a check takes minutes.


_NOTES = {
    "phoenix": _Note(lambda: notes.phoenix, np.ones(3), False),
    "reverse-convertible": _Note(lambda: notes.ReverseConvertible(5), np.full(5, 100.0), True),
}


def _solved(name: str) -> list[tuple[int, float, np.ndarray, float]]:
    """The points, their time, the bounds on the price and each delta there, and the seconds."""
    note, spots, by_sampling = _NOTES[name]
    assets, start = len(spots), time.perf_counter()
    solution = fbsnns.solve(fbsnns.problems.get(name), verbose=0)
    solving = time.perf_counter() - start
    x = solution.paths(SCENARIOS, times=[AHEAD]).x[:, -1]
    start = time.perf_counter()
    network = np.column_stack([solution.value(AHEAD, x), solution.gradient(AHEAD, x)[:, :assets]])
    reading, errors = time.perf_counter() - start, []
    sampled = note()(AHEAD, _PAIRS, np.random.default_rng(2)) if by_sampling else None
    for point, ours in zip(x[:CHECKED], network, strict=False):
        if sampled:
            found = notes.samples(sampled, point[:assets])
            truth, bound = found.mean(1), 1.96 * found.std(1) / _PAIRS**0.5
        else:
            check = solution.check(AHEAD, point)
            truth = np.append(check.value, check.gradient)
            bound = np.append(check.error, check.gradient_error)
        errors.append(np.abs(ours - truth) + bound)
    return [
        (1, 0.0, np.append(solution.y0_error, solution.z0_error[:assets]), solving),
        (SCENARIOS, AHEAD, np.mean(errors, 0), solving + reading),
    ]


def dated(job: Job) -> Record:
    """Our solve, and the time that Monte Carlo needs for bounds that are as tight."""
    (prepare, spots, _), results, rows = _NOTES[job.case.name], _solved(job.case.name), []
    start = time.perf_counter()
    note = prepare()
    fitting = time.perf_counter() - start
    for points, t, errors, seconds in results:
        alone, with_deltas = fitting + np.array(notes.seconds(note, t, spots, errors, points))
        row = {
            "Points": points,
            "The price's bound": errors[0],
            "The deltas' widest": errors[1:].max(),
        }
        row |= {"Seconds: fbsnns": seconds, "Monte Carlo, prices alone": alone}
        rows.append(row | {"With deltas": with_deltas})
    return {"method": "Monte Carlo", "rows": rows}
