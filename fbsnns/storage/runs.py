"""A finished run folder: what it holds, and how it is read back.

`summary.json` is written last, so a folder that has one is whole.
"""

import contextlib
import dataclasses
import hashlib
import json
import math
import os
import re
import warnings
import zipfile
from collections.abc import Iterator
from importlib import metadata
from pathlib import Path
from typing import Any

import keras
import numpy as np
import pandas as pd
import tensorflow as tf

from fbsnns import plots
from fbsnns.backend import files
from fbsnns.backend.logs import quietly
from fbsnns.checks.coverage import Coverage
from fbsnns.checks.verdict import Check, Rollout, network_at, unchecked
from fbsnns.problem import Problem
from fbsnns.solution import Solution
from fbsnns.storage import checkpoints, ownership, records
from fbsnns.training.model import FBSNN
from fbsnns.version import __version__

_RESULT = "model.keras", "coverage.npz"  # The files that the stored bounds vouch for.
_ROUNDING = 1e-4  # Of u's size: far more than u at x0 differs by between machines.
_OLDER = (
    "This run has format 1. Its bound came from an older check, which could miss jumps in the "
    "coefficients, stiff drift and rare payoffs, and did not bound Du. solution.check(0, x0) "
    "runs today's."
)


def begin(folder: Path, model: FBSNN) -> None:
    """Keep all of the model but its weights, so that a checkpoint can be opened by itself."""
    with files.atomic(folder / "model.json") as partial:
        partial.write_text(json.dumps(keras.saving.serialize_keras_object(model)), "utf-8")


def begun(folder: Path) -> FBSNN:
    """The model that `begin` kept."""
    with _reading(folder / "model.json") as path:
        return keras.saving.deserialize_keras_object(json.loads(path.read_bytes()))


def write(folder: Path, solution: Solution, record: dict[str, Any], notes: dict[str, Any]) -> None:
    model, problem = solution.model, solution.model.require_problem()
    # An old summary must not vouch for new files. The checkpoints can make all of them again.
    files.remove(folder / "summary.json")
    files.sync(folder)
    with files.atomic(folder / "model.keras") as partial:
        model.save(partial)
    with files.atomic(folder / "saved_model") as partial:
        model.export(partial)
    with files.atomic(folder / "coverage.npz") as partial:
        np.savez(partial, **solution.coverage._asdict())
    with files.atomic(folder / "history.csv") as partial:
        solution.history.to_csv(partial, index=False)
    with plots.saved(folder / "history.png") as ax:
        solution.plot_history(ax)
    if math.isfinite(solution.y0_error):
        _write_reports(folder, solution, problem)
    versions = {name: metadata.version(name) for name in ("keras", "numpy", "pandas", "scipy")}
    summary = {
        "y0": _finite(solution.y0),
        "y0_error": _finite(solution.y0_error),
        "y0_bounds": [_finite(value) for value in solution.y0_bounds],
        "z0": [_finite(value) for value in solution.z0.tolist()],
        "z0_error": [_finite(value) for value in solution.z0_error.tolist()],
        "size": _finite(solution.size),
        "converged": solution.converged,
        "reason": solution.reason,
        "error_parts": {name: _finite(value) for name, value in solution.error_parts.items()},
        "rollout": solution.rollout
        and {**vars(solution.rollout), "error": _finite(solution.rollout.error)},
        "saved_model": _digests(folder / "saved_model"),
        "files": {name: _digest(folder / name) for name in _RESULT},
        **notes,
        "problem": {
            "dim": problem.dim,
            "horizon": _finite(problem.horizon),
            **(problem.origin or {}),
        },
        "settings": {**record["settings"], **record["resolved"]},
        "versions": {"fbsnns": __version__, "tensorflow": tf.__version__, **versions},
    }
    records.write(folder / "summary.json", summary)


