"""Runs the operations of a GraphDef again, one by one, on new tensors.

They land in the caller's own trace, as if its Python had written them, so they have
derivatives of any order. Nested functions are inlined, and variables are plain values.
"""

import contextlib
import contextvars
import functools
import inspect
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from typing import Any, TypeAlias

import numpy as np
import tensorflow as tf

from fbsnns.backend import operations

Node: TypeAlias = tf.compat.v1.NodeDef
Definition: TypeAlias = tf.compat.v1.GraphDef
Run = Callable[[], list[tf.Tensor]]
# Gets a node, its inputs, and a way to run it as it is. Returns the node's outputs.
Hook = Callable[[Node, list[tf.Tensor], Run], list[tf.Tensor]]

_RENAMED = {"squeeze_dims": "axis"}
_ON_VALUES: dict[str, Callable[..., tf.Tensor]] = {
    "ReadVariableOp": lambda attrs, value: tf.identity(value),
    "ResourceGather": lambda attrs, value, at: tf.gather(
        value, at, batch_dims=attrs.get("batch_dims", 0)
    ),
    "ResourceGatherNd": lambda attrs, value, at: tf.gather_nd(value, at),
    "VariableShape": lambda attrs, value: tf.shape(value, attrs.get("out_type", tf.int32)),
    # Unlike the raw operation, this knows a static shape while tracing.
    "Shape": lambda attrs, value: tf.shape(value, attrs.get("out_type", tf.int32)),
}


_widens = contextvars.ContextVar("widens", default=False)
_multiplies = contextvars.ContextVar("multiplies", default=False)


@contextlib.contextmanager
def float64_products() -> Iterator[None]:
    """Within it, matrix products are replayed in float64, which TensorFloat-32 never rounds."""
    token = _widens.set(True)
    try:
        yield
    finally:
        _widens.reset(token)


@contextlib.contextmanager
def powers_as_products() -> Iterator[None]:
    """Within it, small whole powers are replayed as products, as XLA would compute them.

    Without XLA, a general power of float64 numbers takes longer than a whole layer of a network.
    """
    token = _multiplies.set(True)
    try:
        yield
    finally:
        _multiplies.reset(token)


@functools.cache
def _description(kind: str) -> tuple[Any, list[str]]:
    parameters = list(inspect.signature(getattr(tf.raw_ops, kind)).parameters)
    return tf.Graph().op_def_for_type(kind), parameters


def _plain(value: Any) -> Any:
    """An attribute as `tf.raw_ops` takes it."""
    kind = value.WhichOneof("value")
    convert = {"type": tf.as_dtype, "shape": tf.TensorShape, "func": lambda f: f.name}
    if kind != "list":
        return convert.get(kind, lambda same: same)(getattr(value, kind))
    return [
        convert.get(field.name, lambda same: same)(item)
        for field, items in value.list.ListFields()
        for item in items
    ]


def _grouped(node: Node, arguments: Iterable[Any], tensors: Sequence[Any]) -> list[Any]:
    """Tensors in a row, as one tensor or one list for each of an operation's arguments."""
    groups, rest = [], iter(tensors)
    for argument in arguments:
        if argument.number_attr:
            groups.append([next(rest) for _ in range(node.attr[argument.number_attr].i)])
        elif argument.type_list_attr:
            groups.append([next(rest) for _ in node.attr[argument.type_list_attr].list.type])
        else:
            groups.append(next(rest))
    return groups


def _needed(nodes: Mapping[str, Node], outputs: Iterable[str], known: Iterable[str]) -> list[Node]:
    """The nodes that the outputs depend on, each after its inputs."""
    order, done = [], set(known)
    stack = [(output.partition(":")[0], False) for output in outputs]
    while stack:
        name, ready = stack.pop()
        if ready:
            order.append(nodes[name])
        elif name not in done:
            done.add(name)
            stack.append((name, True))
            sources = reversed(nodes[name].input)
            stack += [(s.partition(":")[0], False) for s in sources if not s.startswith("^")]
    return order


