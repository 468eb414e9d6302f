"""Paths without noise, each steered by a costate p in place of Du, and their costs.

The Hamiltonian alone gives the velocity and the running cost that belong to a costate:

    v = ∂H/∂z,    L = H − v'z.

So one code serves a `ControlProblem` and any `Problem` that is nonlinear in z. A gain is negated,
and with it z, so that everything here is a cost.
"""

import functools
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import tensorflow as tf

from fbsnns.backend import compilation
from fbsnns.backend.derivatives import ZERO, Field, dot, finite_or_zero, value_and_gradient
from fbsnns.equation.equation import Equation

_DIFFERENCE = 1e-4  # Of an action, to find the costate that would choose it.
_PULL = 1e-3  # Stands in for the cost's slope where an action costs nothing.


class Flow(NamedTuple):
    velocity: tf.Tensor
    cost: tf.Tensor
    discount_rate: tf.Tensor
    slope: tf.Tensor  # ∂H/∂x


class Shots(NamedTuple):
    """n paths of m steps. Time comes first, and `x`, `paid` and `discount` have m + 1 entries."""

    x: np.ndarray
    p: np.ndarray  # The costate that each step held.
    paid: np.ndarray  # The discounted cost so far.
    discount: np.ndarray  # 0 once the path has left its domain.
    last: np.ndarray  # (1, n): the discounted terminal cost.

    @property
    def cost(self) -> np.ndarray:
        return self.weighted(1)

    def weighted(self, weight: float) -> np.ndarray:
        """The cost (n,) with a weight on its terminal part. It is infinite after an overflow."""
        cost = self.paid[-1] + weight * self.last[0]
        return np.where(np.isfinite(cost) & np.isfinite(self.x[-1]).all(1), cost, np.inf)

    def rows(self, which: np.ndarray | list[int]) -> "Shots":
        return Shots(*(part[:, which] for part in self))

    @classmethod
    def joined(cls, *parts: "Shots") -> "Shots":
        return cls(*(np.concatenate(each, 1) for each in zip(*parts, strict=True)))


