"""The error of u at a point: more paths and finer grids, in turn, until its bound is tight."""

import math

import numpy as np

from fbsnns.checks import estimates, work
from fbsnns.checks.allowances import SIGMAS
from fbsnns.checks.estimates import Estimate, Sums
from fbsnns.checks.moments import weighted_mean
from fbsnns.checks.multilevel import Batch
from fbsnns.checks.sampler import EvaluationPoint, Sampler, without_lost_tails
from fbsnns.equation.equation import Equation
from fbsnns.equation.event import Points
from fbsnns.paths.linearization import NATURAL, STEERED
from fbsnns.paths.noise import Noise

LEAST_SIZE = 0.1  # Of u's standard deviation along the paths, where u itself is near zero.
# A bound is tight at this share of the size, and past this share of the correction is of no use.
_TIGHT, _USEFUL = 4e-4, 0.3
# A network that is off by this share of the size will be refused, so it gets less overtime.
_LOST, _IMPATIENT = 0.05, 0.25
# The residual is blind to a pole in u. So paths are added until their own sums have this share of
# the size as their bound.
_CONFIRMED = 0.08
_NOISY = 0.2  # More paths help while sampling is this share of the bound.
# Work helps no more once what it can shrink is this share of a bound that is below the second.
_SHRINKABLE, _ACCEPTABLE = 0.25, 2e-3
_ROLLOUT_SHARE = 0.3  # Of the work. A policy's cost is only compared with u.
_BATCHES_AFTER_HALVING = 4  # A grid is halved only if so many of its batches can be paid for.
_MOST_GROWTH = 4  # Of the paths in one round, for the bound of a small sample is itself noisy.


def likelihoods(equation: Equation, points: Points) -> np.ndarray:
    """How much each point counts, where rare jumps were made frequent or paths go on for ever."""
    weighted = (equation.is_nonlocal or equation.endless) and np.nansum(points.weight) > 0
    return np.nan_to_num(points.weight) if weighted else np.ones_like(points.y)


def _size(equation: Equation, value: float, points: Points) -> float:
    weights = likelihoods(equation, points)
    variance = weighted_mean((points.y - weighted_mean(points.y, weights)) ** 2, weights)
    return max(abs(value), LEAST_SIZE * math.sqrt(variance), 1e-300)


def estimate_value(
    sampler: Sampler, point: EvaluationPoint, tolerance: float | None, rollout: bool = False
) -> tuple[Estimate, Sums]:
    """With `rollout`, the paths are the policy's own, and only their cost counts."""
    equation, effort, tolerance = sampler.equation, sampler.effort, tolerance or 1.0
    start, shifts = np.tile(point.x, (sampler.paths, 1)), point.importance.of(sampler.paths)
    watched, remainders = dict[int, Batch](), point.remainders
    change = NATURAL if rollout and not equation.hessian else STEERED

    def one(noise: Noise) -> Sums:
        grid = sampler.grid(point.t, point.steps)
        batch = sampler.simulate(grid, start, change, noise, shifts, watch=sums is None)
        watched[noise.step] = batch
        weights = without_lost_tails(point.importance.weights(batch.noise), batch)
        if equation.endless:
            remainders[noise.step] = sampler.remainder(batch, point.y, weights)
        return Sums(
            batch.earned - point.y,
            batch.hedge,
            batch.residual,
            batch.other_residual,
            weights,
            np.ones((len(start), 1), "int8"),
            batch.duality_gap,
            batch.residual_duality_gap,
        )

    budget = work.Budget.of(equation, effort)
    sums, spent, count, conflict = None, 0.0, 2, 0.0
    while True:
        each = sampler.work(point, point.steps)
        sums, spent = sampler.gather(one, count, each, sums), spent + count * each
        if watched[min(watched)].points:
            point.first = watched[min(watched)]
        watched.clear()
        assert point.first and point.first.points
        estimate = sampler.estimate(sums, SIGMAS, not rollout, conflict=conflict)
        conflict = estimate.conflict
        correction, bound = estimate.correction.item(), estimate.bound.item()
        sampling, by_residual = estimate.sampling.item(), estimate.by_residual
        size = point.size = _size(equation, point.y + correction, point.first.points)
        goal = max(_USEFUL * abs(correction), budget.least * size) if by_residual else math.inf
        goal = min(goal, _TIGHT / effort**0.5 * size, tolerance / 2 * size)
        unconfirmed = _CONFIRMED * size < estimate.confirmation < math.inf
        wide = unconfirmed or bound > min(budget.wide / min(effort, 1), tolerance) * size
        point.patience = _IMPATIENT if abs(correction) > _LOST * size + bound else 1.0
        share = _ROLLOUT_SHARE if rollout else budget.overtime * point.patience if wide else 1
        left, noisy = budget.work * share - spent, sampling > _NOISY * bound
        # What is allowed for a layer in the residual does not shrink with more work.
        fixed = sampling + estimate.limit.bias.item() < _SHRINKABLE * bound
        fixed &= by_residual and bound < min(_ACCEPTABLE, tolerance) * size
        done = bound <= goal or fixed or by_residual and not (noisy or wide or equation.events)
        if done and not unconfirmed:
            return estimate, sums
        stable = math.isfinite(bound)
        # Only shorter steps see into the layer where the noise jumps.
        blurred = sampler.numerics.discontinuous and not noisy
        finer = sampler.finer(point.t, point.steps)
        if (
            not done
            and point.steps < work.MOST_STEPS
            and left > _BATCHES_AFTER_HALVING * sampler.work(point, finer)
            and (not stable or blurred or estimates.wants_finer(estimate, sums))
        ):
            point.steps, sums, count = finer, None, 2
            remainders.clear()
            continue
        have = len(sums.weights) // sampler.paths
        growth = _MOST_GROWTH if unconfirmed else min((bound / goal) ** 2, _MOST_GROWTH)
        needed = have * (growth - 1) + 2 if stable else 0
        count = 2 * int(min(needed, left / sampler.work(point, point.steps)) / 2)
        if count < 2:
            return estimate, sums
