"""The SavedModel."""

import os
import shutil
import tempfile
from collections.abc import Callable
from typing import Any

import tensorflow as tf

from fbsnns.backend import files, graphs, operations
from fbsnns.backend.replay import Replay, float64_products
from fbsnns.equation.functions import cause_of
from fbsnns.value.function import ValueFunction
from fbsnns.value.outputs import masked, outputs, points


def export(
    u: ValueFunction, path: str | os.PathLike[str], reliable: Callable[..., tf.Tensor] | None = None
) -> None:
    """`reliable(u, t, x)` becomes an output, and where it is false every number is NaN."""
    names = u.facts.parameters.names
    widths = {"t": 1, "x": u.facts.states, **dict.fromkeys(names, 1)}
    specs = [tf.TensorSpec((None, width), u.dtype, name) for name, width in widths.items()]

    def call(*inputs: Any) -> dict[str, tf.Tensor]:
        at = points(inputs, u.facts, u.dtype)
        found = outputs(u, u.facts, *at)
        return masked(found, reliable(u, *at)) if reliable else found

    def with_parameters(t: tf.Tensor, x: tf.Tensor, *values: tf.Tensor) -> Any:
        return call(t, x, dict(zip(names, values, strict=True)))

    function = with_parameters if names else lambda t, x: call(t, x)
    serve = tf.function(function, input_signature=specs, autograph=False)
    concrete = serve.get_concrete_function()
    kinds = graphs.kinds_in(concrete.graph.as_graph_def())
    graphs.refuse_strangers("This model", kinds & operations.PYTHON_CALLS)
    serve = tf.function(_for_any_device(concrete), input_signature=specs, autograph=False)
    concrete = serve.get_concrete_function()
    module = tf.Module()  # Only what `serve` reads is stored.
    module.serve, module.weights = serve, list(concrete.variables)  # type: ignore[attr-defined]
    options = tf.saved_model.SaveOptions(experimental_custom_gradients=False)
    if "://" in str(path):  # Storage that only TensorFlow can reach.
        tf.saved_model.save(module, str(path), {"serving_default": serve}, options)
        return
    # TensorFlow takes a `[` in a path for a pattern.
    with tempfile.TemporaryDirectory() as scratch:
        written = os.path.join(scratch, "model")
        try:
            if "[" in str(files.located(path).absolute()):
                _save_without_variables(concrete, list(widths), written)
            else:
                tf.saved_model.save(module, written, {"serving_default": serve}, options)
        except tf.errors.OpError as error:  # Such as a full disk, or a limit on a file's size.
            raise OSError(cause_of(error)) from error
        shutil.copytree(written, files.located(path), dirs_exist_ok=True)


def _for_any_device(concrete: graphs.Concrete) -> Callable[..., dict[str, tf.Tensor]]:
    """The same operations on a CPU, and elsewhere with their matrix products in float64.

    A server leaves TensorFloat-32 on, as it is by default. On a CPU, which has no such rounding,
    float64 would take two or three times as long. Replaying also drops the custom gradients:
    Du is already among the operations, and a loader warns of each gradient that it lacks.
    """
    dtype, variables = concrete.inputs[0].dtype, {id(v.handle): v for v in concrete.variables}
    replay = Replay(concrete.graph.as_graph_def(), dtype, dtype)
    captured = {
        inner.op.name: variables.get(id(outer), outer) for outer, inner in concrete.graph.captures
    }

    def serve(t: tf.Tensor, x: tf.Tensor, *values: tf.Tensor) -> dict[str, tf.Tensor]:
        given = {each.op.name: v for each, v in zip(concrete.inputs, (t, x, *values), strict=False)}
        # Variables are read outside the branches, for only then can they be made constants.
        given |= {name: tf.convert_to_tensor(value) for name, value in captured.items()}

        def plain() -> list[tf.Tensor]:
            return replay(given, [each.name for each in concrete.outputs])

        device = tf.raw_ops.DeviceIndex(device_names=["CPU"])
        results = tf.switch_case(device, [plain, float64_products()(plain)])
        return dict(zip(sorted(concrete.structured_outputs), results, strict=True))

    return serve


def _save_without_variables(concrete: graphs.Concrete, names: list[str], path: str) -> None:
    """With the weights as constants, for TensorFlow could not read a file of variables there."""
    v1, definition = tf.compat.v1, graphs.with_constants(concrete)[0]
    with tf.Graph().as_default() as graph:
        tf.graph_util.import_graph_def(definition, name="")
        inputs, results = (
            {name: graph.get_tensor_by_name(tensor.name) for name, tensor in pairs}
            for pairs in (
                zip(names, concrete.inputs, strict=False),
                zip(sorted(concrete.structured_outputs), concrete.outputs, strict=True),
            )
        )
        builder = v1.saved_model.Builder(path)
        with v1.Session(graph=graph) as session:
            signature = {"serving_default": v1.saved_model.predict_signature_def(inputs, results)}
            builder.add_meta_graph_and_variables(session, ["serve"], signature)
    builder.save()
