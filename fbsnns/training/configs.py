"""A blueprint as JSON data. The user's functions are stored as graphs, never as Python.

Beyond its outline, this is only a cache for training. The stored u does not depend on it.
"""

import dataclasses
from collections.abc import Callable
from typing import Any

import numpy as np
import tensorflow as tf

from fbsnns import events
from fbsnns.analysis.kinks import Kink, Kinks
from fbsnns.analysis.scales import Scales
from fbsnns.analysis.timing import TimeFeatures
from fbsnns.backend import formats
from fbsnns.backend.graphs import Graph
from fbsnns.equation.outline import Outline
from fbsnns.equation.wrapper import ContractFeatures
from fbsnns.methods import METHODS
from fbsnns.methods.blueprint import Blueprint
from fbsnns.methods.recipe import Recipe
from fbsnns.paths.routes import Route

# The fields of wrappers that hold functions, with the names that users know them by.
_FUNCTIONS = {"faces": "domain", "boundary": "boundary", "extension": "boundary"}
_FUNCTIONS |= {"reward": "reward", "final": "terminal", "pushed": "reflection"}


def _stored(name: str, function: Callable[..., tf.Tensor] | None, dtype: str, *widths: int) -> Any:
    """A function as data. One that calls Python is refused."""
    if function is not None and not isinstance(function, Graph):
        function = Graph.trace(function, [tf.TensorSpec((None, w), dtype) for w in widths])
    return function and function.to_config(name)


def _stored_kinks(name: str, found: Kinks | None) -> dict[str, Any] | None:
    if not found:
        return None
    return {"graph": found.graph.to_config(name), "kinks": [kink._asdict() for kink in found.kinks]}


def restored_kinks(name: str, found: dict[str, Any] | None) -> Kinks | None:
    if not found:
        return None
    return Kinks(Graph.from_config(name, found["graph"]), [Kink(**k) for k in found["kinks"]])


def _stored_features(features: ContractFeatures, dtype: str, dim: int) -> dict[str, Any] | None:
    def field(name: str, value: Any) -> Any:
        if name in _FUNCTIONS:
            widths = (dim,) if name == "final" else (1, dim)
            return _stored(_FUNCTIONS[name], value, dtype, *widths)
        if name == "rules":
            return [_stored_kinks("events", each) for each in value]
        return _stored_kinks("reward", value) if name == "kinks" else np.asarray(value).tolist()

    if not features.wrappers:
        return None
    stored: dict[str, Any] = dict.fromkeys(kind.key for kind in events.WRAPPERS)
    for wrapper in features.wrappers:
        if type(wrapper) not in events.WRAPPERS:
            raise ValueError(f"{type(wrapper).__name__} is not among the wrappers that are stored.")
        names = (name for name in vars(wrapper) if name != "horizon")
        stored[wrapper.key] = {name: field(name, getattr(wrapper, name)) for name in names}
    return {**stored, "gap": features.gap, "obstacle": features.roughness}


def _restored_features(config: dict[str, Any] | None, horizon: float) -> ContractFeatures:
    def field(name: str, value: Any) -> Any:
        if name in _FUNCTIONS:
            return Graph.from_config(_FUNCTIONS[name], value)
        if name == "rules":
            return tuple(restored_kinks("events", each) for each in value)
        return restored_kinks("reward", value) if name == "kinks" else value

    if not config:
        return ContractFeatures()
    wrappers = []
    for kind in events.WRAPPERS:
        if stored := config.get(kind.key):
            fields = {name: field(name, value) for name, value in stored.items()}
            if any(each.name == "horizon" for each in dataclasses.fields(kind)):
                fields["horizon"] = horizon
            wrappers.append(_restored(kind, fields))
    return ContractFeatures(tuple(wrappers), config["gap"], config["obstacle"])


def _plain(arrays: Scales | TimeFeatures | Route | None) -> dict[str, Any] | None:
    fields = dataclasses.asdict(arrays) if arrays else None
    return fields and {name: np.asarray(value).tolist() for name, value in fields.items()}


def _restored(kind: type, fields: dict[str, Any] | None) -> Any:
    return fields and kind(
        **{
            name: np.array(value) if isinstance(value, list) else value
            for name, value in fields.items()
        }
    )


def outline_config(outline: Outline) -> dict[str, Any]:
    """All that is stored of a model whose form is gone."""
    parameters = [list(part) for part in dataclasses.astuple(outline.parameters)]
    lists = {"x0": outline.x0.tolist(), "parameters": parameters, "names": list(outline.names)}
    return {"format": formats.FORMAT, **outline.outline_fields(), **lists}


def to_config(blueprint: Blueprint, policy: Graph | None, dtype: str) -> dict[str, Any]:
    dim = len(blueprint.x0)
    return {
        **outline_config(blueprint),
        "version": METHODS[blueprint.recipe.method].version,
        "terminal": _stored("terminal", blueprint.terminal, dtype, dim),
        "policy": policy and policy.to_config("policy"),
        "recipe": dataclasses.asdict(blueprint.recipe),
        "smooth": blueprint.smooth,
        "refinement": blueprint.refinement,
        "scales": _plain(blueprint.scales),
        "clock": _plain(blueprint.time_features),
        "kinks": _stored_kinks("terminal", blueprint.kinks),
        "terms": _stored_features(blueprint.features, dtype, dim),
        "aside": blueprint.aside,
        "route": _plain(blueprint.route),
    }


def has_form(config: dict[str, Any]) -> bool:
    """Whether today's code still builds the form of u that a stored model had."""
    method = METHODS.get(config["recipe"]["method"]) if "version" in config else None
    return bool(method and method.version == config["version"])


def from_config(config: dict[str, Any]) -> Blueprint:
    return Blueprint(
        **Outline.from_fields(config).outline_fields(),
        terminal=Graph.from_config("terminal", config["terminal"]),
        policy=config["policy"] and Graph.from_config("policy", config["policy"]),
        recipe=Recipe(**config["recipe"]),
        smooth=config["smooth"],
        refinement=config["refinement"],
        scales=_restored(Scales, config["scales"]),
        time_features=_restored(TimeFeatures, config["clock"]),
        kinks=restored_kinks("terminal", config["kinks"]),
        features=_restored_features(config["terms"], config["horizon"]),
        aside=config["aside"],
        route=_restored(Route, config["route"]),
    )
