"""What each path of a batch says of the solution at its start.

Let v be the function that is checked, R its residual in the PDE, and D the discount along a path,
times the probability of not having ended. By Dynkin's formula, the solution is

    v + E[ ∫ D R ds + Σ D · (the defect of each date, of each push by a wall, and of T) ],

up to terms of second order in v's error. A defect is what an event gives, less what v expected of
it. The integrand is small where v is good, so any bias of the paths multiplies v's error and not v.

The Feynman-Kac sum along the same path has the same mean, and needs nothing of v. It is far
noisier as a rule, so it mostly serves as an independent test.
"""

import itertools
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import tensorflow as tf

from fbsnns.checks import stopping, work
from fbsnns.checks.driver import Driver
from fbsnns.checks.nonlinearity import is_linear
from fbsnns.checks.readings import Readings
from fbsnns.checks.schedule import MARGIN, Kind, Schedule
from fbsnns.checks.stopping import Offers
from fbsnns.checks.walk import NODES, Stretch, Walk
from fbsnns.equation.event import Points
from fbsnns.equation.times import ARRIVAL
from fbsnns.paths.linearization import STEERED, Curvature
from fbsnns.paths.numerics import Numerics
from fbsnns.paths.residuals import EXACT_TRACE
from fbsnns.value.function import ValueFunction

DYNKIN, FEYNMAN_KAC = 0, 1  # The columns of the two sums.
STRATA = 16  # Of a path's time, unless the coefficients need more. u may change much over so many.
_BISECTIONS = 7
_GOLDEN = (5**0.5 - 1) / 2


class Outcome(NamedTuple):
    """A row for each path."""

    sums: np.ndarray  # (rows, 2): two estimates of the solution at the path's start.
    gaps: np.ndarray  # (rows, 2): their duality gaps.
    mismatch: np.ndarray  # How far a trusted u jumps at T, discounted. It should not.
    earned: np.ndarray  # The Feynman-Kac sum of a path that nobody stops, without the hedge.
    hedge: np.ndarray
    alternating: np.ndarray  # The residuals' sum with alternating signs, which is mostly noise.
    late: np.ndarray  # The sum of the defects' sizes in the last quarter of the time.
    decisive: np.ndarray  # The time of its most surprising payment.
    end: np.ndarray  # (rows, d)
    alive: np.ndarray
    discount: np.ndarray
    worth: np.ndarray  # What it is paid at the end, discounted.


class Visits(NamedTuple):
    """A random point of each path."""

    points: Points
    presence: np.ndarray  # As the points' weight, but neither discounted nor stopped.
    parabolic: np.ndarray
    misfit: np.ndarray  # The residual there, times the time left to the end of its span.


class Batch(NamedTuple):
    outcome: Outcome
    visits: Callable[[], Visits]  # They cost one more residual for each path.


