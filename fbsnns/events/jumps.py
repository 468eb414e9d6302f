"""Compound Poisson jumps. A step has at most one, with probability rate times its length."""

import dataclasses
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
import tensorflow as tf
from numpy.typing import ArrayLike

from fbsnns.backend import compilation, validation
from fbsnns.backend.derivatives import Field, padded
from fbsnns.equation.equation import Equation
from fbsnns.equation.event import Origin, PathEvent, Pilot, Points, Transition, Uniforms
from fbsnns.equation.functions import UserFunction
from fbsnns.equation.times import just_before
from fbsnns.equation.wrapper import ContractFeatures
from fbsnns.events import marks
from fbsnns.events.marks import Bank, MarkLaw

MAX_JUMPS = 250  # Expected on one path.
_SEEN = 0.4  # Rare jumps are made as frequent as this on a path, or their landings stay unseen.
_MOST_SCALED = 0.5  # Scaling raises no step's probability above this, so both outcomes are drawn.
_TIMES = 256  # At which the rate is averaged.
# The longest streams of marks, in numbers: for training, and for the check at each unit of effort.
_TRAINING_STREAM, _CHECK_STREAM, _MOST_EFFORT = 2**22, 2**27, 8
_POINTS, _MARKS = 64, 1024  # On which the error of the check's bank is measured.


@dataclasses.dataclass(frozen=True)
class Jumps:
    """The PDE's left side gains rate · E[u(t, x + size) − u(t, x)]. Nothing is compensated.

    Args:
        rate: Jumps in a unit of time: a number, or rate(t, x) returning (n, 1) or (n,).
        marks: marks(rng, n), which draws an (n, m) array from a NumPy generator.
        size: size(t, x, mark), returning (n, d). It is added to X.
    """

    rate: float | Callable[..., object]
    marks: Callable[[np.random.Generator, int], ArrayLike]
    size: Callable[..., object]


class JumpDraws(NamedTuple):
    """A step jumps if `uniform` is below its probability, times the intensity's `scaling`."""

    uniform: tf.Tensor
    scaling: tf.Tensor
    mark: tf.Tensor


