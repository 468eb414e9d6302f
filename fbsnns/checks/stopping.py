"""The check's sums where the holder may stop.

A stopped path goes on, for the dual bound needs the best time at which it could have stopped.
"""

from typing import NamedTuple

import tensorflow as tf

from fbsnns.equation.event import Offer
from fbsnns.paths.sums import PathSums

_NEVER = -1e300


class StoppedSums(NamedTuple):
    """A column each. The four sums are those of the time at which the path stopped."""

    stopped: tf.Tensor
    earned: tf.Tensor
    hedge: tf.Tensor
    residual: tf.Tensor
    other_residual: tf.Tensor
    best: tf.Tensor  # Of the hedged sums, over all times so far at which it could have stopped.
    best_residual: tf.Tensor

    @classmethod
    def empty(cls, zero: tf.Tensor) -> "StoppedSums":
        return cls(zero, zero, zero, zero, zero, zero + _NEVER, zero + _NEVER)


def step_down(sums: PathSums, offer: Offer, kinked: tf.Tensor) -> PathSums:
    """At a `kinked` date, u falls from the larger of the two to the continuation value."""
    return sums.with_fall(kinked * tf.nn.relu(sums.discounted(offer.reward - offer.continuation)))


def consider(
    stops: StoppedSums, sums: PathSums, before: PathSums | None, offer: Offer, is_open: tf.Tensor
) -> StoppedSums:
    """Follow the rule at a node, and keep the best that the node offers.

    A holder who may stop at any time does so on the free boundary, and spends no time beyond it.
    `before` then gives the residual's sums without this node.
    """
    residual, other = sums.residual, sums.other_residual
    if before:
        residual = tf.where(offer.taken, before.residual, residual)
        other = tf.where(offer.taken, before.other_residual, other)
    above = sums.discounted(offer.reward - offer.continuation)
    earned, residual, other = (
        sums.discounted(offer.reward) - sums.cost,
        residual + above,
        other + above,
    )
    offered = is_open & (sums.weight > 0) & offer.worthwhile
    now = offered & offer.taken & (stops.stopped == 0)

    def best(new: tf.Tensor, old: tf.Tensor) -> tf.Tensor:
        return tf.where(offered, tf.maximum(new, old), old)

    return StoppedSums(
        tf.where(now, tf.ones_like(earned), stops.stopped),
        tf.where(now, earned, stops.earned),
        tf.where(now, sums.hedge, stops.hedge),
        tf.where(now, residual, stops.residual),
        tf.where(now, other, stops.other_residual),
        best(earned - sums.hedge, stops.best),
        best((residual + other) / 2, stops.best_residual),
    )
