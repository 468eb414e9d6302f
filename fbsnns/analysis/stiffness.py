"""How fast the dynamics are. Differences stand for derivatives, for a policy has none."""

import numpy as np
import tensorflow as tf

from fbsnns.backend import compilation
from fbsnns.backend.derivatives import Field, value_and_gradient
from fbsnns.equation.equation import Equation

_STIFF = 4.0  # In rates times the horizon. A plain step serves below it.
_ONE_BY_ONE = 64  # Past this many states, the Jacobian's diagonal comes from random signs.
_SAMPLES = 16  # Points, and sets of signs. A rate is needed only roughly.
_SHORT, _LONG = 1e-3, 1e-2  # Shares of x0 to difference over. A policy's noise needs the longer.
_ITERATIONS, _WARM_UP = 12, 4  # Of the power iteration.


def own_rates(equation: Equation) -> tuple[np.ndarray, float]:
    """The rate (d,) at which each stiff state pulls itself back, and the most that it varies."""
    dim, rows = equation.dim, _SAMPLES
    if "x" not in equation.drift_reads:
        return np.zeros(dim), 0.0
    points = equation.probe("x", rows=rows)["x"]
    x = equation.x0 + (points - equation.x0) / dim**0.5
    t = tf.constant(equation.horizon * (np.arange(rows)[:, None] + 0.5) / rows)
    y, size = equation.terminal(tf.constant(x)), _SHORT * np.where(equation.x0, equation.x0, 1)
    signs = np.random.default_rng(0).choice([-1.0, 1.0], (_SAMPLES, dim))
    directions = np.eye(dim) if dim <= _ONE_BY_ONE else signs

    def drift(x: np.ndarray) -> np.ndarray:
        return equation.drift(t, tf.constant(x), y, tf.constant(0 * x)).numpy()

    base = drift(x)
    slopes = sum(each * (drift(x + size * each) - base) for each in directions)
    rates = np.nan_to_num(-slopes / size / (directions**2).sum(0), nan=0, posinf=0, neginf=0)
    usual = np.median(rates, 0)
    usual = np.where(usual * equation.horizon > _STIFF, usual, 0)
    # The second largest, for a difference across a jump of the drift is no rate.
    return usual, float(np.sort(np.abs(rates - usual), 0)[-2].max())


def fastest_rate(
    equation: Equation, t: np.ndarray, x: np.ndarray, own: np.ndarray, guide: Field | None = None
) -> float:
    """The rate at which steered paths typically part or merge at these points, beyond `own`.

    It comes from power iteration on the Jacobian of their drift, with the `guide` or g for u.
    """
    if not equation.drift_reads and (equation.hessian or not equation.given_generator):
        return 0.0
    t, x = tf.constant(t), tf.constant(x)

    def velocity(x: tf.Tensor) -> tf.Tensor:
        y, z = value_and_gradient(guide or (lambda t, x: equation.terminal(x)), t, x)
        if equation.hessian:
            return equation.drift(t, x, y, z)
        return value_and_gradient(lambda t, z: equation.hamiltonian(t, x, y, z), t, z)[1]

    velocity, size = compilation.as_graph(velocity), _LONG * np.where(equation.x0, equation.x0, 1)
    vector, base, logs = np.random.default_rng(0).normal(size=x.shape), velocity(x), []
    for _ in range(_ITERATIONS):
        vector = (velocity(x + size * vector) - base).numpy() / size + own * vector
        length = np.linalg.norm(vector, axis=1, keepdims=True)
        vector = np.nan_to_num(vector / length)
        logs.append(np.log(length))
    return float(np.nan_to_num(np.median(np.exp(np.mean(logs[_WARM_UP:], 0))), posinf=0))
