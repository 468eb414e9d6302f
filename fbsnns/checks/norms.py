"""Bounds on the error of the whole function: the relative L2 errors of u and of σ'Du.

Let S be the estimate of u's error e from one group of paths. Two independent groups from one point
have E[S₁S₂] = e², whatever their noise, and the mean of that product over the points of fresh paths
is ‖e‖². If each path's partner starts along σξ, for random signs ξ, then the same product of their
differences has the mean |σ'De|².
"""

import math
from typing import NamedTuple

import numpy as np
import tensorflow as tf

from fbsnns.checks import allowances, work
from fbsnns.checks.defects import Visits
from fbsnns.checks.importance import WEIGHTLESS, Shifts
from fbsnns.checks.interval import GROUP, extrapolated, interval
from fbsnns.checks.sample import Sampler, Starts, joined
from fbsnns.paths.linearization import NATURAL
from fbsnns.paths.noise import Noise, Purpose

APART = 0.05  # The distance of a path's partner, in standard deviations of the noise by T.
_LEAST_APART = 1e-4
CLEARANCE = 0.25  # The share of the way to a face that it may go.
_MOST_BATCHES = 6  # Of the paths from whose points those for the norms are drawn.
_LOOSE = 2  # A bound on a norm that is this many times its estimate is worth more paths.


class Norm(NamedTuple):
    """A root mean square of the error, with its two bounds, and that of u's own counterpart."""

    least: float
    estimate: float
    most: float
    whole: float


def relative(error: float, norm: float) -> float:
    """No error in a function that vanishes is none, and a NaN is an infinite one."""
    return float(error and np.nan_to_num(np.divide(error, norm), nan=math.inf, posinf=math.inf))


def norms(sampler: Sampler, column: int, unseen: float, limit: float) -> tuple[Norm, Norm]:
    """Those of u and of σ'Du, by one `column` of the sums.

    More work is spent while it is open whether the first, with the relative error `unseen` added,
    is below the `limit`.
    """
    first, found = sampler.spent, np.zeros((0, 2, 3))
    # A thousandth of the points often holds most of the squared error, so many are looked at.
    candidates, targets = [_fresh_points(sampler, 0)], sampler.targets
    while (
        len(candidates) < _MOST_BATCHES and sampler.spent - first < sampler.budget / _MOST_BATCHES
    ):
        candidates.append(_fresh_points(sampler, len(candidates)))
    points = joined(candidates)
    # The points already favour the tails. Weights on the paths from them would only add noise.
    sampler.targets = targets._replace(directions=targets.directions[:0], times=np.zeros(0))
    while True:
        before, count = sampler.spent, max(sampler.groups, len(found))
        found = np.concatenate([found, products(sampler, points, count, column, None)])
        u, z = (norm_of(found[:, i]) for i in range(2))
        least, most = (unseen + relative(each, u.whole) for each in (u.least, u.most))
        allowed = sampler.budget * (work.OVERTIME if least <= limit < most else 0.5)
        loose = least <= limit < most or most > _LOOSE * (unseen + relative(u.estimate, u.whole))
        if not loose or (sampler.spent - first) + 2 * (sampler.spent - before) > allowed:
            break
    if least <= limit < most and not u.least and len(found) > 2 * sampler.groups:
        # The error is lost in the paths' noise. That part of the bound falls as the root of the
        # paths from each point, but only as the fourth root of the number of points.
        found = products(
            sampler, points, sampler.groups, column, None, len(found) // sampler.groups
        )
        u, z = (norm_of(found[:, i]) for i in range(2))
    sampler.targets = targets
    return u, z


def _fresh_points(sampler: Sampler, number: int) -> Visits:
    """Points of the problem's own paths, which start across the region and the parameters."""
    noise, driver = Noise(sampler.seed, Purpose.CHECK, "float64", number), sampler.driver()
    t, x = np.zeros(sampler.rows), noise.starts(sampler.equation, sampler.rows).numpy()
    driver.shifts = Shifts(sampler.targets, t, driver.generator(7))
    steps = sampler.schedule(t, driver, False)
    visits = sampler.simulate(steps, x, driver, NATURAL, False).visits()
    weight = np.nan_to_num(visits.presence * driver.shifts.weights())
    return visits._replace(points=visits.points._replace(weight=weight))


