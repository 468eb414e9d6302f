"""`solve`: build, fit and check in one call."""

import contextlib
import dataclasses
import functools
import os
import sys
import warnings
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import keras
import numpy as np
import tensorflow as tf

from fbsnns.backend import compilation, devices, files
from fbsnns.backend.logs import quietly
from fbsnns.backend.precision import strict_arithmetic
from fbsnns.checking import estimator_for
from fbsnns.checks import work
from fbsnns.checks.coverage import Coverage, training_paths
from fbsnns.checks.estimator import Estimator
from fbsnns.checks.points import checked_tolerance
from fbsnns.checks.verdict import Check, check_start, surely_wrong, unchecked
from fbsnns.problem import Problem, accepted
from fbsnns.problems import accuracy
from fbsnns.solution import Solution
from fbsnns.storage import checkpoints, equations, ownership, reading, records, runs
from fbsnns.training import resuming, warm_start
from fbsnns.training.bar import ProgressBar, step_counter
from fbsnns.training.meanwhile import Meanwhile
from fbsnns.training.model import FBSNN
from fbsnns.training.rates import rate_callbacks

# A run with less effort, and fewer steps, ends before XLA has paid for itself.
_WORTH_COMPILING, _MANY_STEPS = 0.2, 300
_CHEAP_POINT = 4  # In the check's work. A Gauss-Newton step on dearer points counts as several.
_ROUNDS = 4  # With a tolerance. Each trains twice as long as the last, and checks thrice as hard.


