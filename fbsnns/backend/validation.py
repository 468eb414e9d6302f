"""Checks of plain arguments, and the size limits."""

import datetime
import difflib
import math
import numbers
from collections.abc import Collection
from typing import Any

import numpy as np
import pandas as pd

from fbsnns.backend.labels import Axis, by_label

MAX_DIMENSION = 100_000
MAX_PATHS = 1_000_000
MAX_TIME_STEPS = 10_000
MAX_BYTES = 16e9


def _refuse_calendar(name: str, value: Any) -> None:
    """NumPy would read one day as the number 1."""
    try:
        values = np.asarray(value)
    except ValueError:
        return
    kinds = datetime.date, datetime.timedelta, np.datetime64, np.timedelta64
    objects = values.flat if values.dtype.kind == "O" else ()
    if values.dtype.kind in "mM" or any(isinstance(each, kinds) for each in objects):
        raise ValueError(
            f"{name} must hold plain numbers, not dates or durations; got {value!r:.80}. For "
            'years, write (date - today) / np.timedelta64(365, "D").'
        )


def real_array(name: str, value: Any, *axes: Axis) -> np.ndarray:
    """`value` as a float64 copy, with a pandas object's labels matched to the last `axes`."""
    _refuse_calendar(name, value)
    value = by_label(name, value, *axes)
    try:
        if np.asarray(value).dtype.kind in "cSU":
            raise TypeError
        return np.array(value, dtype=np.float64)
    except (TypeError, ValueError):
        raise ValueError(f"{name} must hold real numbers, got {value!r:.80}.") from None


def array(name: str, value: Any, *axes: Axis, infinite: bool = False) -> np.ndarray:
    """A `real_array` with no entry that is NaN, masked or missing."""
    result = real_array(name, value, *axes)
    bad = np.isnan(result) if infinite else ~np.isfinite(result)
    if bad.any():
        where = f" at index {np.argwhere(bad)[0].tolist()}" if result.ndim else ""
        raise ValueError(f"{name} must hold finite numbers, got {result[bad][0]}{where}.")
    return result


def positive(name: str, value: Any) -> float:
    _refuse_calendar(name, value)
    real = isinstance(value, numbers.Real) and not isinstance(value, bool)
    if not real or not 0 < value < math.inf:
        raise ValueError(f"{name} must be a positive, finite number, got {value!r}.")
    return float(value)


def integer(name: str, value: Any, low: int = 1, high: int = 2**31 - 1) -> int:
    whole = isinstance(value, numbers.Integral) and not isinstance(value, bool)
    if not whole or not low <= value <= high:
        raise ValueError(f"{name} must be a whole number from {low} to {high:,}, got {value!r}.")
    return int(value)


def choice(name: str, value: Any, options: Collection[str]) -> str:
    if not isinstance(value, str) or value not in options:
        close = difflib.get_close_matches(str(value), options, n=1)
        hint = f" Did you mean {close[0]!r}?" if close else ""
        raise ValueError(f"{name} must be one of {', '.join(options)}; got {value!r}.{hint}")
    return value


def box(
    name: str, value: Any, size: int, labels: Axis = None, *, infinite: bool = False
) -> np.ndarray:
    """A pair (low, high) of numbers or of `size` numbers each, as a (2, size) array.

    A DataFrame has a row for each side, or else the two columns "low" and "high".
    """
    if isinstance(value, pd.DataFrame):
        value = value.T if set(value.columns) == {"low", "high"} else value
        value = by_label(name, value, _sides, labels)
    elif isinstance(value, pd.Series):
        value = by_label(name, value, _sides)
    if not hasattr(value, "__len__") or len(value) != 2:
        raise ValueError(f"{name} must be a pair (low, high), got {value!r:.80}.")
    sides = []
    for side, default in zip(value, (-np.inf, np.inf), strict=True):
        side = array(name, default if side is None else side, labels, infinite=infinite)
        if side.shape not in ((), (size,)):
            raise ValueError(
                f"Each side of {name} must be a number or {size} numbers, got shape {side.shape}."
            )
        sides.append(np.broadcast_to(side, size))
    low, high = sides
    if (low > high).any():
        i = int(np.argmax(low > high))
        raise ValueError(f"{name} is crossed at index {i}: low {low[i]} is above high {high[i]}.")
    return np.stack(sides)


def _sides(given: pd.Index) -> list[str]:
    """The labels of a box's sides. `frame.agg(["min", "max"])` gives the first kind."""
    return ["min", "max"] if "min" in given else ["low", "high"]


def close(first: np.ndarray, second: np.ndarray) -> bool:
    """Whether two functions' values agree as far as float32 can tell."""
    sizes = np.abs(second[np.isfinite(second)])
    return np.allclose(first, second, 1e-5, 1e-5 * sizes.mean() if sizes.size else 0, True)


def memory(what: str, size: float, remedy: str) -> None:
    """Refuse work that would hold more than MAX_BYTES at once."""
    if size > MAX_BYTES:
        raise ValueError(
            f"{what} would take about {size / 1e9:,.0f} GB, and the limit is "
            f"{MAX_BYTES / 1e9:.0f} GB. {remedy}"
        )


def count(name: str, value: Any, limit: int, bytes_each: float) -> int:
    """A whole number up to `limit`. The refusal says what memory it would have taken."""
    if isinstance(value, numbers.Integral) and int(value) > limit:
        raise ValueError(
            f"{name} is {value:,}, and the limit is {limit:,}: it would take about "
            f"{int(value) * bytes_each / 1e9:,.1f} GB."
        )
    return integer(name, value, high=limit)


def dimension(name: str, value: Any) -> int:
    return count(name, value, MAX_DIMENSION, bytes_each=160e3)
