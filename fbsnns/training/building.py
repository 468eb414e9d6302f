"""From a problem and options to the blueprint of a model."""

import contextlib
import dataclasses
from typing import Any

import numpy as np
import tensorflow as tf

from fbsnns import events
from fbsnns.analysis.analysis import Analysis, analyse
from fbsnns.backend import validation
from fbsnns.equation.equation import Equation
from fbsnns.equation.outline import Outline
from fbsnns.methods import METHODS
from fbsnns.methods.base import Method
from fbsnns.methods.blueprint import Blueprint
from fbsnns.methods.recipe import evaluation_work
from fbsnns.problem import Problem, accepted

_COARSE = 1e4  # A state that is this many times its moves is too coarse in float32.
_MOST_SYSTEM_POINTS = 2048  # A Gauss-Newton step on more takes over a second.
_MOST_WIDTH, _MOST_DEPTH = 2048, 32
_MOST_SYSTEM_WEIGHTS = 50_000  # With more, a Gauss-Newton step's Jacobian takes over 100 MB.
_MOST_EFFORT = 10_000  # The paper's recipe then has a billion steps.
# Multiplications in an epoch at most: some 20 s on two cores. They are counted so that runs repeat.
_EPOCH_WORK = 2e11
# To compare two problems: the memory for the points, how many are near x0, and the others' scales.
_NUMBERS, _NEAR, _FAR = 2**20, 8, 2.5


def precision(problem: Problem, dtype: str | tf.DType | None, own_network: bool) -> str:
    """The type that was asked for, or else float32 unless it cannot resolve a state's moves."""
    equation = accepted(problem)
    if dtype is not None:
        dtype = dtype_name(dtype)
        for function in equation.functions:
            function.require(dtype)
        return dtype
    t, x = tf.constant([[equation.horizon / 2]], "float64"), tf.constant(equation.x0[None])
    y = equation.terminal(x)
    sigma = equation.diffusion(t, x, y)
    moves = tf.sqrt(sigma.row_product(sigma) * equation.horizon)
    moves = (moves + tf.abs(equation.drift(t, x, y, 0 * x)) * equation.horizon).numpy()[0]
    if equation.starts is not None:
        moves += np.ptp(equation.starts, axis=0)
    coarse = ((moves > 0) & (np.abs(equation.x0) > _COARSE * moves)).any()
    return "float64" if coarse and not own_network else "float32"


def dtype_name(dtype: str | tf.DType) -> str:
    with contextlib.suppress(TypeError):
        dtype = tf.as_dtype(dtype).name
    return validation.choice("dtype", dtype, ("float32", "float64"))


def plan(
    problem: Problem,
    recipe: str,
    method: str | None,
    effort: float,
    terminal_gradient: bool,
    own_network: bool,
    **sizes: int | None,
) -> tuple[Blueprint, Analysis]:
    """Analyse the equation, and choose the method and its recipe. Bad settings fail first."""
    equation = problem.equation
    validation.choice("recipe", recipe, ("auto", "paper"))
    if validation.positive("effort", effort) > _MOST_EFFORT:
        raise ValueError(f"effort must be at most {_MOST_EFFORT:,}, got {effort!r}.")
    offered = {name: each for name, each in METHODS.items() if each.defaults.name == recipe}
    if method is not None:
        validation.choice(f"method, with recipe={recipe!r},", method, offered)
    candidates = [offered[method]] if method else list(offered.values())
    if refused := candidates[0].refused_events(equation):
        raise ValueError(
            f'recipe={recipe!r} cannot solve a problem with {" or ".join(refused)}. Use "auto".'
        )
    _check_layers(own_network, sizes.get("width"), sizes.get("depth"))
    _check_sizes(equation, candidates[0], sizes.get("paths"), sizes.get("time_steps"))
    analysis = analyse(equation)
    refusals = {each: each.refusal(analysis, own_network) for each in candidates}
    if all(refusals.values()):
        raise ValueError(f"method={method!r} cannot be used here: {refusals[candidates[0]]}.")
    candidates = [each for each in candidates if not refusals[each]]
    chosen = next((each for each in candidates if each.suits(analysis)), candidates[-1])
    given: dict[str, Any] = {key: int(value) for key, value in sizes.items() if value is not None}
    settings = chosen.plan(analysis, float(effort))
    large = given.get("width", 0) ** 2 * given.get("depth", settings.depth) > _MOST_SYSTEM_WEIGHTS
    if not (own_network or large) and given.get("paths", 0) <= _MOST_SYSTEM_POINTS:
        settings = chosen.accelerated(analysis, settings)
    settings = dataclasses.replace(settings, terminal_gradient=bool(terminal_gradient), **given)
    weights = settings.width * (settings.width * settings.depth + 2 * equation.dim)
    work = chosen.points_a_step(settings) * evaluation_work(equation, weights)
    longest = int(min(settings.longest_epoch, 1 + _EPOCH_WORK / work))
    settings = dataclasses.replace(settings, longest_epoch=longest)
    blueprint = Blueprint(
        **_from_problem(problem),
        recipe=settings,
        **_form_of(analysis, chosen),
        aside="" if analysis.payoff.smooth else _aside(refusals),
    )
    return blueprint, analysis


