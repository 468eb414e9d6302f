"""A domain or a boundary's value that steps in time, as pieces that do not.

Each face is cut at its steps. A piece ends in a corner, as a face does at T. Before a piece
begins, u has the smoothed kink that it will leave. So u is continuous across each step.
"""

from typing import NamedTuple

import numpy as np
import tensorflow as tf

from fbsnns.backend.derivatives import Field
from fbsnns.equation.event import Pilot
from fbsnns.equation.times import SAME_TIME

MOST_STEPS = 6  # Each adds outputs for every face. With more, u is left to regression.
_STEP = 1e-4  # A change across a break is a step if it is this share of the function's range.


class Pieces(NamedTuple):
    """Of k faces. `table` (p, 3) has each piece's face, and the times of its start and its end."""

    table: np.ndarray
    rebate_steps: np.ndarray  # The times at which the boundary's value steps.

    @classmethod
    def measured(cls, faces: Field, payment: Field, pilot: Pilot) -> "Pieces":
        """From the pilot's breaks. A piece that is the same at all points ends no path."""
        times, x = pilot.t[:, 0, 0], pilot.thinned().points()[1]
        horizon = times[-1]
        # A bracket may hold another node, so a run of brief steps is one break.
        brief = np.diff(times) < 2 * SAME_TIME * times[1:]
        breaks = times[np.diff(brief, prepend=False, append=False)].reshape(-1, 2).mean(1)

        def steps(function: Field) -> np.ndarray:
            """Whether each entry steps at each break, (breaks, entries)."""
            width = function(0 * x[:, :1], x).shape[1]
            found = np.zeros((len(breaks), width), bool)
            for i, t in enumerate(breaks):
                before, after = (
                    function(0 * x[:, :1] + _beside(t, side), x).numpy() for side in (-1, 1)
                )
                size = np.fmin(np.nanstd(before, 0), np.nanstd(after, 0))
                size += _STEP * np.nanmax(np.abs(before), 0)
                found[i] = (np.abs(after - before) > _STEP * size).any(0)
            return found

        table = []
        for face, own in enumerate(steps(faces).T):
            edges = [0, *breaks[own], horizon]
            for start, end in zip(edges, edges[1:], strict=False):
                values = faces(0 * x[:, :1] + (start + end) / 2, x).numpy()[:, face]
                if not (values == values[0]).all():
                    table.append([face, start, end])
        return cls(np.reshape(table, (-1, 3)), breaks[steps(payment)[:, 0]])

    @property
    def starts(self) -> np.ndarray:
        return self.table[:, 1]

    @property
    def ends(self) -> np.ndarray:
        return self.table[:, 2]

    def steps(self, horizon: float) -> np.ndarray:
        """The times of all steps, in order."""
        times = np.unique([*self.starts, *self.ends, *self.rebate_steps])
        return times[(times > 0) & (times < horizon)]

    def values(self, faces: Field, t: tf.Tensor, x: tf.Tensor, horizon: float) -> tf.Tensor:
        """Each piece's face (n, p), at the time of its own that is nearest to t."""
        found, columns = dict[tuple[float, float], tf.Tensor](), []
        for face, start, end in self.table:
            if (start, end) not in found:
                last = _beside(end, -1) if end < horizon else horizon
                found[start, end] = faces(tf.minimum(tf.maximum(t, _beside(start, 1)), last), x)
            columns.append(found[start, end][:, int(face), None])
        return tf.concat(columns, 1)

    def rebates(
        self, payment: Field, t: tf.Tensor, x: tf.Tensor
    ) -> tuple[tf.Tensor, list[tf.Tensor]]:
        """The payment with its later steps added, which is continuous. And each later step."""
        clear, heights = t, []
        for time in self.rebate_steps:
            before, after = (tf.zeros_like(t) + _beside(time, side) for side in (-1, 1))
            # At the step itself, the user's function may be on either side.
            clear = tf.where(t < time, tf.minimum(clear, before), tf.maximum(clear, after))
            heights.append(tf.cast(t < time, t.dtype) * (payment(after, x) - payment(before, x)))
        return sum(heights, payment(clear, x)), heights


def _beside(time: float, side: int) -> float:
    return time * (1 + side * SAME_TIME / 2)
