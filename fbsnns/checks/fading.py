"""With no horizon: how long paths must run, and whether what they are worth fades at all.

Paths are paid u where they are cut off, so only u's error is left, times the discount. That makes
u the value only if its own discounted size fades, and if the discounted costs are not growing.
"""

import numpy as np

from fbsnns.checks.sample import Sampler
from fbsnns.paths.linearization import STEERED

_FADED = 2e-4  # The share of u's size that paths may still be worth when they are cut off.
LEAST_SIZE = 0.1  # Of u's spread, where u itself is near zero.
_LONGEST = 10  # Time scales.
_REFINEMENT = 8  # On the steps, before paths that blow up are taken not to fade.


def cut_off(sampler: Sampler, x: np.ndarray) -> float:
    """Set the sampler's last time for paths from the points x.

    The result is the share of u's size by which they then fall short of having faded. It is
    infinite if they do not fade at all.
    """
    grid = sampler.numerics.grid
    sampler.grid = grid.stretched(_LONGEST * grid.horizon)
    for sampler.refinement in (1, _REFINEMENT):  # The drift's rate was measured only near x0.
        times, worth, costs = _course(sampler, x)
        if np.isfinite(worth + costs).all() and worth[-1] < 1:
            break
    to_come = costs[-1] - costs
    half, quarter = np.interp(times[-1] * np.array([2, 3]) / 4, times, to_come)
    if not worth[-1] < 1 or not quarter <= max(half - quarter, _FADED**2):
        return np.inf
    unfaded = times[1:][(worth + to_come > _FADED)[:-1]]
    sampler.grid = grid.stretched(unfaded.max(initial=grid.horizon))
    return max(worth[-1] - _FADED, 0)


def _course(sampler: Sampler, x: np.ndarray) -> np.ndarray:
    """Times, what paths are worth then, and the sum of the sizes of their costs so far.

    Both are discounted means, as shares of u's size at the start.
    """
    simulate, driver, zero = sampler.simulate, sampler.driver(), np.zeros((sampler.rows, 1))
    start = np.resize(x, (sampler.rows, x.shape[1]))
    steps, costs, found = sampler.schedule(zero[:, 0], driver, False), 0.0, []
    size = np.abs(simulate.read.value(zero, start)[:, 0])
    size = np.maximum(size, LEAST_SIZE * sampler.u.facts.u_scale)
    for stretch in simulate.walk(steps, start, driver, STEERED, simulate.events, False):
        nodes, times = stretch.nodes, steps.t[stretch.steps].mean(1)
        paid = costs + (np.abs(np.diff(nodes.earned, axis=0)) / size).mean(1).cumsum()
        for i in range(0, len(times), _REFINEMENT * sampler.refinement):
            y = np.abs(simulate.read.continuing(zero, nodes.x[i])[0][:, 0])
            worth = np.where(nodes.discount[i] == 0, 0, nodes.discount[i] * (1 + y / size))
            found.append((times[i], worth.mean(), paid[i]))
        costs = paid[-1]
    return np.transpose(found)
