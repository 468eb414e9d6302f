"""Which device the caller computes on, and threads that compute there too.

A `tf.device` scope belongs to one thread, and XLA cannot read a variable on another device.
"""

import contextlib
from collections.abc import Callable
from concurrent.futures import Future, ThreadPoolExecutor
from typing import Any, TypeVar

import tensorflow as tf

Result = TypeVar("Result")
# A GPU's time for a small batch goes into launching kernels, so one this many times as large is
# assumed to take no longer. The factor has not been measured.
_ACCELERATOR_BATCH = 16


def _placement() -> str:
    with tf.init_scope():  # Eagerly, even while a graph is being traced.
        return tf.identity(0.0).device


def current() -> str:
    """That of the innermost `tf.device` scope or the default, or else a strategy's first."""
    if tf.distribute.has_strategy():
        return tf.distribute.get_strategy().extended.worker_devices[0]
    return _placement()


def is_accelerator() -> bool:
    return tf.DeviceSpec.from_string(current()).device_type != "CPU"


def batch_factor() -> int:
    """How many times as many paths a batch should have as on a CPU, where it must fit the cache."""
    return _ACCELERATOR_BATCH if is_accelerator() else 1


def on(device: str) -> contextlib.AbstractContextManager:
    return contextlib.nullcontext() if device == _placement() else tf.device(device)


class Threads(ThreadPoolExecutor):
    """Each task runs on the device of the thread that submits it."""

    def submit(self, task: Callable[..., Result], /, *args: Any, **kwargs: Any) -> Future[Result]:
        device = current()

        def placed() -> Result:
            with on(device):
                return task(*args, **kwargs)

        return super().submit(placed)


def outside_any_strategy(task: Callable[[], Result]) -> Result:
    """Run a task in a new thread, which is outside the caller's trace, tape and strategy.

    In a strategy's scope, creating a variable would wait for all workers.
    """
    with Threads(1) as thread:
        return thread.submit(task).result()
