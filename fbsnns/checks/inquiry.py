"""The check at one point: how tight its bounds should be, and its estimates from a table."""

import dataclasses
import math
from typing import NamedTuple

import numpy as np

from fbsnns.checks import allowances, findings, work
from fbsnns.checks.adjoint import Adjoint
from fbsnns.checks.findings import GRADIENT_TOLERANCE, TOLERANCE, Value
from fbsnns.checks.interval import GROUP, Interval
from fbsnns.checks.norms import APART, CLEARANCE
from fbsnns.checks.sample import Need, Sampler, Table

# As shares of the solution's size: the range of the goal for u's bound, and a bound that is wide.
VALUE_GOALS, _WIDE_VALUE = (1e-5, 4e-4), 8e-4
# The same for Du, as shares of its typical size.
_SLOPE_GOALS, _WIDE_SLOPE = (1e-3, 0.01), 0.03
_USEFUL = 0.3  # A bound that is tighter than this share of the correction is of little use.
_FAR_APART = 0.4  # The distance of partners, in deviations, where nearer ones are too noisy.
_MANY = 16  # States. With fewer, differences are as good as derivatives of paths.
# The paths that the adjoint needs do not grow with d, but the cost of each does. So past this many
# states its work grows too, as that of training does.
_COSTLY = 1000


class Slopes(NamedTuple):
    """Derivatives of the network, the `correction` that each needs, and the bound on that."""

    network: np.ndarray
    correction: np.ndarray
    error: np.ndarray
    size: np.ndarray  # What each would be if it moved u as much as the largest does, or ∞.
    noise: np.ndarray  # The part of the `error` that is the estimate's own: sampling and steps.


class Differences(NamedTuple):
    """Du's error from the partners at one distance, in units of each entry's deviation."""

    found: Interval
    missed: np.ndarray  # What it may miss beyond its own bound.
    typical: np.ndarray  # The usual size along the paths of Du's largest entry.
    stretch: float

    @property
    def share(self) -> float:
        return np.max((self.found.bound + self.missed) / self.typical)


