"""What a training step must do differently when `tf.distribute` shares its paths among replicas."""

from collections.abc import Sequence

import keras
import tensorflow as tf


def count() -> int:
    return tf.distribute.get_strategy().num_replicas_in_sync


def apply(
    optimizer: keras.Optimizer, gradients: Sequence[tf.Tensor], weights: Sequence[keras.Variable]
) -> None:
    """Update the weights by the sum of all replicas' gradients."""
    inner = getattr(optimizer, "inner_optimizer", optimizer)
    if count() > 1 and (inner.global_clipnorm or inner.clipnorm or inner.clipvalue):
        # Keras clips each replica's gradient before it sums them, so one hands in the sum.
        context = tf.distribute.get_replica_context()
        first = tf.cast(context.replica_id_in_sync_group == 0, gradients[0].dtype)
        gradients = [first * total for total in context.all_reduce("SUM", list(gradients))]
    optimizer.apply(gradients, weights)


def logs(loss: tf.Tensor, y0: tf.Tensor) -> dict[str, tf.Tensor]:
    """Keras averages logs over the replicas, and across workers that needs a leading axis."""
    return {"loss": tf.reshape(loss, (1,)), "y0": y0[0]}
