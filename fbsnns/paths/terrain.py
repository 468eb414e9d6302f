"""What a time step must know of an equation: its stiffness, walls, breaks and events."""

import dataclasses
import functools
import math
import weakref
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from typing import TypeVar

import numpy as np

from fbsnns.backend.derivatives import Field
from fbsnns.backend.precision import strict_arithmetic
from fbsnns.equation.equation import Equation
from fbsnns.paths import marks, stiffness, walls
from fbsnns.paths.faces import faces
from fbsnns.paths.scan import Scan, scan

STEPS = 25
MAX_REFINEMENT = 32
Found = TypeVar("Found")


def once(measure: Callable[[Equation], Found]) -> Callable[[Equation], Found]:
    """An equation never changes, so what is measured on it is kept for as long as it lives."""
    found: weakref.WeakKeyDictionary[Equation, Found] = weakref.WeakKeyDictionary()

    def quietly(equation: Equation) -> Found:
        with strict_arithmetic(), np.errstate(all="ignore"):  # Training names a NaN's cause.
            return measure(equation)

    @functools.wraps(measure)
    def kept(equation: Equation) -> Found:
        if equation not in found:
            # A new thread is outside any trace, tape or strategy that the caller is in.
            with ThreadPoolExecutor(1) as thread:
                found[equation] = thread.submit(quietly, equation).result()
        return found[equation]

    return kept


@dataclasses.dataclass(frozen=True)
class Terrain:
    rates: np.ndarray  # (d,). A step follows these exactly, however long it is.
    other_rate: float  # Steps must be short enough for this one.
    refinement: int  # How many times finer than usual a stable time grid is.
    walls: np.ndarray | None
    scan: Scan | None
    faces: Field | None
    jumps: float  # How many a path expects.
    bank: marks.Bank | None  # For training. The check draws its own.


@once
def terrain(equation: Equation) -> Terrain:
    rates, variation = stiffness.own_rates(equation)
    t, x = equation.probe("t", "x").values()
    x = equation.x0 + (x - equation.x0) / equation.dim**0.5
    jumps = marks.expected_jumps(equation)
    # A step has at most one jump.
    other = max(
        variation, stiffness.fastest_rate(equation, t, x, rates), 2 * jumps / equation.horizon
    )
    refinement = int(np.clip(math.ceil(2 * other * equation.horizon / STEPS), 1, MAX_REFINEMENT))
    bank = marks.draw_bank(equation, [0], 1e-100, 2**22) if equation.jumps else None
    found = walls.find(equation), scan(equation), faces(equation)
    return Terrain(rates, other, refinement, *found, jumps, bank)
