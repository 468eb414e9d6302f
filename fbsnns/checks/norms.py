"""Bounds on the error of the whole function: the relative L2 errors of u and of σ'Du.

Let S be the sum of u's defects along a path from (t, x), so that the error there is e = E[S].
Two independent paths from one point have E[S₁S₂] = e², whatever their noise. The mean of that
product over the points of fresh paths is ‖e‖². And by Itô's isometry, the variance of S from t = 0
is E ∫ |σ'De|² dt, just as that of the hedge is E ∫ |σ'Du|² dt.
"""

import itertools
import math
from typing import NamedTuple

import numpy as np

from fbsnns.checks import allowances, work
from fbsnns.checks.importance import Widening
from fbsnns.checks.multilevel import Batch
from fbsnns.checks.sampler import WEIGHTLESS, Sampler
from fbsnns.paths.linearization import NATURAL, STEERED
from fbsnns.paths.noise import Noise, Purpose

# The times at which points are taken, and the paths from each point. As they are equal, each path
# of a batch gives exactly one point.
_TIMES = _COPIES = 8
_TWINS = range(1, 3)  # The levels of the grid: a coarse one, and one with twice its steps.
_LOOSE = 3  # A bound that is this many times the least possible error is worth a finer grid.


class Norms(NamedTuple):
    """`u` and `z` are 95% bounds on the two relative errors. The first is at least `least`."""

    u: float
    z: float
    least: float


class _Points(NamedTuple):
    """What the paths from some points show. The last axis of `sums` is the grid's level."""

    weights: np.ndarray  # (points,): a point's likelihood ratio, times the chance of reaching it.
    ratios: np.ndarray  # (copies, points): the likelihood ratio of each path from there.
    y: np.ndarray  # (points,)
    sums: np.ndarray  # (2, copies, points, 2). The two differ only in a random trace's signs.
    hedges: np.ndarray  # (copies, points)


def relative_errors(
    sampler: Sampler, of_residuals: bool, unseen: float, size: float, limit: float
) -> Norms:
    """Finer grids leave less noise in S, so they are tried while the bound is loose.

    `unseen` is an error at the start that S does not show, such as the duality gap, and `size` is
    that of u there. More work is spent while it is open whether the error is below `limit`.
    """
    sweep, spent = _Sweep(sampler, of_residuals), 0.0
    while True:
        first, *later = sweep.points()
        least, most, norm = _norms_of(later)
        rounding = np.finfo(sampler.u.dtype).eps
        added = unseen * min(1.0, norm / size)  # Where u dies away along the paths, so does that.
        u = _ratio(most + added, norm) + allowances.VALUE_ROUNDING * rounding
        z = _slope_error(first, unseen) + allowances.GRADIENT_ROUNDING * rounding
        found = Norms(float(u), float(z), _ratio(least, norm))
        undecided = _ratio(least + added, norm) <= limit < found.u
        allowed = work.WORK * sampler.effort * (work.OVERTIME if undecided else 0.25)
        spent += sweep.work
        settled = not undecided and most <= _LOOSE * (least + added)
        if settled or spent + 2 * sweep.work > allowed:
            return found
        sweep.refinement *= 2


