"""The dual bound on the value of stopping (Rogers, 2002; Haugh and Kogan, 2004).

For any martingale M that starts at 0, no rule earns more than the mean of the best that a path
offers, less M. The network gives three: its hedge, u less its integrated residual, and, for a
few dates, the means of inner paths from each date to the next (Andersen and Broadie, 2004).
"""

from typing import NamedTuple

import numpy as np
import tensorflow as tf

from fbsnns.checks import branching, estimates, work
from fbsnns.checks.allowances import SIGMAS
from fbsnns.checks.estimates import Estimate, Sums
from fbsnns.checks.multilevel import Batch
from fbsnns.checks.richardson import SLOWEST_ORDER
from fbsnns.checks.sampler import EvaluationPoint, Sampler
from fbsnns.paths.linearization import STEERED
from fbsnns.paths.noise import Noise

PART = "exercise"  # The name of the duality gap among the parts of the error.
_FEW = 32  # Dates. The cost of inner paths grows with their number.
_WIDE = 6e-4  # Of the size. A wider gap gets inner paths.
_LEVEL = range(2, 3)  # Four steps in each of the coarsest grid's.
_FEWEST_INNER, _MOST_INNER, _MOST_EFFORT = 8, 256, 4  # The cap on a point's inner paths.
_RESOLVED = 2.5  # Standard errors by which inner paths are to tell two times apart.

Span = list[np.ndarray]


class _AtDate(NamedTuple):
    """Outer paths at the start of a span, (n,), or at those of all spans, (spans, n)."""

    discount: np.ndarray
    value: np.ndarray
    continuation: np.ndarray
    shortfall: np.ndarray  # The discounted value less the reward. Infinite if none is offered.
    stops: np.ndarray


def excess(
    sampler: Sampler, point: EvaluationPoint, lower: Estimate, sums: Sums
) -> dict[str, float]:
    """How far a dual bound is beyond the rules' value, each with its own bound added.

    With two sides, both their gaps count on each.
    """
    if fork := next((event for event in sampler.simulate.events if event.forks), None):
        return {PART: branching.gap(sampler, point, fork, lower.by_residual)}
    above = max(_beyond(sampler, lower, sums, side) for side in sampler.equation.sides)
    few = sampler.equation.choice is not None and 0 < len(sampler.equation.dates) <= _FEW
    if few and above > _WIDE * point.size:
        above = min(above, _nested_gap(sampler, point, estimates.misfit(sums, False)))
    return {PART: max(above, 0.0)}


def _beyond(sampler: Sampler, rule: Estimate, sums: Sums, side: int) -> float:
    best = sums._replace(earned=sums.earned + side * sums.duality_gap)
    found = [estimates.from_path_sums(best, SIGMAS, SLOWEST_ORDER, must_hedge=True)]
    if rule.by_residual:
        gap = side * sums.residual_duality_gap
        best = sums._replace(residual=sums.residual + gap, other_residual=sums.other_residual + gap)
        layer, crowded = sampler.layer, sampler.crowded
        found.append(estimates.from_residuals(best, SIGMAS, SLOWEST_ORDER, layer, True, crowded))
    furthest = min((side * each.correction + each.bound).item() for each in found)
    return furthest - (side * rule.correction + rule.bound).item()


def _nested_gap(sampler: Sampler, point: EvaluationPoint, misfit: float) -> float:
    """What the rule loses at most. `misfit` is the noise of a whole hedged path."""
    grid, dates = sampler.grid(point.t, sampler.fewest_steps(point.t)), sampler.equation.dates
    cuts = [i for i, times in enumerate(grid) if i == 0 or times[0] in dates]
    spans = [grid[a:b] for a, b in zip(cuts, [*cuts[1:], None], strict=True)]
    gaps, spent = list[np.ndarray](), 0.0
    while True:
        gap, steps = _one_batch(sampler, point, spans, misfit)
        gaps.append(gap)
        spent += steps * sampler.cost
        sampler.expect(steps * sampler.cost)
        bound, error = estimates.rare_gap(np.concatenate(gaps))
        tight = not error > estimates.TIGHT_GAP * point.size
        if tight or spent > work.OVERTIME * work.WORK * sampler.effort:
            return bound


def _one_batch(
    sampler: Sampler, point: EvaluationPoint, spans: list[Span], misfit: float
) -> tuple[np.ndarray, float]:
    """Each outer path's duality gap, and the number of steps that it took to find."""
    n = sampler.paths

    def cross(span: Span, start: np.ndarray, noise: Noise) -> Batch:
        return sampler.simulate(span, start, STEERED, noise, levels=_LEVEL, continues=True)

    x, discount, rows, states = np.tile(point.x, (n, 1)), np.ones(n), [], []
    for span in spans:
        rows.append(_at_date(sampler, span[0][0], x, discount))
        states.append(x)
        onward = cross(span, x, sampler.noise())
        x, discount = onward.end, discount * onward.carried[:, 0]
    outer = _AtDate(*map(np.array, zip(*rows, strict=True)))
    alive = outer.discount > 0

    def offers(means: np.ndarray) -> np.ndarray:
        """What stopping at each date, or at T, would give less the martingale."""
        drift = np.cumsum(np.where(alive, outer.discount * (means - outer.value), 0), 0)
        return np.vstack([np.zeros(n), drift]) - np.vstack([outer.shortfall, np.zeros(n)])

    # Inner noise matters only between two times that the network finds almost equally good.
    guessed = offers(outer.continuation)
    before = np.maximum.accumulate(guessed)[:-1]
    after = np.maximum.accumulate(guessed[::-1])[::-1][1:]
    wanted = np.where(alive, (_RESOLVED * misfit / (np.abs(before - after) + 1e-300)) ** 2, 0)
    most = max(_FEWEST_INNER, _MOST_INNER * min(sampler.effort, _MOST_EFFORT))
    counts = np.ceil(np.nan_to_num(wanted).clip(1, most)).astype(int)
    means, steps = [], 0.0
    for span, x, count in zip(spans, states, counts, strict=True):
        # Whole batches, so the first owners get a few more paths.
        owners = np.resize(np.repeat(np.arange(n), count), (-(-count.sum() // n), n))
        noises = [sampler.noise() for _ in owners]
        inner = sampler.side_by_side(cross, [span] * len(owners), (x[i] for i in owners), noises)
        sums = np.concatenate([(each.earned - each.hedge)[:, 0] for each in inner])
        means.append(np.bincount(owners.ravel(), sums) / np.bincount(owners.ravel()))
        steps += 2 ** _LEVEL[0] * len(span) * owners.size
    found, stop = offers(np.array(means)), np.vstack([outer.stops, np.ones(n, bool)]).argmax(0)
    return found.max(0) - found[stop, np.arange(n)], steps


def _at_date(sampler: Sampler, t: float, x: np.ndarray, discount: np.ndarray) -> _AtDate:
    at = tf.constant(np.full((len(x), 1), t)), tf.constant(x)
    choice, value = sampler.numerics.scheme.choice, sampler.simulate.value(*at).numpy()[:, 0]
    assert choice
    offer = sampler.simulate.offer(choice, *at)
    reward, continuation, worthwhile, taken = (part.numpy()[:, 0] for part in offer[:4])
    offered = worthwhile & (discount > 0) & sampler.simulate.is_open(t)
    shortfall = np.where(offered, discount * (value - reward), np.inf)
    return _AtDate(discount, value, continuation, shortfall, offered & taken)
