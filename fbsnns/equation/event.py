"""`PathEvent`: something that happens along a path, besides its drift and its diffusion.

An equation holds a list of these. The path step, the losses and the check call each in turn, and
never ask what kind it is. Every method here does nothing, so an event overrides only what it needs.
"""

import math
from collections.abc import Callable
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np
import tensorflow as tf

from fbsnns.backend.derivatives import Field
from fbsnns.backend.tables import count_up_to
from fbsnns.equation.functions import UserFunction
from fbsnns.equation.wrapper import Continuation, ContractFeatures

if TYPE_CHECKING:
    from fbsnns.equation.equation import Equation

# Each call gives fresh uniform numbers on (0, 1), in the shape that the caller needs.
Uniforms = Callable[[], tf.Tensor]


class Origin(NamedTuple):
    """The start of a step from `t` to `end`, each (n, 1). `y` is the field `u` there."""

    equation: "Equation"
    u: Field
    t: tf.Tensor
    end: tf.Tensor
    x: tf.Tensor
    y: tf.Tensor
    instant: tf.Tensor | bool = False  # Whether it is the step of no length that a date has.
    with_terms: bool = False  # Whether the caller integrates the residual along the path.

    @property
    def step(self) -> tf.Tensor:
        return self.end - self.t


class Offer(NamedTuple):
    """A chance to stop. Each tensor is (n, 1)."""

    reward: tf.Tensor
    continuation: tf.Tensor
    worthwhile: tf.Tensor  # False where stopping can never be better than going on.
    taken: tf.Tensor
    side: int = 1  # 1 if the holder chooses, who maximises, and -1 if the issuer does.
    hedge: tf.Tensor | float = 0.0  # For one within a step: the martingale's increment before it.


class Outcome(NamedTuple):
    """What one way of choosing on a date pays, whether the path goes on, and from where."""

    paid: tf.Tensor
    survival: tf.Tensor
    x: tf.Tensor


class Transition(NamedTuple):
    """What has become of a path in a step. States are (n, d), and all else is (n, 1)."""

    x: tf.Tensor  # A path that has ended goes on from where the step began.
    survival: tf.Tensor  # The probability that it has not ended, given both ends of the step.
    paid: tf.Tensor  # What it earned in the step, times the probability of earning it.
    exit: tf.Tensor  # Where it ended, if it did.
    likelihood: tf.Tensor  # The step's true probability, over that with which it was drawn.
    hedge: tf.Tensor  # A martingale increment that follows the change of u.
    displaced: tf.Tensor | None = None  # Whether an event has moved it after its diffusion.
    # Chances to stop within the step, in order. The other fields are for a path that takes none.
    offers: tuple[Offer, ...] = ()
    # What u misses of a `SlopeCondition`, times the step's push. Dynkin's formula has this term.
    defect: tf.Tensor | None = None
    pushed: tf.Tensor | float = 0.0  # The part of `paid` that a wall's pushes have paid.

    def as_chosen(self) -> "Transition":
        """With the first offer that the learned rules take."""
        survival, paid = self.survival, self.paid
        for offer in reversed(self.offers):
            stops = offer.worthwhile & offer.taken
            survival, paid = (
                tf.where(stops, 0 * survival, survival),
                tf.where(stops, offer.reward, paid),
            )
        return self._replace(survival=survival, paid=paid, offers=())


class SlopeCondition(NamedTuple):
    """direction'Du + pay = 0 at the points x, in the rows where it `applies`.

    Both terms are for about as much push as a whole path gets, so they have the units of u.
    """

    x: tf.Tensor
    direction: tf.Tensor
    pay: tf.Tensor
    applies: tf.Tensor