class Simulator:
    """With `trusted`, the form of u is exact at T, on dates and on the faces of a domain."""

    def __init__(self, numerics: Numerics, u: ValueFunction, trusted: bool) -> None:
        self.equation = equation = numerics.equation
        self.events, self._choice = numerics.scheme.events, numerics.scheme.choice
        self.read = read = Readings(numerics, u, trusted)
        # On a face, nothing measures the defect of a u that is not trusted.
        self.by_residual = trusted or not any(e.continuous and not e.is_choice for e in self.events)
        # A path reaches the region of exercise at its boundary, unless it can jump or must wait.
        moved = equation.is_nonlocal or equation.instants
        self.stops_on_arrival = bool(self._choice and self._choice.continuous and not moved)
        self._settles = np.array([*equation.instants, *u.facts.layer_dates])
        self._arrivals = np.array(u.facts.arrivals)
        self._steps_at_breaks = u.facts.constrains or not trusted
        # Paths that need no u are far quicker without it, and then their sum is only a test.
        self.hedged = not (trusted and is_linear(equation))
        field = read.field if self.hedged else lambda t, x: 0 * t
        self.costs = work.step_cost(equation, u, self.hedged), work.residual_cost(equation, u)
        curved = not trusted or equation.control
        curvature = Curvature.ALONG_GRADIENT if curved else Curvature.NONE
        # With no horizon the steps are long, and an unstable state needs all of its control.
        reach = u.facts.x_scale + np.float64(np.inf if equation.endless else 0)
        self.walk = Walk(numerics.scheme, read.field, field, curvature, reach)

    def compile(self, xla: bool) -> None:
        read = self.read
        for each in (self.walk, read.value, read.continuing, read.residual):
            each.graph.xla = xla

    def cost(self, schedule: Schedule, residuals: bool) -> float:
        """The work of a batch, were no path to end early."""
        points = np.count_nonzero(schedule.weight) * (residuals and self.by_residual)
        return schedule.t.size * self.costs[0] + points * self.costs[1]

    def __call__(
        self,
        schedule: Schedule,
        start: np.ndarray,
        driver: Driver,
        change: float = STEERED,
        residuals: bool = True,
    ) -> Batch:
        """Without `residuals`, only the Feynman-Kac sum has a meaning, and it costs less."""
        residuals &= self.by_residual
        tally = _Tally(self, schedule, start, driver, residuals)
        for stretch in self.walk(schedule, start, driver, change, self.events, not residuals):
            tally.add(stretch)
        return tally.closed(stretch)

    def residual(
        self,
        t: np.ndarray,
        x: np.ndarray,
        scale: np.ndarray,
        step: np.ndarray,
        path: np.ndarray,
        driver: Driver,
    ) -> tuple[np.ndarray, ...]:
        """As in `Readings`. Points of the same `step` and `path` share their random numbers."""
        paths, motions = driver.layout.paths, self.equation.diffusion.motions
        labels, index = np.unique(step * paths + path, return_inverse=True)
        shape = len(labels), 3, motions * (motions > EXACT_TRACE)
        signs = 2 * driver.generator(4, labels[0]).integers(2, size=shape, dtype="i1")[index] - 1
        # The strata of a nonlocal term turn by the golden ratio along a path, which evens out their
        # noise. Those of its second estimate lie halfway between the first's.
        turn = driver.generator(8).random(paths)[path] + _GOLDEN * step / 2
        turns = itertools.cycle([turn % 1, (turn + 0.5) % 1])
        nodes = [each.quadrature(lambda: tf.constant(next(turns)), NODES) for each in self.events]
        nodes = [each if each is None else np.moveaxis(each.numpy(), 2, 0) for each in nodes]
        return self.read.residual(t[:, None], x, scale[:, None], signs, nodes)

    def before(self, t: np.ndarray, x: np.ndarray, first: np.ndarray | bool = False) -> np.ndarray:
        """u's limit (n,) on coming to a date. A path that starts there is `first`, and has u."""
        read, t = self.read, t[:, None]
        arrives = self._near(t[:, 0], self._arrivals) & ~np.asarray(first)
        settled = first | read.trusted & self._near(t[:, 0], self._settles) & ~arrives
        found, t = np.empty_like(t), t - ARRIVAL[0] * self.equation.horizon * arrives[:, None]
        if (rows := settled).any():
            found[rows] = read.value(t[rows], x[rows])
        if (rows := ~settled & (arrives | read.trusted)).any():
            found[rows] = read.continuing(t[rows], x[rows])[0]
        if (rows := ~settled & ~(arrives | read.trusted)).any():
            found[rows] = read.limit(t[rows], x[rows], -1)
        return found[:, 0]

    def after(self, t: np.ndarray, x: np.ndarray) -> np.ndarray:
        """The continuation value (n,) on leaving a date."""
        read, t = self.read, t[:, None]
        return (read.continuing(t, x)[0] if read.trusted else read.limit(t, x, 1))[:, 0]

    def may_step(self, t: np.ndarray) -> np.ndarray:
        """Whether u may jump at a break. At a date or at an end, that is measured anyway."""
        edges = np.array([0, *self.equation.dates, self.equation.horizon])
        return self._steps_at_breaks & ~self._near(t, edges)

    def is_open(self, t: np.ndarray) -> np.ndarray:
        """Whether the holder may stop at these times."""
        choice = self._choice
        return np.isin(t, choice.dates if choice else ()) | bool(choice and choice.continuous)

    def _near(self, t: np.ndarray, times: np.ndarray) -> np.ndarray:
        times, margin = np.sort(times), MARGIN * self.equation.horizon
        return np.searchsorted(times, t + margin) > np.searchsorted(times, t - margin)


