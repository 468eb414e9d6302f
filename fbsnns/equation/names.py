"""The names of the states, and when two names would be the same column of a table."""

import re
from typing import Any

from fbsnns.equation.parameters import Parameters

_LONGEST = 200
# The columns that `evaluate` and `check` read or write.
_TAKEN = re.compile(r"t|u|uerror|stop|converged|reason|(x|du|duerror|control|take)\d+|dut(error)?")


def bare(name: str) -> str:
    return re.sub(r"[\s\ufeff\u200b]", "", name)


def column_key(name: str) -> str:
    """Spaces, underscores and letter case do not tell columns apart."""
    return bare(name).replace("_", "").casefold()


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
