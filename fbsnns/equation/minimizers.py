"""The search for a control, from several starts, where its cost is not proved convex."""

from typing import NamedTuple

import numpy as np
import tensorflow as tf
from scipy.stats import qmc

from fbsnns.backend.compilation import as_graph
from fbsnns.equation.newton import MOST_STEPS, RUNAWAY, Descents, descend, least
from fbsnns.equation.objective import Objective, joined, parted

_DENSE = 16  # With more controls, Newton's model of a cost that is not quadratic is diagonal.
_RACE = 6  # Steps, after which a descent that is behind another need not go on.
_DECADES = 8  # The survey tries controls from 1e-8 to 1e8.
_REACH = 3  # Without bounds, the policy tries controls up to sinh(3) = 10 typical sizes.
_DISTINCT = 1e-2  # Two minima are different if they are this share of their size apart.
# For the survey and for the policy: the memory at a point, the starts, and the groups of them.
_SURVEY_NUMBERS, _SURVEY_STARTS, _SURVEY_DESCENTS = 2**15, 2048, 8
_NUMBERS, _STARTS, _DESCENTS = 2**12, 32, 2


class Search(NamedTuple):
    """For a cost that is not proved convex: Newton descents from several starts at each point.

    The first start is the admissible control nearest to zero. The others are scanned by their cost
    alone, in `groups` of equal size, and a descent leaves from the best of each group. With no
    groups there is one descent, from the best start of all.
    """

    offsets: np.ndarray  # (starts, m): from the first start.
    shares: np.ndarray  # (starts, m): of the range between finite bounds, or NaN for the offset.
    groups: int
    unit: np.ndarray  # (m,): each control's typical size.
    dense: bool  # Whether Newton's model has a full Hessian, or only a diagonal.

    @classmethod
    def surveyed(cls, trials: Objective, is_quadratic: bool) -> tuple["Search", np.ndarray]:
        """One that starts from what a thorough search finds at trial points, and those minimisers.

        The survey also decides what is worth its time: several descents only if it has met several
        minima, and a full Hessian only if it has met a coupling. If it is wrong, the check's own
        search measures what is left.
        """
        m = trials.low.shape[1]
        width = max(m, *(part.shape[1:].num_elements() for part in trials.point))
        thorough = cls._on_all_scales(m, width, is_quadratic)
        ends = as_graph(lambda: thorough.descents(trials, MOST_STEPS))()
        found, minima = ends.best().numpy(), ends.control.numpy()
        wells = found - trials.clip(tf.zeros_like(found)).numpy()
        wells = np.vstack([wells[(np.abs(found) < RUNAWAY).all(1)], np.zeros(m)])
        unit = np.array([np.median(v[v > 0]) if v.any() else 1 for v in np.abs(wells.T)])
        apart = (np.abs(minima - found) > _DISTINCT * (np.abs(found) + unit)).any(2)
        groups = _DESCENTS if (apart & ends.settled.numpy()[..., 0]).any() else 0
        coupled = thorough.dense and (is_quadratic or np.triu(ends.hessian, 1).any())

        count = max(2, min(_STARTS, _NUMBERS // width) // 2)
        wells = _far_apart(np.arcsinh(wells / unit), count)
        # The other half lie evenly in the box, from corner to corner, or else around zero.
        even = qmc.Halton(m, scramble=m > 1, seed=0).random(count - 2)
        even = np.vstack([np.zeros(m), np.ones(m), even])
        places = np.vstack([wells, _REACH * (2 * even - 1)])
        shares, order = np.vstack([np.nan * wells, even]), np.argsort(places.sum(1))
        return cls(unit * np.sinh(places[order]), shares[order], groups, unit, coupled), found

    @classmethod
    def _on_all_scales(cls, m: int, width: int, is_quadratic: bool) -> "Search":
        """Its starts are spread over sixteen decades, so it needs to know no scale."""
        rng, groups = np.random.default_rng(0), 1 if is_quadratic else _SURVEY_DESCENTS
        count = groups * max(2, min(_SURVEY_STARTS, _SURVEY_NUMBERS // width) // groups)
        # Some starts have one scale for all controls, and others a scale for each.
        scatter = rng.choice([0, 1, 3] if m > 1 else [0], (count, 1)) * rng.normal(size=(count, m))
        decades = np.minimum(np.linspace(-_DECADES, _DECADES, count)[:, None] + scatter, _DECADES)
        offsets = rng.choice([-1, 1], (count, m)) * 10**decades
        shares = np.where(np.arange(count)[:, None] % 3, np.nan, rng.uniform(size=(count, m)))
        return cls(offsets, shares, groups, np.ones(m), m > 1 and (m <= _DENSE or is_quadratic))

    @property
    def copies(self) -> int:
        """The most controls that it tries at one point in one call."""
        each = 1 + (len(self.unit) if self.dense else 1)
        return max(len(self.offsets), (1 + self.groups) * each)

    def __call__(self, cost: Objective) -> tf.Tensor:
        """The least of the minima that it finds, (n, m)."""
        return self.descents(cost, _RACE).best()

    def descents(self, cost: Objective, race: int) -> Descents:
        first, width = cost.clip(tf.zeros_like(cost.low)), cost.high - cost.low
        starts = cost.clip(first + self.offsets[:, None])
        in_box = cost.low + self.shares[:, None] * width
        starts = tf.where(tf.math.is_finite(in_box), in_box, starts)
        values = parted(cost.tiled(len(self.offsets))(joined(starts)), len(self.offsets))
        # The offset zero is among the starts, so a single group needs no descent beside it.
        parts = (tf.split(each, self.groups or 1) for each in (starts, values))
        starts = tf.stack([first] * bool(self.groups) + list(map(least, *parts)))
        radius = tf.minimum(2 * tf.maximum(tf.abs(starts - first), self.unit), width)
        return descend(cost, starts, radius, self.dense, race)


def _far_apart(points: np.ndarray, count: int) -> np.ndarray:
    """From the last point on, each next one is the furthest from those before it."""
    chosen = [points[-1]]
    while len(chosen) < count:
        distances = np.abs(points[:, None] - np.array(chosen)).max(2).min(1)
        chosen.append(points[distances.argmax()])
    return np.array(chosen)
