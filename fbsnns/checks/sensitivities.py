"""The error of u's derivative in t, from paths that share their noise and start a little later.

The derivatives in the parameters need nothing of their own: to `gradients` a parameter is a state.
"""

import math

import numpy as np

from fbsnns.checks import allowances, work
from fbsnns.checks.estimates import Estimate, Sums
from fbsnns.checks.sampler import EvaluationPoint, Sampler, without_lost_tails
from fbsnns.paths.linearization import STEERED
from fbsnns.paths.noise import Noise

_LATER = 0.01  # Of the time to the next break, date or T. Nearer, float32's rounding takes over.
# One-sided differences on three times. The second is the first's gap to a difference of order 1.
_SLOPE, _BEND = np.array([-1.5, 2, -0.5]), np.array([-0.5, 1, -0.5])
_GOAL = 3e-3  # Of the derivative's size.
_WORK = 1.5  # In units of the check's work. A third of it goes to each start.


def error_in_time(
    sampler: Sampler, point: EvaluationPoint, slope: float, by_residual: bool
) -> tuple[float, float]:
    """The correction that the network's `slope` in t needs, and its bound.

    On a date, u jumps in t, and there is no bound.
    """
    grid = sampler.numerics.grid
    if point.t in grid.dates:
        return 0.0, math.inf
    edge = min(t for t in (*grid.brackets().ravel(), *grid.dates, grid.horizon) if t > point.t)
    delay, steps = _LATER * (edge - point.t), max(sampler.fewest_steps(point.t), point.steps // 2)
    start, shifts = np.tile(point.x, (sampler.paths, 1)), point.importance.of(sampler.paths)
    # The nodes before the edge are squeezed, so that all three grids have the same steps.
    grids = [
        [times + k * _LATER * (edge - times).clip(0) for times in sampler.grid(point.t, steps)]
        for k in range(3)
    ]
    values = [sampler.network(each[0][0], point.x[None])[0].item() for each in grids]

    def one(noise: Noise) -> tuple[Sums, Sums]:
        batches = [sampler.simulate(each, start, STEERED, noise, shifts) for each in grids]
        weights = point.importance.weights(batches[0].noise)
        weights = np.min([without_lost_tails(weights, batch) for batch in batches], 0)
        fields = [
            (
                b.earned - y,
                b.hedge,
                b.residual,
                b.other_residual,
                b.duality_gap,
                b.residual_duality_gap,
            )
            for b, y in zip(batches, values, strict=True)
        ]

        def difference(stencil: np.ndarray) -> Sums:
            *sums, gap, residual_gap = np.tensordot(stencil, np.array(fields), 1) / delay
            return Sums(*sums, weights, np.ones((len(start), 1), "int8"), gap, residual_gap)  # type: ignore[call-arg]

        return difference(_SLOPE), difference(_BEND)

    def joined(parts: tuple[Sums, ...]) -> tuple[Sums, Estimate]:
        sums = Sums(*map(np.concatenate, zip(*parts, strict=True)))
        return sums, sampler.estimate(sums, allowances.SIGMAS, by_residual, sampler.slowest_slope)

    most = _WORK * work.WORK * sampler.effort / (3 * sampler.work(point, steps))
    batches: list[tuple[Sums, Sums]] = []
    while True:
        batches += sampler.side_by_side(one, [sampler.noise() for _ in range(max(2, len(batches)))])
        (sums, estimate), (_, bend) = map(joined, zip(*batches, strict=True))
        correction, bound = estimate.correction.item(), estimate.bound.item()
        if not bound > _GOAL * abs(slope + correction) or 2 * len(batches) > most:
            break
    gap = sums.residual_duality_gap if by_residual else sums.duality_gap
    seen = sums.weights > 0
    bound += abs(np.average(gap[seen, -1], weights=sums.weights[seen]))  # The rule's own loss.
    rounding = np.abs(_SLOPE).sum() * np.finfo(sampler.u.dtype).eps * abs(point.y) / delay
    bound += abs(bend.correction.item()) + allowances.GRADIENT_MISS * abs(correction) + rounding
    return correction, bound
