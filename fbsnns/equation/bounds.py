"""The bounds on a control. Either side may read the state."""

import dataclasses
from collections.abc import Mapping
from typing import Any, TypeAlias

import numpy as np
import tensorflow as tf

from fbsnns.backend import validation
from fbsnns.equation.functions import UserFunction
from fbsnns.equation.parameters import Parameters

Side: TypeAlias = np.ndarray | tf.Tensor


@dataclasses.dataclass(frozen=True)
class Box:
    """The bounds at n points. `start` (2, m) has those at x0, which tell the finite sides."""

    low: Side
    high: Side
    start: np.ndarray

    @property
    def finite(self) -> bool:
        return bool(np.isfinite(self.start).all())

    @property
    def free(self) -> bool:
        fixed = isinstance(self.low, np.ndarray) and isinstance(self.high, np.ndarray)
        return fixed and bool(np.isinf(self.start).all())

    def clip(self, control: tf.Tensor) -> tf.Tensor:
        return tf.minimum(tf.maximum(control, self.low), self.high)


@dataclasses.dataclass(frozen=True, eq=False)
class Bounds:
    start: np.ndarray  # (2, m), at t = 0 and x0.
    low: UserFunction | None = None
    high: UserFunction | None = None

    @classmethod
    def checked(
        cls,
        given: Any,
        controls: int,
        x0: np.ndarray,
        probe: Mapping[str, np.ndarray],
        family: Parameters,
    ) -> "Bounds":
        given = (None, None) if given is None else given
        if not (isinstance(given, list | tuple) and len(given) == 2 and any(map(callable, given))):
            return cls(validation.box("bounds", given, controls, infinite=True))
        functions = [
            UserFunction(f"bounds[{i}]", side, probe, controls, family) if callable(side) else None
            for i, side in enumerate(given)
        ]
        sides = [
            function(np.zeros((1, 1)), x0[None]).numpy()[0] if function else side
            for function, side in zip(functions, given, strict=True)
        ]
        return cls(validation.box("bounds, at x0,", sides, controls, infinite=True), *functions)

    @property
    def functions(self) -> list[UserFunction]:
        return [side for side in (self.low, self.high) if side]

    def at(self, t: tf.Tensor, x: tf.Tensor) -> Box:
        sides = zip((self.low, self.high), self.start, strict=True)
        low, high = (function(t, x) if function else fixed for function, fixed in sides)
        return Box(low, high, self.start)

    def require_ordered(self, t: tf.Tensor, x: tf.Tensor) -> None:
        box = self.at(t, x)
        low, high = np.broadcast_arrays(box.low, box.high)
        if self.functions and (crossed := np.argwhere(low > high)).size:
            row, i = crossed[0]
            state = np.array2string(x[row].numpy(), precision=4, threshold=6)
            raise ValueError(
                f"bounds is crossed at t = {float(t[row, 0]):.4g}, x = {state}: the low bound of "
                f"control {i + 1} is {low[row, i]:.4g}, above its high bound, {high[row, i]:.4g}."
            )
