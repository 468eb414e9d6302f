"""TensorFlow plumbing: compilation, precision, and functions stored as graphs."""

import base64
import contextlib
import functools
import hashlib
import re
from collections.abc import Callable, Iterator, Sequence
from typing import Any

import tensorflow as tf

_SHAPE_ONLY = {"Shape", "ShapeN", "Size", "Rank", "ZerosLike", "OnesLike"}
_HARMLESS = {"Assert", "If", "While", "StatefulPartitionedCall"}


def as_graph(function: Callable[..., Any], **options: Any) -> Any:
    # Without the wrapper, TensorFlow takes a second model's trace for a retrace, and warns.
    return tf.function(functools.partial(function), autograph=False, **options)


def compiled(function: Callable[..., Any], xla: bool) -> Callable[..., Any]:
    """`function` as a graph, under XLA if asked. Arguments are tensors of fixed shape."""
    graph = as_graph(function)
    if not xla:
        return graph
    cache: dict[Any, Callable[..., Any]] = {}

    def call(*arguments: tf.Tensor) -> Any:
        # Traced outside XLA first: traced inside, a slice has no third derivative.
        concrete = graph.get_concrete_function(*arguments)
        if concrete not in cache:
            cache[concrete] = as_graph(lambda *inner: concrete(*inner), jit_compile=True)
        return cache[concrete](*arguments)

    return call


def compiles(function: Callable[..., tf.Tensor], *arguments: tf.Tensor) -> bool:
    """Whether XLA has kernels for `function` and its gradient."""

    def probe(*inputs: tf.Tensor) -> Any:
        with tf.GradientTape() as tape:
            tape.watch(inputs)
            output = function(*inputs)
        return output, tape.gradient(output, inputs)

    try:
        compiled(probe, xla=True)(*arguments)
    except (tf.errors.OpError, LookupError):
        return False
    return True


@contextlib.contextmanager
def strict_arithmetic() -> Iterator[None]:
    """Switch off, for a while, two of TensorFlow's short cuts.

    TensorFloat-32's ten bits would drown a residual. Rewritten sums add their terms in an order
    that depends on the threads' timing, so a run would not repeat.
    """
    short_floats = tf.config.experimental.tensor_float_32_execution_enabled()
    rewrites = tf.config.optimizer.get_experimental_options().get("arithmetic_optimization")
    tf.config.experimental.enable_tensor_float_32_execution(False)
    tf.config.optimizer.set_experimental_options({"arithmetic_optimization": False})
    try:
        yield
    finally:
        tf.config.experimental.enable_tensor_float_32_execution(short_floats)
        tf.config.optimizer.set_experimental_options({"arithmetic_optimization": rewrites})


def inputs_read(concrete: Any, count: int) -> list[bool]:
    """For each of the first `count` inputs, whether its values reach the output."""
    seen, stack = set(), [output.op for output in concrete.outputs]
    while stack:
        op = stack.pop()
        if op.name not in seen and op.type not in _SHAPE_ONLY:
            seen.add(op.name)
            stack.extend(tensor.op for tensor in op.inputs)
    return [tensor.op.name in seen for tensor in concrete.inputs[:count]]


def _with_constants(concrete: Any) -> Any:
    """The function's GraphDef, with captured tensors and variables turned into constants."""
    definition = concrete.graph.as_graph_def()
    variables = {id(variable.handle): variable for variable in concrete.variables}
    values = {
        inside.op.name: variables.get(id(outside), outside).numpy()
        for outside, inside in concrete.graph.captures
    }
    for node in definition.node:
        node.device = ""
        if node.name in values:
            value = tf.make_tensor_proto(values[node.name])
            node.op = "Const"
            node.ClearField("attr")
            node.attr["dtype"].type = value.dtype
            node.attr["value"].tensor.CopyFrom(value)
        elif node.op == "ReadVariableOp":
            dtype = node.attr["dtype"].type
            node.op = "Identity"
            node.ClearField("attr")
            node.attr["T"].type = dtype
    return definition


def _nodes(definition: Any) -> list[Any]:
    nested = [node for function in definition.library.function for node in function.node_def]
    return [*definition.node, *nested]


