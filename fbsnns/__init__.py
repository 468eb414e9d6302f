"""High-dimensional PDEs and forward-backward SDEs, solved with one neural network u(t, x)."""

import importlib
import os
import sys
from typing import TYPE_CHECKING, Any

from fbsnns.backend.environment import require_tensorflow
from fbsnns.backend.logs import quietly
from fbsnns.version import __version__

if TYPE_CHECKING:
    from fbsnns import callbacks, problems
    from fbsnns.backend.surfaces import interpolate
    from fbsnns.checking import check
    from fbsnns.control import ControlProblem
    from fbsnns.events.jumps import Jumps
    from fbsnns.events.reflection import Reflection
    from fbsnns.events.term_sheet import Event
    from fbsnns.problem import Problem
    from fbsnns.solution import Solution
    from fbsnns.solver import solve
    from fbsnns.storage.reading import load
    from fbsnns.training.model import FBSNN

__all__ = [
    "FBSNN",
    "ControlProblem",
    "Event",
    "Jumps",
    "Problem",
    "Reflection",
    "Solution",
    "__version__",
    "callbacks",
    "check",
    "interpolate",
    "load",
    "problems",
    "solve",
]

_HOMES = {
    "ControlProblem": "control",
    "Event": "events.term_sheet",
    "FBSNN": "training.model",
    "Jumps": "events.jumps",
    "Problem": "problem",
    "Reflection": "events.reflection",
    "Solution": "solution",
    "check": "checking",
    "interpolate": "backend.surfaces",
    "load": "storage.reading",
    "solve": "solver",
}


def __getattr__(name: str) -> Any:
    if name in _HOMES:
        return getattr(importlib.import_module(f"fbsnns.{_HOMES[name]}"), name)
    if name in ("callbacks", "problems"):
        return importlib.import_module(f"fbsnns.{name}")
    raise AttributeError(f"module 'fbsnns' has no attribute {name!r}")


def __dir__() -> list[str]:
    return __all__


def _is_the_command() -> bool:
    program = sys.argv[0] if sys.argv else ""
    if program == "-m":  # Python has yet to find the module that it was told to run.
        program = sys.orig_argv[-len(sys.argv)]
    return os.path.basename(program) in ("fbsnns", "fbsnns.exe", "fbsnns.cli")


class _ModelLoader:
    """Stands in for `FBSNN` in Keras's registry, so that only a model needs the training code."""

    @staticmethod
    def from_config(config: dict[str, Any]) -> Any:
        return __getattr__("FBSNN").from_config(config)


# Keras can load a .keras file only once the model's class is registered. The command does without,
# so that `fbsnns --help` answers at once.
if not _is_the_command():
    with quietly():
        require_tensorflow()
        _registry = importlib.import_module("keras").saving.get_custom_objects()
        _registry.setdefault("fbsnns>FBSNN", _ModelLoader)
