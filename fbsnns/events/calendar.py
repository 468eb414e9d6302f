"""Which events act on each node of the time grid, in what order, and at what value of t.

Dates that are very close share a node, but each listed date still acts once, in its own order. So
the rule of a node is a fixed sequence of *turns*, each of which belongs to one event and is
switched on or off by the node. As a rule every event has one turn. A repeated date gives its event
a second, and so does a date that falls just before that of an event earlier in the list.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import tensorflow as tf

from fbsnns.equation.functions import DTYPES, UserFunction
from fbsnns.equation.times import SAME_TIME, grid_nodes, node_indices, ranks

MAX_TURNS = 64
_NUMBERS = 2**20  # The memory for the points at which a function is tried.
# As shares of a function's size: a difference that rounding may explain, and a change over
# `SAME_TIME` that shows a discontinuity in t.
_NOISE, _DISCONTINUITY = 1e-5, 1e-4


class Calendar(NamedTuple):
    nodes: np.ndarray  # Those before T.
    owners: np.ndarray  # (turns,): the event that each turn belongs to.
    # (nodes + 1, turns), with T last: which of its event's dates a turn acts for, or else −1.
    entries: np.ndarray

    @classmethod
    def of(cls, dates: Sequence[np.ndarray], horizon: float) -> "Calendar":
        """From each event's dates. Those that differ only by rounding act in the events' order."""
        every = np.concatenate(dates)
        nodes = grid_nodes("dates of events", every, horizon)
        events = np.repeat(np.arange(len(dates)), list(map(len, dates)))
        listed = np.concatenate([np.arange(len(each)) for each in dates])
        rank = ranks(every, horizon)
        order = np.lexsort((listed, events, rank))
        # One rank has one node, even if its dates lie on both sides of a node's reach.
        node = node_indices(nodes, every[order], horizon)[np.searchsorted(rank[order], rank[order])]
        groups = np.split(order, np.searchsorted(node, np.arange(1, len(nodes) + 1)))
        owners = list(range(len(dates)))
        for group in groups:
            _turns(owners, events[group])
        entries = np.full((len(groups), len(owners)), -1)
        for row, group in zip(entries, groups, strict=True):
            row[_turns(owners, events[group])] = listed[group]
        used = (entries >= 0).any(0) | ~np.isin(owners, events)
        return cls(nodes, np.array(owners)[used], entries[:, used])


def _turns(owners: list[int], sequence: np.ndarray) -> list[int]:
    """The turns in which these events act one after another. Any that are missing are inserted."""
    turns, first = [], 0
    for event in sequence.tolist():
        if event not in owners[first:]:
            owners.insert(first, event)
        if len(owners) > MAX_TURNS:
            raise ValueError(
                f"Repeated and nearly equal dates need over {MAX_TURNS} events on one date, which "
                "is the limit. Add up what they pay, in one event with each date listed once."
            )
        turns.append(owners.index(event, first))
        first = turns[-1] + 1
    return turns


def on_dates(probe: dict[str, np.ndarray], dates: np.ndarray) -> dict[str, np.ndarray]:
    """Trial arguments whose times are among the dates, for a function may fail at any other."""
    picks = np.linspace(0, len(dates) - 1, len(probe["t"])).astype(int)
    return {**probe, "t": dates[picks, None]} if len(dates) else probe


def times_for(function: UserFunction, dates: np.ndarray) -> np.ndarray:
    """The values of t at which a function of (t, x) gives, in both precisions, what was meant.

    They are the dates themselves, with two exceptions. If it looks them up among float32
    constants, they are rounded to float32 too, for float32(0.7) is not 0.7 in the check. And if
    float32 would put a date on the other side of a discontinuity, that date is moved clear of it.
    """
    if "t" not in function.reads or not len(dates):
        return dates
    narrow, rounded = _values(function, dates, "float32"), dates.astype(np.float32).astype(float)
    errors = [_distances(narrow, _values(function, times)).max() for times in (dates, rounded)]
    if function.holds_float32 and errors[0] > 2 * errors[1] + _NOISE:
        dates = rounded
    meant, beside = _values(function, dates), [dates * (1 + s * SAME_TIME) for s in (-1, 1)]
    jump = np.max([_distances(_values(function, t), meant) for t in (*beside, rounded)], 0)

    def is_right(times: np.ndarray) -> np.ndarray:
        errors = [_distances(meant, _values(function, times, dtype)) for dtype in DTYPES]
        return np.max(errors, 0) < jump / 2

    # The dates on which float32 and float64 fall on different sides of a discontinuity in t.
    disagree = (jump > _DISCONTINUITY) & (_distances(narrow, meant) >= jump / 2)
    for times in beside if disagree.any() else ():
        resolved = disagree & is_right(times) & np.isfinite(meant).any(1)
        dates, disagree = np.where(resolved, times, dates), disagree & ~resolved
    if disagree.any():
        raise ValueError(
            f"{function.label} jumps within rounding of its own date "
            f"{dates[disagree][0].item()!r}, so float32 and float64 give different results there. "
            "Compare t with a time between two dates, or list what is paid on each date as "
            "pay=[...]."
        )
    return dates


def agree(function: UserFunction, times: np.ndarray, others: np.ndarray) -> bool:
    """Whether a function of (t, x) has the same values at two sets of nearly equal times."""
    return bool(_distances(_values(function, times), _values(function, others)).max() <= _NOISE)


def _values(function: UserFunction, times: np.ndarray, dtype: str = "float64") -> np.ndarray:
    """A row for each time, with the values at the trial states. All are NaN if a lookup fails."""
    x = function.probe["x"].astype(np.float32)
    x = x[: 1 + _NUMBERS // (len(times) * x.shape[1])]
    points = np.repeat(times, len(x))[:, None], np.tile(x, (len(times), 1))
    try:
        with tf.device("CPU"):  # On a GPU, an index past the end of a table gives 0.
            values = function(*(tf.constant(part, dtype) for part in points)).numpy()
    except tf.errors.InvalidArgumentError:
        return np.full((len(times), 1), np.nan)
    return values.astype(float).reshape(len(times), -1)


def _distances(first: np.ndarray, second: np.ndarray) -> np.ndarray:
    """In each row, as a share of the first's size. It is 1 at most, and where the second fails."""
    sound = np.isfinite(first)
    size = np.abs(first[sound]).max(initial=0) + 1e-300
    with np.errstate(all="ignore"):
        return np.where(sound, np.fmin(np.abs(first - second) / size, 1), 0).max(1)
