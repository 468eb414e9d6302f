"""The recipes' own layers. Each maps (n, inputs) to (n, outputs), with time as the first input."""

import math
from typing import Any

import keras
import numpy as np
import tensorflow as tf

from fbsnns.backend.derivatives import dot, padded

LEVELS = np.array([0.0, 0.8, 2.0])  # Above a soft maximum, in its own deviations.
_HEAT = 0.4
_MAX_QUADRATIC = 64  # Past this many states, a dense form costs more than it gives.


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


class SiluLayers(keras.layers.Layer):
    """SiLU layers with skip connections, plus a quadratic form in the first `states` states.

    The form holds the cross terms that a narrow network learns slowly. Each kernel's last row
    is its bias, so that SOAP rotates both together. `gains` sizes each input's first weights.
    """

    def __init__(
        self,
        gains: np.ndarray,
        states: int,
        width: int,
        depth: int,
        seed: int,
        output_gain: float,
        outputs: int = 1,
        **kwargs: Any,
    ) -> None:
        super().__init__(**kwargs)
        rng = np.random.default_rng(seed)
        starts = [rng.normal(size=(len(gains) + 1, width)) * np.append(gains, 0.3)[:, None]]
        starts += [rng.normal(size=(width + 1, width)) / width**0.5 for _ in range(depth - 1)]
        starts += [rng.normal(size=(width + 1, outputs)) * output_gain / width**0.5]
        self.kernels = [
            self.add_weight(
                start.shape, lambda _, dtype, s=start: tf.constant(s, dtype), name=f"kernel{i}"
            )
            for i, start in enumerate(starts)
        ]
        self.form = None
        if 1 < states <= _MAX_QUADRATIC:
            self.form = self.add_weight((states, 2 * states), "zeros", name="form")
        self.built = True

    def call(self, inputs: tf.Tensor) -> tf.Tensor:
        def affine(values: tf.Tensor, kernel: tf.Tensor) -> tf.Tensor:
            return tf.matmul(values, kernel[:-1]) + kernel[-1]

        def silu(values: tf.Tensor) -> tf.Tensor:
            return values * tf.sigmoid(values)

        first, *hidden, last = (tf.convert_to_tensor(kernel) for kernel in self.kernels)
        values = silu(affine(inputs, first))
        for kernel in hidden:
            values += silu(affine(values, kernel))
        output = affine(values, last)
        if self.form is None:
            return output
        time, x = inputs[:, :1], inputs[:, 1 : 1 + self.form.shape[0]]
        steady, moving = tf.split(tf.convert_to_tensor(self.form), 2, 1)
        form = 0.3 * dot(x, x @ steady + 0.5 * time * (x @ moving))
        return output + padded(form, output.shape[1] - 1)


class PooledLayers(keras.layers.Layer):
    """`SiluLayers`, with soft maxima. Each of the `pools` holds its entries' spreads (k, m)."""

    def __init__(self, pools: list[np.ndarray], *arguments: Any, **kwargs: Any) -> None:
        super().__init__(**kwargs)
        self.main = SiluLayers(*arguments, dtype=self.dtype, name="main")
        self._spreads = tuple(pools)
        self.codes = [
            self.add_weight((spreads.size, 3 * len(LEVELS) + 2), "zeros", name=f"codes{i}")
            for i, spreads in enumerate(pools)
        ]
        self.built = True

    def call(self, inputs: tf.Tensor) -> tf.Tensor:
        return self.main(inputs)

    def pooled(
        self, index: int, entries: tf.Tensor, root: tf.Tensor
    ) -> tuple[tf.Tensor, tf.Tensor]:
        """From entries (n, k, m): a soft maximum (n, k), which is exact when `root` (n, 1) is 0,
        and how crowded it is at the top (n, k, levels).

        That is about the logarithm of how many entries will end a level above the maximum.
        Each entry has its own spread and handicaps, for assets differ.
        """
        spreads, root = self._spreads[index], root[:, :, None]
        codes = tf.transpose(tf.reshape(self.codes[index], (*spreads.shape, -1)), (0, 2, 1))
        lead, trend, stretch = tf.split(codes[:, 2:], 3, 1)
        entries += root * (_HEAT * codes[:, 0] + _HEAT * root * codes[:, 1])
        best = _HEAT * root * tf.reduce_logsumexp(entries / (_HEAT * root), -1, keepdims=True)
        behind = ((best - entries) / root)[:, :, None] + LEVELS[:, None]
        behind *= tf.exp(0.3 * stretch) / spreads[:, None]
        logs = lead + root[..., None] * trend - behind * (0.8 + 0.15 * behind)
        crowd = tf.math.log(tf.reduce_sum(tf.exp(logs), -1) + 1e-6) / (1 + LEVELS) + 1
        return best[..., 0] - 0.5 * _HEAT * math.log(spreads.shape[1]) * root[..., 0], crowd