def _aside(refusals: dict[Method, str | None]) -> str:
    """Why a payoff with a kink was not softened, if it was not."""
    return next((why for method, why in refusals.items() if why and method.form.softens), "")


def for_gradients(blueprint: Blueprint, analysis: Analysis) -> Blueprint:
    """With as many steps as an optimiser of the user's needs, for it is no Gauss-Newton method."""
    recipe = blueprint.recipe
    plain = METHODS[recipe.method].plan(analysis, recipe.effort)
    recipe = dataclasses.replace(recipe, gauss_newton=False, steps=plain.steps, rate=plain.rate)
    return dataclasses.replace(blueprint, recipe=recipe)


def _form_of(analysis: Analysis, method: Method) -> dict[str, Any]:
    """The fields of a blueprint that the analysis decides."""
    plan = analysis.exploration
    return {
        "terminal": analysis.terminal,
        "smooth": analysis.payoff.smooth,
        "refinement": analysis.scheme.refinement,
        "scales": analysis.scales,
        "time_features": analysis.time_features,
        "kinks": analysis.payoff.kinks if method.form.holds_payoff else None,
        "features": analysis.features,
        "route": plan.route if plan and plan.narrow else None,
    }


def matched(blueprint: Blueprint, problem: Problem, dtype: str) -> Blueprint:
    """The blueprint for a problem supplied again, which must fit the trained network."""
    equation = accepted(problem)
    blueprint.require_same_start(equation)
    t, x = (tf.constant(part, dtype) for part in _trial_points(equation, blueprint))
    fields = {**_from_problem(problem), "horizon": blueprint.horizon}  # A time scale may differ.
    # The hash cannot see inside a call of Python or a lookup table, so those are still compared.
    live = any(function.is_live for function in equation.functions)
    if live or fields["fingerprint"] != blueprint.fingerprint:
        events.require_same(blueprint.features, blueprint.terminal, equation, t, x)
    if not blueprint.confirms(equation):
        return blueprint
    # The stored copy has rounded its constants, so the user's own is taken where u ends in it.
    own = validation.close(equation.terminal(x).numpy(), blueprint.terminal(x).numpy())
    terminal = equation.terminal if own else blueprint.terminal
    return dataclasses.replace(blueprint, terminal=terminal, **fields)


def _trial_points(equation: Equation, blueprint: Blueprint) -> tuple[np.ndarray, np.ndarray]:
    """Points near x0, and then points at all times and as far out as paths go."""
    rows = int(np.clip(_NUMBERS // equation.dim, 4 * _NEAR, 4096))
    x = equation.probe("x", rows=rows)["x"]
    t = equation.horizon * (np.arange(rows)[:, None] + 0.5) / rows
    scales = blueprint.scales
    far = scales.x_mean + _FAR * scales.x_scale * np.random.default_rng(0).normal(size=x.shape)
    x[_NEAR:, : equation.states] = far[_NEAR:, : equation.states]
    return t, x


def _from_problem(problem: Problem) -> dict[str, Any]:
    control = problem.equation.control
    outline = Outline.of(problem.equation, problem.origin)
    return {**outline.outline_fields(), "policy": control and control.policy}


def _check_layers(own_network: bool, width: int | None, depth: int | None) -> None:
    for name, size, most in (("width", width, _MOST_WIDTH), ("depth", depth, _MOST_DEPTH)):
        if size is not None and own_network:
            raise ValueError(f"{name} sizes the recipe's own layers, so leave it out with network.")
        if size is not None:
            validation.integer(name, size, high=most)


def _check_sizes(
    equation: Equation, method: Method, paths: int | None, time_steps: int | None
) -> None:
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
