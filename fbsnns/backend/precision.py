"""The two settings of TensorFlow that we borrow, and always give back."""

import contextlib
import threading
from collections.abc import Iterator
from typing import Any

import tensorflow as tf

_lock = threading.Lock()
# One entry for each caller that is inside. The first holds the settings as they were.
_borrowed: list[tuple[bool, Any]] = []


def _swap(short_floats: bool, rewrites: Any) -> tuple[bool, Any]:
    before = (
        tf.config.experimental.tensor_float_32_execution_enabled(),
        tf.config.optimizer.get_experimental_options().get("arithmetic_optimization"),
    )
    tf.config.experimental.enable_tensor_float_32_execution(short_floats)
    tf.config.optimizer.set_experimental_options({"arithmetic_optimization": rewrites})
    return before


@contextlib.contextmanager
def strict_arithmetic() -> Iterator[None]:
    """Switch off two of TensorFlow's short cuts, until the last thread leaves.

    TensorFloat-32's ten bits would drown a residual. Rewritten sums add their terms in an order
    that depends on the threads' timing, so a run would not repeat.
    """
    with _lock:
        _borrowed.append(_swap(False, False))
    try:
        yield
    finally:
        with _lock:
            _swap(*_borrowed.pop())
