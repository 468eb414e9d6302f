"""A second opinion on u and its derivatives at some points, from fresh paths.

It needs no reference. One sample gives the error of u and of Du, and `inquiry` reads them off.
The parts of the error that no sum along a path shows are measured at points of the same paths.
"""

import dataclasses
import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import tensorflow as tf

from fbsnns.backend.derivatives import Jet
from fbsnns.backend.precision import strict_arithmetic
from fbsnns.checks import allowances, branching, fading, findings, minimization, norms
from fbsnns.checks.adjoint import Adjoint
from fbsnns.checks.defects import Visits
from fbsnns.checks.findings import Value
from fbsnns.checks.inquiry import VALUE_GOALS, Differences, Inquiry, Slopes
from fbsnns.checks.interval import Interval, quantile
from fbsnns.checks.nonlinearity import is_linear, second_order
from fbsnns.checks.optimality import Rivals
from fbsnns.checks.pilot import pilot
from fbsnns.checks.sample import Need, Sampler, Starts, Table, joined, rows_of
from fbsnns.equation import audit
from fbsnns.equation.event import Points
from fbsnns.paths.linearization import steers_noise
from fbsnns.paths.noise import Purpose
from fbsnns.paths.numerics import Numerics
from fbsnns.value.function import ValueFunction

EXERCISE, REMAINDER = "exercise", "remainder"  # The names of two parts of the error.
# A policy's cost is only compared with u. These are the goal for its bound, and a wide one.
_ROLLOUT, _WIDE_ROLLOUT = 2e-3, 0.04
_NEGLIGIBLE = 1e-3  # The solution's size at any point is at least this share of u at x0.
_POINTS = 16, 2048  # At which the second-order term is measured: for each start, and in all.


@dataclasses.dataclass(frozen=True)
class PointEstimate:
    """`y` is the network's, and the truth is `correction` above it."""

    y: float
    correction: float
    parts: dict[str, float]
    gradient: Slopes  # In the `checked` states.
    checked: np.ndarray  # The indices of all states but the discrete ones.
    slopes: np.ndarray  # The network's Du, in all states.
    sensitivities: Slopes | None  # In t, and then in the parameters.
    size: float
    backward: float  # The share of the time in which the equation is not parabolic.
    column: int  # Of the sum that was used.
    plain: Interval  # u by the Feynman-Kac sum alone.


class _Result(NamedTuple):
    """What the sample has shown at one point."""

    inquiry: Inquiry
    table: Table
    value: Value
    differences: Differences