@dataclasses.dataclass(frozen=True, eq=False)
class PoissonJumps(PathEvent):
    rate: UserFunction
    given_size: UserFunction
    law: MarkLaw
    horizon: float
    expected: float = 0.0  # Once prepared: the jumps of a path that stays at x0.
    bank: Bank | None = None
    fastest_rate: float = 0.0

    name = "jumps"
    is_nonlocal = True
    may_charge = False
    uniforms = 2

    @classmethod
    def checked(
        cls, equation: Equation, jumps: Jumps, probe: dict[str, np.ndarray]
    ) -> "PoissonJumps":
        if not isinstance(jumps, Jumps):
            raise TypeError(f"jumps must be a fbsnns.Jumps, got {jumps!r:.80}.")
        law, rate, family = MarkLaw(jumps.marks), jumps.rate, equation.parameters
        if not callable(rate):
            number = validation.array("The rate of jumps", rate)
            if number.size != 1:
                raise ValueError(f"The rate of jumps must be one number, got shape {number.shape}.")
            rate = lambda t, x: number.item()  # noqa: E731
        rows, dim = probe["x"].shape
        event = cls(
            UserFunction("rate", rate, probe, 1, family),
            UserFunction("size", jumps.size, {**probe, "mark": law.sample[:rows]}, dim, family),
            law,
            equation.horizon,
        )
        if "x" not in event.rate.reads:  # Otherwise only the states that paths reach count.
            event.require_rates(event.rate.sample)
        return event

    def require_rates(self, rates: np.ndarray) -> None:
        """Refuse rates, as met on the way, that are negative or too high."""
        if not np.all(rates >= 0):
            raise ValueError(f"The rate of jumps must not be negative, got {np.min(rates):g}.")
        if (expected := float(np.mean(rates)) * self.horizon) > MAX_JUMPS:
            raise ValueError(
                f"A path would have about {expected:,.0f} jumps, and the limit is {MAX_JUMPS}. "
                "Put the small jumps into the diffusion."
            )

    def size(self, t: tf.Tensor, x: tf.Tensor, mark: tf.Tensor) -> tf.Tensor:
        """With zeros for a family's parameters."""
        return padded(self.given_size(t, x, mark), x.shape[1] - self.given_size.shape[0])

    @property
    def functions(self) -> list[UserFunction]:
        return [self.rate, self.given_size]

    @property
    def arguments(self) -> dict[str, Any]:
        return {"jumps": {"rate": self.rate, "marks": self.law, "size": self.given_size}}

    def call(self, function: UserFunction, t: tf.Tensor, x: tf.Tensor) -> tf.Tensor:
        if function is self.given_size:
            return function(t, x, 0 * t + self.law.sample[0])
        return function(t, x)

    def prepared(self, equation: Equation) -> "PoissonJumps":
        event = dataclasses.replace(self, horizon=equation.horizon)  # It may be measured by now.
        t = tf.constant(event.horizon * (np.arange(_TIMES)[:, None] + 0.5) / _TIMES)
        rates = self.rate(t, 0 * t + equation.x0).numpy()
        event.require_rates(rates)
        mean = float(rates.mean())
        # Twice the rate, so that a step's probability of a jump stays near a quarter at most.
        event = dataclasses.replace(event, expected=mean * event.horizon, fastest_rate=2 * mean)
        return event.with_bank(equation, [0], 0.0, _TRAINING_STREAM)

    def measure(self, equation: Equation, pilot: Pilot) -> ContractFeatures:
        rates = self.rate(*pilot._replace(t=pilot.t[:-1], x=pilot.x[:-1]).points()).numpy()
        self.require_rates(rates[np.isfinite(rates)])
        return ContractFeatures()

    def for_check(
        self, equation: Equation, seed: list[int], error: float, effort: float
    ) -> "PoissonJumps":
        return self.with_bank(equation, seed, error, int(_CHECK_STREAM * min(effort, _MOST_EFFORT)))

    def with_bank(
        self, equation: Equation, seed: list[int], error: float, numbers: int
    ) -> "PoissonJumps":
        """From as many marks as bring the error of u down to `error`, up to `numbers` numbers."""
        x0 = equation.x0

        def scores(mark: tf.Tensor) -> tf.Tensor:
            t = tf.zeros_like(mark[:, :1]) + self.horizon / 2
            move = self.size(t, 0 * t + x0, mark)
            typical = tf.constant(1 / np.where(x0, x0, 1)[:, None])
            paid = equation.final_value(x0 + move)
            for event in equation.domains:
                paid = tf.where(event.admits(t, x0 + move), paid, event.value_outside(t, x0 + move))
            both = tf.concat([paid, tf.matmul(move, typical)], 1)
            return tf.where(tf.math.is_finite(both), both, tf.zeros_like(both))

        graph, precision = compilation.as_graph(scores), self.expected / max(error, 1e-100)
        bank = marks.draw_bank(
            self.law,
            lambda mark: graph(tf.constant(mark)).numpy(),
            seed,
            precision,
            numbers,
            len(x0),
        )
        return dataclasses.replace(self, bank=bank)

    def draw(self, uniform: Uniforms, favour_rare: bool) -> JumpDraws:
        assert self.bank
        scaling = max(1.0, _SEEN / self.expected) if favour_rare and self.expected else 1.0
        first = uniform()[..., None]
        return JumpDraws(first, scaling * tf.ones_like(first[:, :1]), self.bank.drawn(uniform()))

    def quadrature(self, uniform: Uniforms, count: int) -> tf.Tensor:
        """Two independent stratified samples of marks, (2, count, n, m + 1), with weights last."""
        assert self.bank
        return tf.stack([self.bank.stratified(uniform(), count) for _ in range(2)])

    def act(
        self, origin: Origin, transition: Transition, draws: tuple, term: tf.Tensor | None
    ) -> Transition:
        (uniform, scaling, mark), t, x = draws, origin.t, origin.x
        rate = self.rate(t, x)
        true = tf.clip_by_value(rate * origin.step, 0, 1)
        drawn = tf.maximum(true, tf.minimum(true * scaling, _MOST_SCALED))
        jumped = uniform < drawn
        likelihood = tf.math.divide_no_nan(
            tf.where(jumped, true, 1 - true), tf.where(jumped, drawn, 1 - drawn)
        )
        end, ahead = tf.minimum(origin.end, just_before(self.horizon)), transition.x
        hedge = transition.hedge
        if term is not None:
            # u's own gain in the step, less the mean gain from a jump.
            after = tf.where(jumped, origin.u(t, x + self.size(t, x, mark)), origin.y + hedge)
            mean = tf.math.divide_no_nan(true, rate) * tf.reduce_mean(term, 0)
            hedge = likelihood * after - origin.y - mean
        return transition._replace(
            x=tf.where(jumped, ahead + self.size(end, ahead, mark), ahead),
            likelihood=transition.likelihood * likelihood,
            hedge=hedge,
            displaced=jumped,
        )

    def residual_term(
        self, u: Field, t: tf.Tensor, x: tf.Tensor, y: tf.Tensor, nodes: tf.Tensor | None
    ) -> tf.Tensor:
        return self.rate(t, x) * self._gains(u, t, x, y, nodes)

    def standard_errors(self, u: Field, points: Points) -> dict[str, float]:
        """From the mean gain of each of some marks, at points drawn as often as jumps are there."""
        assert self.bank
        t, x, y = points.t, points.x, points.y
        rates = self.rate(tf.constant(t), tf.constant(x)).numpy()[:, 0]
        weights = np.nan_to_num(points.weight * rates)
        if not weights.sum() > 0:
            return {"marks": 0.0}
        rows = points._replace(weight=weights).drawn(_POINTS)
        at = ((np.arange(_MARKS) + 0.5) / _MARKS * len(self.bank.scores)).astype(int)
        nodes = np.column_stack([tf.gather(self.bank.marks, at), np.ones(_MARKS)])
        nodes = tf.constant(np.tile(nodes[:, None, None], (1, 1, _POINTS, 1)))
        gains = self._gains(u, tf.constant(t[rows]), tf.constant(x[rows]), y[rows], nodes)
        gains = gains.numpy()[..., 0].mean(1) * weights.mean()
        return {"marks": self.bank.standard_error(at, gains)}

    def _gains(
        self, u: Field, t: tf.Tensor, x: tf.Tensor, y: tf.Tensor, nodes: tf.Tensor
    ) -> tf.Tensor:
        """Estimates (sets, n, 1) of u's mean gain in a jump, from nodes (sets, count, n, m + 1)."""
        sets, count, n, width = nodes.shape
        t, x = tf.tile(t, (sets * count, 1)), tf.tile(x, (sets * count, 1))
        landed = u(t, x + self.size(t, x, tf.reshape(nodes, (-1, width))[:, :-1]))
        return tf.reduce_sum(nodes[..., -1:] * (tf.reshape(landed, (sets, count, n, 1)) - y), 1)
