"""A second opinion on u and Du at one point, from fresh paths. It needs no reference.

The paths are steered, so errors in the network count at second order only. Two sums along them
estimate the network's error: the hedged Feynman-Kac sum, and the integral of the PDE's residual.
The second is far less noisy, but it is blind to whatever the form of u hides, so the first must
confirm it. Where the holder may stop, both follow the learned rule, and `duality` adds the rest.
"""

import dataclasses
import math
from typing import NamedTuple

import numpy as np
import tensorflow as tf

from fbsnns.backend.derivatives import Jet
from fbsnns.backend.precision import strict_arithmetic
from fbsnns.checks import (
    allowances,
    duality,
    estimates,
    gradients,
    minimization,
    nonlinearity,
    sensitivities,
    unhedged,
    values,
)
from fbsnns.checks.estimates import Estimate, Sums
from fbsnns.checks.moments import weighted_mean
from fbsnns.checks.optimality import Rivals
from fbsnns.checks.sampler import EvaluationPoint, Sampler
from fbsnns.equation import audit
from fbsnns.equation.event import Points
from fbsnns.paths.linearization import NATURAL, steers_noise
from fbsnns.paths.noise import Purpose
from fbsnns.paths.numerics import Numerics
from fbsnns.value.function import ValueFunction

REMAINDER = "remainder"  # With no horizon, the part of the error from beyond the paths' last time.
_EVENTS_ERROR = 1e-4  # The share of u's size that an event's own sample may cost, at full effort.
_NO_HEDGE = 1e-100  # A hedge this small belongs to an equation with no noise.
_STILL = 1e-9  # A state whose deviation is below this share of its size does not move.
# Du's typical size is at least this share of u's: where some payment reads x, and where none does.
_LEAST_SLOPE, _NO_SLOPE = 1e-6, 1e-2


class Slopes(NamedTuple):
    """Derivatives of the network, the `correction` that each needs, and the bound on that."""

    network: np.ndarray
    correction: np.ndarray
    error: np.ndarray
    size: np.ndarray  # What each would be if it moved u as much as the largest does.
    noise: np.ndarray  # The part of the `error` that is the estimate's own: sampling and steps.


@dataclasses.dataclass(frozen=True)
class PointEstimate:
    """`y` is the network's, and the truth is `correction` above it."""

    y: float
    correction: float
    parts: dict[str, float]
    gradient: Slopes  # In the `checked` states.
    checked: np.ndarray  # The indices of all states but flags, in which u has no derivative.
    slopes: np.ndarray  # The network's Du, in all states.
    sensitivities: Slopes | None  # In t, and then in the parameters.
    size: float  # |u|, or a tenth of its standard deviation along the paths if that is larger.
    height: float  # The largest discounted |u| that a path meets, on average.
    steps: int  # Of the coarsest grid, in the end.
    asymptotic: bool  # Whether the grids follow one order of convergence.
    backward: float  # The share of the time in which the equation is not parabolic.
    rare: bool  # Whether most of the noise comes from paths far in the tails.
    by_residual: bool  # Whether the residual's sum was trusted, and was the tighter.


