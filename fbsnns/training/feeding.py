"""What `fit` and `predict` hand to Keras: the data, and the number of steps."""

import math
from collections.abc import Mapping
from typing import Any, NamedTuple

import keras
import numpy as np
import tensorflow as tf
from numpy.typing import ArrayLike

from fbsnns.backend import validation
from fbsnns.equation.outline import Outline
from fbsnns.equation.points import unlabelled


class Epochs(NamedTuple):
    """The epochs of one `fit`. With `steps`, it ends after just that many, even mid-epoch."""

    initial_epoch: int
    epochs: int
    steps_per_epoch: int
    steps: int | None

    def execution(self, asked: int, stops: list[int]) -> int:
        """The most steps a call, up to those asked for, that overrun no epoch and no stop."""
        whole = math.gcd(self.steps_per_epoch, self.steps or 0, *stops)
        return next(size for size in range(min(asked, whole), 0, -1) if whole % size == 0)

    def epoch_after(self, steps: int) -> int:
        return self.initial_epoch + math.ceil(steps / self.steps_per_epoch) if steps > 0 else 0


def epochs_of(
    optimizer: keras.Optimizer, total: int, epochs: int | None, size: int, initial_epoch: int
) -> Epochs:
    """Without `epochs`, what is left of the optimiser's `total` updates."""
    validation.integer("steps_per_epoch", size)
    if epochs is not None:
        return Epochs(initial_epoch, validation.integer("epochs", epochs, low=0), size, None)
    each, done = optimizer.gradient_accumulation_steps or 1, int(optimizer.iterations.numpy())
    first, left = initial_epoch or done * each // size, max(0, total - done) * each
    return Epochs(first, first + math.ceil(left / size), size, left)


def dataset(
    noise: ArrayLike | None, motions: int, strategy: tf.distribute.Strategy
) -> tf.data.Dataset:
    """The user's noise again and again, or else a placeholder for each replica."""
    replicas = strategy.num_replicas_in_sync
    rows = np.zeros(replicas) if noise is None else validation.array("x", noise)
    if noise is not None and (rows.shape[2:] != (motions,) or len(rows) % replicas):
        raise ValueError(
            f"x must be noise of shape (paths, time steps, {motions}), with paths a multiple "
            f"of the {replicas} replicas; got {rows.shape}."
        )
    options = tf.data.Options()
    options.autotune.enabled = False  # Its thread can take ten seconds to stop.
    options.experimental_distribute.auto_shard_policy = tf.data.experimental.AutoShardPolicy.DATA
    return tf.data.Dataset.from_tensors(rows).repeat().with_options(options)


def by_label(inputs: Any, outline: Outline) -> Any:
    """A model's input with its pandas objects matched by label, which Keras would not do."""
    if not isinstance(inputs, tuple | list) or len(inputs) not in (2, 3):
        return inputs
    t, x, parameters = inputs[0], inputs[1], inputs[2] if len(inputs) > 2 else {}
    if not isinstance(parameters, Mapping):
        return inputs
    return unlabelled(t, x, parameters, outline.names, outline.states)[: len(inputs)]


def in_float64(inputs: Any, size: int) -> tf.data.Dataset | None:
    """Arrays as batches, for Keras would round them to float32."""
    if not isinstance(inputs, tuple | list):
        return None
    arrays = tuple(v if isinstance(v, dict) else np.asarray(v, np.float64) for v in inputs)
    return tf.data.Dataset.from_tensor_slices((arrays,)).batch(size)