def _write_reports(folder: Path, solution: Solution, problem: Problem) -> None:
    try:
        with plots.saved(folder / "paths.png") as ax:
            solution.plot_paths(ax)
        table = solution.errors() if problem.exact else None
    except OSError:
        raise
    except Exception as error:  # `exact` is the user's, and must not cost them the solution.
        warnings.warn(
            f"The solution is saved, but not its errors or paths: {type(error).__name__}: {error}."
            + (" Check that exact(t, x) works at every time, T included." if problem.exact else ""),
            RuntimeWarning,
            stacklevel=2,
        )
        return
    if table is not None:
        with files.atomic(folder / "errors.csv") as partial:
            table.to_csv(partial, index=False)
        with plots.saved(folder / "errors.png") as ax:
            plots.errors(ax, table)


def _digests(folder: Path) -> dict[str, str]:
    paths = sorted(path for path in folder.rglob("*") if path.is_file())
    return {path.relative_to(folder).as_posix(): _digest(path) for path in paths}


def _digest(path: Path) -> str:
    return hashlib.sha256(path.read_bytes()).hexdigest()


def _finite(value: float) -> float | None:
    return value if math.isfinite(value) else None  # JSON has no infinity.


@quietly()
def load(folder: str | os.PathLike[str], problem: Problem | None = None) -> Solution:
    """The solution in a run folder. Evaluating it needs none of the user's code.

    Drawing paths does: pass `problem` again, unless it is from the catalogue. A run that has not
    finished gives its last checkpoint, with no bounds.
    """
    folder = files.located(folder)
    solution = read(folder, problem)
    if problem is None:
        return solution
    record = "summary.json" if (folder / "summary.json").is_file() else "run.json"
    ownership.warn_of_unseen_edits(
        folder, records.read(folder / record)["format"], problem.equation
    )
    if live := ownership.live_functions(problem.equation):
        warnings.warn(
            f"{live} calls Python or holds a lookup table, so {folder} cannot show an edit to it. "
            "The stored values and bounds are those of the equation as it was then.",
            RuntimeWarning,
            stacklevel=3,
        )
    return solution


def read(folder: Path, problem: Problem | None) -> Solution:
    if not (folder / "summary.json").is_file():
        if (folder / "run.json").is_file():
            return _unfinished(folder, problem)
        raise FileNotFoundError(f"{folder} is not a run folder: it has no summary.json.")
    summary = records.read(folder / "summary.json")
    with _reading(folder / "model.keras") as path:
        with zipfile.ZipFile(path) as archive:
            if archive.testzip():
                raise ValueError("a checksum is wrong")
        model = keras.saving.load_model(path)
        model.progress.settle(model.optimizer)
    with _reading(folder / "coverage.npz") as path, np.load(path, allow_pickle=False) as stored:
        coverage = Coverage(**stored)
    with _reading(folder / "summary.json"):
        verdict, version = _verdict(summary, model), summary["versions"]["tensorflow"]
    _require_one_run(folder, summary, model, verdict)
    history = _history(folder / "history.csv")
    _warn_of_damage(folder, summary, history, model.progress.count)
    if problem is not None:
        _give_problem(folder, model, problem, version)
    history = checkpoints.table([]) if history is None else history
    return Solution(model, verdict, history, coverage, _OLDER if summary["format"] == 1 else None)


def _give_problem(folder: Path, model: FBSNN, problem: Problem, version: str | None) -> None:
    """The model refuses another equation. Models of earlier formats lack the facts for that."""
    blueprint = model.blueprint
    fingerprint = blueprint.fingerprint
    if fingerprint is None and (folder / "run.json").is_file():
        fingerprint = records.read(folder / "run.json")["equation"]
    model.u.form.blueprint = dataclasses.replace(
        blueprint, fingerprint=fingerprint, tensorflow=blueprint.tensorflow or version
    )
    model.problem = problem


def _unfinished(folder: Path, problem: Problem | None) -> Solution:
    records.read(folder / "run.json")  # It refuses a newer format.
    if not ((folder / "model.json").is_file() and any(folder.glob("checkpoints/step-*"))):
        raise ValueError(f"{folder} holds an unfinished run. The same command finishes it.")
    model = begun(folder)
    history = checkpoints.table(checkpoints.restore(folder / "checkpoints", model))
    if problem is not None:
        model.problem = problem
    reason = (
        f"The run is unfinished, at step {model.progress.count:,} of {model.recipe.steps:,}, and "
        "has not been checked. The same command finishes it."
    )
    verdict = unchecked(model.u, 0.0, model.blueprint.x0, reason)
    return Solution(model, verdict, history, Coverage.unknown(model.u))


