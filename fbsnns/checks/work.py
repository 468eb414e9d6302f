"""How much work the check spends. None of this makes a bound wrong, only wider or dearer.

Work is counted in microseconds of one core, and never timed, so that a seed repeats.
"""

from typing import NamedTuple

from fbsnns.equation.equation import Equation
from fbsnns.paths.residuals import EXACT_TRACE, ONE_BY_ONE
from fbsnns.value.function import ValueFunction

WORK = 4e6  # At full effort: a small part of a solve.
OVERTIME = 8  # Times the usual work, while a bound is still wide.
MOST_STEPS = 4096  # Of the coarsest level.
BATCH_OVERHEAD = 400  # Of calling one step from Python.
POINT_OVERHEAD = 3e5  # Of the pilot, the audit and the allowances at each point that is checked.
WITHOUT_XLA = 2.5  # The factor on a step's time.
# XLA takes seconds to compile a step, and on few states saves half of its time. So it repays only
# this much work, or the second number if it can compile during training.
_WORTH_COMPILING, _WORTH_COMPILING_EARLY = 10e6, 5e6
_FEW_NUMBERS = 16  # With more in a path's state, it saves most of a step's time.
# Timed: a point's fixed cost, and that of each number in Du, weight, pool's entry and control.
_POINT, _NUMBER, _WEIGHT, _ENTRY, _CONTROL = 2.5, 0.07, 1 / 6000, 0.4, 0.1
_DENSE_NOISE = 8  # Entries of a noise matrix that cost as much as one state.
_HESSIAN_COLUMNS = 8  # Columns of D²u that cost as much as the rest of a point.


class Budget(NamedTuple):
    """For the value at one point. Bounds are shares of the solution's size."""

    work: float
    overtime: float  # The factor on the work while the bound is `wide`.
    wide: float
    least: float  # A tighter bound is worth no work, for other parts of the error are as large.

    @classmethod
    def of(cls, equation: Equation, effort: float) -> "Budget":
        """Events leave more noise and bias in the sums, so they get more of the work at once."""
        if not equation.events:
            return cls(WORK * effort, OVERTIME, 8e-4, 7e-6 / max(effort, 1) ** 2)
        # A dual bound is as wide again, so the rule's value must be the tighter.
        overtime, wide = (OVERTIME / 2, 5e-4) if equation.sides else (OVERTIME / 6, 8e-4)
        # A date's layer is seen by few paths, so a small sample's bound there is not to be trusted.
        least = 1e-5 if equation.instants else 1e-4
        return cls(6 * WORK * effort, overtime, wide, least / effort**0.5)


def width(equation: Equation) -> int:
    """The numbers that one path carries through a step."""
    diffusion = equation.diffusion
    noise = equation.dim * diffusion.motions if diffusion.dense else 0
    return max(equation.width, noise // _DENSE_NOISE)


def point_cost(equation: Equation, u: ValueFunction, by_residual: bool) -> float:
    """Of one step of one path under XLA, without D²u."""
    cost = _POINT + _NUMBER * width(equation) + _WEIGHT * u.facts.weights + _ENTRY * u.facts.entries
    if by_residual and ONE_BY_ONE < equation.diffusion.motions <= EXACT_TRACE:
        cost *= equation.diffusion.motions / 2
    if equation.control and equation.hessian:
        cost += _CONTROL * equation.control.numbers_a_point
    for event in equation.events:
        cost *= event.cost
    return 2 * cost if u.facts.has_events else cost


def repays_compiling(equation: Equation, least: float, asked: float) -> bool:
    """From the work that any check of it does, and that which this one has asked for so far."""
    many = least > _WORTH_COMPILING_EARLY or asked > _WORTH_COMPILING
    return many or width(equation) > _FEW_NUMBERS


def hessian_factor(equation: Equation) -> float:
    return 1 + equation.dim / _HESSIAN_COLUMNS if equation.hessian else 1
