"""The time steps of a batch of paths, and the random times at which the residual is taken.

Dates and discontinuities in time cut the horizon into spans. Each span is divided into strata, and
each path draws one time in each stratum, so the quadrature in t is unbiased however thin a layer
of the residual is. The strata are short at the start of a span, and far shorter at its end, where
kinks and steps form.

A path takes two equal steps from each of its times to the next. Its coarse twin takes one, and
waits during the other.
"""

import enum
import itertools
import math
from typing import NamedTuple

import numpy as np

from fbsnns.equation.times import SAME_TIME
from fbsnns.paths.grid import TimeGrid

# Within this share of the horizon from a date, u may already be on the date's other side.
MARGIN = 4 * SAME_TIME


class Kind(enum.IntEnum):
    FIRST_HALF = enum.auto()
    SECOND_HALF = enum.auto()
    LAST_HALF = enum.auto()  # A second half that ends its span.
    DATE = enum.auto()  # A step of no length, in which a date's events act.
    BREAK = enum.auto()  # The brief step across a discontinuity of the coefficients.


class Schedule(NamedTuple):
    """`kind` is (steps,), and the other fields are (steps, rows)."""

    kind: np.ndarray
    t: np.ndarray
    end: np.ndarray
    begun: np.ndarray  # False for the steps before a row's own start, which have no length.
    weight: np.ndarray  # Of the residual at t, in the integral over time.
    left: np.ndarray  # The time from t to the end of its span.

    def part(self, steps: slice) -> "Schedule":
        return Schedule(*(field[steps] for field in self))


def schedule(
    grid: TimeGrid,
    start: np.ndarray,
    strata: int,
    refinement: int,
    power: int,
    rng: np.random.Generator,
    path: np.ndarray,
    coarse: np.ndarray,
) -> Schedule:
    """From each row's `start`. Rows with the same `path` draw the same random numbers.

    The spans share about so many `strata`, and each of those is divided by the `refinement`. For
    an even angle a in (0, π/2), the share of a span that is left is cos(a) to this `power`.
    """
    brackets, first, zero = grid.brackets().ravel(), start.min(), np.zeros((1, len(start)))
    edges = np.unique([first, *brackets, *grid.dates, grid.horizon])
    edges = edges[edges >= first]
    brief = np.searchsorted(np.sort(brackets), edges, "right") % 2 == 1
    positions = np.interp(edges, grid.knots, grid.positions)
    shares = np.diff(positions) / (1 - positions[0])
    dates, instants, parts = set(grid.dates), set(grid.instants), []

    def single(kind: Kind, t: float, end: float, begun: np.ndarray) -> Schedule:
        times = np.maximum(start, [[[t]], [[end]]])
        return Schedule(np.array([kind]), times[0], times[1], begun[None], zero, zero)

    for i, (low, high) in enumerate(itertools.pairwise(edges.tolist())):
        if low in instants:
            parts.append(single(Kind.DATE, low, low, start <= low))
        elif low in dates and low > first:  # Its events act in the step that ends on it.
            parts.append(single(Kind.DATE, math.nextafter(low, 0), low, start < low))
        if high in dates and high not in instants:
            high = math.nextafter(high, 0)
        if brief[i]:
            parts.append(single(Kind.BREAK, low, high, start <= low))
        else:
            count = refinement * max(1, round(strata * shares[i]))
            uniform = rng.random((count, path.max() + 1))[:, path]
            parts.append(_span(grid, np.maximum(start, [[low], [high]]), uniform, coarse, power))
    return Schedule(*map(np.concatenate, zip(*parts, strict=True)))


def _span(
    grid: TimeGrid, ends: np.ndarray, uniform: np.ndarray, coarse: np.ndarray, power: int
) -> Schedule:
    """Between each row's two `ends`. The `uniform` numbers place a time in each stratum."""
    low, high = ends
    count, margin = len(uniform), MARGIN * grid.horizon
    angle = np.pi / 2 * (np.arange(count)[:, None] + uniform) / count
    first, last = np.interp(ends, grid.knots, grid.positions)
    position = last - (last - first) * np.cos(angle) ** power
    paces = np.diff(grid.knots) / np.diff(grid.positions)
    pace = paces[np.searchsorted(grid.positions[1:-1], position)]
    times = np.interp(position, grid.positions, grid.knots).clip(low + margin, high - margin)
    roomy = high - low > 2 * margin
    nodes = np.vstack([low, np.where(roomy, times, low), high])
    t = np.repeat(nodes[:-1], 2, 0)
    t[1::2] += ~coarse * np.diff(nodes, axis=0) / 2
    weight = np.zeros_like(t)
    speed = power * np.cos(angle) ** (power - 1) * np.sin(angle)
    weight[2::2] = roomy * pace * (last - first) * speed * np.pi / 2 / count
    kind = np.array([Kind.FIRST_HALF, Kind.SECOND_HALF] * count + [Kind.FIRST_HALF, Kind.LAST_HALF])
    begun = np.broadcast_to(high > low, t.shape)
    return Schedule(kind, t, np.vstack([t[1:], high]), begun, weight, high - t)
