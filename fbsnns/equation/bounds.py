"""The bounds on a control. Either side may read the state."""

import dataclasses
from collections.abc import Mapping
from typing import Any

import numpy as np
import tensorflow as tf

from fbsnns.backend import validation
from fbsnns.equation.functions import UserFunction
from fbsnns.equation.names import numbered
from fbsnns.equation.parameters import Parameters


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
        given, labels = (None, None) if given is None else given, numbered("control", controls)
        _refuse_pairs(given, controls)
        if not (isinstance(given, list | tuple) and len(given) == 2 and any(map(callable, given))):
            return cls(validation.box("bounds", given, controls, labels, infinite=True))
        functions = [
            UserFunction(f"bounds[{i}]", side, probe, controls, family) if callable(side) else None
            for i, side in enumerate(given)
        ]
        sides = [
            function(np.zeros((1, 1)), x0[None]).numpy()[0] if function else side
            for function, side in zip(functions, given, strict=True)
        ]
        start = validation.box("bounds, at x0,", sides, controls, labels, infinite=True)
        return cls(start, *functions)

    @property
    def functions(self) -> list[UserFunction]:
        return [side for side in (self.low, self.high) if side]

    @property
    def finite(self) -> bool:
        return bool(np.isfinite(self.start).all())

    @property
    def free(self) -> bool:
        return not self.functions and bool(np.isinf(self.start).all())

    def at(self, t: tf.Tensor, x: tf.Tensor) -> list[tf.Tensor]:
        """The low and the high side, each (n, m)."""
        sides = zip((self.low, self.high), self.start, strict=True)
        return [function(t, x) if function else tf.zeros_like(t) + at for function, at in sides]

    def clip(self, t: tf.Tensor, x: tf.Tensor, control: tf.Tensor) -> tf.Tensor:
        low, high = self.at(t, x)
        return tf.minimum(tf.maximum(control, low), high)

    def require_ordered(self, t: tf.Tensor, x: tf.Tensor) -> None:
        low, high = map(np.asarray, self.at(t, x))
        if self.functions and (crossed := np.argwhere(low > high)).size:
            row, i = crossed[0]
            state = np.array2string(x[row].numpy(), precision=4, threshold=6)
            raise ValueError(
                f"bounds is crossed at t = {float(t[row, 0]):.4g}, x = {state}: the low bound of "
                f"control {i + 1} is {low[row, i]:.4g}, above its high bound, {high[row, i]:.4g}."
            )


def _refuse_pairs(given: Any, controls: int) -> None:
    """With two controls, SciPy's list with a pair for each would pass for (low, high)."""
    if controls != 2 or not isinstance(given, list | tuple):
        return
    if [isinstance(side, list | tuple) and len(side) for side in given] != [2, 2]:
        return
    like_scipy = isinstance(given, list) and all(isinstance(side, tuple) for side in given)
    if like_scipy or list(given[0]) == list(given[1]) != [None, None]:
        raise ValueError(
            f"bounds is (low, high), but {given} looks like a pair for each control. If it is, "
            f"write bounds={tuple(map(list, zip(*given, strict=True)))}."
        )
