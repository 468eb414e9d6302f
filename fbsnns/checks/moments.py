"""Weighted sums along paths, gathered over batches, and the limit that they point to."""

import numpy as np

from fbsnns.checks import richardson
from fbsnns.checks.richardson import SLOWEST_ORDER, Extrapolation

_WORSE = 4  # A hedge is dropped only if it multiplies the variance by this, so never by chance.


def weighted_mean(values: np.ndarray, weights: np.ndarray, axis: int | None = None) -> np.ndarray:
    """Of the values that are numbers."""
    weights = np.where(np.isnan(values), 0, weights)
    return np.nansum(values * weights, axis) / weights.sum(axis)


def limit_of(
    values: np.ndarray,
    weights: np.ndarray,
    sigmas: float,
    signs: np.ndarray | None = None,
    slowest: float = SLOWEST_ORDER,
    fits: bool = True,
) -> Extrapolation:
    """The limit of the weighted mean of `values` (n, levels).

    With `signs` (n, d), that of the values times each column of them.
    """
    n, weights = len(values), weights[:, None] / weights.mean()
    values = np.where(weights > 0, values, 0)
    signs = np.ones((n, 1)) if signs is None else signs
    means = signs.T @ (weights * values) / n
    if signs.shape[1] == 1:
        centred = weights * (signs * values - means)
        covariance = (centred.T @ centred)[None]
    else:
        centred = weights * values
        cross = (signs.T @ (weights * centred))[:, :, None] * means[:, None, :]
        square = (weights**2).sum() * means[:, :, None] * means[:, None, :]
        covariance = centred.T @ centred - cross - cross.swapaxes(1, 2) + square
    wider = _widening(np.abs(centred).max(0), (centred**2).sum(0))
    covariance = covariance * np.outer(wider, wider) / n**2
    return richardson.extrapolate(means, covariance, sigmas, slowest, fits)


class RunningMoments:
    """Of weighted values (n, d, levels) that come in batches, and are too many to keep."""

    def __init__(self) -> None:
        self._centre: np.ndarray | None = None  # The first batch's mean, so that nothing cancels.
        self._sums: list[np.ndarray] = []
        self._largest = np.zeros(1)

    def add(self, values: np.ndarray, weights: np.ndarray) -> None:
        weights = weights[:, None, None]
        values = np.where(weights > 0, values, 0)
        if self._centre is None:
            self._centre = (weights * values).sum(0) / weights.sum()
        gaps = weights * (values - self._centre)
        sums = [weights.sum(), (weights**2).sum(), gaps.sum(0), (weights * gaps).sum(0)]
        sums.append(np.einsum("ndi,ndj->dij", gaps, gaps))
        self._sums = list(map(np.add, self._sums, sums)) if self._sums else sums
        self._largest = np.maximum(self._largest, np.abs(gaps).max(0))

    def limit(self, sigmas: float, slowest: float) -> Extrapolation:
        """Of the weighted mean of each of the d entries."""
        total, square, gap, weighted_gap, products = self._sums
        shift = gap / total
        cross = (weighted_gap - square / 2 * shift)[:, :, None] * shift[:, None]
        products = products - cross - cross.swapaxes(1, 2)
        wider = _widening(self._largest, np.einsum("dii->di", products))
        covariance = products * wider[:, :, None] * wider[:, None] / total**2
        return richardson.extrapolate(self._centre + shift, covariance, sigmas, slowest)


def _widening(largest: np.ndarray, squares: np.ndarray) -> np.ndarray:
    """A heavy tail hides from the deviation, so the largest single share widens it."""
    share = np.minimum(largest / np.sqrt(np.abs(squares) + 1e-300), 1)
    return 1 + share + 2 * share**2


def hedged(earned: np.ndarray, hedge: np.ndarray, weights: np.ndarray) -> np.ndarray:
    """Path sums with the network's hedge, or without it if it is worse than none."""

    def noise(values: np.ndarray) -> float:
        seen = weights > 0
        gaps = values[seen, -1] - np.average(values[seen, -1], weights=weights[seen])
        return float(np.mean((weights[seen] * gaps) ** 2))

    return earned if noise(earned) < noise(earned - hedge) / _WORSE else earned - hedge
