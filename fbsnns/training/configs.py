"""A blueprint as JSON data. The payoff and the policy are stored as graphs, never as Python."""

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
from fbsnns.paths.timeline import Clock

FORMAT = 2


def check_format(what: str, number: Any) -> None:
    if not isinstance(number, int) or number < 1:
        raise ValueError(f"{what} has no valid format number, so fbsnns did not write it.")
    if number > FORMAT:
        raise ValueError(
            f"{what} has format {number}, and this version of fbsnns reads formats up to "
            f"{FORMAT}. Upgrade fbsnns."
        )


def graphs_of(blueprint: Blueprint, dtype: str) -> dict[str, Any]:
    """The functions that a saved model needs, as data. One that calls Python is refused."""

    def stored(name: str, function: Callable[..., tf.Tensor] | None, *widths: int) -> Any:
        if function is not None and not isinstance(function, Graph):
            function = Graph.trace(function, [tf.TensorSpec((None, w), dtype) for w in widths])
        return function and function.to_config(name)

    dim = len(blueprint.x0)
    return {
        "terminal": stored("terminal", blueprint.terminal, dim),
        "policy": stored("policy", blueprint.policy, 1, dim, dim),
    }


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
    found = blueprint.kinks
    return {
        "format": FORMAT,
        "x0": blueprint.x0.tolist(),
        "horizon": blueprint.horizon,
        **graphs_of(blueprint, dtype),
        "origin": blueprint.origin,
        "recipe": dataclasses.asdict(blueprint.recipe),
        "smooth": blueprint.smooth,
        "refinement": blueprint.refinement,
        "scales": _plain(blueprint.scales),
        "fingerprint": blueprint.fingerprint,
        "clock": _plain(blueprint.clock),
        "kinks": found
        and {
            "graph": found.graph.to_config("terminal"),
            "kinks": [kink._asdict() for kink in found.kinks],
        },
        "parameters": [list(part) for part in dataclasses.astuple(blueprint.parameters)],
        "aside": blueprint.aside,
    }


def from_config(config: dict[str, Any]) -> Blueprint:
    check_format("This model", config.get("format"))
    found = config.get("kinks")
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
        kinks=found
        and Kinks(
            Graph.from_config("terminal", found["graph"]), [Kink(**k) for k in found["kinks"]]
        ),
        parameters=Parameters(*map(tuple, config.get("parameters", ()))),
        aside=config.get("aside", ""),
    )


def catalogue_problem(blueprint: Blueprint) -> Problem | None:
    origin = blueprint.origin
    return problems.get(origin["name"], **origin["parameters"]) if origin else None
