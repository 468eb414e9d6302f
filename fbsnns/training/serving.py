"""The SavedModel."""

import os
import shutil
import tempfile
from collections.abc import Callable
from typing import Any

import tensorflow as tf

from fbsnns.backend import files, graphs, operations
from fbsnns.methods.blueprint import Blueprint


def export(
    call: Callable[..., Any], blueprint: Blueprint, dtype: str, path: str | os.PathLike[str]
) -> None:
    widths = {"t": 1, "x": len(blueprint.x0)}
    specs = [tf.TensorSpec((None, width), dtype, name) for name, width in widths.items()]
    serve = tf.function(lambda t, x: call((t, x)), input_signature=specs, autograph=False)
    concrete = serve.get_concrete_function()
    kinds = graphs.kinds_in(concrete.graph.as_graph_def())
    graphs.refuse_strangers("This model", kinds & operations.PYTHON_CALLS)
    module = tf.Module()  # Only what `serve` reads is stored.
    module.serve, module.weights = serve, list(concrete.variables)  # type: ignore[attr-defined]
    options = tf.saved_model.SaveOptions(experimental_custom_gradients=False)
    if "://" in str(path):  # Storage that only TensorFlow can reach.
        tf.saved_model.save(module, str(path), {"serving_default": serve}, options)
        return
    # TensorFlow takes a `[` in the path that it writes to for a pattern.
    with tempfile.TemporaryDirectory() as scratch:
        written = os.path.join(scratch, "model")
        tf.saved_model.save(module, written, {"serving_default": serve}, options)
        shutil.copytree(written, files.located(path), dirs_exist_ok=True)