def _require_one_run(folder: Path, summary: dict[str, Any], model: FBSNN, verdict: Check) -> None:
    """The stored bounds must not vouch for another run's files.

    Earlier formats have no digests, so there the model must agree with the stored Y0.
    """
    if digests := summary.get("files"):
        strangers = [name for name in _RESULT if digests.get(name) != _digest(folder / name)]
    else:
        y0 = network_at(model.u, 0.0, model.blueprint.x0)[0]
        slack = _ROUNDING * (abs(verdict.value) + model.u.natural_size())
        strangers = ["model.keras"] * (abs(y0 - verdict.value) > slack)
    if strangers:
        raise ValueError(
            f"{folder / strangers[0]} is not the file that this run wrote, so the stored value "
            f"and bounds are not its own. Put the original back. Or else: {records.REWRITE}"
        )


def _history(path: Path) -> pd.DataFrame | None:
    """None if it cannot be read. Python's own parser gives back each number to the last bit."""
    try:
        rows = pd.read_csv(path, dtype=str).astype(float).to_numpy().tolist()
        return checkpoints.table(rows) if path.read_bytes().endswith(b"\n") else None
    except (OSError, ValueError):
        return None


def _warn_of_damage(
    folder: Path, summary: dict[str, Any], history: pd.DataFrame | None, steps: int
) -> None:
    """In the files on which the solution does not rest."""
    damaged = ["history.csv"] * (history is None or [0, *history["step"]][-1] != steps)
    if found := _digests(folder / "saved_model"):  # The user may have moved it to a server.
        written = summary.get("saved_model", {})
        damaged += [f"saved_model/{name}" for name in written if found.get(name) != written[name]]
    if damaged:
        warnings.warn(
            f"In {folder}, {' and '.join(damaged)} is cut short, changed or missing. "
            f"{records.REWRITE}",
            RuntimeWarning,
            stacklevel=5,
        )


def _verdict(summary: dict[str, Any], model: FBSNN) -> Check:
    def numbers(values: Any, missing: float) -> np.ndarray:
        return np.nan_to_num(np.array(values, float), nan=missing)

    slopes = (
        summary["z0"] if summary["format"] > 1 else network_at(model.u, 0, model.blueprint.x0)[1]
    )
    rollout = summary["rollout"]
    return Check(
        numbers(summary["y0"], math.nan).item(),
        numbers(summary["y0_error"], math.inf).item(),
        numbers(slopes, math.nan),
        numbers(summary.get("z0_error", [None] * len(slopes)), math.inf),
        summary["reason"],
        {name: numbers(part, math.inf).item() for name, part in summary["error_parts"].items()},
        numbers(summary.get("size"), math.nan).item(),
        rollout
        and Rollout(rollout["cost"], rollout["standard_error"], rollout.get("error") or math.inf),
        None if None in (bounds := summary.get("y0_bounds", [None])) else tuple(bounds),
    )


@contextlib.contextmanager
def _reading(path: Path) -> Iterator[Path]:
    try:
        yield path
    except (OSError, ValueError, KeyError, TypeError, EOFError, zipfile.BadZipFile) as error:
        # Keras puts the cause last, behind each enclosing layer's whole config.
        cause = str(error).rpartition("Exception encountered: ")[2]
        if missing := re.search(r"Could not (?:locate|interpret)[^']*'([^']+)'", cause):
            raise ValueError(
                f"{path} holds a network that uses {missing[1]!r}, which is not registered with "
                "Keras in this process. Import the code that defines it, then load again. "
                "The folder's saved_model needs no such code."
            ) from error
        raise ValueError(
            f"Could not read {path}: {cause[:300]}. It may be damaged. {records.REWRITE}"
        ) from error