class Replay:
    """Whatever the graph did in the type `written`, it does in the type `wanted`.

    No result depends on an assertion, so those are left out unless it is `asserting`.
    """

    def __init__(
        self, definition: Definition, written: tf.DType, wanted: tf.DType, asserting: bool = False
    ) -> None:
        self._nodes = {node.name: node for node in definition.node}
        self._functions = {each.signature.name: each for each in definition.library.function}
        self._written, self._wanted, self._asserting = written, wanted, asserting

    def order(self, outputs: Iterable[str], known: Iterable[str] = ()) -> list[Node]:
        return _needed(self._nodes, outputs, known)

    def __call__(
        self, given: Mapping[str, tf.Tensor], outputs: Sequence[str], hook: Hook | None = None
    ) -> list[tf.Tensor]:
        return self._run(self._nodes, given, outputs, hook)

    def _run(
        self,
        nodes: Mapping[str, Node],
        given: Mapping[str, tf.Tensor],
        outputs: Sequence[str],
        hook: Hook | None = None,
    ) -> list[tf.Tensor]:
        values = {name: [tensor] for name, tensor in given.items()}

        def find(reference: str) -> tf.Tensor:
            name, *place = reference.split(":")
            if len(place) < 2 or len(values[name]) == 1:
                return values[name][int(place[-1]) if place else 0]
            # Inside a function, an output goes by its argument's name.
            arguments = _description(nodes[name].op)[0].output_arg
            groups = _grouped(nodes[name], arguments, values[name])
            index = [argument.name for argument in arguments].index(place[0])
            return tf.nest.flatten(groups[index])[int(place[1])]

        assertions = [
            name for name, node in nodes.items() if self._asserting and self._asserts(node)
        ]
        for node in _needed(nodes, [*outputs, *assertions], given):
            inputs = [find(source) for source in node.input if not source.startswith("^")]
            run = functools.partial(self._apply, node, inputs)
            values[node.name] = hook(node, inputs, run) if hook else run()
        return [find(output) for output in outputs]

    def _asserts(self, node: Node) -> bool:
        """Whether the node is an assertion, or calls a function that holds one."""
        names = [f.name for value in node.attr.values() for f in (value.func, *value.list.func)]
        called = (self._functions[name] for name in (node.op, *names) if name in self._functions)
        inner = (each for function in called for each in function.node_def)
        return node.op == "Assert" or any(map(self._asserts, inner))

    def _call(self, name: str, *arguments: tf.Tensor) -> list[tf.Tensor]:
        function = self._functions[name]
        names = [argument.name for argument in function.signature.input_arg]
        outputs = [function.ret[argument.name] for argument in function.signature.output_arg]
        nodes = {node.name: node for node in function.node_def}
        return self._run(nodes, dict(zip(names, arguments, strict=True)), outputs)

    def _apply(self, node: Node, inputs: list[tf.Tensor]) -> list[tf.Tensor]:
        if node.op == "Const":
            value = np.asarray(tf.make_ndarray(node.attr["value"].tensor))
            return [tf.constant(value, self._type(tf.as_dtype(node.attr["dtype"].type)))]
        if node.op in self._functions:
            return self._call(node.op, *inputs)
        attrs = {
            _RENAMED.get(key, key): tf.nest.map_structure(self._type, _plain(value))
            for key, value in node.attr.items()
            if not key.startswith("_")
        }
        kind = node.op.removeprefix("Stateless").removeprefix("Stateful")
        if kind in ("PartitionedCall", "If", "Case", "While"):
            return self._branch(kind, attrs, inputs)
        if node.op in _ON_VALUES:
            return [_ON_VALUES[node.op](attrs, *inputs)]
        if node.op in operations.PRODUCTS and _widens.get() and inputs[-1].dtype == tf.float32:
            wide = [tf.cast(v, tf.float64) if v.dtype == tf.float32 else v for v in inputs]
            return [tf.cast(result, tf.float32) for result in self._apply(node, wide)]
        whole = node.op == "Pow" and _multiplies.get() and inputs[1].shape.rank == 0
        if whole and (exponent := tf.get_static_value(inputs[1])) in (1, 2, 3, 4):
            return [functools.reduce(tf.multiply, [inputs[0]] * int(exponent))]
        description, parameters = _description(node.op)
        named = dict(zip(parameters, _grouped(node, description.input_arg, inputs), strict=False))
        named |= {key: attrs[key] for key in parameters[len(named) :] if key in attrs}
        outputs = tf.nest.flatten(getattr(tf.raw_ops, node.op)(**named))
        if "_output_shapes" in node.attr:  # Only the user's `set_shape` knew a Python call's.
            for output, shape in zip(outputs, _plain(node.attr["_output_shapes"]), strict=False):
                if output.shape.rank is None:
                    output.set_shape(shape)
        return outputs

    def _type(self, value: Any) -> Any:
        return self._wanted if value is self._written else value

    def _branch(self, kind: str, attrs: dict[str, Any], inputs: list[tf.Tensor]) -> list[tf.Tensor]:
        if kind == "PartitionedCall":
            return self._call(attrs["f"], *inputs)
        if kind == "While":
            limit = tf.get_static_value(inputs[1]) if len(inputs) > 1 else None
            shapes = [
                value.shape if value.dtype == tf.variant else shape
                for value, shape in zip(inputs, attrs["output_shapes"], strict=True)
            ]
            return list(
                tf.while_loop(
                    lambda *state: self._call(attrs["cond"], *state)[0],
                    lambda *state: self._call(attrs["body"], *state),
                    inputs,
                    shapes,
                    maximum_iterations=int(limit) if limit is not None and limit >= 0 else None,
                )
            )
        names = attrs.get("branches") or [attrs["then_branch"], attrs["else_branch"]]
        branches = [functools.partial(self._call, name, *inputs[1:]) for name in names]
        if kind == "If":
            return tf.nest.flatten(tf.cond(inputs[0], *branches))
        return tf.nest.flatten(tf.switch_case(inputs[0], branches))
