"""Work for a second core while the first trains."""

import threading
from collections.abc import Callable
from typing import Any

import keras

from fbsnns.backend.devices import Threads


class Meanwhile(keras.callbacks.Callback):
    """Starts some tasks once the training step is traced, and waits for them on exit.

    Tracing holds Python's lock, which the steps do not need. The tasks only save time later, so
    a failure is left for that later call to raise. With `late` they start after the first epoch,
    when that step is compiled too.
    """

    def __init__(self, *tasks: Callable[[], object], late: bool = False) -> None:
        super().__init__()
        self._tasks, self._thread = tasks, Threads(1)
        self._traced, self._late = threading.Event(), late

    def __enter__(self) -> "Meanwhile":
        return self

    def __exit__(self, error: type | None, *_: Any) -> None:
        self._thread.shutdown(wait=False, cancel_futures=bool(error))
        self._traced.set()  # A run that had no step left has traced none.
        self._thread.shutdown()

    def on_train_begin(self, logs: Any = None) -> None:
        if self.model.distribute_strategy.num_replicas_in_sync == 1:
            self._traced = self._traced if self._late else self.model.step.traced
            for task in (self._traced.wait, *self._tasks):
                self._thread.submit(task)

    def on_epoch_end(self, epoch: int, logs: Any = None) -> None:
        self._traced.set()
