"""The two ways in which a path can end before T: the holder stops, or it leaves the domain."""

import dataclasses
from collections.abc import Callable
from typing import Any

import numpy as np
import tensorflow as tf

from fbsnns.backend import validation
from fbsnns.equation.functions import UserFunction

MAX_DATES, MAX_FACES = 4096, 128
SAME_TIME = 5e-7  # As a share of the horizon. float32 cannot tell closer times apart.


@dataclasses.dataclass(frozen=True, eq=False)
class Exercise:
    """`dates` lie in [0, T), and are None if the holder may stop at any time.

    `final` is the user's terminal. Just before T, the equation's own can be larger.
    """

    dates: tuple[float, ...] | None
    given_reward: UserFunction | None
    final: UserFunction

    def reward(self, t: tf.Tensor, x: tf.Tensor) -> tf.Tensor:
        return self.given_reward(t, x) if self.given_reward else self.final(x)


@dataclasses.dataclass(frozen=True, eq=False)
class Domain:
    """A path lives while every entry of `inside` is positive, and earns `boundary` on leaving."""

    inside: UserFunction
    boundary: UserFunction

    def holds(self, t: tf.Tensor, x: tf.Tensor) -> tf.Tensor:
        """(n, 1) booleans."""
        return tf.reduce_all(self.inside(t, x) > 0, 1, keepdims=True)

    def require_start(self, x0: np.ndarray) -> None:
        if self.inside.shape[0] > MAX_FACES:
            raise ValueError(
                f"domain(t, x) has {self.inside.shape[0]} entries, and the limit is {MAX_FACES}."
            )
        if self.inside.gives_truths:
            raise ValueError(
                "domain(t, x) must return numbers that cross zero at the boundary, such as "
                "x - 90, and not truth values such as x > 90."
            )
        entries = self.inside(tf.zeros((1, 1), "float64"), tf.constant(x0[None])).numpy()[0]
        if not (entries > 0).all():
            i = int(np.argmin(entries > 0))
            raise ValueError(
                f"x0 is outside the domain: entry {i} of domain(0, x0) is {entries[i]:g}, and "
                "each must be positive."
            )


def checked_dates(exercise: Any, horizon: float) -> tuple[float, ...] | None:
    """In order and each once. T is allowed, and means nothing."""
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
    if (late := ~validation.within_horizon(dates, horizon)).any():
        raise ValueError(f"exercise dates must lie in [0, {horizon:g}], got {dates[late][0]:g}.")
    apart = 4 * SAME_TIME * horizon
    dates = np.unique(np.where(dates < apart, 0, dates)[dates < horizon - apart])
    dates = dates[np.diff(dates, prepend=-horizon) >= apart]
    if len(dates) > MAX_DATES:
        raise ValueError(
            f"There are {len(dates):,} exercise dates, and the limit is {MAX_DATES:,}. "
            'Use exercise="american".'
        )
    return tuple(dates.tolist())


def just_before_the_end(
    exercise: Exercise, horizon: float, points: np.ndarray
) -> Callable[..., tf.Tensor] | None:
    """The better of stopping and the terminal, if stopping at the last moment can pay more."""
    reward, final = exercise.given_reward, exercise.final
    if exercise.dates is not None or reward is None:
        return None

    def last(x: tf.Tensor) -> tf.Tensor:
        return reward(0 * x[:, :1] + horizon * (1 - SAME_TIME / 2), x)

    stopped, held = (function(tf.constant(points)).numpy() for function in (last, final))
    slack = 1e-5 * np.nanmedian(np.abs(held) + np.abs(stopped)) + 1e-5 * np.abs(held)
    if not (stopped > held + slack).any():
        return None
    return (lambda x: tf.maximum(last(x), final(x))) if (stopped < held - slack).any() else last
