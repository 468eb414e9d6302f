"""Early exercise: the holder may stop, on dates or at any time, and then earns a reward."""

import dataclasses
import math
from collections.abc import Callable, Collection

import numpy as np
import tensorflow as tf

from fbsnns.analysis import kinks
from fbsnns.analysis.kinks import Kinks, UnsoftenableError
from fbsnns.analysis.payoff import enough_rows, is_smooth
from fbsnns.analysis.softening import evenly
from fbsnns.backend import validation
from fbsnns.equation import times
from fbsnns.equation.equation import Equation
from fbsnns.equation.event import Offer, PathEvent, Pilot
from fbsnns.equation.functions import UserFunction
from fbsnns.equation.times import TooManyDatesError, just_before
from fbsnns.equation.wrapper import Continuation, ContractFeatures
from fbsnns.events import caps
from fbsnns.events.absorption import Absorption
from fbsnns.events.schedule import ExerciseSchedule

Dates = str | float | Collection[float] | np.ndarray
_DENSE = 1 / 80  # Of the horizon. Closer dates are learned as if the holder could always stop.
_PROBES, _FURTHER = 512, 2.4  # Points at which the reward meets the terminal, and how far they go.
_ROUNDING = 1e-5  # Two payments that differ by less than this share are equal in float32.


@dataclasses.dataclass(frozen=True, eq=False)
class Exercise(PathEvent):
    given_reward: UserFunction | None
    payoff: UserFunction  # The user's terminal, which is the reward unless one is given.
    dates: tuple[float, ...] = ()  # In [0, T).
    continuous: bool = False
    floor: float = -math.inf  # Once prepared: going on is proved to be worth this much.

    name = "exercise"
    is_choice = True
    sides = frozenset([1])

    @classmethod
    def checked(
        cls,
        equation: Equation,
        exercise: Dates,
        reward: Callable[..., object] | None,
        probe: dict[str, np.ndarray],
    ) -> "Exercise":
        family, dates = equation.parameters, checked_dates(exercise, equation.horizon)
        given = None if reward is None else UserFunction("reward", reward, probe, 1, family)
        return cls(given, equation.terminal, dates or (), dates is None)

    @property
    def functions(self) -> list[UserFunction]:
        return [self.given_reward] if self.given_reward else []

    @property
    def pays_by_state(self) -> bool:
        return any("x" in function.reads for function in self.functions)

    def identity(self) -> bytes:
        return repr(None if self.continuous else self.dates).encode()

    def reward(self, t: tf.Tensor, x: tf.Tensor) -> tf.Tensor:
        return self.given_reward(t, x) if self.given_reward else self.payoff(x)

    def prepared(self, equation: Equation) -> "Exercise":
        """A constant below every payment is below u too, if the generator never lowers it."""
        domain, generator = _domain_of(equation), equation.given_generator
        least = min(f.range().low for f in (self.payoff, *([domain.boundary] if domain else [])))
        for floor in (least, min(least, 0.0)):
            if floor > -math.inf and (not generator or generator.range(y=floor, z=0).high <= 0):
                return dataclasses.replace(self, floor=floor)
        return self

    def offer(self, t: tf.Tensor, x: tf.Tensor, continuation: Continuation) -> Offer:
        """The rule may pass over a reward on a guess. The dual bound does so only on a proof."""
        value, reward = tf.cast(continuation.value, x.dtype), self.reward(t, x)
        return Offer(reward, value, reward > self.floor, continuation.stops)

    def before_horizon(self, t: tf.Tensor, x: tf.Tensor, payoff: tf.Tensor) -> tf.Tensor:
        return self.before_ending(t, x, payoff) if self.given_reward else payoff

    def terminal_for_form(self, equation: Equation, points: np.ndarray) -> UserFunction:
        """A maximum whose two sides touch, and never cross, would be softened as a false kink."""
        if equation.endless or not (self.continuous and self.given_reward):
            return equation.terminal
        last, family = _better_at_the_end(equation, self.given_reward, points), equation.parameters
        if last is None:
            return equation.terminal

        def terminal(x: tf.Tensor, **values: tf.Tensor) -> tf.Tensor:
            return last(tf.concat([x, *map(values.get, family.names)], 1))

        return UserFunction("terminal", terminal, {"x": equation.terminal.probe["x"]}, 1, family)

    def before_ending(self, t: tf.Tensor, x: tf.Tensor, payment: tf.Tensor) -> tf.Tensor:
        return tf.maximum(payment, self.reward(t, x)) if self.continuous else payment

    def measure(self, equation: Equation, pilot: Pilot) -> ContractFeatures:
        horizon, thin = equation.horizon, pilot.thinned()
        domain = _domain_of(equation)
        t, x = thin._replace(t=thin.t.clip(0, just_before(horizon))).points()
        rewards = self.reward(t, x).numpy()
        sparse = np.diff(np.unique([0, *self.dates, horizon])) >= _DENSE * horizon
        if domain:
            # Where leaving pays less than stopping, u falls below the reward between any two dates.
            first = np.cumsum(~domain.admits(t, x).numpy().reshape(thin.t.shape), 0) == 1
            sparse |= (rewards > domain.boundary(t, x).numpy())[first.ravel()].any()
        kinked = np.append(sparse[:-1] | sparse[1:], False)
        found, roughness = self._reward_kinks(thin) if kinked.any() else (None, "")
        mean, deviation = float(np.nanmean(rewards)), float(np.nanstd(rewards))
        schedule = ExerciseSchedule(
            self.reward,
            self.payoff,
            None if self.continuous else np.array(self.dates),
            kinked,
            found,
            bool(self.given_reward and "t" in self.given_reward.reads),
            self._likely_floor(equation, pilot),
            mean,
            deviation or abs(mean) or 1.0,
            horizon,
        )
        gap = 0.0
        if self.given_reward and not (equation.endless or pilot.format_2):
            # Such a reward can lift u far above g, even where g is constant.
            above = (rewards - equation.terminal(x).numpy()).clip(0)
            gap = float(np.nan_to_num(np.sqrt(np.nanmean(above**2))))
        features = ContractFeatures((schedule,), gap, roughness)
        if self.continuous and not (domain or schedule.changes):
            return caps.measure(equation, self.reward, pilot) + features
        return features

    def _likely_floor(self, equation: Equation, pilot: Pilot) -> float | None:
        """The reward's least value, if it is flat there and going on seems never worth less."""
        pilot = pilot.at_every_time()
        t, x = pilot._replace(t=pilot.t.clip(0, just_before(equation.horizon))).points()
        rewards, domain = self.reward(t, x).numpy(), _domain_of(equation)
        least = float(np.nanmin(rewards))
        if np.mean(rewards == least) < caps.FLAT:
            return None
        others = [equation.terminal(x), *([domain.payment(equation, t, x)] if domain else [])]
        cost = equation.coefficients(t, x, 0 * t + least, 0 * x)[1].numpy()
        return None if (cost > 0).any() or any((v.numpy() < least).any() for v in others) else least

    def _reward_kinks(self, pilot: Pilot) -> tuple[Kinks | None, str]:
        def joined(both: tf.Tensor) -> tf.Tensor:
            return self.reward(both[:, -1:], both[:, :-1])

        # Each path keeps to one date, so that a switch in time is no kink.
        t = 0 * pilot.t + np.resize(self.dates, (pilot.t.shape[1], 1))
        paths, scale = np.concatenate([pilot.x, t], -1), np.append(pilot.scale, 1e-300)
        points = paths.reshape(-1, paths.shape[-1])[-enough_rows(len(scale)) :]
        try:
            found = kinks.find(joined, paths, points[:0])
            if not is_smooth(lambda both: evenly(found, both, 1.0), points, scale):
                raise UnsoftenableError("it is not smooth even with its kinks rounded")
        except UnsoftenableError as obstacle:
            return None, f"its reward cannot be softened, for {obstacle}"
        return found if found.kinks else None, ""


