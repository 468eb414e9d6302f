"""Whose a run folder is. `run.json` says so, and is written before all else."""

import contextlib
import dataclasses
import hashlib
import json
import re
import warnings
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import filelock
import keras

from fbsnns.backend import files
from fbsnns.equation.equation import Equation
from fbsnns.equation.identity import format_1_is_blind
from fbsnns.events.earlier_formats import fingerprint_in
from fbsnns.storage import records
from fbsnns.training.model import FBSNN

_LOCK = ".lock"
_LITTER = {_LOCK, ".DS_Store", "Thumbs.db", "desktop.ini"}
_OVERRIDES = ("method", "paths", "time_steps")


def identity(model: FBSNN, options: dict[str, Any]) -> dict[str, Any]:
    """The equation's hash, what the user chose, and what the defaults and devices came to."""
    network = model.get_config()["network"]
    if network:
        try:
            keras.saving.deserialize_keras_object(network)
        except (TypeError, ValueError) as error:
            raise ValueError(
                "network cannot be loaded again from a run folder. Use no Lambda layers, and mark "
                "your own classes and functions with @keras.saving.register_keras_serializable()."
            ) from error
        # Keras numbers layers and objects differently in each process.
        text = re.sub(r'_\d+"|, "shared_object_id": \d+', "", json.dumps(network))
        network = hashlib.sha256(text.replace('"', "").encode()).hexdigest()[:16]
    resolved = dataclasses.asdict(model.recipe)
    chosen = {key: resolved[key] if options.get(key) else None for key in _OVERRIDES}
    settings = {"recipe": resolved.pop("name"), "seed": model.seed, "dtype": model.dtype}
    settings |= {key: resolved.pop(key) for key in ("effort", "terminal_gradient")}
    return {
        "equation": model.blueprint.fingerprint,
        "settings": {**settings, **chosen, "network": network},
        "resolved": {**resolved, "replicas": model.distribute_strategy.num_replicas_in_sync},
    }


def stored(folder: Path) -> dict[str, Any] | None:
    """The folder's `run.json`, if it has one. A folder that holds anything else is refused."""
    if folder.exists() and not folder.is_dir():
        raise ValueError(f"out must be a folder, but {folder} is a file.")
    names = {path.name for path in folder.glob("*") if not path.name.startswith(files.PARTIAL)}
    if "run.json" in names:
        return records.read(folder / "run.json")
    if strangers := sorted(names - _LITTER):
        raise ValueError(
            f"{folder} holds files that are not from a run, such as {strangers[0]}. "
            "Choose a new or empty folder."
        )
    return None


def same_equation(folder: Path, record: dict[str, Any], equation: Equation) -> bool:
    """Whether the record has this equation's hash. Warns where an earlier format's saw less."""
    same = record["equation"] == fingerprint_in(record["format"], equation)
    if same:
        warn_of_unseen_edits(folder, record["format"], equation)
    return same


def warn_of_unseen_edits(folder: Path, number: int, equation: Equation) -> None:
    """Warns if the hash of this format could not show an edit to some part of the equation."""
    blind = format_1_is_blind(equation) if number == 1 else []
    blind += ["the rare marks of jumps"] * (number < 4 and equation.is_nonlocal)
    if blind:
        warnings.warn(
            f"{folder} has format {number}, whose hash misses some edits to "
            f"{' and '.join(blind)}. If you have made one, this is the result of another "
            "equation. A new folder settles it.",
            RuntimeWarning,
            stacklevel=3,
        )


def live_functions(equation: Equation) -> str:
    """The names of those that are not frozen, so that no hash can show an edit to them."""
    return " and ".join(dict.fromkeys(f.name for f in equation.functions if f.is_live))


def require_same(folder: Path, theirs: dict[str, Any], ours: dict[str, Any]) -> None:
    for key, value in ours.items():
        if theirs.get(key) != value:
            raise ValueError(
                f"{folder} holds a run with other settings: its {key} is "
                f"{theirs.get(key)!r}, not {value!r}. Choose a new folder."
            )


@contextlib.contextmanager
def claimed(folder: Path, record: dict[str, Any]) -> Iterator[None]:
    """Hold the folder against other writers. The lock ends with the process, however it ends."""
    folder.mkdir(parents=True, exist_ok=True)
    lock = filelock.FileLock(folder / _LOCK)
    try:
        lock.acquire(blocking=False)
    except filelock.Timeout:
        raise ValueError(
            f"Another process is writing {folder}. Wait for it, or choose a new folder."
        ) from None
    try:
        if found := stored(folder):  # Another process may have come first.
            require_same(folder, found, record)
        else:
            records.write(folder / "run.json", record)
        yield
    finally:
        lock.release()
