"""The number of the format that is written, and the way to the readers of all earlier ones."""

import importlib
from types import ModuleType
from typing import Any

FORMAT = 4


def is_current(what: str, number: Any) -> bool:
    """Whether something stored can be read as it is. If not, `migrations` reads it."""
    if not isinstance(number, int) or number < 1:
        raise ValueError(f"{what} has no valid format number, so fbsnns did not write it.")
    if number > FORMAT:
        raise ValueError(
            f"{what} has format {number}, and this version of fbsnns reads formats up to "
            f"{FORMAT}. Upgrade fbsnns."
        )
    return number == FORMAT


def migrations() -> ModuleType:
    """`fbsnns.migrations`, which is imported only once something earlier has been met."""
    return importlib.import_module("fbsnns.migrations")
