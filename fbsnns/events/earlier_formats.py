"""An equation as earlier formats read it, so that their stored hashes can be compared.

Whether that reading is the same contract is a separate question, which `require_same` answers from
the functions that the stored model holds.
"""

import dataclasses

import numpy as np

from fbsnns.equation.equation import Equation
from fbsnns.equation.event import PathEvent
from fbsnns.equation.functions import UserFunction
from fbsnns.equation.identity import fingerprint, format_1_fingerprint, rounded
from fbsnns.events.dated import DatedEvents
from fbsnns.events.exercise import Exercise
from fbsnns.events.jumps import PoissonJumps


class _SmallSampleOfMarks(PoissonJumps):
    def identity(self) -> bytes:
        return rounded(self.law.sample, 9)


class _WithPayoff(Exercise):
    @property
    def functions(self) -> list[UserFunction]:
        return [*super().functions, self.payoff]


def fingerprint_in(number: int, equation: Equation) -> str:
    """The hash that a run of this format has for the equation."""
    if number == 1:
        return format_1_fingerprint(equation)
    reading = {2: as_in_format_2, 3: as_in_format_3}.get(number)
    return fingerprint(reading(equation) if reading else equation)


def as_in_format_3(equation: Equation) -> Equation:
    """It had no right of exercise at T, gave events their node for t, and hashed few marks."""
    terminal, events = equation.terminal, list[PathEvent]()
    for event in equation.events:
        if isinstance(event, PoissonJumps):
            event = _SmallSampleOfMarks(**vars(event))
        elif isinstance(event, Exercise):
            event, terminal = dataclasses.replace(event, at_horizon=False), event.payoff
        elif isinstance(event, DatedEvents):
            times = np.tile(np.array([*event.dates, event.horizon])[:, None], 3)
            clauses = tuple(clause._replace(times=times) for clause in event.clauses)
            event = dataclasses.replace(event.without_last_exercise(), clauses=clauses)
            terminal = event.terminal(equation)
        events.append(event)
    return dataclasses.replace(equation, terminal=terminal, events=tuple(events))


def as_in_format_2(equation: Equation) -> Equation:
    """It also hashed the terminal of the form of u, and the user's own after the reward."""
    equation = as_in_format_3(equation)
    right = equation.choice
    if not isinstance(right, Exercise):
        return equation
    terminal = right.terminal_for_form(equation, np.zeros((0, equation.dim)))
    if terminal is equation.terminal:
        return equation
    events = _WithPayoff(**vars(right)), *equation.events[1:]
    return dataclasses.replace(equation, terminal=terminal, events=events)
