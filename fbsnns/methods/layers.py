"""The recipes' own layers. Each maps (n, inputs) to (n, outputs), with time as the first input."""

from typing import Any

import keras
import numpy as np
import tensorflow as tf

from fbsnns.backend.derivatives import dot, padded
from fbsnns.backend.jacobians import product

MAX_QUADRATIC = 64  # Past this many states, a dense form costs more than it gives.
# The sizes of inputs' first weights. Time and a few chosen features start at full strength. The
# states and their squares start nearly switched off, so that u starts as a function of those few.
TIME_GAIN, FEATURE_GAIN, TIME_FEATURE_GAIN, STATE_GAIN, SQUARE_GAIN = 0.7, 0.5, 0.3, 0.02, 0.006
_BIAS_GAIN = 0.3  # Spreads the first layer's units over the bend of the SiLU.
_FORM_GAIN = 0.3  # The quadratic form sums many entries, each of which moves as fast as a weight.
MANY_STATES = 16  # From here on, the states as inputs would drown the few features that matter.
LEAST_TIME = 1e-8  # Of the horizon, so that the root of the time left has a derivative.


def first_gains(dim: int) -> list[float]:
    """For the inputs `centred` and `with_squares`."""
    return [TIME_GAIN, *[STATE_GAIN] * dim, *[SQUARE_GAIN] * dim]


def centred(share: tf.Tensor) -> tf.Tensor:
    """A share in [0, 1] as an input with a mean of 0 and a variance near 1."""
    return 2 - 4 * share


def input_size(dim: int) -> float:
    """Small, for the optimiser moves each of the d weights into a unit equally fast."""
    return 0.5 / dim**0.5


def with_squares(standard: tf.Tensor) -> list[tf.Tensor]:
    """Standardised states as inputs, and their centred squares, which have the heavier tails."""
    size = input_size(standard.shape[1])
    return [standard * size, (tf.square(standard) - 1) * (0.3 * size)]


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
        super().__init__(autocast=False, **kwargs)  # It computes in the type of its inputs.
        rng = np.random.default_rng(seed)
        starts = [rng.normal(size=(len(gains) + 1, width)) * np.append(gains, _BIAS_GAIN)[:, None]]
        starts += [rng.normal(size=(width + 1, width)) / width**0.5 for _ in range(depth - 1)]
        starts += [rng.normal(size=(width + 1, outputs)) * output_gain / width**0.5]
        self.kernels = [
            self.add_weight(
                start.shape, lambda _, dtype, s=start: tf.constant(s, dtype), name=f"kernel{i}"
            )
            for i, start in enumerate(starts)
        ]
        self.form = None
        if 1 < states <= MAX_QUADRATIC:
            self.form = self.add_weight((states, 2 * states), "zeros", name="form")
        self.built = True

    def call(self, inputs: tf.Tensor) -> tf.Tensor:
        def silu(values: tf.Tensor) -> tf.Tensor:
            return values * tf.sigmoid(values)

        first, *hidden, last = self.kernels
        values = silu(product(inputs, first))
        for kernel in hidden:
            values += silu(product(values, kernel))
        output = product(values, last)
        if self.form is None:
            return output
        time, x = inputs[:, :1], inputs[:, 1 : 1 + self.form.shape[0]]
        steady, moving = tf.split(product(x, self.form), 2, 1)
        form = _FORM_GAIN * dot(x, steady + 0.5 * time * moving)
        return output + padded(form, output.shape[1] - 1)
