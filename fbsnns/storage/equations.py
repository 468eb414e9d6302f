"""A problem as data: the arguments that built it, with each function as its frozen graphs.

Reading calls the public constructor again, so the file depends on no class inside the package.
"""

import contextlib
import warnings
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np

from fbsnns.backend import archives, operations
from fbsnns.backend.graphs import Graph
from fbsnns.control import ControlProblem
from fbsnns.equation.equation import Equation
from fbsnns.equation.functions import FrozenFunction, UserFunction
from fbsnns.equation.identity import fingerprint
from fbsnns.events.reflection import Reflection
from fbsnns.events.term_sheet import Event
from fbsnns.problem import Problem


class _LiveError(Exception):
    """A part of the equation is Python, such as the sampler of a jump's marks."""


def write(path: Path, equation: Equation) -> None:
    """Unless the file holds this equation already, or a part of it cannot be frozen."""
    with contextlib.suppress(*archives.DAMAGE):
        if archives.read(path)["fingerprint"] == fingerprint(equation):
            return
    try:
        arguments = _stored(equation.arguments)
    except _LiveError:
        return
    archives.write(path, {"fingerprint": fingerprint(equation), "arguments": arguments})


def read(path: Path) -> tuple[str, Callable[[], Problem]]:
    """The equation's hash, and a function that builds the problem, which takes some time."""
    contents = archives.read(path)
    arguments = _restored(contents["arguments"])
    return contents["fingerprint"], lambda: _problem(**arguments)


def _stored(value: Any) -> Any:
    match value:
        case dict():
            return {key: _stored(each) for key, each in value.items()}
        case list():
            return [_stored(each) for each in value]
        case None | str() | int() | float() | np.ndarray():
            return value
        case UserFunction() if all(g.kinds <= operations.ALLOWED for g in value.graphs.values()):
            graphs = {dtype: graph.to_config(value.name) for dtype, graph in value.graphs.items()}
            return {"function": value.name, "takes": list(value.probe), "graphs": graphs}
    raise _LiveError


def _restored(value: Any) -> Any:
    match value:
        case {"function": name, "takes": takes, "graphs": graphs}:
            return FrozenFunction(takes, {k: Graph.from_config(name, g) for k, g in graphs.items()})
        case dict():
            return {key: _restored(each) for key, each in value.items() if each is not None}
        case list():
            return [_restored(each) for each in value]
    return value


def _problem(**arguments: Any) -> Problem:
    if "parameters" in arguments:
        arguments["parameters"] = dict(arguments["parameters"])
    if "events" in arguments:
        arguments["events"] = [Event(**fields) for fields in arguments["events"]]
    if "reflection" in arguments:
        arguments["reflection"] = Reflection(**arguments["reflection"])
    if len(draws := arguments.get("region", ())) > 2:
        arguments["region"] = lambda rng, n: np.resize(draws, (n, draws.shape[1]))
    with warnings.catch_warnings():  # The user had them when the problem was first built.
        warnings.simplefilter("ignore")
        return (ControlProblem if "controls" in arguments else Problem)(**arguments)
