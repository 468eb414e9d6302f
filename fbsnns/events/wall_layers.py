"""The form of u at a reflecting wall.

A payoff whose slope does not meet the wall's condition leaves a layer there, as wide as the noise
has spread since T. With δ a face's distance and s that width, u gains terms

    s ψ(δ / s) · net,    where ψ(ξ) = φ(ξ) − ξΦ(−ξ),

at three widths. The condition itself is one more residual. Beyond a wall, u is its value at the
point to which the wall pushes, plus what that pays.
"""

import dataclasses
from typing import ClassVar

import numpy as np
import tensorflow as tf

from fbsnns.analysis.softening import ramp
from fbsnns.backend.derivatives import Field
from fbsnns.backend.graphs import Graph
from fbsnns.equation.equation import Equation
from fbsnns.equation.event import Pilot
from fbsnns.equation.functions import UserFunction
from fbsnns.equation.wrapper import (
    Context,
    Continuation,
    ContractFeatures,
    Draft,
    Wrapper,
    Wrapping,
)
from fbsnns.events.faces import geometry, is_smooth_field, smooth_faces

# So far beyond a wall, in the faces' deviations, u goes on smoothly, so a difference may span it.
SKIN = 2e-3
_WIDTHS = np.array([1.0, 0.4, 2.5])
_GAIN = 3  # The outputs start small, and a layer can be as steep as u.
_LEAST_REACH = 0.3  # Of a face's deviation, where the noise hardly moves it.
_NUMBERS = 2**23  # The memory for the faces' gradients at the pilot's points.


@dataclasses.dataclass(frozen=True)
class WallLayers(Wrapper):
    """Stored models know these fields by their names."""

    faces: Field  # (n, k), and smooth.
    pushed: Field  # (n, d + 1): the point to which the walls push, and what that pays.
    reach: np.ndarray  # (k,): how far the noise moves each face's value by T.
    mean: np.ndarray  # (k,): of the faces' values.
    spread: np.ndarray  # Their standard deviation.

    key: ClassVar[str] = "walls"
    rank: ClassVar[int] = 0

    @classmethod
    def measured(
        cls, equation: Equation, given: UserFunction, pushed: Field, pilot: Pilot
    ) -> ContractFeatures:
        faces, (t, x) = smooth_faces(equation, given, pilot), pilot.thinned().points()
        rows = slice(None, None, max(1, x.shape.num_elements() * given.shape[0] // _NUMBERS))
        t, x = t[rows], x[rows]
        values, variance, _ = (v.numpy() for v in geometry(equation, faces, t, x, 0 * t))
        reach, spread = np.sqrt(np.nanmean(variance, 0) * equation.horizon), np.nanstd(values, 0)
        spread = np.where(spread > 0, spread, np.where(reach > 0, reach, 1))
        specs = [tf.TensorSpec((None, width), "float64") for width in (1, equation.dim)]
        reach = np.maximum(reach, _LEAST_REACH * spread)
        layers = cls(faces, Graph.trace(pushed, specs), reach, np.nanmean(values, 0), spread)
        smooth = is_smooth_field(faces, t.numpy(), x.numpy(), pilot.scale, equation.horizon, True)
        # The pushes that the pilot's paths would need to undo one deviation of each state.
        further = x + pilot.scale * np.random.default_rng(0).normal(size=x.shape)
        gap = float(np.sqrt(np.nanmean(pushed(t, further).numpy()[:, -1] ** 2)))
        return ContractFeatures(
            (layers,), 4 * gap, "" if smooth else "its walls have a kink or a jump"
        )

    @property
    def gains(self) -> list[float]:
        return [0.5 / len(self.reach) ** 0.5] * (2 * len(self.reach))

    def outputs(self, damps: bool) -> int:
        return len(_WIDTHS) * len(self.reach)

    def at(self, context: Context, x: tf.Tensor) -> Wrapping:
        return _Layers(self, context, x)


class _Layers(Wrapping):
    def __init__(self, walls: WallLayers, context: Context, x: tf.Tensor) -> None:
        self._walls, self._context = walls, context
        beyond = tf.reduce_any(walls.faces(context.t, x) < -SKIN * walls.spread, 1, keepdims=True)
        # Inside, a curved face may have no normal, and its derivatives may be NaN.
        t, outer = (tf.where(beyond, each, tf.stop_gradient(each)) for each in (context.t, x))
        back, paid = tf.split(walls.pushed(t, outer), [x.shape[1], 1], 1)
        self.x, self._paid = tf.where(beyond, back, x), tf.where(beyond, paid, tf.zeros_like(paid))
        self._faces = walls.faces(context.t, self.x)
        # In deviations of the face, which is as wide as a layer grows.
        self._width = tf.math.rsqrt((walls.spread / walls.reach) ** 2 / context.to_date + 1)
        self._distance = self._faces / (walls.spread * self._width)

    def features(self, value: tf.Tensor) -> list[tf.Tensor]:
        standard = (self._faces - self._walls.mean) / self._walls.spread
        return [self._context.tamed(standard), 2 * tf.tanh(self._distance / 2) - 1]

    def apply(self, draft: Draft, outputs: tf.Tensor) -> Draft:
        count = len(self._walls.reach)
        widths = tf.zeros_like(outputs) + np.repeat(_WIDTHS, count)
        shapes = ramp(-tf.tile(self._distance, (1, len(_WIDTHS))), widths)
        layers = tf.tile(self._width, (1, len(_WIDTHS))) * shapes * outputs
        total = _GAIN / count**0.5 * tf.reduce_sum(layers, 1, keepdims=True)
        return draft.with_value(draft.continuation.value + self._context.scale * total)

    def extend(self, continuation: Continuation) -> Continuation:
        return continuation._replace(value=continuation.value + self._paid)
