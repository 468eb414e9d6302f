"""u(t, x): scaling, the terminal condition and the layers."""

import os
from collections.abc import Callable
from typing import Any

import keras
import numpy as np
import tensorflow as tf

from fbsnns import graphs
from fbsnns.derivatives import Jet
from fbsnns.survey import Survey

E = lambda k, d: type(d)(os.environ.get(k, d))


class SineLayers(keras.layers.Layer):
    """The paper's layers: sine activations, truncated-normal Glorot weights, zero biases."""

    def __init__(self, inputs: int, width: int, depth: int, seed: int, **kwargs: Any) -> None:
        super().__init__(**kwargs)
        rng = np.random.default_rng(seed)
        sizes = [inputs, *[width] * depth, 1]
        self.kernels, self.biases = [], []
        for i, shape in enumerate(zip(sizes, sizes[1:], strict=False)):
            start = keras.initializers.TruncatedNormal(
                stddev=(2 / sum(shape)) ** 0.5, seed=int(rng.integers(2**30))
            )
            self.kernels.append(self.add_weight(shape, start, name=f"kernel{i}"))
            self.biases.append(self.add_weight(shape[1:], "zeros", name=f"bias{i}"))
        self.built = True

    def call(self, values: tf.Tensor) -> tf.Tensor:
        for i, (kernel, bias) in enumerate(zip(self.kernels, self.biases, strict=True)):
            values = tf.nn.bias_add(tf.matmul(tf.sin(values) if i else values, kernel), bias)
        return values


class GatedLayers(keras.layers.Layer):
    """SiLU layers. Each kernel's last row is its bias, so that SOAP rotates both together."""

    def __init__(
        self, gains: np.ndarray, width: int, depth: int, seed: int, output: float, **kwargs: Any
    ) -> None:
        super().__init__(**kwargs)
        rng = np.random.default_rng(seed)
        self.gate = E("GATE", 0)
        first = rng.normal(size=(len(gains) + 1, width + width * self.gate)) * np.append(gains, 0.3)[:, None]
        hidden = [rng.normal(size=(width + 1, width)) * E("HG", 1.0) / width**0.5 for _ in range(depth - 1)]
        last = rng.normal(size=(width + 1, 1)) * output / width**0.5
        self.kernels = [
            self.add_weight(start.shape, lambda _, dtype, s=start: tf.constant(s, dtype), name=f"kernel{i}")
            for i, start in enumerate([first, *hidden, last])
        ]
        self.built = True

    def call(self, values: tf.Tensor) -> tf.Tensor:
        def affine(values: tf.Tensor, kernel: Any) -> tf.Tensor:
            return tf.matmul(values, kernel[:-1]) + kernel[-1]

        def silu(values: tf.Tensor) -> tf.Tensor:
            return values * tf.sigmoid(values)

        first, *hidden, last = (tf.convert_to_tensor(kernel) for kernel in self.kernels)
        if self.gate:
            a, b = tf.split(first, 2, 1)
            values = silu(affine(values, a)) * affine(values, b)
        else:
            values = silu(affine(values, first))
        for kernel in hidden:
            values = silu(affine(values, kernel)) + (values if E("RES", 1) else 0)
        return affine(values, last)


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
        self.terminal = lambda x: terminal(x)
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
            xg = E("XG", 0.02) if method == "residual" else E("XGR", 0.05)
            gains = np.array([0.7, *[xg] * dim, *[xg * E("QG", 0.3)] * dim * E("SQ", 1), *[0.5] * self.reads_payoff, *[0.5] * 2 * E("POOL", int(method != "residual"))])
            output = 0.0 if method == "residual" else 0.1
            self.net = GatedLayers(gains, width, depth, seed, output, dtype=self.dtype, name="layers")
        self.built = True

    def _constant(self, name: str, *shape: int) -> keras.Variable:
        start = "ones" if name.endswith("scale") else "zeros"
        return self.add_weight(shape, start, trainable=False, name=name, aggregation="only_first_replica")

    def adapt(self, survey: Survey) -> None:
        for name in ("x_mean", "x_scale", "g_mean", "g_scale"):
            getattr(self, name).assign(np.asarray(getattr(survey, name), self.dtype))
        scale = survey.change if self.method == "residual" else max(survey.change, survey.g_scale)
        self.u_scale.assign(np.asarray(scale, self.dtype))

    def call(self, t: tf.Tensor, x: tf.Tensor) -> tf.Tensor:
        if self.method == "euler":
            return self.net(tf.concat([t, x], 1), training=False)
        left = (self.horizon - t) / self.horizon
        standard = (x - self.x_mean) / self.x_scale
        shrink = min(1.0, E("SH", 0.5) / self.dim**0.5)
        features = [standard * shrink]
        if self.own_layers and E("SQ", 1):
            features.append((standard**2 - 1) * (E("SQS", 0.3) * shrink))
        pooled = [(tf.reduce_logsumexp(s * E("BETA", 3.0) * standard, 1, True) - np.log(self.dim)) / E("BETA", 3.0) - 1 for s in (1, -1)] * E("POOL", int(self.method != "residual"))
        correction = self.shift * left**2
        if self.method == "residual":
            g = self.terminal(x)
            payoff = [(g - self.g_mean) / self.g_scale] * self.reads_payoff
            net = self.net(tf.concat([2 - 4 * left, *features, *payoff, *pooled], 1), training=False)
            return g + (left * self.u_scale * net + correction)
        ended = left <= 0
        root = tf.sqrt(tf.where(ended, tf.ones_like(left), left))
        net = self.net(tf.concat([2 - 4 * root, *features, *pooled], 1), training=False)
        # The inner `where` keeps a NaN derivative of g away from earlier times.
        g = self.terminal(tf.where(ended, x, tf.stop_gradient(x)))
        return tf.where(ended, g, self.g_mean + self.u_scale * net + correction)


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
