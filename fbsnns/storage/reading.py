"""`load`: a run folder as a solution. It writes nothing, and needs none of the training code."""

import contextlib
import dataclasses
import functools
import math
import os
import re
import tempfile
import warnings
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any

import keras
import numpy as np
import pandas as pd

from fbsnns import problems
from fbsnns.backend import archives, files, formats
from fbsnns.backend.logs import quietly
from fbsnns.checks.coverage import Coverage
from fbsnns.checks.verdict import Check, Rollout, unchecked
from fbsnns.problem import Problem, accepted
from fbsnns.solution import Solution
from fbsnns.storage import checkpoints, equations, ownership, records, runs
from fbsnns.value.function import ValueFunction


@quietly()
def load(folder: str | os.PathLike[str], problem: Problem | None = None) -> Solution:
    """The solution in a run folder. It needs none of the user's code.

    To check it or to draw paths, pass `problem` again if that has jumps, or a function that calls
    Python. A run that has not finished gives its last checkpoint, with no bounds.
    """
    folder = files.located(folder)
    solution = read(folder, problem)
    if problem is not None and (live := ownership.live_functions(problem.equation)):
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
    if not formats.is_current(str(folder), summary["format"]):
        return formats.migrations().finished(folder, summary, problem)
    with naming(folder / "summary.json"):
        digests = {name: summary["files"][name] for name in runs.RESULT}
    for name, digest in digests.items():
        with naming(folder / name) as path:
            found = runs.digest(path) if digest or path.exists() else None
        if found != digest:
            raise stranger(path)
    with naming(folder / "u.npz") as path:
        u = ValueFunction.from_contents(archives.read(path))
    with naming(folder / "coverage.npz") as path, np.load(path, allow_pickle=False) as stored:
        coverage = Coverage(**stored)
    # The model is built only if it is asked for, and by then the folder may be gone.
    model = functools.partial(_model, folder / "model.keras", (folder / "model.keras").read_bytes())
    return finished(folder, summary, u, coverage, _problem(folder, u, problem), model)


def finished(
    folder: Path,
    summary: dict[str, Any],
    u: ValueFunction,
    coverage: Coverage,
    problem: Callable[[], Problem | None],
    model: Callable[[], Any],
) -> Solution:
    with naming(folder / "summary.json"):
        verdict, steps = _verdict(summary), summary["steps_taken"]
    history = _history(folder / "history.csv")
    _warn_of_damage(folder, summary, history, steps)
    history = checkpoints.table([]) if history is None else history
    return Solution(u, verdict, history, steps, coverage, problem, model)


def _unfinished(folder: Path, problem: Problem | None) -> Solution:
    record = records.read(folder / "run.json")
    if not (last := checkpoints.Checkpoints(folder, record).newest()):
        raise ValueError(f"{folder} holds an unfinished run. The same command finishes it.")
    source = _problem(folder, last.u, problem)
    if problem is not None and not formats.is_current(str(folder), record["format"]):
        formats.migrations().warn_of_unseen_edits(folder, record["format"], problem.equation)
    reason = (
        f"The run is unfinished, at step {last.steps:,} of {last.planned:,}, and has not been "
        "checked. The same command finishes it."
    )

    def model() -> Any:
        with naming(folder / "checkpoints"):
            untrained = keras.saving.deserialize_keras_object(last.model)
        return untrained.restored(last.u, last.state)

    verdict, history = unchecked(last.u, 0.0, last.u.facts.x0, reason), last.history
    coverage = Coverage.around_mean(last.u)
    return Solution(
        last.u, verdict, checkpoints.table(history), last.steps, coverage, source, model
    )


def _problem(folder: Path, u: ValueFunction, given: Problem | None) -> Callable[[], Problem | None]:
    """The user's, or else the catalogue's for the sake of its `exact`, or else the stored one."""
    if given is not None:
        if u.facts.confirms(accepted(given)):
            u.facts = dataclasses.replace(u.facts, names=given.names)
        return lambda: given
    if not (folder / "equation.npz").is_file():
        return lambda: problems.named_in(u.facts)
    with naming(folder / "equation.npz") as path:
        fingerprint, stored = equations.read(path)
    if u.facts.fingerprint not in (fingerprint, None):
        raise ValueError(
            f"{path} holds the equation of another run. Delete it, and the same command writes "
            "it again."
        )
    return lambda: problems.named_in(u.facts) or stored()


def _model(path: Path, content: bytes) -> Any:
    with tempfile.TemporaryDirectory() as scratch, naming(path):
        (copy := Path(scratch, path.name)).write_bytes(content)
        return keras.saving.load_model(copy)


def stranger(path: Path) -> ValueError:
    """The stored bounds must not vouch for another run's files."""
    return ValueError(
        f"{path} is not the file that this run wrote: it is damaged, or another run's. So the "
        f"stored value and bounds are not its own. Put the original back. Or else: "
        f"{records.REWRITE}"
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
    if found := runs.digests(folder / "saved_model"):  # The user may have moved it to a server.
        written = summary.get("saved_model", {})
        damaged += [f"saved_model/{name}" for name in written if found.get(name) != written[name]]
    if damaged:
        warnings.warn(
            f"In {folder}, {' and '.join(damaged)} is cut short, changed or missing. "
            f"{records.REWRITE}",
            RuntimeWarning,
            stacklevel=5,
        )


def _verdict(summary: dict[str, Any]) -> Check:
    """JSON has neither NaN nor infinity, so a value that is null is NaN, and an error infinite."""

    def numbers(values: Any, missing: float) -> np.ndarray:
        return np.nan_to_num(np.array(values, float), nan=missing)

    def number(record: dict[str, Any], name: str) -> float:
        return numbers(record[name], math.inf if name.endswith("error") else math.nan).item()

    rollout, bounds = summary["rollout"], summary["y0_bounds"]
    return Check(
        number(summary, "y0"),
        number(summary, "y0_error"),
        numbers(summary["z0"], math.nan),
        numbers(summary["z0_error"], math.inf),
        summary["reason"],
        {name: numbers(part, math.inf).item() for name, part in summary["error_parts"].items()},
        number(summary, "size"),
        rollout and Rollout(**{name: number(rollout, name) for name in rollout}),
        None if None in bounds else tuple(bounds),
        l2_error=number(summary, "l2_error"),
        z_l2_error=number(summary, "z_l2_error"),
    )


@contextlib.contextmanager
def naming(path: Path) -> Iterator[Path]:
    """Gives any failure to read a file its name, and the remedy."""
    try:
        yield path
    except archives.DAMAGE as error:
        # Keras puts the cause last, behind each enclosing layer's whole config.
        cause = str(error).rpartition("Exception encountered: ")[2]
        if missing := re.search(r"Could not (?:locate|interpret)[^']*'([^']+)'", cause):
            raise ValueError(
                f"{path} holds a network that uses {missing[1]!r}, which is not registered with "
                "Keras in this process. Import the code that defines it, and try again."
            ) from error
        raise ValueError(
            f"Could not read {path}: {cause[:300]}. It may be damaged. {records.REWRITE}"
        ) from error
