"""Finds the kinks and the steps in a payoff's graph, however they are spelled."""

import dataclasses
from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np
import tensorflow as tf

from fbsnns.backend.graphs import Graph
from fbsnns.backend.replay import Node, Run

MAX_KINKS, MAX_DEPTH = 128, 6
_PAIR_BY_PAIR = 4  # A best or a worst of more is pooled.
_LEAST_SPREAD = 1e-3  # Of a kink's widest entry, so that no entry has a width of zero.
_LEAST_MOVE = 0.2  # Of the mean move of a pool's entries. A sharper one would fall between levels.
# A Brownian path's squared second differences sum to twice its variance, and a smooth one's to 0.
_QUIET = 0.25
_RARE = 2e-3  # Of the pilot's points. Training would meet fewer too seldom.
_NEAR = 8  # One point in this many is near enough to a step to fit its height.
_JUMP = 0.02  # A height below this share of the slope times the spread is the fit's own error.
STEPS = {"Greater", "GreaterEqual", "Less", "LessEqual", "Sign"}
POOLS = {"Max", "Min"}
_SWITCHES = STEPS | POOLS | {"Relu", "Abs", "Maximum", "Minimum"}
# These jump or bend too, but have no softened form.
_HARD = {"Floor", "Ceil", "Round", "Rint", "FloorDiv", "FloorMod", "Bucketize", "ArgMax", "ArgMin"}
_HARD |= {"UpperBound", "LowerBound", "TopKV2", "Equal", "NotEqual"}


class Kink(NamedTuple):
    """One node of the graph. It switches where its argument a, of `shape` a row, crosses zero.

    A pool is a best or a worst of many, and its argument is the entries of which the largest is
    taken. Stored models know these fields by their names.
    """

    node: str
    depth: int
    shape: list[int]
    mean: list[float]
    scale: list[float]
    spread: list[float]  # The standard deviation of a's move along a path.
    # 1 where a has no noise of its own, as an average has none. Its layer is then far thinner.
    quiet: list[float]
    # For a step: each node that multiplies it by something, and that thing's slope in a.
    gates: dict[str, list[float]]
    jumps: bool
    rare: bool  # Whether hardly a path reaches it.
    # For a pool: the spread and the mean of each entry's move along a path. They are of its
    # logarithm if that is ±1, the sign of all entries.
    entries: list[float]
    trends: list[float]
    logarithm: int
    # After the last date of any events: the spread that the argument's move in that span would
    # have over the whole horizon.
    late: Sequence[float] = ()


@dataclasses.dataclass(frozen=True)
class Kinks:
    graph: Graph
    kinks: list[Kink]

    def pooled(self, kink: Kink) -> bool:
        return self.graph.node(kink.node).op in POOLS


class UnsoftenableError(Exception):
    """Its text says what in the payoff stands in the way."""


def is_discontinuous(graph: Graph, argument: int) -> bool:
    """Whether the graph may jump as one of its inputs moves."""
    return graph.calls_python or bool(switches(graph, [argument]))


def switches(graph: Graph, arguments: list[int]) -> list[str]:
    """The nodes that jump as one of these inputs moves."""
    return [
        node.name
        for node in graph.nodes
        if graph.sources[node.name] & set(arguments) and (node.op in STEPS or _is_hard(node))
    ]


def _is_hard(node: Node) -> bool:
    if node.op != "Cast":
        return node.op in _HARD
    source, target = (tf.as_dtype(node.attr[key].type) for key in ("SrcT", "DstT"))
    return source.is_floating and not target.is_floating


def argument(node: Node, inputs: list[tf.Tensor]) -> tf.Tensor:
    """What is positive on one side of a switch, and negative on the other."""
    if node.op in POOLS:
        return inputs[0] if node.op == "Max" else -inputs[0]
    if node.op in ("Less", "LessEqual"):
        return inputs[1] - inputs[0]
    return inputs[0] - inputs[1] if len(inputs) == 2 else inputs[0]


