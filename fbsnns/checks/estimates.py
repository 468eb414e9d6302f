"""Two estimates of the network's error from the sums along paths, and their combination."""

import math
from typing import NamedTuple

import numpy as np

from fbsnns.checks import allowances
from fbsnns.checks.moments import hedged, limit_of
from fbsnns.checks.richardson import Extrapolation

_DOMINANT = 10  # An estimate whose bound is this many times the other's is dropped.
_LEADS = 2  # Up to this ratio of their bounds, the combination counts as the residual's.
_FAR = 0.1  # The likelihood ratio of a path that is over three deviations out.
_GRID_MATTERS = 0.3  # The grid is halved once its own part is this share of the sampling error.
_FREE = 0.62  # If halving the steps cuts the variance to this share, it nearly pays for itself.
TIGHT_GAP = 1.5e-4  # Of the size. A duality gap that is known so well gets no more paths.


class Sums(NamedTuple):
    """Of all batches on one grid: (n, levels), but for `weights` (n,) and `signs` (n, d)."""

    earned: np.ndarray
    hedge: np.ndarray
    residual: np.ndarray
    other_residual: np.ndarray
    weights: np.ndarray
    signs: np.ndarray
    duality_gap: np.ndarray
    residual_duality_gap: np.ndarray


class Estimate(NamedTuple):
    """The `correction` that the network needs, and the two parts of its bound."""

    correction: np.ndarray
    sampling: np.ndarray
    time_steps: np.ndarray
    limit: Extrapolation
    by_residual: bool
    conflict: float = 0.0  # How far the path sums lie above the residual's, if the two disagree.
    confirmation: float = 0.0  # The bound of the path sums, where they stand behind the residual's.

    @property
    def bound(self) -> np.ndarray:
        return self.sampling + self.time_steps


def from_path_sums(sums: Sums, sigmas: float, slowest: float, must_hedge: bool = False) -> Estimate:
    """The Feynman-Kac estimate. It needs nothing of u."""
    values = (
        sums.earned - sums.hedge if must_hedge else hedged(sums.earned, sums.hedge, sums.weights)
    )
    limit = limit_of(values, sums.weights, sigmas, sums.signs, slowest)
    return Estimate(limit.value, sigmas * limit.standard_error, limit.bias, limit, False)


def from_residuals(
    sums: Sums, sigmas: float, slowest: float, layer: float, of_value: bool, crowded: bool = False
) -> Estimate:
    """Dynkin's formula: the error is the mean integral of the residual, if u ends in the payoff.

    A fitted residual has layers in t, as at the start and before a date. Levels that miss one
    follow a power of the step, but only until one resolves it. So if the estimate is `of_value`,
    its bound reaches back to the finest level. If dates are `crowded`, the coarse levels miss each
    one's layer alike, and nothing is fitted. Where the diffusion degenerates, or at a free
    boundary, a layer in x is too thin for any grid, and `layer` is the factor on its allowance.
    """
    values, fits = (sums.residual + sums.other_residual) / 2, not (of_value and crowded)
    limit = limit_of(values, sums.weights, sigmas, sums.signs, slowest, fits)
    limit = limit.not_asymptotic() if of_value else limit
    bias = limit.bias
    if layer:
        hidden = allowances.LAYER_DEVIATION * misfit(sums, True)
        bias = bias + layer * (hidden + allowances.LAYER_MEAN * np.abs(limit.value))
    return Estimate(limit.value, sigmas * limit.standard_error, bias, limit, True)


