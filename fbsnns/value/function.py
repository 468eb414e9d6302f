"""`ValueFunction`: all that a solution, the check and a run folder know of u."""

import copy
import dataclasses
import functools
from collections.abc import Callable, Mapping, Sequence
from typing import Any

import numpy as np
import tensorflow as tf

from fbsnns.backend import compilation, devices
from fbsnns.backend.derivatives import Jet
from fbsnns.backend.graphs import Graph
from fbsnns.equation.wrapper import Continuation
from fbsnns.value.facts import Facts


class ValueFunction:
    """u(t, x) as frozen graphs, the weights that they read, and some `Facts`.

    Here x has a family's parameters after the states. A graph takes its arguments and then, if it
    reads any, all the weights. Its outputs go by name:

        value       (t, x)  "u", and the fields of a `Continuation`
        ending      (x)     "g": the payoff that u ends in at T
        decisions   (t, x)  "stop" and "take1" and so on, for the choices that there are
        happenings  (t, x)  "0" and so on: whether each dated event happens
        inside      (t, x)  "inside": where u is learned, and is not given exactly
        policy      (t, x, Du)  "control"

    Only the first two are always there. `graphs` holds functions that return them, so that a graph
    need not be traced before it is used.
    """

    def __init__(
        self, facts: Facts, graphs: Mapping[str, Callable[[], Graph]], weights: Sequence[np.ndarray]
    ) -> None:
        self.facts, self._graphs = facts, graphs
        self.dtype, self.horizon = facts.dtype, facts.horizon
        self.device = devices.current()
        # They are variables so that the check can be traced and compiled while u still trains.
        self.weights = devices.outside_any_strategy(
            lambda: [tf.Variable(weight, trainable=False) for weight in weights]
        )

    def take_weights(self, other: "ValueFunction") -> None:
        """From a later state of the same model."""
        for ours, theirs in zip(self.weights, other.weights, strict=True):
            ours.assign(theirs)

    def in_float64(self) -> "ValueFunction":
        """The same weights, computed in float64. A call of Python has to keep its own type."""
        precise = copy.copy(self)
        if not any(graph().is_live for name, graph in self._graphs.items() if name == "value"):
            precise.dtype = "float64"
        return precise

    def __copy__(self) -> "ValueFunction":
        """It shares the variables, which a copy by way of `__reduce__` would not."""
        twin = object.__new__(type(self))
        vars(twin).update(vars(self))
        return twin

    def __call__(self, t: tf.Tensor, x: tf.Tensor) -> tf.Tensor:
        """u, (n, 1)."""
        return self._run("value", ["u"], tf.cast(t, self.dtype), tf.cast(x, self.dtype))["u"]

    def continuation(self, t: tf.Tensor, x: tf.Tensor) -> Continuation:
        return Continuation(**self._run("value", Continuation._fields, t, x))

    def continuation_value(self, t: tf.Tensor, x: tf.Tensor) -> tf.Tensor:
        """The value of not stopping just now, which is what solves the PDE."""
        return self._run("value", ["value"], t, x)["value"]

    def ending(self, x: tf.Tensor) -> tf.Tensor:
        """The payoff that it ends in. That was found from sample points, so it may be wrong."""
        return self._run("ending", ["g"], x)["g"]

    def decisions(self, t: tf.Tensor, x: tf.Tensor) -> dict[str, tf.Tensor]:
        return self._run("decisions", None, t, x) if "decisions" in self._graphs else {}

    def happens(self, event: int, t: tf.Tensor, x: tf.Tensor) -> tf.Tensor:
        return self._run("happenings", [str(event)], t, x)[str(event)]

    def inside(self, t: tf.Tensor, x: tf.Tensor) -> tf.Tensor:
        if "inside" not in self._graphs:
            return tf.ones_like(t, tf.bool)
        return self._run("inside", ["inside"], t, x)["inside"]

    @property
    def policy(self) -> Graph | None:
        return self._graphs["policy"]() if "policy" in self._graphs else None

    @functools.cached_property
    def compiles(self) -> bool:
        """Whether XLA has kernels for its network, and for the network's derivatives."""

        def curvature(t: tf.Tensor, x: tf.Tensor) -> tf.Tensor:
            return Jet(self, t, x).times(tf.ones_like(x))

        points = tf.zeros((2, 1), self.dtype), tf.ones((2, len(self.facts.x0)), self.dtype)
        with devices.on(self.device):
            return not self.facts.own_network or compilation.compiles(curvature, *points)

    @property
    def operations(self) -> int:
        """The size of its graph."""
        return len(self._graphs["value"]().nodes) if self._graphs else 0

    def form_digest(self) -> str:
        """A hash of u without its weights."""
        return self._graphs["value"]().digest()

    def _run(
        self, graph: str, wanted: Sequence[str] | None, *arguments: tf.Tensor
    ) -> dict[str, tf.Tensor]:
        """Some outputs of a graph, or else all. Each is (n, 1)."""
        frozen = self._graphs[graph]()
        weights = [
            tf.cast(weight, self.dtype) if weight.dtype == self.facts.dtype else weight
            for weight in map(
                tf.convert_to_tensor, self.weights[: len(frozen.inputs) - len(arguments)]
            )
        ]
        outputs = frozen.named_outputs(wanted or frozen.names, *arguments, *weights)
        shape = tf.TensorShape((arguments[0].shape[0], 1))
        return {
            name: value
            if value.shape.as_list() == shape.as_list()
            else tf.ensure_shape(value, shape)
            for name, value in outputs.items()
        }

    def to_contents(self) -> dict[str, Any]:
        """Data for an archive. A graph that calls Python is refused."""
        facts = vars(self.facts) | {"parameters": dataclasses.astuple(self.facts.parameters)}
        return {
            "facts": facts,
            "graphs": {name: graph().to_config("u") for name, graph in self._graphs.items()},
            "weights": [np.asarray(weight.numpy()) for weight in self.weights],
        }

    @classmethod
    def from_contents(cls, contents: Mapping[str, Any]) -> "ValueFunction":
        graphs = {name: Graph.from_config("u", each) for name, each in contents["graphs"].items()}
        getters = {name: functools.partial(graphs.__getitem__, name) for name in graphs}
        return cls(Facts.from_fields(contents["facts"]), getters, contents["weights"])

    def __reduce__(self) -> tuple:
        return ValueFunction.from_contents, (self.to_contents(),)
