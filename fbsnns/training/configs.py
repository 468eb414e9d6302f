"""A blueprint as JSON data. The user's functions are stored as graphs, never as Python."""

import dataclasses
from collections.abc import Callable
from typing import Any

import numpy as np
import tensorflow as tf

from fbsnns import problems
from fbsnns.backend.graphs import Graph
from fbsnns.equation.parameters import Parameters
from fbsnns.equation.problem import Problem
from fbsnns.methods.blueprint import Blueprint
from fbsnns.methods.recipe import Recipe
from fbsnns.paths.kinks import Kink, Kinks
from fbsnns.paths.survey import Scales
from fbsnns.paths.terms import Edge, Right, Terms
from fbsnns.paths.timeline import Clock

FORMAT = 2
# The fields of `Terms` that hold functions, with the names that users know them by.
_FUNCTIONS = {"faces": "domain", "boundary": "boundary", "extension": "boundary"}
_FUNCTIONS |= {"reward": "reward", "final": "terminal"}


def check_format(what: str, number: Any) -> None:
    if not isinstance(number, int) or number < 1:
        raise ValueError(f"{what} has no valid format number, so fbsnns did not write it.")
    if number > FORMAT:
        raise ValueError(
            f"{what} has format {number}, and this version of fbsnns reads formats up to "
            f"{FORMAT}. Upgrade fbsnns."
        )


def _stored(name: str, function: Callable[..., tf.Tensor] | None, dtype: str, *widths: int) -> Any:
    """A function as data. One that calls Python is refused."""
    if function is not None and not isinstance(function, Graph):
        function = Graph.trace(function, [tf.TensorSpec((None, w), dtype) for w in widths])
    return function and function.to_config(name)


def _stored_kinks(name: str, found: Kinks | None) -> dict[str, Any] | None:
    if not found:
        return None
    return {"graph": found.graph.to_config(name), "kinks": [kink._asdict() for kink in found.kinks]}


def _restored_kinks(name: str, found: dict[str, Any] | None) -> Kinks | None:
    if not found:
        return None
    return Kinks(Graph.from_config(name, found["graph"]), [Kink(**k) for k in found["kinks"]])


def _stored_terms(terms: Terms | None, dtype: str, dim: int) -> dict[str, Any] | None:
    def field(name: str, value: Any) -> Any:
        if name in _FUNCTIONS:
            return _stored(_FUNCTIONS[name], value, dtype, *[1] * (name != "final"), dim)
        return _stored_kinks("reward", value) if name == "kinks" else np.asarray(value).tolist()

    if not terms:
        return None
    parts = {"edge": terms.edge, "right": terms.right}
    stored = {k: v and {n: field(n, each) for n, each in vars(v).items()} for k, v in parts.items()}
    return {**stored, "gap": terms.gap, "obstacle": terms.obstacle}


def _restored_terms(config: dict[str, Any] | None) -> Terms | None:
    def field(name: str, value: Any) -> Any:
        if name in _FUNCTIONS:
            return Graph.from_config(_FUNCTIONS[name], value)
        return _restored_kinks("reward", value) if name == "kinks" else value

    if not config:
        return None
    edge, right = (
        _restored(kind, config[key] and {n: field(n, v) for n, v in config[key].items()})
        for key, kind in (("edge", Edge), ("right", Right))
    )
    return Terms(edge, right, config["gap"], config["obstacle"])


def _plain(arrays: Any) -> dict[str, Any] | None:
    fields = dataclasses.asdict(arrays) if arrays else None
    return fields and {name: np.asarray(value).tolist() for name, value in fields.items()}


def _restored(kind: Any, fields: dict[str, Any] | None) -> Any:
    return fields and kind(
        **{
            name: np.array(value) if isinstance(value, list) else value
            for name, value in fields.items()
        }
    )


def to_config(blueprint: Blueprint, dtype: str) -> dict[str, Any]:
    dim = len(blueprint.x0)
    seen = dim + {"diagonal": dim, "full": dim**2}.get(blueprint.policy_hessian or "", 0)
    return {
        "format": FORMAT,
        "x0": blueprint.x0.tolist(),
        "horizon": blueprint.horizon,
        "terminal": _stored("terminal", blueprint.terminal, dtype, dim),
        "policy": _stored("policy", blueprint.policy, dtype, 1, dim, seen),
        "policy_hessian": blueprint.policy_hessian,
        "origin": blueprint.origin,
        "recipe": dataclasses.asdict(blueprint.recipe),
        "smooth": blueprint.smooth,
        "refinement": blueprint.refinement,
        "scales": _plain(blueprint.scales),
        "fingerprint": blueprint.fingerprint,
        "clock": _plain(blueprint.clock),
        "kinks": _stored_kinks("terminal", blueprint.kinks),
        "terms": _stored_terms(blueprint.terms, dtype, dim),
        "parameters": [list(part) for part in dataclasses.astuple(blueprint.parameters)],
        "aside": blueprint.aside,
    }


def from_config(config: dict[str, Any]) -> Blueprint:
    check_format("This model", config.get("format"))
    return Blueprint(
        x0=np.array(config["x0"]),
        horizon=config["horizon"],
        terminal=Graph.from_config("terminal", config["terminal"]),
        policy=config["policy"] and Graph.from_config("policy", config["policy"]),
        origin=config["origin"],
        recipe=Recipe(**config["recipe"]),
        smooth=config["smooth"],
        refinement=config["refinement"],
        scales=_restored(Scales, config.get("scales")),
        fingerprint=config.get("fingerprint"),
        clock=_restored(Clock, config.get("clock")),
        kinks=_restored_kinks("terminal", config.get("kinks")),
        terms=_restored_terms(config.get("terms")),
        parameters=Parameters(*map(tuple, config.get("parameters", ()))),
        policy_hessian=config.get("policy_hessian"),
        aside=config.get("aside", ""),
    )


def catalogue_problem(blueprint: Blueprint) -> Problem | None:
    origin = blueprint.origin
    return problems.get(origin["name"], **origin["parameters"]) if origin else None
