"""A second opinion on u and Du at one point, from fresh paths. It needs no reference.

The paths are steered, so errors in the network count at second order only. Two sums along them
estimate the network's error: the hedged Feynman-Kac sum, and the integral of the PDE's residual.
The second is far less noisy, but it is blind to whatever the form of u hides, so the first must
confirm it. Where the holder may stop, both follow the learned rule, and `duality` adds the rest.
"""

import dataclasses
import math

import numpy as np
import tensorflow as tf

from fbsnns.analysis import softening
from fbsnns.analysis.analysis import Analysis
from fbsnns.backend.precision import strict_arithmetic
from fbsnns.checks import allowances, duality, estimates, gradients, nonlinearity, values
from fbsnns.checks.coupling import LEVELS
from fbsnns.checks.estimates import Estimate, Sums
from fbsnns.checks.moments import weighted_mean
from fbsnns.checks.sampler import EvaluationPoint, Sampler
from fbsnns.equation.event import Points
from fbsnns.methods.ansatz import Ansatz
from fbsnns.paths.linearization import NATURAL, STEERED, steers_noise
from fbsnns.paths.noise import Purpose

_EVENTS_ERROR = 1e-4  # The share of u's size that an event's own sample may cost, at full effort.
_STILL = 1e-9  # A state whose deviation is below this share of itself does not move.
# Du's typical size is at least this share of u's: where some payment reads x, and where none does.
_LEAST_SLOPE, _NO_SLOPE = 1e-6, 1e-2


@dataclasses.dataclass(frozen=True)
class PointEstimate:
    """`y` and `z` are the network's. The truth is `correction` and `z_correction` above them."""

    y: float
    correction: float
    parts: dict[str, float]
    z: np.ndarray
    z_correction: np.ndarray
    z_error: np.ndarray
    size: float  # |u|, or a tenth of its standard deviation along the paths if that is larger.
    z_size: np.ndarray  # (d,): what each entry of Du would be if it moved u as much as the largest.
    asymptotic: bool  # Whether the grids follow one order of convergence.
    backward: float  # The share of the time in which the equation is not parabolic.


