"""A payoff with each kink replaced by its mean over a normal law.

relu(a) becomes mΦ(m/s) + sφ(m/s), and a step becomes Φ(m/s). The caller chooses m and s.
"""

import functools
import math
from collections.abc import Callable

import numpy as np
import tensorflow as tf

from fbsnns.analysis.kinks import STEPS, Kink, Kinks, UnsoftenableError, argument
from fbsnns.backend.replay import Node, Run

# From some kinks of one depth, and their arguments side by side (n, k), to m and s.
Law = Callable[[list[Kink], tf.Tensor], tuple[tf.Tensor, tf.Tensor]]
# From a pool and its entries (n, k, count) to their softened largest (n, k).
Pool = Callable[[Kink, tf.Tensor], tf.Tensor]

_SATURATED = 8  # Deviations. Φ is 1 there, and further out its high derivatives are NaN.
_LEAST_LATE = 1e-3  # Of a kink's spread, so that one that no longer moves still has a width.
_ON_CHANCES: dict[str, Callable[..., tf.Tensor]] = {
    "Cast": lambda p: p,
    "LogicalNot": lambda p: 1 - p,
    "LogicalAnd": lambda p, q: p * q,
    "LogicalOr": lambda p, q: p + q - p * q,
    "SelectV2": lambda p, yes, no: no + p * (yes - no),
}
_CARRIERS = {"Identity", "Reshape", "ExpandDims", "Squeeze", "StridedSlice", "BroadcastTo", "Tile"}


def column(kinks: list[Kink], field: str) -> np.ndarray:
    return np.concatenate([getattr(kink, field) for kink in kinks])


def _ratio(mean: tf.Tensor, spread: tf.Tensor) -> tf.Tensor:
    return tf.maximum(tf.minimum(mean * tf.math.reciprocal(spread), _SATURATED), -_SATURATED)


def _chance(ratio: tf.Tensor) -> tf.Tensor:
    return 0.5 * tf.math.erfc(ratio * -math.sqrt(0.5))


def _density(ratio: tf.Tensor) -> tf.Tensor:
    return tf.exp(-0.5 * tf.square(ratio)) * (2 * math.pi) ** -0.5


def normal_law(mean: tf.Tensor, spread: tf.Tensor) -> tuple[tf.Tensor, tf.Tensor]:
    """Φ(m/s) and φ(m/s)."""
    ratio = _ratio(mean, spread)
    return _chance(ratio), _density(ratio)


def ramp(mean: tf.Tensor, spread: tf.Tensor) -> tf.Tensor:
    """The mean of a relu over a normal law, mΦ(m/s) + sφ(m/s), exact in three derivatives.

    Its plain derivatives would be far longer, and a custom gradient would never free its graph.
    So it is written as its Taylor cubic in m/s, around that ratio's own value.
    """
    ratio = _ratio(mean, spread)
    held = tf.stop_gradient(ratio)
    density, move = _density(held), ratio - held
    bend = tf.square(move) * (density / 2 - held * density / 6 * move)
    return mean * _chance(held) + spread * (density + bend)


