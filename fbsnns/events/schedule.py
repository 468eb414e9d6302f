"""The form of u where the holder may stop.

With W the continuation value before a date, φ the share of the span that is left, and k(φ) a
softened relu(reward − W) whose width grows as √φ, u is W + k(φ) − φ k(1). So u is W just after each
date and max(reward, W) just before it, whatever the weights are.

Where dates are dense, u solves a complementarity problem: going on never gains, u is never below
the reward, and one of the two is tight. Fischer and Burmeister's function p + q − √(p² + q²) is
zero just then. W then lies on the reward where the holder stops, and so cannot tell where that is.
A small network of its own learns the rule.
"""

import dataclasses
import math
from collections.abc import Callable
from typing import Any, ClassVar, NamedTuple

import numpy as np
import tensorflow as tf

from fbsnns.analysis.kinks import Kinks
from fbsnns.analysis.softening import evenly, ramp
from fbsnns.backend.derivatives import Field
from fbsnns.backend.tables import count_up_to, interpolate
from fbsnns.equation.times import SAME_TIME, just_before
from fbsnns.equation.wrapper import (
    Context,
    Continuation,
    Draft,
    Evaluate,
    Labels,
    Wrapper,
    Wrapping,
)

_OUTPUTS = 6  # The softened kink's mean and width, and a smooth term, each linear in φ.
_LEAST_LEFT = 1e-8  # Of a span, so that √φ has a derivative.
_SHORTEST_SPAN = 0.01  # Of the horizon. As a feature, a shorter span counts as this long.
# A kink's width at the start of a span, in the reward's deviations, is this times a power of the
# span's length. The noise alone would give the power ½, but reward − W is flatter for short spans.
_WIDTH, _WIDTH_POWER = 0.5, 0.75
_HEIGHT = 30.0  # The weight of u − reward. Ten times as much traps u on the reward.
_RULE_GAIN = 4  # The logit must grow large soon, for the rule is a sharp one.
_RULE_ZOOMS = 30, 1e3  # The rule sees reward − W at these two scales, and is decided by the finer.


class Span(NamedTuple):
    """Where times lie between two dates. Each field is (n, 1)."""

    end: tf.Tensor
    left: tf.Tensor  # The share of the span.
    length: tf.Tensor  # As a share of the horizon.
    kinked: tf.Tensor
    dense: tf.Tensor