class _Sweep:
    """Follows one batch of fresh paths through time, and branches off from it on the way."""

    def __init__(self, sampler: Sampler, of_residuals: bool) -> None:
        self.sampler, self.of_residuals = sampler, of_residuals
        self.refinement, self.work = 1, 0.0

    def points(self) -> list[_Points]:
        sampler, stops = self.sampler, self._stops()
        steps = sum(len(self._grid(t)) for t, *_ in stops) * 2**_TWINS.stop
        self.work = steps * sampler.paths * sampler.cost
        sampler.expect(self.work)
        noises = [sampler.noise() for _ in stops]
        return sampler.side_by_side(self._branch, *zip(*stops, strict=True), noises)

    def _stops(self) -> list[tuple]:
        """The arguments of `_branch`: at t = 0, and at a random time in each part of the horizon.

        The parts are short where u changes quickly, and each weighs as much as it is long.
        """
        sampler = self.sampler
        noise = Noise(sampler.seed, Purpose.CHECK, "float64", -2)
        x = noise.starts(sampler.equation, sampler.paths).numpy()
        warp = sampler.numerics.grid
        edges = np.interp(np.linspace(0, 1, _TIMES + 1), warp.positions, warp.knots) / warp.horizon
        lengths = np.diff(edges)
        shares = edges[:-1] + lengths * noise.uniform(_TIMES).numpy()
        widening = Widening.drawn(noise, len(x), *sampler.simulate.shape_of_shifts)
        t, alive, count, motion = 0.0, np.ones(len(x)), len(x) // _COPIES, 0 * widening.drifts
        stops: list[tuple] = [(t, x[:count], alive[:count], widening)]
        for i, (before, share) in enumerate(itertools.pairwise([0, *shares])):
            end, root = share * sampler.equation.horizon, math.sqrt(share - before)
            grid = [part for part in self._grid(t) if part[0] < end]
            grid[-1] = np.linspace(grid[-1][0], end, len(grid[-1]))
            shifts = root * widening.drifts
            batch = sampler.simulate(grid, x, NATURAL, sampler.noise(), shifts, levels=_TWINS[1:])
            t, x, motion = end, batch.end, motion + root * batch.noise
            alive = np.where(alive > 0, alive * batch.alive, 0)
            weights = _TIMES * lengths[i] * alive * widening.weights(motion, share)
            own = slice(i * count, (i + 1) * count)
            stops.append((sampler.equation.clock(t), x[own], weights[own], None))
        return stops

    def _grid(self, t: float) -> list[np.ndarray]:
        return self.sampler.grid(t, self.refinement * self.sampler.fewest_steps(t))

    def _branch(
        self, t: float, x: np.ndarray, weights: np.ndarray, widening: Widening | None, noise: Noise
    ) -> _Points:
        simulate, count = self.sampler.simulate, len(x)
        starts, shifts = x[np.arange(self.sampler.paths) % count], widening and widening.drifts
        batch = simulate(self._grid(t), starts, STEERED, noise, shifts, levels=_TWINS)
        y = simulate.values(t, starts)
        ratios = widening.weights(batch.noise, 1.0) if widening else np.ones(len(starts))

        def by_point(rows: np.ndarray) -> np.ndarray:
            return rows[: _COPIES * count].reshape(_COPIES, count, -1)

        ratios, sums = by_point(ratios), np.array([by_point(each) for each in self._sums(batch, y)])
        # A path so far out that it weighs nothing may meet a NaN there, and is dropped.
        lost = ~np.isfinite(sums).all((0, 3))[..., None] & (ratios * weights[:, None] < WEIGHTLESS)
        sums, y, hedges = (np.where(lost, 0, v) for v in (sums, by_point(y), by_point(batch.hedge)))
        return _Points(weights, ratios[..., 0], y[0, :, 0], sums, hedges[..., -1])

    def _sums(self, batch: Batch, y: np.ndarray) -> list[np.ndarray]:
        if self.of_residuals:
            return [batch.residual, batch.other_residual]
        return [batch.earned - batch.hedge - y] * 2


def _norms_of(times: list[_Points]) -> tuple[float, float, float]:
    """The least and the most that ‖e‖ can be, and ‖u‖.

    The bounds reach both the finer grid's ‖e‖, and that of its extrapolation to steps of no length.
    """
    weights, y = np.array([each.weights for each in times]), np.array([each.y for each in times])
    coarse, fine = np.stack([each.sums.mean(0) for each in times], 1).transpose(3, 0, 1, 2)
    weights = weights / max(weights.mean(), np.finfo(float).tiny)
    ends = []
    for sums in (fine, 2 * fine - coarse):
        products = (sums.sum(0) ** 2 - (sums**2).sum(0)) / (_COPIES * (_COPIES - 1)) * weights
        # The times are stratified, so their variance shows in the differences of neighbours.
        means = products.mean(1)
        between = np.mean(np.diff(means) ** 2) / 2 / len(means)
        slack = allowances.SIGMAS * math.sqrt(max(between, products.var() / products.size))
        ends += [means.mean() - slack, means.mean() + slack]
    least, most = np.sqrt(np.clip([np.min(ends), np.max(ends)], 0, None))
    norm = math.sqrt(np.mean(weights * (y + fine.mean(0)) ** 2))
    return (least, most, norm) if np.isfinite([most, norm]).all() else (0.0, math.inf, 1.0)


def _slope_error(start: _Points, unseen: float) -> float:
    """From the covariance of the two sums, in which the noise of a random trace cancels."""

    def covariances(a: np.ndarray, b: np.ndarray) -> np.ndarray:
        """At each point, the weighted mean of ½ (aᵢ − aⱼ)(bᵢ − bⱼ) over its pairs of paths."""
        products = (a - a[:, None]) * (b - b[:, None]) * start.ratios * start.ratios[:, None]
        return products.sum((0, 1)) / (2 * _COPIES * (_COPIES - 1))

    missed = covariances(*start.sums[..., -1])
    hedge = covariances(start.hedges, start.hedges).mean()
    most = missed.mean() + allowances.SIGMAS * missed.std() / math.sqrt(len(missed))
    added = allowances.VALUE_TO_GRADIENT * unseen * bool(hedge)  # With no noise, σ'Du is zero.
    return _ratio(math.sqrt(abs(most)) + added, math.sqrt(hedge))


def _ratio(error: float, norm: float) -> float:
    """No error in a function that vanishes is none, and a NaN is an infinite one."""
    return float(error and np.nan_to_num(np.divide(error, norm), nan=math.inf, posinf=math.inf))
