"""The gradient of each row's result in the weights, from one backward pass.

A kernel enters a graph only through products with rows of inputs. So one row's gradient in that
kernel is the sum, over those products, of the outer product of its input and its cotangent.
"""

import contextlib
import contextvars
from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple

import keras
import tensorflow as tf


class _Use(NamedTuple):
    weight: keras.Variable
    inputs: tf.Tensor | None  # None where each row has its own copy of the weight.
    outputs: tf.Tensor
    share: tf.Tensor | None = None  # (rows, 1): how much of each row's gradient counts.


_active = contextvars.ContextVar["RowTape | None"]("row_tape", default=None)
_share = contextvars.ContextVar[tf.Tensor | None]("share", default=None)


class RowTape:
    """Records the uses of weights that go through `product` and `for_rows`.

    A use may have m·n rows for n results. Its row j·n + i then belongs to result i, as after
    `tf.tile`.
    """

    def __init__(self) -> None:
        self._tape = tf.GradientTape(persistent=True, watch_accessed_variables=False)
        self._uses: list[_Use] = []

    def __enter__(self) -> "RowTape":
        self._token = _active.set(self)
        self._tape.__enter__()
        return self

    def __exit__(self, *error: Any) -> None:
        self._tape.__exit__(*error)
        _active.reset(self._token)

    def record(self, use: _Use) -> None:
        self._tape.watch(use.outputs)
        self._uses.append(use._replace(share=_share.get()))

    def jacobian(
        self, results: tf.Tensor, weights: Sequence[keras.Variable]
    ) -> list[tf.Tensor | None]:
        """For results (n, 1): a block (n, size) for each weight, or None if they do not read it."""
        n, blocks = results.shape[0], dict[int, tf.Tensor]()
        cotangents = self._tape.gradient(results, [use.outputs for use in self._uses])
        for (weight, inputs, _, share), cotangent in zip(self._uses, cotangents, strict=True):
            if cotangent is None:
                continue
            cotangent = tf.reshape(cotangent, (-1, n, cotangent.shape[1:].num_elements()))
            if share is not None:
                cotangent *= tf.reshape(share, (-1, n, 1))
            if inputs is None:
                block = tf.reduce_sum(cotangent, 0)
            else:
                if inputs.shape[1] < weight.shape[0]:
                    inputs = tf.pad(inputs, ((0, 0), (0, 1)), constant_values=1)
                inputs = tf.reshape(inputs, (-1, n, weight.shape[0]))
                block = tf.reshape(tf.einsum("jni,jno->nio", inputs, cotangent), (n, -1))
            blocks[id(weight)] = blocks[id(weight)] + block if id(weight) in blocks else block
        return [blocks.get(id(weight)) for weight in weights]


@contextlib.contextmanager
def counting(share: tf.Tensor | None) -> Iterator[None]:
    """Within it, a `RowTape` takes only this share (rows, 1) of each row's gradient in the weights.

    Unlike `tf.stop_gradient`, it leaves all derivatives in the inputs as they are.
    """
    token = _share.set(share)
    try:
        yield
    finally:
        _share.reset(token)


def like(weight: keras.Variable | tf.Variable, values: tf.Tensor) -> tf.Tensor:
    """A weight in the type of some values, so that a float32 network can compute in float64."""
    return tf.cast(tf.convert_to_tensor(weight), values.dtype)


def product(inputs: tf.Tensor, weight: keras.Variable) -> tf.Tensor:
    """Inputs (n, i) times a kernel (i, o). A kernel (i + 1, o) has its bias as the last row."""
    kernel = like(weight, inputs)
    if inputs.shape[1] == weight.shape[0]:
        outputs = tf.matmul(inputs, kernel)
    else:
        outputs = tf.nn.bias_add(tf.matmul(inputs, kernel[:-1]), kernel[-1])
    if tape := _active.get():
        tape.record(_Use(weight, inputs, outputs))
    return outputs


def for_rows(weight: keras.Variable, rows: tf.Tensor) -> tf.Tensor:
    """The weight with a first axis that broadcasts against that of `rows`."""
    outputs = like(weight, rows)[None]
    if tape := _active.get():
        outputs = tf.broadcast_to(outputs, (rows.shape[0], *weight.shape))
        tape.record(_Use(weight, None, outputs))
    return outputs