class _Tally:
    """The sums of one batch, while its steps come in."""

    def __init__(
        self,
        simulator: Simulator,
        schedule: Schedule,
        start: np.ndarray,
        driver: Driver,
        residuals: bool,
    ) -> None:
        self._simulator, self._schedule, self._driver = simulator, schedule, driver
        self._read, self._residuals, self._t0 = simulator.read, residuals, schedule.t[0]
        self._offers: list[Offers] = []
        # Dynkin's sum begins with the function whose changes its defects measure.
        dated = schedule.begun & (schedule.kind == Kind.DATE)[:, None] & (schedule.t == self._t0)
        self._total = self._read.continuing(self._t0[:, None], start)[0][:, 0]
        if (rows := dated.any(0)).any():
            self._total[rows] = simulator.before(self._t0[rows], start[rows], True)
        self._y0 = self._total.copy()
        self._alternating, self._late, self._surprise, self._decisive = np.zeros((4, len(start)))
        self._choose_visits(start)

    def _choose_visits(self, start: np.ndarray) -> None:
        """One of each path's random times. With no horizon, the early ones are the likelier."""
        schedule, equation, n = self._schedule, self._simulator.equation, self._driver.layout.paths
        odds = schedule.weight[:, :n] * np.exp(
            -schedule.t[:, :n] / equation.horizon * equation.endless
        )
        totals = odds.cumsum(0)
        self._visit = (totals < self._driver.generator(5).random(n) * totals[-1]).sum(0)
        own = self._visit, np.arange(n)
        # The weights of a path's times add up to its length only in the mean.
        length = (schedule.end[-1] - schedule.t[0])[:n] / schedule.weight[:, :n].sum(0)
        self._visit_weight = np.nan_to_num(length * schedule.weight[own] * totals[-1] / odds[own])
        self._visited, self._visit_discounts = start[:n].copy(), np.zeros((2, n))

    def add(self, stretch: Stretch) -> None:
        own, nodes = self._schedule.part(stretch.steps), stretch.nodes
        discount = nodes.discount[:-1]
        lives = own.begun & (discount != 0)
        integral = self._integral(stretch, own, lives) if self._residuals else 0 * own.t
        edges, before = self._edges(stretch, own, lives)
        defects = np.where(lives, discount * (stretch.defect + edges + integral), 0)
        so_far = self._total + defects.cumsum(0) - defects
        self._total = self._total + defects.sum(0)
        self._collect_offers(stretch, own, lives, so_far, before)

        parity = np.cumsum(self._schedule.kind == Kind.FIRST_HALF)[stretch.steps] % 2
        self._alternating += (2 * parity - 1) @ np.where(lives, discount * integral, 0)
        self._late += (np.abs(defects) * (4 * own.t > 3 * self._schedule.end[-1])).sum(0)
        surprise = np.abs(discount * (stretch.paid - (1 - stretch.survival) * self._y0))
        self._note(np.nan_to_num(surprise), own.end)
        step = self._visit - stretch.steps.start
        rows = np.flatnonzero((step >= 0) & (step < len(own.kind)))
        self._visited[rows] = nodes.x[step[rows], rows]
        self._visit_discounts[:, rows] = discount[step[rows], rows], nodes.alive[step[rows], rows]

    def _note(self, surprise: np.ndarray, times: np.ndarray) -> None:
        most = surprise.argmax(0), np.arange(surprise.shape[1])
        self._decisive = np.where(surprise[most] >= self._surprise, times[most], self._decisive)
        self._surprise = np.maximum(surprise[most], self._surprise)

    def _integral(self, stretch: Stretch, own: Schedule, lives: np.ndarray) -> np.ndarray:
        """Each step's term of the integral of the residual, before its discount."""
        found, (path, coarse) = np.zeros_like(own.t), self._driver.layout
        step, row = at = np.nonzero(lives & (own.weight > 0))
        if len(row):
            # A twin's stencil is twice as long, so that its bias is measured with the paths'.
            scale = np.minimum(own.left[at], STRATA * own.weight[at]) * (1 + coarse[row])
            points = own.t[at], stretch.nodes.x[at], scale, stretch.steps.start + step, path[row]
            found[at] = own.weight[at] * self._simulator.residual(*points, self._driver)[0][:, 0]
        return found

    def _edges(
        self, stretch: Stretch, own: Schedule, lives: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        """The defects of dates and breaks, and u just before each date. That is NaN elsewhere."""
        simulator, x = self._simulator, stretch.nodes.x
        defects, before = np.zeros_like(own.t), np.full_like(own.t, np.nan)
        if not self._residuals:
            return defects, before
        if (at := lives & (own.kind == Kind.DATE)[:, None]).any():
            before[at] = simulator.before(own.end[at], x[:-1][at], (own.t == self._t0)[at])
            later = _times(stretch.survival[at], simulator.after(own.end[at], x[1:][at]))
            defects[at] = stretch.paid[at] + later - before[at]
        if (at := lives & (own.kind == Kind.BREAK)[:, None] & simulator.may_step(own.t)).any():
            point = (own.t + own.end)[at][:, None] / 2, x[:-1][at]
            defects[at] = (self._read.limit(*point, 1) - self._read.limit(*point, -1))[:, 0]
        return defects, before

    def _collect_offers(
        self,
        stretch: Stretch,
        own: Schedule,
        lives: np.ndarray,
        so_far: np.ndarray,
        before: np.ndarray,
    ) -> None:
        """An offer at a node comes before that node's residual, for a stop ends the integral."""
        nodes, offers = stretch.nodes, stretch.offers
        if (at := lives & self._simulator.is_open(own.t)).any():
            fields = np.zeros((5, *at.shape))
            read = self._read.continuing(own.t[at][:, None], nodes.x[:-1][at])
            fields[:4, at] = np.hstack(read).T[[1, 0, 2, 3]]
            if self._simulator.stops_on_arrival:
                self._move_to_boundary(fields, own.t, nodes.x[:-1], at)
            offers = [(1, fields), *offers]
        for side, (reward, continuation, worthwhile, taken, hedge) in offers:
            offered, discount = lives & (worthwhile > 0), nodes.discount[:-1]
            expected = np.where(np.isnan(before), continuation, before)
            dynkin = so_far + discount * (reward - expected)
            hedged = (nodes.earned - nodes.hedge)[:-1]
            hedged += discount * (reward - hedge * self._simulator.hedged)
            kept, sums = np.flatnonzero(offered.any(1)), np.stack([dynkin, hedged], -1)
            chances = offered[kept], taken[kept] > 0, sums[kept]
            self._offers.append(Offers(stretch.steps.start + kept, side + 0 * kept, *chances))

    def _move_to_boundary(
        self, fields: np.ndarray, t: np.ndarray, x: np.ndarray, is_open: np.ndarray
    ) -> None:
        """Where a step has entered the region of exercise, take its defect on the boundary.

        u may meet the reward there less well than inside. The point is found by bisection.
        """
        reward, continuation, worthwhile, taken, _ = fields
        stops = (worthwhile > 0) & (taken > 0)
        step, row = np.nonzero(stops[1:] & ~stops[:-1] & is_open[:-1])
        points = np.concatenate([t[..., None], x], -1)
        outer, inner = points[step, row], points[step + 1, row]
        defect = (reward - continuation)[step + 1, row]
        for _ in range(_BISECTIONS * bool(len(row))):
            middle = (outer + inner) / 2
            value, paid, *rule = self._read.continuing(middle[:, :1], middle[:, 1:])
            inside = np.logical_and(*rule)
            outer, inner = np.where(inside, outer, middle), np.where(inside, middle, inner)
            defect = np.where(inside[:, 0], (paid - value)[:, 0], defect)
        continuation[step + 1, row] = reward[step + 1, row] - defect

    def closed(self, last: Stretch) -> Batch:
        """With what the paths are worth at the end: the payoff at T, and u at any other time."""
        simulator, read, t = self._simulator, self._read, self._schedule.end[-1]
        x, discount, alive, earned, hedge = (each[-1] for each in last.nodes)
        if simulator.equation.endless or t[0] < simulator.equation.horizon:
            worth = expected = limit = simulator.before(t, x)
        else:
            worth, ending = (each[:, 0] for each in read.payoffs(x))
            limit = read.limit(t[:, None], x, -1)[:, 0]
            # The measured limit is noisy beside a step of the payoff, so the form's is preferred.
            expected = ending if read.trusted else limit
        self._note(np.nan_to_num(np.abs(discount * (worth - self._y0)))[None], t[None])
        earned = earned + _times(discount, worth)
        whole = np.stack([self._total + _times(discount, worth - expected), earned - hedge], 1)
        sums, gaps, stop = stopping.stopped(self._offers, whole)
        if not self._residuals:
            sums[:, DYNKIN], gaps[:, DYNKIN] = sums[:, FEYNMAN_KAC], gaps[:, FEYNMAN_KAC]
        outcome = Outcome(
            sums,
            gaps,
            _times(discount * np.isinf(stop) * self._residuals, expected - limit),
            earned,
            hedge,
            self._alternating,
            self._late,
            self._decisive,
            x,
            alive,
            discount,
            _times(discount, worth),
        )
        return Batch(outcome, lambda: self._visits(stop))

    def _visits(self, stop: np.ndarray) -> Visits:
        rows, x = np.arange(len(self._visit)), self._visited
        t, left = self._schedule.t[self._visit, rows], self._schedule.left[self._visit, rows]
        residual, y, z, parabolic = self._simulator.residual(
            t, x, left, 0 * rows, rows, self._driver
        )
        discounted, alive = self._visit_weight * self._visit_discounts
        points = Points(t[:, None], x, y, z, discounted * (self._visit < stop[rows]))
        presence = discounted if self._simulator.equation.endless else alive
        return Visits(points, presence, parabolic, residual[:, 0] * left)


def _times(weight: np.ndarray, values: np.ndarray) -> np.ndarray:
    """A path that has ended adds nothing, even a NaN."""
    return np.where(weight == 0, 0, weight * values)
