"""Where training went, so that evaluating far from there can warn."""

from typing import NamedTuple

import numpy as np
import tensorflow as tf

from fbsnns.backend import compilation
from fbsnns.equation.equation import Equation
from fbsnns.methods.ansatz import Ansatz
from fbsnns.paths import events
from fbsnns.paths.linearization import NATURAL, Steering
from fbsnns.paths.noise import Noise, Purpose
from fbsnns.paths.stepping import as_controlled, grid, guide, mixed_dial, simulate
from fbsnns.paths.survey import survey

_SPANS = 10


class Coverage(NamedTuple):
    """For each tenth of the horizon, a box (10, d) around the paths and a radius (10,) in it."""

    low: np.ndarray
    high: np.ndarray
    center: np.ndarray
    spread: np.ndarray
    radius: np.ndarray

    @classmethod
    def of(cls, equation: Equation, u: Ansatz) -> "Coverage":
        refinement = u.form.blueprint.refinement
        steps = 2 * _SPANS * refinement
        n = int(np.clip(2**23 // (steps * equation.dim ** (1 + bool(equation.hessian))), 32, 512))
        noise = Noise(0, Purpose.SURVEY, u.dtype)
        start = noise.starts(equation, n)
        steering = Steering(tf.minimum(mixed_dial(noise.uniform(n, 1)), NATURAL), u.x_scale)
        times = grid(equation.horizon, steps, n, u.dtype)
        times, places = survey(equation).timeline.with_breaks(times, 64)
        increments = noise.normal(len(times) - 1, n, equation.diffusion.motions)
        controlled = as_controlled(equation, start)
        field, steering = guide(equation, u.waiting, bool(controlled)), controlled or steering
        luck = events.luck(equation, noise, len(times) - 1, n, boosted=True)
        run = compilation.as_graph(
            lambda: simulate(equation, field, times, start, increments, steering, luck).x
        )
        x = run().numpy()[places[:: 2 * refinement, 0].numpy()].astype(np.float64)
        x = np.where(np.isfinite(x), x, equation.x0)
        x = np.concatenate([x[:-1], x[1:]], 1)
        center, floor = x.mean(1), 1e-4 * u.x_scale.numpy()
        below, above = center - x.min(1) + floor, x.max(1) - center + floor
        # Fresh paths must not warn, so the margin is widest on the side of a heavy tail.
        margin = 1.6 * np.maximum(np.stack([below / above, above / below]), 1) ** 0.5
        spread = x.std(1) + floor
        radius = 1.6 * _distance(x, center[:, None], spread[:, None]).max(1)
        return cls(center - margin[0] * below, center + margin[1] * above, center, spread, radius)

    @staticmethod
    def span(share: np.ndarray) -> np.ndarray:
        return np.minimum((share * _SPANS).astype(int), _SPANS - 1)

    def outside(self, share: np.ndarray, x: np.ndarray) -> np.ndarray:
        """Which of the points x (n, d), at shares (n,) of the horizon, lie far from all paths."""
        span = self.span(share)
        beyond = ((x < self.low[span]) | (x > self.high[span])).any(1)
        return beyond | (_distance(x, self.center[span], self.spread[span]) > 1 + self.radius[span])


def _distance(x: np.ndarray, center: np.ndarray, spread: np.ndarray) -> np.ndarray:
    return np.sqrt((((x - center) / spread) ** 2).mean(-1))
