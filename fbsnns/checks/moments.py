"""Weighted sums along paths, gathered over batches, and the limit that they point to."""

from collections.abc import Sequence

import numpy as np

from fbsnns.checks import richardson
from fbsnns.checks.richardson import SLOWEST_ORDER, Extrapolation

_TOGETHER = 512  # Entries of Du whose moments are in memory at once.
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
    wider = _widening(centred)
    covariance = covariance * np.outer(wider, wider) / n**2
    return richardson.extrapolate(means, covariance, sigmas, slowest)


def limit_of_each(
    batches: Sequence[np.ndarray], weights: np.ndarray, sigmas: float, slowest: float
) -> Extrapolation:
    """The limits of the weighted means of batches of values (n, d, levels)."""
    parts = [
        _limit_of_some(
            np.concatenate([each[:, i : i + _TOGETHER] for each in batches]),
            weights,
            sigmas,
            slowest,
        )
        for i in range(0, batches[0].shape[1], _TOGETHER)
    ]
    return Extrapolation(*map(np.concatenate, zip(*parts, strict=True)))


def _limit_of_some(
    values: np.ndarray, weights: np.ndarray, sigmas: float, slowest: float
) -> Extrapolation:
    weights = weights[:, None, None] / weights.mean()
    values = np.where(weights > 0, values, 0)
    means = (weights * values).mean(0)
    centred = weights * (values - means)
    covariance = np.einsum("ndi,ndj->dij", centred, centred)
    wider = _widening(centred)
    covariance *= wider[:, :, None] * wider[:, None] / len(values) ** 2
    return richardson.extrapolate(means, covariance, sigmas, slowest)


def _widening(centred: np.ndarray) -> np.ndarray:
    """A heavy tail hides from the deviation, so the largest single share widens it."""
    largest = np.abs(centred).max(0) / np.sqrt((centred**2).sum(0) + 1e-300)
    return 1 + largest + 2 * largest**2


def hedged(earned: np.ndarray, hedge: np.ndarray, weights: np.ndarray) -> np.ndarray:
    """Path sums with the network's hedge, or without it if it is worse than none."""

    def noise(values: np.ndarray) -> float:
        seen = weights > 0
        gaps = values[seen, -1] - np.average(values[seen, -1], weights=weights[seen])
        return float(np.mean((weights[seen] * gaps) ** 2))

    return earned if noise(earned) < noise(earned - hedge) / _WORSE else earned - hedge
