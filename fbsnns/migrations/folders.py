"""The files of a run folder in an earlier format, as those of today."""

import contextlib
import dataclasses
import json
import warnings
import zipfile
from pathlib import Path
from typing import Any

import keras
import numpy as np

from fbsnns.backend import archives
from fbsnns.checks.coverage import Coverage
from fbsnns.checks.verdict import network_at
from fbsnns.equation.equation import Equation
from fbsnns.methods.recipe import Recipe
from fbsnns.migrations import hashes
from fbsnns.problem import Problem
from fbsnns.solution import Solution
from fbsnns.storage import checkpoints, reading, records
from fbsnns.training import guards
from fbsnns.training.model import FBSNN

_ROUNDING = 1e-4  # Of u's size: far more than u at x0 differs by between machines.
_OLDER_CHECK = (
    "This run has format 1. Its bound came from an older check, which could miss jumps in the "
    "coefficients, stiff drift and rare payoffs, and did not bound Du. solution.check(0, x0) "
    "runs today's."
)


def in_todays_terms(
    folder: Path, stored: dict[str, Any], ours: dict[str, Any], equation: Equation, typed: bool
) -> dict[str, Any]:
    """A `run.json` that can be compared with `ours`. `typed` says that the user chose a dtype."""
    record = {**stored, "settings": dict(stored["settings"])}
    if stored["equation"] == hashes.hash_in(stored["format"], equation):
        record["equation"] = ours["equation"]
        if not (folder / "summary.json").exists():  # Otherwise reading the result warns.
            hashes.warn_of_unseen_edits(folder, stored["format"], equation)
    if stored["format"] == 1 and not typed and stored["settings"]["dtype"] == "float32":
        record["settings"]["dtype"] = ours["settings"]["dtype"]  # Its default was always float32.
    return record


def finished(folder: Path, summary: dict[str, Any], problem: Problem | None) -> Solution:
    with reading.naming(folder / "model.keras") as path:
        with zipfile.ZipFile(path) as archive:
            if archive.testzip():
                raise ValueError("a checksum is wrong")
        model = keras.saving.load_model(path)
    with reading.naming(folder / "summary.json"):
        version, stored_y0 = summary["versions"]["tensorflow"], summary["y0"]
    # These formats have no digests of their files, so the model must agree with the stored Y0.
    u, x0 = model.frozen(), model.outline.x0
    y0, z0 = network_at(u, 0.0, x0)
    if stored_y0 is not None and abs(y0 - stored_y0) > _ROUNDING * (
        abs(stored_y0) + u.facts.natural_size
    ):
        raise reading.stranger(folder / "model.keras")
    with reading.naming(folder / "coverage.npz") as path, np.load(path) as stored:
        # Before format 3 it has no box of its own for t = 0.
        coverage = Coverage(**{"start": np.outer([-np.inf, np.inf], np.ones(len(x0))), **stored})
    if coverage.start.shape != (2, len(x0)) or coverage.low.shape[1] != len(x0):
        raise reading.stranger(folder / "coverage.npz")
    if problem is not None:
        _give_problem(folder, model, problem, version)
        hashes.warn_of_unseen_edits(folder, summary["format"], problem.equation)
    absent = {"z0_error": [None] * len(z0), "size": None, "y0_bounds": [None, None]}
    absent |= dict.fromkeys(["l2_error", "z_l2_error"])
    upgraded = {**absent, **summary, "steps_taken": model.progress.count}
    upgraded["rollout"] = summary.get("rollout") and {"error": None, **summary["rollout"]}
    if summary["format"] == 1:
        upgraded["z0"] = z0
    known = model.problem
    u = u if problem is None else model.frozen()
    solution = reading.finished(folder, upgraded, u, coverage, lambda: known, lambda: model)
    solution.note = _OLDER_CHECK if summary["format"] == 1 else None
    return solution


def _give_problem(folder: Path, model: FBSNN, problem: Problem, version: str) -> None:
    """The model refuses another equation, with facts that only its folder holds."""
    blueprint = model.blueprint
    known = blueprint.earlier_hash or blueprint.fingerprint
    if known is None and (folder / "run.json").is_file():
        blueprint = dataclasses.replace(
            blueprint, earlier_hash=records.read(folder / "run.json")["equation"]
        )
    model.u.form.blueprint = dataclasses.replace(blueprint, tensorflow=version)
    model.problem = problem


def checkpoint(
    path: Path, record: dict[str, Any], fresh: FBSNN | None
) -> checkpoints.Checkpoint | None:
    """It holds only arrays, in the order of the model's variables and then of its optimiser's."""
    folder = path.parent.parent
    if not (model := _untrained(folder, record, fresh)):
        if fresh:
            warnings.warn(
                f"{folder} holds an unfinished run of format {record['format']}, with no record "
                "of its form of u. It is trained afresh, and its checkpoints are kept in a folder "
                "beside the new ones.",
                RuntimeWarning,
                stacklevel=2,
            )
        return None
    with reading.naming(path), np.load(path) as stored:
        state = [stored[f"arr_{i}"] for i in range(sum(n.startswith("arr_") for n in stored))]
        history, weights = stored["history"].tolist(), model.u.weights
        # Format 1 has no count of steps but the optimiser's, which is its first variable.
        state.append(np.asarray(stored.get("progress", state[len(weights)]), np.int64))
    expected = guards.snapshot(model) if model.has_form else weights
    if [value.shape for value in state[: len(expected)]] != [each.shape for each in expected]:
        raise checkpoints.foreign(path)
    for weight, value in zip(weights, state, strict=False):
        weight.assign(value)
    config = keras.saving.serialize_keras_object(model)
    return checkpoints.Checkpoint(model.frozen(), history, model.recipe.steps, config, state)


def _untrained(folder: Path, record: dict[str, Any], fresh: FBSNN | None) -> FBSNN | None:
    """The compiled model that a run's checkpoints belong to, if anything says what that was."""
    # Format 3 wrote the first before training. A run that had finished also has the second.
    for read in (lambda: (folder / "model.json").read_bytes(), lambda: _config_in(folder)):
        with contextlib.suppress(*archives.DAMAGE):
            model = keras.saving.deserialize_keras_object(json.loads(read()))
            if not fresh or model.outline.may_be_of(fresh.equation):
                return model
    settings = record["settings"]
    if not fresh or settings["recipe"] != "paper":
        return None
    # The paper's form is the network itself, whatever the analysis finds.
    fields = {k: v for k, v in record["resolved"].items() if k not in ("replicas", "smooth_bounds")}
    fields |= {key: settings[key] for key in ("effort", "terminal_gradient")}
    blueprint = dataclasses.replace(fresh.blueprint, recipe=Recipe("paper", **fields))
    model = fresh.rebuilt(blueprint, settings["dtype"])
    model.compile()
    return model


def _config_in(folder: Path) -> bytes:
    with zipfile.ZipFile(folder / "model.keras") as archive:
        return archive.read("config.json")
