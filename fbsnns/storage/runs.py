"""A finished run folder: what it holds, and how it is read back.

`summary.json` is written last, so a folder that has one is whole.
"""

import contextlib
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
from fbsnns.checks.coverage import Coverage
from fbsnns.checks.verdict import Check, Rollout, network_at
from fbsnns.problem import Problem
from fbsnns.solution import Solution
from fbsnns.storage import ownership, records
from fbsnns.training.model import FBSNN
from fbsnns.version import __version__

_OLDER = (
    "This run has format 1. Its bound came from an older check, which could miss jumps in the "
    "coefficients, stiff drift and rare payoffs, and did not bound Du. solution.check(0, x0) "
    "runs today's."
)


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
        "rollout": solution.rollout and solution.rollout._asdict(),
        **notes,
        "problem": {"dim": problem.dim, "horizon": problem.horizon, **(problem.origin or {})},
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


def _finite(value: float) -> float | None:
    return value if math.isfinite(value) else None  # JSON has no infinity.


def load(folder: str | os.PathLike[str], problem: Problem | None = None) -> Solution:
    """The solution in a finished run folder. Evaluating it needs none of the user's code.

    Drawing paths does: pass `problem` again, unless it is from the catalogue.
    """
    folder = files.located(folder)
    solution = read(folder, problem)
    record = problem and (folder / "run.json").is_file() and ownership.stored(folder)
    if problem and record and not ownership.same_equation(folder, record, problem.equation):
        warnings.warn(
            f"problem is not the equation that {folder} was solved for, or TensorFlow has changed "
            "since. The values and bounds are those of the stored equation.",
            RuntimeWarning,
            stacklevel=2,
        )
    return solution


def read(folder: Path, problem: Problem | None) -> Solution:
    if not (folder / "summary.json").is_file():
        if (folder / "run.json").is_file():
            raise ValueError(f"{folder} holds an unfinished run. The same command finishes it.")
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
    with _reading(folder / "history.csv") as path:
        history = pd.read_csv(path, float_precision="round_trip")
    if problem is not None:
        model.problem = problem
    with _reading(folder / "summary.json"):
        verdict = _verdict(summary, model)
    return Solution(model, verdict, history, coverage, _OLDER if summary["format"] == 1 else None)


def _verdict(summary: dict[str, Any], model: FBSNN) -> Check:
    def numbers(values: Any, missing: float) -> np.ndarray:
        return np.nan_to_num(np.array(values, float), nan=missing)

    slopes = (
        summary["z0"] if summary["format"] > 1 else network_at(model.u, 0, model.blueprint.x0)[1]
    )
    return Check(
        numbers(summary["y0"], math.nan).item(),
        numbers(summary["y0_error"], math.inf).item(),
        numbers(slopes, math.nan),
        numbers(summary.get("z0_error", [None] * len(slopes)), math.inf),
        summary["reason"],
        {name: numbers(part, math.inf).item() for name, part in summary["error_parts"].items()},
        numbers(summary.get("size"), math.nan).item(),
        summary["rollout"] and Rollout(**summary["rollout"]),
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
            f"Could not read {path}: {cause[:300]}. If it is damaged, delete summary.json "
            "and solve again: the folder is then rewritten from its last checkpoint."
        ) from error
