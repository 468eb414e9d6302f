"""What a domain and early exercise change in the residual's loss.

Where the holder may stop at any time, waiting never gains, u is never below the reward, and
one of the two is tight. Fischer and Burmeister's function p + q − √(p² + q²) is zero just then.
"""

import tensorflow as tf

from fbsnns.methods.ansatz import Ansatz
from fbsnns.methods.contract import Held

_LEAST = 1e-4  # The share of a span before its end that gets no points.
_HEIGHT = 30.0  # The weight of u − reward. Ten times as much traps u on the reward.
_RULE = 1e-3  # Keeps the rule's gradient from setting off the clipping of all the others.


class Obstacle:
    """A field for one batch of times `t`. It keeps what its first call saw."""

    def __init__(self, u: Ansatz, t: tf.Tensor) -> None:
        assert u.contract
        self._u, self._contract, self._seen = u, u.contract, list[Held]()
        self.t = tf.minimum(t, u.horizon * (1 - _LEAST * (u.form.clock.layer or 1)))
        self.rule_loss: tf.Tensor | float = 0.0
        if u.contract.terms.right:
            span = u.contract.span(self.t)
            self.t -= span.kinked * tf.nn.relu(_LEAST - span.left) * span.length * u.horizon

    def __call__(self, t: tf.Tensor, x: tf.Tensor) -> tf.Tensor:
        self._seen.append(self._contract.held(self._u, t, x))
        return self._seen[-1].value

    def weight(self, x: tf.Tensor, own: tf.Tensor | float) -> tf.Tensor:
        """Residuals grow towards a corner and towards a date, as they do towards a kink."""
        u, terms = self._u, self._contract.terms
        weight = tf.minimum(tf.sqrt(u.form.clock.warp(u.left(self.t))), own)
        if terms.right:
            span = self._contract.span(self.t)
            weight *= tf.where(span.kinked > 0, tf.sqrt(span.left), tf.ones_like(weight))
        return weight * tf.cast(self._contract.inside(self.t, x), x.dtype)

    def misses(self, residuals: list[tf.Tensor], far: tf.Tensor) -> list[tf.Tensor]:
        """From two estimates of the weighted residual. It also sets `rule_loss`."""
        right, held = self._contract.terms.right, self._seen[0]
        if not (right and right.dense):
            return residuals
        dense = self._contract.span(self.t).dense > 0
        active = dense & right.worth(held.reward) & (residuals[0] != 0)
        q = _HEIGHT * (held.value - held.reward) / self._u.u_scale / far
        stops = tf.cast(-sum(residuals) / 2 > tf.abs(q), q.dtype)
        wrong = tf.nn.sigmoid_cross_entropy_with_logits(stops, held.keen)
        self.rule_loss = _RULE * tf.reduce_mean(tf.cast(active, q.dtype) * wrong)
        return [tf.where(active, r - q + tf.sqrt(r**2 + q**2 + 1e-14), r) for r in residuals]
