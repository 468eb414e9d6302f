"""u(t, x): a network's weights and scales, inside a method's form."""

import abc
from collections.abc import Callable
from typing import Any

import keras
import numpy as np
import tensorflow as tf

from fbsnns.analysis.scales import Scales
from fbsnns.analysis.timing import TimeFeatures
from fbsnns.backend.derivatives import dot
from fbsnns.backend.jacobians import like
from fbsnns.equation.wrapper import Continuation, Wrapper
from fbsnns.methods import layers, networks
from fbsnns.methods.blueprint import Blueprint
from fbsnns.methods.wrapped import ContractLayers, Unwrapped, Wrapped

_TILT_DECAY = 14  # A slope found at the start is forgotten once the paths have spread a little.
_LINEAR_UP_TO = 4  # Deviations. A tamed input grows as a logarithm beyond them.


class Form(abc.ABC):
    """How a network's output becomes u. Stored weights mean nothing under another form."""

    # Whether u reads the payoff before T.
    holds_payoff = False
    # Whether it softens the payoff's kinks.
    softens = False
    # Whether u can do without a network that grows as fast as x.
    tames = False
    # How many of its own inputs it offers to the wrappers' network.
    shared = 0
    # Whether it is only a forward pass, which is kept so that earlier formats can be read.
    retired = False

    def __init__(self, blueprint: Blueprint, network: keras.Model | None) -> None:
        self.blueprint, self.dim = blueprint, len(blueprint.x0)
        self.inputs = self.dim + 1  # Of a user's network, which gets no further features.
        self.modes = blueprint.scales.modes if network is None else None
        self.time_features = (network is None and blueprint.time_features) or TimeFeatures(
            np.zeros(0), np.zeros((0, 0)), 0.0
        )

    @abc.abstractmethod
    def layers(self, seed: int, **kwargs: Any) -> keras.layers.Layer:
        """The method's own network."""

    def further_layers(self, seed: int, **kwargs: Any) -> keras.layers.Layer | None:
        """A second network, which it needs even beside one of the user's."""
        return None

    def scale(self, scales: Scales) -> float:
        """The size of what the network has to learn."""
        return max(scales.change, scales.g_scale)

    @abc.abstractmethod
    def __call__(self, u: "Ansatz", t: tf.Tensor, x: tf.Tensor) -> tf.Tensor:
        """u, (n, 1)."""

    def with_shared(
        self, u: "Ansatz", t: tf.Tensor, x: tf.Tensor
    ) -> tuple[tf.Tensor, list[tf.Tensor]]:
        return self(u, t, x), []


class Tilt:
    """The slope of `Ansatz.correction`. It is not among the layer's weights."""

    def __init__(self, dim: int, dtype: str) -> None:
        self.variable = keras.Variable(
            np.zeros(dim),
            dtype=dtype,
            trainable=False,
            aggregation="only_first_replica",
            name="tilt",
        )

    def add(self, change: np.ndarray) -> None:
        self.variable.assign_add(tf.constant(change, self.variable.dtype))


