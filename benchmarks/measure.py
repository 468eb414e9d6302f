"""One timed solve in a process of its own, with its errors on fresh paths."""

import contextlib
import json
import math
import os
import resource
import subprocess
import sys
import tempfile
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
from benchmarks import contracts, deep_2bsde, unseen, unseen_sheets
from fbsnns.training.guards import Guard

RESULTS = Path("build") / "benchmarks"
# From `default_risk.start_value`, and the middle of `references.two_rate_bounds`.
Y0_WITHOUT_EXACT = {"default-risk": 57.292, "different-rates": 21.175}
# From finite differences.
Y0_WITHOUT_EXACT["vol-buckets"], Z0_WITHOUT_EXACT = 10.513016, {"vol-buckets": [-0.52231]}
Y0_WITHOUT_EXACT["american-heston"] = 0.520038  # From QuantLib's tests.
# From `sampled_sheets`, with standard errors of 3e-5, 3e-6, 2e-5 and 2e-5.
Y0_WITHOUT_EXACT |= {"discrete-asian": 26.57808, "cliquet": 0.172913}
Y0_WITHOUT_EXACT |= {"target-redemption": 0.32864, "phoenix": 0.964155}
SWINGS, WORST_CLIQUET = {3: 4.53637, 10: 10.02048}, 0.16469  # From its grids.
# From `control_references`. The cart-pole and the quadcopter have only their costs without noise.
Y0_WITHOUT_EXACT |= {"quadratic-waves": 2.6709, "saving": 19.19674}
Y0_WITHOUT_EXACT |= {"pendulum": 23.778, "flat-pendulum": 1.3072}
WITHOUT_NOISE = {"cart-pole": 44.996, "quadcopter": 2174.3}
# Becker, Cheridito and Jentzen's intervals, by the dimension and the highest volatility.
MAX_CALLS = {
    (2, 0.2): (13.9015, 13.9025),  # A binomial tree's 13.902.
    (5, 0.2): (26.138, 26.174),
    (50, 0.2): (69.560, 69.945),
    (5, 0.4): (37.940, 38.014),
    (20, 0.6): (149.480, 150.053),
}
REVERSE_CONVERTIBLES = {5: (90.775, 90.828), 30: (71.830, 72.760)}  # Theirs too, by the dimension.


def gigabytes(maxrss: int) -> float:
    return maxrss * (1 if sys.platform == "darwin" else 1024) / 1e9


def true_range(name: str, problem: fbsnns.Problem) -> tuple[float, float]:
    terms = problem.origin["parameters"] if problem.origin else {}
    if name == "bermudan-max-call":
        return MAX_CALLS[problem.dim, terms["high"]]
    if name == "reverse-convertible":
        return REVERSE_CONVERTIBLES[terms["dim"]]
    if name == "cliquet" and terms["low"] != terms["high"]:
        return WORST_CLIQUET, WORST_CLIQUET
    if name == "swing":
        return (SWINGS[terms["rights"]],) * 2
    if name in WITHOUT_NOISE:
        return WITHOUT_NOISE[name], math.inf
    return (true_y0(name, problem),) * 2


def true_y0(name: str, problem: fbsnns.Problem) -> float:
    if name in unseen_sheets.START_VALUES:
        return unseen_sheets.START_VALUES[name]()
    if problem.exact is None:
        return Y0_WITHOUT_EXACT[name]
    return float(np.ravel(problem.exact(np.zeros((1, 1)), problem.x0[None]))[0])


