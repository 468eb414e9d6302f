"""The names of the states, by which labelled arrays and the columns of tables are matched."""

import re
from collections.abc import Sequence
from typing import Any

import pandas as pd

from fbsnns.backend.labels import Axis, column_key, labels_of
from fbsnns.equation.parameters import Parameters

_LONGEST = 200
# The columns that `evaluate` and `check` read or write.
_TAKEN = re.compile(r"t|u|uerror|stop|converged|reason|(x|du|duerror|control|take)\d+|dut(error)?")


def numbered(stem: str, count: int) -> list[str]:
    return [f"{stem}{i + 1}" for i in range(count)]


def state_labels(names: Sequence[str], states: int) -> Axis:
    """Each state goes by its name, or by its place as x1 to xd."""

    def wanted(given: pd.Index) -> list[str]:
        keys, places = {column_key(str(label)) for label in given}, numbered("x", states)
        return [x if x in keys else name for x, name in zip(places, names or places, strict=True)]

    return wanted


def names_from_labels(states: int, family: Parameters, *values: Any) -> tuple[str, ...]:
    """For a problem with no `names`: the first labels among `values` that are text."""
    for labels in map(labels_of, values):
        if labels is None or labels.inferred_type != "string" or len(labels) != states:
            continue
        if set(map(column_key, labels)) == set(numbered("x", states)):
            break
        try:
            return checked_names(labels, states, family)
        except ValueError as error:
            raise ValueError(
                f"With no `names`, a pandas object's labels name the states, but {error} "
                "To have an array read by position instead, pass its .to_numpy()."
            ) from None
    return ()


def checked_names(names: Any, states: int, family: Parameters) -> tuple[str, ...]:
    if names is None:
        return ()
    if isinstance(names, str | set | frozenset) or not hasattr(names, "__len__"):
        raise TypeError(f"names must be a list with a name for each state, got {names!r:.80}.")
    if len(names) != states:
        raise ValueError(f"names has {len(names)} entries, but x0 has {states} states.")
    seen = {column_key(name): f"the parameter {name!r}" for name in family.names}
    for i, name in enumerate(names):
        if not (isinstance(name, str) and column_key(name) and name.isprintable()):
            raise ValueError(f"names[{i}] must be one line of text, got {name!r:.80}.")
        if len(name) > _LONGEST:
            raise ValueError(
                f"names[{i}] has {len(name):,} characters, and the limit is {_LONGEST}."
            )
        key = column_key(name)
        if key in seen:
            raise ValueError(f"names[{i}], {name!r}, clashes with {seen[key]}. Rename one.")
        if _TAKEN.fullmatch(key) and key != f"x{i + 1}":
            raise ValueError(f"names[{i}], {name!r}, clashes with a column of tables. Rename it.")
        seen[key] = f"names[{i}], {name!r}"
    return tuple(map(str, names))
