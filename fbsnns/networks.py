"""u(t, x): the scaling, the features and the terminal condition around a network."""

import math
from collections.abc import Callable
from typing import Any

import keras
import numpy as np
import tensorflow as tf

from fbsnns import graphs
from fbsnns.derivatives import Jet
from fbsnns.layers import SiluLayers, SineLayers
from fbsnns.survey import Survey

_SHARPNESS = 3.0  # Of the soft maximum and minimum, per standard deviation.


class Ansatz(keras.layers.Layer):
    """Turns a network's output into u, in the way that the training method needs.

    "euler":       u = net(t, x), unscaled, as in the paper.
    "residual":    u = g(x) + (1 − t/T) · scale · net(t, x, g(x)).
    "regression":  u = mean + scale · net(√(T − t), x) before T, and g(x) at T.
    """

    def __init__(
        self,
        method: str,
        dim: int,
        horizon: float,
        terminal: Callable[[tf.Tensor], tf.Tensor],
        width: int,
        depth: int,
        seed: int,
        network: keras.Model | None,
        **kwargs: Any,
    ) -> None:
        super().__init__(**kwargs)
        self.method, self.dim, self.horizon = method, dim, horizon
        self.terminal = terminal
        self.own_layers = network is None
        self.x_mean, self.x_scale = (self._constant(name, dim) for name in ("x_mean", "x_scale"))
        self.g_mean, self.g_scale = (self._constant(name) for name in ("g_mean", "g_scale"))
        self.u_scale, self.shift = self._constant("u_scale"), self._constant("shift")
        self.reads_payoff = method == "residual" and _inputs(network) != dim + 1
        if network is not None:
            self.net = _checked(network, dim + 1 + self.reads_payoff, self.compute_dtype)
        elif method == "euler":
            self.net = SineLayers(dim + 1, width, depth, seed, dtype=self.dtype, name="layers")
        else:
            # The states start nearly switched off, and the output of "residual" at u = g.
            if method == "residual":
                gains, form, output = [0.7, *[0.02] * dim, *[0.006] * dim, 0.5], dim, 0.0
            else:
                gains, form, output = [0.7, *[0.05] * dim, *[0.015] * dim, 0.5, 0.5], 0, 0.1
            self.net = SiluLayers(
                np.array(gains), form, width, depth, seed, output, dtype=self.dtype, name="layers"
            )
        self.built = True

    def _constant(self, name: str, *shape: int) -> keras.Variable:
        start = "ones" if name.endswith("scale") else "zeros"
        return self.add_weight(
            shape, start, trainable=False, name=name, aggregation="only_first_replica"
        )

    def adapt(self, survey: Survey) -> None:
        for name in ("x_mean", "x_scale", "g_mean", "g_scale"):
            getattr(self, name).assign(np.asarray(getattr(survey, name), self.dtype))
        scale = survey.change if self.method == "residual" else max(survey.change, survey.g_scale)
        self.u_scale.assign(np.asarray(scale, self.dtype))

    def call(self, t: tf.Tensor, x: tf.Tensor) -> tf.Tensor:
        if self.method == "euler":
            return self.net(tf.concat([t, x], 1), training=False)
        left = (self.horizon - t) / self.horizon
        correction = self.shift * left**2
        if self.method == "residual":
            g = self.terminal(x)
            payoff = [(g - self.g_mean) / self.g_scale] * self.reads_payoff
            inputs = tf.concat([2 - 4 * left, *self._features(x), *payoff], 1)
            return g + (left * self.u_scale * self.net(inputs, training=False) + correction)
        ended = left <= 0
        root = tf.sqrt(tf.where(ended, tf.ones_like(left), left))
        net = self.net(tf.concat([2 - 4 * root, *self._features(x)], 1), training=False)
        # The inner `where` keeps a NaN derivative of g away from earlier times.
        g = self.terminal(tf.where(ended, x, tf.stop_gradient(x)))
        return tf.where(ended, g, self.g_mean + self.u_scale * net + correction)

    def _features(self, x: tf.Tensor) -> list[tf.Tensor]:
        standard = (x - self.x_mean) / self.x_scale
        if not self.own_layers:
            return [standard * min(1.0, 2 / self.dim**0.5)]
        # Small, for the optimiser moves each of the d weights into a unit equally fast.
        shrink = 0.5 / self.dim**0.5
        features = [standard * shrink, (standard**2 - 1) * (0.3 * shrink)]
        if self.method == "regression":
            # Kinks often come from a best or a worst state, which sums of states describe badly.
            for sign in (1, -1):
                soft = tf.reduce_logsumexp(sign * _SHARPNESS * standard, 1, keepdims=True)
                features.append((soft - math.log(self.dim)) / _SHARPNESS - 1)
        return features


def _inputs(network: keras.Model | None) -> int | None:
    try:
        return network.input_shape[-1]  # type: ignore[union-attr]
    except (AttributeError, ValueError):  # Not built yet, or a subclass.
        return None


def _checked(network: keras.Model, inputs: int, dtype: str) -> keras.Model:
    """A user's network, built and shown to map each row to one number on its own."""
    if not isinstance(network, keras.Model):
        raise TypeError(f"network must be a keras.Model, got {type(network).__name__}.")
    if _inputs(network) not in (None, inputs):
        raise ValueError(
            f"network takes inputs of shape {network.input_shape}, but must take (None, {inputs}):"
            " time, then the states. Or leave its input shape open."
        )
    probe = tf.constant(np.random.default_rng(0).normal(size=(7, inputs)), dtype)
    whole = network(probe, training=False)
    if not tf.is_tensor(whole) or whole.shape != (7, 1):
        got = tf.nest.map_structure(lambda value: ("n", *value.shape[1:]), whole)
        raise ValueError(f"network must have one output, of shape (n, 1); got {got}.")
    wrong = {weight.dtype for weight in network.trainable_weights} | {whole.dtype.name}
    wrong = (wrong | {layer.compute_dtype for layer in network.layers if layer.weights}) - {dtype}
    if wrong:
        raise ValueError(
            f"network computes in {', '.join(sorted(wrong))}, but the model needs {dtype}. "
            f'Give each of its layers dtype="{dtype}".'
        )
    if not np.allclose(whole[:3], network(probe[:3], training=False), rtol=1e-3, atol=1e-5):
        raise ValueError(
            "network's output for a row changes with the other rows, or from call to call, so Du "
            "would be wrong. Do not force training=True on batch normalisation or dropout."
        )
    return network


def network_compiles(u: Ansatz) -> bool:
    def curvature(t: tf.Tensor, x: tf.Tensor) -> tf.Tensor:
        return Jet(u, t, x).times(tf.ones_like(x))

    return graphs.compiles(curvature, tf.zeros((2, 1), u.dtype), tf.ones((2, u.dim), u.dtype))
