"""Early exercise: the holder may stop, on dates or at any time, and then earns a reward."""

import dataclasses
from collections.abc import Callable, Collection

import numpy as np
import tensorflow as tf

from fbsnns.analysis import kinks
from fbsnns.analysis.kinks import Kinks, UnsoftenableError
from fbsnns.analysis.payoff import enough_rows, is_smooth
from fbsnns.analysis.softening import evenly
from fbsnns.backend import validation
from fbsnns.equation.equation import Equation
from fbsnns.equation.event import Offer, PathEvent, Pilot
from fbsnns.equation.functions import UserFunction
from fbsnns.equation.times import MAX_DATES, distinct_dates, just_before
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
    raises_terminal: bool = False  # Whether stopping just before T can pay more than the payoff.

    name = "exercise"
    is_choice = True

    @classmethod
    def checked(
        cls,
        equation: Equation,
        exercise: Dates,
        reward: Callable[..., object] | None,
        near: Callable[..., dict[str, np.ndarray]],
    ) -> tuple["Exercise", Equation]:
        """The event, and the equation with u's limit just before T for its terminal."""
        family, dates = equation.parameters, checked_dates(exercise, equation.horizon)
        given = (
            None if reward is None else UserFunction("reward", reward, near("t", "x"), 1, family)
        )
        event = cls(given, equation.terminal, dates or (), dates is None)
        last = _better_at_the_end(equation, given) if given and dates is None else None
        if last is None:
            return event, equation

        def terminal(x: tf.Tensor, **values: tf.Tensor) -> tf.Tensor:
            return last(tf.concat([x, *map(values.get, family.names)], 1))

        return dataclasses.replace(event, raises_terminal=True), dataclasses.replace(
            equation,
            terminal=UserFunction("terminal", terminal, near("x"), 1, family),
            given_terminal=equation.terminal,
        )

    @property
    def functions(self) -> list[UserFunction]:
        return [*self.read_at_nodes, self.payoff] if self.raises_terminal else self.read_at_nodes

    @property
    def read_at_nodes(self) -> list[UserFunction]:
        return [self.given_reward] if self.given_reward else []

    @property
    def pays_by_state(self) -> bool:
        return any("x" in function.reads for function in self.functions)

    def identity(self) -> bytes:
        return repr(None if self.continuous else self.dates).encode()

    def reward(self, t: tf.Tensor, x: tf.Tensor) -> tf.Tensor:
        return self.given_reward(t, x) if self.given_reward else self.payoff(x)

    def offer(self, t: tf.Tensor, x: tf.Tensor, continuation: Continuation) -> Offer:
        value = tf.cast(continuation.value, x.dtype)
        return Offer(self.reward(t, x), value, continuation.worthwhile, continuation.stops)

    def before_ending(self, t: tf.Tensor, x: tf.Tensor, payment: tf.Tensor) -> tf.Tensor:
        return tf.maximum(payment, self.reward(t, x)) if self.continuous else payment

    def measure(self, equation: Equation, pilot: Pilot) -> ContractFeatures:
        horizon, thin = equation.horizon, pilot.thinned()
        domain = next((each for each in equation.events if isinstance(each, Absorption)), None)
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
            _floor(equation, domain, t, x, rewards),
            mean,
            deviation or abs(mean) or 1.0,
            horizon,
        )
        features = ContractFeatures((schedule,), roughness=roughness)
        if self.continuous and not (domain or schedule.changes):
            return caps.measure(equation, self.reward, pilot) + features
        return features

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
    if isinstance(exercise, set | frozenset):
        exercise = sorted(exercise)
    dates = np.atleast_1d(validation.array("exercise", exercise))
    if dates.ndim != 1 or np.asarray(exercise).dtype.kind in "bmM":
        raise ValueError(
            f'exercise must be "american" or a sequence of times in the units of the horizon, '
            f"got {exercise!r:.80}."
        )
    dates = distinct_dates("exercise dates", dates, horizon)
    if len(dates) > MAX_DATES:
        raise ValueError(
            f"There are {len(dates):,} exercise dates, and the limit is {MAX_DATES:,}. "
            'Use exercise="american".'
        )
    return tuple(dates.tolist())


def _better_at_the_end(
    equation: Equation, reward: UserFunction
) -> Callable[[tf.Tensor], tf.Tensor] | None:
    """The better of stopping and the terminal, if stopping at the last moment can pay more."""
    points, final = equation.probe("x", rows=_PROBES)["x"], equation.terminal
    further = np.where(np.arange(equation.dim) < equation.states, _FURTHER, 1)
    points = np.concatenate([points, equation.x0 + further * (points - equation.x0)])

    def last(x: tf.Tensor) -> tf.Tensor:
        return reward(0 * x[:, :1] + just_before(equation.horizon), x)

    stopped, held = (function(tf.constant(points)).numpy() for function in (last, final))
    slack = _ROUNDING * (np.nanmedian(np.abs(held) + np.abs(stopped)) + np.abs(held))
    if not (stopped > held + slack).any():
        return None
    return (lambda x: tf.maximum(last(x), final(x))) if (stopped < held - slack).any() else last


def _floor(
    equation: Equation, domain: Absorption | None, t: tf.Tensor, x: tf.Tensor, rewards: np.ndarray
) -> float | None:
    """The reward's least value, if it is flat there and nothing can make going on worth less."""
    least = float(np.nanmin(rewards))
    if np.mean(rewards == least) < caps.FLAT:
        return None
    others = [equation.terminal(x), *([domain.payment(equation, t, x)] if domain else [])]
    cost = equation.coefficients(t, x, 0 * t + least, 0 * x)[1].numpy()
    return None if (cost > 0).any() or any((v.numpy() < least).any() for v in others) else least
