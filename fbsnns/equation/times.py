"""Times as users give them, and the one tolerance with which times are compared."""

from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from fbsnns.backend import validation

# Times closer than this share of the horizon are one time. It is four units in float32's last
# place, so half of it still moves any time to another float32 number.
SAME_TIME = 5e-7
MAX_BREAKS = MAX_DATES = 4096


class TooManyDatesError(ValueError):
    """A caller may have advice to add."""


def just_before(horizon: float) -> float:
    """The last time before T. Functions that have no meaning at T are read there."""
    return horizon * (1 - SAME_TIME / 2)


def within_horizon(t: np.ndarray, horizon: float) -> np.ndarray:
    """Which times lie in [0, T]. T rounded to float32 does."""
    return (t >= 0) & (t <= horizon * (1 + SAME_TIME / 2))


def checked_breaks(value: ArrayLike | None, horizon: float) -> tuple[float, ...]:
    """Times inside (0, T), in order and each once. The ends are allowed, and mean nothing."""
    times = np.atleast_1d(validation.array("breaks", () if value is None else value))
    if times.ndim != 1:
        raise ValueError(f"breaks must be a sequence of times, got shape {times.shape}.")
    _require_within("breaks", times, horizon)
    times = np.unique(times[(times > 0) & (times < horizon)])
    if len(times) > MAX_BREAKS:
        raise ValueError(f"There are {len(times):,} breaks, and the limit is {MAX_BREAKS:,}.")
    return tuple(times.tolist())


def checked_dates(name: str, given: Any, horizon: float, with_horizon: bool = False) -> np.ndarray:
    """In order, and so far apart that no time is the same as two of them. T goes, unless asked."""
    given = sorted(given) if isinstance(given, set | frozenset) else given
    dates = np.atleast_1d(validation.array(name, given))
    if dates.ndim != 1 or np.asarray(given).dtype.kind == "b":
        raise ValueError(
            f"{name} must be a sequence of times in the units of the horizon, got {given!r:.80}."
        )
    _require_within(name, dates, horizon)
    # Counted first, for dates that are each the same as the next would all merge into one.
    apart, count = 4 * SAME_TIME * horizon, np.unique(dates).size
    crowded = len(np.unique(np.round(dates / (2 * apart)))) > 2 * MAX_DATES + 2
    last = [horizon] if with_horizon and (dates >= horizon - apart).any() else []
    dates = np.unique(np.where(dates < apart, 0, dates)[dates < horizon - apart])
    dates = dates[np.diff(dates, prepend=-horizon) >= apart]
    if len(dates) > MAX_DATES or crowded:
        raise TooManyDatesError(f"There are {count:,} {name}, and the limit is {MAX_DATES:,}.")
    return np.append(dates, last)


def _require_within(name: str, times: np.ndarray, horizon: float) -> None:
    if (late := ~within_horizon(times, horizon)).any():
        raise ValueError(f"{name} must lie in [0, {horizon:g}], got {times[late][0]:g}.")
