"""A Dirichlet boundary as a model stores it, measured on pilot paths. `corners` has its form."""

import dataclasses
import functools
from typing import ClassVar

import numpy as np
import tensorflow as tf

from fbsnns.backend.derivatives import ZERO, Field, dot
from fbsnns.backend.graphs import Graph
from fbsnns.backend.tables import count_up_to
from fbsnns.equation.equation import Equation
from fbsnns.equation.event import Pilot
from fbsnns.equation.times import SAME_TIME
from fbsnns.equation.wrapper import (
    Context,
    ContractFeatures,
    Wrapper,
    Wrapping,
)
from fbsnns.events.corners import OUTPUTS, Corner, Corners
from fbsnns.events.faces import geometry, is_smooth_field
from fbsnns.events.pieces import Pieces

# The faces' factors multiply. Past this many, their outputs shrink, so that a step of training
# moves the product no further.
_FEW_FACES = 4
_MOST_PROJECTED = 8  # Faces. Each costs a gradient and two calls of the boundary's value.
_NEAREST = 20  # One pilot point in this many counts as near a face.
_SILENT = 1e-6  # Noise below this share of a face's range is rounding.
_LEAST_WIDTH = 1e-2  # A width is at least this share of the next larger one, so never zero.
_NUMBERS = 2**23  # The memory for the faces' gradients at the pilot's points.


