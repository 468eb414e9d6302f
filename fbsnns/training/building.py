"""From a problem and options to the blueprint of a model."""

import dataclasses
from typing import Any

import numpy as np
import tensorflow as tf

from fbsnns.backend import validation
from fbsnns.backend.precision import strict_arithmetic
from fbsnns.equation.equation import Equation
from fbsnns.equation.identity import fingerprint
from fbsnns.equation.problem import Problem
from fbsnns.methods import METHODS
from fbsnns.methods.base import Method
from fbsnns.methods.blueprint import Blueprint
from fbsnns.methods.recipe import EPOCH, evaluation_work
from fbsnns.paths.survey import survey


def plan(
    problem: Problem,
    recipe: str,
    method: str | None,
    effort: float,
    dtype: str,
    terminal_gradient: bool,
    **sizes: int | None,
) -> Blueprint:
    """Survey the equation, and choose the method and its recipe. Bad settings fail first."""
    equation = _accepted(problem, dtype)
    validation.choice("recipe", recipe, ("auto", "paper"))
    if validation.positive("effort", effort) > 1e4:
        raise ValueError(f"effort must be at most 10,000, got {effort!r}.")
    offered = {name: each for name, each in METHODS.items() if each.defaults.name == recipe}
    if method is not None:
        validation.choice(f"method, with recipe={recipe!r},", method, offered)
    candidates = [offered[method]] if method else list(offered.values())
    _check_sizes(equation, candidates[0], **sizes)
    with strict_arithmetic():
        seen = survey(equation, dtype)
    chosen = next((each for each in candidates if each.suits(seen)), candidates[-1])
    given: dict[str, Any] = {key: int(value) for key, value in sizes.items() if value is not None}
    settings = dataclasses.replace(
        chosen.plan(equation, seen, float(effort)),
        terminal_gradient=bool(terminal_gradient),
        **given,
    )
    # An epoch of some 20 s on two cores at most. It is counted, not timed, so that runs repeat.
    weights = settings.width * (settings.width * settings.depth + 2 * equation.dim)
    work = chosen.points_a_step(settings) * evaluation_work(equation, weights)
    settings = dataclasses.replace(settings, longest_epoch=int(min(EPOCH, 1 + 2e11 / work)))
    return Blueprint(
        **_from_problem(problem),
        recipe=settings,
        smooth=seen.smooth,
        refinement=seen.refinement,
        scales=seen.scales,
    )


def matched(blueprint: Blueprint, problem: Problem, dtype: str) -> Blueprint:
    """The blueprint for a problem supplied again, which must fit the trained network."""
    equation = _accepted(problem, dtype)
    if not np.array_equal(equation.x0, blueprint.x0) or equation.horizon != blueprint.horizon:
        raise ValueError(
            f"problem must have the x0 and the horizon ({blueprint.horizon}) that this model, "
            f"of dimension {len(blueprint.x0)}, was built for; got {problem!r}."
        )
    x = tf.constant(equation.probe("x")["x"], dtype)
    if not np.allclose(equation.terminal(x), blueprint.terminal(x), 1e-5, 0, equal_nan=True):
        raise ValueError("problem has another terminal than the one this model was built for.")
    return dataclasses.replace(blueprint, **_from_problem(problem))


def _from_problem(problem: Problem) -> dict[str, Any]:
    equation = problem.equation
    return {
        "x0": equation.x0,
        "horizon": equation.horizon,
        "terminal": equation.terminal,
        "policy": equation.control and equation.control.policy,
        "origin": problem.origin,
        "fingerprint": fingerprint(equation),
    }


def _accepted(problem: Problem, dtype: str) -> Equation:
    if not isinstance(problem, Problem):
        hint = f" Use fbsnns.problems.get({problem!r})." if isinstance(problem, str) else ""
        raise TypeError(f"problem must be a fbsnns.Problem, got {problem!r:.80}.{hint}")
    for function in problem.equation.functions:
        function.require(dtype)
    return problem.equation


def _check_sizes(equation: Equation, method: Method, paths: Any, time_steps: Any) -> None:
    default, each = method.defaults, 4.0 * method.numbers_a_point(equation)
    if paths is not None:
        validation.count("paths", paths, validation.MAX_PATHS, each * default.time_steps)
    if time_steps is not None:
        validation.count("time_steps", time_steps, validation.MAX_TIME_STEPS, each * default.paths)
    paths, time_steps = paths or default.paths, time_steps or default.time_steps
    validation.memory(
        f"A step with paths={paths:,} and time_steps={time_steps:,} in dimension {equation.dim:,}",
        each * paths * time_steps,
        "Use fewer paths or time steps.",
    )