class Ansatz(keras.layers.Layer):
    """Saved files find the weights by this class's name, and by their order."""

    def __init__(
        self, form: Form, seed: int, network: keras.Model | None, by_residual: bool, **kwargs: Any
    ) -> None:
        super().__init__(**kwargs)
        self.form, self.dim, self.horizon = form, form.dim, form.blueprint.horizon
        self.own_layers = network is None
        dim = self.dim
        self.x_mean, self.x_scale = (self._constant(name, dim) for name in ("x_mean", "x_scale"))
        self.g_mean, self.g_scale = (self._constant(name) for name in ("g_mean", "g_scale"))
        self.u_scale, self.shift = self._constant("u_scale"), self._constant("shift")
        self.tilt = Tilt(dim, self.dtype)
        if network is None:
            self.net = form.layers(seed, dtype=self.dtype, name="layers")
        else:
            self.net = networks.checked(network, form.inputs, self.compute_dtype)
        self.further = form.further_layers(seed, dtype=self.dtype, name="further")
        self.wrapping = (
            self.wrapped(seed, by_residual) if form.blueprint.features.wrappers else Unwrapped()
        )
        scales = form.blueprint.scales
        with np.errstate(over="ignore"):  # If the paths overflow, training says so.
            for name in ("x_mean", "x_scale", "g_mean", "g_scale"):
                getattr(self, name).assign(np.asarray(getattr(scales, name), self.dtype))
            self.u_scale.assign(np.asarray(form.scale(scales), self.dtype))
        self.built = True

    def wrapped(self, seed: int, by_residual: bool) -> Wrapped:
        wrapping = Wrapped(self.form.blueprint.features.wrappers, self.form, by_residual)
        self.contract_layers = ContractLayers(wrapping, seed, dtype=self.dtype)
        return wrapping

    def _constant(self, name: str, *shape: int) -> keras.Variable:
        start = "ones" if name.endswith("scale") else "zeros"
        return self.add_weight(
            shape, start, trainable=False, name=name, aggregation="only_first_replica"
        )

    @property
    def wrappers(self) -> tuple[Wrapper, ...]:
        return self.wrapping.wrappers

    @property
    def policy(self) -> Callable[..., tf.Tensor] | None:
        return self.form.blueprint.policy

    def clock(self, t: tf.Tensor) -> tf.Tensor:
        """t as the form reads it. With no horizon, it is always 0."""
        return tf.zeros_like(t) if self.form.blueprint.endless else t

    def call(self, t: tf.Tensor, x: tf.Tensor) -> tf.Tensor:
        return self.wrapping.value(self, self.clock(t), x)

    def continuation(self, t: tf.Tensor, x: tf.Tensor) -> Continuation:
        return self.wrapping.continuation(self, self.clock(t), x)

    def continuation_value(self, t: tf.Tensor, x: tf.Tensor) -> tf.Tensor:
        """The value of not stopping just now, which is what solves the PDE."""
        return self.continuation(t, x).value

    def decisions(self, t: tf.Tensor, x: tf.Tensor) -> dict[str, tf.Tensor]:
        """What the wrappers give besides u, by name."""
        found = (
            wrapper.decisions(self.clock(t), x, self.continuation) for wrapper in self.wrappers
        )
        return {name: value for each in found for name, value in each.items()}

    def inside(self, t: tf.Tensor, x: tf.Tensor) -> tf.Tensor:
        """Where u is learned, (n, 1). Elsewhere a wrapper gives it exactly."""
        inside = tf.ones_like(t, tf.bool)
        for wrapper in self.wrappers:
            inside &= wrapper.inside(t, x)
        return inside

    def left(self, t: tf.Tensor) -> tf.Tensor:
        """The share of the horizon that is left."""
        return (self.horizon - t) / self.horizon

    def correction(self, t: tf.Tensor, x: tf.Tensor) -> tf.Tensor:
        """Zero, but in a stored u that an earlier release shifted and tilted after its check."""
        fade = self.left(t) ** 2
        moved = dot(x - self.form.blueprint.x0, like(self.tilt.variable, x)[None])
        if self.form.blueprint.endless:  # Only its distance then tells a point from the start.
            gap = (x - self.form.blueprint.x0) / like(self.x_scale, x)
            moved *= tf.exp(-_TILT_DECAY * dot(gap, gap))
        return fade * (like(self.shift, x) + moved * tf.exp(-_TILT_DECAY * t / self.horizon))

    def own_correction(self, t: tf.Tensor, x: tf.Tensor) -> tf.Tensor | float:
        """For a method's form. Wrappers around that form add the correction themselves."""
        return self.wrapping.own_correction(self, t, x)

    def ending_in_payoff(self, t: tf.Tensor, x: tf.Tensor, value: tf.Tensor) -> tf.Tensor:
        ended = self.left(t) <= 0
        # The inner `where` keeps a NaN derivative of g away from earlier times.
        g = self.form.blueprint.terminal(tf.where(ended, x, tf.stop_gradient(x)))
        return tf.where(ended, g, value)

    def standard(self, x: tf.Tensor) -> tf.Tensor:
        standard = (x - like(self.x_mean, x)) * (1 / like(self.x_scale, x))
        scales = self.form.blueprint.scales
        if scales.logarithmic is None:
            return standard
        middle, deviation = scales.logarithmic
        ratio = tf.where(deviation > 0, tf.maximum(x / middle, 1e-30), tf.ones_like(x))
        return tf.where(
            deviation > 0, tf.math.log(ratio) / np.where(deviation, deviation, 1), standard
        )

    def tamed(self, standard: tf.Tensor) -> tf.Tensor:
        """An input that grows slowly far out, where jumps land and the check's tails go."""
        if self.form.tames or self.form.blueprint.scales.leaps:
            return _LINEAR_UP_TO * tf.math.asinh(standard / _LINEAR_UP_TO)
        return standard

    def features(self, x: tf.Tensor, axes: np.ndarray | None = None) -> list[tf.Tensor]:
        """The states as a network's inputs: with their squares, for our own layers."""
        standard = self.tamed(self.standard(x) if axes is None else self.standard(x) @ axes)
        if not self.own_layers:
            return [standard * min(1.0, 2 / self.dim**0.5)]
        return layers.with_squares(standard)