class Estimator:
    """With `by_residual`, the form of u is exact at T and smooth before it."""

    def __init__(
        self, analysis: Analysis, u: Ansatz, by_residual: bool, seed: int, effort: float, xla: bool
    ) -> None:
        self.analysis, self.equation, self.u, self.seed = analysis, analysis.equation, u, seed
        self.sampler = Sampler(analysis, u, by_residual, seed, effort, xla)

    def warm_up(self) -> None:
        """Trace and compile, which another thread can do while the network trains."""
        start = np.tile(self.equation.x0, (self.sampler.paths, 1))
        grid = [np.array([0, self.equation.horizon])]
        with strict_arithmetic(), np.errstate(all="ignore"):
            self.sampler.simulate(grid, start, NATURAL, self.sampler.noise(), levels=range(1))

    def estimate(self, t: float, x: np.ndarray, tolerance: float | None = None) -> PointEstimate:
        """Until the bound is within `tolerance` of the solution's size, or is not worth more."""
        sampler = self.sampler
        sampler.restart()
        point = sampler.visit(t, x)
        self._renew_events(point, tolerance)
        estimate, sums = values.estimate_value(sampler, point, tolerance)
        assert point.first and point.first.points
        seen, moving = point.first.points, slice(self.equation.states)
        own = {"sampling": estimate.sampling.item(), "time_steps": estimate.time_steps.item()}
        own |= {
            "nonlinearity": self._bend(estimate, sums, seen),
            "rounding": self._cancelled(seen.x),
        }
        sampled = {
            name: allowances.SIGMAS * error
            for event in sampler.simulate.events
            for name, error in event.standard_errors(sampler.simulate.field, seen).items()
        }
        dual = duality.excess(sampler, point, estimate, sums) if self.equation.choice else {}
        deviation = self._deviation(point)
        typical = self._typical_slope(point, seen, deviation)
        added = allowances.VALUE_TO_GRADIENT * sum(sampled.values())
        slope = gradients.estimate_gradient(
            sampler, point, deviation, typical, estimate.by_residual, added
        )
        z_error = slope.bound + allowances.GRADIENT_MISS * np.abs(slope.correction) + added
        z_error += allowances.VALUE_TO_GRADIENT * (own["nonlinearity"] + sum(dual.values()))
        if not (estimate.by_residual or self.analysis.payoff.smooth):
            # Too few pairs of paths part across a step that is far out.
            z_error += allowances.FAR_STEP * estimates.from_the_tails(sums)
        return PointEstimate(
            point.y,
            estimate.correction.item(),
            own | sampled | dual,
            point.z[moving],
            slope.correction / deviation[moving],
            z_error / deviation[moving],
            point.size,
            typical / deviation[moving],
            bool(estimate.limit.asymptotic.all()),
            point.first.backward,
        )

    def rollout(self) -> tuple[float, Estimate]:
        """The cost of a control problem's policy, on the paths that it controls."""
        point = self.sampler.visit(0.0, self.equation.x0)
        estimate = values.estimate_value(self.sampler, point, None, rollout=True)[0]
        return point.y + estimate.correction.item(), estimate

    def spots(self, starts: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Quickly: u at `starts` (m, d) at t = 0, and by how much it is surely wrong there."""
        sampler = self.sampler
        grid = sampler.grid(0.0, 2 * sampler.fewest_steps(0.0))
        group, levels = np.arange(sampler.paths) % len(starts), range(LEVELS - 2, LEVELS)
        batch = sampler.simulate(grid, starts[group], STEERED, sampler.noise(), levels=levels)
        y = sampler.network(0.0, starts)[0]
        errors = batch.earned - batch.hedge - y[group, None]
        errors = batch.residual if sampler.simulate.with_residuals else errors
        wrong = []
        for i in range(len(starts)):
            coarse, fine = errors[group == i].T
            slack = allowances.SPOT_SIGMAS * fine.std() / len(fine) ** 0.5
            slack += allowances.SPOT_STEPS * abs((fine - coarse).mean())
            wrong.append(max(abs(fine.mean()) - slack, 0))
        return y, np.array(wrong)

    def _renew_events(self, point: EvaluationPoint, tolerance: float | None) -> None:
        """So that they share no sample with training."""
        effort, seed = self.sampler.effort, [self.seed, int(Purpose.CHECK)]
        size = max(abs(point.y), values.LEAST_SIZE * float(self.u.g_scale.numpy()))
        error = size * min(_EVENTS_ERROR / effort**0.5, (tolerance or 1) / 10)
        self.sampler.simulate.events = tuple(
            event.for_check(self.equation, seed, error, effort)
            for event in self.analysis.scheme.events
        )

    def _bend(self, estimate: Estimate, sums: Sums, seen: Points) -> float:
        """What linearising the equation around the network misses."""
        misfit, correction = (
            estimates.misfit(sums, estimate.by_residual),
            estimate.correction.item(),
        )
        share = min(1.0, misfit / estimates.hedge_size(sums))
        error = math.hypot(misfit, correction)
        bend = nonlinearity.allowance(
            self.equation, self.sampler.simulate.field, seen, error, share
        )
        if self.equation.hessian and not steers_noise(self.equation):
            bend += allowances.UNSTEERED * abs(correction)
        return allowances.NONLINEARITY * bend

    def _cancelled(self, x: np.ndarray) -> float:
        """What a softened payoff loses to rounding, as max(x, K) − K does far below K.

        Its derivatives lose nothing, so the residual cannot show it.
        """
        found, x = self.u.form.blueprint.kinks, x[len(x) // 2]
        if not (found and self.u.form.holds_payoff):
            return 0.0
        narrow = tf.constant(x, self.u.dtype)
        ours, true = (
            softening.evenly(found, each, 1.0).numpy()
            for each in (narrow, tf.cast(narrow, "float64"))
        )
        return allowances.CANCELLATION * float(np.sqrt(np.nanmean((ours - true) ** 2)))

    def _deviation(self, point: EvaluationPoint) -> np.ndarray:
        """The standard deviation of each state at T, or its scale if it does not move."""
        assert point.first
        plain = slice(len(point.first.end) // 2)  # The later paths are pushed into the tails.
        ends, carried = point.first.end[plain], point.first.carried
        weights = np.ones((len(ends), 1))
        if self.equation.is_nonlocal:  # Rare jumps were made frequent.
            weights = np.where(carried[plain, -1:] > 0, carried[plain, -1:], carried.mean())
        deviation = np.sqrt(
            weighted_mean((ends - weighted_mean(ends, weights, 0)) ** 2, weights, 0)
        )
        return np.where(deviation > _STILL * np.abs(point.x), deviation, self.u.x_scale.numpy())

    def _typical_slope(self, point: EvaluationPoint, seen: Points, deviation: np.ndarray) -> float:
        """The usual size along the paths of Du's largest entry, in units of the `deviation`."""
        largest = np.abs(seen.z * deviation)[..., : self.equation.states].max(-1, keepdims=True)
        typical = math.sqrt(weighted_mean(largest**2, values.likelihoods(self.equation, seen)))
        least = _LEAST_SLOPE if self.equation.pays_by_state else _NO_SLOPE
        return max(typical, least * point.size, 1e-300)