class Shooting:
    """Each of its graphs is traced once, for any number of paths and steps."""

    def __init__(self, equation: Equation, sense: int) -> None:
        self.equation, self.sense = equation, sense
        point = [tf.TensorSpec((None, w), "float64") for w in (1, equation.dim, equation.dim)]
        self.flow = compilation.as_graph(self._flow, input_signature=point)
        self.last = compilation.as_graph(self._last, input_signature=point[1:2])
        self._walks: dict[Field | None, Callable[..., list[tf.Tensor]]] = {}

    def _flow(self, t: tf.Tensor, x: tf.Tensor, p: tf.Tensor, sloped: bool = True) -> Flow:
        y, z = tf.zeros_like(t), self.sense * p
        sources = [y, z, x] if sloped else [y, z]
        with tf.GradientTape(watch_accessed_variables=False) as tape:
            tape.watch(sources)
            value = self.equation.hamiltonian(t, x, y, z)
        growth, velocity, *slope = tape.gradient(value, sources, unconnected_gradients=ZERO)
        cost = self.sense * (value - dot(velocity, z))
        return Flow(velocity, cost, -growth, self.sense * slope[0] if sloped else x)

    def _last(self, x: tf.Tensor) -> tuple[tf.Tensor, tf.Tensor]:
        """The terminal cost, and its slope."""
        value, slope = value_and_gradient(lambda _, x: self.equation.final_value(x), x, x)
        return self.sense * value, self.sense * finite_or_zero(slope)

    def greedy(self, t: tf.Tensor, x: tf.Tensor) -> tf.Tensor:
        """The costate of a policy that takes the payoff for u."""
        return self._last(x)[1]

    def guessed(self, t: tf.Tensor, x: tf.Tensor) -> tf.Tensor:
        """The shortest costate that makes the user's guess the best action."""
        control, guess = self.equation.control, self.equation.guess
        assert control and guess
        action = control.bounds.clip(t, x, guess(t, x))

        def both(a: tf.Tensor) -> tf.Tensor:
            return tf.concat([control.drift(t, x, a), control.running_cost(t, x, a)], 1)

        moves = _DIFFERENCE * np.eye(control.controls)
        slopes = tf.stack([both(action + move) - both(action - move) for move in moves], 1)
        effect, cost = tf.split(finite_or_zero(slopes) / (2 * _DIFFERENCE), [x.shape[1], 1], 2)
        cost = tf.where(cost != 0, cost, _PULL * action[..., None])
        return -tf.matmul(tf.linalg.pinv(effect), cost)[..., 0]

    def __call__(
        self,
        times: np.ndarray,
        start: np.ndarray,
        p: np.ndarray,
        around: tuple[np.ndarray, np.ndarray] | None = None,
        feedback: Field | None = None,
        kicks: np.ndarray | None = None,
    ) -> Shots:
        """With costates p (m, n, d), from one `start`.

        `around` is states (m, n, d) and gains (m, n, d, d). They add gain (x − state) to p, and
        `feedback` adds itself. `kicks` (m, n, d) are added to x after each step.
        """
        if feedback not in self._walks:
            dim = self.equation.dim
            shapes = (None,), (None, dim), (None, None, dim), *[(None, None, None)] * 2
            specs = [tf.TensorSpec(s, "float64") for s in (*shapes, (None, None, dim, None))]
            walk = functools.partial(self._walk, feedback)
            self._walks[feedback] = compilation.as_graph(walk, input_signature=specs)
        states, gains = around or (p[..., :0], p[..., None][..., :0])
        kicks = np.zeros((len(p), 1, 1)) if kicks is None else kicks
        found = self._walks[feedback](
            times, np.tile(start, (p.shape[1], 1)), p, kicks, states, gains
        )
        x, held, *sums = (part.numpy() for part in found)
        return Shots(x, held, *(each[..., 0] for each in sums))

    def _walk(
        self, feedback: Field | None, times: tf.Tensor, *tables: tf.Tensor
    ) -> list[tf.Tensor]:
        start, *tables = tables  # type: ignore[assignment]
        zero, ends = tf.zeros_like(start[:, :1]), self.equation.domains

        def step(state: tuple, inputs: tuple) -> tuple:
            """The midpoint rule."""
            (x, _, paid, discount), (t, length, p, kick, center, gain) = state, inputs
            p += tf.linalg.matvec(gain, x[:, : tf.shape(center)[1]] - center)
            p += feedback(zero + t, x) if feedback else 0
            first = self._flow(zero + t, x, p, False).velocity
            flow = self._flow(zero + t + length / 2, x + length / 2 * first, p, False)
            ahead, half = (
                x + length * flow.velocity + kick,
                tf.exp(-length / 2 * flow.discount_rate),
            )
            added, later = half * length * flow.cost, discount * half**2
            for event in ends:
                inside = event.admits(zero + t + length, ahead)
                payment = self.sense * event.value_outside(zero + t + length, ahead)
                added, later = (
                    tf.where(inside, added, added + payment),
                    tf.where(inside, later, zero),
                )
            lives = discount > 0
            new = (
                tf.where(lives, ahead, x),
                p,
                paid + tf.where(lives, discount * added, zero),
                later,
            )
            return tuple(map(tf.ensure_shape, new, (each.shape for each in state)))

        first = start, start, zero, zero + 1
        x, p, paid, discount = tf.scan(
            step, (times[:-1], times[1:] - times[:-1], *tables), first, 1
        )
        last = tf.where(discount[-1] > 0, discount[-1] * self._last(x[-1])[0], zero)
        x, paid, discount = (
            tf.concat([[a], b], 0) for a, b in ((start, x), (zero, paid), (zero + 1, discount))
        )
        return [x, p, paid, discount, last[None]]
