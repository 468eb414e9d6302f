"""What the events of one date do together.

They act in turn. If V is u just after a turn, then u just before it is

    pay(x) + (1 − ends(x)) V(move(x)),

or the better of that and V(x) for whoever may choose. A *fork* is a turn with both a choice and a
move. It doubles the states at which V is needed, so the turns of a date form a tree.
"""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np
import tensorflow as tf

from fbsnns.backend.derivatives import Field
from fbsnns.equation.event import Outcome

SIDES = {None: 0, "holder": 1, "issuer": -1}  # The sign of the change in u that each would choose.
Decisions = Sequence[Sequence[tf.Tensor]]  # For each turn and each of its branches, (n, 1).


class Action(NamedTuple):
    """Of one turn at n states."""

    pay: tf.Tensor
    ends: tf.Tensor  # 1 where the contract ends and else 0, or between them if it is smoothed.
    x: tf.Tensor

    def only_where(self, acts: tf.Tensor, x: tf.Tensor) -> "Action":
        """Elsewhere it pays nothing, ends nothing, and leaves the states at x."""
        zero = tf.zeros_like(x[:, :1])
        moved = x if self.x is x else tf.where(acts, self.x, x)
        return Action(tf.where(acts, self.pay, zero), tf.where(acts, self.ends, zero), moved)


class Stage(NamedTuple):
    """A path as it comes to a turn, and whether that turn then happens. Each field is (n, 1)."""

    paid: tf.Tensor
    alive: tf.Tensor
    happens: tf.Tensor


class DateRule:
    """The tree from the states x. `act(j, x)` is the action of the turn j."""

    def __init__(
        self,
        sides: Sequence[int] | np.ndarray,
        forks: Sequence[bool] | np.ndarray,
        act: Callable[[int, tf.Tensor], Action],
        x: tf.Tensor,
    ) -> None:
        self._sides, self._forks, self._start = [int(side) for side in sides], forks, x
        self.turns: list[list[Action]] = []
        self.leaves = [x]  # After a fork, the branches that do not take it come first.
        for j, fork in enumerate(forks):
            self.turns.append([act(j, each) for each in self.leaves])
            self.leaves = self.leaves * int(fork) + [action.x for action in self.turns[-1]]

    def after(self, u: Field, t: tf.Tensor) -> list[tf.Tensor]:
        """u at each leaf, from one call."""
        count = len(self.leaves)
        return tf.split(u(tf.concat([t] * count, 0), tf.concat(self.leaves, 0)), count)

    def backward(self, after: Sequence[tf.Tensor]) -> tuple[tf.Tensor, list[list[tf.Tensor]]]:
        """u before the date, from its values at the leaves, and what each turn would add to it."""
        values, changes = list(after), list[list[tf.Tensor]]()
        for side, actions in zip(self._sides[::-1], self.turns[::-1], strict=True):
            kept, moved = values[: len(actions)], values[-len(actions) :]
            taken = [a.pay + (1 - a.ends) * v for a, v in zip(actions, moved, strict=True)]
            changes.insert(0, [new - old for new, old in zip(taken, kept, strict=True)])
            pairs = zip(kept, changes[0], strict=True)
            values = [v + side * tf.nn.relu(side * c) for v, c in pairs] if side else taken
        return values[0], changes

    def best(self, after: Sequence[tf.Tensor]) -> Decisions:
        """The choices that are best if u has these values at the leaves."""
        changes = zip(self._sides, self.backward(after)[1], strict=True)
        return [[side * change > 0 for change in own] for side, own in changes]

    def fixed(self, takes: Sequence[tf.Tensor | bool]) -> Decisions:
        """One decision for each turn, whatever the branch."""
        return [[take] * len(actions) for take, actions in zip(takes, self.turns, strict=True)]

    def forward(self, decisions: Decisions) -> tuple[Outcome, list[Stage]]:
        """What becomes of paths under these decisions, of which only the choices' are read."""
        zero = tf.zeros_like(self._start[:, :1])
        paid, branches, stages = zero, [tf.ones_like(zero, tf.bool)], []
        for side, fork, actions, takes in zip(
            self._sides, self._forks, self.turns, decisions, strict=True
        ):
            taken = [on & take if side else on for on, take in zip(branches, takes, strict=True)]
            stages.append(Stage(paid, tf.reduce_any(branches, 0), tf.reduce_any(taken, 0)))
            paid += sum(tf.where(on, a.pay, zero) for on, a in zip(taken, actions, strict=True))
            passed = [on & ~own for on, own in zip(branches, taken, strict=True)]
            going = [on & (action.ends <= 0) for on, action in zip(taken, actions, strict=True)]
            branches = passed + going if fork else list(map(tf.logical_or, passed, going))
        x = self._start
        for on, leaf in zip(branches, self.leaves, strict=True):
            x = tf.where(on, leaf, x)
        return Outcome(paid, tf.cast(tf.reduce_any(branches, 0), x.dtype), x), stages
