"""Importance sampling, so that the check sees events far too rare for its number of paths.

A fifth of the paths get a drift in their noise, towards the most extreme payoffs of a pilot,
and up to 6.5 standard deviations out. Each path is weighted by its likelihood ratio, which
is at most 1.25.
"""

import dataclasses

import numpy as np
from scipy import special

_SHARE = 0.2  # Of the paths. It costs a quarter more variance where no event is rare.
_RADII = np.array([2.5, 4.5, 6.5, -2.5, -4.5, -6.5])  # Two deviations apart, so their laws overlap.
_EXTREME, _FEWEST = 20, 8  # One pilot path in twenty is extreme at each end, and at least eight.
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
