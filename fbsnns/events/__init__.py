"""The kinds of event, one file each, and how `Problem`'s keywords become them.

Nothing that steps, trains or checks may import this package, so none of it can ask for a kind.
"""

import dataclasses
from collections.abc import Callable, Sequence

import numpy as np
import tensorflow as tf

from fbsnns.backend import validation
from fbsnns.equation.equation import Equation
from fbsnns.equation.event import PathEvent
from fbsnns.equation.times import ranks
from fbsnns.equation.wrapper import ContractFeatures
from fbsnns.events.absorption import Absorption
from fbsnns.events.date_spans import DatedWrapper, DateSpans
from fbsnns.events.dated import DatedEvents
from fbsnns.events.dirichlet import DirichletBoundary
from fbsnns.events.exercise import Dates, Exercise
from fbsnns.events.jumps import Jumps, PoissonJumps
from fbsnns.events.reflection import ReflectingWalls, Reflection
from fbsnns.events.schedule import ExerciseSchedule
from fbsnns.events.term_sheet import Clause, Event, checked_clauses
from fbsnns.events.wall_layers import WallLayers

__all__ = [
    "WRAPPERS",
    "Dates",
    "attach",
    "require_compatible",
    "require_no_choice",
    "require_same",
    "require_undated",
]

# Those that a stored model can hold, in the order in which they wrap u.
WRAPPERS = (WallLayers, DirichletBoundary, ExerciseSchedule, DateSpans)
Function = Callable[..., object]


def require_compatible(
    second_order: str | None, exercise: object, reward: object, domain: object, boundary: object
) -> None:
    """`second_order` names what makes the equation read D²u, if anything does."""
    if reward is not None and exercise is None:
        raise ValueError(
            'reward is paid on stopping early, so it needs exercise="american" or dates.'
        )
    if boundary is not None and domain is None:
        raise ValueError("boundary is paid on leaving the domain, so it needs a domain.")
    for name, given in (("exercise", exercise), ("domain", domain)):
        if second_order and given is not None:
            raise ValueError(
                f"{second_order} cannot be combined with {name}: D²u jumps or grows without "
                "bound where paths end, and the check has no honest bound for that."
            )


def require_undated(breaks: object, exercise: object, reward: object, dated: object) -> None:
    """For a problem with no horizon."""
    dates = None if isinstance(exercise, str) else exercise
    for name, given in (("breaks", breaks), ("exercise dates", dates), ("events", dated)):
        if given is not None and np.size(np.array(given, object)):
            raise ValueError(
                f"horizon=math.inf cannot be combined with {name}, for u then depends on time."
            )
    if exercise is not None and reward is None:
        raise ValueError("With horizon=math.inf there is no terminal, so exercise needs a reward.")


def require_no_choice(events: object) -> None:
    for j, event in enumerate(events if isinstance(events, list | tuple) else ()):
        if isinstance(event, Event) and event.choice is not None:
            raise ValueError(
                f"events[{j}] has a choice, which a ControlProblem cannot have: its only "
                "decisions are its controls."
            )


def attach(
    equation: Equation,
    near: Callable[..., dict[str, np.ndarray]],
    *,
    exercise: Dates | None = None,
    reward: Function | None = None,
    domain: Function | None,
    boundary: float | Function | None,
    jumps: Jumps | None,
    reflection: Reflection | None,
    dated: Sequence[Event] | None,
) -> Equation:
    """The equation with its events, in the order in which they act.

    `near` gives arguments, by their names, to try the user's functions on.
    """
    events: list[PathEvent] = []
    if reflection is not None:  # First, so that the others meet paths that are inside the walls.
        events.append(ReflectingWalls.checked(equation, reflection, near("t", "x")))
    if exercise is not None:
        events.append(Exercise.checked(equation, exercise, reward, near("t", "x")))
    if domain is not None:
        events.append(Absorption.checked(equation, domain, boundary, near("t", "x")))
    if jumps is not None:
        poisson = PoissonJumps.checked(equation, jumps, near("t", "x"))
        if poisson.rate.reads or poisson.rate.sample.any():  # A constant rate of 0 is no event.
            events.append(poisson)
    equation = dataclasses.replace(equation, events=tuple(events))
    clauses = checked_clauses(() if dated is None else dated, equation, near("t", "x"))
    arguments = {key: value for event in events for key, value in event.arguments.items()}
    equation = equation.with_arguments(**arguments, events=[c.arguments for c in clauses] or None)
    right = next((event for event in events if isinstance(event, Exercise)), None)
    if clauses or right and right.needs_own_times(equation.horizon):
        return _with_clauses(equation, clauses, right, near("t", "x"))
    return dataclasses.replace(equation, terminal=right.terminal(equation)) if right else equation


