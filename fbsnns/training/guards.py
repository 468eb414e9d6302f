"""Callbacks that every `fit` gets, and the state that they and checkpoints keep."""

import contextlib
import math
from collections.abc import Iterator, Sequence
from typing import Any

import keras
import numpy as np

from fbsnns.checks.diagnosis import source_of_nan


def snapshot(model: keras.Model) -> list[np.ndarray]:
    """The weights, the optimiser's state and, last, the model's progress."""
    return [np.asarray(variable.numpy()) for variable in _variables(model)]


def restore(model: keras.Model, state: Sequence[np.ndarray]) -> None:
    for variable, value in zip(_variables(model), state, strict=True):
        variable.assign(value)


def _variables(model: keras.Model) -> list[Any]:
    return [*model.u.weights, *model.optimizer.variables, model.progress.variable]


class Guard(keras.callbacks.Callback):
    """Stops at a NaN, puts back the last good weights, and sets `model.failure` to the cause."""

    def on_train_begin(self, logs: Any = None) -> None:
        self.model.failure = None
        self._good: list[np.ndarray] = []

    def on_epoch_begin(self, epoch: int, logs: Any = None) -> None:
        self.model.step.new_epoch()
        self._good = self._good or snapshot(self.model)

    def on_train_batch_end(self, batch: int, logs: Any = None) -> None:
        if not np.isfinite(logs["loss"]):
            self.model.stop_training = True

    def on_epoch_end(self, epoch: int, logs: Any = None) -> None:
        model, state = self.model, snapshot(self.model)
        if np.isfinite(logs["loss"]) and all(np.isfinite(value).all() for value in state):
            self._good = state
            return
        restore(model, self._good)
        model.stop_training = True
        cause = source_of_nan(model.analysis().numerics, model.frozen())
        model.failure = (
            f"Training met a NaN or an infinity, and keeps its weights from step "
            f"{model.progress.count}. {cause}"
        )


class StepLimit(keras.callbacks.Callback):
    """Ends `fit` after a number of steps, if there is one."""

    def __init__(self, steps: int | None) -> None:
        super().__init__()
        self._steps = steps

    def on_train_begin(self, logs: Any = None) -> None:
        # Set now, before a backup can bring back steps that count towards it.
        self._end = self.model.progress.count + (self._steps or math.inf)

    def on_epoch_begin(self, epoch: int, logs: Any = None) -> None:
        self._left = self._end - self.model.progress.count

    def on_train_batch_end(self, batch: int, logs: Any = None) -> None:
        self._left -= self.model.steps_per_execution
        if self._left <= 0:
            self.model.stop_training = True


@contextlib.contextmanager
def patience_after(epoch: int, callbacks: Sequence[keras.callbacks.Callback]) -> Iterator[None]:
    """Keep EarlyStopping from judging the homotopy's epochs, which train on other equations."""
    early = [each for each in callbacks if isinstance(each, keras.callbacks.EarlyStopping)]
    starts = [each.start_from_epoch for each in early]
    for each in early:
        each.start_from_epoch = max(each.start_from_epoch, epoch)
    try:
        yield
    finally:
        for each, start in zip(early, starts, strict=True):
            each.start_from_epoch = start
