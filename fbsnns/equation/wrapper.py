"""`Wrapper`: how an event reshapes a method's form of u, so that u has the event's corners.

A wrapper is stored with the model, and so must evaluate without the equation. All wrappers of a
model share one network: each gives it some inputs, and reads some of its outputs.
"""

import dataclasses
from collections.abc import Callable
from typing import Any, ClassVar, NamedTuple

import numpy as np
import tensorflow as tf

Map = Callable[[tf.Tensor], tf.Tensor]


class Continuation(NamedTuple):
    """The value of going on, which is what solves the PDE, and the rule for stopping instead."""

    value: tf.Tensor
    reward: tf.Tensor
    logit: tf.Tensor  # The exercise logit: positive where the rule would rather stop.
    worthwhile: tf.Tensor  # False where stopping can never be better than going on.
    alive: tf.Tensor

    @classmethod
    def of(cls, value: tf.Tensor) -> "Continuation":
        """Where nothing ends a path."""
        always = tf.ones_like(value, tf.bool)
        return cls(value, tf.zeros_like(value), -tf.ones_like(value), ~always, always)

    @property
    def stops(self) -> tf.Tensor:
        """The one decision to stop, where there is a chance to."""
        return self.worthwhile & (self.logit > 0)


Evaluate = Callable[[tf.Tensor, tf.Tensor], Continuation]  # At other points (t, x).


class Recording:
    """The continuation value as a field. It keeps all that its `first` call found."""

    first: Continuation

    def __init__(self, evaluate: Evaluate) -> None:
        self._evaluate = evaluate

    def __call__(self, t: tf.Tensor, x: tf.Tensor) -> tf.Tensor:
        found = self._evaluate(t, x)
        self.first = getattr(self, "first", found)
        return tf.cast(found.value, x.dtype)


class Labels(NamedTuple):
    """What a rule must learn at some points. Each field is (n, 1)."""

    logit: tf.Tensor
    label: tf.Tensor  # 1 where the logit should be positive, and else 0.
    counts: tf.Tensor  # 1 where the rule matters, and else 0.


class Context(NamedTuple):
    """What a wrapper may read of the model and of the points."""

    t: tf.Tensor
    time_left: tf.Tensor  # The share of the horizon, as the form stretches it.
    x0: np.ndarray
    scale: tf.Tensor  # The size of what the networks have to learn.
    tamed: Map  # Makes a standardised input grow slowly far out.
    by_residual: bool  # Whether u is trained on the PDE's residual, and so must be smooth.
    rule: Map | None  # The network that learns where to stop, if there is one.
    to_date: tf.Tensor  # As `time_left`, but only until the next date of any events.


class Draft(NamedTuple):
    """The continuation value while the wrappers are at work on it."""

    continuation: Continuation
    correction: tf.Tensor  # The check's, which is added last.
    inputs: tf.Tensor  # Of the shared network.
    # For a layer that has grown for a share of the horizon: a factor that keeps it from
    # breaking the boundary conditions that earlier wrappers have imposed.
    damping: Map

    def with_value(self, value: tf.Tensor) -> "Draft":
        return self._replace(continuation=self.continuation._replace(value=value))


class Wrapping:
    """One wrapper at one batch of points."""

    def __init__(self, x: tf.Tensor) -> None:
        self.x = x  # The points at which all that lies inside this wrapper is evaluated.

    def features(self, value: tf.Tensor) -> list[tf.Tensor]:
        """Its inputs to the shared network, given the method's own value."""
        return []

    def apply(self, draft: Draft, outputs: tf.Tensor) -> Draft:
        """The draft with this event's corners, given its outputs of the shared network."""
        return draft

    def extend(self, continuation: Continuation) -> Continuation:
        """From the points `x` back to those that were asked for."""
        return continuation


class Wrapper:
    key: ClassVar[str]  # Its name in a stored model.
    rank: ClassVar[int] = 2  # The lower wraps first, and the later ones respect its conditions.
    constrains: ClassVar[bool] = False  # Whether it imposes u's value on a boundary.
    settles: ClassVar[bool] = False  # Whether `settle` can stop a path that the check sends on.
    # The factor on the states as inputs, where there are so many that they would drown its own.
    state_gain: ClassVar[float] = 0.1

    @property
    def gains(self) -> list[float]:
        """The size of the first weights of each of its inputs to the shared network."""
        return []

    def outputs(self, damps: bool) -> int:
        """How many outputs it reads. With `damps`, another wrapper will call for `damping`."""
        return 0

    def at(self, context: Context, x: tf.Tensor) -> Wrapping:
        """Its work at some points."""
        return Wrapping(x)

    @property
    def damps(self) -> bool:
        """Whether it calls for `damping`."""
        return bool(len(self.layer_dates))

    @property
    def layer_dates(self) -> np.ndarray:
        """The dates before which it gives u a layer that closes into a kink."""
        return np.zeros(0)

    @property
    def dated(self) -> bool:
        """Whether the residual starts anew at dates that are far apart."""
        return False

    @property
    def free_boundary(self) -> bool:
        """Whether D²u jumps across a boundary that is not known beforehand."""
        return False

    @property
    def rule_gains(self) -> list[float]:
        """The gains of the further inputs of a network for stopping, if a residual needs one."""
        return []

    @property
    def facts(self) -> dict[str, Any]:
        """Those of a stored u's `Facts` that only this kind of wrapper has."""
        return {}

    def inside(self, t: tf.Tensor, x: tf.Tensor) -> tf.Tensor:
        """Where u is learned, (n, 1). Elsewhere the wrapper gives it exactly."""
        return tf.ones_like(t, tf.bool)

    def settle(
        self, t: tf.Tensor, x: tf.Tensor, continuation: Continuation, evaluate: Evaluate
    ) -> tf.Tensor:
        """u itself, with what happens at the instant t."""
        return continuation.value

    def decisions(self, t: tf.Tensor, x: tf.Tensor, evaluate: Evaluate) -> dict[str, tf.Tensor]:
        """What the model gives besides u and Du, by name."""
        return {}

    def collocation_times(self, t: tf.Tensor, margin: float) -> tf.Tensor:
        """Times for the residual, kept a `margin` of each span away from where it is singular."""
        return t

    def residual_weight(self, t: tf.Tensor) -> tf.Tensor | float:
        """A factor that undoes the residual's growth towards its dates."""
        return 1.0

    def complementarity(
        self, t: tf.Tensor, continuation: Continuation, residuals: list[tf.Tensor], unit: tf.Tensor
    ) -> tuple[list[tf.Tensor], list[Labels]]:
        """What must vanish in place of two estimates of the residual, and its rule's lesson.

        `unit` (n, 1) is the size of a difference in u that weighs as much as a residual of 1.
        """
        return residuals, []


@dataclasses.dataclass(frozen=True)
class ContractFeatures:
    """What a form of u must know of an equation's events."""

    wrappers: tuple[Wrapper, ...] = ()
    gap: float = 0.0  # The typical distance from the payoff of what an event pays.
    roughness: str = ""  # Why u is not smooth enough for a residual, if it is not.

    def __add__(self, other: "ContractFeatures") -> "ContractFeatures":
        wrappers = sorted((*self.wrappers, *other.wrappers), key=lambda each: each.rank)
        return ContractFeatures(
            tuple(wrappers), max(self.gap, other.gap), other.roughness or self.roughness
        )