@quietly()
def solve(
    problem: Problem,
    recipe: str = "auto",
    seed: int = 0,
    effort: float = 1.0,
    out: str | os.PathLike[str] | None = None,
    verbose: int = 1,
    *,
    callbacks: Sequence[keras.callbacks.Callback] = (),
    tolerance: float | None = None,
    start: Solution | str | os.PathLike[str] | None = None,
    jit_compile: bool | str = "auto",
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
        tolerance: Go on until `y0_error` is at most this share of the solution's size, for up
            to 15 times the steps.
        start: A solution or a run folder to begin from, with as many states and the same
            parameter names. It is left as it is.
        jit_compile: Whether to use XLA, in training and in the check. "auto" does where it pays.
        **options: `network`, `method`, `paths`, `time_steps`, `width`, `depth`,
            `terminal_gradient` and `dtype`, as in `FBSNN`.
    """
    tolerance = checked_tolerance(tolerance)
    if jit_compile not in (True, False, "auto"):
        raise ValueError(f'jit_compile must be True, False or "auto", got {jit_compile!r}.')
    sized = bool(options.get("width") or options.get("depth"))
    if start is not None:
        start = _checked_start(start, problem)
    if start is not None and not sized:
        options["network"] = options.get("network") or warm_start.network_of(start)
    model = FBSNN(problem, recipe, seed, effort=effort, **options)
    if tolerance:
        _require_reachable(tolerance, model)
    job = _Job(verbose, callbacks, tolerance, start, sized, jit_compile)
    if out is None:
        model = _begun(model, job)
        solution = _train(model, resuming.Recorder(model, [], None), job)
    else:
        solution = _train_in(files.located(out), model, options, job)
    if not solution.converged:
        warnings.warn(f"Not converged. {solution.reason}", RuntimeWarning, stacklevel=3)
    return solution


@dataclasses.dataclass(frozen=True)
class _Job:
    verbose: int
    callbacks: Sequence[keras.callbacks.Callback]
    tolerance: float | None
    start: Solution | None
    sized: bool  # Whether the user chose the size of the layers.
    jit_compile: bool | str

    @property
    def notes(self) -> dict[str, Any]:
        """What decides where a run ends, but not whose folder it is."""
        names = [type(callback).__name__ for callback in self.callbacks]
        return {"callbacks": names, "tolerance": self.tolerance}


def _checked_start(start: object, problem: Problem) -> Solution:
    accepted(problem)
    if isinstance(start, str | os.PathLike):
        start = reading.load(start)
    if not isinstance(start, Solution):
        raise TypeError(f"start must be a Solution or a run folder, got {start!r:.80}.")
    warm_start.require_like(start, problem)
    return start


def _require_reachable(tolerance: float, model: FBSNN) -> None:
    if tolerance < (least := 8 * np.finfo(model.dtype).eps):
        raise ValueError(
            f"tolerance {tolerance:g} is below {least:.1e}, all that {model.dtype} can reach."
            + (' Use dtype="float64".' if model.dtype == "float32" else "")
        )
    if not model.method.corrected:
        raise ValueError(
            f"recipe={model.recipe.name!r} has a fixed schedule, so it takes no tolerance."
        )


def _train_in(folder: Path, model: FBSNN, options: dict[str, Any], job: _Job) -> Solution:
    problem, strategy = model.require_problem(), model.distribute_strategy
    # What would fail when the folder is written must fail before the training.
    if problem.exact:
        accuracy.check_exact(problem)
    record = resuming.identity(model, options)
    if stored := ownership.stored(folder):
        typed = options.get("dtype") is not None
        ownership.require_own(folder, stored, record, problem.equation, typed)
        if (folder / "summary.json").exists():
            if live := ownership.live_functions(problem.equation):
                raise ValueError(
                    f"{folder} holds a finished run, but {live} calls Python or holds a lookup "
                    "table, so nothing can show that it is of the same equation. Choose a new "
                    "folder, or open the stored result with fbsnns.load."
                )
            solution = reading.read(folder, problem)
            if _is_final(solution, records.read(folder / "summary.json"), job):
                return solution
        ownership.require_same(folder, stored["resolved"], record["resolved"])
        record = stored
    saved, chief = checkpoints.Checkpoints(folder, record), files.is_chief(strategy)
    last = saved.newest(model)
    if last and (resumed := _resumed(model, last, job)):
        model, history = resumed, last.history
    else:
        model = _compiled(resuming.refitted(model, last), job) if last else _begun(model, job)
        resumed, history = None, []
    recorder = resuming.Recorder(model, history, saved if chief else None)
    with ownership.claimed(folder, record) if chief else contextlib.nullcontext():
        if not _agree(strategy, len(history)):
            raise ValueError(
                f"The workers see different checkpoints in {folder}. They must share it."
            )
        if chief:
            equations.write(folder / "equation.npz", problem.equation)
        if chief and not resumed:
            saved.set_aside()
        if resumed or model.recipe.warm:
            recorder.save()  # From here on, resuming needs neither the start nor an earlier format.
        solution = _train(model, recorder, job)
        if chief:
            devices.outside_any_strategy(lambda: runs.write(folder, solution, record, job.notes))
    _agree(strategy, 0)  # No worker leaves before the folder is whole.
    return solution


def _begun(fresh: FBSNN, job: _Job) -> FBSNN:
    return _compiled(warm_start.warmed(fresh, job.start, job.sized) if job.start else fresh, job)


def _resumed(fresh: FBSNN, checkpoint: checkpoints.Checkpoint, job: _Job) -> FBSNN | None:
    """The model as it was at the checkpoint, unless today's code cannot train that any more."""
    model = resuming.as_begun(fresh, checkpoint)
    return model if model and resuming.takes_state(_compiled(model, job), checkpoint) else None


def _is_final(solution: Solution, summary: dict[str, Any], job: _Job) -> bool:
    """Whether a stored result answers this call, or the run has to go on."""
    if not summary["error_parts"]:  # The same NaN would end it again.
        return True
    if job.tolerance != summary.get("tolerance"):
        # A tolerance that was missed stands in the stored reason, and must be judged anew.
        met = solution.converged and solution.y0_error <= (job.tolerance or 1) * solution.size
        if not met:
            return False
    if solution.steps >= summary["settings"]["steps"]:
        return True
    # A run that callbacks cut short stands only for a call that has them too.
    names = job.notes["callbacks"]
    return bool(names) and summary.get("callbacks", names) == names


def _compiled(model: FBSNN, job: _Job) -> FBSNN:
    recipe, replicas = model.recipe, model.distribute_strategy.num_replicas_in_sync
    stages = model.method.stages(recipe)
    # An epoch is one call, unless callbacks or other replicas have to act at each step. For the
    # paper's recipe, `compile` decides by the device.
    each = 1 if job.callbacks or replicas > 1 else None if stages else recipe.steps_per_epoch
    with model.distribute_strategy.scope():
        optimizer = model.method.optimizer(recipe, _ROUNDS) if job.tolerance else None
    xla = job.jit_compile if job.jit_compile != "auto" or _repays_compiling(model) else False
    model.compile(optimizer, xla, **({"steps_per_execution": each} if each else {}))
    rate_callbacks(model.optimizer, stages, job.callbacks)  # A refusal must leave no folder.
    return model


def _repays_compiling(model: FBSNN) -> bool:
    recipe = model.recipe
    dearer = work.step_cost(model.equation, model.frozen(), True) / _CHEAP_POINT
    steps = recipe.steps * (max(1, dearer) if recipe.gauss_newton else 1)
    return recipe.effort >= _WORTH_COMPILING or steps >= _MANY_STEPS / devices.batch_factor()


def _train(model: FBSNN, recorder: resuming.Recorder, job: _Job) -> Solution:
    # What reads u is traced while the model trains, and then u takes the trained weights.
    recipe, numerics, u = model.recipe, model.analysis().numerics, model.frozen()
    if job.verbose:
        print(u.facts.description, file=sys.stderr)
    estimator = estimator_for(numerics, u, recipe.effort)
    with strict_arithmetic():
        paths = training_paths(numerics, u)
    for number in range(_ROUNDS):
        until = recipe.steps * (2 ** (number + 1) - 1)
        if job.tolerance and until < model.progress.count and number + 1 < _ROUNDS:
            continue  # A resumed run has this round behind it.
        bar = [ProgressBar(until)] if job.verbose else []
        # The graphs of dated events are so large that XLA must not compile two at once.
        late = bool(model.equation.instants)
        meanwhile = Meanwhile(estimator.warm_up, paths, late=late)
        with strict_arithmetic(), meanwhile:
            model.fit_quietly(callbacks=[recorder, *job.callbacks, *bar, meanwhile], until=until)
        u.take_weights(model.frozen())
        estimator.sampler.effort = recipe.effort * 3**number
        verdict = _check(model, estimator, job)
        met = verdict.converged and verdict.error <= (job.tolerance or 1) * verdict.size
        if met or not job.tolerance or model.progress.count < until or not verdict.error_parts:
            break
    if job.tolerance and not met:
        verdict = dataclasses.replace(verdict, reason=_shortfall(verdict, model, job.tolerance))
    model.steps_per_execution = 1  # For the user's own `fit`.
    with strict_arithmetic(), np.errstate(all="ignore"):  # The paths of a failed run overflow.
        is_wrong = functools.partial(surely_wrong, estimator, verdict.size)
        coverage = Coverage.of(model.equation, u, paths, is_wrong if verdict.converged else None)
    history = checkpoints.table(recorder.history)
    steps, problem = model.progress.count, model.problem
    solution = Solution(u, verdict, history, steps, coverage, lambda: problem, lambda: model)
    estimator.sampler.effort, estimator.sampler.progress = recipe.effort, lambda: None
    solution.known_numerics, solution.known_estimator = numerics, estimator
    return solution


def _check(model: FBSNN, estimator: Estimator, job: _Job) -> Check:
    if model.failure:
        return unchecked(estimator.u, 0.0, model.blueprint.x0, model.failure)
    if job.verbose:
        print("Checking on fresh paths", file=sys.stderr)
    with step_counter(bool(job.verbose)) as counter:
        estimator.sampler.progress = counter.update
        return check_start(estimator, model.method.corrected, job.tolerance)


def _shortfall(verdict: Check, model: FBSNN, tolerance: float) -> str:
    stopped = f"The tolerance {tolerance:g} was not met in {model.progress.count:,} steps."
    return f"{stopped} {verdict.reason or verdict.shortfall}"


def _agree(strategy: tf.distribute.Strategy, number: int) -> bool:
    """Wait for all workers, and say whether they hold the same number."""
    if strategy.num_replicas_in_sync == 1:
        return True
    held = strategy.gather(
        compilation.as_graph(strategy.run)(lambda: tf.constant([float(number)])), 0
    )
    return bool(tf.reduce_all(held == number))
