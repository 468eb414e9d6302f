"""`check`: bounds on any u, with no reference."""

from collections.abc import Callable
from typing import Any

import keras
import numpy as np
from numpy.typing import ArrayLike

from fbsnns.analysis.analysis import Analysis, analyse
from fbsnns.backend import compilation
from fbsnns.backend.derivatives import Field
from fbsnns.backend.logs import quietly
from fbsnns.backend.precision import strict_arithmetic
from fbsnns.checks.estimator import Estimator
from fbsnns.checks.given import GivenFunction
from fbsnns.checks.points import Request
from fbsnns.equation.equation import Equation, probe
from fbsnns.equation.functions import UserFunction
from fbsnns.equation.points import checked_points
from fbsnns.paths.numerics import Numerics
from fbsnns.problem import Problem, accepted
from fbsnns.value.facts import Facts
from fbsnns.value.function import ValueFunction


@quietly()
def check(
    problem: Problem,
    u: keras.Model | Callable[..., object],
    t: ArrayLike = 0,
    x: ArrayLike | None = None,
    *,
    seed: int | None = None,
    **parameters: ArrayLike,
) -> Any:
    """The solution's value and derivatives at some points, with 95% bounds, from fresh paths.

    The bounds hold whatever `u` is, and are the tighter the nearer it is to the solution.

    Args:
        problem: The equation.
        u: An `FBSNN`, or a TensorFlow function of t (n, 1) and x (n, d) that returns (n, 1). It
            may name a family's parameters, as the problem's own functions do.
        t: The time.
        x: One state, or (n, d) for results with a leading axis of n. x0 if left out.
        seed: Of the paths. By default they are other paths than those of `solve`.
        **parameters: A family's. One left out is its range's middle. With `tolerance=`, paths are
            added until each bound is within that share of the solution's size.
    """
    equation = accepted(problem)
    x, family = problem.x0 if x is None else x, equation.parameters
    tolerance = family.keyword("tolerance", parameters)
    points = checked_points(t, x, parameters, problem.names, problem.dim, problem.horizon, family)
    request = Request.of(points, x, seed, tolerance)
    if not (isinstance(u, keras.Model) and hasattr(u, "frozen")):
        if not callable(u):
            raise TypeError(
                f"u must be an FBSNN or a function u(t, x), got {type(u).__name__}. A Solution "
                "has its own check(t, x), and its FBSNN is solution.model."
            )
        with strict_arithmetic():
            near = probe(problem.x0, equation.horizon, None, "t", "x")
            function = UserFunction("u", u, near, 1, equation.parameters)
        return request.answered_by(_of_function(problem, function, "float64", function.compiles))
    stored = u.frozen()
    facts = stored.facts
    if (facts.states, facts.parameters.names) != (problem.dim, equation.parameters.names):
        raise ValueError(
            f"u has {facts.states} states and the parameters {facts.parameters.names}, but "
            f"problem has {problem.dim} and {equation.parameters.names}."
        )
    if not facts.recognises(equation):
        # Its form was built around another payoff or boundary, so nothing of it is taken on trust.
        xla = facts.xla and stored.compiles
        return request.answered_by(_of_function(problem, stored.in_float64(), stored.dtype, xla))
    analysis = u.analysis() if u.problem is problem else analyse(equation)
    return request.answered_by(estimator_for(analysis.numerics, stored, 1.0))


def estimator_for(numerics: Numerics, u: ValueFunction, effort: float) -> Estimator:
    trusted = u.facts.by_residual and (u.facts.softens or numerics.smooth_payoff)
    return Estimator(numerics, u, trusted, u.facts.seed, effort, uses_xla(numerics.equation, u))


def uses_xla(equation: Equation, u: ValueFunction) -> bool:
    """Whether XLA is wanted, and has kernels for all that the user wrote."""
    return u.facts.xla and _compiles(equation) and u.compiles


def given_function(analysis: Analysis, function: Field, dtype: str) -> GivenFunction:
    """`function` takes x with a family's parameters after the states."""
    equation, scales = analysis.equation, analysis.scales
    with np.errstate(over="ignore"):
        sizes = np.array([scales.g_mean, scales.g_scale, max(scales.change, scales.g_scale)], dtype)
        x_mean, x_scale = (np.asarray(each, dtype) for each in (scales.x_mean, scales.x_scale))
    facts = Facts(
        x0=equation.x0,
        horizon=equation.horizon,
        endless=equation.endless,
        parameters=equation.parameters,
        dtype=dtype,
        x_mean=x_mean,
        x_scale=x_scale,
        g_scale=float(sizes[1]),
        u_scale=float(sizes[2]),
        natural_size=float(np.abs(sizes).sum()),
        trained=False,
        layer_dates=equation.dates,
        refinement=analysis.scheme.refinement,
        # Its cost is not known, so it counts as that of a model with no weights but its scales.
        weights=2 * equation.dim + 4,
        entries=0 if scales.modes is None else equation.dim,
    )
    return GivenFunction(facts, equation, function)


def _of_function(problem: Problem, function: Field, dtype: str, xla: bool) -> Estimator:
    """Nothing is known of its form, so its limits at T and on dates are measured."""
    analysis = analyse(problem.equation)
    u = given_function(analysis, function, dtype)
    return Estimator(analysis.numerics, u, False, 0, 1.0, xla and _compiles(problem.equation))


def _compiles(equation: Equation) -> bool:
    return compilation.has_xla() and all(function.compiles for function in equation.functions)
