"""Whether the bounds hold on a problem that is drawn at random. The job's seed is the draw's."""

import pkgutil
from typing import Any

import numpy as np

import fbsnns
from benchmarks import cases
from benchmarks.cases.draws import DRAWS, EFFORTS
from benchmarks.cases.hidden_families import Draw
from benchmarks.run import Job, Record
from benchmarks.trials import errors, solve


def solved(job: Job) -> tuple[fbsnns.Problem | Draw, fbsnns.Solution, Record]:
    number = job.case.parameters["number"]
    draw = DRAWS[number](np.random.default_rng([job.seed, number]))
    problem, effort = (
        draw.problem if isinstance(draw, Draw) else draw,
        EFFORTS[number % len(EFFORTS)],
    )
    row = {"number": number, "dim": problem.dim, "effort": effort}
    if job.networks:  # That module needs today's package, and the rest of this one does not.
        return draw, pkgutil.resolve_name("benchmarks.trials.kept:checked_again")(job, problem), row
    solution, cost = solve.timed(problem, seed=number, effort=effort)
    return draw, solution, row | {key: cost[key] for key in ("method", "seconds")}


def measure(job: Job) -> Record:
    draw, solution, row = solved(job)
    if not job.networks:
        solve.keep(solution, job)
    truth, slope = true_start(draw, solution)
    end, misses = solution.y0_bounds[int(truth > solution.y0)], np.abs(solution.z0 - slope)
    row |= {
        "converged": solution.converged,
        "y0": abs(solution.y0 / truth - 1),
        "y0 bound": solution.y0_error / abs(truth),
        "y0 bounds off": abs(solution.y0 - truth) / (abs(solution.y0 - end) + 1e-300),
        # The worst entry's, so that a run counts as covered only if every entry is.
        "z0 bounds off": float(np.max(misses / solution.z0_error)),
        "reason": solution.reason,
    }
    if solution.converged:
        row |= errors.norm_errors(solution, draw.problem if isinstance(draw, Draw) else draw)
    if isinstance(draw, Draw) and draw.ends is not None:
        row.update(_at_an_end(draw, solution), kind=draw.kind)
    return row


def true_start(draw: fbsnns.Problem | Draw, solution: fbsnns.Solution) -> tuple[float, Any]:
    if isinstance(draw, Draw):
        found = draw.truth()
        return found["u"], found["du"]
    scale = solution.coverage.spread[-1]
    slope = errors.start_derivatives(draw, np.minimum(scale, np.abs(draw.x0) + scale / 9))[0]
    return cases.true_y0("", draw), slope


def _at_an_end(draw: Draw, solution: fbsnns.Solution) -> dict[str, float]:
    """The check from x0, with each parameter at an end of its range, and its sensitivities."""
    assert draw.ends is not None
    x0, truth = draw.problem.x0, draw.truth(**draw.ends)
    ends: dict[str, Any] = draw.ends
    check = solution.check(0, x0, **ends)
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
