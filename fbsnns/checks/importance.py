"""Importance sampling, so that the check sees events far too rare for its number of paths.

A pilot with tripled noise shows in which directions, and by which times, paths meet their most
extreme payments, defects and exits. A quarter of the later paths get a drift in one such direction
until that time. Its size is normal, with variance c in units of the noise's own. If P is the
noise's projection on that drift, and s the variance of P, then such a path has the density

    (1 + cs)^(−½) exp(c P² / 2 (1 + cs))

against the true law. Each path is weighted by its likelihood ratio against the whole mixture,
which is at most 4/3.
"""

from collections.abc import Iterable
from typing import NamedTuple

import numpy as np

_EVERY = 4  # One path in this many is shifted.
_VARIANCE = 16.0  # One shift in ten is then past 6.5 standard deviations.
_EXTREME = 20  # One pilot path in twenty is extreme at each end.
_PARALLEL = 0.9  # Two drifts with a larger cosine count as one.
WEIGHTLESS = 1e-4  # A likelihood ratio this small cannot move a mean.


class Targets(NamedTuple):
    """Unit `directions` (m, k) of the noise, and the `times` (m,) until which each acts.

    Where the states forget their noise at some `rate`, the drift fades as fast into the past.
    """

    directions: np.ndarray
    times: np.ndarray
    rate: float

    @classmethod
    def of(
        cls, motion: np.ndarray, times: np.ndarray, scores: Iterable[np.ndarray], rate: float
    ) -> "Targets":
        """From pilot paths' `scores` (n,), with each one's `motion` (n, k) by its decisive time."""
        found: list[tuple[np.ndarray, float]] = []
        for score in scores:
            surprise = np.nan_to_num(score - np.nanmedian(score))
            order, count = np.argsort(surprise, kind="stable"), 1 + len(score) // _EXTREME
            for side, rows in ((-1, order[:count]), (1, order[-count:])):
                if not len(rows := rows[side * surprise[rows] > 0]):
                    continue
                # An event on both sides has a mean motion of zero, but still a principal axis.
                axis = np.linalg.svd(motion[rows], full_matrices=False)[2][0]
                for direction in (motion[rows].mean(0), axis):
                    new = direction / np.linalg.norm(direction), float(np.median(times[rows]))
                    if all(_cosine(new, old) < _PARALLEL for old in found) and new[0] @ new[0] > 0:
                        found.append(new)
        directions = np.reshape([direction for direction, _ in found], (-1, motion.shape[1]))
        return cls(directions, np.array([time for _, time in found]), rate)


def _cosine(one: tuple[np.ndarray, float], other: tuple[np.ndarray, float]) -> float:
    """Between two drifts, as functions of time."""
    shorter, longer = sorted([one[1], other[1]])
    return abs(one[0] @ other[0]) * ((shorter / longer) ** 0.5 if longer else 1)


class Shifts:
    """The drifts of one batch, whose paths begin at the times `start` (n,)."""

    def __init__(self, targets: Targets, start: np.ndarray, rng: np.random.Generator) -> None:
        self._targets, count, n = targets, len(targets.times), len(start)
        # Which path of each four is shifted is random, for only the first of them has a twin.
        shifted = np.arange(n) % _EVERY == rng.integers(_EVERY, size=n)[np.arange(n) // _EVERY]
        chosen = (rng.random(n) * count).astype(int)[:, None] == np.arange(count)
        self._sizes = (shifted * rng.normal(0, _VARIANCE**0.5, n))[:, None] * chosen
        span = (targets.times - start[:, None]).clip(0)
        self._norms = np.sqrt(_faded(2 * targets.rate, span))
        self._projections, self._variances = np.zeros((2, n, count))

    def applied(self, t: np.ndarray, end: np.ndarray, normal: np.ndarray) -> np.ndarray:
        """The shifted unit noise (steps, n, k) of the steps from `t` to `end`, each (steps, n)."""
        directions, times, rate = self._targets
        before, after = (_faded(rate, (times - each[..., None]).clip(0)) for each in (t, end))
        scale = np.sqrt(end - t)[..., None] * self._norms
        shares = np.divide(before - after, scale, out=np.zeros_like(scale), where=scale > 0)
        normal = normal + np.einsum("snm,mk->snk", shares * self._sizes, directions)
        self._projections += (shares * np.einsum("snk,mk->snm", normal, directions)).sum(0)
        self._variances += (shares**2).sum(0)
        return normal

    def weights(self) -> np.ndarray:
        """Each path's likelihood ratio, once all its steps have been shifted."""
        if not self._sizes.size:
            return np.ones(len(self._sizes))
        spread = 1 + _VARIANCE * self._variances
        densities = np.exp(_VARIANCE * self._projections**2 / (2 * spread)) / np.sqrt(spread)
        return _EVERY / (_EVERY - 1 + densities.mean(1))


def _faded(rate: float, time: np.ndarray) -> np.ndarray:
    """The integral of exp(−rate s) from 0 to `time`."""
    return -np.expm1(-rate * time) / rate if rate else time
