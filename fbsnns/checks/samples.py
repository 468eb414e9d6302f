"""Weighted sums along paths, gathered over batches, and the limit that they point to."""

import numpy as np

from fbsnns.checks import levels
from fbsnns.checks.levels import Limit


def limit_of(
    values: np.ndarray,
    weights: np.ndarray,
    sigmas: float,
    signs: np.ndarray | None = None,
    slowest: float = 0.5,
) -> Limit:
    """The limit of the weighted mean of `values` (n, levels).

    With `signs` (n, d), that of the values times each column of them.
    """
    n, weights = len(values), weights[:, None] / weights.mean()
    values = np.where(weights > 0, values, 0)
    signs = np.ones((n, 1)) if signs is None else signs
    means = signs.T @ (weights * values) / n
    if signs.shape[1] == 1:
        spread = weights * (signs * values - means)
        covariance = (spread.T @ spread)[None]
    else:
        spread = weights * values
        cross = (signs.T @ (weights * spread))[:, :, None] * means[:, None, :]
        square = (weights**2).sum() * means[:, :, None] * means[:, None, :]
        covariance = spread.T @ spread - cross - cross.swapaxes(1, 2) + square
    wider = _widening(spread)
    covariance = covariance * np.outer(wider, wider) / n**2
    return levels.extrapolate(means, covariance, sigmas, slowest)


def limit_of_each(values: np.ndarray, weights: np.ndarray, sigmas: float, slowest: float) -> Limit:
    """The limits of the weighted means of `values` (n, d, levels)."""
    weights = weights[:, None, None] / weights.mean()
    values = np.where(weights > 0, values, 0)
    means = (weights * values).mean(0)
    spread = weights * (values - means)
    covariance = np.einsum("ndi,ndj->dij", spread, spread)
    wider = _widening(spread)
    covariance *= wider[:, :, None] * wider[:, None] / len(values) ** 2
    return levels.extrapolate(means, covariance, sigmas, slowest)


def _widening(spread: np.ndarray) -> np.ndarray:
    """A heavy tail hides from the deviation, so the largest single share widens it."""
    largest = np.abs(spread).max(0) / np.sqrt((spread**2).sum(0) + 1e-300)
    return 1 + largest + 2 * largest**2


def hedged(earned: np.ndarray, hedge: np.ndarray, weights: np.ndarray) -> np.ndarray:
    """Path sums with the network's hedge, or without it if it is worse than none."""

    def noise(values: np.ndarray) -> float:
        seen = weights > 0
        gaps = values[seen, -1] - np.average(values[seen, -1], weights=weights[seen])
        return float(np.mean((weights[seen] * gaps) ** 2))

    return earned if noise(earned) < noise(earned - hedge) / 4 else earned - hedge
