"""Importance sampling, so that the check sees events far too rare for its number of paths.

A fifth of the paths get a drift in their noise, towards the most extreme payoffs of a pilot,
and up to 6.5 standard deviations out. Each path is weighted by its likelihood ratio, which
is at most 1.25.
"""

import dataclasses
from typing import NamedTuple

import numpy as np
from scipy import special

from fbsnns.paths.noise import Noise

_SHARE = 0.2  # Of the paths. It costs a quarter more variance where no event is rare.
_RADII = np.array([2.5, 4.5, 6.5, -2.5, -4.5, -6.5])  # Two deviations apart, so their laws overlap.
_EXTREME, _FEWEST = 20, 8  # One pilot path in twenty is extreme at each end, and at least eight.
_WIDENING = 3.0  # The variance of a random drift that doubles one motion's deviation at T.
_PARALLEL = 0.9  # Two directions with a larger cosine count as one.


@dataclasses.dataclass(frozen=True)
class ImportanceSampling:
    """`shifts` (m, blocks, k) are means of the noise, summed and normalised by block of time."""

    shifts: np.ndarray

    @classmethod
    def towards(cls, noise: np.ndarray, payoffs: np.ndarray) -> "ImportanceSampling":
        """From a pilot's noise (n, blocks, k), and what each of its paths earned (n,)."""
        flat = noise.reshape(len(noise), -1)
        surprise = np.nan_to_num(payoffs - np.nanmedian(payoffs))
        order, count = np.argsort(surprise, kind="stable"), max(_FEWEST, len(flat) // _EXTREME)
        low, high = (rows[surprise[rows] != 0] for rows in (order[:count], order[-count:]))
        directions = [flat[rows].mean(0) for rows in (low, high) if len(rows)]
        if directions:  # An event on both sides has a mean of zero, but still an axis.
            directions.append(np.linalg.svd(flat[np.append(low, high)], full_matrices=False)[2][0])
        units = [each / np.linalg.norm(each) for each in directions or [np.ones(flat.shape[1])]]
        units = [u for i, u in enumerate(units) if all(abs(u @ v) < _PARALLEL for v in units[:i])]
        shifts = _RADII[:, None, None] * np.array(units)
        return cls(shifts.reshape(-1, *noise.shape[1:]))

    def assigned(self, paths: int) -> np.ndarray:
        """How many of a batch's last paths take each shift."""
        count = len(self.shifts)
        return np.bincount(np.arange(int(_SHARE * paths)) % count, minlength=count)

    def of(self, paths: int) -> np.ndarray:
        """Each path's shift, (paths, blocks, k)."""
        shifted = np.repeat(self.shifts, self.assigned(paths), 0)
        return np.concatenate([np.zeros((paths - len(shifted), *shifted.shape[1:])), shifted])

    def weights(self, noise: np.ndarray) -> np.ndarray:
        """The likelihood ratios of a batch, from its shifted noise (paths, blocks, k)."""
        shares = self.assigned(len(noise)) / len(noise)
        shifts = self.shifts.reshape(len(shares), -1)
        logs = noise.reshape(len(noise), -1) @ shifts.T - (shifts**2).sum(1) / 2
        logs = np.column_stack([np.zeros(len(noise)), logs])
        return np.exp(-special.logsumexp(logs, 1, np.append(1 - shares.sum(), shares)))


class Widening(NamedTuple):
    """Importance sampling of all tails at once: half of the paths' motions get a random drift.

    If that drift is normal with variance c, then after a share s of the horizon the motion W has
    the density (1 + cs)^(−k/2) exp(c |W|² / 2 (1 + cs)) against its own law.
    """

    drifts: np.ndarray  # (paths, blocks, k), in deviations of the motion over the whole horizon.
    variance: float

    @classmethod
    def drawn(cls, noise: Noise, paths: int, blocks: int, motions: int) -> "Widening":
        """With several blocks the states forget their noise, so no drift would widen them."""
        variance = _WIDENING / motions**0.5 * (blocks == 1)
        moved = noise.uniform(paths, 1, 1).numpy() < 0.5
        return cls(moved * variance**0.5 * noise.normal(paths, blocks, motions).numpy(), variance)

    def weights(self, motion: np.ndarray, share: float) -> np.ndarray:
        """The likelihood ratio of each path against the mixture, which is at most 2."""
        spread = 1 + self.variance * share
        exponent = self.variance * (motion**2).sum((1, 2)) / spread
        return 2 / (1 + np.exp((exponent - motion.shape[2] * np.log(spread)) / 2))
