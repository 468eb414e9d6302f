"""The checkpoints of a run folder. Each holds u, and what training needs in order to go on."""

import dataclasses
import hashlib
import itertools
import json
import warnings
import zipfile
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from fbsnns.backend import archives, formats
from fbsnns.value.function import ValueFunction

_KEPT = 3


@dataclasses.dataclass(frozen=True)
class Checkpoint:
    """`model` and `state` are only a cache for training, which a later release may not read."""

    u: ValueFunction
    history: list[list[float]]
    planned: int  # The steps of the whole training.
    model: dict[str, Any]  # The model as Keras serialises it, without its weights.
    state: list[np.ndarray]  # Its weights, its optimiser's state and, last, its count of steps.

    @property
    def steps(self) -> int:
        return int(self.state[-1])


class Checkpoints:
    """Those of the run in `folder`, whose `run.json` holds `record`."""

    def __init__(self, folder: Path, record: dict[str, Any]) -> None:
        self._folder, self._record = folder / "checkpoints", record
        owner = json.dumps([record["equation"], record["settings"]], sort_keys=True)
        self._run = hashlib.sha256(owner.encode()).hexdigest()

    def _newest_first(self) -> list[Path]:
        return sorted(self._folder.glob("step-*.npz"), reverse=True)

    def add(self, checkpoint: Checkpoint) -> None:
        """Write it, and then drop the oldest."""
        path = self._folder / f"step-{checkpoint.steps:010d}.npz"
        arrays = {"u": checkpoint.u.to_contents(), "history": np.array(checkpoint.history)}
        archives.write(path, {"run": self._run, **vars(checkpoint), **arrays})
        for old in [other for other in self._newest_first() if other <= path][_KEPT:]:
            old.unlink()

    def newest(self, fresh: Any = None) -> Checkpoint | None:
        """The last one that is whole. `fresh` is the untrained model of the call that resumes."""
        for path in self._newest_first():
            try:
                with zipfile.ZipFile(path) as archive:
                    if archive.testzip():
                        raise ValueError("a checksum is wrong")
                    earlier = f"{archives.CONTENTS}.npy" not in archive.namelist()
            except archives.DAMAGE as error:
                warnings.warn(
                    f"The checkpoint {path} is damaged ({error}). Going on from before it.",
                    RuntimeWarning,
                    stacklevel=2,
                )
                continue
            if earlier:
                return formats.migrations().checkpoint(path, self._record, fresh)
            contents = archives.read(path)
            if contents.get("run") != self._run:
                raise foreign(path)
            u, history = ValueFunction.from_contents(contents["u"]), contents["history"].tolist()
            return Checkpoint(u, history, contents["planned"], contents["model"], contents["state"])
        return None

    def set_aside(self) -> None:
        """Keep those that a new training cannot go on from, where it will not overwrite them."""
        if self._newest_first():
            names = (self._folder.with_name(f"checkpoints-{n}") for n in itertools.count(1))
            self._folder.rename(next(name for name in names if not name.exists()))


def foreign(path: Path) -> ValueError:
    return ValueError(
        f"{path} is not a checkpoint of this run. Move it out of the folder, and the run goes on "
        "from its own last one."
    )


def table(history: list[list[float]]) -> pd.DataFrame:
    return pd.DataFrame(history, columns=["step", "loss", "y0"]).astype({"step": int})
