"""The kinds of event, one file each, and how `Problem`'s keywords become them.

Nothing that steps, trains or checks may import this package, so none of it can ask for a kind.
"""

import dataclasses
from collections.abc import Callable

import numpy as np

from fbsnns.equation.equation import Equation
from fbsnns.equation.event import PathEvent
from fbsnns.equation.wrapper import ContractFeatures
from fbsnns.events.absorption import Absorption
from fbsnns.events.dirichlet import DirichletBoundary
from fbsnns.events.exercise import Dates, Exercise
from fbsnns.events.jumps import Jumps, PoissonJumps
from fbsnns.events.schedule import ExerciseSchedule

__all__ = ["WRAPPERS", "Dates", "attach", "require_compatible", "require_same"]

# Those that a stored model can hold, in the order in which they wrap u.
WRAPPERS = (DirichletBoundary, ExerciseSchedule)
Function = Callable[..., object]


def require_compatible(
    hessian: str | None, exercise: object, reward: object, domain: object, boundary: object
) -> None:
    if reward is not None and exercise is None:
        raise ValueError(
            'reward is paid on stopping early, so it needs exercise="american" or dates.'
        )
    if boundary is not None and domain is None:
        raise ValueError("boundary is paid on leaving the domain, so it needs a domain.")
    for name, given in (("exercise", exercise), ("domain", domain)):
        if hessian and given is not None:
            raise ValueError(
                f"hessian cannot be combined with {name}: D²u jumps or grows without bound "
                "where paths end, and the check has no honest bound for that."
            )


def attach(
    equation: Equation,
    near: Callable[..., dict[str, np.ndarray]],
    *,
    exercise: Dates | None,
    reward: Function | None,
    domain: Function | None,
    boundary: float | Function | None,
    jumps: Jumps | None,
) -> Equation:
    """The equation with its events, in the order in which they act and are hashed.

    `near` gives arguments, by their names, to try the user's functions on.
    """
    events: list[PathEvent] = []
    if exercise is not None:
        right, equation = Exercise.checked(equation, exercise, reward, near)
        events.append(right)
    if domain is not None:
        events.append(Absorption.checked(equation, domain, boundary, near("t", "x")))
    if jumps is not None:
        poisson = PoissonJumps.checked(equation, jumps, near("t", "x"))
        if poisson.rate.reads or poisson.rate.sample.any():  # A constant rate of 0 is no event.
            events.append(poisson)
    return dataclasses.replace(equation, events=tuple(events))


def require_same(features: ContractFeatures, equation: Equation) -> None:
    """Refuse an equation whose events are not those that a model's form of u was built around."""
    wrappers = {type(each): each for each in features.wrappers}
    boundary, schedule = wrappers.get(DirichletBoundary), wrappers.get(ExerciseSchedule)
    had_domain = isinstance(boundary, DirichletBoundary) and not boundary.is_cap
    has_domain = any(isinstance(event, Absorption) for event in equation.events)
    right = equation.choice
    if (had_domain, bool(schedule)) != (has_domain, bool(right)):
        raise ValueError("problem and this model differ in having a domain, or early exercise.")
    if isinstance(schedule, ExerciseSchedule) and right:
        dates = None if schedule.dates is None else tuple(schedule.dates)
        if dates != (None if right.continuous else right.dates):
            raise ValueError("problem has other dates of exercise than this model was built for.")
