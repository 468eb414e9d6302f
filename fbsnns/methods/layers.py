"""The layers of `recipe="auto"`. They map (n, inputs) to (n, outputs), and time comes first."""

from typing import Any

import keras
import numpy as np
import tensorflow as tf

from fbsnns.analysis.additivity import basis, chebyshev
from fbsnns.backend.derivatives import dot, padded
from fbsnns.backend.jacobians import product

MAX_QUADRATIC = 64  # Past this many states, a dense form costs more than it gives.
# The sizes of inputs' first weights. Time and a few chosen features start at full strength. The
# states and their squares start nearly switched off, so that u starts as a function of those few.
TIME_GAIN, FEATURE_GAIN, TIME_FEATURE_GAIN, STATE_GAIN, SQUARE_GAIN = 0.7, 0.5, 0.3, 0.02, 0.006
_BIAS_GAIN = 0.3  # Spreads the first layer's units over the bend of the SiLU.
_FORM_GAIN = 0.3  # The quadratic form sums many entries, each of which moves as fast as a weight.
MANY_STATES = 16  # From here on, the states as inputs would drown the few features that matter.
_TIME_DEGREE = 3  # Of the weights of a state's own term.
BESIDE_TERMS = (
    0.03  # On a network beside those terms, whose cross terms would make the trace noisy.
)
LARGEST_EXPONENT = 12  # Far from the paths a network's output is large, and must not overflow.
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


class SiluLayers(keras.layers.Layer):
    """SiLU layers with skip connections, plus a quadratic form in the first `states` states.

    The form holds the cross terms that a narrow network learns slowly. Each kernel's last row
    is its bias, so that SOAP rotates both together. `gains` sizes each input's first weights.

    With `modes`, each state gets a term of its own in place of the form. It is a sum of those
    modes, whose weights are polynomials in time.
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
        modes: np.ndarray | None = None,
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
        self.form = self.terms = None
        self._modes = modes
        if modes is not None:
            shape = 1 + modes.shape[1] * states, 1 + _TIME_DEGREE
            self.terms = self.add_weight(shape, "zeros", name="terms")
        elif 1 < states <= MAX_QUADRATIC:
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
        if self.terms is not None:
            return BESIDE_TERMS * output + padded(self._own_terms(inputs), output.shape[1] - 1)
        if self.form is None:
            return output
        time, x = inputs[:, :1], inputs[:, 1 : 1 + self.form.shape[0]]
        steady, moving = tf.split(product(x, self.form), 2, 1)
        form = _FORM_GAIN * dot(x, steady + 0.5 * time * moving)
        return output + padded(form, output.shape[1] - 1)

    def _own_terms(self, inputs: tf.Tensor) -> tf.Tensor:
        assert self.terms is not None and self._modes is not None
        (count, kept), width = self._modes.shape, self.terms.shape[0] - 1
        size = input_size(width // kept)
        values = tf.reshape(basis(inputs[:, 1 : 1 + width // kept] / size), (-1, count))
        values = tf.reshape(values @ tf.constant(2 * size * self._modes, values.dtype), (-1, width))
        return dot(
            product(values, self.terms), tf.concat(chebyshev(inputs[:, :1] / 2, _TIME_DEGREE), 1)
        )
