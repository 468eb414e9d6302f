"""Keras callbacks for an FBSNN."""

import bisect
import itertools
import os
import sys
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import keras
import numpy as np
import pandas as pd
from tqdm import tqdm

from fbsnns import accuracy, files, validation
from fbsnns.diagnosis import source_of_nan

__all__ = ["ErrorStatistics", "SteppedLearningRate"]


class SteppedLearningRate(keras.callbacks.Callback):
    """Sets the rate from stages of (steps, rate). The last rate holds from then on.

    It counts the optimiser's own steps, so a resumed run takes up the right stage.
    """

    def __init__(self, stages: Sequence[tuple[int, float]]) -> None:
        super().__init__()
        if not stages:
            raise ValueError("stages must hold at least one pair (steps, rate).")
        self._ends = list(itertools.accumulate(validation.integer("steps", n) for n, _ in stages))
        self._rates = [validation.positive("rate", rate) for _, rate in stages]

    def on_epoch_begin(self, epoch: int, logs: Any = None) -> None:
        self._first, self._stage = self.model._steps_taken, -1

    def on_train_batch_begin(self, batch: int, logs: Any = None) -> None:
        stage = min(bisect.bisect_right(self._ends, self._first + batch), len(self._ends) - 1)
        if stage != self._stage:
            self.model.optimizer.learning_rate = self._rates[stage]
            self._stage = stage


class ErrorStatistics(keras.callbacks.Callback):
    """After training, writes the relative error against `exact` on fresh paths as CSV.

    A row for each time holds the mean, the deviation, and the mean plus two deviations.
    `table` keeps the same as a DataFrame.
    """

    def __init__(
        self, path: str | os.PathLike[str], paths: int = 100, steps: int = 50, seed: int = 0
    ) -> None:
        super().__init__()
        self._path = Path(path)
        self._paths = validation.integer("paths", paths, high=validation.MAX_PATHS)
        self._steps = validation.integer("steps", steps, high=validation.MAX_TIME_STEPS)
        self._seed = validation.integer("seed", seed, low=0)
        self.table: pd.DataFrame | None = None

    def on_train_begin(self, logs: Any = None) -> None:
        accuracy.check_exact(self.model.problem)

    def on_train_end(self, logs: Any = None) -> None:
        along = self.model._sample(self._paths, self._steps, self._seed)
        self.table = accuracy.error_statistics(self.model.problem, along)
        if files.is_chief(self.model.distribute_strategy):
            with files.atomic(self._path) as partial:
                self.table.to_csv(partial, index=False)


class Guard(keras.callbacks.Callback):
    """Stops at a NaN, puts back the last good weights, and sets `model.failure` to the cause."""

    def on_train_begin(self, logs: Any = None) -> None:
        self.model.failure = None
        self._good: list[np.ndarray] = []

    def on_epoch_begin(self, epoch: int, logs: Any = None) -> None:
        self.model._step.loss.new_epoch()
        self._good = self._good or self.model._state()

    def on_train_batch_end(self, batch: int, logs: Any = None) -> None:
        if not np.isfinite(logs["loss"]):
            self.model.stop_training = True

    def on_epoch_end(self, epoch: int, logs: Any = None) -> None:
        model, state = self.model, self.model._state()
        if np.isfinite(logs["loss"]) and all(np.isfinite(value).all() for value in state):
            self._good = state
            return
        model._restore(self._good)
        model.stop_training = True
        model.failure = (
            f"Training met a NaN or an infinity, and keeps its weights from step "
            f"{model._steps_taken}. {source_of_nan(model.problem, model.u)}"
        )


class Progress(keras.callbacks.Callback):
    """One bar on standard error for the whole run, with Y0 and the time left."""

    def on_train_begin(self, logs: Any = None) -> None:
        self._bar = tqdm(
            total=self.model.recipe.steps,
            initial=self.model._steps_taken,
            file=sys.stderr,
            mininterval=0.2 if sys.stderr.isatty() else 10,
            bar_format="{percentage:3.0f}% |{bar:24}| step {n}/{total}{postfix}, {remaining} left",
        )

    def on_epoch_end(self, epoch: int, logs: Any = None) -> None:
        self._bar.set_postfix_str(f"Y0 {logs['y0']:.7g}", refresh=False)
        self._bar.update(self.model._steps_taken - self._bar.n)

    def on_train_end(self, logs: Any = None) -> None:
        self._bar.close()
