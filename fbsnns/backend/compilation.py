"""Tracing and XLA."""

import functools
import platform
import sys
import threading
from collections.abc import Callable
from typing import Any, TypeVar

import tensorflow as tf

Result = TypeVar("Result")


def as_graph(function: Callable[..., Any], **options: Any) -> tf.types.experimental.GenericFunction:
    # Without the wrapper, TensorFlow takes a second model's trace for a retrace, and warns.
    return tf.function(functools.partial(function), autograph=False, **options)


def compiled(function: Callable[..., Result], xla: bool) -> Callable[..., Result]:
    """`function` as a graph, under XLA if asked.

    Its arguments are tensors of fixed shape, or named records of them in which a field may be None.
    """
    cache: dict[object, Callable[..., Result]] = {}
    lock = threading.Lock()

    def trace(layout: tuple, tensors: list[tf.Tensor]) -> Callable[..., Result]:
        present = tf.nest.flatten(layout)

        def flat(*inputs: tf.Tensor) -> Result:
            rest = iter(inputs)
            leaves = [next(rest) if given else None for given in present]
            return function(*tf.nest.pack_sequence_as(layout, leaves))

        # Traced outside XLA first: traced inside, a slice has no third derivative.
        specs = [tf.TensorSpec(tensor.shape, tensor.dtype) for tensor in tensors]
        concrete = as_graph(flat).get_concrete_function(*specs)
        if not xla:
            return concrete
        fused = as_graph(lambda *inputs: concrete(*inputs), jit_compile=True)
        return fused.get_concrete_function(*specs)

    def call(*arguments: Any) -> Result:
        leaves = tf.nest.flatten(arguments)
        tensors = [leaf for leaf in leaves if leaf is not None]
        shapes = tuple(None if leaf is None else (tuple(leaf.shape), leaf.dtype) for leaf in leaves)
        key = shapes, tf.distribute.get_replica_context()  # Each replica has its own variables.
        with lock:
            if key not in cache:
                layout = tf.nest.map_structure(lambda leaf: leaf is not None, arguments)
                cache[key] = trace(layout, tensors)
        return cache[key](*tensors)

    return call


def has_xla() -> bool:
    """Not on Apple's Metal plug-in, which registers a GPU that XLA cannot compile for."""
    apple = sys.platform == "darwin" and platform.machine() == "arm64"
    return not (apple and tf.config.list_physical_devices("GPU"))


def compiles(function: Callable[..., tf.Tensor], *arguments: tf.Tensor) -> bool:
    """Whether XLA has kernels for `function` and its gradient."""

    def probe(*inputs: tf.Tensor) -> tuple[tf.Tensor, list[tf.Tensor]]:
        with tf.GradientTape() as tape:
            tape.watch(inputs)
            output = function(*inputs)
        return output, tape.gradient(output, inputs)

    try:
        compiled(probe, xla=True)(*arguments)
    except (tf.errors.OpError, LookupError):
        return False
    return True