def products(
    sampler: Sampler,
    visits: Visits,
    count: int,
    column: int,
    states: np.ndarray | None,
    repeats: int = 1,
) -> np.ndarray:
    """For `count` of the points, (count, 2, 3): of u and of its slope, three weighted squares.

    They are those of the error, of the duality gap, and of u itself. The slope is along the noise,
    or else along some `states`.
    """
    equation, points, rng = sampler.equation, visits.points, sampler.driver().generator()
    if not points.weight.sum() > 0:
        return np.zeros((count, 2, 3))
    # The error is largest in the tails and where the residual is. A third of the points are drawn
    # with a preference for each of those, and weighted down.
    share = points.weight / points.weight.sum()
    squares = np.nan_to_num(points.x - share @ np.nan_to_num(points.x)) ** 2
    far = np.nan_to_num(squares / (share @ squares)).sum(1) ** 2
    guesses = np.array(
        [np.ones_like(far), far, np.nan_to_num(visits.misfit, posinf=0, neginf=0) ** 2]
    )
    density = np.nan_to_num(guesses / (guesses @ share)[:, None], nan=1).mean(0)
    order = np.argsort(density)
    strata = (np.arange(count) + rng.random(count)) / count
    rows = order[np.searchsorted(np.cumsum((share * density)[order])[:-1], strata)]
    t, x, y, z = (part[rows] for part in points[:4])
    at = [tf.constant(part) for part in (t, x, y)]
    left = np.where(equation.endless, 0 * t, -t) + equation.horizon
    if states is None:
        motions = equation.diffusion.motions
        signs = tf.constant(rng.choice([-1.0, 1.0], (count, motions)))
        direction = equation.diffusion(*at)(signs).numpy()
        room = CLEARANCE**2 * sampler.simulate.read.clearance(*at).numpy()
        distance = np.sqrt(np.minimum(APART**2 * left, room) / motions)
        least = _LEAST_APART * np.sqrt(left / motions)
    else:
        # Towards the middle, for beyond a constraint on the state u was never learned.
        inwards = np.where(x > share @ np.nan_to_num(points.x), -1, 1)
        direction, distance = states * inwards * sampler.u.facts.x_scale, APART + 0 * t
        least = distance
    starts = Starts(t[:, 0] * (not equation.endless), x, 0 * t[:, 0], distance * direction, False)
    outcomes = sampler.table(starts, np.tile(np.arange(count), 2 * repeats)).outcomes
    both = np.stack([outcomes.sums[..., column], outcomes.gaps[..., column]], -1)
    one, other = extrapolated(both)[: 2 * repeats * count].reshape(2, -1, count, 2, 2).mean(1)
    for each in (one, other):
        # Right on a face there is no room for a difference, which would be all rounding.
        each[:, 1] = (each[:, 1] - each[:, 0]) / np.maximum(distance, least)
    own = np.hstack([y, (z * direction).sum(1, keepdims=True)])
    # A point so rare that it weighs nothing lies far beyond where the network is ever asked.
    squares = np.concatenate([one * other, own[..., None] ** 2], 2) / density[rows, None, None]
    return np.where((share[rows] * len(share) < WEIGHTLESS)[:, None, None], 0, squares)


def norm_of(squares: np.ndarray) -> Norm:
    """From one of the two parts of `products`. The duality gap widens only the upper bound."""
    means, ones = squares.mean(0), np.ones((len(squares), GROUP))
    slack = np.array(
        [interval(np.tile(each[:, None], GROUP + 1), ones).sampling for each in squares.T]
    )
    least, estimate, most = np.sqrt(np.clip([means - slack, means, means + slack], 0, None))
    if not np.isfinite(most).all():
        return Norm(0.0, math.inf, math.inf, 1.0)
    return Norm(least[0], estimate[0] + estimate[1], most[0] + most[1], estimate[2])


def hidden_share(sampler: Sampler, visits: Visits, column: int) -> float:
    """The relative error of Du along the paths, in the states that no noise moves.

    A wrong slope there costs a policy as much as any other, but the hedge cannot show it.
    """
    equation, points = sampler.equation, visits.points
    rows = points.drawn(sampler.groups)
    t, x, y, z = (tf.constant(part[rows]) for part in points[:4])
    sigma = equation.diffusion(t, x, y)
    silent = ~(sigma.row_product(sigma).numpy() + 0 * x.numpy() > 0).any(0)
    silent[equation.states :] = False
    for state in np.flatnonzero(silent):  # Only those count in whose slopes the equation bends.
        scaled = (z * np.where(np.arange(equation.dim) == state, k, 1) for k in (0.5, 1, 1.5))
        low, middle, high = (equation.hamiltonian(t, x, y, each).numpy() for each in scaled)
        rounding = allowances.GRADIENT_ROUNDING * np.finfo(np.float32).eps ** 2
        silent[state] = (
            np.abs(low + high - 2 * middle) > rounding * np.abs([low, high]).sum(0)
        ).any()
    if not silent.any():
        return 0.0
    slope = norm_of(products(sampler, visits, 2 * sampler.groups, column, silent)[:, 1])
    return relative(slope.most, slope.whole)
