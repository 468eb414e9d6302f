"""How soon the drift carries all paths away from a kink on which they start.

Let the kink's argument have the drift m and the variance v in unit time. Paths that start within
v / m of the kink can reach it for the time v / m², and then never again. If an event acts at any
instant, that time and that distance decide u at the start, however long the horizon is.
"""

import dataclasses

import numpy as np
import tensorflow as tf

from fbsnns.analysis.kinks import Kink, Kinks
from fbsnns.analysis.softening import column, soften

_BRIEF = 1 / 25  # Of the horizon. A longer time has steps of its own on an even grid.
_BRIEFEST = 1e-5  # Below it, there is as good as no noise, and u has a plain kink.
_WITHIN_REACH = 3  # In units of v / m. From there, a path has the chance e⁻⁶ to reach the kink.


def find(found: Kinks, starts: np.ndarray, ends: np.ndarray) -> tuple[float, Kinks]:
    """The least such time as a share of the horizon, or else 0, from the paths' points (n, d).

    And the kinks, of which the network then sees those that have such a time in units of v / m.
    """
    shares, zoomed = [], {}

    def record(kinks: list[Kink], a: tf.Tensor) -> tuple[tf.Tensor, tf.Tensor]:
        first, last = np.split(a.numpy(), 2)
        drift, variance = np.abs(np.nanmean(last - first, 0)), np.nanvar(last - first, 0)
        share, distance = variance / drift**2, variance / drift
        brief = (share > _BRIEFEST) & (share < _BRIEF)
        brief &= np.nanmedian(np.abs(first), 0) < _WITHIN_REACH * distance
        shares.extend(share[brief])
        both = np.where(brief, [0 * drift, distance], [column(kinks, f) for f in ("mean", "scale")])
        edges = np.cumsum([len(kink.spread) for kink in kinks])[:-1]
        for kink, (mean, scale) in zip(kinks, np.split(both, edges, 1), strict=True):
            zoomed[kink.node] = kink._replace(mean=mean.tolist(), scale=scale.tolist())
        return a, tf.constant(1e-100, a.dtype)

    soften(found, tf.constant(np.vstack([starts, ends])), record, lambda _, a: tf.reduce_max(a, -1))
    kinks = [zoomed.get(kink.node, kink) for kink in found.kinks]
    return float(min(shares, default=0)), dataclasses.replace(found, kinks=kinks)
