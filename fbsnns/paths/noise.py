"""Random numbers as a pure function of seed, step, replica and purpose."""

import dataclasses
import enum

import numpy as np
import tensorflow as tf

from fbsnns.backend import devices
from fbsnns.equation.equation import Equation

X0_EVERY = 8  # One start in this many is x0, where the result is read.
# The ends of a parameter's range get more starts, for a slope is held there from one side only.
# Just below 1 / 2π, this makes them eight times as dense as even draws would.
_TOWARDS_ENDS = 0.14
_ODD = 0x9E3779B1  # Multiplying by an odd number is one-to-one modulo 2³².
_PURPOSES, _DRAWS = 8, 64  # Room in a key. A fork takes the second half of the draws.


class Purpose(enum.IntEnum):
    """Separate streams, so that no check or report reuses a training path."""

    TRAINING = 0
    ANALYSIS = 1
    CHECK = 2
    REPORT = 3


@dataclasses.dataclass
class Noise:
    """Successive independent draws. Under XLA they are other numbers, and on a CPU slower."""

    seed: int
    purpose: Purpose
    dtype: str
    step: int | tf.Tensor = 0
    replica: int | tf.Tensor = 0
    _draws: int = 0

    def fork(self, step: int | tf.Tensor) -> "Noise":
        """The stream of another step, which shares no draw with that step's own."""
        return dataclasses.replace(self, step=step, _draws=_DRAWS // 2)

    def _key(self) -> tf.Tensor:
        self._draws += 1
        stream = (
            tf.cast(self.replica, tf.int64) * _PURPOSES + int(self.purpose)
        ) * _DRAWS + self._draws
        step = tf.cast(self.step, tf.int64)
        wide = tf.stack([stream * 2**32 + self.seed, step])
        if tf.executing_eagerly():
            return wide
        # XLA reads only the low 32 bits of each word, so there the stream must go into those.
        narrow = tf.stack([(stream * _ODD + self.seed) % 2**32, step])
        return narrow if devices.is_accelerator() else tf.where(_is_cut(wide), narrow, wide)

    def normal(self, *shape: int) -> tf.Tensor:
        return tf.random.stateless_normal(shape, self._key(), dtype=self.dtype)

    def uniform(self, *shape: int) -> tf.Tensor:
        return tf.random.stateless_uniform(shape, self._key(), dtype=self.dtype)

    def signs(self, *shape: int) -> tf.Tensor:
        return signs_of(self.uniform(*shape) - 0.5)

    def starts(self, equation: Equation, paths: int) -> tf.Tensor:
        """Starts (paths, d) across the problem's region. Some are x0, as are any not admitted."""
        x0 = at_x0(equation, paths, self.dtype)
        if equation.starts is None:
            return x0
        bank = tf.constant(equation.starts, self.dtype)
        if len(equation.starts) > 2:
            rows = tf.random.stateless_uniform((paths,), self._key(), 0, bank.shape[0], tf.int32)
            drawn = tf.gather(bank, rows)
        else:
            share = self.uniform(paths, equation.dim)
            ends = np.arange(equation.dim) >= equation.states
            share -= tf.sin(2 * np.pi * share) * (_TOWARDS_ENDS * ends)
            drawn = bank[0] + (bank[1] - bank[0]) * share
        if equation.parameters.logarithmic.any():
            drawn = _half_in_logarithms(equation, drawn)
        at_start = tf.range(paths)[:, None] % X0_EVERY == X0_EVERY - 1
        return tf.where(equation.admits(0 * x0[:, :1], drawn) & ~at_start, drawn, x0)


def _is_cut(seed: tf.Tensor) -> tf.Tensor:
    """Whether the graph, as it is being run, ignores the high bits of a seed.

    This cannot be known while tracing, for TensorFlow may decide later to compile the graph.
    """
    whole, low = (tf.raw_ops.StatelessRandomGetKeyCounter(seed=s)[0] for s in (seed, seed % 2**32))
    return tf.reduce_all(tf.equal(tf.bitcast(whole, tf.int64), tf.bitcast(low, tf.int64)))


def _half_in_logarithms(equation: Equation, drawn: tf.Tensor) -> tf.Tensor:
    """Every other start, with the parameters that span decades drawn evenly in their logarithms."""
    family, still = equation.parameters, (equation.states, 0)
    wide = np.pad(family.logarithmic, still)
    low = np.where(wide, np.pad(family.low, still), 1)
    high = np.where(wide, np.pad(family.high, still), 2)
    spaced = low * tf.exp((drawn - low) * (np.log(high / low) / (high - low)))
    return tf.where(wide & (np.arange(drawn.shape[0])[:, None] % 2 == 0), spaced, drawn)


def at_x0(equation: Equation, paths: int, dtype: str | tf.DType) -> tf.Tensor:
    return tf.tile(tf.constant(equation.x0[None], dtype), (paths, 1))


def signs_of(values: tf.Tensor) -> tf.Tensor:
    """±1, never 0."""
    return 2 * tf.cast(values >= 0, values.dtype) - 1
