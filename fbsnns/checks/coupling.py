"""The noise that nested grids share, so that their differences are far less noisy than they are."""

from typing import NamedTuple

import numpy as np
import tensorflow as tf

from fbsnns.equation.event import PathEvent
from fbsnns.paths.noise import Noise

LEVELS = 4  # The fewest to which an order of convergence can be fitted, and then tested.
PARTS = 2 ** (LEVELS - 1)
_NODES = (
    8  # In each of a point's two estimates of an event's term. More would cost more than paths.
)
_GOLDEN = (5**0.5 - 1) / 2


class LevelStep(NamedTuple):
    level: int
    t: float
    end: float
    parts: slice  # Of the finest level's steps.


class EventNoise(NamedTuple):
    """Of one step, with an entry for each event."""

    draws: tuple[tuple, ...]
    quadratures: tuple[tf.Tensor | None, ...]


def plan(nodes: np.ndarray, levels: range) -> tuple[list[LevelStep], np.ndarray]:
    """Each level's steps between the finest `nodes`, and a matrix that merges their unit noise.

    Its first row is for the whole span.
    """
    fine, steps = np.diff(nodes), []
    rows = [np.sqrt(fine / fine.sum())]
    for level in levels:
        size = min(len(fine), 2 ** (levels[-1] - level))
        for first in range(0, len(fine), size):
            part = np.where(np.arange(len(fine)) // size == first // size, fine, 0)
            steps.append(
                LevelStep(level, nodes[first], nodes[first + size], slice(first, first + size))
            )
            rows.append(np.sqrt(part / part.sum()))
    return steps, np.array(rows, np.float32)


class EventCoupling:
    """The events' noise for one batch: `copies` of n paths, which all share it."""

    def __init__(self, events: tuple[PathEvent, ...], noise: Noise, n: int, copies: int) -> None:
        self._events, self._n, self._copies = events, n, copies
        self._rng = np.random.default_rng([noise.seed, noise.step, 1])
        self._turns = self._rng.uniform(size=(2, 1, n))

    def __call__(self, nodes: np.ndarray, steps: list[LevelStep]) -> list[EventNoise]:
        """For each of the `steps` between the finest `nodes`."""
        lengths = np.diff(nodes)
        draws = [self._draws(event, lengths, steps) for event in self._events]
        quadratures = [self._quadratures(event, len(lengths)) for event in self._events]
        self._turns += _GOLDEN * len(lengths)
        return [
            EventNoise(
                tuple(each[i] for each in draws),
                tuple(each[step.parts.start] for each in quadratures),
            )
            for i, step in enumerate(steps)
        ]

    def _draws(self, event: PathEvent, lengths: np.ndarray, steps: list[LevelStep]) -> list[tuple]:
        fine = event.draw(
            lambda: tf.constant(self._rng.uniform(size=(len(lengths), self._n))), True
        )
        arrays = [values.numpy() for values in tf.nest.flatten(fine)]

        def copied(values: np.ndarray) -> tf.Tensor:
            return tf.constant(
                np.concatenate([values] * self._copies) if len(values) > 1 else values
            )

        def merged(parts: slice) -> tuple:
            own = tf.nest.pack_sequence_as(fine, [values[parts] for values in arrays])
            return tf.nest.map_structure(copied, event.merge(own, lengths[parts]))

        return [merged(step.parts) if arrays else fine for step in steps]

    def _quadratures(self, event: PathEvent, count: int) -> list[tf.Tensor | None]:
        """The strata turn by the golden ratio along each path, which evens out their noise."""
        turns = iter(self._turns)

        def uniform() -> tf.Tensor:
            shares = (next(turns) + _GOLDEN * np.arange(count)[:, None]) % 1
            return tf.constant(np.tile(shares, self._copies).ravel())

        nodes = event.quadrature(uniform, _NODES)
        return [None] * count if nodes is None else tf.split(nodes, count, -2)
