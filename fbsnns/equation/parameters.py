"""A family's parameters. The solver sees them as further states, which never move."""

import dataclasses
import inspect
import keyword
import re
import warnings
from collections.abc import Callable, Mapping
from typing import Any

import numpy as np

from fbsnns.backend import validation

MAX_PARAMETERS = 32
_DECADES = 20  # Past this ratio of its ends, even draws would give a range's low end too few.
# The arguments of users' functions and of a solution's methods, and the columns of a table.
_TAKEN = re.compile(
    r"[txyzau]|gamma|mark|stop|self|diagonal|paths|steps|seed|(x|du|control)\d+|du_.*"
)


@dataclasses.dataclass(frozen=True)
class Parameters:
    names: tuple[str, ...] = ()
    low: tuple[float, ...] = ()
    high: tuple[float, ...] = ()

    @classmethod
    def checked(cls, ranges: Any) -> "Parameters":
        if ranges is None:
            return cls()
        if not isinstance(ranges, Mapping):
            raise TypeError(f"parameters must map each name to (low, high), got {ranges!r:.80}.")
        if len(ranges) > MAX_PARAMETERS:
            raise ValueError(
                f"There are {len(ranges)} parameters, and the limit is {MAX_PARAMETERS}."
            )
        sides = []
        for name, pair in ranges.items():
            if not (
                isinstance(name, str) and name.isascii() and name.isidentifier()
            ) or keyword.iskeyword(name):
                raise ValueError(f"The parameter {name!r} needs a name that an argument can have.")
            if _TAKEN.fullmatch(name):
                raise ValueError(f"The parameter {name!r} is named like an argument. Rename it.")
            low, high = validation.box(f"The range of {name}", pair, 1)[:, 0]
            if low == high:
                raise ValueError(f"The range of {name} is one number. Use a constant for it.")
            sides.append((float(low), float(high)))
        return cls(tuple(ranges), *zip(*sides, strict=True))

    def __len__(self) -> int:
        return len(self.names)

    @property
    def middle(self) -> np.ndarray:
        return (np.array(self.low) + np.array(self.high)) / 2

    @property
    def logarithmic(self) -> np.ndarray:
        """Which ranges keep one sign and span decades."""
        low, high = np.abs([self.low, self.high])
        signed = np.multiply(self.low, self.high) > 0
        return signed & (np.maximum(low, high) > _DECADES * np.minimum(low, high))

    def named_by(self, function: Callable[..., Any], usual: int) -> list[str]:
        """Those that a function takes after its `usual` arguments."""
        try:
            arguments = list(inspect.signature(function).parameters.values())
        except (TypeError, ValueError):  # Some built-in callables have no signature.
            return []
        if any(each.kind is each.VAR_KEYWORD for each in arguments):
            return list(self.names)
        later = {a.name for i, a in enumerate(arguments) if i >= usual or a.kind is a.KEYWORD_ONLY}
        return [name for name in self.names if name in later]

    def index(self, name: Any) -> int:
        if not self.names:
            raise ValueError(f"This problem has no parameters, so none is named {name!r}.")
        return self.names.index(validation.choice("A parameter", name, self.names))

    def keyword(self, name: str, keywords: dict[str, Any]) -> Any:
        """Take an option out of a call's keywords. A parameter of that name keeps it."""
        return None if name in self.names else keywords.pop(name, None)

    def beside(self, x: np.ndarray, values: Mapping[str, Any], rows: int = 1) -> np.ndarray:
        """States (n, d), with the parameters after them. One left out is its range's middle.

        Whatever has one row is repeated to match the others, and `rows`.
        """
        columns, n = [x, *self.middle[:, None, None]], len(x) if rows == 1 else rows
        for name, given in values.items():
            i, value = self.index(name), validation.array(name, given)
            n = value.size if n == 1 else n
            if value.shape[1:] not in ((), (1,)) or value.size not in (1, n):
                raise ValueError(
                    f"{name} must be a number or have shape ({n},), got {value.shape}."
                )
            columns[1 + i] = value.reshape(-1, 1)
        return np.hstack([np.broadcast_to(each, (n, each.shape[1])) for each in columns])

    def outside(self, values: np.ndarray) -> np.ndarray:
        """Which of the values (n, p) are out of range, by more than float32's rounding."""
        slack = 1e-6 * np.maximum(np.abs(self.low), np.abs(self.high))
        return (values < self.low - slack) | (values > self.high + slack)

    def warn_outside(self, values: np.ndarray) -> None:
        for i in np.flatnonzero(self.outside(values).any(0)):
            stray = values[self.outside(values)[:, i], i][0]
            warnings.warn(
                f"{self.names[i]} = {stray:g} is outside its range, [{self.low[i]:g}, "
                f"{self.high[i]:g}], and u is not reliable there.",
                RuntimeWarning,
                stacklevel=4,
            )