class Pilot(NamedTuple):
    """Paths that nothing stops: times (m, n, 1), states (m, n, d), and the states' scales (d,)."""

    t: np.ndarray
    x: np.ndarray
    scale: np.ndarray

    def thinned(self) -> "Pilot":
        """At about nine times, which is enough to show where paths go."""
        stride = max(1, (len(self.t) - 1) // 8)
        return self._replace(t=self.t[::stride], x=self.x[::stride])

    def points(self) -> tuple[tf.Tensor, tf.Tensor]:
        """t and x at all times, one point a row."""
        t, x = (tf.constant(part.reshape(-1, part.shape[-1])) for part in (self.t, self.x))
        return t, x


class Points(NamedTuple):
    """One point of each of the check's paths, with u and Du there.

    The mean of `weight` times a function is its expected discounted integral along a path.
    """

    t: np.ndarray
    x: np.ndarray
    y: np.ndarray
    z: np.ndarray
    weight: np.ndarray  # (n,)

    def drawn(self, count: int) -> np.ndarray:
        """The rows of a stratified sample in which each point is as likely as it is heavy."""
        totals = np.cumsum(self.weight)
        return np.searchsorted(totals, (np.arange(count) + 0.5) / count * totals[-1])


class PathEvent:
    name = "event"  # The keyword that users know it by.
    dates: tuple[float, ...] = ()  # Every time grid has a node on each.
    last_dates: tuple[float, ...] = ()  # If nodes are shared: the latest listed date of each.
    continuous = False  # Whether it can end a path at any instant, between two nodes too.
    holds_paths = False  # Whether it keeps paths in a region. Pilot paths then go without it.
    instantaneous = False  # Whether it acts on its dates, each of which gets a step of no length.
    is_choice = False  # Whether it makes an `offer` at the nodes.
    sides: frozenset[int] = frozenset()  # Of all its offers. The check adds a dual bound for each.
    forks = False  # Whether someone chooses between its `outcomes`, of which none need be an end.
    is_nonlocal = False  # Whether its term of the PDE reads u far from the point.
    may_charge = True  # False only if it is proved never to pay a living path less than nothing.
    uniforms = 0  # How often `draw` calls for uniform numbers.
    fastest_rate = 0.0  # Steps must be short beside the inverse of this.

    # What it is.

    @property
    def functions(self) -> list[UserFunction]:
        """The user's functions in it. They are hashed, and scanned for breaks in time."""
        return []

    @property
    def pays_by_state(self) -> bool:
        """Whether it can make u depend on x where no other payment does."""
        return False

    @property
    def arguments(self) -> dict[str, Any]:
        """The keywords of `Problem` that give this event, if any do."""
        return {}

    def identity(self) -> bytes:
        """For an event with no keywords: what the hash must cover, besides the functions."""
        return repr(self).encode()

    def call(self, function: UserFunction, t: tf.Tensor, x: tf.Tensor) -> tf.Tensor:
        """One of its `functions` at (t, x), with a typical value for any other argument."""
        return function(t, x)

    @property
    def read_at_nodes(self) -> list[UserFunction]:
        """Those of its functions that must be finite wherever a path lives."""
        return self.functions

    # Before training.

    def prepared(self, equation: "Equation") -> "PathEvent":
        """A copy that holds whatever its steps need. Only such a copy is asked to act."""
        return self

    def exploring(self) -> "PathEvent":
        """A copy for paths that only choose where u is learned. It may choose at random."""
        return self

    def terminal_for_form(self, equation: "Equation", points: np.ndarray) -> UserFunction:
        """The simplest function that is `final_value` at some points. Only a form of u gets it."""
        return equation.terminal

    def measure(self, equation: "Equation", pilot: Pilot) -> ContractFeatures:
        """How it wraps a form of u, as pilot paths show it."""
        return ContractFeatures()

    # Its noise.

    def draw(self, uniform: Uniforms, favour_rare: bool) -> tuple:
        """A record of tensors (steps, n, ...), from uniform numbers (steps, n).

        With `favour_rare`, it may make rare outcomes frequent, and `act` gives their likelihood.
        A small first number should make the event happen, for the check couples grids on that.
        """
        return ()

    def quadrature(self, uniform: Uniforms, count: int) -> tf.Tensor | None:
        """Random nodes (..., n, m) for `residual_term`, from uniform numbers (n,)."""
        return None

    # In a step.

    def act(
        self, origin: Origin, transition: Transition, draws: tuple, term: tf.Tensor | None
    ) -> Transition:
        """The step with this event in it. `term` is its `residual_term`, if a hedge is wanted."""
        return transition

    def confine(self, origin: Origin, transition: Transition) -> Transition:
        """Its answer to another event that has displaced the path."""
        return transition

    def residual_term(
        self, u: Field, t: tf.Tensor, x: tf.Tensor, y: tf.Tensor, nodes: tf.Tensor | None
    ) -> tf.Tensor | None:
        """What it adds to the PDE's left side: (n, 1), or two independent estimates (2, n, 1)."""
        return None

    def slope_condition(
        self, equation: "Equation", t: tf.Tensor, x: tf.Tensor, scale: tf.Tensor
    ) -> SlopeCondition | None:
        """What holds in place of the PDE near some of these points. `scale` is the states'."""
        return None

    def falls_in(self, after: tf.Tensor, until: tf.Tensor) -> tf.Tensor:
        """Whether it can happen at some time in (after, until]."""
        if self.continuous:
            return tf.ones_like(until, tf.bool)
        return count_up_to(self.dates, until) > count_up_to(self.dates, after)

    def offer(self, t: tf.Tensor, x: tf.Tensor, continuation: Continuation) -> Offer:
        """For a choice: what stopping at (t, x) pays, and whether the learned rule stops."""
        raise NotImplementedError(f"{self.name} offers no choice.")

    def outcomes(self, t: tf.Tensor, x: tf.Tensor) -> list[Outcome]:
        """If it `forks`: all that it can do on one of its dates."""
        raise NotImplementedError(f"{self.name} does not fork.")

    def before_ending(self, t: tf.Tensor, x: tf.Tensor, payment: tf.Tensor) -> tf.Tensor:
        """What a path earns where another event is about to end it with this payment."""
        return payment

    def before_horizon(self, t: tf.Tensor, x: tf.Tensor, payoff: tf.Tensor) -> tf.Tensor:
        """What a path earns at the last time t before T, if it would earn this payoff at T."""
        return payoff

    # At a point.

    def admits(self, t: tf.Tensor, x: tf.Tensor) -> tf.Tensor:
        """Whether a path can be alive at (t, x), (n, 1)."""
        return tf.ones_like(t, tf.bool)

    def value_outside(self, t: tf.Tensor, x: tf.Tensor) -> tf.Tensor:
        """u where it admits no path."""
        raise NotImplementedError(f"{self.name} admits every point.")

    def clearance(
        self, equation: "Equation", t: tf.Tensor, x: tf.Tensor, y: tf.Tensor
    ) -> tf.Tensor:
        """The time (n, 1) that the noise typically takes to reach a point that is not admitted."""
        return tf.ones_like(t) * math.inf

    # In the check.

    def for_check(
        self, equation: "Equation", seed: list[int], error: float, effort: float
    ) -> "PathEvent":
        """A copy that shares no sample with training, and costs u no more than about `error`."""
        return self

    def standard_errors(self, u: Field, points: Points) -> dict[str, float]:
        """By name, the standard errors of u that its own samples leave."""
        return {}
