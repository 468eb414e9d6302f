"""Writing a finished run folder. `summary.json` comes last, so a folder that has one is whole."""

import dataclasses
import hashlib
import math
import warnings
from pathlib import Path
from typing import Any

import keras
import numpy as np
import pandas as pd
import scipy
import tensorflow as tf

from fbsnns import plots
from fbsnns.backend import archives, files
from fbsnns.problem import Problem
from fbsnns.solution import Solution
from fbsnns.storage import records
from fbsnns.value import serving
from fbsnns.version import __version__

# The files that the stored bounds vouch for. An equation that cannot be frozen has none.
RESULT = "u.npz", "equation.npz", "model.keras", "coverage.npz"


def write(folder: Path, solution: Solution, record: dict[str, Any], notes: dict[str, Any]) -> None:
    model, problem = solution.model, solution.require_problem()
    # An old summary must not vouch for new files. The checkpoints can make all of them again.
    files.remove(folder / "summary.json")
    files.sync(folder)
    archives.write(folder / "u.npz", solution.u.to_contents())
    with files.atomic(folder / "model.keras") as partial:
        model.save(partial)
    with files.atomic(folder / "saved_model") as partial:
        serving.export(solution.u, partial, solution.coverage.reliable)
    with files.atomic(folder / "coverage.npz") as partial:
        np.savez(partial, **solution.coverage._asdict())
    with files.atomic(folder / "history.csv") as partial:
        solution.history.to_csv(partial, index=False)
    with plots.saved(folder / "history.png") as ax:
        solution.plot_history(ax)
    if math.isfinite(solution.y0_error):
        _write_reports(folder, solution, problem)
    versions = {each.__name__: each.__version__ for each in (tf, keras, np, pd, scipy)}
    recipe = {key: v for key, v in dataclasses.asdict(model.recipe).items() if key != "name"}
    summary = {
        "y0": _finite(solution.y0),
        "y0_error": _finite(solution.y0_error),
        "y0_bounds": [_finite(value) for value in solution.y0_bounds],
        "z0": [_finite(value) for value in solution.z0.tolist()],
        "z0_error": [_finite(value) for value in solution.z0_error.tolist()],
        "l2_error": _finite(solution.l2_error),
        "z_l2_error": _finite(solution.z_l2_error),
        "size": _finite(solution.size),
        "converged": solution.converged,
        "reason": solution.reason,
        "error_parts": {name: _finite(value) for name, value in solution.error_parts.items()},
        "rollout": solution.rollout
        and {name: _finite(value) for name, value in vars(solution.rollout).items()},
        "saved_model": digests(folder / "saved_model"),
        "files": {n: digest(folder / n) if (folder / n).exists() else None for n in RESULT},
        "steps_taken": solution.steps,
        **notes,
        "problem": {
            "dim": problem.dim,
            "horizon": _finite(problem.horizon),
            **(problem.origin or {}),
        },
        "settings": {**record["settings"], **recipe, "replicas": record["resolved"]["replicas"]},
        "versions": {"fbsnns": __version__, **versions},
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


def digests(folder: Path) -> dict[str, str]:
    paths = sorted(path for path in folder.rglob("*") if path.is_file())
    return {path.relative_to(folder).as_posix(): digest(path) for path in paths}


def digest(path: Path) -> str:
    return hashlib.sha256(path.read_bytes()).hexdigest()


def _finite(value: float) -> float | None:
    return value if math.isfinite(value) else None  # JSON has no infinity.
