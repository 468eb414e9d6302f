"""`solve`: build, fit and check in one call."""

import contextlib
import dataclasses
import os
import sys
import warnings
from collections.abc import Sequence
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path
from typing import Any

import keras
import pandas as pd
import tensorflow as tf

from fbsnns.backend import compilation, files
from fbsnns.backend.precision import strict_arithmetic
from fbsnns.checks import accuracy
from fbsnns.checks.coverage import Coverage
from fbsnns.checks.estimators import Estimator
from fbsnns.checks.verdict import verify
from fbsnns.equation.problem import Problem
from fbsnns.methods.recipe import Recipe
from fbsnns.solution import Solution, describe
from fbsnns.storage import checkpoints, ownership, records, runs
from fbsnns.training.bar import ProgressBar
from fbsnns.training.model import FBSNN
from fbsnns.training.rates import rate_callbacks

_WORTH_COMPILING = 300  # Steps. A shorter run ends before XLA has paid for itself.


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
        solution = _train(_compiled(model, callbacks), None, verbose, callbacks)
    else:
        solution = _train_in(files.located(out), model, options, verbose, callbacks)
    if not solution.converged:
        warnings.warn(f"Not converged. {solution.reason}", RuntimeWarning, stacklevel=2)
    return solution


def _train_in(
    folder: Path, model: FBSNN, options: dict[str, Any], verbose: int, callbacks: Sequence[Any]
) -> Solution:
    problem, strategy = model.require_problem(), model.distribute_strategy
    # What would fail when the folder is written must fail before the training.
    if problem.exact:
        accuracy.check_exact(problem)
    record, names = ownership.identity(model, options), [type(c).__name__ for c in callbacks]
    if stored := ownership.stored(folder):
        if not ownership.same_equation(folder, stored, problem.equation):
            raise ValueError(
                f"{folder} holds a run of another problem; an edit to the equation makes it "
                "another. Choose a new folder."
            )
        ownership.require_same(folder, stored["settings"], record["settings"])
        if (folder / "summary.json").exists():
            solution = runs.read(folder, problem)
            if _is_final(solution, records.read(folder / "summary.json"), names):
                return solution
        ownership.require_same(
            folder, stored["resolved"], {"replicas": strategy.num_replicas_in_sync}
        )
        model, record = _as_begun(model, stored, options), stored
    model, chief = _compiled(model, callbacks), files.is_chief(strategy)
    with ownership.claimed(folder, record) if chief else contextlib.nullcontext():
        solution = _train(model, folder / "checkpoints", verbose, callbacks)
        if chief:
            # Saving makes Keras create variables, which inside a strategy's scope would wait for
            # the other workers. A new thread is outside it.
            with ThreadPoolExecutor(1) as thread:
                thread.submit(runs.write, folder, solution, record, {"callbacks": names}).result()
    _agree(strategy, 0)  # No worker leaves before the folder is whole.
    return solution


def _is_final(solution: Solution, summary: dict[str, Any], callbacks: list[str]) -> bool:
    """A run that callbacks cut short stands only for a call that has them too."""
    whole = solution.model.progress.count >= solution.model.recipe.steps
    if whole or summary["y0_error"] is None:  # The same NaN would end it again.
        return True
    return bool(callbacks) and summary.get("callbacks", callbacks) == callbacks


def _as_begun(model: FBSNN, stored: dict[str, Any], options: dict[str, Any]) -> FBSNN:
    """The model with the recipe that a run began with, whatever the defaults are now."""
    fields = {key: value for key, value in stored["resolved"].items() if key != "replicas"}
    fields |= {key: stored["settings"][key] for key in ("effort", "terminal_gradient")}
    recipe = Recipe(model.recipe.name, **fields)
    if recipe == model.recipe:
        return model
    blueprint: Any = dataclasses.replace(model.blueprint, recipe=recipe)
    begun = FBSNN(blueprint, seed=model.seed, network=options.get("network"), dtype=model.dtype)
    begun.problem = model.require_problem()
    return begun


def _compiled(model: FBSNN, callbacks: Sequence[Any]) -> FBSNN:
    recipe, replicas = model.recipe, model.distribute_strategy.num_replicas_in_sync
    stages = model.method.stages(recipe)
    # An epoch is one call, unless callbacks or other replicas have to act at each step.
    model.compile(
        jit_compile=recipe.steps >= _WORTH_COMPILING,
        steps_per_execution=1 if callbacks or stages or replicas > 1 else recipe.steps_per_epoch,
    )
    rate_callbacks(model.optimizer, stages, callbacks)  # A refusal must leave no folder behind.
    return model


def _train(model: FBSNN, folder: Path | None, verbose: int, callbacks: Sequence[Any]) -> Solution:
    recipe, strategy = model.recipe, model.distribute_strategy
    history = checkpoints.restore(folder, model) if folder else []
    if folder and not _agree(strategy, len(history)):
        raise ValueError(f"The workers see different checkpoints in {folder}. They must share it.")
    recorder = checkpoints.Recorder(history, folder if files.is_chief(strategy) else None)
    if verbose:
        print(describe(model), file=sys.stderr)
    model.fit_quietly(
        callbacks=[recorder, *callbacks, *[ProgressBar(recipe.steps)] * bool(verbose)]
    )
    model.steps_per_execution = 1  # For the user's own `fit`.
    if verbose and not model.failure:
        print("Checking on fresh paths", file=sys.stderr)
    with strict_arithmetic():
        estimator = Estimator(
            model.equation,
            model.u,
            model.seed,
            recipe.effort,
            model.blueprint.refinement,
            model.uses_xla(),
        )
        verdict = verify(model.method, estimator, model.failure)
        coverage = Coverage.of(model.equation, model.u)
    table = pd.DataFrame(history, columns=["step", "loss", "y0"]).astype({"step": int})
    return Solution(model, verdict, table, coverage)


def _agree(strategy: tf.distribute.Strategy, number: int) -> bool:
    """Wait for all workers, and say whether they hold the same number."""
    if strategy.num_replicas_in_sync == 1:
        return True
    held = strategy.gather(
        compilation.as_graph(strategy.run)(lambda: tf.constant([float(number)])), 0
    )
    return bool(tf.reduce_all(held == number))
