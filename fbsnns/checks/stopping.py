"""The check's sums where the holder or the issuer may stop.

A stopped path goes on, for the dual bound needs the best time at which it could have stopped.
"""

from typing import NamedTuple

import numpy as np
import tensorflow as tf

from fbsnns.equation.event import Offer
from fbsnns.paths.sums import PathSums

_NEVER = -1e300
Pair = tuple[np.ndarray, np.ndarray]


class BestReply(NamedTuple):
    """The best that one side could have had so far, against the other's rule. It maximises these.

    So the issuer's are the sums with their sign changed.
    """

    hedged: tf.Tensor
    residual: tf.Tensor
    forestalled: tf.Tensor  # 1 once the other side's rule has stopped the path.


class StoppedSums(NamedTuple):
    """A column each. The four sums are those of the time at which the path stopped."""

    stopped: tf.Tensor
    earned: tf.Tensor
    hedge: tf.Tensor
    residual: tf.Tensor
    other_residual: tf.Tensor
    holder: BestReply
    issuer: BestReply

    @classmethod
    def empty(cls, zero: tf.Tensor) -> "StoppedSums":
        never = BestReply(zero + _NEVER, zero + _NEVER, zero)
        return cls(zero, zero, zero, zero, zero, never, never)


def step_down(sums: PathSums, offer: Offer, kinked: tf.Tensor) -> PathSums:
    """At a `kinked` date, u goes from the better of the two to the continuation value."""
    gain = tf.nn.relu(offer.side * sums.discounted(offer.reward - offer.continuation))
    return sums.with_fall(offer.side * kinked * gain)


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

    def reply(own: BestReply, side: int) -> BestReply:
        counts = offered & (own.forestalled == 0)
        forestalled = own.forestalled
        if side != offer.side:
            counts &= offer.taken
            forestalled = tf.where(counts, tf.ones_like(earned), forestalled)
        found = earned - sums.hedge, (residual + other) / 2
        best = (
            tf.where(counts, tf.maximum(side * new, old), old)
            for new, old in zip(found, own, strict=False)
        )
        return BestReply(*best, forestalled)  # type: ignore[call-arg]

    return StoppedSums(
        tf.where(now, tf.ones_like(earned), stops.stopped),
        tf.where(now, earned, stops.earned),
        tf.where(now, sums.hedge, stops.hedge),
        tf.where(now, residual, stops.residual),
        tf.where(now, other, stops.other_residual),
        reply(stops.holder, 1),
        reply(stops.issuer, -1),
    )


def duality_gaps(
    stops: StoppedSums, sides: frozenset[int], whole: Pair, followed: Pair
) -> list[np.ndarray]:
    """What the best replies gain over the rules, in the hedged sum and in the residual's.

    `whole` are those two sums for a path that nobody stops.
    """
    gaps = [np.zeros_like(each) for each in followed]
    for side in sorted(sides):
        reply = stops.holder if side > 0 else stops.issuer
        for i, gap in enumerate(gaps):
            best = np.where(reply.forestalled > 0, reply[i], np.maximum(reply[i], side * whole[i]))
            gap += best - side * followed[i]
    return gaps