def digest(concrete: Any) -> str:
    """A hash of what a function computes: any changed operation or constant changes it."""
    definition = _with_constants(concrete)
    parts = [definition.node, *(function.node_def for function in definition.library.function)]
    hashes = []
    for nodes in parts:
        order = {node.name: str(i) for i, node in enumerate(nodes)}
        result = hashlib.sha256()
        for node in nodes:
            # Generated names carry a counter that differs from process to process.
            sources = [re.sub(r"^[^:]+", lambda m, o=order: o.get(m[0], ""), s) for s in node.input]  # type: ignore[misc]
            result.update(repr((node.op, sources)).encode())
            for key, value in sorted(node.attr.items()):
                named = key in ("token", "config_proto") or value.HasField("func")
                if not named and not key.startswith("_"):
                    result.update(value.SerializeToString(deterministic=True))
        hashes.append(result.hexdigest())
    return hashlib.sha256("".join(sorted(hashes)).encode()).hexdigest()


def freeze(name: str, function: Callable[..., tf.Tensor], widths: Sequence[int], dtype: str) -> Any:
    """`function` of (n, width) tensors as JSON data: TensorFlow operations, no Python."""
    specs = [tf.TensorSpec((None, width), dtype) for width in widths]
    # This inlines nested tf.functions, which would come back without their gradients.
    before = tf.config.functions_run_eagerly()
    tf.config.run_functions_eagerly(True)
    try:
        concrete = as_graph(function).get_concrete_function(*specs)
    finally:
        tf.config.run_functions_eagerly(before)
    definition = _with_constants(concrete)
    _rename_functions(definition)
    frozen = {
        "graph": base64.b64encode(definition.SerializeToString(deterministic=True)).decode(),
        "inputs": [tensor.name for tensor in concrete.inputs[: len(specs)]],
        "output": concrete.outputs[0].name,
    }
    _refuse_side_effects(name, definition)
    return frozen


def _rename_functions(definition: Any) -> None:
    """Nested functions share one namespace a process, where their counters could clash."""
    suffix = hashlib.sha256(definition.SerializeToString(deterministic=True)).hexdigest()[:16]
    names = {f.signature.name: f"{f.signature.name}_{suffix}" for f in definition.library.function}
    for function in definition.library.function:
        function.signature.name = names[function.signature.name]
    for node in _nodes(definition):
        node.op = names.get(node.op, node.op)
        for value in node.attr.values():
            for reference in [value.func] if value.HasField("func") else value.list.func:
                reference.name = names.get(reference.name, reference.name)
        # It names a Python gradient that is not stored. The operation's own then applies.
        node.attr.pop("_gradient_op_type", None)


def thaw(name: str, frozen: Any) -> Callable[..., tf.Tensor]:
    """The differentiable function that `freeze` stored."""
    definition = tf.compat.v1.GraphDef.FromString(base64.b64decode(frozen["graph"]))
    _refuse_side_effects(name, definition)

    # Imported eagerly, nested functions become known to the runtime. Inside a trace they do not.
    with tf.init_scope():
        tf.graph_util.import_graph_def(tf.compat.v1.GraphDef(library=definition.library))

    @tf.function(autograph=False, reduce_retracing=True)
    def function(*inputs: tf.Tensor) -> tf.Tensor:
        mapping = dict(zip(frozen["inputs"], inputs, strict=True))
        return tf.graph_util.import_graph_def(definition, mapping, [frozen["output"]])[0]

    return function


def _refuse_side_effects(name: str, definition: Any) -> None:
    # A stored graph must not be able to touch files, or to call Python that is gone.
    registry = tf.Graph()
    nested = {function.signature.name for function in definition.library.function}
    for kind in {node.op for node in _nodes(definition)} - nested - _HARMLESS:
        outside = any(word in kind for word in ("PyFunc", "File", "Immutable"))
        if outside or registry.op_def_for_type(kind).is_stateful:
            raise ValueError(
                f"{name} cannot be stored or restored, because it uses the operation {kind}. "
                "Write it with TensorFlow's arithmetic alone."
            )
