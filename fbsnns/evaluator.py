"""A stored u at any number of points, checked and in batches."""

import functools
import warnings
from collections.abc import Callable, Mapping
from typing import Any

import numpy as np
import tensorflow as tf
from numpy.typing import ArrayLike

from fbsnns.backend import compilation, devices, validation
from fbsnns.backend.derivatives import Jet
from fbsnns.backend.precision import strict_arithmetic
from fbsnns.checks.coverage import Coverage
from fbsnns.equation.points import checked_points
from fbsnns.value.function import ValueFunction
from fbsnns.value.outputs import first_order, outputs

MISSING = {
    "control": "Only the solution of a ControlProblem has a policy.",
    "stop": "Only the solution of a problem with `exercise` has a rule for stopping.",
}


class Evaluator:
    def __init__(self, u: ValueFunction, coverage: Coverage) -> None:
        self.u, self.coverage = u, coverage
        self._graphs: dict[str, Callable[..., Any]] = {}

    def points(
        self, t: ArrayLike, x: ArrayLike, parameters: Mapping[str, ArrayLike], warn: bool = True
    ) -> tuple[np.ndarray, np.ndarray]:
        """A user's arguments as t (n, 1), and x (n, d) with the parameters after it."""
        facts = self.u.facts
        dim, family = facts.states, facts.parameters
        t, x = checked_points(t, x, parameters, facts.names, dim, facts.last_time, family)
        if warn:
            family.warn_outside(x[:, dim:])
            stray = family.outside(x[:, dim:]).any(1)  # Those have had their warning.
            if far := int((~self.reliable(t, x) & ~stray).sum()):
                warnings.warn(far_message(far, len(x)), RuntimeWarning, stacklevel=3)
        return t, x

    def reliable(self, t: np.ndarray, x: np.ndarray) -> np.ndarray:
        return self.apply("reliable", functools.partial(self.coverage.reliable, self.u), t, x)[:, 0]

    def outputs(self, t: np.ndarray, x: np.ndarray) -> dict[str, np.ndarray]:
        return self.apply("outputs", functools.partial(outputs, self.u, self.u.facts), t, x)

    def slopes(self, t: np.ndarray, x: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The derivative in t, (n, 1), and those in the states and then in the parameters."""
        return self.apply("slopes", lambda t, x: first_order(self.u, t, x)[1:], t, x)

    def output(self, name: str, t: np.ndarray, x: np.ndarray) -> np.ndarray:
        """One of the outputs that only some models have."""
        outputs = self.outputs(t, x)
        if name not in outputs:
            raise ValueError(MISSING[name])
        return outputs[name]

    def hessians(self, t: np.ndarray, x: np.ndarray, diagonal: bool) -> np.ndarray:
        form = "diagonal" if diagonal else "full"
        size = 8.0 * x.size * (1 if diagonal else x.shape[1])
        validation.memory(f"The Hessians of {len(x):,} points", size, "Use diagonal=True.")
        whole = self.apply(form, lambda t, x: Jet(self.u, t, x).hessian(form), t, x)
        d = self.u.facts.states
        return whole[:, :d] if diagonal else whole[:, :d, :d]

    def apply(self, name: str, function: Callable[..., Any], t: np.ndarray, x: np.ndarray) -> Any:
        """A function of (t, x) on any number of points, in batches, traced once."""
        dtype, dim = self.u.dtype, x.shape[1]
        if name not in self._graphs:
            specs = [tf.TensorSpec((None, width), dtype) for width in (1, dim)]
            self._graphs[name] = compilation.as_graph(function, input_signature=specs)
        size = int(np.clip(2**21 // dim, 1, 8192)) * devices.batch_factor()
        with strict_arithmetic():
            batches = [
                self._graphs[name](t[i : i + size].astype(dtype), x[i : i + size].astype(dtype))
                for i in range(0, max(len(x), 1), size)
            ]
        return tf.nest.map_structure(lambda *parts: np.concatenate(parts), *batches)


def far_message(far: int, total: int, outcome: str = "") -> str:
    return (
        f"{far:,} of {total:,} points lie far from where training went, and the network is not "
        f"reliable there. {outcome}Give the problem a `region` or ranges that hold them, and solve "
        "again."
    )