def _plainer(node: Node, inputs: list[tf.Tensor], run: Run) -> list[tf.Tensor]:
    """Other spellings, in the few operations that are softened."""
    if node.op == "Relu6":
        return [tf.nn.relu(inputs[0]) - tf.nn.relu(inputs[0] - 6)]
    if node.op == "LeakyRelu":
        return [inputs[0] + (1 - node.attr["alpha"].f) * tf.nn.relu(-inputs[0])]
    if node.op == "ClipByValue":
        return [tf.maximum(tf.minimum(inputs[0], inputs[2]), inputs[1])]
    axes = tf.get_static_value(inputs[1]) if node.op in POOLS else None
    if axes is None or np.size(axes) != 1 or inputs[0].shape.rank is None:
        return run()
    axis, rank = int(np.ravel(axes)[0]), inputs[0].shape.rank
    count, keep = inputs[0].shape[axis], node.attr["keep_dims"].b
    if count is None or axis % rank == 0:
        return run()
    if count > _PAIR_BY_PAIR:
        order = [*(i for i in range(rank) if i != axis % rank), axis % rank]
        reduce = tf.reduce_max if node.op == "Max" else tf.reduce_min
        best = reduce(tf.transpose(inputs[0], order), -1)
    else:
        rest = tf.unstack(inputs[0], axis=axis)
        while len(rest) > 1:
            rest = [*rest[2:], (tf.maximum if node.op == "Max" else tf.minimum)(*rest[:2])]
        best = rest[0]
    return [tf.expand_dims(best, axis) if keep else best]


def find(
    payoff: Callable[..., tf.Tensor], paths: np.ndarray, wide: np.ndarray, pathwise: bool = False
) -> Kinks:
    """The switches that pilot `paths` (times, n, d) cross, or `wide` points (m, d) do.

    With `pathwise`, a hard operation may differ between paths, as a table by date does.
    """
    spec = [tf.TensorSpec((None, paths.shape[2]), "float64")]
    written = Graph.trace(payoff, spec)
    graph = Graph.trace(lambda x: written.run(x, hook=_plainer)[0], spec)
    points = np.concatenate([paths.reshape(-1, paths.shape[2]), wide])
    seen: dict[str, list[tf.Tensor]] = {}

    def record(node: Node, inputs: list[tf.Tensor], run: Run) -> list[tf.Tensor]:
        outputs = run()
        if graph.sources[node.name]:
            seen[node.name] = [*inputs, outputs[-1]]
        return outputs

    graph.run(tf.constant(points), hook=record)
    kinks, depths = {}, {graph.inputs[0]: 0}
    for node in graph.nodes:
        parents = [name.partition(":")[0] for name in node.input]
        # Behind a stopped gradient, a switch only guards against overflow, as in a log-sum-exp.
        depths[node.name] = max([depths.get(name, 0) for name in parents], default=0)
        if node.name not in seen or node.name not in graph.differentiated:
            continue
        *inputs, output = seen[node.name]
        # The starts are left out, for x0 alone may meet an equality.
        if _is_hard(node) and output.shape.rank:
            values, rows = output.numpy(), len(points) - len(wide)
            if pathwise and len(values) == 1:  # `tf.searchsorted` puts all points in one row.
                values = values.reshape(len(points), -1)
            values = values[:rows].reshape(len(paths), -1) if pathwise else values[paths.shape[1] :]
            if _varies(values):
                raise UnsoftenableError(f"it uses the operation {node.op}")
        if node.op in _SWITCHES and inputs[0].dtype.is_floating:
            a = argument(node, inputs).numpy()
            if kink := _measured(node, a, len(points), paths.shape[:2], depths[node.name] + 1):
                kinks[node.name], depths[node.name] = kink, kink.depth
    for name, kink in kinks.items():
        if graph.node(name).op in STEPS:
            kinks[name] = _with_gates(graph, kink, seen)
    found = Kinks(graph, list(kinks.values()))
    count = sum(len(kink.spread) for kink in found.kinks)
    if count > MAX_KINKS:
        raise UnsoftenableError(f"it has {count} kinks, and the limit is {MAX_KINKS}")
    if max(depths.values()) > MAX_DEPTH:
        raise UnsoftenableError(f"its kinks nest {max(depths.values())} deep, past {MAX_DEPTH}")
    return found


def _varies(values: np.ndarray) -> bool:
    """Whether the rows differ."""
    return bool((values != values[-1:]).any())


