"""A dense look at the coefficients along t, for jumps and other brief events."""

import dataclasses
from collections.abc import Callable

import numpy as np
import tensorflow as tf
from scipy import ndimage

from fbsnns.equation.equation import Equation
from fbsnns.equation.functions import UserFunction
from fbsnns.equation.times import MAX_BREAKS, SAME_TIME

CELLS = 2**16  # So that one hour in seven years is found.
DISTINCT = 2 * SAME_TIME  # Two breaks that are closer, beside their size, would share a bracket.
_WINDOW = 7  # Cells. The median over them is the trend, even with three jumps among them.
_BENDS, _LEAST_JUMP = 10, 1e-6  # A jump stands out by that many bends, and by this of the range.
_BISECTIONS = 18  # They place a break to within 6e-11 of the horizon, far inside its bracket.
_MOST_INNER = 16  # Signals, each of which costs two median filters over all cells.
_NUMBERS = 2**21  # The memory for a batch.
Signals = Callable[[np.ndarray], np.ndarray]


@dataclasses.dataclass(frozen=True)
class Scan:
    """`values` (CELLS, m) are m signals at the middles of the cells, each with a range of 1.

    A signal is one coefficient at one state, summed with weights over its entries.
    """

    breaks: np.ndarray  # In order.
    sizes: np.ndarray  # Of each break's jump.
    values: np.ndarray
    variation: np.ndarray  # (CELLS,): the signals' total variation in each cell, jumps apart.
    complete: bool  # False if there were more breaks than a grid can hold.


def scan(equation: Equation, inner: bool = False) -> Scan | None:
    """None if no coefficient reads t.

    The coefficients are read near x0. With `inner`, the signals are instead the parts of their
    graphs that read t alone, which show what happens in time wherever in x it acts.
    """
    if not equation.reads_time:
        return None
    horizon, raw = equation.horizon, _inner_signals(equation) if inner else _signals(equation)
    if raw is None:
        return None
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
    trend = ndimage.median_filter(moves, (_WINDOW, 1), mode="mirror")
    bend = ndimage.median_filter(np.abs(moves - trend), (_WINDOW, 1), mode="mirror")
    excess = (np.abs(moves - trend) - _BENDS * bend).max(1)
    cells = np.flatnonzero(excess > _LEAST_JUMP)
    cells = cells[np.argsort(-excess[cells], kind="stable")][: 2 * MAX_BREAKS]
    times, sizes = _bisect(
        lambda t: raw(t) / span, middles[cells], middles[cells + 1], trend[cells]
    )
    real = sizes > excess[cells] / 4  # A steep but continuous rise vanishes in a short interval.
    moves[cells[real]] = trend[cells[real]]
    times, sizes = np.append(given, times[real]), np.append(np.inf + given, sizes[real])
    # A path has no room for a bracket before 0 or after T.
    order = np.argsort(times, kind="stable")
    apart = np.diff(times[order], prepend=1e-9 * horizon) > DISTINCT * times[order]
    order = order[apart & (times[order] < horizon * (1 - DISTINCT))]
    kept = order[np.sort(np.argsort(-sizes[order], kind="stable")[:MAX_BREAKS])]
    variation = np.append(np.abs(moves).max(1), 0)
    return Scan(times[kept], sizes[kept], values, variation, len(kept) == len(order))


def _signals(equation: Equation) -> Signals:
    diffusion, states = equation.diffusion, 4 if equation.dim <= 16 else 2
    names = ["x", "y", "z", *(["gamma"] if equation.hessian else [])]
    points = {name: value[:states] for name, value in equation.probe(*names).items()}
    points["x"][0] = equation.x0
    rng = np.random.default_rng(0)
    weights, noise = rng.uniform(1, 2, (2, equation.dim))
    rows = max(1, _NUMBERS // (equation.numbers_a_point * states))
    mixing = rng.uniform(1, 2, (1, diffusion.motions))

    def some(times: np.ndarray) -> np.ndarray:
        t = tf.constant(np.repeat(times, states)[:, None])
        x, y, *rest = (tf.constant(np.concatenate([v] * len(times))) for v in points.values())
        drift, generator = equation.coefficients(t, x, y, *rest)
        sigma = diffusion(t, x, y)
        variance = tf.zeros_like(x) + sigma.row_product(sigma)
        mixed = sigma(tf.zeros_like(t) + mixing) ** 2  # It shows a change of correlation.
        columns = [
            part.numpy() @ w for part, w in ((drift, weights), (variance, noise), (mixed, noise))
        ]
        columns.append(generator.numpy()[:, 0])
        for event in equation.events:
            for function in event.functions:
                if "t" in function.reads and not event.instantaneous:
                    values = event.call(function, t, x).numpy()
                    columns.append(values @ np.linspace(1, 2, values.shape[1]))
        return np.stack(columns, 1).reshape(len(times), -1)

    def signals(times: np.ndarray) -> np.ndarray:
        parts = [some(times[i : i + rows]) for i in range(0, len(times), rows)]
        return np.nan_to_num(np.concatenate(parts), nan=0, posinf=0, neginf=0)

    return signals


def _inner_signals(equation: Equation) -> Signals | None:
    parts = [
        (each, names) for each in equation.coefficient_functions if (names := _in_time_alone(each))
    ]

    def some(times: np.ndarray) -> np.ndarray:
        columns = []
        for function, names in parts:
            # The other inputs lend only their shapes.
            given = {
                k: np.broadcast_to(v[:1], (len(times), *v.shape[1:]))
                for k, v in function.probe.items()
            }
            inputs = (tf.constant(value) for value in {**given, "t": times[:, None]}.values())
            for values in function.graph("float64").run(*inputs, outputs=names):
                if values.shape[:1] == (len(times),):
                    values = values.numpy().reshape(len(times), -1).astype(float)
                    columns.append(values @ np.linspace(1, 2, values.shape[1]))
        return np.stack([0 * times, *columns], 1)

    def signals(times: np.ndarray) -> np.ndarray:
        batches = np.array_split(times, 1 + len(times) * equation.numbers_a_point // _NUMBERS)
        values = np.concatenate([some(batch) for batch in batches])
        # Many signals are summed in groups. Uneven weights keep their jumps from cancelling.
        values = np.nan_to_num(values, nan=0, posinf=0, neginf=0) * np.linspace(
            1, 2, values.shape[1]
        )
        return np.stack(
            [values[:, i::_MOST_INNER].sum(1) for i in range(min(_MOST_INNER, values.shape[1]))], 1
        )

    return signals if parts else None


def _in_time_alone(function: UserFunction) -> list[str]:
    """The last tensors of its graph that read t and nothing else, t itself apart."""
    graph = function.graph("float64")
    if "t" not in function.reads or graph.calls_python:
        return []
    found = {
        name: None
        for node in graph.nodes
        if graph.sources[node.name] > {0}
        for name in node.input
        if name[0] != "^" and graph.sources[name.partition(":")[0]] == {0}
    }
    return [name for name in found if name != graph.inputs[0]]


def _bisect(
    signals: Signals, low: np.ndarray, high: np.ndarray, trend: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Where in each interval the signals jump, and by how much."""
    if not len(low):
        return low, low
    before, after = signals(low), signals(high)
    for _ in range(_BISECTIONS):
        middle, trend = (low + high) / 2, trend / 2
        at = signals(middle)
        first = np.abs(at - before - trend).max(1) > np.abs(after - at - trend).max(1)
        low, high = np.where(first, low, middle), np.where(first, middle, high)
        before, after = np.where(first[:, None], before, at), np.where(first[:, None], at, after)
    return (low + high) / 2, np.abs(after - before).max(1)
