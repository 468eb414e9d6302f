"""The error of Du at a point, along each state, in units of that state's deviation at T.

It comes from central differences on pairs of paths that share their noise. A pair moves all states
at once by random signs, so its noise grows as √d. Where that is too much, and no payment jumps,
each path is differentiated instead.
"""

import math

import numpy as np
from scipy import special

from fbsnns.analysis import kinks
from fbsnns.checks import allowances, work
from fbsnns.checks.estimates import Estimate, Sums
from fbsnns.checks.moments import limit_of_each
from fbsnns.checks.richardson import SLOWEST_ORDER
from fbsnns.checks.sampler import EvaluationPoint, Sampler, without_lost_tails
from fbsnns.paths.linearization import STEERED
from fbsnns.paths.noise import Noise

# The distance of a pair's paths from the point, in deviations. The bias of a difference goes as its
# square. Where the two may stop at different times, their noise needs the longer distance.
_APART, _APART_WITH_A_CHOICE = 0.02, 0.08
_CLEARANCE = 0.25  # The share of the way to a boundary that a pair may go.
_MANY = 16  # States. With fewer, differences are as good as derivatives.
# Shares of Du's typical size: the range of the goal, and what is enough to converge with room.
_FINEST, _COARSEST, _ENOUGH = 1e-4, 0.01, 0.03
_USEFUL = 0.5  # A bound that is tighter than this share of the correction is of no use.
_HOPELESS, _PATHWISE_GOAL = 0.06, 0.025  # Shares of that size, too.
_USUAL_WORK, _OVERTIME = 0.3, 6  # In units of the check's work: once it is enough, and until then.
_BIASED = 0.5  # The grid is halved once its own part is this share of the sampling error.
_ADJOINT_COST = 3  # Of a batch with its adjoint, in plain ones.


