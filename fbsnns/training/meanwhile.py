"""Work for a second core while the first trains."""

from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from typing import Any

import keras


class Meanwhile(keras.callbacks.Callback):
    """Starts a task after the first epoch, when training has compiled, and waits for it on exit.

    The task only saves time later, so its failure is left for that later call to raise.
    """

    def __init__(self, task: Callable[[], None]) -> None:
        super().__init__()
        self._tasks, self._thread = [task], ThreadPoolExecutor(1)

    def __enter__(self) -> "Meanwhile":
        return self

    def __exit__(self, *_: Any) -> None:
        self._thread.shutdown()

    def on_epoch_end(self, epoch: int, logs: Any = None) -> None:
        if self._tasks and self.model.distribute_strategy.num_replicas_in_sync == 1:
            self._thread.submit(self._tasks.pop())
