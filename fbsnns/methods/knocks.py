"""Knocks: now and then a training path is moved, so that u is learned where its policy does not go.

No noise is added to the equation. A knock only chooses points, and no return runs across it.
"""

import dataclasses
from typing import NamedTuple

import numpy as np
import tensorflow as tf

from fbsnns.equation.event import Origin, PathEvent, Transition
from fbsnns.paths.noise import Noise

# A path that leaves the cloud's box by this share of its width is brought back. With no horizon it
# may go further: where paths flow out of the training points, nothing fixes the level of u.
_LEASH, _ENDLESS_LEASH = 0.2, 1.0


class KnockDraws(NamedTuple):
    share: tf.Tensor  # (steps, n, 1): of the way to the target. It is 0 in most steps.
    pick: tf.Tensor  # Uniform, and chooses that target.
    jitter: tf.Tensor  # (steps, n, d)


@dataclasses.dataclass(frozen=True, eq=False)
class Knocks(PathEvent):
    """A knock takes a path part of the way to a point of the `cloud` (times, m, d).

    So it also reaches the places between two wells. The step's likelihood is then 0.
    """

    cloud: np.ndarray
    states: int  # The entries that follow them are parameters, and stay.

    def drawn(self, noise: Noise, steps: int, counts: tf.Tensor, jitter: tf.Tensor) -> KnockDraws:
        """For paths that get `counts` (n, 1) knocks on average, each with a `jitter` (d,)."""
        n = counts.shape[0]
        chance, share, pick = tf.unstack(noise.uniform(3, steps, n, 1))
        share = tf.where(chance < counts / steps, share, tf.zeros_like(share))
        return KnockDraws(share, pick, noise.normal(steps, n, self.cloud.shape[2]) * jitter)

    def act(
        self, origin: Origin, transition: Transition, draws: tuple, term: tf.Tensor | None
    ) -> Transition:
        (share, pick, jitter), (times, count, dim) = draws, self.cloud.shape
        x, low, high = transition.x, self.cloud.min((0, 1)), self.cloud.max((0, 1))
        moving = np.arange(dim) < self.states
        leash = _ENDLESS_LEASH if origin.equation.endless else _LEASH
        slack = np.where(moving & (high > low), leash * (high - low), np.inf)
        held = tf.reduce_all((x >= low - slack) & (x <= high + slack), 1, keepdims=True)
        when = tf.cast(tf.round(origin.end / origin.equation.horizon * (times - 1)), tf.int32)
        row = when * count + tf.minimum(tf.cast(pick * count, tf.int32), count - 1)
        target = tf.gather(tf.constant(self.cloud.reshape(-1, dim), x.dtype), row[:, 0])
        moved = tf.where(
            moving, tf.where(held, x + share * (target - x) + jitter, target), origin.x
        )
        knocked = (share > 0) | ~held
        moved = tf.where(origin.equation.admits(origin.end, moved), moved, origin.x)
        return transition._replace(
            x=tf.where(knocked, moved, x),
            likelihood=tf.where(knocked, tf.zeros_like(share), transition.likelihood),
        )
