"""Tracing and XLA."""

import functools
import platform
import sys
import threading
import warnings
from collections.abc import Callable
from typing import Any, Generic, TypeVar

import keras
import tensorflow as tf

from fbsnns.backend import devices

Result = TypeVar("Result")


def as_graph(
    function: Callable[..., Any], **options: Any
) -> tf.types.experimental.PolymorphicFunction:
    # Without the wrapper, TensorFlow takes a second model's trace for a retrace, and warns.
    return tf.function(functools.partial(function), autograph=False, **options)


class Compiled(Generic[Result]):
    """`function` as a graph that is traced once, and runs under XLA while `xla` is set.

    Its arguments are tensors of fixed shape, or named records of them in which a field may be None.
    """

    def __init__(self, function: Callable[..., Result], xla: bool) -> None:
        self._function, self.xla = function, xla
        self._plain: dict[object, Callable[..., Result]] = {}
        self._fused: dict[object, Callable[..., Result]] = {}
        self._lock = threading.Lock()

    def __call__(self, *arguments: Any) -> Result:
        leaves, xla = tf.nest.flatten(arguments), self.xla
        tensors = [leaf for leaf in leaves if leaf is not None]
        shapes = tuple(None if leaf is None else (tuple(leaf.shape), leaf.dtype) for leaf in leaves)
        key = shapes, tf.distribute.get_replica_context()  # Each replica has its own variables.
        with self._lock:
            if key not in self._plain:
                # Traced outside XLA first: traced inside, a slice has no third derivative.
                layout = tf.nest.map_structure(lambda leaf: leaf is not None, arguments)
                self._plain[key] = _traced(functools.partial(self._flat, layout), tensors)
            plain = self._plain[key]
            if xla and key not in self._fused:
                self._fused[key] = _traced(lambda *v: plain(*v), tensors, jit_compile=True)
        return (self._fused[key] if xla else plain)(*tensors)

    def _flat(self, layout: tuple, *inputs: tf.Tensor) -> Result:
        rest = iter(inputs)
        leaves = [next(rest) if given else None for given in tf.nest.flatten(layout)]
        return self._function(*tf.nest.pack_sequence_as(layout, leaves))


def _traced(
    function: Callable[..., Result], like: list[tf.Tensor], **options: Any
) -> Callable[..., Result]:
    specs = [tf.TensorSpec(tensor.shape, tensor.dtype) for tensor in like]
    return as_graph(function, **options).get_concrete_function(*specs)


def has_xla() -> bool:
    """Whether XLA works on the caller's device.

    It does not on Apple's Metal plug-in, nor on a GPU whose CUDA compiler is missing.
    """
    apple = sys.platform == "darwin" and platform.machine() == "arm64"
    if apple and tf.config.list_physical_devices("GPU"):
        return False
    return not devices.is_accelerator() or _compiles_a_sine(devices.current())


@functools.cache
def _compiles_a_sine(device: str) -> bool:
    return devices.outside_any_strategy(lambda: compiles(tf.sin, tf.ones(2)))


def keras_allows_xla(layer: keras.layers.Layer) -> bool:
    """It does not for a layer that lacks `supports_jit`, nor under TensorFlow's op determinism."""

    def ask() -> bool:
        model = keras.Model(name="trial")
        model.tried = layer
        model.jit_compile = True
        return model.jit_compile

    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Model doesn't support")
        return devices.outside_any_strategy(ask)


def compiles(function: Callable[..., tf.Tensor], *arguments: tf.Tensor) -> bool:
    """Whether XLA has kernels for `function` and its gradient."""

    def probe(*inputs: tf.Tensor) -> tuple[tf.Tensor, list[tf.Tensor]]:
        with tf.GradientTape() as tape:
            tape.watch(inputs)
            output = function(*inputs)
        return output, tape.gradient(output, inputs)

    try:
        Compiled(probe, xla=True)(*arguments)
    except (tf.errors.OpError, LookupError):
        return False
    return True
