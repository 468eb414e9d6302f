"""`solve`: build, fit and check in one call."""

import contextlib
import dataclasses
import hashlib
import json
import os
import re
import sys
import time
import warnings
from collections.abc import Sequence
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path
from typing import Any

import keras
import pandas as pd
import tensorflow as tf

from fbsnns import accuracy, checkpoints, files, graphs, runs
from fbsnns.callbacks import Progress
from fbsnns.coverage import Coverage
from fbsnns.model import FBSNN
from fbsnns.problem import Problem
from fbsnns.solution import Solution
from fbsnns.verification import verify

_CHECKPOINT_SECONDS = 15
_WORTH_COMPILING = 300  # Steps. A shorter run ends before XLA has paid for itself.
_OVERRIDES = ("method", "paths", "time_steps")


def solve(
    problem: Problem,
    recipe: str = "auto",
    seed: int = 0,
    effort: float = 1.0,
    out: str | os.PathLike[str] | None = None,
    verbose: int = 1,
    *,
    callbacks: Sequence[keras.callbacks.Callback] = (),
    **options: Any,
) -> Solution:
    """Train a network on `problem`, and check it on fresh paths. Warns unless it converged.

    Args:
        problem: The equation.
        recipe: "auto", or "paper" for Raissi's set-up.
        seed: Fixes the first weights and all noise.
        effort: Scales the number of steps, and the paths of the check.
        out: A run folder. The same call goes on from its last checkpoint, or returns its result.
        verbose: 0 for silence, 1 for progress on standard error.
        callbacks: Keras callbacks for the training.
        **options: `network`, `method`, `paths`, `time_steps`, `terminal_gradient` and `dtype`,
            as in `FBSNN`.
    """
    model = FBSNN(problem, recipe, seed, effort=effort, **options)
    if out is None:
        solution = _train(model, None, verbose, callbacks)
    else:
        solution = _train_in(Path(out), model, options, verbose, callbacks)
    if not solution.converged:
        warnings.warn(f"Not converged. {solution.reason}", RuntimeWarning, stacklevel=2)
    return solution


def _train_in(
    folder: Path, model: FBSNN, options: dict[str, Any], verbose: int, callbacks: Sequence[Any]
) -> Solution:
    problem, strategy = model._require_problem(), model.distribute_strategy
    # What would fail when the folder is written must fail before the training.
    if problem.exact:
        accuracy.check_exact(problem)
    identity = _identity(model, options)
    if runs.is_finished(folder, identity):
        return runs.load(folder, problem)
    chief = files.is_chief(strategy)
    with runs.claimed(folder, identity) if chief else contextlib.nullcontext():
        solution = _train(model, folder / "checkpoints", verbose, callbacks)
        if chief:
            # Saving makes Keras create variables, which inside a strategy's scope would wait for
            # the other workers. A new thread is outside it.
            with ThreadPoolExecutor(1) as thread:
                thread.submit(runs.write, folder, solution, identity).result()
    _agree(strategy, 0)  # No worker leaves before the folder is whole.
    return solution


def _identity(model: FBSNN, options: dict[str, Any]) -> dict[str, Any]:
    recipe, network = model.recipe, model.get_config()["network"]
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
    resolved = dataclasses.asdict(recipe)
    chosen = {key: resolved[key] if options.get(key) else None for key in _OVERRIDES}
    settings = {"recipe": resolved.pop("name"), "seed": model.seed, "dtype": model.dtype}
    settings |= {key: resolved.pop(key) for key in ("effort", "terminal_gradient")}
    return {
        "equation": model._require_problem()._fingerprint(),
        "settings": {**settings, **chosen, "network": network},
        "resolved": {**resolved, "replicas": model.distribute_strategy.num_replicas_in_sync},
    }


def _train(model: FBSNN, folder: Path | None, verbose: int, callbacks: Sequence[Any]) -> Solution:
    recipe, strategy = model.recipe, model.distribute_strategy
    # An epoch is one call, unless callbacks or other replicas have to act at each step.
    stepwise = callbacks or recipe.method == "euler" or strategy.num_replicas_in_sync > 1
    model.compile(
        jit_compile=recipe.steps >= _WORTH_COMPILING,
        steps_per_execution=1 if stepwise else recipe.steps_per_epoch,
    )
    history = checkpoints.restore(folder, model) if folder else []
    if folder and not _agree(strategy, len(history)):
        raise ValueError(f"The workers see different checkpoints in {folder}. They must share it.")
    recorder = _Recorder(history, folder if files.is_chief(strategy) else None)
    if verbose:
        print(model._description(), file=sys.stderr)
    model._fit(callbacks=[recorder, *callbacks, *[Progress()] * bool(verbose)], verbose=0)
    model.steps_per_execution, model.train_function = 1, None  # For the user's own `fit`.
    if verbose and not model.failure:
        print("Checking on fresh paths", file=sys.stderr)
    with graphs.strict_arithmetic():
        verdict = verify(model)
        coverage = Coverage.of(model._require_problem(), model.u, model._blueprint.refinement)
    table = pd.DataFrame(history, columns=["step", "loss", "y0"]).astype({"step": int})
    return Solution(model, verdict, table, coverage)


def _agree(strategy: tf.distribute.Strategy, number: int) -> bool:
    """Wait for all workers, and say whether they hold the same number."""
    if strategy.num_replicas_in_sync == 1:
        return True
    held = strategy.gather(graphs.as_graph(strategy.run)(lambda: tf.constant([float(number)])), 0)
    return bool(tf.reduce_all(held == number))


class _Recorder(keras.callbacks.Callback):
    """Keeps the history. Given a folder, saves checkpoints by the clock and by progress."""

    def __init__(self, history: list[list[float]], folder: Path | None) -> None:
        super().__init__()
        self._history, self._folder, self._saved = history, folder, time.monotonic()

    def on_epoch_end(self, epoch: int, logs: Any = None) -> None:
        model, recipe = self.model, self.model.recipe
        step = model._steps_taken
        if not model.failure:
            self._history.append([step, float(logs["loss"]), float(logs["y0"])])
        epochs = recipe.steps // recipe.steps_per_epoch
        due = (epoch + 1) % max(1, epochs // 10) == 0 or step >= recipe.steps or model.failure
        if self._folder and (due or time.monotonic() - self._saved > _CHECKPOINT_SECONDS):
            checkpoints.save(self._folder, model, self._history)
            self._saved = time.monotonic()
