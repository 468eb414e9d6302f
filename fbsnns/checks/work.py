"""How much work the check spends. None of this makes a bound wrong, only wider or more costly.

Work is counted in rough microseconds of one core, and never timed, so that a seed repeats.
"""

from fbsnns.equation.equation import Equation
from fbsnns.paths.residuals import EXACT_TRACE
from fbsnns.value.function import ValueFunction

WORK = 1.5e6  # At full effort: a small part of a solve.
OVERTIME = 8  # Times the usual work, while a bound is still wide.
# A microsecond pays for so many operations of a graph, weights, or numbers of a state.
_OPERATIONS, _WEIGHTS, _NUMBERS = 1000, 20_000, 25


def value_cost(equation: Equation, u: ValueFunction) -> float:
    """Of u at one point."""
    operations = max(u.operations, _OPERATIONS / EXACT_TRACE)
    own = u.facts.weights / _WEIGHTS + 2 * u.facts.entries / _NUMBERS
    return own + operations / _OPERATIONS * (1 + equation.dim / _NUMBERS)


def step_cost(equation: Equation, u: ValueFunction, reads_u: bool) -> float:
    """Of the coefficients at one point. Du, and each column of D²u, costs about two values."""
    values = reads_u * (1 + 2 * (1 + bool(equation.hessian) * equation.dim))
    operations = sum(len(function.graph("float64").nodes) for function in equation.functions)
    own = (1 + equation.numbers_a_point / _NUMBERS) * (0.5 + operations / _OPERATIONS)
    return own + values * value_cost(equation, u)


def directions(equation: Equation) -> int:
    """The residual reads u at four points in each. A random trace has four, and so have jumps."""
    motions = equation.diffusion.motions
    return (motions if motions <= EXACT_TRACE else 4) + 4 * equation.is_nonlocal


def residual_cost(equation: Equation, u: ValueFunction) -> float:
    return step_cost(equation, u, True) + 4 * directions(equation) * value_cost(equation, u)
