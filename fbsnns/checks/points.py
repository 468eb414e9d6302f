"""The check from each of a user's points, and answers where the network is not reliable."""

import dataclasses
import math
from collections.abc import Sequence
from typing import Any

import numpy as np

from fbsnns.backend import validation
from fbsnns.checks.estimator import Estimator
from fbsnns.checks.findings import TOLERANCE
from fbsnns.checks.verdict import Check, check_points

MAX_POINTS = 1000
_MOST_ANSWERS = 256  # The points that one call of `value` or `gradient` sends paths from.
EFFORT_OF_AN_ANSWER = 0.1  # It has only to be within 1%.


@dataclasses.dataclass(frozen=True)
class Checks:
    """The members of a `Check`, each with a leading axis for the points."""

    value: np.ndarray
    error: np.ndarray
    gradient: np.ndarray
    gradient_error: np.ndarray
    converged: np.ndarray
    reason: list[str | None]
    sensitivities: dict[str, np.ndarray]
    sensitivity_errors: dict[str, np.ndarray]

    @classmethod
    def of(cls, checks: Sequence[Check], names: Sequence[str]) -> "Checks":
        """A check that has failed lacks the sensitivities of these `names`."""

        arrays = "value", "error", "gradient", "gradient_error", "converged"
        columns = {name: np.array([getattr(check, name) for check in checks]) for name in arrays}

        def by_name(member: str, missing: float) -> dict[str, np.ndarray]:
            rows = [getattr(check, member) for check in checks]
            return {name: np.array([row.get(name, missing) for row in rows]) for name in names}

        return cls(
            **columns,
            reason=[check.reason for check in checks],
            sensitivities=by_name("sensitivities", math.nan),
            sensitivity_errors=by_name("sensitivity_errors", math.inf),
        )


@dataclasses.dataclass(frozen=True)
class Request:
    """A user's call of `check`, validated before any work is done."""

    t: np.ndarray
    x: np.ndarray
    single: bool  # Whether the results have no axis for the points.
    seed: int | None
    tolerance: float | None

    @classmethod
    def of(
        cls, points: tuple[np.ndarray, np.ndarray], given_x: Any, seed: Any, tolerance: Any
    ) -> "Request":
        t, x = points
        if not 0 < len(x) <= MAX_POINTS:
            raise ValueError(f"check takes 1 to {MAX_POINTS:,} points; got {len(x):,}.")
        seed = None if seed is None else validation.integer("seed", seed, low=0)
        single = len(x) == 1 and np.ndim(given_x) < 2
        return cls(t[:, 0], x, single, seed, checked_tolerance(tolerance))

    def answered_by(self, estimator: Estimator) -> Any:
        facts = estimator.u.facts
        facts.parameters.warn_outside(self.x[:, facts.states :])
        estimator.sampler.seed = _other_seed(estimator) if self.seed is None else self.seed
        checks = check_points(estimator, self.t, self.x, self.tolerance)
        return checks[0] if self.single else Checks.of(checks, ("t", *facts.parameters.names))


def checked_tolerance(tolerance: Any) -> float | None:
    if tolerance is None:
        return None
    tolerance = validation.positive("tolerance", tolerance)
    if tolerance >= 1:
        raise ValueError(
            f"tolerance is a share of the solution's size, so below 1; got {tolerance}."
        )
    return tolerance


def answers(estimator: Estimator, t: np.ndarray, x: np.ndarray, slopes: bool) -> np.ndarray:
    """u (n, 1), or with `slopes` Du (n, d), from paths that start at each point.

    A row is NaN if its bound is over 1% of its size, or if too many come before it.
    """
    estimator.sampler.seed, rows = _other_seed(estimator), slice(_MOST_ANSWERS)
    found = np.full((len(x), estimator.equation.states if slopes else 1), np.nan)
    for i, check in enumerate(check_points(estimator, t[rows, 0], x[rows], sensitive=False)):
        if slopes:
            close = check.gradient_error <= TOLERANCE * np.abs(check.gradient).max()
            found[i] = np.where(close, check.gradient, np.nan)
        elif check.error <= TOLERANCE * abs(check.value):
            found[i] = check.value
    return found


def _other_seed(estimator: Estimator) -> int:
    """So that the paths are not those of the verdict, which `solve` drew with u's own seed."""
    facts = estimator.u.facts
    return facts.seed + 1 if facts.trained else facts.seed