def combined(
    fine: Estimate, plain: Estimate, doubted: bool = False, conflict: float = 0.0
) -> Estimate:
    """The residual's estimate and the path sums', weighted towards the tighter, if they agree.

    With `doubted`, the path sums only confirm the residual's. A `conflict` that earlier paths
    showed stands until these rule it out, for a small sample agrees with anything.
    """
    above, slack = plain.correction - fine.correction, allowances.AGREEMENT * plain.bound
    apart = np.abs(above)
    if (apart > slack + fine.bound).any():
        conflict = float(above.flat[np.nanargmax(apart)])
    if conflict and (np.abs(above - conflict) <= plain.bound).any():
        # Either may be the one at fault, so the bound reaches both.
        time_steps = np.maximum(plain.time_steps, apart - plain.sampling)
        return plain._replace(time_steps=time_steps, conflict=conflict)
    fine = fine._replace(confirmation=float(plain.bound.max()))
    if doubted and not np.isnan(apart).any():
        return fine
    ratio = fine.bound.max() / (plain.bound.max() + 1e-300)
    if np.isnan(apart).any() or not ratio < _DOMINANT:
        return plain
    if ratio < 1 / _DOMINANT:
        return fine
    # The bounds are averaged too, for the two share their paths.
    share = 1 / (1 + ratio**2)
    return (fine if ratio < _LEADS else plain)._replace(
        correction=share * fine.correction + (1 - share) * plain.correction,
        sampling=share * fine.sampling + (1 - share) * plain.sampling,
        time_steps=share * fine.time_steps + (1 - share) * plain.time_steps,
    )


def hides_a_step(sums: Sums) -> bool:
    """Whether the two sums differ by as much on the finest grid as on the coarsest.

    They differ only by the hedge's error, which finer steps shrink, unless u has a step.
    """
    apart = (sums.earned - sums.hedge - sums.residual)[sums.weights > 0]
    variance = np.average((apart - apart.mean(0)) ** 2, 0, sums.weights[sums.weights > 0])
    return bool(variance[-1] > allowances.HEDGE_IMPROVES * variance[0])


def _deviation(sums: Sums, first: np.ndarray, second: np.ndarray) -> float:
    """The root of a covariance on the finest grid."""
    seen = sums.weights > 0
    matrix = np.cov(first[seen, -1], second[seen, -1], aweights=sums.weights[seen])
    return math.sqrt(abs(matrix[0, 1]))


def misfit(sums: Sums, by_residual: bool) -> float:
    """The standard deviation of what the network's hedge misses along a path."""
    if by_residual:
        return _deviation(sums, sums.residual, sums.other_residual)
    return _deviation(sums, sums.earned - sums.hedge, sums.earned - sums.hedge)


def hedge_size(sums: Sums) -> float:
    return _deviation(sums, sums.hedge, sums.hedge) + 1e-300


def from_the_tails(sums: Sums) -> float:
    """How much of the network's error comes from paths over three deviations out."""
    missed, weights = (sums.earned - sums.hedge)[:, -1], sums.weights
    far = (weights > 0) & (weights < _FAR)
    return abs(float(np.sum(weights[far] * (missed[far] - np.nanmedian(missed))))) / len(weights)


def is_rare(sums: Sums) -> bool:
    """Whether paths over three deviations out give most of the path sums' variance."""
    missed, weights = (sums.earned - sums.hedge)[:, -1], sums.weights
    variance = np.nan_to_num(weights * (missed - np.nanmedian(missed)) ** 2)
    return bool(variance[weights < _FAR].sum() > variance.sum() / 2)


def rare_gap(gaps: np.ndarray) -> tuple[float, float]:
    """An upper bound on the mean of paths' duality gaps, and how much of it is sampling error.

    A gap is rare, so the largest one counts once more.
    """
    error = (allowances.SIGMAS * gaps.std() * len(gaps) ** 0.5 + gaps.max()) / len(gaps)
    return float(np.nan_to_num(gaps.mean() + error, nan=math.inf)), error


def wants_finer(estimate: Estimate, sums: Sums) -> bool:
    """If the grid's own part is large, or finer steps would hedge so much better as to be free."""
    limit = estimate.limit
    if not limit.asymptotic.all() or limit.step.max() > _GRID_MATTERS * estimate.sampling.max():
        return True
    missed = (sums.weights[:, None] * (sums.earned - sums.hedge))[sums.weights > 0]
    return not estimate.by_residual and missed[:, -1].var() < _FREE * missed[:, -2].var()