def checked_dates(exercise: Dates, horizon: float) -> tuple[float, ...] | None:
    """In order and each once, or None for any time. T is allowed, and means nothing."""
    if isinstance(exercise, str):
        if exercise != "american":
            raise ValueError(
                f'exercise must be "american" or a sequence of times, got {exercise!r:.80}.'
            )
        return None
    exercise = sorted(exercise) if isinstance(exercise, set | frozenset) else exercise
    if validation.array("exercise", exercise).ndim > 1 or np.asarray(exercise).dtype.kind == "b":
        raise ValueError(
            f'exercise must be "american" or a sequence of times in the units of the horizon, '
            f"got {exercise!r:.80}."
        )
    try:
        return tuple(times.checked_dates("exercise dates", exercise, horizon).tolist())
    except TooManyDatesError as error:
        raise ValueError(f'{error} Use exercise="american".') from None


def _better_at_the_end(
    equation: Equation, reward: UserFunction, seen: np.ndarray
) -> Callable[[tf.Tensor], tf.Tensor] | None:
    """The better of stopping and the terminal, if stopping at the last moment can pay more."""
    points, final = equation.probe("x", rows=_PROBES)["x"], equation.terminal
    further = np.where(np.arange(equation.dim) < equation.states, _FURTHER, 1)
    points = np.concatenate([points, equation.x0 + further * (points - equation.x0), seen])

    def last(x: tf.Tensor) -> tf.Tensor:
        return reward(0 * x[:, :1] + just_before(equation.horizon), x)

    stopped, held = (function(tf.constant(points)).numpy() for function in (last, final))
    slack = _ROUNDING * (np.nanmedian(np.abs(held) + np.abs(stopped)) + np.abs(held))
    if not (stopped > held + slack).any():
        return None
    return (lambda x: tf.maximum(last(x), final(x))) if (stopped < held - slack).any() else last


def _domain_of(equation: Equation) -> Absorption | None:
    return next((event for event in equation.events if isinstance(event, Absorption)), None)


@dataclasses.dataclass(frozen=True, eq=False)
class _AsInFormat2(Exercise):
    @property
    def functions(self) -> list[UserFunction]:
        return [*super().functions, self.payoff]


def as_in_format_2(equation: Equation) -> Equation:
    """What format 2 hashed: the form's terminal, and the user's after the reward."""
    right = equation.choice
    if not isinstance(right, Exercise):
        return equation
    terminal = right.terminal_for_form(equation, np.zeros((0, equation.dim)))
    if terminal is equation.terminal:
        return equation
    events = _AsInFormat2(**vars(right)), *equation.events[1:]
    return dataclasses.replace(equation, terminal=terminal, events=events)
