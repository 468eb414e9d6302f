"""The error of Du at a point, along each state, in units of that state's deviation at T.

It comes from central differences on pairs of paths that share their noise. A pair moves all states
at once by random signs, so its noise grows as √d. Where that is too much, and no payment jumps,
each path is differentiated instead.
"""

import math

import numpy as np
import tensorflow as tf
from scipy import special

from fbsnns.checks import allowances, work
from fbsnns.checks.coupling import LEVELS
from fbsnns.checks.estimates import Estimate, Sums
from fbsnns.checks.moments import RunningMoments
from fbsnns.checks.sampler import EvaluationPoint, Sampler, without_lost_tails
from fbsnns.paths.linearization import STEERED
from fbsnns.paths.noise import Noise

# The distance of a pair's paths from the point, in deviations. The bias of a difference goes as its
# square. Where the two may stop at different times, their noise needs the longer distance.
_APART, _APART_WITH_A_CHOICE = 0.02, 0.08
_CLEARANCE = 0.25  # The share of the way to a boundary that a pair may go.
_MANY = 16  # States. With fewer, differences are as good as derivatives.
# Shares of Du's typical size: the range of the goal, and what is enough to converge with room.
_FINEST, _COARSEST, _ENOUGH = 1e-3, 0.01, 0.03
_USEFUL = 0.5  # A bound that is tighter than this share of the correction is of no use.
_HOPELESS, _PATHWISE_GOAL = 0.06, 0.025  # Shares of that size, too.
_USUAL_WORK, _OVERTIME = 0.3, 6  # In units of the check's work: once it is enough, and until then.
_BIASED = 0.5  # The grid is halved once its own part is this share of the sampling error.
# The paths that the adjoint needs do not grow with d, but the cost of each does. So past this many
# states its work grows too, as that of training does.
_DEAR = 1000
_ADJOINT_COST = 3  # Of a batch with its adjoint, in plain ones.