def estimate_gradient(
    sampler: Sampler,
    point: EvaluationPoint,
    deviation: np.ndarray,
    typical: float,
    by_residual: bool,
    added: float,
) -> Estimate:
    """`typical` is the usual size of Du's largest entry. The bound will have `added` on top."""
    equation, n, states = sampler.equation, sampler.paths // 2, sampler.equation.states
    sigmas = allowances.EXTRA_SIGMAS - special.ndtri(0.025 / states)  # For all entries at once.
    clearances = (e.clearance(equation, point.t, point.x, point.y) for e in sampler.simulate.events)
    apart = min(
        [_APART_WITH_A_CHOICE if equation.choice else _APART, *(_CLEARANCE * c for c in clearances)]
    )

    def one(noise: Noise) -> Sums:
        signs = np.random.default_rng([sampler.seed, noise.step]).choice([-1, 1], (n, states))
        move = np.pad(signs, ((0, 0), (0, len(deviation) - states))) * (apart * deviation)
        start, grid = point.x + np.concatenate([move, -move]), sampler.grid(point.t, steps)
        batch = sampler.simulate(grid, start, STEERED, noise, point.importance.of(n), copies=2)
        # The network's own difference, by Simpson's rule, which rounding cannot spoil.
        y, z = sampler.network(point.t, start)
        own = ((z[:n] + z[n:] + 4 * point.z) * move).sum(1, keepdims=True) / 3
        if equation.choice:  # Du may bend sharply between the two.
            own = (y[:n] - y[n:])[:, None]
        weights = without_lost_tails(np.tile(point.importance.weights(batch.noise), 2), batch)

        def slope(sums: np.ndarray, less: np.ndarray | float = 0.0) -> np.ndarray:
            return (sums[:n] - sums[n:] - less) / (2 * apart)

        nothing = np.zeros_like(batch.earned[:n])
        return Sums(
            slope(batch.earned, own),
            slope(batch.hedge),
            slope(batch.residual),
            slope(batch.other_residual),
            np.minimum(weights[:n], weights[n:]),
            signs.astype("int8"),
            nothing,
            nothing,
        )

    # Du needs less precision than u, so it starts again on the coarsest grids.
    slowest = SLOWEST_ORDER if sampler.analysis.degenerate else 1.0
    sums, count, spent, steps = None, 2, 0.0, sampler.fewest_steps(point.t)
    pathwise = states > _MANY and _is_differentiable(sampler)
    budget = work.WORK * sampler.effort * (2 if equation.events else 1)
    while True:
        sums, each = sampler.gather(one, count, sums), sampler.work(point, steps)
        estimate, spent = sampler.estimate(sums, sigmas, by_residual, slowest), spent + count * each
        bound, useful = estimate.bound.max(), _USEFUL * np.abs(estimate.correction).max()
        if bound <= np.clip(useful, _FINEST * typical, _COARSEST * typical):
            return estimate
        if pathwise and _HOPELESS * typical < bound < math.inf:
            pathwise, other = False, _pathwise(sampler, point, deviation, typical, sigmas)
            slack = other.bound + allowances.PATHWISE_AGREEMENT * estimate.bound
            agree = np.abs(other.correction - estimate.correction) <= slack
            if agree.all() and other.bound.max() < bound / 2:
                return other
        enough = bound <= max(_ENOUGH * typical - added, _ENOUGH / 2 * typical)
        left = (budget * (_USUAL_WORK if enough else _OVERTIME * point.patience) - spent) / each
        biased = not estimate.limit.step.max() <= _BIASED * estimate.sampling.max()
        if steps < point.steps and (not math.isfinite(bound) or (biased and left > 4)):
            sums, count, steps = None, 2, 2 * steps
            continue
        count = 2 * int(min(len(sums.weights) // n, left / 2))
        if count < 2 or not math.isfinite(bound):
            return estimate


def _is_differentiable(sampler: Sampler) -> bool:
    """Whether the mean of a path sum's derivative is the derivative of its mean."""
    equation, payoff = sampler.equation, sampler.analysis.payoff
    if equation.events or equation.hessian or sampler.analysis.degenerate:
        return False
    if not (payoff.smooth or payoff.kinks and not any(k.jumps for k in payoff.kinks.kinks)):
        return False
    return not any(
        kinks.is_discontinuous(function.graph("float64"), i)
        for function in equation.functions
        if function is not equation.terminal
        for i, name in enumerate(function.probe)
        if name in ("x", "y", "z")
    )


def _pathwise(
    sampler: Sampler, point: EvaluationPoint, deviation: np.ndarray, typical: float, sigmas: float
) -> Estimate:
    start, shifts = np.tile(point.x, (sampler.paths, 1)), point.importance.of(sampler.paths)
    steps, moving = sampler.fewest_steps(point.t), slice(sampler.equation.states)

    def one(noise: Noise) -> tuple[np.ndarray, np.ndarray]:
        grid = sampler.grid(point.t, steps)
        batch = sampler.simulate(grid, start, STEERED, noise, shifts, slopes=True)
        assert batch.slopes is not None
        errors = (batch.slopes - point.z[:, None]) * deviation[:, None]
        return errors[:, moving], without_lost_tails(point.importance.weights(batch.noise), batch)

    budget = work.WORK * sampler.effort * work.OVERTIME * point.patience
    most = budget / (_ADJOINT_COST * sampler.work(point, steps))
    batches: list[tuple[np.ndarray, np.ndarray]] = []
    while True:
        noises = [sampler.noise() for _ in range(max(2, len(batches) // 2))]
        batches += sampler.side_by_side(one, noises)
        errors, weights = map(np.concatenate, zip(*batches, strict=True))
        limit = limit_of_each(errors, weights, sigmas, 1.0)
        estimate = Estimate(limit.value, sigmas * limit.standard_error, limit.bias, limit, False)
        # The next round would add half as many batches again.
        if not estimate.bound.max() > _PATHWISE_GOAL * typical or 1.5 * len(batches) > most:
            return estimate
