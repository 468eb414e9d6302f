"""The configuration of a model in an earlier format, as a model of today."""

import dataclasses
from typing import Any

import keras
import numpy as np

from fbsnns.backend import formats
from fbsnns.backend.graphs import Graph
from fbsnns.equation.wrapper import ContractFeatures
from fbsnns.methods import METHODS
from fbsnns.methods.softened import SoftenedForm
from fbsnns.migrations.date_layers import Ansatz, DateLayers
from fbsnns.migrations.retired import ClippedSoftenedForm
from fbsnns.training import configs
from fbsnns.training.model import FBSNN

_AMONG_DATES = 1.5  # Format 3's bound on the logarithm of a kink's width, among many dates.
# The entries of a blueprint that some earlier format lacks.
_ABSENT = dict.fromkeys(["policy_hessian", "tensorflow", "clock", "kinks", "terms", "route"])
_ABSENT |= {"parameters": [], "names": [], "aside": "", "endless": False}  # type: ignore[dict-item]


def model_from(config: dict[str, Any], kind: type[FBSNN]) -> FBSNN:
    """A model with the layers that the file's weights belong to. Keras then loads those."""
    stored = config["blueprint"]
    if dated := (stored.get("terms") or {}).get("dated"):
        model = _with_date_layers({**config, "blueprint": _upgraded(stored)}, dated, kind)
    else:
        model = kind.from_config({**config, "blueprint": _upgraded(stored)})
    if model.u.form.softens and not stored["recipe"].get("smooth_bounds"):
        model.u.form = ClippedSoftenedForm(model.blueprint, None)

    def compile_from_config(config: dict[str, Any]) -> None:
        kind.compile_from_config(model, {**config, "jit_compile": config["xla"] and "auto"})
        if stored["format"] == 1:
            _count_steps_by_optimizer(model)

    model.compile_from_config = compile_from_config  # type: ignore[method-assign]
    return model


def _with_date_layers(config: dict[str, Any], stored: dict[str, Any], kind: type[FBSNN]) -> FBSNN:
    """Format 3's model with dated events, which today's code would give another form of u."""
    blueprint = configs.from_config(config["blueprint"])
    stored = {"fork": None, "least_width": 0.0, "usual": None, "flag_moves": None, **stored}
    dates, sides, flags = np.array(stored["dates"]), np.array(stored["sides"]), stored["flag_moves"]
    kinks = configs.restored_kinks("events", stored["kinks"])
    assert kinks
    layers = DateLayers(
        Graph.from_config("terminal", stored["final"]),
        dates,
        dates,
        np.array(stored["acting"]),
        sides,
        np.full(len(sides), stored["moves"]),
        np.tile(np.arange(len(sides)), (len(dates) + 1, 1)),
        len(sides),
        stored["exercises"],
        blueprint.horizon,
        kinks,
        stored["fork"],
        stored["least_width"],
        stored["usual"] is not None,
        np.flatnonzero(flags[0] if flags else []).tolist(),
    )
    features, method = blueprint.features + ContractFeatures((layers,)), blueprint.recipe.method
    network = config["network"] and keras.saving.deserialize_keras_object(config["network"])
    form = METHODS[method].form(dataclasses.replace(blueprint, features=features), network)
    form.retired = True
    if layers.crowds and isinstance(form, SoftenedForm):
        form.widest = _AMONG_DATES
    # With no version of a form, the model is built without layers.
    model = kind.from_config({**config, "blueprint": {**config["blueprint"], "version": None}})
    pointwise = METHODS[method].pointwise
    model.hold(Ansatz(form, model.seed, network, pointwise, dtype=model.dtype, name="u"))
    return model


def _upgraded(stored: dict[str, Any]) -> dict[str, Any]:
    blueprint = {**_ABSENT, **stored, "format": formats.FORMAT, "version": 1}
    blueprint["recipe"] = {k: v for k, v in stored["recipe"].items() if k != "smooth_bounds"}
    blueprint["earlier_hash"], blueprint["fingerprint"] = stored.get("fingerprint"), None
    for name in ("terminal", "policy"):
        if blueprint[name] and "output" in blueprint[name]:  # A graph of format 1 has just one.
            blueprint[name] = {"outputs": [blueprint[name]["output"]], **blueprint[name]}
    if not stored.get("scales"):  # Format 1 has its scales among the weights, which replace these.
        ones = np.ones(len(stored["x0"])).tolist()
        blueprint["scales"] = {"x_mean": stored["x0"], "x_scale": ones}
        blueprint["scales"] |= {"g_mean": 0.0, "g_scale": 1.0, "change": 1.0}
    return blueprint


def _count_steps_by_optimizer(model: FBSNN) -> None:
    """Format 1 has no count of steps but its optimiser's, which Keras loads after the model's."""
    optimizer, load = model.optimizer, model.optimizer.load_own_variables

    def load_and_count(store: Any) -> None:
        load(store)
        model.progress.variable.assign(int(optimizer.iterations.numpy()))

    optimizer.load_own_variables = load_and_count