def soften(found: Kinks, x: tf.Tensor, law: Law, pool: Pool) -> tf.Tensor:
    """The softened payoff (n, 1). Kinks of one depth share tensors, which keeps the graph small."""
    graph = found.graph
    given: dict[str, tf.Tensor] = {}
    extras: dict[str, tf.Tensor] = {}
    chances = set()  # Nodes whose truth values have become probabilities.

    def hook(node: Node, inputs: list[tf.Tensor], run: Run) -> list[tf.Tensor]:
        reads_chance = any(name.partition(":")[0] in chances for name in node.input)
        if not reads_chance:
            outputs = run()
        elif node.op in ("All", "Any"):
            flip = _ON_CHANCES["LogicalNot" if node.op == "Any" else "Cast"]
            outputs = [flip(tf.reduce_prod(flip(inputs[0]), inputs[1], node.attr["keep_dims"].b))]
        elif node.op in _CARRIERS or node.op == "Shape":
            outputs = run()
        elif node.op in _ON_CHANCES and not _gives_integers(node):
            outputs = [_ON_CHANCES[node.op](*(tf.cast(value, x.dtype) for value in inputs))]
        else:
            raise UnsoftenableError(f"it passes a comparison to the operation {node.op}")
        if reads_chance and node.op not in ("Cast", "SelectV2", "Shape"):
            chances.add(node.name)
        return [outputs[0] + extras[node.name]] if node.name in extras else outputs

    for depth in sorted({kink.depth for kink in found.kinks}):
        level = [kink for kink in found.kinks if kink.depth == depth]
        nodes = [graph.node(kink.node) for kink in level]
        names = [name for node in nodes for name in node.input]
        values = dict(zip(names, graph.run(x, hook=hook, outputs=names, given=given), strict=True))
        plain = []
        for kink, node in zip(level, nodes, strict=True):
            inputs = [values[name] for name in node.input]
            a = argument(node, inputs)
            if found.pooled(kink):
                best = pool(kink, tf.reshape(a, (-1, len(kink.spread), kink.shape[-1])))
                given[node.name] = tf.reshape(
                    best if node.op == "Max" else -best, (-1, *kink.shape[:-1])
                )
            else:
                plain.append((kink, node, inputs, tf.reshape(a, (-1, len(kink.spread)))))
        if not plain:
            continue
        a = tf.concat([each[3] for each in plain], 1)
        mean, spread = law([each[0] for each in plain], a)
        spread += tf.zeros_like(mean)
        chance, ramps = _chance(_ratio(mean, spread)), ramp(mean, spread)
        split = functools.partial(
            tf.split, num_or_size_splits=[p[3].shape[1] for p in plain], axis=1
        )
        for (kink, node, inputs, own), *soft in zip(
            plain, split(chance), split(ramps), strict=True
        ):
            own, own_chance, own_ramp = (tf.reshape(v, (-1, *kink.shape)) for v in (own, *soft))
            given[node.name] = softened(node.op, inputs, own_chance, own_ramp)
            if node.op in STEPS - {"Sign"}:
                chances.add(node.name)
            for gate, slope in kink.gates.items():
                extras[gate] = (own_ramp - own * own_chance) * np.reshape(slope, kink.shape)
    return graph.run(x, hook=hook, given=given)[0]


def _gives_integers(node: Node) -> bool:
    return node.op == "Cast" and not tf.as_dtype(node.attr["DstT"].type).is_floating


def softened(kind: str, inputs: list[tf.Tensor], chance: tf.Tensor, soft: tf.Tensor) -> tf.Tensor:
    if kind in STEPS:
        return 2 * chance - 1 if kind == "Sign" else chance
    if kind == "Abs":
        return 2 * soft - inputs[0]
    if kind == "Maximum":
        return inputs[1] + soft
    return inputs[0] - soft if kind == "Minimum" else soft


def soft_maximum(a: tf.Tensor, temperature: tf.Tensor | np.ndarray) -> tf.Tensor:
    """τ log Σ exp(a / τ) over the last axis."""
    return tf.reduce_logsumexp(a * (1 / temperature)[..., None], -1) * temperature


def evenly(found: Kinks, x: tf.Tensor, width: float | tf.Tensor) -> tf.Tensor:
    """Softened over `width` times the spread of each kink. It is a number, or (n, 1)."""

    def law(kinks: list[Kink], a: tf.Tensor) -> tuple[tf.Tensor, tf.Tensor]:
        return a, width * column(kinks, "spread")

    def pool(kink: Kink, a: tf.Tensor) -> tf.Tensor:
        return soft_maximum(a, width * np.array(kink.spread))

    return soften(found, x, law, pool)


def with_late_spreads(found: Kinks, start: np.ndarray, end: np.ndarray, share: float) -> Kinks:
    """From the states (n, d) at both ends of the last span, which is this share of the horizon."""
    spreads: dict[str, np.ndarray] = {}

    def note(kinks: list[Kink], a: tf.Tensor) -> None:
        moves = np.nanstd(np.subtract(*np.split(a.numpy(), 2)), 0) / share**0.5
        moves = np.fmax(moves, _LEAST_LATE * column(kinks, "spread"))
        parts = np.split(moves, np.cumsum([len(kink.spread) for kink in kinks]))
        spreads.update({kink.node: part for kink, part in zip(kinks, parts, strict=False)})

    def law(kinks: list[Kink], a: tf.Tensor) -> tuple[tf.Tensor, np.ndarray]:
        note(kinks, a)
        return a, _LEAST_LATE * column(kinks, "spread")

    def pool(kink: Kink, a: tf.Tensor) -> tf.Tensor:
        note([kink], top := tf.reduce_max(a, -1))
        return top

    soften(found, tf.constant(np.vstack([start, end])), law, pool)
    return Kinks(found.graph, [k._replace(late=spreads[k.node].tolist()) for k in found.kinks])
