"""Times as users give them, and the tolerances with which times are compared."""

from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from fbsnns.backend import validation

# Times closer than this share of the horizon are one time. It is four units in float32's last
# place, so half of it still moves any time to another float32 number.
SAME_TIME = 5e-7
# u is read the first of these shares of the horizon before a date for its left limit there. It has
# that limit from the second on, until the time counts as the date itself.
ARRIVAL = 2 * SAME_TIME, 3.5 * SAME_TIME
_ROUNDING = 1e-12  # Of the horizon: what thousands of additions in float64 can lose.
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


def checked_dates(name: str, given: Any, horizon: float) -> np.ndarray:
    """The dates exactly as they were listed, repeats included."""
    given = sorted(given) if isinstance(given, set | frozenset) else given
    dates = np.atleast_1d(validation.array(name, given))
    if dates.ndim != 1 or np.asarray(given).dtype.kind == "b":
        raise ValueError(
            f"{name} must be a sequence of times in the units of the horizon, got {given!r:.80}."
        )
    _require_within(name, np.where(np.abs(dates) <= _ROUNDING * horizon, 0, dates), horizon)
    return dates


def grid_nodes(name: str, dates: np.ndarray, horizon: float) -> np.ndarray:
    """The times before T that every grid must have for these dates, in order.

    Dates that float32 can hardly tell apart share a node, which is the first of them, or 0, or T.
    """
    apart, distinct, nodes = 4 * SAME_TIME * horizon, np.unique(dates), list[float]()
    rest = np.where(distinct < apart, 0, distinct)[distinct < horizon - apart]
    while len(rest) and len(nodes) <= MAX_DATES:
        nodes.append(rest[0])
        rest = rest[np.searchsorted(rest, rest[0] + apart) :]
    if len(nodes) > MAX_DATES:
        raise TooManyDatesError(
            f"There are {len(distinct):,} {name}, and the limit is {MAX_DATES:,}."
        )
    return np.array(nodes)


def node_indices(nodes: np.ndarray, dates: np.ndarray, horizon: float) -> np.ndarray:
    """Which of the `grid_nodes` each date shares, or len(nodes) if it shares T."""
    index = np.maximum(np.searchsorted(nodes, dates, "right") - 1, 0)
    return np.where(dates < horizon - 4 * SAME_TIME * horizon, index, len(nodes))


def ranks(dates: np.ndarray, horizon: float) -> np.ndarray:
    """Each date's place in time, counted from 0. Dates that differ only by rounding share one.

    A date has float32's rounding if it needs most of float32's digits and no more, as
    float32(0.3) does. Any other has that of a long sum in float64.
    """
    distinct, places = np.unique(dates, return_inverse=True)
    mantissa = np.frexp(distinct)[0]
    single = (mantissa.astype(np.float32) == mantissa) & (mantissa.astype(np.float16) != mantissa)
    rounding = horizon * np.where(single, SAME_TIME / 2, _ROUNDING)
    later = np.diff(distinct) > np.maximum(rounding[1:], rounding[:-1])
    return np.append(0, np.cumsum(later))[places]


def _require_within(name: str, times: np.ndarray, horizon: float) -> None:
    if (late := ~within_horizon(times, horizon)).any():
        raise ValueError(f"{name} must lie in [0, {horizon:g}], got {times[late][0]:g}.")
