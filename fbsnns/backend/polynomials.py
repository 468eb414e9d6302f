"""Proves from a graph that its result is a polynomial in one input, and what its terms read."""

import functools
from typing import NamedTuple

import numpy as np
import tensorflow as tf

from fbsnns.backend import operations
from fbsnns.backend.graphs import Graph
from fbsnns.backend.replay import Node

_HIGHEST = 2  # No caller needs a higher degree.
_ADDING = {"Add", "AddV2", "Sub", "AddN", "BiasAdd", "Select", "SelectV2"}
_GATHERING = {"Sum", "Mean", "Cumsum", "ConcatV2", "Pack", "Pad", "MatrixDiagV3"}
_PRODUCTS = {"MatMul", "BatchMatMulV2", "Einsum"}


class Polynomial(NamedTuple):
    """Each entry of a tensor, in the entries a₁, a₂, ... of the variable."""

    terms: dict[int, frozenset[int]]  # For each degree, the other inputs that its factors read.
    # Where each entry's linear term holds just one aᵢ: a node that tells which. Two tensors with
    # the same one have the same aᵢ in each place.
    layout: str | None = None
    separable: bool = True  # Whether no term holds a product of two different aᵢ.
    root: bool = False  # The tensor is not this polynomial, but its square root.

    @property
    def degree(self) -> int:
        return max(self.terms)


def polynomial(graph: Graph, variable: int) -> Polynomial | None:
    """None if the result is not proved to be of degree 2 at most in that input."""
    if graph.pullback or graph.calls_python:
        return None
    name = graph.inputs[variable]
    found: dict[str, Polynomial | None] = {name: Polynomial({1: frozenset()}, name)}
    for node in graph.nodes:
        if variable not in graph.sources[node.name]:
            found[node.name] = Polynomial({0: graph.sources[node.name]})
        elif squares := _under_a_norm(graph, node):
            inner = found[squares]
            found[node.name] = inner and inner._replace(root=True)
        elif node.name != name:
            sources = [found[each.partition(":")[0]] for each in node.input if each[0] != "^"]
            known = [each for each in sources if each]
            result = _of(graph, node, known) if len(known) == len(sources) else None
            found[node.name] = result if result and result.degree <= _HIGHEST else None
    result = found[graph.outputs[0].partition(":")[0]]
    return None if result and result.root else result


def _of(graph: Graph, node: Node, sources: list[Polynomial]) -> Polynomial | None:
    varying = [i for i, each in enumerate(sources) if each.degree]
    first, power = sources[varying[0]], _power(graph, node)
    if node.op in operations.REARRANGING and varying == [0] or node.op == "Split":
        others = frozenset().union(*(each.terms[0] for each in sources if not each.degree))
        # The outputs of one node hold different entries, so they have no layout in common.
        several = node.op in ("Split", "SplitV", "Unpack")
        layout = first.layout and (f"{node.name}:" if several else node.name)
        return _product(first, Polynomial({0: others}))._replace(layout=layout, root=first.root)
    if power == 2 and first.root:
        return first._replace(root=False)
    if any(each.root for each in sources):
        return None
    if power == 2 or node.op == "Abs":
        return _product(first, first, same=True)._replace(root=node.op == "Abs")
    if node.op == "SquaredDifference":
        return _product(_total(sources), _total(sources), same=True)
    if node.op == "Sqrt":
        return first._replace(root=True)
    widens = node.op == "Cast" and tf.as_dtype(node.attr["DstT"].type).is_floating
    if node.op == "Neg" or power == 1 or widens:
        return first
    if node.op == "Mul" or node.op == "RealDiv" and varying == [0]:
        return _product(sources[0], sources[1], same=node.input[0] == node.input[1])
    if node.op in _PRODUCTS:
        return functools.reduce(_product, (each._replace(layout=None) for each in sources))
    if node.op in ("Select", "SelectV2"):
        return None if sources[0].degree else _product(sources[0], _total(sources[1:]))
    if node.op in _ADDING:
        return _total(sources)
    return _total(sources)._replace(layout=None) if node.op in _GATHERING else None


def _under_a_norm(graph: Graph, node: Node) -> str | None:
    """The sum of squares s, if the node is where(s == 0, 0, √max(s, tiny)), as `tf.norm` has it."""

    def parent(node: Node, place: int, kind: str) -> Node:
        found = graph.node(node.input[place].partition(":")[0])
        if found.op != kind:
            raise LookupError
        return found

    if node.op != "Select":
        return None
    try:
        test, guard = parent(node, 0, "Equal"), parent(parent(node, 2, "Sqrt"), 0, "Maximum")
        squares, _ = parent(guard, 0, "Sum"), parent(node, 1, "ZerosLike")
        left, right = parent(squares, 0, "Mul").input
        limits = [
            tf.make_ndarray(parent(n, 1, "Const").attr["value"].tensor) for n in (test, guard)
        ]
    except LookupError:
        return None
    tiny = all(np.abs(limit).max() < 1e-30 for limit in limits)
    return squares.name if left == right and test.input[0] == squares.name and tiny else None


def _power(graph: Graph, node: Node) -> float | None:
    if node.op != "Pow":
        return 2 if node.op == "Square" else None
    exponent = graph.node(node.input[1].partition(":")[0])
    if exponent.op != "Const":
        return None
    values = np.unique(tf.make_ndarray(exponent.attr["value"].tensor))
    return values.item() if len(values) == 1 else None


def _shared_layout(parts: list[Polynomial]) -> str | None:
    layouts = [each.layout for each in parts if 1 in each.terms]
    alike = len(layouts) == 1 or len(set(layouts)) == 1 and not (layouts[0] or "").endswith(":")
    return layouts[0] if alike else None


def _total(parts: list[Polynomial]) -> Polynomial:
    terms: dict[int, frozenset[int]] = {}
    for part in parts:
        for degree, reads in part.terms.items():
            terms[degree] = terms.get(degree, frozenset()) | reads
    return Polynomial(terms, _shared_layout(parts), all(part.separable for part in parts))


def _product(a: Polynomial, b: Polynomial, same: bool = False) -> Polynomial:
    """Entry by entry. With `same`, a and b are one tensor."""
    pairs = [Polynomial({i + j: p | q}) for i, p in a.terms.items() for j, q in b.terms.items()]
    layout = a.layout if same else _shared_layout([a, b])
    crossed = 1 in a.terms and 1 in b.terms and not layout
    return Polynomial(_total(pairs).terms, layout, a.separable and b.separable and not crossed)