@dataclasses.dataclass(frozen=True)
class DirichletBoundary(Wrapper):
    """Stored models know these fields by their names."""

    faces: Field  # (n, k)
    boundary: Field  # u on and beyond the faces.
    extension: Field  # Smooth inside, and u's limit at the faces.
    reach: np.ndarray  # (k,): how far the noise moves each face's value by T.
    mean: np.ndarray  # (k,): of the faces' values inside.
    spread: np.ndarray  # Their standard deviation.
    start: np.ndarray  # Their values at x0.
    is_cap: bool = False  # Of a reward. Paths go on beyond it, but the holder stops.
    gain: float = 1.0  # On the outputs for each face.
    # Those of `Pieces`, if anything steps in time. The four arrays above are then of the pieces.
    table: np.ndarray | None = None
    rebate_steps: np.ndarray | None = None
    horizon: float = 0.0

    key: ClassVar[str] = "edge"
    rank: ClassVar[int] = 1
    constrains: ClassVar[bool] = True
    state_gain: ClassVar[float] = 0.025

    @classmethod
    def measured(
        cls,
        equation: Equation,
        faces: Field,
        boundary: Field,
        payment: Field,
        pilot: Pilot,
        is_cap: bool = False,
        pieces: Pieces | None = None,
    ) -> ContractFeatures:
        """`payment` is u's limit at the faces from inside, which may be above `boundary`."""
        horizon, whole = equation.horizon, faces
        if pieces:
            faces = functools.partial(pieces.values, whole, horizon=horizon)
        start = faces(tf.zeros((1, 1), "float64"), tf.constant(equation.x0[None])).numpy()[0]
        t, x = pilot.thinned().points()
        rows = slice(None, None, max(1, x.shape.num_elements() * len(start) // _NUMBERS))
        t, x = t[rows], x[rows]
        g = equation.terminal(x)
        values, variance, _ = (part.numpy() for part in geometry(equation, faces, t, x, g))
        reach, silent = _reach(values, variance, np.abs(start), horizon)
        inside = (whole(t, x).numpy() > 0).all(1)

        def smooth(function: Field) -> bool:
            points = t.numpy()[inside], x.numpy()[inside]
            return is_smooth_field(function, *points, pilot.scale, horizon, in_time=not pieces)

        extension, roughness = payment, "" if smooth(faces) else "its domain has a kink or a jump"
        if not smooth(payment) and len(start) <= _MOST_PROJECTED and not pieces:
            extension = _projected(faces, payment, reach, pilot.scale)
        if not roughness and not smooth(extension):
            roughness = "the value on its boundary has a kink or a jump"
        if silent.any() and (_speeds(equation, faces, t, x, g)[inside][:, silent] <= 0).any():
            roughness = "the noise does not move a face of its domain, and the drift may cross it"
        gap = np.sqrt(np.nanmean((g - extension(t, x)).numpy()[inside] ** 2))
        mean, spread = values[inside].mean(0), np.fmax(values[inside].std(0), _LEAST_WIDTH * reach)
        gain = min(1.0, _FEW_FACES / len(start))
        start = np.where(start > 0, start, reach)  # x0 may lie beyond a piece that begins later.
        wrapper = cls(whole, boundary, extension, reach, mean, spread, start, is_cap, gain)
        if pieces:
            wrapper = dataclasses.replace(wrapper, **pieces._asdict(), horizon=horizon)
        return ContractFeatures((wrapper,), float(np.nan_to_num(gap)), roughness)

    @property
    def pieces(self) -> Pieces | None:
        return None if self.table is None else Pieces(self.table, np.array(self.rebate_steps))

    @property
    def dated(self) -> bool:
        return bool(self.pieces)

    @property
    def gains(self) -> list[float]:
        count = len(self.reach)
        if self.pieces:
            count = 2 * count + 2 * len(self.pieces.steps(self.horizon))
        return [0.5 / count**0.5] * count

    def outputs(self, damps: bool) -> int:
        more = 2 + OUTPUTS * len(self.pieces.rebate_steps) if self.pieces else 0
        return (OUTPUTS + more + damps) * len(self.reach)

    def at(self, context: Context, x: tf.Tensor) -> Wrapping:
        return (Corners if self.pieces else Corner)(self, context, x)

    def collocation_times(self, t: tf.Tensor, margin: float) -> tf.Tensor:
        if not self.pieces:
            return t
        end, length = self._span(t)
        return tf.minimum(t, end - tf.maximum(margin * length, 4 * SAME_TIME * end))

    def residual_weight(self, t: tf.Tensor) -> tf.Tensor | float:
        if not self.pieces:
            return 1.0
        end, length = self._span(t)
        return tf.where(end < self.horizon, tf.sqrt(tf.nn.relu(end - t) / length), tf.ones_like(t))

    def _span(self, t: tf.Tensor) -> list[tf.Tensor]:
        """The end and the length of the time between two steps in which each t lies."""
        assert self.pieces
        steps = self.pieces.steps(self.horizon)
        edges = np.array([0, *steps, self.horizon])
        table = tf.constant(np.stack([edges[1:], np.diff(edges)], 1), t.dtype)
        return tf.split(tf.gather(table, count_up_to(steps, t)[:, 0]), 2, 1)

    def inside(self, t: tf.Tensor, x: tf.Tensor) -> tf.Tensor:
        return tf.reduce_all(self.faces(t, x) > 0, 1, keepdims=True)


def _reach(
    values: np.ndarray, variance: np.ndarray, start: np.ndarray, horizon: float
) -> tuple[np.ndarray, np.ndarray]:
    """The standard deviation by T of each face's value near that face, and which have none.

    Only the drift or a jump takes a path across such a silent face, and u may jump there. Its
    corner is given no width.
    """
    nearest = np.argsort(np.abs(np.nan_to_num(values, nan=np.inf)), 0)[: len(values) // _NEAREST]
    reach = np.sqrt(np.nanmean(np.take_along_axis(variance, nearest, 0), 0) * horizon)
    silent = ~(reach > _SILENT * np.nanstd(values, 0)) & (values <= 0).any(0)
    reach = np.where(reach > 0, reach, _LEAST_WIDTH * start)
    return np.where(silent, _SILENT * start, reach), silent


def _speeds(
    equation: Equation, faces: Field, t: tf.Tensor, x: tf.Tensor, y: tf.Tensor
) -> np.ndarray:
    """How fast each face's value grows along the drift.

    Where that is positive at a silent face, only a jump crosses it, and the PDE needs no boundary
    condition there (Fichera). So the residual alone fixes u.
    """
    drift = equation.coefficients(t, x, y, 0 * x)[0]
    with tf.autodiff.ForwardAccumulator([t, x], [tf.ones_like(t), drift + 0 * x]) as along:
        values = faces(t, x)
    return along.jvp(values, unconnected_gradients=ZERO).numpy()


def _projected(faces: Field, value: Field, reach: np.ndarray, scale: np.ndarray) -> Field:
    """The value at the nearest point of each face, which knows nothing of its kinks inside."""

    def extension(t: tf.Tensor, x: tf.Tensor) -> tf.Tensor:
        with tf.GradientTape(persistent=True, watch_accessed_variables=False) as tape:
            tape.watch(x)
            each = tf.split(faces(t, x) / reach, len(reach), 1)
        total, weights = 0.0, 0.0
        for distance in each:
            slope = tape.gradient(distance, x, unconnected_gradients="zero") * scale
            # The second term keeps the middle of a ball, where the slope is zero, in place.
            length = dot(slope, slope) + 1e-6 * tf.square(distance) + 1e-20
            weight = 1 / (tf.square(distance) + 1e-8) if len(each) > 1 else 1.0
            nearest = x - (distance + 1e-5) * slope * scale / length
            # From afar, the step to a curved face can overshoot to where the value is NaN.
            lost = tf.math.is_nan(value(t, tf.stop_gradient(nearest)))
            total += weight * value(t, tf.where(lost, x, nearest))
            weights += weight
        return total / weights

    return Graph.trace(extension, [tf.TensorSpec((None, w), "float64") for w in (1, len(scale))])
