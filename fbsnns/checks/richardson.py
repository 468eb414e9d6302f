"""Richardson extrapolation: from one estimate on nested time grids to its limit, with a bound.

No order of convergence is assumed. Each order from the slowest, usually ½, to 2 is fitted to
the levels, and the bound reaches the limit of every order that the data allow.
"""

from typing import NamedTuple

import numpy as np

from fbsnns.checks import allowances

# A layer or a boundary can slow the scheme to order ½, and at its best it has order 2.
SLOWEST_ORDER, _FASTEST_ORDER, _SPACING = 0.5, 2, 0.125
_SLOWEST_TAIL = 1 / (2**SLOWEST_ORDER - 1)  # All later differences, in units of the last.
_AS_GOOD, _ALLOWED = 1, 4  # Rises of χ² over the best order's: one standard error, and two.


class Extrapolation(NamedTuple):
    """Each field has an entry for each estimated quantity."""

    value: np.ndarray
    standard_error: np.ndarray
    bias: np.ndarray  # What to add to `sigmas` standard errors, for the time grid.
    step: np.ndarray  # The part of that which more paths would not remove.
    asymptotic: np.ndarray  # Whether the levels follow one power of the step.

    def not_asymptotic(self) -> "Extrapolation":
        """With all of the extrapolation in doubt, for levels too coarse to follow one power."""
        return self._replace(
            bias=self.bias + self.asymptotic * self.step * (1 / allowances.NEXT_ORDER - 1)
        )


def extrapolate(
    means: np.ndarray, covariance: np.ndarray, sigmas: float, slowest: float, fits: bool = True
) -> Extrapolation:
    """`means` is (m, levels), coarsest first, and `covariance` (m, levels, levels) is theirs.

    Unless it `fits`, the value is the finest level's, and the bias that of the slowest order.
    """
    size = np.sqrt(np.abs(covariance[:, -1, -1]))
    last, before = np.abs(np.diff(means[:, -3:])).T[::-1]
    unfitted = _SLOWEST_TAIL * np.maximum(last, before)
    limit = Extrapolation(means[:, -1], size, unfitted, unfitted, np.zeros(len(means), bool))
    if not fits:
        return limit
    # Coarse levels may be far from the limit's regime, or unstable. They count only if they fit.
    for count in range(3, means.shape[1] + 1):
        fit = _fit(means[:, -count:], covariance[:, -count:, -count:], sigmas, slowest)
        limit = Extrapolation(
            *(np.where(fit.asymptotic, new, old) for new, old in zip(fit, limit, strict=True))
        )
    # Beside a level that blew up, the next is barely stable. Three that then settle slowly show
    # only that, and no order of convergence.
    unstable = ~(np.abs(means[:, 0] - means[:, -1]) <= allowances.BLOWN_UP * (last + before))
    slow = np.abs(limit.value - means[:, -1]) > allowances.SLOW * last + limit.standard_error
    doubted = unstable & slow
    return limit._replace(bias=np.where(doubted, limit.not_asymptotic().bias, limit.bias))


def _fit(means: np.ndarray, covariance: np.ndarray, sigmas: float, slowest: float) -> Extrapolation:
    count, finest = means.shape[1], means[:, -1]
    usable = np.isfinite(means).all(1) & np.isfinite(covariance).all((1, 2))
    covariance = np.where(usable[:, None, None], covariance, np.eye(count))
    gaps = np.where(usable[:, None], means - finest[:, None], 0)
    # No level follows one power exactly. The further it is from the finest, the less it must.
    slack = (allowances.LEVEL_SLACK * gaps) ** 2 + 1e-9 * np.einsum("mii->mi", covariance)
    slack += (1e-13 * np.nan_to_num(finest[:, None])) ** 2 + 1e-200
    weights = np.linalg.inv(covariance + slack[:, :, None] * np.eye(count))
    values, errors, misfits = [], [], []
    for order in np.arange(_FASTEST_ORDER, slowest - _SPACING / 2, -_SPACING):
        design = np.stack([np.ones(count), 2.0 ** (order * np.arange(count)[::-1])], 1)
        normal = design.T @ weights
        solution = np.linalg.pinv(normal @ design, 1e-14) @ normal
        rest = gaps - (design @ solution @ gaps[..., None])[..., 0]
        share = solution[:, 0]
        values.append(finest + (share * gaps).sum(1))
        errors.append(np.sqrt(np.abs(np.einsum("mi,mij,mj->m", share, covariance, share))))
        misfits.append(np.einsum("mi,mij,mj->m", rest, weights, rest))
    value, error, misfit = np.array(values), np.array(errors), np.array(misfits)
    least = misfit.min(0)
    best = (misfit <= least + _AS_GOOD).argmax(0), np.arange(len(means))  # The highest, of equals.
    reach = np.where(
        misfit <= least + _ALLOWED,
        np.abs(value - value[best]) + allowances.OTHER_ORDERS * sigmas * error,
        0,
    )
    step = allowances.NEXT_ORDER * np.maximum(np.abs(value[best] - finest) - error[best], 0)
    bias = np.maximum(reach.max(0) - sigmas * error[best], 0) + step
    # The misfit is χ² with count − 2 degrees of freedom, if the levels follow one power.
    asymptotic = usable & (least <= count - 2 + sigmas**2 + 2)
    return Extrapolation(value[best], error[best], bias, step, asymptotic)
