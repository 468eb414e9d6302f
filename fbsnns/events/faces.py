"""A domain as smooth faces, however it is spelled.

`minimum(x - 80, 120 - x)` and `20 - abs(x - 100)` are two faces each. Left as one, their kink
would pass into u, where no residual can see it. A norm gets a round tip for the same reason.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import tensorflow as tf

from fbsnns.analysis.payoff import is_smooth
from fbsnns.backend.derivatives import Field, dot, value_and_gradient
from fbsnns.backend.graphs import Graph
from fbsnns.backend.replay import Node, Run
from fbsnns.equation.equation import Equation
from fbsnns.equation.event import Pilot
from fbsnns.equation.functions import UserFunction

_BRANCHES: dict[str, list[Callable[..., tf.Tensor]]] = {
    "Abs": [lambda a: a, lambda a: -a],
    "Minimum": [lambda a, b: a + 0 * b, lambda a, b: b + 0 * a],
    "Maximum": [lambda a, b: a + 0 * b, lambda a, b: b + 0 * a],
    "Min": [lambda a, axes: a],
    "Max": [lambda a, axes: a],
}
MAX_FACES = 128
_ROUNDS = 8  # Each takes one kink apart, and may double the faces.
_NUMBERS, _POINTS = 2**20, (256, 4096)  # The memory for the trial points, and their count's range.
_FURTHEST = 2.5  # Times the usual noise.
# A norm's tip is rounded below this share of the least square outside, if points come this near it.
_ROUND_BELOW, _NEAR_TIP = 0.8, 0.25
_MARGIN, _TIME_SCALE = 0.05, 0.2  # Of the horizon: the test of smoothness stays within [0, T].
Points = tuple[tf.Tensor, tf.Tensor]


class Geometry(NamedTuple):
    """Of k faces at n points."""

    values: tf.Tensor  # (n, k)
    variance: tf.Tensor  # (n, k): of the noise in each value, for a unit of time.
    normals: tf.Tensor  # (n, k, d): σσ' times each face's gradient.


def geometry(
    equation: Equation, faces: Field, t: tf.Tensor, x: tf.Tensor, y: tf.Tensor
) -> Geometry:
    values = faces(t, x)
    n, count = values.shape
    own = np.tile(np.eye(count), (n, 1))
    t, x, y = (tf.repeat(part, count, 0) for part in (t, x, y))
    slopes = value_and_gradient(lambda t, x: dot(faces(t, x), tf.constant(own, x.dtype)), t, x)[1]
    sigma = equation.diffusion(t, x, y)
    loadings = sigma.transposed(slopes)
    variance = tf.reshape(dot(loadings, loadings), (n, count))
    return Geometry(values, variance, tf.reshape(sigma(loadings), (n, count, -1)))


def clearance(
    equation: Equation, faces: Field, t: tf.Tensor, x: tf.Tensor, y: tf.Tensor
) -> tf.Tensor:
    """The least squared distance to a face over the variance of the noise towards it, (n, 1)."""
    values, variance, _ = geometry(equation, faces, t, x, y)
    times = tf.where(variance > 0, values**2 / variance, tf.constant(np.inf, x.dtype))
    return tf.reduce_min(times, 1, keepdims=True)


def require_faces(faces: UserFunction) -> None:
    if faces.shape[0] > MAX_FACES:
        raise ValueError(
            f"{faces.label} has {faces.shape[0]} entries, and the limit is {MAX_FACES}."
        )
    wanted = f"{faces.label} must return numbers that cross zero at the boundary, such as x - 90"
    if faces.gives_truths:
        raise ValueError(f"{wanted}, and not truth values such as x > 90.")
    if "x" not in faces.reads:
        raise ValueError(f"{wanted}, but it does not read x.")
    if not faces.graph("float64").has_slope(1):
        raise ValueError(f"{wanted}, and not a cast of a comparison.")


def is_smooth_field(
    function: Field, t: np.ndarray, x: np.ndarray, scale: np.ndarray, horizon: float, in_time: bool
) -> bool:
    """In x, or in t and x together, and in all of its entries."""

    def total(both: tf.Tensor) -> tf.Tensor:
        entries = function(both[:, -1:], both[:, :-1])
        return tf.reduce_sum(entries * np.linspace(1, 2, entries.shape[1]), 1, keepdims=True)

    both = np.hstack([x, t.clip(_MARGIN * horizon, (1 - _MARGIN) * horizon)])
    finite = np.isfinite(total(tf.constant(both))).all()
    return bool(finite) and is_smooth(
        total, both, np.append(scale, _TIME_SCALE * horizon if in_time else 1e-300)
    )


def smooth_faces(equation: Equation, inside: UserFunction, pilot: Pilot) -> Field:
    """A function (n, k) of (t, x) whose entries are all positive just where the domain's are.

    That is tried on sample points, so it shapes only the form of u. Paths meet the user's own.
    """
    if any(graph.calls_python or graph.pullback for graph in inside.graphs.values()):
        return inside
    points = _points(equation, pilot)
    specs = [tf.TensorSpec((None, part.shape[1]), "float64") for part in points]
    written = graph = Graph.trace(inside, specs)
    # A round tip is made of switches, so it comes last.
    for kinds, rounds in ((set(_BRANCHES), _ROUNDS), ({"Sqrt"}, 1)):
        for _ in range(rounds):
            nodes = [n for n in graph.nodes if n.op in kinds and 1 in graph.sources[n.name]]
            attempts = (_rewritten(graph, node, points) for node in reversed(nodes))
            if not (better := next(filter(None, attempts), None)):
                break
            graph = Graph.trace(better, specs)
    return inside if graph is written else graph


def _points(equation: Equation, pilot: Pilot) -> Points:
    """The start, points at every distance from it that a path can reach, and every time."""
    n = int(np.clip(_NUMBERS // equation.dim, *_POINTS))
    t, x = (tf.constant(part) for part in equation.probe("t", "x", rows=n).values())
    start = tf.concat(
        [0 * x[:, : equation.states] + equation.x0[: equation.states], x[:, equation.states :]], 1
    )
    rng = np.random.default_rng(0)
    noise = rng.normal(size=(n, equation.diffusion.motions)) * rng.uniform(0, _FURTHEST, (n, 1))
    moves = equation.diffusion(t, start, 0 * t)(tf.constant(noise * equation.horizon**0.5))
    paths = max(2, n // len(pilot.t))
    times, states = pilot._replace(t=pilot.t[:, :paths], x=pilot.x[:, :paths]).points()
    states = tf.concat([equation.x0[None], start + moves, x, states], 0)
    return tf.concat([0 * t[:1], t, t, times], 0), states


def _rewritten(graph: Graph, node: Node, points: Points) -> Field | None:
    """The graph without this node's kink, if that leaves the domain as it is."""
    least = graph(*points).numpy().min(1)
    branches = _BRANCHES.get(node.op) or _round_tip(graph, node, points, least > 0)
    if not branches:
        return None

    def entries(t: tf.Tensor, x: tf.Tensor, used: list[Callable[..., tf.Tensor]]) -> tf.Tensor:
        def hooked(branch: Callable[..., tf.Tensor]) -> tf.Tensor:
            def hook(each: Node, inputs: list[tf.Tensor], run: Run) -> list[tf.Tensor]:
                if each.name == node.name:
                    return [branch(*inputs)]
                # What shaped one column into rows must now let many pass.
                flat = each.op in ("Reshape", "ExpandDims") and inputs[0].shape.rank == 2
                return [inputs[0]] if flat and inputs[0].shape[1] != 1 else run()

            return graph.run(t, x, hook=hook)[0]

        return tf.concat([hooked(branch) for branch in used], 1)

    try:
        values = entries(*points, branches).numpy()
    except (tf.errors.OpError, ValueError):  # Later operations need the shape that it had.
        return None
    if values.ndim != 2 or len(values) != len(least):
        return None
    known = np.isfinite(least)
    same = np.allclose(values.min(1)[known], least[known], 1e-9, 0)
    if not (same or node.op == "Sqrt" and np.array_equal(values.min(1) > 0, least > 0)):
        return None
    kept = np.sort(np.unique(values[known], return_index=True, axis=1)[1])
    kept = kept[np.ptp(values[known][:, kept], axis=0) > 0]
    if not 0 < len(kept) <= MAX_FACES:
        return None

    # A branch that gives no face is left out, for its derivatives may be NaN, as a guard's are.
    width = values.shape[1] // len(branches)
    if len(own := np.unique(kept // width)) == 1:
        branches, kept = [branches[own.item()]], kept % width

    def distinct(t: tf.Tensor, x: tf.Tensor) -> tf.Tensor:
        every = entries(t, x, branches)
        return tf.concat([every[:, a:b] for a, b in _runs(kept)], 1)

    return distinct


def _runs(indices: np.ndarray) -> list[tuple[int, int]]:
    parts = np.split(indices, np.flatnonzero(np.diff(indices) > 1) + 1)
    return [(int(part[0]), int(part[-1]) + 1) for part in parts]


def _round_tip(
    graph: Graph, node: Node, points: Points, inside: np.ndarray
) -> list[Callable[..., tf.Tensor]]:
    """A root that comes near zero inside the domain, with its Taylor cubic there."""
    square = graph.run(*points, outputs=node.input[:1])[0].numpy().reshape(len(inside), -1)
    limit = _ROUND_BELOW * square[~inside].min(initial=np.inf)
    if square.shape[1] > 1 or not square[inside].min() < _NEAR_TIP * limit < np.inf:
        return []

    def root(q: tf.Tensor) -> tf.Tensor:
        below = tf.minimum(q / limit - 1, 0)
        cubic = below * (1 / 2 + below * (-1 / 8 + below / 16))
        return tf.sqrt(tf.maximum(q, limit)) + limit**0.5 * cubic

    return [root]
