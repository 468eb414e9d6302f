"""Keras callbacks for an FBSNN."""

import os
from typing import Any

import keras
import pandas as pd

from fbsnns.backend import files, validation
from fbsnns.problems import accuracy
from fbsnns.training.rates import SteppedLearningRate

__all__ = ["ErrorStatistics", "SteppedLearningRate"]


class ErrorStatistics(keras.callbacks.Callback):
    """After training, writes the relative error against `exact` on fresh paths as CSV.

    A row for each time holds the mean, the deviation, and the mean plus two deviations.
    `table` keeps the same as a DataFrame.
    """

    def __init__(
        self, path: str | os.PathLike[str], paths: int = 100, steps: int = 50, seed: int = 0
    ) -> None:
        super().__init__()
        self._path = files.located(path)
        self._paths = validation.integer("paths", paths, high=validation.MAX_PATHS)
        self._steps = validation.integer("steps", steps, high=validation.MAX_TIME_STEPS)
        self._seed = validation.integer("seed", seed, low=0)
        self.table: pd.DataFrame | None = None

    def on_train_begin(self, logs: Any = None) -> None:
        accuracy.check_exact(self.model.require_problem())

    def on_train_end(self, logs: Any = None) -> None:
        numerics, u = self.model.analysis().numerics, self.model.frozen()
        along = accuracy.sample(numerics, u, self._paths, self._steps, self._seed)
        self.table = accuracy.error_statistics(self.model.require_problem(), along)
        if files.is_chief(self.model.distribute_strategy):
            with files.atomic(self._path) as partial:
                self.table.to_csv(partial, index=False)
