"""Checks of a user's own network."""

import keras
import numpy as np
import tensorflow as tf


def input_width(network: keras.Model | None) -> int | None:
    try:
        return network.input_shape[-1]  # type: ignore[union-attr]
    except (AttributeError, ValueError):  # Not built yet, or a subclass.
        return None


def checked(network: keras.Model, inputs: int, dtype: str) -> keras.Model:
    """A user's network, built and shown to map each row to one number on its own."""
    if not isinstance(network, keras.Model):
        raise TypeError(f"network must be a keras.Model, got {type(network).__name__}.")
    if input_width(network) not in (None, inputs):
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
