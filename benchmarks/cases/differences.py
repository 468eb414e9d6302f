"""Finite differences in one state, as a reference for equations that are constant in t by pieces.

It solves u_t + drift u_s + ½ variance u_ss + rate (u(s + jump) − u) − discount u + source = 0 by
implicit Euler steps. Barriers, kinks and jumps must fall on whole multiples of the cell.
"""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np
from scipy import linalg

Values = np.ndarray | float
_CELLS = 500  # To either side of the start.


class Coefficients(NamedTuple):
    drift: Values
    variance: Values
    discount: float = 0.0
    source: Values = 0.0
    rate: Values = 0.0
    jump: Values = 0.0
    reward: Values = -np.inf  # u is at least this.
    outside: np.ndarray | bool = False  # Where u is `boundary`.
    boundary: Values = 0.0
    # Past this cell Péclet number, diffusion is added. A drift that reads u_s is stable only at 1.
    peclet: float = 1.0


Equation = Callable[[float, np.ndarray, np.ndarray], Coefficients]  # Of t, s and u_s.


def solve(
    equation: Equation,
    terminal: Callable[[np.ndarray], np.ndarray],
    times: Sequence[float],
    cell: float,
    parts: int = 1,
    steps: int = 300,
) -> np.ndarray:
    """u, u_s and u_t at t = 0 and s = 0. The `times` are 0, the breaks and T.

    Each cell is cut into `parts`, so that a strong drift needs less added diffusion. Each piece of
    time takes so many `steps`. A control lags one step behind u, so a strong one needs more.
    """
    coarse, fine = (_on_one_grid(equation, terminal, times, cell, parts, steps, k) for k in (1, 2))
    return (4 * fine - coarse) / 3  # The error is of the order of cell² + step.


def _on_one_grid(
    equation: Equation,
    terminal: Callable[[np.ndarray], np.ndarray],
    times: Sequence[float],
    cell: float,
    parts: int,
    steps: int,
    finer: int,
) -> np.ndarray:
    middle, h = _CELLS * parts * finer, cell / (parts * finer)
    s = np.arange(-middle, middle + 1) * h
    u = terminal(s)
    for start, end in zip(times[-2::-1], times[:0:-1], strict=True):
        # Short steps follow each break, where u is rough.
        for step in np.diff(np.linspace(0, 1, steps * finer**2 + 1) ** 2) * (end - start):
            c = equation((start + end) / 2, s, np.gradient(u, h))
            later = np.maximum(u, c.reward)
            spread, carry = (step * part + 0 * s for part in (c.variance / h**2, c.drift / h))
            spread = np.maximum(spread, np.abs(carry) / c.peclet)
            up, down, own = (spread + carry) / 2, (spread - carry) / 2, spread + step * c.discount
            jumps = c.rate * (np.interp(s + c.jump, s, later) - later)
            right = np.where(c.outside, c.boundary, later + step * (c.source + jumps))
            fixed = c.outside | (np.abs(s) == s[-1])
            up, down, own = (np.where(fixed, 0, part) for part in (up, down, own))
            bands = np.array([-np.roll(up, 1), 1 + own, -np.roll(down, -1)])
            u = np.maximum(linalg.solve_banded((1, 1), bands, right), c.reward)
    slope = (u[middle + 1] - u[middle - 1]) / (2 * h)
    return np.array([u[middle], slope, (later[middle] - u[middle]) / step])