def _measured(
    node: Node, a: np.ndarray, rows: int, paths: tuple[int, ...], depth: int
) -> Kink | None:
    """None for a guard that no path comes near, or a switch that stays put along each path."""
    if a.shape[:1] != (rows,):
        raise UnsoftenableError(f"its {node.op} does not have the rows as its first axis")
    entries: tuple
    shape, entries = list(a.shape[1:]), ([], [], 0)
    if node.op in POOLS:
        if not _varies(a.argmax(-1)):
            return None
        a, entries = a.max(-1), _moves(a[: paths[0] * paths[1]].reshape(*paths, -1, shape[-1]))
    a = a.reshape(rows, -1)
    along = a[: paths[0] * paths[1]].reshape(*paths, -1)
    mean, scale = np.nanmean(along, (0, 1)), np.nanstd(along, (0, 1))
    spread = np.nanstd(along[-1] - along[0], 0)
    spread = np.where(spread > 1e-9 * scale, spread, scale * (np.ptp(along, axis=0).max(0) > 0))
    # A kink of a kink's result can touch zero without crossing it, and is then none.
    a = a[paths[1] :]  # Nor is a guard that only the start meets, as at the tip of a norm.
    crossed = (a > 0).any(0) & (a <= 0 if node.op in STEPS else a < 0).any(0)
    if not ((crossed | (node.op in POOLS)) & (spread > 0)).any():
        return None
    floor = _LEAST_SPREAD * np.nanmax(spread)
    quiet = np.nanvar(np.diff(along, 2, 0), 1).sum(0) < _QUIET * spread**2
    numbers = np.nan_to_num([mean, np.fmax(scale, floor), np.fmax(spread, floor), quiet]).tolist()
    share = (along > 0).mean((0, 1))
    rare = node.op not in POOLS and bool(np.minimum(share, 1 - share).max() < _RARE)
    return Kink(node.name, depth, shape, *numbers, {}, False, rare, *entries)  # type: ignore[call-arg, arg-type]


def moves_in_proportion(values: np.ndarray, axes: tuple[int, ...] | None = None) -> np.ndarray:
    """Whether paths (times, n, ...) keep their sign, and step more evenly in their logarithms."""

    def tails(values: np.ndarray) -> np.ndarray:
        steps = np.diff(values, axis=0)
        steps = (steps - np.nanmean(steps, (0, 1))) / (np.nanstd(steps, (0, 1)) + 1e-300)
        return np.mean(steps**4, axes)

    signed = (values > 0).all(axes) | (values < 0).all(axes)
    return signed & (tails(np.log(np.abs(values))) < tails(values))


def _moves(entries: np.ndarray) -> tuple[list[float], list[float], int]:
    """Of entries (times, n, k, m), or of their logarithms if those move more evenly."""
    sign = int(np.sign(entries.flat[0])) if moves_in_proportion(entries) else 0
    logs = sign * np.log(np.abs(entries))
    moves = (logs if sign else entries)[-1] - (logs if sign else entries)[0]
    spreads = np.nanstd(moves, 0)
    least = _LEAST_MOVE * np.sqrt(np.mean(spreads**2, 1, keepdims=True)) + 1e-30
    return np.fmax(spreads, least).ravel().tolist(), np.nanmean(moves, 0).ravel().tolist(), sign


def _with_gates(graph: Graph, kink: Kink, seen: dict[str, list[tf.Tensor]]) -> Kink:
    """A step times something that is zero at the step is a kink, and must be softened as one."""
    node = graph.node(kink.node)
    a = argument(node, seen[kink.node][:-1]).numpy()
    carriers, gates, jumps = {kink.node: 2.0 if node.op == "Sign" else 1.0}, {}, False
    for user in graph.nodes:
        places = [i for i, name in enumerate(user.input) if name in carriers]
        if not places or user.name not in seen:
            continue
        inputs, factor = seen[user.name], carriers[user.input[places[0]]]
        if user.op in ("Cast", "Identity", "LogicalNot"):
            carriers[user.name] = -factor if user.op == "LogicalNot" else factor
            continue
        jump = None
        if user.op in ("SelectV2", "Select") and places == [0]:
            jump = (inputs[1] - inputs[2]).numpy()
            if not np.isfinite(jump[np.isfinite(inputs[-1])] if jump.ndim else jump).all():
                raise UnsoftenableError("a branch of its tf.where is not finite where it is unused")
        elif user.op == "Mul" and len(places) == 1:
            jump = inputs[1 - places[0]].numpy()
        if jump is None or jump.shape != a.shape:
            jumps = True
            continue
        columns = zip(a.reshape(len(a), -1).T, jump.reshape(len(a), -1).T, kink.spread, strict=True)
        at_zero, slope = np.array([_line_at_zero(*column) for column in columns]).T
        gates[user.name] = (factor * slope).tolist()
        jumps |= bool((np.abs(at_zero) > _JUMP * np.abs(slope) * kink.spread).any())
    return kink._replace(gates=gates, jumps=jumps)


def _line_at_zero(a: np.ndarray, jump: np.ndarray, spread: float) -> tuple[float, float]:
    near = np.argsort(np.where(np.isfinite(a + jump), np.abs(a), np.inf))[: len(a) // _NEAR]
    design = np.vander(a[near] / spread, 3, increasing=True)
    level, slope, _ = np.linalg.lstsq(design, jump[near], rcond=None)[0]
    return level, slope / spread
