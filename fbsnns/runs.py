"""The run folder: who may write to it, what it holds, and how it is read back.

`run.json` is written first and says whose folder it is. `summary.json` is written last, so a
folder that has one is finished.
"""

import contextlib
import json
import math
import os
import zipfile
from collections.abc import Iterator
from importlib import metadata
from pathlib import Path
from typing import Any

import filelock
import keras
import numpy as np
import pandas as pd
import tensorflow as tf

from fbsnns import files, plots
from fbsnns.blueprint import FORMAT, check_format
from fbsnns.coverage import Coverage
from fbsnns.problem import Problem
from fbsnns.solution import Solution
from fbsnns.verification import Rollout, Verdict
from fbsnns.version import __version__

_LOCK = ".lock"
_LITTER = {_LOCK, ".DS_Store", "Thumbs.db", "desktop.ini"}


def _read_json(path: Path) -> dict[str, Any]:
    try:
        content = json.loads(path.read_bytes())
    except ValueError as error:
        raise ValueError(f"{path} is damaged, or fbsnns did not write it: {error}.") from None
    check_format(str(path), content.get("format") if isinstance(content, dict) else None)
    return content


def _write_json(path: Path, content: dict[str, Any]) -> None:
    with files.atomic(path) as partial:
        partial.write_text(json.dumps(content, indent=2, allow_nan=False) + "\n", "utf-8")


def is_finished(folder: Path, identity: dict[str, Any]) -> bool:
    """Whether `folder` holds this run, finished. A folder that holds anything else is refused."""
    if folder.exists() and not folder.is_dir():
        raise ValueError(f"out must be a folder, but {folder} is a file.")
    names = {path.name for path in folder.glob("*") if not path.name.startswith(files.PARTIAL)}
    if "run.json" not in names:
        if strangers := sorted(names - _LITTER):
            raise ValueError(
                f"{folder} holds files that are not from a run, such as {strangers[0]}. "
                "Choose a new or empty folder."
            )
        return False
    finished = "summary.json" in names
    if finished:
        _read_json(folder / "summary.json")
    stored = _read_json(folder / "run.json")
    if stored.get("equation") != identity["equation"]:
        raise ValueError(
            f"{folder} holds a run of another problem; an edit to the equation makes it another. "
            "Choose a new folder."
        )
    # Only unfinished training depends on what the defaults and the devices came to.
    for part in ("settings",) if finished else ("settings", "resolved"):
        for key, value in identity[part].items():
            if stored[part].get(key) != value:
                raise ValueError(
                    f"{folder} holds a run with other settings: its {key} is "
                    f"{stored[part].get(key)!r}, not {value!r}. Choose a new folder."
                )
    return finished


@contextlib.contextmanager
def claimed(folder: Path, identity: dict[str, Any]) -> Iterator[None]:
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
        is_finished(folder, identity)
        if not (folder / "run.json").exists():
            _write_json(folder / "run.json", {"format": FORMAT, **identity})
        yield
    finally:
        lock.release()


def write(folder: Path, solution: Solution, identity: dict[str, Any]) -> None:
    model, problem = solution.model, solution.model._require_problem()
    with files.atomic(folder / "model.keras") as partial:
        model.save(partial)
    with files.atomic(folder / "saved_model") as partial:
        model.export(partial)
    with files.atomic(folder / "coverage.npz") as partial:
        np.savez(partial, **solution._coverage._asdict())
    with files.atomic(folder / "history.csv") as partial:
        solution.history.to_csv(partial, index=False)
    with plots.saved(folder / "history.png") as ax:
        solution.plot_history(ax)
    if math.isfinite(solution.y0_error):
        with plots.saved(folder / "paths.png") as ax:
            solution.plot_paths(ax)
        if problem.exact:
            table = solution.errors()
            with files.atomic(folder / "errors.csv") as partial:
                table.to_csv(partial, index=False)
            with plots.saved(folder / "errors.png") as ax:
                plots.errors(ax, table)
    versions = {name: metadata.version(name) for name in ("keras", "numpy", "pandas", "scipy")}
    summary = {
        "format": FORMAT,
        "y0": _finite(solution.y0),
        "y0_error": _finite(solution.y0_error),
        "converged": solution.converged,
        "reason": solution.reason,
        "error_parts": {name: _finite(value) for name, value in solution.error_parts.items()},
        "rollout": solution.rollout and solution.rollout._asdict(),
        "problem": {"dim": problem.dim, "horizon": problem.horizon, **(problem._origin or {})},
        "settings": {**identity["settings"], **identity["resolved"]},
        "versions": {"fbsnns": __version__, "tensorflow": tf.__version__, **versions},
    }
    _write_json(folder / "summary.json", summary)


def _finite(value: float) -> float | None:
    return value if math.isfinite(value) else None  # JSON has no infinity.


def load(folder: str | os.PathLike[str], problem: Problem | None = None) -> Solution:
    """The solution in a finished run folder. Evaluating it needs none of the user's code.

    Drawing paths does: pass `problem` again, unless it is from the catalogue.
    """
    folder = Path(folder)
    if not (folder / "summary.json").is_file():
        if (folder / "run.json").is_file():
            raise ValueError(f"{folder} holds an unfinished run. The same command finishes it.")
        raise FileNotFoundError(f"{folder} is not a run folder: it has no summary.json.")
    summary = _read_json(folder / "summary.json")
    with _reading(folder / "summary.json"):
        verdict = Verdict(
            y0=math.nan if summary["y0"] is None else summary["y0"],
            error=math.inf if summary["y0_error"] is None else summary["y0_error"],
            reason=summary["reason"],
            parts=summary["error_parts"],
            rollout=summary["rollout"] and Rollout(**summary["rollout"]),
        )
    with _reading(folder / "model.keras") as path:
        with zipfile.ZipFile(path) as archive:
            if archive.testzip():
                raise ValueError("a checksum is wrong")
        model = keras.saving.load_model(path)
    with _reading(folder / "coverage.npz") as path, np.load(path, allow_pickle=False) as stored:
        coverage = Coverage(**stored)
    with _reading(folder / "history.csv") as path:
        history = pd.read_csv(path, float_precision="round_trip")
    if problem is not None:
        model.problem = problem
    return Solution(model, verdict, history, coverage)


@contextlib.contextmanager
def _reading(path: Path) -> Iterator[Path]:
    try:
        yield path
    except (OSError, ValueError, KeyError, TypeError, EOFError, zipfile.BadZipFile) as error:
        raise ValueError(
            f"Could not read {path}: {str(error)[:300]}. If it is damaged, delete summary.json "
            "and solve again: the folder is then rewritten from its last checkpoint."
        ) from error