@dataclasses.dataclass(frozen=True)
class ExerciseSchedule(Wrapper):
    """The right to stop on `dates` or, if they are None, at any time.

    Stored models know these fields by their names.
    """

    reward: Field
    final: Callable[[tf.Tensor], tf.Tensor]  # What is paid at T.
    dates: np.ndarray | None
    # For each span between 0, the dates and T: whether it ends in a kink that u must draw.
    kinked: np.ndarray
    kinks: Kinks | None  # Of the reward, as a function of x with t after it.
    changes: bool  # Whether the reward reads t.
    floor: float | None  # Going on is always worth this much, so no such reward is taken.
    mean: float  # Of the reward, on pilot paths.
    spread: float  # Its standard deviation.
    horizon: float

    key: ClassVar[str] = "right"
    settles: ClassVar[bool] = True

    @property
    def facts(self) -> dict[str, Any]:
        """The times at which the holder may stop, and no more than a picture can resolve."""
        times = np.linspace(0, self.horizon, 201)[:-1] if self.dates is None else self.dates
        shown = times[:: 1 + len(times) // 256].tolist()
        return {"exercise_times": shown, "american": self.dates is None}

    @property
    def edges(self) -> np.ndarray:
        return np.unique([0, *([] if self.dates is None else self.dates), self.horizon])

    @property
    def layer_dates(self) -> np.ndarray:
        return self.edges[1:][self.kinked]

    @property
    def free_boundary(self) -> bool:
        return self.dates is None or not self.kinked[:-1].all()

    @property
    def dated(self) -> bool:
        return not self.free_boundary

    @property
    def gains(self) -> list[float]:
        return [0.5, 0.5, 0.3, 0.3] if self.kinked.any() else []

    @property
    def rule_gains(self) -> list[float]:
        return [0.5, 0.5, 0.5] if self.free_boundary else []

    def outputs(self, damps: bool) -> int:
        return _OUTPUTS if self.kinked.any() else 0

    def at(self, context: Context, x: tf.Tensor) -> Wrapping:
        return _Obstacle(self, context, x)

    def worthwhile(self, reward: tf.Tensor) -> tf.Tensor:
        """Whether stopping for this reward can be better than going on."""
        return reward > (-np.inf if self.floor is None else self.floor)

    def span(self, t: tf.Tensor) -> Span:
        edges = self.edges
        dense = ~self.kinked & ((self.dates is None) | (edges[1:] < self.horizon))
        table = np.stack([edges[1:], np.diff(edges), self.kinked, dense], 1)
        rows = tf.zeros_like(t) + table[0]
        if len(table) > 1:
            index = count_up_to(edges[1:-1], t + SAME_TIME * self.horizon)[:, 0]
            rows = tf.gather(tf.constant(table, t.dtype), index)
        end, length, kinked, dense = tf.split(rows, 4, 1)
        left = tf.maximum((end - t) / length, _LEAST_LEFT)
        return Span(end, left, length / self.horizon, kinked, dense)

    def settle(
        self, t: tf.Tensor, x: tf.Tensor, continuation: Continuation, evaluate: Evaluate
    ) -> tf.Tensor:
        value, reward, alive = continuation.value, continuation.reward, continuation.alive
        taken = self._is_open(t) & ((reward > value) & alive | continuation.stops)
        ended = t >= self.horizon
        last = self.final(tf.where(ended, x, tf.stop_gradient(x)))
        return tf.where(ended, tf.where(alive, last, value), tf.where(taken, reward, value))

    def decisions(self, t: tf.Tensor, x: tf.Tensor, evaluate: Evaluate) -> dict[str, tf.Tensor]:
        """At T, `stop` says whether the payoff is worth taking."""
        continuation = evaluate(t, x)
        last = self.worthwhile(self.final(x)) & continuation.alive
        return {"stop": tf.where(t >= self.horizon, last, self._is_open(t) & continuation.stops)}

    def collocation_times(self, t: tf.Tensor, margin: float) -> tf.Tensor:
        span = self.span(t)
        return t - span.kinked * tf.nn.relu(margin - span.left) * span.length * self.horizon

    def residual_weight(self, t: tf.Tensor) -> tf.Tensor:
        span = self.span(t)
        return tf.where(span.kinked > 0, tf.sqrt(span.left), tf.ones_like(t))

    def complementarity(
        self, t: tf.Tensor, continuation: Continuation, residuals: list[tf.Tensor], unit: tf.Tensor
    ) -> tuple[list[tf.Tensor], list[Labels]]:
        if not self.free_boundary:
            return residuals, []
        active = (self.span(t).dense > 0) & continuation.worthwhile & (residuals[0] != 0)
        q = _HEIGHT * (continuation.value - continuation.reward) / unit
        stops = tf.cast(-sum(residuals) / 2 > tf.abs(q), q.dtype)
        both = [tf.where(active, r - q + tf.sqrt(r**2 + q**2 + 1e-14), r) for r in residuals]
        return both, [Labels(continuation.logit, stops, tf.cast(active, q.dtype))]

    def _is_open(self, t: tf.Tensor) -> tf.Tensor:
        """Whether the holder may stop at times (n, 1) before T."""
        if self.dates is None:
            return t < self.horizon
        same = SAME_TIME * self.horizon
        return count_up_to(self.dates, t + same) > count_up_to(self.dates, t - same)


class _Obstacle(Wrapping):
    def __init__(self, schedule: ExerciseSchedule, context: Context, x: tf.Tensor) -> None:
        self._schedule, self._context, self.x = schedule, context, x
        if schedule.kinked.any():
            self._span = schedule.span(context.t)
            self._rewards, self._steady = self._next_rewards()

    def features(self, value: tf.Tensor) -> list[tf.Tensor]:
        schedule = self._schedule
        if not schedule.kinked.any():
            return []
        above = 3 * (self._steady - value) / self._context.scale
        standard = (self._steady - schedule.mean) / schedule.spread
        return [standard, 2 * tf.tanh(above / 2), self._calendar()]

    def apply(self, draft: Draft, outputs: tf.Tensor) -> Draft:
        schedule, context = self._schedule, self._context
        value, corrected = draft.continuation.value, draft.continuation.value + draft.correction
        reward = schedule.reward(tf.minimum(context.t, just_before(schedule.horizon)), self.x)
        logit = (reward - corrected) / context.scale
        if context.rule:
            coarse, fine = (zoom * logit for zoom in _RULE_ZOOMS)
            standard = (reward - schedule.mean) / schedule.spread
            seen = [draft.inputs, standard, tf.tanh(coarse), tf.math.asinh(fine) / 3]
            learned = _RULE_GAIN * context.rule(tf.stop_gradient(tf.concat(seen, 1)))
            # A date that ends a kinked span needs no rule.
            earlier = tf.maximum(context.t - 2 * SAME_TIME * schedule.horizon, 0)
            logit = tf.where(schedule.span(earlier).dense > 0, learned, tf.stop_gradient(logit))
        if schedule.kinked.any():
            span = self._span
            layer = self._layer(corrected, outputs) * draft.damping(span.left * span.length)
            value += span.kinked * layer
        continuation = draft.continuation._replace(
            value=value, reward=reward, logit=logit, worthwhile=schedule.worthwhile(reward)
        )
        return draft._replace(continuation=continuation)

    def _next_rewards(self) -> tuple[tf.Tensor, tf.Tensor]:
        """The next date's reward, softened for now and for the span's start, (n, 2).

        The network gets the last date's instead, for its inputs must not jump at a date.
        """
        schedule, span, x = self._schedule, self._span, self.x
        last = schedule.edges[-2] + 0 * span.end
        ends = tf.minimum(span.end, last)
        if not (schedule.kinks and self._context.by_residual):
            return tf.tile(schedule.reward(ends, x), (1, 2)), schedule.reward(last, x)
        usual = _WIDTH / len(schedule.kinked) ** 0.5 + 0 * last
        times, widths = [ends, ends], [usual * tf.sqrt(span.left), usual]
        if schedule.changes:
            times, widths = [*times, last], [*widths, usual]
        points = tf.concat([tf.tile(x, (len(times), 1)), tf.concat(times, 0)], 1)
        soft = tf.split(evenly(schedule.kinks, points, tf.concat(widths, 0)), len(times))
        return tf.concat(soft[:2], 1), soft[-1]

    def _calendar(self) -> tf.Tensor:
        """How many dates have passed, and how long the next span is: both bend only at dates."""
        edges, kinked, horizon = self._schedule.edges, self._schedule.kinked, self._schedule.horizon
        logs = np.log(np.diff(edges)).clip(math.log(_SHORTEST_SPAN * horizon))
        count = np.cumsum(np.append(0, kinked)) / kinked.sum() - edges / horizon
        table = np.stack([count, np.append(logs, logs[-1]) - logs.mean()], 1)
        return interpolate(self._context.t, edges, table)[0]

    def _layer(self, value: tf.Tensor, outputs: tf.Tensor) -> tf.Tensor:
        """k(φ) − φ k(1), and a smooth term that is zero at both ends of the span."""
        schedule, span, rewards = self._schedule, self._span, self._rewards
        lift, more_lift, width, more_width, rest, more_rest = tf.split(outputs, _OUTPUTS, 1)
        size = _WIDTH * schedule.spread * span.length**_WIDTH_POWER
        left = tf.concat([span.left, tf.ones_like(value)], 1)
        if schedule.floor is not None:  # Where the reward is flat at its least, there is no kink.
            unit = schedule.spread / (4 * len(schedule.kinked) ** 0.5)
            size *= tf.tanh((rewards[:, 1:] - schedule.floor) / unit) + 1e-3
        mean = rewards - value + left * size * (lift + left * more_lift)
        factor = tf.exp(6 * tf.tanh((width + left * more_width) / 2))  # Within e⁻⁶ and e⁶.
        now, start = tf.split(ramp(mean, tf.sqrt(left) * size * factor), 2, 1)
        return now - span.left * (start - (1 - span.left) * size * (rest + span.left * more_rest))
