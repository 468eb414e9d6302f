"""The hashes that earlier formats gave an equation. They also covered what the library derived.

Whether an earlier reading of the equation is the same contract is a separate question, which
`events.require_same` answers from the functions that the stored model holds.
"""

import dataclasses
import hashlib
import re
import warnings
from pathlib import Path
from typing import Any

import numpy as np
import tensorflow as tf
from numpy.typing import ArrayLike

from fbsnns.equation.equation import Equation
from fbsnns.equation.event import PathEvent
from fbsnns.equation.functions import UserFunction
from fbsnns.equation.identity import rounded, sampled
from fbsnns.equation.noisy_policy import NoisyControl
from fbsnns.events.absorption import Absorption
from fbsnns.events.dated import DatedEvents
from fbsnns.events.exercise import Exercise
from fbsnns.events.jumps import PoissonJumps
from fbsnns.events.reflection import ReflectingWalls
from fbsnns.migrations import clauses


def had_hash(equation: Equation, stored: str) -> bool:
    """A model that was loaded and saved again kept its hash, so any format may have made it."""
    return stored in (hash_in(number, equation) for number in (3, 2, 1))


def hash_in(number: int, equation: Equation) -> str:
    if number == 1:
        return _format_1_hash(equation)
    return _hash(_as_in_format_2(equation) if number == 2 else _as_in_format_3(equation))


def warn_of_unseen_edits(folder: Path, number: int, equation: Equation) -> None:
    """Warns if the hash of this format could not show an edit to some part of the equation."""
    blind = [f.name for f in equation.functions if number == 1 and _format_1_is_blind_to(f)]
    blind += ["the rare marks of jumps"] * equation.is_nonlocal
    if blind:
        warnings.warn(
            f"{folder} has format {number}, whose hash misses some edits to "
            f"{' and '.join(blind)}. If you have made one, this is the result of another "
            "equation. A new folder settles it.",
            RuntimeWarning,
            stacklevel=3,
        )


def _hash(equation: Equation) -> str:
    """That of formats 2 and 3."""
    result = hashlib.sha256(str(equation.hessian).encode())
    for constant in _constants(equation, equation.diffusion.correlation):
        values = np.asarray(() if constant is None else constant, np.float64)
        result.update(str(values.shape).encode() + rounded(values, 12))
    result.update(repr((equation.breaks, equation.parameters)).encode())
    result.update(b"endless" if equation.endless else b"")
    if isinstance(equation.control, NoisyControl) and equation.control.noise.root is not None:
        result.update(rounded(equation.control.noise.correlation, 12))
    for event in equation.events:
        result.update(_identity(event))
    for function in equation.functions:
        digests = [graph.digest() for graph in function.graphs.values()]
        result.update(repr((function.name, digests)).encode() + sampled(equation, function))
    return result.hexdigest()


def _constants(equation: Equation, correlation: np.ndarray | None) -> list[ArrayLike | None]:
    bounds = [equation.control.bounds.start] if equation.control else []
    noise = equation.diffusion.constant, correlation
    return [equation.x0, equation.horizon, *noise, equation.starts, *bounds]


def _identity(event: PathEvent) -> bytes:
    facts: Any
    match event:
        case Absorption():
            return b""
        case PoissonJumps():
            return rounded(event.law.sample, 9)
        case Exercise():
            facts = None if event.continuous else event.dates
        case ReflectingWalls():
            facts = None if event.walls.directions is None else event.walls.directions.tolist()
        case DatedEvents():
            facts = event.dates, event.acting.tolist(), [clause.side for clause in event.clauses]
            # No earlier format had listed amounts or repeated dates, so neither may match one.
            listed = any(clause.amounts is not None for clause in event.clauses)
            if listed or event.owners != tuple(range(len(event.owners))):
                facts += (event.owners,)
        case _:
            return event.identity()
    return repr(facts).encode()


class _WithPayoff(Exercise):
    @property
    def functions(self) -> list[UserFunction]:
        return [*super().functions, self.payoff]


def _as_in_format_3(equation: Equation) -> Equation:
    """It had no right of exercise at T, and gave events their node for t."""
    terminal, events = equation.terminal, list[PathEvent]()
    for event in equation.events:
        if isinstance(event, Exercise):
            event, terminal = dataclasses.replace(event, at_horizon=False), event.payoff
        elif isinstance(event, DatedEvents):
            event = event.without_last_exercise()
            terminal = clauses.terminal(event, equation)
        events.append(event)
    return dataclasses.replace(equation, terminal=terminal, events=tuple(events))


def _as_in_format_2(equation: Equation) -> Equation:
    """It also hashed the terminal of the form of u, and the user's own after the reward."""
    equation = _as_in_format_3(equation)
    right = equation.choice
    if not isinstance(right, Exercise):
        return equation
    terminal = right.terminal_for_form(equation, np.zeros((0, equation.dim)))
    if terminal is equation.terminal:
        return equation
    events = _WithPayoff(**vars(right)), *equation.events[1:]
    return dataclasses.replace(equation, terminal=terminal, events=events)


def _format_1_hash(equation: Equation) -> str:
    new = bool(equation.breaks or equation.events)
    result = hashlib.sha256(str(equation.hessian).encode() + (b"new" if new else b""))
    for constant in _constants(equation, equation.diffusion.root):
        values = np.asarray(() if constant is None else constant, np.float32)
        result.update(str(values.shape).encode() + values.tobytes())
    for function in equation.functions:
        result.update((function.name + _format_1_digest(_as_written(function))).encode())
    return result.hexdigest()


def _as_written(function: UserFunction) -> tf.compat.v1.GraphDef:
    return function.graphs[function.dtype].as_traced.definition


def _format_1_is_blind_to(function: UserFunction) -> bool:
    hidden = any(graph.calls_python or graph.pullback for graph in function.graphs.values())
    return hidden or bool(_as_written(function).library.function)


def _format_1_digest(definition: tf.compat.v1.GraphDef) -> str:
    parts = [definition.node, *(function.node_def for function in definition.library.function)]
    hashes = []
    for nodes in parts:
        order = {node.name: str(i) for i, node in enumerate(nodes)}
        result = hashlib.sha256()
        for node in nodes:
            sources = [re.sub(r"^[^:]+", lambda m, o=order: o.get(m[0], ""), s) for s in node.input]  # type: ignore[misc]
            result.update(repr((node.op, sources)).encode())
            for key, value in sorted(node.attr.items()):
                named = key in ("token", "config_proto") or value.HasField("func")
                if not named and not key.startswith("_"):
                    result.update(value.SerializeToString(deterministic=True))
        hashes.append(result.hexdigest())
    return hashlib.sha256("".join(sorted(hashes)).encode()).hexdigest()