def start_derivatives(problem: fbsnns.Problem, scale: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The reference's Du at the start, and D²u if d ≤ 2, by differences over a share of `scale`."""
    assert problem.exact
    exact, moves = problem.exact, np.diag(2e-3 * scale)

    def slope(x: np.ndarray) -> np.ndarray:
        t = np.zeros((problem.dim, 1))
        near, far = (np.ravel(exact(t, x + k * moves) - exact(t, x - k * moves)) for k in (1, 2))
        return (8 * near - far) / (12 * np.diag(moves))

    bends = [(slope(problem.x0 + m) - slope(problem.x0 - m)) / (2 * m.sum()) for m in moves[:2]]
    return slope(problem.x0), np.array(bends)


def fresh_paths(solution: fbsnns.Solution, steps: int, seed: int = 0) -> Any:
    """Up to T or, with no horizon, to the time by which most paths have faded."""
    blueprint = solution.model.blueprint
    if math.isinf(solution.model.require_problem().horizon):
        return solution.paths(100, steps, seed, times=np.linspace(0, blueprint.horizon, steps + 1))
    return solution.paths(100, steps, seed)


def start_errors(name: str, solution: fbsnns.Solution, problem: fbsnns.Problem) -> dict[str, Any]:
    """Du and D²u at the start, with each state in units of its spread on the paths."""
    along, d = fresh_paths(solution, 10), problem.dim
    scale = along.x[:, -1].std(0).astype(np.float64)
    if name in Z0_WITHOUT_EXACT:
        slope, bend = np.array(Z0_WITHOUT_EXACT[name]), None
    elif problem.exact and d <= 1000:
        slope, bend = start_derivatives(problem, scale)
    else:
        return {}
    # Where symmetry makes Du zero at the start, its size on the paths stands in.
    size = np.linalg.norm(slope * scale)
    typical = np.sqrt(np.mean(np.sum((along.z[:, :-1] * scale) ** 2, -1)))
    size = size if size > 1e-3 * typical else typical
    row = {
        "z0": float(np.linalg.norm((solution.z0 - slope) * scale) / size),
        "z0 bound": float(np.linalg.norm(solution.z0_error * scale) / size),
        "z0 bounds off": float(np.max(np.abs(solution.z0 - slope) / solution.z0_error)),
    }
    if bend is not None and d <= 2:
        units, gap = np.outer(scale, scale), solution.hessian(0, problem.x0)[0] - bend
        row["d2u"] = float(
            np.linalg.norm(gap * units) / max(np.linalg.norm(bend * units), 1e-3 * size)
        )
    return row


def family_errors(solution: fbsnns.Solution, problem: fbsnns.Problem) -> dict[str, float]:
    """At 20,000 points drawn evenly from the region, the parameters' ranges and [0, T]."""
    assert problem.exact
    rng, n, exact = np.random.default_rng(0), 20_000, problem.exact
    t, x = (
        problem.horizon * rng.uniform(size=n),
        rng.uniform(problem.region[0], problem.region[1], (n, problem.dim)),
    )
    values = {name: rng.uniform(*pair, n) for name, pair in problem.parameters.items()}
    u, gap = exact(t, x, **values), solution.value(t, x, **values) - exact(t, x, **values)
    misses = []
    for name in ("t", *values):
        up, down = (
            exact(
                t + side * (name == "t"),
                x,
                **{k: v + side * (k == name) for k, v in values.items()},
            )
            for side in (1e-6, -1e-6)
        )
        slope, learned = (up - down) / 2e-6, solution.sensitivity(name, t, x, **values)
        misses.append(np.linalg.norm(learned - slope) / np.linalg.norm(slope))
    return {
        "box l2": float(np.linalg.norm(gap) / np.linalg.norm(u)),
        "box mean": float(np.mean(np.abs(gap) / (1 + np.abs(u)))),
        "sensitivity": float(max(misses)),
    }


def field_errors(solution: fbsnns.Solution, problem: fbsnns.Problem) -> dict[str, float]:
    """L2 errors over 100 fresh paths of 50 steps. Du's is along a random direction a point."""
    if problem.exact is None:
        return {}
    along = fresh_paths(solution, 50, solution.model.seed)
    t, x = np.tile(along.t, 100)[:, None], along.x.reshape(-1, problem.dim).astype(np.float64)
    alive = along.alive.ravel()
    t, x, y, z = t[alive], x[alive], along.y.ravel()[alive], along.z.reshape(x.shape)[alive]
    u = np.ravel(problem.exact(t, x))
    step = 1e-4 * (x.std(0) + 1e-30) * np.random.default_rng(0).choice([-1, 1], x.shape)
    slope = np.ravel(problem.exact(t, x + step) - problem.exact(t, x - step)) / 2
    learned = (z * step).sum(1)
    early = t[:, 0] < problem.horizon  # At T a payoff may have no slope.
    return {
        "l2": float(np.linalg.norm(y - u) / np.linalg.norm(u)),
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
    build = {**unseen.PROBLEMS, **contracts.PROBLEMS, **deep_2bsde.PROBLEMS}.get(name)
    problem = build() if build else fbsnns.problems.get(name, **parameters)
    with warnings.catch_warnings(), epoch_ends() as ends:
        warnings.filterwarnings("ignore", "Not converged")
        solution = fbsnns.solve(problem, verbose=0, **options)
    seconds = time.perf_counter() - start
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss
    low, high = true_range(name, problem)
    truth = min(max(solution.y0, low), high)
    size = abs(truth) or solution.size  # u may be zero at the start.
    row = {
        "method": solution.model.recipe.method,
        "seconds": seconds,
        "ms a step": 1e3 * np.diff(ends).mean() / solution.model.recipe.steps_per_epoch,
        "gb": gigabytes(peak),
        "y0": abs(solution.y0 - truth) / size,
        "bound": solution.y0_error / size,
        "y0 bounds off": abs(solution.y0 - truth) / solution.y0_error,
        "converged": solution.converged,
        "check seconds": start + seconds - ends[-1],
        "first seconds": ends[0] - start,
        **field_errors(solution, problem),
        **start_errors(name, solution, problem),
        **(family_errors(solution, problem) if problem.parameters else {}),
    }
    if problem.equation.sides:
        row["lower"], row["upper"] = lower, upper = solution.y0_bounds
        row["width"], row["outside"] = (upper - lower) / truth, max(lower - high, low - upper, 0)
    row["value"] = solution.y0
    row["parts"] = {k: v / size for k, v in solution.error_parts.items() if v}
    row["reason"] = solution.reason
    if solution.rollout:
        row["rollout"] = abs(solution.rollout.cost - truth) / size
        row["cost"], row["cost bound"] = solution.rollout.cost, solution.rollout.error
    if solution.rollout and alone and not problem.parameters:
        row["action"] = action_time(solution)
    if name.endswith("portfolio"):
        row["weights"] = weights_error(solution, problem)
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


def weights_error(solution: fbsnns.Solution, problem: Any) -> float:
    """The largest miss on fresh paths, over the largest of Merton's constant weights."""
    terms, unit = problem.origin["parameters"], np.eye(problem.controls)
    t, x = tf.zeros((len(unit), 1), "float64"), tf.ones((len(unit), 1), "float64")
    excess = (problem.dynamics(t, x, unit) - problem.dynamics(t, x, 0 * unit)).numpy()[:, 0]
    loadings = problem.equation.control.noise(t, x, tf.constant(unit)).values.numpy()[:, 0]
    best = np.linalg.solve(loadings @ loadings.T, excess / terms["aversion"]).clip(*problem.bounds)
    return float(np.abs(solution.paths(100, 50).control - best).max() / np.abs(best).max())


def in_new_process(name: str, parameters: dict[str, Any], **options: Any) -> dict[str, Any]:
    """So that no run inherits another's traces or peak memory."""
    command = [sys.executable, "-m", "benchmarks.measure", json.dumps([name, parameters, options])]
    # Side by side, the idle threads of NumPy's BLAS would spin on the other run's core.
    threads = {} if options.get("alone", True) else {"OPENBLAS_NUM_THREADS": "1"}
    done = subprocess.run(command, capture_output=True, text=True, env={**os.environ, **threads})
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
