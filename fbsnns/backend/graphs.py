"""A function frozen as TensorFlow operations: it can be called, hashed and stored."""

import base64
import contextvars
import functools
import hashlib
import pickle
from collections.abc import Callable, Mapping, Sequence
from typing import Any, TypeAlias

import tensorflow as tf

from fbsnns.backend import operations
from fbsnns.backend.compilation import as_graph
from fbsnns.backend.derivatives import ZERO
from fbsnns.backend.replay import Definition, Hook, Node, Replay, Run

Concrete: TypeAlias = tf.types.experimental.ConcreteFunction
# While a graph is traced: each result whose gradient a user defined, with that gradient.
_own_gradients = contextvars.ContextVar[list[tuple[tf.Tensor, "Graph"]] | None](
    "own_gradients", default=None
)
_FURTHER_FIELDS = "names", "inner_pullbacks", "uninlined"


def nodes_of(definition: Definition) -> list[Node]:
    nested = [node for function in definition.library.function for node in function.node_def]
    return [*definition.node, *nested]


def kinds_in(definition: Definition) -> set[str]:
    nested = {function.signature.name for function in definition.library.function}
    return {node.op for node in nodes_of(definition)} - nested


def with_constants(concrete: Concrete) -> tuple[Definition, dict[str, tf.Tensor]]:
    """A traced function's GraphDef, with what it captured as constants, variables too.

    A lookup table has no value to copy, so it comes back by itself.
    """
    definition, tables = concrete.graph.as_graph_def(), {}
    variables = {id(variable.handle): variable for variable in concrete.variables}
    captured = {inside.op.name: outside for outside, inside in concrete.graph.captures}
    for node in definition.node:
        node.device = ""
        if node.name in captured:
            outside = variables.get(id(captured[node.name]), captured[node.name])
            if outside.dtype == tf.resource:
                tables[node.name] = outside
                continue
            value = tf.make_tensor_proto(outside.numpy())
            node.op = "Const"
            node.ClearField("attr")
            node.attr["dtype"].type = value.dtype
            node.attr["value"].tensor.CopyFrom(value)
        elif node.op == "ReadVariableOp":
            dtype = node.attr["dtype"].type
            node.op = "Identity"
            node.ClearField("attr")
            node.attr["T"].type = dtype
    return definition, tables


