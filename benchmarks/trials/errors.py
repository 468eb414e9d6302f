"""The errors of a solution against a reference, at the start and on fresh paths."""

import math
from typing import Any

import numpy as np
import tensorflow as tf

import fbsnns
from benchmarks.cases import Z0_WITHOUT_EXACT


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


def norm_errors(solution: fbsnns.Solution, problem: fbsnns.Problem) -> dict[str, float]:
    """The errors that `l2_error` and `z_l2_error` bound, on fresh paths at 12 times.

    A thousandth of the points often holds most of the squared error, so the paths must be many.
    """
    if problem.exact is None or problem.region is not None or problem.parameters:
        return {}
    early = np.array([[0], [solution.u.horizon / 2]]), np.tile(problem.x0, (2, 1))
    if np.ptp(problem.exact(*early)) == 0:
        return {}  # It is known only at t = 0.
    times, n = (np.arange(12) + 0.5) / 12 * solution.u.horizon, 4000 if problem.dim <= 5 else 1000
    along = solution.paths(n, 48, 1, times=times)
    alive = along.alive.ravel()
    t, y = np.tile(times, n)[alive, None], along.y.ravel()[alive]
    x, z = (each.reshape(-1, problem.dim)[alive].astype(float) for each in (along.x, along.z))
    u, diffusion = np.ravel(problem.exact(t, x)), problem.equation.diffusion
    signs = np.random.default_rng(0).choice([-1.0, 1.0], (len(t), diffusion.motions))
    sigma = diffusion(*map(tf.constant, (t, x, u[:, None])))
    step = 1e-4 * solution.u.horizon**0.5 * sigma(tf.constant(signs)).numpy()
    slope = np.ravel(problem.exact(t, x + step) - problem.exact(t, x - step)) / 2
    l2, z_l2 = (
        np.linalg.norm(a - b) / np.linalg.norm(b) for a, b in ((y, u), ((z * step).sum(1), slope))
    )
    return {
        "l2": l2,
        "l2 bounds off": l2 / solution.l2_error,
        "z l2 bounds off": z_l2 / solution.z_l2_error,
    }


def weights_error(solution: fbsnns.Solution, problem: Any) -> float:
    """The largest miss on fresh paths, over the largest of Merton's constant weights."""
    terms, unit = problem.origin["parameters"], np.eye(problem.controls)
    t, x = tf.zeros((len(unit), 1), "float64"), tf.ones((len(unit), 1), "float64")
    excess = (problem.dynamics(t, x, unit) - problem.dynamics(t, x, 0 * unit)).numpy()[:, 0]
    loadings = problem.equation.control.noise(t, x, tf.constant(unit)).values.numpy()[:, 0]
    best = np.linalg.solve(loadings @ loadings.T, excess / terms["aversion"]).clip(*problem.bounds)
    return float(np.abs(solution.paths(100, 50).control - best).max() / np.abs(best).max())
