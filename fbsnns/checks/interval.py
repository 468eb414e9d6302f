"""A mean and its bound, from groups of paths of which one has a coarse twin.

The groups are independent. Each gives the weighted mean of its paths, plus the difference Δ
between its first path and that path's twin. If the paths' bias is proportional to the time step,
the mean of that sum has none.
"""

from typing import NamedTuple

import numpy as np
from scipy import special

from fbsnns.checks import allowances

GROUP = 4  # Paths. Their twin is a fifth member.


class Interval(NamedTuple):
    mean: np.ndarray
    standard_error: np.ndarray
    sampling: np.ndarray
    time_steps: np.ndarray  # What a slower order of convergence could add.

    @property
    def bound(self) -> np.ndarray:
        return self.sampling + self.time_steps

    @property
    def significant(self) -> np.ndarray:
        """What the mean's size has beyond half its sampling bound, which noise would explain."""
        return (np.abs(self.mean) - self.sampling / 2).clip(0)

    @property
    def is_biased(self) -> bool:
        """Whether shorter steps would help more than further paths. They may, after a NaN."""
        return not np.max(self.time_steps) <= np.max(self.sampling)


def extrapolated(values: np.ndarray) -> np.ndarray:
    """Each group's estimate from its members' `values` (groups, 5), where all weights are 1."""
    return values[:, :GROUP].mean(1) + values[:, 0] - values[:, GROUP]


def interval(values: np.ndarray, weights: np.ndarray, signs: np.ndarray | None = None) -> Interval:
    """Of the members' `values` (groups, 5), where the paths have these `weights` (groups, 4).

    The values may have a further axis of m entries, or be multiplied by each column of `signs`
    (groups, 4, m). The bounds then hold for all m at once.
    """
    scalar, values = signs is None and values.ndim == 2, np.atleast_3d(values)
    factors = weights[..., None] if signs is None else weights[..., None] * signs
    masses, count = weights.mean(1, keepdims=True), len(values)
    twin = factors[:, 0] * (values[:, 0] - values[:, GROUP])
    groups = (values[:, :GROUP] * factors).mean(1) + twin

    def mean_of(groups: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        mean = groups.sum(0) / masses.sum()
        squares = (groups - masses * mean) ** 2
        total = squares.sum(0)
        error = np.sqrt(total * count / (count - 1)) / masses.sum()
        return mean, error, np.divide(squares.max(0), total, out=0 * total, where=total > 0)

    (mean, error, largest), (step, noise, _) = mean_of(groups), mean_of(twin)
    sampling = quantile(count, len(mean)) * error * (1 + allowances.HEAVY_TAIL * largest)
    # The largest of several entries is further out by chance than a single one is.
    noise *= 1 + quantile(count, len(mean)) - quantile(count)
    found = mean, error, sampling, allowances.SLOWER_ORDER * (np.abs(step) - noise).clip(0)
    return Interval(*(each[0] if scalar else each for each in found))


def quantile(count: int, entries: int = 1) -> float:
    """Student's, for a sample of this size, with Bonferroni's correction for several entries."""
    return -special.stdtrit(count - 1, (1 - allowances.CONFIDENCE) / (2 * entries))
