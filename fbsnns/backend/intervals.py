"""Interval arithmetic on a graph: a range that its result is proved never to leave."""

import math
from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np
import tensorflow as tf

from fbsnns.backend import operations
from fbsnns.backend.graphs import Graph
from fbsnns.backend.replay import Node


class Range(NamedTuple):
    """Of all entries of a tensor."""

    low: float = -math.inf
    high: float = math.inf


def _hull(*ranges: Range) -> Range:
    return Range(min(each.low for each in ranges), max(each.high for each in ranges))


def _times(a: Range, b: Range) -> Range:
    corners = [p * q if p and q else 0.0 for p in a for q in b]  # Zero times any number is zero.
    return Range(min(corners), max(corners))


def _over(a: Range, b: Range) -> Range:
    if b.low > 0 or b.high < 0:
        return _times(a, Range(1 / b.high, 1 / b.low))
    return a if a == (0, 0) else Range()


def _size(a: Range) -> Range:
    return Range(max(a.low, -a.high, 0.0), max(-a.low, a.high))


def _sum(a: Range) -> Range:
    """Of any number of terms, which keeps only their sign."""
    return _times(a, Range(0, math.inf))


def _rising(function: Callable[[np.ndarray], np.ndarray]) -> Callable[[Range], Range]:
    return lambda a: Range(*function(np.array(a)).tolist())


_RULES: dict[str, Callable[..., Range]] = {
    **dict.fromkeys(operations.REARRANGING | {"Max", "Min", "Mean"}, lambda a, *_: a),
    **dict.fromkeys(("Split", "Fill"), lambda _, a: a),
    **dict.fromkeys(("Select", "SelectV2"), lambda _, a, b: _hull(a, b)),
    **dict.fromkeys(("Add", "AddV2"), lambda a, b: Range(a.low + b.low, a.high + b.high)),
    "Sub": lambda a, b: Range(a.low - b.high, a.high - b.low),
    "Neg": lambda a: Range(-a.high, -a.low),
    "Mul": _times,
    "RealDiv": _over,
    "Sum": lambda a, _: _sum(a),
    "MatMul": lambda a, b: _sum(_times(a, b)),
    "ConcatV2": lambda *parts: _hull(*parts[:-1]),
    "Pack": _hull,
    "Maximum": lambda a, b: Range(max(a.low, b.low), max(a.high, b.high)),
    "Minimum": lambda a, b: Range(min(a.low, b.low), min(a.high, b.high)),
    "Abs": _size,
    "Square": lambda a: _times(_size(a), _size(a)),
    "Relu": _rising(lambda a: a.clip(0)),
    "Sqrt": _rising(lambda a: np.sqrt(a.clip(0))),
    "Softplus": _rising(lambda a: np.logaddexp(a, 0)),
    "Exp": _rising(np.exp),
    "Tanh": _rising(np.tanh),
    "Sigmoid": lambda a: Range(0, 1),
    "ZerosLike": lambda a: Range(0, 0),
    "OnesLike": lambda a: Range(1, 1),
}


def enclose(graph: Graph, inputs: Sequence[Range]) -> Range:
    """An operation that has no rule here may give any number."""
    ranges = dict(zip(graph.inputs, inputs, strict=True))
    for node in graph.nodes:
        if node.name not in ranges:
            sources = [ranges[name.partition(":")[0]] for name in node.input if name[0] != "^"]
            with np.errstate(all="ignore"):
                found = _of(node, sources)
            ranges[node.name] = Range() if np.isnan(found).any() else found
    return ranges[graph.outputs[0].partition(":")[0]]


def _of(node: Node, sources: list[Range]) -> Range:
    if node.op == "Const":
        values = tf.make_ndarray(node.attr["value"].tensor)
        known = values.size and values.dtype.kind in "fiu"
        return Range(float(values.min()), float(values.max())) if known else Range()
    if node.op == "Cast":
        source, target = (tf.as_dtype(node.attr[key].type) for key in ("SrcT", "DstT"))
        return Range(0, 1) if source.is_bool else sources[0] if target.is_floating else Range()
    return _RULES[node.op](*sources) if node.op in _RULES else Range()
