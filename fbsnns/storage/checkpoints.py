"""Checkpoints: plain arrays in a zip file, whose checksums reveal damage."""

import time
import warnings
import zipfile
from pathlib import Path
from typing import Any

import keras
import numpy as np
import pandas as pd

from fbsnns.backend import files
from fbsnns.training import guards
from fbsnns.training.model import FBSNN

_KEPT = 3
_SECONDS = 15


def _newest_first(folder: Path) -> list[Path]:
    return sorted(folder.glob("step-*.npz"), reverse=True)


def save(folder: Path, model: FBSNN, history: list[list[float]]) -> None:
    """Write the weights, the optimiser's state and the history. Then drop the oldest."""
    *state, progress = guards.snapshot(model)
    path = folder / f"step-{progress:010d}.npz"
    with files.atomic(path) as partial:
        np.savez(partial, *state, history=np.array(history), progress=progress)
    for old in [other for other in _newest_first(folder) if other <= path][_KEPT:]:
        old.unlink()


def restore(folder: Path, model: FBSNN) -> list[list[float]]:
    """Put the newest whole checkpoint into the model, and return its history."""
    shapes = [value.shape for value in guards.snapshot(model)[:-1]]
    for path in _newest_first(folder):
        try:
            with path.open("rb") as file, np.load(file, allow_pickle=False) as stored:
                state = [stored[f"arr_{i}"] for i in range(len(shapes))]
                history, progress = stored["history"].tolist(), stored.get("progress")
            if [value.shape for value in state] != shapes:
                raise ValueError("its arrays do not fit this model")
        except (OSError, ValueError, KeyError, EOFError, RuntimeError, zipfile.BadZipFile) as error:
            warnings.warn(
                f"The checkpoint {path} is damaged ({error}). Going on from before it.",
                RuntimeWarning,
                stacklevel=2,
            )
        else:
            guards.restore(model, [*state, None if progress is None else int(progress)])
            model.progress.settle(model.optimizer)
            return history
    return []


def table(history: list[list[float]]) -> pd.DataFrame:
    return pd.DataFrame(history, columns=["step", "loss", "y0"]).astype({"step": int})


class Recorder(keras.callbacks.Callback):
    """Keeps the history. Given a folder, saves checkpoints by the clock and by progress."""

    def __init__(self, history: list[list[float]], folder: Path | None) -> None:
        super().__init__()
        self._history, self._folder, self._saved = history, folder, time.monotonic()
        self._unsaved = False

    def on_epoch_end(self, epoch: int, logs: Any = None) -> None:
        model, recipe = self.model, self.model.recipe
        if not model.failure:
            self._history.append([model.progress.count, float(logs["loss"]), float(logs["y0"])])
        self._unsaved = True
        due = (epoch + 1) % max(1, recipe.steps // recipe.steps_per_epoch // 10) == 0
        if due or time.monotonic() - self._saved > _SECONDS:
            self.on_train_end()

    def on_train_end(self, logs: Any = None) -> None:
        if self._folder and self._unsaved:
            save(self._folder, self.model, self._history)
        self._saved, self._unsaved = time.monotonic(), False
