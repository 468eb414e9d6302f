"""Checkpoints: plain arrays in a zip file, whose checksums reveal damage."""

import warnings
import zipfile
from pathlib import Path

import numpy as np

from fbsnns import files
from fbsnns.model import FBSNN

_KEPT = 3


def _newest_first(folder: Path) -> list[Path]:
    return sorted(folder.glob("step-*.npz"), reverse=True)


def save(folder: Path, model: FBSNN, history: list[list[float]]) -> None:
    """Write the weights, the optimiser's state and the history. Then drop the oldest."""
    path = folder / f"step-{model._steps_taken:010d}.npz"
    with files.atomic(path) as partial:
        np.savez(partial, *model._state(), history=np.array(history))
    for old in [other for other in _newest_first(folder) if other <= path][_KEPT:]:
        old.unlink()


def restore(folder: Path, model: FBSNN) -> list[list[float]]:
    """Put the newest whole checkpoint into the model, and return its history."""
    shapes = [value.shape for value in model._state()]
    for path in _newest_first(folder):
        try:
            with path.open("rb") as file, np.load(file, allow_pickle=False) as stored:
                state = [stored[f"arr_{i}"] for i in range(len(shapes))]
                history = stored["history"].tolist()
            if [value.shape for value in state] != shapes:
                raise ValueError("its arrays do not fit this model")
        except (OSError, ValueError, KeyError, EOFError, RuntimeError, zipfile.BadZipFile) as error:
            warnings.warn(
                f"The checkpoint {path} is damaged ({error}). Going on from before it.",
                RuntimeWarning,
                stacklevel=2,
            )
        else:
            model._restore(state)
            return history
    return []
