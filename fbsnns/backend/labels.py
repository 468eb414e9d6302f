"""Reads pandas objects by their labels, and masked entries as missing numbers.

NumPy drops both labels and masks without a word, so every array that a user passes comes through
`by_label` first.
"""

import numbers
import re
from collections.abc import Callable, Sequence
from typing import Any, TypeAlias

import numpy as np
import pandas as pd

# The labels that an axis must have, in order, or None if its labels mean nothing to the caller.
# A function chooses them after it has seen the labels that the user gave.
Axis: TypeAlias = Sequence[Any] | np.ndarray | pd.Index | Callable[[pd.Index], Any] | None
_ROUNDING = 3e-7  # Numeric labels match if they agree to this share of the largest, as in float32.
_ANNOTATED = pd.Series, pd.DataFrame, np.ma.MaskedArray


def bare(name: str) -> str:
    return re.sub(r"[\s\ufeff\u200b]", "", name)


def column_key(name: str) -> str:
    """Spaces, underscores and letter case do not tell two labels apart."""
    return bare(name).replace("_", "").casefold()


def labels_of(value: Any, axis: int = -1) -> pd.Index | None:
    """The labels along one axis of a pandas object. The default index 0, 1, ... counts as none."""
    if not isinstance(value, pd.Series | pd.DataFrame):
        return None
    index = value.axes[axis]
    counts = index.dtype.kind in "iuO" and index.equals(pd.RangeIndex(len(index)))
    return None if counts else index


def labelled_by(source: Any, values: np.ndarray) -> Axis:
    """An axis whose labels are these `values`, which the user gave as `source`.

    If that is a Series, its own labels serve too, as they do for two columns of one table. So do
    rising dates, which cannot be times themselves, but stand in the order of their times.
    """

    def wanted(given: pd.Index) -> Any:
        if isinstance(source, pd.Series) and set(given) == set(source.index):
            return source.index
        rising = given.is_monotonic_increasing and (np.diff(values) >= 0).all()
        return given if given.dtype.kind in "mM" and rising else values

    return wanted


def by_label(name: str, value: Any, *axes: Axis) -> Any:
    """`value` without its labels, in the order of `axes`, and with NaN for what is missing.

    The axes are counted from the last, as in broadcasting. Labels must be exactly those of their
    axis, in any order. An axis with a default index is read by position.
    """
    if isinstance(value, list | tuple) and any(isinstance(row, _ANNOTATED) for row in value):
        return [by_label(name, row, *axes) for row in value]
    if isinstance(value, np.ma.MaskedArray):
        return np.where(value.mask, np.nan, value.data) if np.ma.is_masked(value) else value.data
    if isinstance(value, pd.Series | pd.DataFrame):
        for axis, wanted in zip(range(value.ndim)[::-1], axes[::-1], strict=False):
            given = labels_of(value, axis)
            if given is not None and wanted is not None:
                order = _order(name, given, wanted(given) if callable(wanted) else wanted)
                value = value.take(order, axis=axis)
    elif not isinstance(value, pd.Index | pd.api.extensions.ExtensionArray):
        return value
    values = value.to_numpy()
    return np.where(pd.isna(values), np.nan, values) if values.dtype == object else values


def _order(name: str, given: pd.Index, wanted: Any) -> np.ndarray:
    """Where each wanted label stands among the given ones."""
    wanted = pd.Index(wanted)
    if given.equals(wanted):
        return np.arange(len(given))
    ours, theirs = _comparable(wanted, given)
    if len(ours) == len(theirs):
        rank, other = np.argsort(ours, kind="stable"), np.argsort(theirs, kind="stable")
        order = other[np.argsort(rank)]
        same = ours == theirs[order]
        if ours.dtype.kind == "f":
            same = np.abs(ours - theirs[order]) <= _ROUNDING * np.abs(ours).max()
        # Repeated labels cannot be told apart, so they must stand in the wanted order already.
        if same.all() and (len(np.unique(theirs)) == len(theirs) or (np.diff(order) > 0).all()):
            return order
    raise ValueError(
        f"{name} has the labels {_listed(given)}, but they must be {_listed(wanted)}, each once "
        "and in any order. To have it read by position instead, pass its .to_numpy()."
    )


def _comparable(wanted: pd.Index, given: pd.Index) -> list[np.ndarray]:
    """Both as numbers if the wanted labels are numbers, for a CSV's header holds them as text."""
    if pd.api.types.is_numeric_dtype(wanted):
        readable = (each if isinstance(each, str | numbers.Real) else np.nan for each in given)
        parsed = pd.to_numeric(pd.Series(readable, dtype=object), errors="coerce")
        return [wanted.to_numpy(float), parsed.to_numpy(float)]
    exact = len({column_key(str(each)) for each in wanted}) < len(wanted)
    key = str if exact else lambda label: column_key(str(label))
    return [np.array([key(each) for each in labels]) for labels in (wanted, given)]


def _listed(labels: pd.Index) -> str:
    return "[" + ", ".join(map(repr, labels[:6].tolist())) + ", ..." * (len(labels) > 6) + "]"