class Estimator:
    """With `trusted`, the form of u is exact at T, on dates and on the faces of a domain."""

    def __init__(
        self,
        numerics: Numerics,
        u: ValueFunction,
        trusted: bool,
        seed: int,
        effort: float,
        xla: bool,
    ) -> None:
        self.numerics, self.equation, self.u = numerics, numerics.equation, u
        self.sampler = Sampler(numerics, u, trusted, seed, effort, xla)
        self.read, self.adjoint = self.sampler.simulate.read, Adjoint(self.sampler)
        self._rivals: tuple[tuple[float, ...], Rivals] | None = None

    def rivals(self, t: float, x: np.ndarray) -> Rivals | None:
        """The routes from a point, unless u is no optimum or is proved to be the only one."""
        search, key = self.numerics.search, (self.sampler.seed, t, *x)
        if not search or search.convex:
            return None
        if not self._rivals or self._rivals[0] != key:
            self._rivals = key, Rivals(self.numerics, self.read.settled, t, x, self.sampler.seed)
        return self._rivals[1]

    def warm_up(self) -> None:
        """Trace the graphs, which another thread can do while the network trains."""
        with strict_arithmetic(), np.errstate(all="ignore"):
            self.sampler.warm_up()
            self.rivals(0.0, self.equation.x0)

    def estimate(
        self, t: np.ndarray, x: np.ndarray, tolerance: float | None, sensitive: bool
    ) -> Sequence[PointEstimate | None]:
        """At the points (m,) and (m, d). Each is None if paths with no horizon do not fade.

        With `sensitive`, the derivatives in t and in the parameters are estimated too.
        """
        sampler, equation = self.sampler, self.equation
        sampler.restart(len(t))
        unfaded = fading.cut_off(sampler, x) if equation.endless else 0.0
        if math.isinf(unfaded):
            return [None] * len(t)
        jet = Jet(self.u, tf.constant(t[:, None], self.u.dtype), tf.constant(x, self.u.dtype))
        inquiries = self._inquiries(t, x, jet, tolerance or 1.0, sensitive)
        later, apart = ([getattr(each, name) for each in inquiries] for name in ("later", "apart"))
        starts = Starts(t, x, np.array(later), np.array(apart))
        tables, results = sampler.gather(starts, lambda i, table: inquiries[i].need(table)), []
        for inquiry, table in zip(inquiries, tables, strict=True):
            value = inquiry.value(table)
            results.append(_Result(inquiry, table, value, inquiry.differences(table, value)))

        visits = joined(map(findings.visits_of, tables))
        # The paths that were pushed far out may leave the domain of a user's table.
        usual = np.concatenate([table.weights.ravel() for table in tables]) >= 1
        seen = rows_of(visits.points, usual & (visits.points.weight > 0))
        audit.along_paths(equation, seen.t, seen.x, self.read.field)
        shared, networks = self._shared_parts(visits.points), jet.y.numpy()[:, 0].tolist()
        return [
            self._concluded(result, y, shared, unfaded, share, bend, sensitive)
            for result, y, share, bend in zip(
                results, networks, *self._second_order(results, visits), strict=True
            )
        ]

    def rollout(self, start: PointEstimate) -> Interval:
        """The cost of a control problem's policy from x0, by the Feynman-Kac sum alone."""
        t, x = np.zeros(1), self.equation.x0[None]
        y = self.read.value(t[:, None], x).item()

        def need(found: Interval) -> Need:
            share = found.bound / start.size
            return Need(share / _ROLLOUT, not share < _WIDE_ROLLOUT, found.is_biased)

        if need(start.plain).excess <= 1:
            return start.plain
        refinement = self.sampler.refinement
        (table,) = self.sampler.gather(
            Starts(t, x, t, 0 * x), lambda _, table: need(findings.plain_value(table, y)), False
        )
        self.sampler.refinement = refinement  # The plain sum needs shorter steps than Dynkin's.
        return findings.plain_value(table, y)

    def _inquiries(
        self, t: np.ndarray, x: np.ndarray, jet: Jet, tolerance: float, sensitive: bool
    ) -> list[Inquiry]:
        """It runs the pilot, on events that share no sample with training."""
        sampler, equation, grid = self.sampler, self.equation, self.sampler.grid
        y = self.read.value(t[:, None], x)
        size = max(np.abs(y).mean(), fading.LEAST_SIZE * self.u.facts.g_scale)
        error = size * min(VALUE_GOALS[1] / sampler.effort**0.5, tolerance) / 4
        sampler.simulate.events = tuple(
            event.for_check(equation, [sampler.seed, int(Purpose.CHECK)], error, sampler.effort)
            for event in self.numerics.scheme.events
        )
        deviations, discrete, recorded = pilot(sampler, t, x)
        discrete[list(self.u.facts.flags)] = True
        is_state = np.arange(equation.dim) < equation.states
        moving = np.flatnonzero(np.where(is_state, ~discrete | discrete[is_state].all(), sensitive))
        clearances = self.read.clearance(*map(tf.constant, (t[:, None], x, y))).numpy()
        edges = np.sort([*grid.brackets().ravel(), *grid.dates, grid.horizon])
        later = norms.APART**2 * (edges[np.searchsorted(edges, t, "right")] - t)
        least = _NEGLIGIBLE * abs(self.read.value(np.zeros((1, 1)), equation.x0[None]).item())
        z, rates = (each.numpy().astype(float) for each in (jet.z, jet.rate))
        return [
            Inquiry(
                sampler,
                t[i],
                x[i],
                y[i, 0],
                z[i],
                rates[i, 0],
                deviations[i],
                clearances[i, 0],
                moving,
                ~recorded[moving],
                later[i] * (sensitive and not equation.endless),
                least,
                tolerance,
                self.adjoint if self.numerics.differentiable and len(t) == 1 else None,
            )
            for i in range(len(t))
        ]

    def _shared_parts(self, points: Points) -> dict[str, float]:
        """The parts of the error that are measured once, on the paths from all the points."""
        parts = {
            name: quantile(len(points.t)) * error
            for event in self.sampler.simulate.events
            for name, error in event.standard_errors(self.read.field, points).items()
        }
        if control := self.equation.control:
            gap = minimization.gap(control, self.read.field, points, self.sampler.seed)
            parts[minimization.PART] = allowances.MINIMIZATION * gap
        return parts

    def _second_order(
        self, results: list[_Result], visits: Visits
    ) -> tuple[np.ndarray, np.ndarray]:
        """For each start: Du's relative error along its paths, and what linearising misses."""
        equation, m = self.equation, len(results)
        if is_linear(equation) or not visits.points.weight.sum() > 0:
            return np.zeros(m), np.zeros(m)
        inquiries, tables, values, differences = zip(*results, strict=True)
        misfits, hedges = np.transpose(list(map(findings.misfit, tables, values)))
        shares = np.nan_to_num(misfits / hedges, posinf=0)
        corrections = np.array([value.error.mean for value in values])
        if self.numerics.search:  # A control may act where no noise does.
            surely = [
                np.max((np.abs(found.mean) - found.bound - missed) / typical)
                for found, missed, typical, _ in differences
            ]
            hidden = norms.hidden_share(self.sampler, visits, values[0].column)
            shares = np.maximum(shares, np.maximum(surely, hidden))
        shares, count = np.minimum(shares, 1), max(_POINTS[0], _POINTS[1] // m)
        own = [findings.visits_of(table).points for table in tables]
        masses = np.array([each.weight.mean() for each in own])
        own = [each if mass else visits.points for each, mass in zip(own, masses, strict=True)]
        points = joined(rows_of(each, each.drawn(count)) for each in own)
        times = np.transpose([(each.t, each.left) for each in inquiries])
        error, share, start, left = (
            each.repeat(count)[:, None] for each in (np.hypot(misfits, corrections), shares, *times)
        )
        error *= np.sqrt(1 - (points.t - start) / left * (not equation.endless))
        terms = second_order(equation, self.read.field, points, error, share)
        bends = np.where(masses > 0, masses * terms.reshape(m, count).mean(1), 0)
        if equation.hessian and not steers_noise(equation):
            bends += allowances.UNSTEERED * np.abs(corrections)
        return shares, allowances.NONLINEARITY * bends

    def _concluded(
        self,
        result: _Result,
        network: float,
        shared: dict[str, float],
        unfaded: float,
        share: float,
        bend: float,
        sensitive: bool,
    ) -> PointEstimate:
        """`network` is u in its own type. `share` and `bend` are those of `_second_order`."""
        (inquiry, table, value, differences), equation = result, self.equation
        unseen, outcomes, visits = dict(shared), table.outcomes, findings.visits_of(table)
        if equation.endless:
            # If the defects fade at all, those beyond the last time are below these.
            unseen[REMAINDER] = findings.path_mean(table, outcomes.late) + unfaded * value.size
        if fork := next((event for event in self.sampler.simulate.events if event.forks), None):
            unseen[EXERCISE] = branching.gap(self.sampler, inquiry.t, inquiry.x, fork, value)
        elif equation.sides:
            unseen[EXERCISE] = value.gap
        carried, bent = (allowances.VALUE_TO_GRADIENT * v for v in (sum(unseen.values()), bend))
        # Evaluating a policy is Newton's step, which leaves Du no further off than it was.
        most = allowances.NONLINEARITY * share if self.numerics.search else math.inf
        slopes = inquiry.in_space(
            differences, carried + np.minimum(bent, most * differences.typical)
        )
        is_state = inquiry.moving < equation.states
        others = joined([inquiry.in_time(table, value, carried + bent), rows_of(slopes, ~is_state)])
        paid = findings.path_mean(table, outcomes.earned**2) ** 0.5
        own = {
            "sampling": float(value.error.sampling),
            "time_steps": float(value.error.time_steps),
            "nonlinearity": float(bend),
            # The form of u holds the constants of the payments in its own type.
            "rounding": allowances.ROUNDING * float(np.finfo(self.u.dtype).eps) * paid,
        }
        return PointEstimate(
            network,
            float(inquiry.y - network + value.error.mean),
            own | unseen,
            rows_of(slopes, is_state),
            inquiry.moving[is_state],
            inquiry.z[: equation.states],
            others if sensitive else None,
            value.size,
            findings.average(1 - visits.parabolic[:, 0], visits.presence),
            value.column,
            findings.plain_value(table, inquiry.y),
        )
