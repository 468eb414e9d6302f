"""Events that differ only in their dates and their constants, as one turn with tables by date.

A call schedule may be written as one `Event` or as thirty. Merged, both give the same graphs, so
neither the time of a solve nor its accuracy depends on the way in which it was written.
"""

from collections.abc import Sequence
from typing import Any

import numpy as np
import tensorflow as tf

from fbsnns.backend.graphs import Graph
from fbsnns.backend.replay import Node, Run
from fbsnns.equation.functions import UserFunction
from fbsnns.equation.parameters import Parameters
from fbsnns.events.term_sheet import Clause

_ELEMENTWISE = {"AddV2", "Sub", "Mul", "RealDiv", "Maximum", "Minimum"}
_ELEMENTWISE |= {"Greater", "GreaterEqual", "Less", "LessEqual"}


def groups_of(clauses: Sequence[Clause], acting: np.ndarray) -> list[list[int]]:
    """The turns that can share one. `acting` (nodes, m) says which act on each node.

    A turn joins an earlier group only if that leaves the order of its dates' events as it is.
    """
    groups: list[list[int]] = []
    for j, clause in enumerate(clauses):
        for group in reversed(groups):
            if acting[acting[:, j] > 0][:, group].any():
                groups.append([j])
                break
            if _are_alike(clauses[group[0]], clause):
                group.append(j)
                break
        else:
            groups.append([j])
    return groups


def merged(clauses: Sequence[Clause], member: np.ndarray, parameters: Parameters) -> Clause:
    """One clause that acts as `clauses[member[i]]` on the node i."""
    first, nodes = clauses[0], np.arange(len(member))
    dates = np.array([clause.dates for clause in clauses])[member, nodes]
    times = np.array([clause.times for clause in clauses])[member, nodes]
    fields: dict[str, Any] = {}
    if all(not clause.pay.reads for clause in clauses):
        amounts = [
            c.pay.sample.flat[0] + 0 * dates if c.amounts is None else c.amounts for c in clauses
        ]
        fields["amounts"] = np.array(amounts)[member, nodes]
    for column, name in enumerate(("pay", "ends", "move")):
        functions = [getattr(clause, name) for clause in clauses]
        if functions[0] and functions[0].reads and len({_graph(f).digest() for f in functions}) > 1:
            # It is given the index of the node for t, which none of them reads.
            fields[name], times[:, column] = _tabled(functions, member, parameters), nodes
    return first._replace(dates=dates, times=times, **fields)


def _graph(function: UserFunction) -> Graph:
    return function.graph("float64")


def _are_alike(one: Clause, other: Clause) -> bool:
    pairs = [(one.pay, other.pay)] * bool(one.pay.reads | other.pay.reads)
    pairs += [(one.ends, other.ends), (one.move, other.move)]  # type: ignore[list-item]
    return one.side == other.side and all(
        a is b or bool(a and b) and _differing_constants(a, b) is not None for a, b in pairs
    )


def _differing_constants(one: UserFunction, other: UserFunction) -> set[int] | None:
    """Their places among the operations, or None if the functions differ in more than that.

    Each must be an operand of elementwise arithmetic on values that have a row for each point.
    """
    first, second = _graph(one), _graph(other)
    if first.is_live or first.pullback or one.can_fail or list(one.probe) != list(other.probe):
        return None
    if first.digest() == second.digest():
        return set()
    if len(first.nodes) != len(second.nodes) or not one.reads == other.reads == {"x"}:
        return None
    places = {i for i, (a, b) in enumerate(zip(first.nodes, second.nodes, strict=True)) if a != b}
    names = {first.nodes[i].name for i in places}
    for i in places:
        a, b = first.nodes[i], second.nodes[i]
        shapes = [node.attr["value"].tensor.tensor_shape for node in (a, b) if node.op == "Const"]
        if len(shapes) < 2 or a.name != b.name or shapes[0] != shapes[1] or len(shapes[0].dim) > 1:
            return None
    users = [node for node in first.nodes if names & set(node.input)]
    if len(one.probe) > 2 or not all(n.op in _ELEMENTWISE and first.sources[n.name] for n in users):
        return None
    rowwise = []

    def note(node: Node, inputs: list[tf.Tensor], run: Run) -> list[tf.Tensor]:
        if node in users:
            constant, values = inputs if node.input[0] in names else inputs[::-1]
            rowwise.append(
                values.shape[:1] == [len(one.probe["x"])] and values.ndim > constant.ndim
            )
        return run()

    first.run(*(tf.constant(each, "float64") for each in one.probe.values()), hook=note)
    return places if all(rowwise) else None


def _tabled(
    functions: Sequence[UserFunction], member: np.ndarray, parameters: Parameters
) -> UserFunction:
    """The first function, with each constant in which they differ looked up by node."""
    first, graphs = functions[0], list(map(_graph, functions))
    places = set().union(*(_differing_constants(first, each) or () for each in functions))
    tables = {
        graphs[0].nodes[i].name: np.array(
            [tf.make_ndarray(g.nodes[i].attr["value"].tensor) for g in graphs]
        )[member]
        for i in sorted(places)
    }

    def function(t: tf.Tensor, x: tf.Tensor) -> tf.Tensor:
        node = tf.clip_by_value(tf.cast(t[:, 0], tf.int32), 0, len(member) - 1)

        def hook(operation: Node, inputs: list[tf.Tensor], run: Run) -> list[tf.Tensor]:
            if not tables.keys() & set(operation.input):
                return run()
            rank, operands = max(each.shape.rank for each in inputs), []
            for name, value in zip(operation.input, inputs, strict=True):
                if name in tables:
                    shape = -1, *[1] * (rank - 1 - value.shape.rank), *value.shape
                    value = tf.gather(tf.constant(tables[name].reshape(shape), value.dtype), node)
                operands.append(value)
            return [getattr(tf.raw_ops, operation.op)(x=operands[0], y=operands[1])]

        return graphs[0].run(t, x, hook=hook)[0]

    return UserFunction(first.name, function, first.probe, first.shape[0], parameters)
