"""What a start's table says of u's error there. These are pure functions of the table."""

import math
from typing import NamedTuple

import numpy as np
import tensorflow as tf

from fbsnns.checks import allowances
from fbsnns.checks.defects import DYNKIN, FEYNMAN_KAC, Visits
from fbsnns.checks.fading import LEAST_SIZE
from fbsnns.checks.interval import GROUP, Interval, interval
from fbsnns.checks.sample import Table

TOLERANCE = 0.01  # Of the solution's size: the largest bound on u that counts as converged.
GRADIENT_TOLERANCE = 0.05  # The same for Du, as a share of its typical size.


class Value(NamedTuple):
    """The error of u, by one of the two sums."""

    column: int
    errors: np.ndarray  # (groups, 5, 2): that sum on each row.
    error: Interval
    gap: float  # How far a dual bound reaches beyond the interval.
    size: float  # |u|, or a tenth of its standard deviation along the paths if that is larger.
    conflict: bool = False  # Whether the two sums disagree.


def visits_of(table: Table) -> Visits:
    """One a row, with the paths' likelihood ratios in their weights."""
    visits = tf.nest.map_structure(lambda v: v.reshape(-1, *v.shape[2:]), table.visits)
    ratios = table.weights.ravel() / table.weights.mean()
    ratios *= np.isfinite(visits.points.y[:, 0] + visits.points.z.sum(1))
    weight, presence = (np.nan_to_num(ratios * v) for v in (visits.points.weight, visits.presence))
    return visits._replace(points=visits.points._replace(weight=weight), presence=presence)


def average(values: np.ndarray, weights: np.ndarray) -> float:
    """A value with no weight may be a NaN."""
    counts = weights > 0
    return float(np.average(values[counts], weights=weights[counts])) if counts.any() else 0.0


def path_mean(table: Table, values: np.ndarray) -> float:
    """Of one of the table's outcomes, (groups, 5, 2), on the paths themselves."""
    return average(values[:, :GROUP, 0], table.weights)


def value_of(
    table: Table, y: float, least: float, sides: frozenset[int], trusted: bool, hedged: bool
) -> Value:
    """Dynkin's sum, unless the Feynman-Kac sum is far tighter or contradicts it.

    u is y at the start, and its size counts as no less than `least`.
    """
    outcomes, visits = table.outcomes, visits_of(table)
    along = visits.points.y[:, 0]
    spread = average((along - average(along, visits.presence)) ** 2, visits.presence) ** 0.5

    def by(column: int, errors: np.ndarray) -> Value:
        error, gaps = interval(errors[..., 0], table.weights), outcomes.gaps[..., 0, column]
        duals = ((side, interval(errors[..., 0] + side * gaps, table.weights)) for side in sides)
        beyond = [
            side * (dual.mean - error.mean) + dual.bound - error.bound for side, dual in duals
        ]
        size = max(abs(y + error.mean), LEAST_SIZE * spread, least, np.finfo(float).tiny)
        return Value(column, errors, error, float(np.max([0, *beyond])), float(size))

    fine, plain = (by(column, outcomes.sums[..., column]) for column in (DYNKIN, FEYNMAN_KAC))
    if path_mean(table, np.abs(outcomes.mismatch)) > TOLERANCE * fine.size:
        fine = by(DYNKIN, fine.errors + outcomes.mismatch)
    if not math.isfinite(fine.error.bound):
        return plain
    if not hedged and len(table.owner) * TOLERANCE < 0.5:
        return fine  # A few plain paths may all miss the payoff, and then seem certain.
    apart = abs(fine.error.mean - plain.error.mean)
    slack = allowances.AGREEMENT * (plain.error.bound + fine.error.bound)
    if apart > slack + trusted * TOLERANCE * fine.size:
        # Either may be the one at fault, so the bound reaches both.
        wider = plain.error._replace(time_steps=apart + fine.error.bound - plain.error.sampling)
        return plain._replace(error=wider, conflict=True)
    return plain if 2 * (plain.error.bound + plain.gap) < fine.error.bound + fine.gap else fine


def plain_value(table: Table, y: float) -> Interval:
    """The solution by the Feynman-Kac sum, at a start where u is y."""
    return interval(y + table.outcomes.sums[..., 0, FEYNMAN_KAC], table.weights)


def differences(
    table: Table, value: Value, entries: np.ndarray | None, rows: np.ndarray | slice = slice(None)
) -> tuple[Interval, np.ndarray, np.ndarray]:
    """The change of u's error from a path to its partner, by the signs of some `entries`.

    With no entries, it is the change to the partners that start later.

    The other results are what a derivative from these changes may miss besides. The rule for
    stopping may lose more at the partner. And if the error has a kink between the two, or a jump
    in its second derivative, the bias of a central difference equals its even part.
    """
    signs = None if entries is None else table.signs[rows][..., entries]
    weights = (table.weights * (table.later == (entries is None)))[rows]
    both = value.errors, table.outcomes.gaps[..., value.column]
    changes, gaps = (np.diff(each[rows])[..., 0] for each in both)
    even, lost = interval(changes, weights), interval(gaps, weights, signs)
    return (
        interval(changes, weights, signs),
        lost.significant + 2 * lost.standard_error,
        even.significant,
    )


def misfit(table: Table, value: Value) -> tuple[float, float]:
    """The deviation of what u's hedge misses along a path, and that of the hedge itself.

    By Itô's isometry they are the sizes of σ'De and σ'Du. The noise of the random times is no part
    of the first, and the residuals' alternating sum shows how large that is.
    """
    outcomes, errors = table.outcomes, value.errors
    variance = path_mean(table, (errors - path_mean(table, errors)) ** 2)
    noise = path_mean(table, outcomes.alternating**2) * (value.column == DYNKIN)
    unsure = variance / len(table.owner) ** 0.5
    return max(variance - noise, unsure) ** 0.5, path_mean(table, outcomes.hedge**2) ** 0.5
