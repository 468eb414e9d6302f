"""The noise that drives a batch. Several rows may share one path's, so that they differ little."""

import dataclasses
from typing import NamedTuple

import numpy as np
import tensorflow as tf

from fbsnns.checks.importance import Shifts
from fbsnns.checks.schedule import Kind, Schedule
from fbsnns.equation.event import PathEvent
from fbsnns.paths.step import Draws


class Layout(NamedTuple):
    """For each row of a batch: the path whose noise it takes, and whether it is a coarse twin.

    The first rows are the paths themselves, in order.
    """

    path: np.ndarray
    coarse: np.ndarray

    @classmethod
    def copies(cls, paths: int, rows: int) -> "Layout":
        return cls(np.arange(rows) % paths, np.zeros(rows, bool))

    @property
    def paths(self) -> int:
        return int(self.path.max()) + 1


@dataclasses.dataclass
class Driver:
    key: tuple[int, ...]  # The seed of the batch.
    layout: Layout
    shifts: Shifts | None = None
    volatility: np.ndarray | float = 1.0  # A factor on each path's Brownian motions, (paths, 1).

    def generator(self, *purpose: int) -> np.random.Generator:
        return np.random.default_rng([*self.key, *purpose])

    def normals(self, first: int, steps: int, motions: int) -> np.ndarray:
        """Those of the paths from the step `first` on, (steps, paths, k), before any shift."""
        shape = steps, self.layout.paths, motions
        return self.volatility * self.generator(1, first).standard_normal(shape, np.float32)

    def draws(
        self, first: int, steps: Schedule, motions: int, events: tuple[PathEvent, ...]
    ) -> Draws:
        """The noise of all rows for some steps, which must not begin with a second half."""
        paths, rng = self.layout.paths, self.generator(2, first)
        t, end = steps.t[:, :paths], steps.end[:, :paths]
        normal = self.normals(first, len(t), motions).astype(float)
        normal = self.shifts.applied(t, end, normal) if self.shifts else normal
        # The two halves of each long step, and their shares of its length.
        halves = np.flatnonzero(steps.kind == Kind.FIRST_HALF) + np.array([[0], [1]])
        merged = normal[halves].sum(0) / 2**0.5
        own = (self._event_draws(event, rng, halves, len(t)) for event in events)
        return Draws(self._by_row(normal, halves[1], merged), tuple(own))

    def _by_row(self, fine: np.ndarray, steps: np.ndarray, merged: np.ndarray) -> tf.Tensor:
        """Each path's numbers in its rows. On some `steps`, its twins take the `merged` ones."""
        path, coarse = self.layout
        values = fine[:, path]
        values[np.ix_(steps, coarse)] = merged[:, path[coarse]]
        return tf.constant(values)

    def _event_draws(
        self, event: PathEvent, rng: np.random.Generator, halves: np.ndarray, steps: int
    ) -> tuple:
        """A long step takes the numbers of that half in which the event is the likelier.

        The lesser of two uniform numbers, m, gives the uniform number 1 − (1 − m)².
        """
        firsts: list[np.ndarray] = []

        def uniform() -> tf.Tensor:
            fine = rng.random((steps, self.layout.paths))
            firsts.append(fine[halves])
            merged = np.where(np.less(*firsts[0]), *firsts[-1])
            merged = merged if len(firsts) > 1 else 1 - (1 - merged) ** 2
            return self._by_row(fine, halves[1], merged)

        return event.draw(uniform, True)
