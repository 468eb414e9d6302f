"""Families of control problems with several wells, an obstacle, or a control that saturates."""

from collections.abc import Callable
from typing import Any

import numpy as np
import tensorflow as tf
from scipy import ndimage

from benchmarks.cases import differences
from benchmarks.cases.differences import Coefficients
from benchmarks.cases.families import Random, between
from benchmarks.cases.hidden_families import Draw
from fbsnns import ControlProblem

Cost = Callable[[Any], Any]  # Of states along a last axis, in NumPy or TensorFlow.
_HALF_WIDTH, _CELLS = 3.2, 256  # Of the grid, to either side of the start.


def _bump(x: Any, place: np.ndarray, width: float) -> Any:
    ours = tf.is_tensor(x)
    squares = (tf.reduce_sum if ours else np.sum)((x - place) ** 2, -1)
    return (tf.exp if ours else np.exp)(-squares / (2 * width**2))


def _landscape(rng: Random, dim: int) -> Cost:
    """Two to four wells of unequal depth, of which a far one is often the best."""
    count, lean = rng.integers(2, 5), rng.uniform(0, 0.1)
    places = rng.normal(size=(count, dim))
    places *= rng.uniform(0.2, 1.4, (count, 1)) / np.linalg.norm(places, axis=1, keepdims=True)
    depths = np.linalg.norm(places, axis=1) * rng.uniform(0.6, 1.6, count)
    wells = list(zip(places, depths, rng.uniform(0.15, 0.35, count), strict=True))

    def cost(x: Any) -> Any:
        bowl = (tf.reduce_sum if tf.is_tensor(x) else np.sum)(x**2, -1)
        return 1 + depths.sum() + lean * bowl - sum(d * _bump(x, p, w) for p, d, w in wells)

    return cost


def _cole_hopf(last: Cost, running: Cost | None, dim: int, sigma: float, horizon: float) -> Draw:
    """dx = a dt + σ dW at a cost of ‖a‖²/2. exp(−u/σ²) then solves a linear equation."""
    problem = ControlProblem(
        x0=np.zeros(dim),
        horizon=horizon,
        controls=dim,
        dynamics=lambda t, x, a: a,
        running_cost=lambda t, x, a: tf.reduce_sum(a**2, 1) / 2 + (running(x) if running else 0),
        terminal_cost=last,
        diffusion=sigma,
    )
    nodes, cell = np.linspace(-_HALF_WIDTH, _HALF_WIDTH, 2 * _CELLS + 1, retstep=True)
    x = np.stack(np.meshgrid(*[nodes] * dim, indexing="ij"), -1)

    def on_steps(steps: int) -> np.ndarray:
        """Strang's splitting. The kernel is positive, so tiny values keep their digits."""
        step, least = horizon / steps, last(x).min()
        values = np.exp((least - last(x)) / sigma**2)
        half = np.exp(-step / 2 * running(x) / sigma**2) if running else 1
        for _ in range(steps):
            spread, reach = sigma * step**0.5 / cell, 8 if running else 37
            values = half * ndimage.gaussian_filter(
                half * values, spread, mode="nearest", truncate=reach
            )
        near = least - sigma**2 * np.log(values[(slice(_CELLS - 2, _CELLS + 3),) * dim])
        lines = [np.moveaxis(near, i, -1)[(2,) * (dim - 1)] for i in range(dim)]
        return np.array([lines[0][2], *(lines @ np.array([1, -8, 0, 8, -1]) / (12 * cell))])

    def truth() -> dict[str, Any]:
        found = (4 * on_steps(120) - on_steps(60)) / 3 if running else on_steps(1)
        return {"u": found[0], "du": found[1:]}

    return Draw(problem, truth)


def control_wells(rng: Random) -> Draw:
    dim = int(rng.integers(1, 3))
    return _cole_hopf(
        _landscape(rng, dim), None, dim, between(rng, 0.08, 0.3), rng.uniform(0.7, 1.5)
    )


def control_obstacle(rng: Random) -> Draw:
    """One or two hills stand between the start and a goal, and neither way round is the mirror."""
    goal, weight = np.array([rng.uniform(1.2, 1.8), 0]), between(rng, 1, 5)
    hills = [
        (goal * rng.uniform(0.3, 0.7) + [0, rng.normal(0, 0.15)], rng.uniform(0.15, 0.3))
        for _ in range(rng.integers(1, 3))
    ]
    height = between(rng, 2, 8)

    def last(x: Any) -> Any:
        return weight * (tf.reduce_sum if tf.is_tensor(x) else np.sum)((x - goal) ** 2, -1)

    def running(x: Any) -> Any:
        return height * sum(_bump(x, *hill) for hill in hills)

    return _cole_hopf(last, running, 2, rng.uniform(0.2, 0.35), 1)


def control_saturated(rng: Random) -> Draw:
    """A bounded push against a drift that holds x near 0, towards one of several wells."""
    last, sigma = _landscape(rng, 1), rng.uniform(0.15, 0.3)
    most, price, pull = rng.uniform(0.8, 2), between(rng, 0.1, 0.5), rng.uniform(0, 1)
    problem = ControlProblem(
        x0=[0],
        horizon=1,
        controls=1,
        dynamics=lambda t, x, a: a - pull * tf.sin(2 * x),
        running_cost=lambda t, x, a: price * a**2,
        terminal_cost=last,
        diffusion=sigma,
        bounds=(-most, most),
    )

    def equation(t: float, s: np.ndarray, slope: np.ndarray) -> Coefficients:
        a = (-slope / (2 * price)).clip(-most, most)
        return Coefficients(a - pull * np.sin(2 * s), sigma**2, source=price * a**2)

    def truth() -> dict[str, Any]:
        u, slope, _ = differences.solve(
            equation, lambda s: last(s[:, None]), [0, 0.5, 1], 0.005, steps=2400
        )
        return {"u": u, "du": slope}

    return Draw(problem, truth)


CONTROL_FAMILIES = [control_wells, control_obstacle, control_saturated]