@dataclasses.dataclass(frozen=True)
class Inquiry:
    sampler: Sampler
    t: float
    x: np.ndarray
    y: float  # u there, in float64.
    z: np.ndarray
    rate: float  # Its derivative in t.
    deviation: np.ndarray  # (d,): about how far each state moves by T.
    clearance: float  # The time that the noise takes to reach a face.
    moving: np.ndarray  # The entries of x in which Du is estimated. A parameter is one more state.
    judged: np.ndarray  # Which of those must have a tight bound.
    later: float  # How much later some partners start, or 0 if the derivative in t is not wanted.
    least: float  # The least that the solution's size counts as.
    tolerance: float
    adjoint: Adjoint | None  # If paths may be differentiated.

    @property
    def left(self) -> float:
        """The time to T or, if there is none, the problem's time scale."""
        return self.sampler.equation.horizon - self.sampler.equation.clock(self.t)

    @property
    def distances(self) -> tuple[float, float, float]:
        """Of near partners and of far ones in each state, and what the latter is with no face."""
        root, room = len(self.moving) ** 0.5, CLEARANCE * (self.clearance / self.left) ** 0.5
        farthest = _FAR_APART / root**0.5
        return min(APART, room) / root, min(farthest, room / root), farthest

    @property
    def apart(self) -> np.ndarray:
        """How far a near partner starts from x, (d,)."""
        return self.distances[0] * self.deviation * np.isin(np.arange(len(self.x)), self.moving)

    @property
    def concentration(self) -> float:
        """The share of a bias in an unknown direction that falls on one entry of Du.

        Among many states, it is taken to be the share of Du that falls on its largest entry.
        """
        slopes = np.abs(self.z * self.deviation)[self.moving]
        known = len(slopes) > _MANY and self.sampler.simulate.read.trusted and slopes.any()
        return slopes.max() / np.linalg.norm(slopes) if known else 1.0

    def value(self, table: Table) -> Value:
        simulator = self.sampler.simulate
        facts = simulator.equation.sides, simulator.read.trusted, simulator.hedged
        return findings.value_of(table, self.y, self.least, *facts)

    def differences(self, table: Table, value: Value) -> Differences:
        """From the near partners or from the far ones, whichever give the tighter bound."""
        equation, visits = self.sampler.equation, findings.visits_of(table)
        slopes = np.abs(visits.points.z * self.deviation)[:, self.moving]
        # Where no payment reads x, or u is negligible, Du's error is judged beside u's size.
        least = VALUE_GOALS[0] if equation.pays_by_state else TOLERANCE
        typical = np.full(len(self.moving), value.size * (least if value.size > self.least else 1))
        for own in filter(np.any, (self.moving < equation.states, self.moving >= equation.states)):
            largest = findings.average(slopes[:, own].max(1) ** 2, visits.presence) ** 0.5
            typical[own] = np.maximum(typical[own], largest)
        typical[~self.judged] = np.inf
        # Noise smooths the solution in the other states, so a kink lies in those that have none.
        kinked = ~self.judged | self.judged.all() | (not self.sampler.simulate.read.trusted)

        def at(stretch: float) -> Differences:
            rows, (near, _, farthest) = table.stretch == stretch, self.distances
            found, lost, even = findings.differences(table, value, self.moving, rows)
            # The odd part of the bias grows as the square of the distance. Far partners may miss
            # all of the slope, and an error that changes sign between them.
            far = (stretch * near / farthest) ** 2
            thin = allowances.VALUE_TO_GRADIENT * (abs(value.error.mean) + value.gap)
            missed = lost + far * found.significant
            missed += self.concentration * (kinked * even + (stretch > 1) * far**2 * thin)
            found = Interval(*(each / (stretch * near) for each in found))
            return Differences(found, missed / (stretch * near), typical, stretch)

        return min(map(at, np.unique(table.stretch)), key=lambda each: each.share)

    def need(self, table: Table) -> Need:
        value, effort = self.value(table), self.sampler.effort
        error, share = value.error, float(value.error.bound) / value.size
        useful = max(_USEFUL * abs(float(error.mean)), value.gap / 2) / value.size
        goal = np.clip(useful, VALUE_GOALS[0] / max(effort, 1) ** 2, VALUE_GOALS[1] / effort**0.5)
        wide = not share <= min(_WIDE_VALUE / min(effort, 1), self.tolerance)
        own = Need(share / min(goal, self.tolerance / 2), wide, error.is_biased or value.conflict)

        found, missed, typical, stretch = slopes = self.differences(table, value)
        share, useful = slopes.share, np.max(np.abs(found.mean) / typical)
        goal = np.clip(_USEFUL * useful, _SLOPE_GOALS[0] / max(effort, 1) ** 2, _SLOPE_GOALS[1])
        if table.stretch.max() == 1 and share > _SLOPE_GOALS[1]:
            # Where the residual has thin layers, partners that are farther apart have less noise.
            stretch = self.distances[1] / self.distances[0]
        elif self._prefers_adjoint(share / work.OVERTIME):
            return own
        elif share > _WIDE_SLOPE and missed.max() > GROUP * found.bound.max():
            stretch **= 0.5  # Then their bias has taken the place of that noise.
        finer = found.is_biased if own.excess <= share / goal else own.finer
        # If the verdict hangs on the sampling error, it gets twice the usual overtime.
        hangs = share - np.max(found.bound / typical) / 2 < GRADIENT_TOLERANCE < share
        overtime = 2 if hangs else wide or share > _WIDE_SLOPE
        return Need(np.max([own.excess, share / goal]), overtime, finer, stretch)

    def _prefers_adjoint(self, share: float) -> bool:
        """Whether differences whose bound is this `share` of Du's size are too noisy to pursue."""
        return bool(self.adjoint) and len(self.moving) > _MANY and _WIDE_SLOPE < share < math.inf

    def in_space(self, differences: Differences, unseen: np.ndarray) -> Slopes:
        """Du in the `moving` entries. `unseen` is added to its bound, for each deviation.

        The derivatives of paths serve if they are the tighter, and the differences confirm them.
        """
        found, missed, typical, _ = differences
        unit = self.deviation[self.moving]
        if self.adjoint and self._prefers_adjoint(differences.share / 2):
            goals = np.full(len(self.x), np.inf)
            goals[self.moving] = _WIDE_SLOPE * typical / unit
            allowed = self.sampler.budget * work.OVERTIME * max(1, len(self.x) / _COSTLY)
            other = self.adjoint.slopes(self.t, self.x, goals, allowed)
            other = other._replace(mean=other.mean - self.z)
            other = Interval(*(each[self.moving] * unit for each in other))
            slack = other.bound + allowances.AGREEMENT * found.bound
            agree = (np.abs(other.mean - found.mean) <= slack).all()
            if agree and other.bound.max() < found.bound.max():
                found, missed = other, 0 * missed
        parts = found.mean, found.bound + missed + self.concentration * unseen, typical, found.bound
        return Slopes(self.z[self.moving], *(part / unit for part in parts))

    def in_time(self, table: Table, value: Value, unseen: float) -> Slopes:
        """The derivative in t, from partners that start later. On a date it has no bound."""
        if not self.later:
            return Slopes(*np.zeros((5, 1)))
        change, missed, _ = findings.differences(table, value, None)
        # The bias of a one-sided difference is taken to be as large a share as the distance.
        error = (change.bound + missed + APART * abs(change.mean)) / self.later
        error = math.inf if self.t in self.sampler.equation.dates else error + unseen / self.left
        parts = self.rate, change.mean / self.later, error, value.size / self.left, error
        return Slopes(*np.array(parts)[:, None])