class Estimator:
    """With `by_residual`, the form of u is exact at T and smooth before it."""

    def __init__(
        self,
        numerics: Numerics,
        u: ValueFunction,
        by_residual: bool,
        seed: int,
        effort: float,
        xla: bool,
    ) -> None:
        self.numerics, self.equation, self.u = numerics, numerics.equation, u
        self.sampler = Sampler(numerics, u, by_residual, seed, effort, xla)
        self._rivals: tuple[tuple[float, ...], Rivals] | None = None

    @property
    def seed(self) -> int:
        return self.sampler.seed

    def rivals(self, t: float, x: np.ndarray) -> Rivals | None:
        """The routes from a point, unless u is no optimum or is proved to be the only one."""
        search = self.numerics.search
        if not search or search.convex:
            return None
        if not self._rivals or self._rivals[0] != (self.seed, t, *x):
            self._rivals = (
                (self.seed, t, *x),
                Rivals(self.numerics, self.sampler.simulate.value, t, x, self.seed),
            )
        return self._rivals[1]

    def warm_up(self) -> None:
        """Trace and compile, which another thread can do while the network trains."""
        start = np.tile(self.equation.x0, (self.sampler.paths, 1))
        grid = [np.array([0, self.equation.horizon])]
        with strict_arithmetic(), np.errstate(all="ignore"):
            self.sampler.simulate(grid, start, NATURAL, self.sampler.noise(), levels=range(1))
            self.rivals(0.0, self.equation.x0)

    def estimate(
        self, t: float, x: np.ndarray, tolerance: float | None = None, sensitive: bool = False
    ) -> PointEstimate:
        """Until the bound is within `tolerance` of the solution's size, or is not worth more.

        With `sensitive`, the derivatives in t and in the parameters are estimated too.
        """
        sampler = self.sampler
        sampler.restart()
        point = sampler.visit(t, x)
        self._renew_events(point, tolerance)
        estimate, sums = values.estimate_value(sampler, point, tolerance)
        assert point.first and point.first.points
        seen, states = point.first.points, self.equation.states
        self._audit(seen, point.first.end)
        own = {"sampling": estimate.sampling.item(), "time_steps": estimate.time_steps.item()}
        sampled = {
            name: allowances.SIGMAS * error
            for event in sampler.simulate.events
            for name, error in event.standard_errors(sampler.simulate.field, seen).items()
        }
        if point.remainders:
            sampled[REMAINDER] = math.fsum(point.remainders.values()) / len(point.remainders)
        if control := self.equation.control:
            gap = minimization.gap(control, sampler.simulate.field, seen, self.seed)
            sampled[minimization.PART] = allowances.MINIMIZATION * gap
        dual = duality.excess(sampler, point, estimate, sums) if self.equation.sides else {}
        # What these parts may add to a slope, for each deviation of a state.
        added = allowances.VALUE_TO_GRADIENT * sum(sampled.values())
        carried = added + allowances.VALUE_TO_GRADIENT * sum(dual.values())
        if not (estimate.by_residual or self.numerics.smooth_payoff):
            # Too few pairs of paths part across a step that is far out.
            carried += allowances.FAR_STEP * estimates.from_the_tails(sums)
        deviation, by_residual = self._deviation(point), estimate.by_residual
        share = estimates.misfit(sums, by_residual) / estimates.hedge_size(sums)
        if not self.numerics.search:  # With one, the bend is known only after Du's error is.
            own["nonlinearity"] = self._bend(estimate, sums, seen, min(1.0, share))
            added += allowances.VALUE_TO_GRADIENT * own["nonlinearity"]

        def slopes(moving: np.ndarray) -> Slopes:
            typical = self._typical_slope(point, seen, deviation, moving)
            found = gradients.estimate_gradient(
                sampler, point, deviation, moving, typical, by_residual, added
            )
            error = found.bound + allowances.GRADIENT_MISS * np.abs(found.correction) + carried
            if dual:
                error += gradients.stopping_allowance(
                    sampler, point, deviation, moving, by_residual
                )
            unit = deviation[moving]
            parts = found.correction, error, typical, found.bound
            return Slopes(point.z[moving], *(part / unit for part in parts))

        checked = self._checked_states()
        gradient, others = slopes(checked), []
        if self.numerics.search:
            share, hidden = self._share_wrong(share, sums, gradient), 0.0
            if estimates.hedge_size(sums) > _NO_HEDGE:
                hidden = min(1.0, unhedged.share_wrong(sampler, point, seen, by_residual))
            own["nonlinearity"] = self._bend(estimate, sums, seen, max(share, hidden))
        own["rounding"] = allowances.CANCELLATION * self.u.cancellation(seen.x[len(seen.x) // 2])
        bent = allowances.VALUE_TO_GRADIENT * own["nonlinearity"]
        error = bent / deviation[checked]
        if self.numerics.search:
            # Evaluating a policy is Newton's step, which leaves Du no further off than it was.
            error = np.minimum(error, allowances.NONLINEARITY * share * gradient.size)
        gradient, carried = gradient._replace(error=gradient.error + error), carried + bent
        if sensitive and math.isfinite(estimate.bound.item()):
            others = [self._in_time(point, by_residual, carried)]
            if self.equation.parameters:
                others.append(slopes(np.arange(states, self.equation.dim)))
        return PointEstimate(
            point.y,
            estimate.correction.item(),
            own | sampled | dual,
            gradient,
            checked,
            point.z[:states],
            Slopes(*map(np.concatenate, zip(*others, strict=True))) if others else None,
            point.size,
            _height(seen),
            point.steps,
            bool(estimate.limit.asymptotic.all()),
            point.first.backward,
            estimates.is_rare(sums),
            by_residual,
        )

    def _audit(self, seen: Points, ends: np.ndarray) -> None:
        """On the first half of the paths, for the others are pushed far into the tails."""
        alive = (seen.weight[..., 0] > 0) & (np.arange(seen.x.shape[1]) < len(ends) // 2)
        audit.along_paths(self.equation, seen.t[alive], seen.x[alive], self.sampler.simulate.field)
        audit.at_the_end(self.equation, ends[: len(ends) // 2])

    def _checked_states(self) -> np.ndarray:
        every = np.arange(self.equation.states)
        others = np.setdiff1d(every, self.u.facts.flags)
        return others if len(others) else every

    def _in_time(self, point: EvaluationPoint, by_residual: bool, carried: float) -> Slopes:
        if self.equation.endless:
            return Slopes(*np.zeros((5, 1)))
        at = tf.constant([[point.t]], "float64"), tf.constant(point.x[None])
        slope, left = (
            Jet(self.sampler.simulate.value, *at).rate.numpy().item(),
            self.u.horizon - point.t,
        )
        correction, error = sensitivities.error_in_time(self.sampler, point, slope, by_residual)
        parts = slope, correction, error + carried / left, point.size / left, error
        return Slopes(*np.array(parts)[:, None])

    def rollout(self, steps: int) -> tuple[float, Estimate]:
        """The cost of a control problem's policy, on the paths that it controls.

        A high gain is unstable on long steps, so these begin at the `steps` that u's check needed.
        """
        point = self.sampler.visit(0.0, self.equation.x0)
        point.steps = max(point.steps, steps)
        estimate = values.estimate_value(self.sampler, point, None, rollout=True)[0]
        return point.y + estimate.correction.item(), estimate

    def _renew_events(self, point: EvaluationPoint, tolerance: float | None) -> None:
        """So that they share no sample with training."""
        effort, seed = self.sampler.effort, [self.seed, int(Purpose.CHECK)]
        size = max(abs(point.y), values.LEAST_SIZE * self.u.facts.g_scale)
        error = size * min(_EVENTS_ERROR / effort**0.5, (tolerance or 1) / 10)
        self.sampler.simulate.events = tuple(
            event.for_check(self.equation, seed, error, effort)
            for event in self.numerics.scheme.events
        )

    def _share_wrong(self, hedged: float, sums: Sums, gradient: Slopes) -> float:
        """A policy's error in Du along the paths, as a share of Du.

        The hedge shows the share `hedged`. But a control may act where no noise does.
        """
        off, doubt = np.abs(gradient.correction) / gradient.size, gradient.error / gradient.size
        if estimates.hedge_size(sums) > _NO_HEDGE:
            return min(1.0, max(hedged, (off - doubt).max()))
        # No hedge shows the error, so it is the root mean square of what Du may be off.
        return min(1.0, np.hypot(off, doubt / allowances.SIGMAS).max())

    def _bend(self, estimate: Estimate, sums: Sums, seen: Points, share: float) -> float:
        """What linearising the equation around the network misses."""
        misfit, correction = (
            estimates.misfit(sums, estimate.by_residual),
            estimate.correction.item(),
        )
        error = math.hypot(misfit, correction)
        bend = nonlinearity.allowance(
            self.equation, self.sampler.simulate.field, seen, error, share
        )
        if self.equation.hessian and not steers_noise(self.equation):
            bend += allowances.UNSTEERED * abs(correction)
        return allowances.NONLINEARITY * bend

    def _deviation(self, point: EvaluationPoint) -> np.ndarray:
        """The standard deviation of each state at T, or its scale if it stays or there is no T."""
        assert point.first
        plain = slice(len(point.first.end) // 2)  # The later paths are pushed into the tails.
        ends, carried = point.first.end[plain], point.first.carried
        weights = np.ones((len(ends), 1))
        if self.equation.is_nonlocal:  # Rare jumps were made frequent.
            weights = np.where(carried[plain, -1:] > 0, carried[plain, -1:], carried.mean())
        deviation = np.sqrt(
            weighted_mean((ends - weighted_mean(ends, weights, 0)) ** 2, weights, 0)
        )
        # In a transient, u changes over the distance that the noise covers in that time.
        deviation *= math.sqrt(self.numerics.grid.transient or 1)
        if self.numerics.search and point.first.points:  # A control gathers its paths before T.
            deviation = np.fmax(deviation, point.first.points.x.std(1).max(0))
        scale, family = self.u.facts.x_scale.astype(float), self.equation.parameters
        # A parameter that keeps its sign is moved by a share of itself, where that is less.
        own, signed = slice(self.equation.states, None), np.multiply(family.low, family.high) > 0
        scale[own] = np.where(signed, np.minimum(scale[own], np.abs(point.x[own])), scale[own])
        moves = deviation > _STILL * np.maximum(np.abs(point.x), scale)
        return np.where(moves & (not self.equation.endless), deviation, scale)

    def _typical_slope(
        self, point: EvaluationPoint, seen: Points, deviation: np.ndarray, moving: np.ndarray
    ) -> float:
        """The usual size along the paths of Du's largest entry, in units of the `deviation`."""
        largest = np.abs(seen.z * deviation)[..., moving].max(-1, keepdims=True)
        typical = math.sqrt(weighted_mean(largest**2, values.likelihoods(self.equation, seen)))
        least = _LEAST_SLOPE if self.equation.pays_by_state else _NO_SLOPE
        return max(typical, least * point.size, 1e-300)


def _height(seen: Points) -> float:
    lengths = np.diff(seen.t, axis=0)
    discounted = np.abs(seen.y * seen.weight)[:-1] / np.where(lengths > 0, lengths, np.inf)
    return float(np.nan_to_num(discounted, posinf=0).max(0, initial=0).mean())
