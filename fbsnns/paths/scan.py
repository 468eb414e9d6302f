"""A dense look at the coefficients along t, for jumps and other brief events."""

import dataclasses
from collections.abc import Callable

import numpy as np
import tensorflow as tf
from scipy import ndimage

from fbsnns.backend import validation
from fbsnns.equation.equation import Equation

CELLS = 2**16
Signals = Callable[[np.ndarray], np.ndarray]


@dataclasses.dataclass(frozen=True)
class Scan:
    """`values` (CELLS, m) are m signals at the middles of the cells, each with a range of 1.

    A signal is one coefficient at one state, summed with weights over its entries.
    """

    breaks: np.ndarray  # In order.
    sizes: np.ndarray  # Of each break's jump.
    values: np.ndarray
    wiggle: np.ndarray  # (CELLS,): how far the signals move in a cell, jumps apart.
    complete: bool  # False if there were more breaks than a grid can hold.


def scan(equation: Equation) -> Scan | None:
    """None if no coefficient reads t."""
    if not equation.reads_time:
        return None
    horizon, raw = equation.horizon, _signals(equation)
    middles = horizon * (np.arange(CELLS) + 0.5) / CELLS
    values, given = raw(middles), np.array(equation.breaks)
    brief = np.flatnonzero(np.diff(given) < horizon / CELLS)
    if len(brief):  # An event between two close breaks counts in its cell by its share of it.
        centers, shares = (
            (given[brief] + given[brief + 1]) / 2,
            np.diff(given)[brief] * CELLS / horizon,
        )
        homes = (centers * CELLS / horizon).astype(int)
        np.add.at(values, homes, shares[:, None] * (raw(centers) - values[homes]))
    low, span = values.min(0), np.ptp(values, axis=0)
    span = np.where(span > 1e-9 * np.abs(values).max(0), span, np.inf)
    values = (values - low) / span
    moves = np.diff(values, axis=0)
    trend = ndimage.median_filter(moves, (7, 1), mode="mirror")
    bend = ndimage.median_filter(np.abs(moves - trend), (7, 1), mode="mirror")
    excess = (np.abs(moves - trend) - 10 * bend).max(1)
    cells = np.flatnonzero(excess > 1e-6)
    cells = cells[np.argsort(-excess[cells], kind="stable")][: 2 * validation.MAX_BREAKS]
    times, sizes = _bisect(
        lambda t: raw(t) / span, middles[cells], middles[cells + 1], trend[cells]
    )
    real = sizes > excess[cells] / 4  # A steep but continuous rise vanishes in a short interval.
    moves[cells[real]] = trend[cells[real]]
    times, sizes = np.append(given, times[real]), np.append(np.inf + given, sizes[real])
    # float32 cannot tell closer times apart, and a path has no room before 0 or after T.
    order = np.argsort(times, kind="stable")
    apart = np.diff(times[order], prepend=1e-9 * horizon) > 1e-6 * times[order]
    order = order[apart & (times[order] < horizon * (1 - 1e-6))]
    kept = order[np.sort(np.argsort(-sizes[order], kind="stable")[: validation.MAX_BREAKS])]
    wiggle = np.append(np.abs(moves).max(1), 0)
    return Scan(times[kept], sizes[kept], values, wiggle, len(kept) == len(order))


def _signals(equation: Equation) -> Signals:
    diffusion, states = equation.diffusion, 4 if equation.dim <= 16 else 2
    names = ["x", "y", "z", *["gamma"] * bool(equation.hessian)]
    points = {name: value[:states] for name, value in equation.probe(*names).items()}
    points["x"][0] = equation.x0
    rng = np.random.default_rng(0)
    weights, noise = rng.uniform(1, 2, (2, equation.dim))
    rows = max(1, 2**21 // (equation.numbers_a_point * states))
    mixing = rng.uniform(1, 2, (1, diffusion.motions))

    def some(times: np.ndarray) -> np.ndarray:
        t = tf.constant(np.repeat(times, states)[:, None])
        x, y, *rest = (tf.constant(np.concatenate([v] * len(times))) for v in points.values())
        drift, generator = equation.coefficients(t, x, y, *rest)
        sigma = diffusion(t, x, y)
        variance = tf.zeros_like(x) + sigma.row_product(sigma)
        kick = sigma(tf.zeros_like(t) + mixing) ** 2  # It shows a change of correlation.
        columns = [
            part.numpy() @ w for part, w in ((drift, weights), (variance, noise), (kick, noise))
        ]
        columns.append(generator.numpy()[:, 0])
        for function in equation.event_functions:
            if "t" in function.reads:
                mark = [0 * t + function.probe["mark"][0]] if "mark" in function.usual else []
                values = function(t, x, *mark).numpy()
                columns.append(values @ np.linspace(1, 2, values.shape[1]))
        return np.stack(columns, 1).reshape(len(times), -1)

    def signals(times: np.ndarray) -> np.ndarray:
        parts = [some(times[i : i + rows]) for i in range(0, len(times), rows)]
        return np.nan_to_num(np.concatenate(parts), nan=0, posinf=0, neginf=0)

    return signals


def _bisect(
    signals: Signals, low: np.ndarray, high: np.ndarray, trend: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Where in each interval the signals jump, and by how much."""
    if not len(low):
        return low, low
    before, after = signals(low), signals(high)
    for _ in range(18):
        middle, trend = (low + high) / 2, trend / 2
        at = signals(middle)
        first = np.abs(at - before - trend).max(1) > np.abs(after - at - trend).max(1)
        low, high = np.where(first, low, middle), np.where(first, middle, high)
        before, after = np.where(first[:, None], before, at), np.where(first[:, None], at, after)
    return (low + high) / 2, np.abs(after - before).max(1)
