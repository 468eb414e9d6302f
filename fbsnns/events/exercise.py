"""Early exercise: the holder may stop, on dates or at any time, and then earns a reward."""

import dataclasses
import math
from collections.abc import Callable, Collection
from typing import Any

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
from fbsnns.events.calendar import agree, times_for
from fbsnns.events.schedule import ExerciseSchedule

Dates = str | float | Collection[float] | np.ndarray
_DENSE = 1 / 80  # Of the horizon. Closer dates are learned as if the holder could always stop.
_PROBES, _FURTHER = 512, 2.4  # Points at which the reward meets the terminal, and how far they go.
_ROUNDING = 1e-5  # Two payments that differ by less than this share are equal in float32.


@dataclasses.dataclass(frozen=True, eq=False)
class Exercise(PathEvent):
    given_reward: UserFunction | None
    payoff: UserFunction  # The user's terminal, which is the reward unless one is given.
    listed: np.ndarray  # The user's dates, in order and each once.
    dates: tuple[float, ...] = ()  # Their nodes in [0, T).
    continuous: bool = False
    at_horizon: bool = False  # Whether the holder may take the given reward at T too.
    floor: float = -math.inf  # Once prepared: going on is proved to be worth this much.

    name = "exercise"
    is_choice = True
    sides = frozenset([1])
    may_charge = False

    @classmethod
    def checked(
        cls,
        equation: Equation,
        exercise: Dates,
        reward: Callable[..., object] | None,
        probe: dict[str, np.ndarray],
    ) -> "Exercise":
        family, horizon = equation.parameters, equation.horizon
        given = None if reward is None else UserFunction("reward", reward, probe, 1, family)
        if isinstance(exercise, str) and exercise == "american":
            return cls(given, equation.terminal, np.zeros(0), continuous=True)
        listed, nodes = checked_dates(exercise, horizon)
        at_horizon = bool(
            given and (times.node_indices(nodes, listed, horizon) == len(nodes)).any()
        )
        return cls(given, equation.terminal, listed, tuple(nodes.tolist()), at_horizon=at_horizon)

    def needs_own_times(self, horizon: float) -> bool:
        """Whether the reward on some date is not that on the node which stands for the date."""
        reward = self.given_reward
        if not (reward and "t" in reward.reads and len(self.listed)):
            return False
        nodes = np.append(self.dates, horizon)
        shared = nodes[times.node_indices(nodes[:-1], self.listed, horizon)]
        return not agree(reward, times_for(reward, self.listed), shared)

    def terminal(self, equation: Equation) -> UserFunction:
        """u at T, from before the holder's choice there."""
        if not self.at_horizon:
            return self.payoff
        return equation.as_terminal(lambda t, x: tf.maximum(self.reward(t, x), self.payoff(x)))

    @property
    def functions(self) -> list[UserFunction]:
        own = [self.given_reward] if self.given_reward else []
        return [*own, self.payoff] if self.at_horizon else own

    @property
    def read_at_nodes(self) -> list[UserFunction]:
        return self.functions[:1]

    @property
    def pays_by_state(self) -> bool:
        return any("x" in function.reads for function in self.functions)

    @property
    def arguments(self) -> dict[str, Any]:
        dates = "american" if self.continuous else self.listed
        return {"exercise": dates, "reward": self.given_reward}

    def reward(self, t: tf.Tensor, x: tf.Tensor) -> tf.Tensor:
        return self.given_reward(t, x) if self.given_reward else self.payoff(x)

    def prepared(self, equation: Equation) -> "Exercise":
        """A constant below every final payment is below u too, if nothing on the way lowers it."""
        if any(event.may_charge for event in equation.events):
            return self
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
        if equation.endless or not (self.given_reward and (self.continuous or self.at_horizon)):
            return equation.terminal
        time = equation.horizon if self.at_horizon else just_before(equation.horizon)
        last = _better_at_the_end(
            equation, lambda x: self.reward(0 * x[:, :1] + time, x), self.payoff, points
        )
        return self.payoff if last is None else equation.as_terminal(lambda t, x: last(x))

    def before_ending(self, t: tf.Tensor, x: tf.Tensor, payment: tf.Tensor) -> tf.Tensor:
        return tf.maximum(payment, self.reward(t, x)) if self.continuous else payment

    def measure(self, equation: Equation, pilot: Pilot) -> ContractFeatures:
        horizon, thin = equation.horizon, pilot.thinned()
        if self.at_horizon and self.payoff.can_fail:
            self.payoff.checked(pilot.x[-1])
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
            self.terminal(equation),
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
        if self.given_reward and not equation.endless:
            # Such a reward can lift u far above g, even where g is constant.
            above = (rewards - equation.terminal(x).numpy()).clip(0)
            gap = float(np.nan_to_num(np.sqrt(np.nanmean(above**2))))
        features = ContractFeatures((schedule,), gap, roughness)
        if self.continuous and not (domain or schedule.changes):
            return caps.measure(equation, self.reward, pilot) + features
        return features

    def _likely_floor(self, equation: Equation, pilot: Pilot) -> float | None:
        """The reward's least value, if it is flat there and going on seems never worth less."""
        t, x = pilot._replace(t=pilot.t.clip(0, just_before(equation.horizon))).points()
        rewards, domain = self.reward(t, x).numpy(), _domain_of(equation)
        least = float(np.nanmin(rewards))
        if np.mean(rewards == least) < caps.FLAT or any(e.may_charge for e in equation.events):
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


def checked_dates(exercise: Dates, horizon: float) -> tuple[np.ndarray, np.ndarray]:
    """In order and each once, and their nodes before T. A right that is offered twice is one."""
    exercise = sorted(exercise) if isinstance(exercise, set | frozenset) else exercise
    if (
        isinstance(exercise, str)
        or validation.array("exercise", exercise).ndim > 1
        or np.asarray(exercise).dtype.kind == "b"
    ):
        raise ValueError(
            f'exercise must be "american" or a sequence of times in the units of the horizon, '
            f"got {exercise!r:.80}."
        )
    dates = np.unique(times.checked_dates("exercise dates", exercise, horizon))
    try:
        nodes = times.grid_nodes("exercise dates", dates, horizon)
    except TooManyDatesError as error:
        raise ValueError(f'{error} Use exercise="american".') from None
    return dates[np.unique(times.ranks(dates, horizon), return_index=True)[1]], nodes


def _better_at_the_end(
    equation: Equation,
    last: Callable[[tf.Tensor], tf.Tensor],
    final: UserFunction,
    seen: np.ndarray,
) -> Callable[[tf.Tensor], tf.Tensor] | None:
    """The better of stopping and the terminal, if stopping at the last moment can pay more."""
    points = equation.probe("x", rows=_PROBES)["x"]
    further = np.where(np.arange(equation.dim) < equation.states, _FURTHER, 1)
    points = np.concatenate([points, equation.x0 + further * (points - equation.x0), seen])
    stopped, held = (function(tf.constant(points)).numpy() for function in (last, final))
    slack = _ROUNDING * (np.nanmedian(np.abs(held) + np.abs(stopped)) + np.abs(held))
    if not (stopped > held + slack).any():
        return None
    return (lambda x: tf.maximum(last(x), final(x))) if (stopped < held - slack).any() else last


def _domain_of(equation: Equation) -> Absorption | None:
    return next((event for event in equation.events if isinstance(event, Absorption)), None)