def _with_clauses(
    equation: Equation, clauses: list[Clause], right: Exercise | None, probe: dict[str, np.ndarray]
) -> Equation:
    """Exercise on dates becomes the last of them, and those of T go into the terminal."""
    if right and right.continuous:
        raise ValueError(
            'events cannot be combined with exercise="american", for the check has no dual bound '
            "for both kinds of choice. List the dates of exercise instead."
        )
    if right:
        names = equation.parameters.names

        def reward(t: tf.Tensor, x: tf.Tensor, **values: tf.Tensor) -> tf.Tensor:
            return right.reward(t, tf.concat([x, *map(values.get, names)], 1))

        # At T itself, a reward that is the terminal adds nothing.
        rank = ranks(np.append(right.listed, equation.horizon), equation.horizon)
        dates = right.listed if right.given_reward else right.listed[rank[:-1] < rank[-1]]
        as_event = Event(dates, reward, ends=True, choice="holder")
        clauses = [*clauses, Clause.checked("exercise", as_event, equation, probe)]
    dated = DatedEvents.of(equation, clauses, bool(right))
    others = tuple(event for event in equation.events if event is not right)
    return dataclasses.replace(equation, terminal=dated.terminal(equation), events=(*others, dated))


def require_same(
    features: ContractFeatures,
    terminal: Callable[[tf.Tensor], tf.Tensor],
    equation: Equation,
    t: tf.Tensor,
    x: tf.Tensor,
) -> None:
    """Refuse an equation that differs, at these points, from what a model's form has built in."""
    boundary = next((w for w in features.wrappers if isinstance(w, DirichletBoundary)), None)
    schedule = next((w for w in features.wrappers if isinstance(w, ExerciseSchedule)), None)
    domain = next((event for event in equation.events if isinstance(event, Absorption)), None)
    right = next((event for event in equation.events if isinstance(event, Exercise)), None)
    if (bool(boundary and not boundary.is_cap), bool(schedule)) != (bool(domain), bool(right)):
        raise ValueError("problem and this model differ in having a domain, or early exercise.")
    pairs = {"terminal": ((schedule.final if schedule else terminal)(x), equation.terminal(x))}
    sheet = next((w for w in features.wrappers if isinstance(w, DatedWrapper)), None)
    dated = next((event for event in equation.events if isinstance(event, DatedEvents)), None)
    if dated and isinstance(sheet, DateSpans):
        dated = dated.prepared(equation)
    if sheet or dated:
        if not (sheet and dated and _has_calendar(dated, sheet)):
            raise ValueError("problem has other events, or dates, than this model was built for.")
        node = tf.constant(np.arange(len(x)) % len(sheet.acting))
        acts = tf.gather((sheet.acting == dated.acting).all(1, keepdims=True), node)
        rules = (each.rule_on(node, acts, x) for each in (sheet, dated))
        pairs["event"] = tuple(
            tf.concat([*(v for turn in rule.turns for v in turn[0][:2]), *rule.leaves], 1)
            for rule in rules
        )
    stored = next((w for w in features.wrappers if isinstance(w, WallLayers)), None)
    walls = next((event for event in equation.events if isinstance(event, ReflectingWalls)), None)
    if bool(stored) != bool(walls):
        raise ValueError("problem and this model differ in having a reflection.")
    if stored and walls:
        pairs["reflection"] = stored.pushed(t, x), walls.pushed(t, x)
    if schedule and right:
        dates = None if schedule.dates is None else tuple(schedule.dates)
        if dates != (None if right.continuous else right.dates):
            raise ValueError("problem has other dates of exercise than this model was built for.")
        pairs["reward"] = schedule.reward(t, x), right.reward(t, x)
    if boundary and domain:
        pairs["boundary"] = boundary.boundary(t, x), domain.boundary(t, x)
        # A norm's tip is rounded inside, so the two agree only outside and in where that is.
        pairs["domain"] = tuple(
            tf.minimum(tf.reduce_min(faces(t, x), 1), 0)
            for faces in (boundary.faces, domain.inside)
        )
    for name, (theirs, ours) in pairs.items():
        if not validation.close(ours.numpy(), theirs.numpy()):
            raise ValueError(f"problem has another {name} than the one this model was built for.")


def _has_calendar(dated: DatedEvents, sheet: DatedWrapper) -> bool:
    return (
        np.array_equal(dated.dates, sheet.dates)
        and np.array_equal(dated.acting[:-1], sheet.acting[:-1])
        and np.array_equal([clause.side for clause in dated.clauses], sheet.sides)
    )
