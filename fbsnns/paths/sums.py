"""The one discounted sum along a path: the stopped Feynman-Kac sum.

With D the discount, times the probability of being alive and the path's likelihood ratio,

    u(t, x) = E[ D(T) g(X(T)) + Σ D paid − ∫ D source ds − Σ D hedge ].

The last sum has mean zero, and only removes variance. Integrals take the trapezoid rule, except
on a step that ends on a date or at T. The integrand may jump there, or not exist, so the step's
first node stands for all of it. The check applies `depart` and `arrive` forwards along each path,
and regression applies them to every step at once.
"""

from typing import NamedTuple

import numpy as np
import tensorflow as tf

from fbsnns.backend.derivatives import dot
from fbsnns.equation.event import Transition
from fbsnns.paths.simulation import Paths, flat


class Integrand(NamedTuple):
    """At a node."""

    discount_rate: tf.Tensor
    source: tf.Tensor


class PathSums(NamedTuple):
    """A column each. A path carries its probability of being alive, instead of dying."""

    log_discount: tf.Tensor
    discount_rate: tf.Tensor  # At the last node.
    weight: tf.Tensor  # The probability of being alive, times the likelihood ratio.
    cost: tf.Tensor  # The sources, less what events have paid.
    hedge: tf.Tensor

    @classmethod
    def empty(cls, zero: tf.Tensor) -> "PathSums":
        return cls(zero, zero, zero + 1, zero, zero)

    def discounted(self, value: tf.Tensor | float = 1.0) -> tf.Tensor:
        """What a value at this node adds to a sum. A dead path adds nothing, even a NaN."""
        factor = tf.exp(self.log_discount) * self.weight
        return tf.where(self.weight > 0, factor * value, tf.zeros_like(factor))

    def depart(
        self, node: Integrand, step: tf.Tensor, one_sided: tf.Tensor, transition: Transition
    ) -> "PathSums":
        """With the step that leaves a node. `one_sided` is 1 if it ends on a date or at T, or 0."""
        sums = self._integrated(node, (1 + one_sided) * step / 2)
        # Paid in the middle of the step, at the rate of the last point where the path lived.
        paid = transition.likelihood * tf.exp(-step * node.discount_rate / 2) * transition.paid
        return sums._replace(
            discount_rate=node.discount_rate,
            weight=self.weight * transition.survival * transition.likelihood,
            cost=sums.cost - self.discounted(paid),
            hedge=self.hedge + self.discounted(transition.hedge),
        )

    def arrive(self, node: Integrand, step: tf.Tensor, one_sided: tf.Tensor | float) -> "PathSums":
        """With the rest of that step, once the node at its end is known."""
        decay = step * (self.discount_rate + node.discount_rate) / 2
        sums = self._replace(log_discount=self.log_discount - decay)
        return PathSums._integrated(sums, node, (1 - one_sided) * step / 2)

    def _integrated(self, node: Integrand, length: tf.Tensor) -> "PathSums":
        return self._replace(cost=self.cost + self.discounted(length * node.source))


class Stops(NamedTuple):
    """At each node but the first and the last: the share of a path that stops, and its reward."""

    share: tf.Tensor
    reward: tf.Tensor


def sums_to_go(
    paths: Paths,
    z: tf.Tensor,
    payoff: tf.Tensor,
    on_date: tf.Tensor | bool = False,
    stops: Stops | None = None,
) -> tf.Tensor:
    """From each node but the last, the sum over the rest of the path. Its mean is u there.

    It is hedged with `z`, and only that has a gradient. `on_date` says which steps end on one.
    After a stop, the later nodes still serve as a path that starts from there.
    """
    step = paths.t[1:] - paths.t[:-1]
    zero, count = tf.zeros_like(step), step.shape[0]
    last = np.arange(count)[:, None, None] == count - 1
    one_sided = tf.cast(tf.logical_or(last, on_date), step.dtype)
    hedge = tf.reshape(dot(flat(z), flat(paths.increment)), step.shape) + paths.gamma_hedge
    transition = Transition(
        paths.x[1:], paths.survival, paths.paid, paths.exit, paths.likelihood, hedge
    )
    node = Integrand(paths.discount_rate, paths.source)
    following = Integrand(*(tf.concat([values[1:], values[-1:]], 0) for values in node))
    sums = PathSums.empty(zero).depart(node, step, one_sided, transition)
    sums = sums.arrive(following, step, one_sided)
    inner = stops or Stops(zero[1:], zero[1:])
    share = tf.concat([inner.share, 1 + zero[:1]], 0)
    reward = tf.concat([inner.reward, payoff[None]], 0)
    earned = sums.discounted(share * reward) - sums.cost - sums.hedge
    return _solve_backwards(earned, sums.discounted(1 - share))


def _solve_backwards(earned: tf.Tensor, carried: tf.Tensor) -> tf.Tensor:
    """V with V[i] = earned[i] + carried[i] V[i + 1], by doubling the reach of each entry."""
    reach = 1
    while reach < earned.shape[0]:
        padding = (0, reach), (0, 0), (0, 0)
        earned += carried * tf.pad(earned[reach:], padding)
        carried *= tf.pad(carried[reach:], padding)
        reach *= 2
    return earned
