"""A trained model at any number of points, checked and in batches."""

import warnings
from collections.abc import Callable
from typing import Any

import numpy as np
import tensorflow as tf

from fbsnns.backend import compilation, validation
from fbsnns.backend.derivatives import Jet
from fbsnns.backend.precision import strict_arithmetic
from fbsnns.checks.coverage import Coverage
from fbsnns.training.model import FBSNN


class Evaluator:
    def __init__(self, model: FBSNN, coverage: Coverage) -> None:
        self.model, self.coverage = model, coverage
        self._graphs: dict[str, Callable[..., Any]] = {}

    def points(self, t: Any, x: Any, warn: bool = True) -> tuple[np.ndarray, np.ndarray]:
        dim, horizon = self.model.u.dim, self.model.u.horizon
        t, x = validation.array("t", t), validation.array("x", x)
        if x.ndim < 2 and (dim == 1 or x.size == dim):
            x = x.reshape(-1, dim)
        if x.ndim != 2 or x.shape[1] != dim:
            raise ValueError(f"x must have shape (n, {dim}) or ({dim},), got {x.shape}.")
        if t.shape[1:] not in ((), (1,)) or (t.size != len(x) and 1 not in (t.size, len(x))):
            raise ValueError(
                f"t must be a number or have shape ({len(x)},) or ({len(x)}, 1), got {t.shape}."
            )
        late = ~validation.within_horizon(t, horizon)
        if late.any():
            raise ValueError(f"t must lie in [0, {horizon}], got {t[late][0]}.")
        n = len(x) if t.size == 1 else t.size
        t = np.broadcast_to(t.reshape(-1, 1), (n, 1)).clip(0, horizon)
        x = x if len(x) == n else np.repeat(x, n, 0)
        if warn and (far := self.far(t, x)):
            warnings.warn(far_message(far, n), RuntimeWarning, stacklevel=3)
        return t, x

    def far(self, t: np.ndarray, x: np.ndarray) -> int:
        return int(self.coverage.outside(t[:, 0] / self.model.u.horizon, x).sum())

    def outputs(self, t: np.ndarray, x: np.ndarray) -> dict[str, np.ndarray]:
        return self.apply("outputs", lambda t, x: self.model.call((t, x)), t, x)

    def hessians(self, t: np.ndarray, x: np.ndarray, diagonal: bool) -> np.ndarray:
        form = "diagonal" if diagonal else "full"
        size = 8.0 * x.size * (1 if diagonal else x.shape[1])
        validation.memory(f"The Hessians of {len(x):,} points", size, "Use diagonal=True.")
        return self.apply(form, lambda t, x: Jet(self.model.u, t, x).hessian(form), t, x)

    def apply(self, name: str, function: Callable[..., Any], t: np.ndarray, x: np.ndarray) -> Any:
        """A function of (t, x) on any number of points, in batches, traced once."""
        dtype, dim = self.model.dtype, x.shape[1]
        if name not in self._graphs:
            specs = [tf.TensorSpec((None, width), dtype) for width in (1, dim)]
            self._graphs[name] = compilation.as_graph(function, input_signature=specs)
        size = int(np.clip(2**21 // dim, 1, 8192))
        with strict_arithmetic():
            batches = [
                self._graphs[name](t[i : i + size].astype(dtype), x[i : i + size].astype(dtype))
                for i in range(0, max(len(x), 1), size)
            ]
        return tf.nest.map_structure(lambda *parts: np.concatenate(parts), *batches)


def far_message(far: int, total: int) -> str:
    return (
        f"{far:,} of {total:,} points lie far from where training went, and u is not reliable "
        "there. Give the problem a `region` that holds them, and solve again."
    )