def estimate_gradient(
    sampler: Sampler,
    point: EvaluationPoint,
    deviation: np.ndarray,
    moving: np.ndarray,
    typical: float,
    by_residual: bool,
    added: float,
) -> Estimate:
    """In the `moving` entries of x, whose largest slope is `typical`.

    The bound will have `added` on top.
    """
    equation, n, entries = sampler.equation, sampler.paths // 2, len(deviation[moving])
    sigmas = allowances.EXTRA_SIGMAS - special.ndtri(0.025 / entries)  # For all entries at once.
    apart = _distance(sampler, point)

    def one(noise: Noise) -> Sums:
        signs, move = _signed_moves(sampler, noise, apart * deviation, moving)
        start, grid = point.x + np.concatenate([move, -move]), sampler.grid(point.t, steps)
        batch = sampler.simulate(grid, start, STEERED, noise, point.importance.of(n), copies=2)
        # The network's own difference, by Simpson's rule, which rounding cannot spoil.
        y, z = sampler.network(point.t, start)
        own = ((z[:n] + z[n:] + 4 * point.z) * move).sum(1, keepdims=True) / 3
        if equation.sides or point.t in equation.instants:  # Du may bend sharply between the two.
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
    slowest = sampler.slowest_slope
    sums, count, spent, steps = None, 2, 0.0, sampler.fewest_steps(point.t)
    pathwise = entries > _MANY and sampler.numerics.differentiable
    budget = work.WORK * sampler.effort * (2 if equation.events else 1)
    while True:
        each = sampler.work(point, steps)
        sums = sampler.gather(one, count, each, sums)
        estimate, spent = sampler.estimate(sums, sigmas, by_residual, slowest), spent + count * each
        bound, useful = estimate.bound.max(), _USEFUL * np.abs(estimate.correction).max()
        if bound <= np.clip(
            useful, _FINEST / max(sampler.effort, 1) ** 2 * typical, _COARSEST * typical
        ):
            return estimate
        if pathwise and _HOPELESS * typical < bound < math.inf:
            pathwise, other = False, _pathwise(sampler, point, deviation, moving, typical, sigmas)
            slack = other.bound + allowances.PATHWISE_AGREEMENT * estimate.bound
            agree = np.abs(other.correction - estimate.correction) <= slack
            if agree.all() and other.bound.max() < bound / 2:
                return other
        enough = bound <= max(_ENOUGH * typical - added, _ENOUGH / 2 * typical)
        left = (budget * (_USUAL_WORK if enough else _OVERTIME * point.patience) - spent) / each
        biased = not estimate.limit.step.max() <= _BIASED * estimate.sampling.max()
        if steps < point.steps and (not math.isfinite(bound) or (biased and left > 4)):
            sums, count, steps = None, 2, sampler.finer(point.t, steps)
            continue
        count = 2 * int(min(len(sums.weights) // n, left / 2))
        if count < 2 or not math.isfinite(bound):
            return estimate


def _signed_moves(
    sampler: Sampler, noise: Noise, sizes: np.ndarray, moving: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Random signs for half a batch, and the moves (n, d) of these sizes that they make."""
    n, count = sampler.paths // 2, len(sizes[moving])
    signs = np.random.default_rng([sampler.seed, noise.step]).choice([-1, 1], (n, count))
    move = np.zeros((n, len(sizes)))
    move[:, moving] = signs * sizes[moving]
    return signs, move


def _distance(sampler: Sampler, point: EvaluationPoint) -> float:
    equation = sampler.equation
    clearances = (e.clearance(equation, point.t, point.x, point.y) for e in sampler.simulate.events)
    usual = _APART_WITH_A_CHOICE if equation.sides else _APART
    return min([usual, *(_CLEARANCE * clearance for clearance in clearances)])


def stopping_allowance(
    sampler: Sampler,
    point: EvaluationPoint,
    deviation: np.ndarray,
    moving: np.ndarray,
    by_residual: bool,
) -> np.ndarray:
    """What the differences miss because they follow the learned rule, and not the best one.

    The rule's loss can change far faster than u does: near the free boundary, or where little
    noise smooths it. So its duality gap is measured beside the point as well. And where the rule
    changes between the two paths of a pair, the network's secant is not its slope.
    """
    n, apart = sampler.paths // 2, _distance(sampler, point)
    grid, finest = sampler.grid(point.t, sampler.fewest_steps(point.t)), range(LEVELS - 1, LEVELS)

    def one(noise: Noise) -> tuple[np.ndarray, np.ndarray]:
        signs, move = _signed_moves(sampler, noise, apart * deviation, moving)
        start = point.x + np.concatenate([move, 0 * move])
        batch = sampler.simulate(grid, start, STEERED, noise, levels=finest, copies=2)
        gap = batch.residual_duality_gap if by_residual else batch.duality_gap
        return signs, gap[:n] - gap[n:]

    found = sampler.side_by_side(one, [sampler.noise() for _ in range(2)])
    signs, more = map(np.concatenate, zip(*found, strict=True))
    allowance = np.abs((signs * more).mean(0)) / apart + max(more.mean(), 0) / (2 * apart)
    signs, move = _signed_moves(sampler, sampler.noise(), apart * deviation, moving)
    start = point.x + np.concatenate([move, -move, 0 * move[:1]])
    if point.t in sampler.equation.instants or _rule_changes(sampler, point.t, start):
        y = sampler.network(point.t, start)[0]
        bent = (y[:n] - y[n:-1]) / 2 - move @ point.z
        allowance += np.abs((signs * bent[:, None]).mean(0)) / apart
    return allowance


def _rule_changes(sampler: Sampler, t: float, x: np.ndarray) -> bool:
    """Whether the holder stops at some of these points, but not at all of them."""
    choice = sampler.numerics.scheme.choice
    if choice is None or not sampler.simulate.is_open(t):
        return False
    taken = sampler.simulate.offer(choice, tf.constant(0 * x[:, :1] + t), tf.constant(x)).taken
    return bool(np.ptp(taken.numpy().astype(int)))


def _pathwise(
    sampler: Sampler,
    point: EvaluationPoint,
    deviation: np.ndarray,
    moving: np.ndarray,
    typical: float,
    sigmas: float,
) -> Estimate:
    start, shifts = np.tile(point.x, (sampler.paths, 1)), point.importance.of(sampler.paths)
    steps = sampler.fewest_steps(point.t)

    def one(noise: Noise) -> tuple[np.ndarray, np.ndarray]:
        grid = sampler.grid(point.t, steps)
        batch = sampler.simulate(grid, start, STEERED, noise, shifts, slopes=True)
        assert batch.slopes is not None
        errors = (batch.slopes - point.z[:, None]) * deviation[:, None]
        weights = without_lost_tails(point.importance.weights(batch.noise), batch)
        return errors[:, moving], weights

    budget = work.WORK * sampler.effort * work.OVERTIME * point.patience
    budget *= max(1, len(deviation) / _DEAR)
    most = budget / (_ADJOINT_COST * sampler.work(point, steps))
    moments, count = RunningMoments(), 0
    while True:
        for _ in range(max(1, count // 4)):
            for batch in sampler.side_by_side(one, [sampler.noise(), sampler.noise()]):
                moments.add(*batch)
            count += 2
        limit = moments.limit(sigmas, 1.0)
        estimate = Estimate(limit.value, sigmas * limit.standard_error, limit.bias, limit, False)
        # The next round would add half as many batches again.
        if not estimate.bound.max() > _PATHWISE_GOAL * typical or 1.5 * count > most:
            return estimate
