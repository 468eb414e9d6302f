"""Tracing and XLA."""

import functools
import threading
from collections.abc import Callable
from typing import Any

import tensorflow as tf


def as_graph(function: Callable[..., Any], **options: Any) -> Any:
    # Without the wrapper, TensorFlow takes a second model's trace for a retrace, and warns.
    return tf.function(functools.partial(function), autograph=False, **options)


def compiled(function: Callable[..., Any], xla: bool) -> Callable[..., Any]:
    """`function` as a graph, under XLA if asked. Arguments are tensors of fixed shape."""
    graph = as_graph(function)
    if not xla:
        return graph
    cache: dict[Any, Callable[..., Any]] = {}
    lock = threading.Lock()

    def call(*arguments: tf.Tensor) -> Any:
        shapes = tuple((tuple(argument.shape), argument.dtype) for argument in arguments)
        key = shapes, tf.distribute.get_replica_context()  # Each replica has its own variables.
        with lock:
            if key not in cache:
                # Traced outside XLA first: traced inside, a slice has no third derivative.
                specs = [tf.TensorSpec(*spec) for spec in shapes]
                concrete = graph.get_concrete_function(*specs)
                fused = as_graph(lambda *inner: concrete(*inner), jit_compile=True)
                cache[key] = fused.get_concrete_function(*specs)
        return cache[key](*arguments)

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