class Graph:
    """Operations from inputs to outputs. `pullback` is a gradient that the user defined."""

    def __init__(
        self,
        definition: Definition,
        inputs: Sequence[str],
        outputs: Sequence[str],
        pullback: "Graph | None" = None,
        tables: Mapping[str, tf.Tensor] | None = None,
        source: Concrete | None = None,
    ) -> None:
        self.definition, self.outputs, self.pullback = definition, list(outputs), pullback
        self.inputs = [name.partition(":")[0] for name in inputs]
        self.names: list[str] = []  # Of the outputs, if they go by name.
        self.inner_pullbacks: dict[str, Graph] = {}  # By the node whose gradient each defines.
        self.uninlined: Graph | None = None  # As it was traced, if that differs.
        self._tables = dict(tables or {})
        self._source = source  # A call of Python lives only as long as the trace that made it.
        self._by_name = {node.name: node for node in definition.node}
        self.dtype = tf.as_dtype(self.node(self.inputs[0]).attr["dtype"].type)
        self._replays = {
            each: Replay(definition, self.dtype, each) for each in (tf.float32, tf.float64)
        }
        self.nodes = self._replays[self.dtype].order(self.outputs)

    def __deepcopy__(self, memo: dict) -> "Graph":
        return self  # It never changes.

    def __reduce__(self) -> tuple:
        if self.is_live:
            raise pickle.PicklingError(
                "A function that calls Python or holds a lookup table cannot be pickled. Write it "
                "with TensorFlow's arithmetic and tf.gather, or build the problem in each process."
            )
        arguments = self.definition, self.inputs, self.outputs, self.pullback
        return Graph, arguments, {key: getattr(self, key) for key in _FURTHER_FIELDS}

    @property
    def as_traced(self) -> "Graph":
        """With its nested functions, and so with all its assertions."""
        return self.uninlined or self

    def node(self, name: str) -> Node:
        return self._by_name[name]

    @classmethod
    def trace(cls, function: Callable[..., Any], specs: Sequence[tf.TensorSpec]) -> "Graph":
        return cls.of(as_graph(function).get_concrete_function(*specs), function, specs)

    @classmethod
    def with_names(
        cls, function: Callable[..., dict[str, tf.Tensor]], specs: Sequence[tf.TensorSpec]
    ) -> "Graph":
        """Freeze a function that has named outputs, and that may call other graphs."""
        met: list[tuple[tf.Tensor, Graph]] = []
        token = _own_gradients.set(met)
        try:
            concrete = as_graph(function).get_concrete_function(*specs)
        finally:
            _own_gradients.reset(token)
        graph = cls._as_it_is(concrete, len(specs))
        graph.names = sorted(concrete.structured_outputs)
        graph.inner_pullbacks = {v.op.name: each for v, each in met if v.graph is concrete.graph}
        return graph

    @classmethod
    def of(
        cls, concrete: Concrete, function: Callable[..., Any], specs: Sequence[tf.TensorSpec]
    ) -> "Graph":
        """Freeze the trace `concrete` of `function`, with nested functions inlined."""
        graph = cls._as_it_is(concrete, len(specs))
        own_gradient = any(
            node.op == "IdentityN" and "_gradient_op_type" in node.attr
            for node in nodes_of(graph.definition)
        )
        if graph.definition.library.function or "ResourceGather" in graph.kinds:
            inlined = as_graph(graph.run).get_concrete_function(*specs)
            graph, uninlined = cls._as_it_is(inlined, len(specs), concrete), graph
            graph.uninlined = uninlined
        if own_gradient:

            def pull(upstream: tf.Tensor, *inputs: tf.Tensor) -> list[tf.Tensor]:
                with tf.GradientTape() as tape:
                    tape.watch(inputs)
                    output = function(*inputs)
                slopes = tape.gradient(output, list(inputs), upstream, ZERO)
                return [tf.convert_to_tensor(slope) for slope in slopes]

            upstream = tf.TensorSpec.from_tensor(concrete.outputs[0])
            traced = as_graph(pull).get_concrete_function(upstream, *specs)
            graph.pullback = cls._as_it_is(traced, 1 + len(specs))
        return graph

    @classmethod
    def _as_it_is(cls, concrete: Concrete, count: int, source: Concrete | None = None) -> "Graph":
        definition, tables = with_constants(concrete)
        inputs = [tensor.name for tensor in concrete.inputs[:count]]
        outputs = [tensor.name for tensor in concrete.outputs]
        for node in definition.node:
            if node.op in operations.PYTHON_CALLS:
                for output in concrete.graph.get_operation_by_name(node.name).outputs:
                    node.attr["_output_shapes"].list.shape.append(output.shape.as_proto())
        return cls(definition, inputs, outputs, tables=tables, source=source or concrete)

    def run(
        self,
        *arguments: tf.Tensor,
        hook: Hook | None = None,
        outputs: Sequence[str] = (),
        given: Mapping[str, tf.Tensor] | None = None,
    ) -> list[tf.Tensor]:
        """The outputs, or other tensors by name. It computes in the type of its arguments.

        `given` replaces the results of some nodes.
        """
        replay = self._replays[arguments[0].dtype]
        given = {**dict(zip(self.inputs, arguments, strict=True)), **self._tables, **(given or {})}
        return replay(given, outputs or self.outputs, hook)

    def named_outputs(self, names: Sequence[str], *arguments: tf.Tensor) -> dict[str, tf.Tensor]:
        """It runs only the operations that these outputs need."""

        def hook(node: Node, inputs: list[tf.Tensor], run: Run) -> list[tf.Tensor]:
            if pullback := self.inner_pullbacks.get(node.name):
                # TensorFlow marks a custom gradient by passing on the result and the arguments.
                return [pullback.as_gradient_of(inputs[0], *inputs[1:]), *inputs[1:]]
            return run()

        outputs = [self.outputs[self.names.index(name)] for name in names]
        return dict(zip(names, self.run(*arguments, hook=hook, outputs=outputs), strict=True))

    def run_assertions(self, *arguments: tf.Tensor) -> None:
        """Raises TensorFlow's error if one fails on these eager tensors."""
        given = {**dict(zip(self.inputs, arguments, strict=True)), **self._tables}
        Replay(self.definition, self.dtype, arguments[0].dtype, asserting=True)(given, [])

    def run_without_repeats(self, *arguments: tf.Tensor) -> tf.Tensor:
        """Its output, with each operation that it repeats on the same inputs done only once."""
        done: dict[tuple, list[tf.Tensor]] = {}

        def hook(node: Node, inputs: list[tf.Tensor], run: Run) -> list[tf.Tensor]:
            if node.op == "Identity":
                return inputs
            attributes = sorted(
                (k, v.SerializeToString(deterministic=True)) for k, v in node.attr.items()
            )
            key = node.op, tuple(attributes), tuple(each.ref() for each in inputs)
            if key not in done:
                done[key] = run()
            return done[key]

        return self.run(*arguments, hook=hook)[0]

    def __call__(self, *arguments: tf.Tensor) -> tf.Tensor:
        result = self.run(*arguments)[0]
        return self.pullback.as_gradient_of(result, *arguments) if self.pullback else result

    def as_gradient_of(self, result: tf.Tensor, *arguments: tf.Tensor) -> tf.Tensor:
        """The result again, with this graph as its vector-Jacobian product in the arguments."""

        @tf.custom_gradient
        def defined(*inputs: tf.Tensor) -> tuple[tf.Tensor, Callable[..., Any]]:
            return tf.stop_gradient(result), lambda upstream: self.run(upstream, *inputs)

        marked = defined(*arguments)
        if (met := _own_gradients.get()) is not None:
            met.append((marked, self))
        return marked

    @functools.cached_property
    def kinds(self) -> set[str]:
        """The types of its operations."""
        pullbacks = filter(None, (self.pullback, *self.inner_pullbacks.values()))
        return kinds_in(self.definition).union(*(each.kinds for each in pullbacks))

    @property
    def calls_python(self) -> bool:
        return bool(self.kinds & operations.PYTHON_CALLS)

    @property
    def is_live(self) -> bool:
        """Whether its results depend on something that is not frozen: Python, or a lookup table."""
        return self.calls_python or bool(self._tables)

    @functools.cached_property
    def sources(self) -> dict[str, frozenset[int]]:
        """For each node, the inputs whose values reach it."""
        found = {name: frozenset([i]) for i, name in enumerate(self.inputs)}
        for node in self.nodes:
            if node.name not in found:
                parents = [] if node.op in operations.SHAPE_ONLY else node.input
                names = [name.partition(":")[0] for name in parents if not name.startswith("^")]
                found[node.name] = frozenset().union(*(found[name] for name in names))
        return found

    @functools.cached_property
    def differentiated(self) -> set[str]:
        """The nodes that reach the output other than through a stopped gradient."""
        found = {name.partition(":")[0] for name in self.outputs}
        for node in reversed(self.nodes):
            if node.name in found and node.op != "StopGradient":
                found.update(name.partition(":")[0] for name in node.input)
        return found

    def has_slope(self, argument: int) -> bool:
        """Whether an input reaches the output through real numbers alone."""
        reached = {self.inputs[argument]}
        for node in self.nodes:
            if node.op not in operations.SHAPE_ONLY | operations.COMPARISONS and any(
                name.partition(":")[0] in reached for name in node.input
            ):
                reached.add(node.name)
        return self.outputs[0].partition(":")[0] in reached

    @property
    def inputs_read(self) -> frozenset[int]:
        return self.sources[self.outputs[0].partition(":")[0]]

    def digest(self) -> str:
        """A hash of what it computes. Generated names, which vary, play no part."""
        functions = {each.signature.name: each for each in self.definition.library.function}

        def of_function(name: str) -> str:
            body, signature = functions[name], functions[name].signature
            outputs = [body.ret[argument.name] for argument in signature.output_arg]
            return of_nodes(body.node_def, [each.name for each in signature.input_arg], outputs)

        def of_attribute(value: Any) -> Any:
            references = [value.func] if value.HasField("func") else value.list.func
            nested = [of_function(reference.name) for reference in references]
            return nested or value.SerializeToString(deterministic=True)

        def of_nodes(nodes: Sequence[Node], inputs: Sequence[str], outputs: Sequence[str]) -> str:
            order = {node.name: f"node{i}" for i, node in enumerate(nodes)}
            order |= {name: f"input{i}" for i, name in enumerate(inputs)}

            def renamed(references: Sequence[str]) -> list[str]:
                parts = (name.partition(":") for name in references if not name.startswith("^"))
                return [order[name] + colon + place for name, colon, place in parts]

            result = hashlib.sha256(repr(renamed(outputs)).encode())
            for node in nodes:
                keys = sorted(key for key in node.attr if key != "token" and key[0] != "_")
                attributes = [of_attribute(node.attr[key]) for key in keys if key != "config_proto"]
                result.update(repr((node.op, renamed(node.input), attributes)).encode())
            return result.hexdigest()

        own = of_nodes(self.nodes, self.inputs, self.outputs)
        return own + (self.pullback.digest() if self.pullback else "")

    @property
    def _keeps_assertions(self) -> bool:
        kinds = self.uninlined.kinds if self.uninlined else set()
        return "Assert" in kinds and kinds <= operations.ALLOWED

    def to_config(self, name: str) -> dict[str, Any]:
        """JSON data: TensorFlow operations, and no Python."""
        refuse_strangers(name, self.kinds)
        data = self.definition.SerializeToString(deterministic=True)
        return {
            "graph": base64.b64encode(data).decode(),
            "inputs": self.inputs,
            "outputs": self.outputs,
            "pullback": self.pullback and self.pullback.to_config(name),
            "names": self.names,
            "inner_pullbacks": {
                k: each.to_config(name) for k, each in self.inner_pullbacks.items()
            },
            "uninlined": self.as_traced.to_config(name) if self._keeps_assertions else None,
        }

    @classmethod
    def from_config(cls, name: str, config: Mapping[str, Any]) -> "Graph":
        definition = tf.compat.v1.GraphDef.FromString(base64.b64decode(config["graph"]))
        refuse_strangers(name, kinds_in(definition))
        graph = cls(definition, config["inputs"], config["outputs"])
        graph.names, inner = config.get("names", []), config.get("inner_pullbacks", {})
        graph.inner_pullbacks = {key: cls.from_config(name, each) for key, each in inner.items()}
        for key in ("pullback", "uninlined"):
            setattr(graph, key, cls.from_config(name, config[key]) if config.get(key) else None)
        return graph


def refuse_strangers(name: str, kinds: set[str]) -> None:
    """A stored graph must not be able to touch files, or to call Python that is gone."""
    if strangers := sorted(kinds - operations.ALLOWED):
        raise ValueError(
            f"{name} cannot be stored or restored, because it uses the operation "
            f"{', '.join(strangers)}. Write it with TensorFlow's arithmetic alone."
        )
