"""High-dimensional PDEs and forward-backward SDEs, solved with one neural network u(t, x)."""

import importlib
import os
import sys
from typing import TYPE_CHECKING, Any

from fbsnns.version import __version__

if TYPE_CHECKING:
    from fbsnns import callbacks, problems
    from fbsnns.control import ControlProblem
    from fbsnns.model import FBSNN
    from fbsnns.problem import Problem
    from fbsnns.runs import load
    from fbsnns.solution import Solution
    from fbsnns.solver import solve

__all__ = [
    "FBSNN",
    "ControlProblem",
    "Problem",
    "Solution",
    "__version__",
    "callbacks",
    "load",
    "problems",
    "solve",
]

_HOMES = {
    "ControlProblem": "control",
    "FBSNN": "model",
    "Problem": "problem",
    "Solution": "solution",
    "load": "runs",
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


# Keras can load a .keras file only once the model's class is registered. The command puts that
# import off, so that `fbsnns --help` answers at once.
if not _is_the_command():
    importlib.import_module("fbsnns.model")
