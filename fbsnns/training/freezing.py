"""From a model that trains to the stored function that everything else sees."""

import functools
from collections.abc import Callable
from typing import Any

import keras
import numpy as np
import tensorflow as tf

from fbsnns.backend import devices
from fbsnns.backend.graphs import Graph
from fbsnns.backend.precision import strict_arithmetic
from fbsnns.events.date_spans import DatedWrapper
from fbsnns.methods import METHODS
from fbsnns.methods.ansatz import Ansatz
from fbsnns.methods.blueprint import Blueprint
from fbsnns.value.facts import Facts
from fbsnns.value.function import ValueFunction

Graphs = dict[str, Callable[[], Graph]]


class Freezer:
    """Freezes a model's u at any stage of its training, and traces each graph only once."""

    def __init__(self) -> None:
        self._blueprint: Blueprint | None = None
        self._graphs: Graphs = {}

    def __call__(self, u: Ansatz, seed: int, xla: bool) -> ValueFunction:
        if self._blueprint is not u.form.blueprint:
            self._blueprint, self._graphs = u.form.blueprint, _graphs_of(u)
        weights = [variable.numpy() for variable in _variables_of(u)]
        return ValueFunction(_facts_of(u, seed, xla), self._graphs, weights)


def _variables_of(u: Ansatz) -> list[keras.Variable]:
    return [*u.weights, u.tilt.variable]


def _graphs_of(u: Ansatz) -> Graphs:
    """Those of a `ValueFunction`. Each is traced when it is first asked for, and then kept."""
    blueprint, dim, variables = u.form.blueprint, u.dim, _variables_of(u)

    def traced(function: Callable[..., Any], *specs: tf.TensorSpec) -> Callable[[], Graph]:
        def trace() -> Graph:
            with strict_arithmetic():
                return Graph.with_names(function, specs)

        return functools.cache(lambda: devices.outside_any_strategy(trace))

    def rows(*widths: int, dtype: str = u.dtype) -> list[tf.TensorSpec]:
        return [tf.TensorSpec((None, width), dtype) for width in widths]

    def with_weights(function: Callable[..., Any]) -> Callable[[], Graph]:
        def stateless(t: tf.Tensor, x: tf.Tensor, *weights: tf.Tensor) -> Any:
            values = list(zip(variables, weights, strict=True))
            with keras.StatelessScope(values, initialize_variables=False):
                return function(t, x)

        weights = (tf.TensorSpec(each.shape, each.dtype) for each in variables)
        return traced(stateless, *rows(1, dim), *weights)

    def value(t: tf.Tensor, x: tf.Tensor) -> dict[str, tf.Tensor]:
        continuation = u.continuation(t, x)
        return {"u": u.wrapping.settled(u, u.clock(t), x, continuation), **continuation._asdict()}

    # The payoffs are traced in float64, for the check compares them with the user's in that type.
    precise = rows(dim, dtype="float64")
    graphs = {
        "value": with_weights(value),
        "ending": traced(lambda x: {"g": blueprint.terminal(x)}, *precise),
    }
    if u.wrappers:
        graphs["decisions"] = with_weights(u.decisions)
        graphs["inside"] = with_weights(lambda t, x: {"inside": u.inside(t, x)})
    if layers := next((each for each in u.wrappers if isinstance(each, DatedWrapper)), None):
        graphs["happenings"] = with_weights(
            lambda t, x: {str(j): each for j, each in enumerate(layers.taken(t, x, u.continuation))}
        )
    if policy := blueprint.policy:
        seen = dim + {"diagonal": dim, "full": dim**2}.get(blueprint.policy_hessian or "", 0)
        graphs["policy"] = traced(lambda *point: {"control": policy(*point)}, *rows(1, dim, seen))
    return graphs


def _facts_of(u: Ansatz, seed: int, xla: bool) -> Facts:
    form, blueprint, wrappers = u.form, u.form.blueprint, u.wrappers
    method, kinks = (
        METHODS[blueprint.recipe.method],
        blueprint.kinks.kinks if blueprint.kinks else [],
    )
    traits = ("constrains", "settles", "free_boundary", "dated")
    of_events: dict[str, Any] = {t: any(getattr(w, t) for w in wrappers) for t in traits}
    of_events |= {name: fact for wrapper in wrappers for name, fact in wrapper.facts.items()}
    return Facts(
        **blueprint.outline_fields(),
        dtype=u.dtype,
        x_mean=u.x_mean.numpy(),
        x_scale=u.x_scale.numpy(),
        g_scale=float(u.g_scale.numpy()),
        u_scale=float(u.u_scale.numpy()),
        natural_size=float(sum(np.abs(each.numpy()) for each in (u.g_mean, u.g_scale, u.u_scale))),
        recipe=blueprint.recipe.name,
        description=_description(u),
        seed=seed,
        effort=blueprint.recipe.effort,
        xla=xla,
        own_network=not u.own_layers,
        refinement=blueprint.refinement,
        follows_route=bool(blueprint.route),
        weights=int(u.count_params()),
        entries=sum(len(kink.entries) for kink in kinks) + u.dim * (form.modes is not None),
        by_residual=method.pointwise and not blueprint.features.roughness,
        softens=form.softens,
        holds_payoff=form.holds_payoff,
        has_events=bool(wrappers),
        **of_events,
        layer_dates=[date for wrapper in wrappers for date in wrapper.layer_dates.tolist()],
    )


def _description(u: Ansatz) -> str:
    blueprint = u.form.blueprint
    recipe, method = blueprint.recipe, METHODS[blueprint.recipe.method]
    words = method.describe(blueprint)
    if (roughness := blueprint.features.roughness) and not method.pointwise:
        words += f" by regression, since {roughness}"
    warm = ", from a warm start" if recipe.warm else ""
    return f"recipe {recipe.name}, {words}, dimension {blueprint.states}{warm}"
