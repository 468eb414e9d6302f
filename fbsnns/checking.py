"""`check`: bounds on any u, with no reference."""

from collections.abc import Callable

from numpy.typing import ArrayLike

from fbsnns.analysis.analysis import analyse
from fbsnns.backend import compilation
from fbsnns.backend.derivatives import Field
from fbsnns.backend.logs import quietly
from fbsnns.backend.precision import strict_arithmetic
from fbsnns.checks.estimator import Estimator
from fbsnns.checks.verdict import Check, check_point
from fbsnns.equation.equation import probe
from fbsnns.equation.functions import UserFunction
from fbsnns.equation.identity import fingerprint
from fbsnns.equation.points import checked_points, one_point
from fbsnns.methods.given import given_ansatz
from fbsnns.problem import Problem
from fbsnns.training import building
from fbsnns.training.model import FBSNN


@quietly()
def check(
    problem: Problem,
    u: FBSNN | Callable[..., object],
    t: float = 0,
    x: ArrayLike | None = None,
    **parameters: ArrayLike,
) -> Check:
    """The solution's value and derivatives at one point, with 95% bounds, from fresh paths.

    The bounds hold whatever `u` is, and are the tighter the nearer it is to the solution.

    Args:
        problem: The equation.
        u: An `FBSNN`, or a TensorFlow function of t (n, 1) and x (n, d) that returns (n, 1). It
            may name a family's parameters, as the problem's own functions do.
        t: The time.
        x: The state. x0 if left out.
        **parameters: A family's. One left out is its range's middle.
    """
    equation = building.accepted(problem)
    x, family = problem.x0 if x is None else x, equation.parameters
    points = checked_points(t, x, parameters, problem.names, problem.dim, problem.horizon, family)
    at = one_point(*points, family)
    if not isinstance(u, FBSNN):
        if not callable(u):
            raise TypeError(
                f"u must be an FBSNN or a function u(t, x), got {type(u).__name__}. A Solution "
                "has its own check(t, x), and its FBSNN is solution.model."
            )
        with strict_arithmetic():
            near = probe(problem.x0, equation.horizon, None, "t", "x")
            function = UserFunction("u", u, near, 1, equation.parameters)
        return check_point(_of_function(problem, function, "float64", function.compiles), *at)
    blueprint = u.blueprint
    if (blueprint.states, blueprint.parameters.names) != (problem.dim, equation.parameters.names):
        raise ValueError(
            f"u has {blueprint.states} states and the parameters {blueprint.parameters.names}, but "
            f"problem has {problem.dim} and {equation.parameters.names}."
        )
    if blueprint.fingerprint != fingerprint(equation):
        # Its form was built around another payoff or boundary, so nothing of it is taken on trust.
        return check_point(_of_function(problem, u.u.call, u.dtype, u.u.compiles()), *at)
    analysis = u.analysis() if u.problem is problem else analyse(equation)
    by_residual, xla = u.method.estimates_by_residual(analysis), _compiles(problem, u.u.compiles())
    return check_point(Estimator(analysis.numerics, u.u, by_residual, u.seed, 1.0, xla), *at)


def estimator_for(model: FBSNN, effort: float) -> Estimator:
    analysis = model.analysis()
    by_residual = model.method.estimates_by_residual(analysis)
    return Estimator(analysis.numerics, model.u, by_residual, model.seed, effort, model.uses_xla())


def _of_function(problem: Problem, function: Field, dtype: str, xla: bool) -> Estimator:
    """Its residual may hide a kink, or another value at T, so only the path sums are used."""
    analysis = analyse(problem.equation)
    u = given_ansatz(analysis, function, dtype)
    return Estimator(analysis.numerics, u, False, 0, 1.0, _compiles(problem, xla))


def _compiles(problem: Problem, own: bool) -> bool:
    functions = problem.equation.functions
    return own and compilation.has_xla() and all(function.compiles for function in functions)
