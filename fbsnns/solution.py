"""What `solve` and `load` return."""

import functools
import warnings
from collections.abc import Callable
from typing import Any

import numpy as np
import pandas as pd
import tensorflow as tf
from matplotlib.axes import Axes

from fbsnns import accuracy, graphs, plots, validation
from fbsnns.coverage import Coverage
from fbsnns.derivatives import Jet, gradient_drift
from fbsnns.model import FBSNN
from fbsnns.verification import Verdict


class Solution:
    """A trained u(t, x), and how far to trust it.

    In every method, `t` is a number, (n,) or (n, 1), and `x` is (n, d) or one point (d,).

    Attributes:
        y0: u(0, x0).
        y0_error: A 95% bound on the absolute error of `y0`, found without `exact`.
        error_parts: The terms whose sum is `y0_error`, by their source.
        converged: Whether the run can be trusted.
        reason: If not, why, and what to try next.
        rollout: For a control problem, the policy's `cost` and its `standard_error`.
        history: The loss and Y0 at the end of each epoch.
        model: The `FBSNN`.
    """

    def __init__(
        self, model: FBSNN, verdict: Verdict, history: pd.DataFrame, coverage: Coverage
    ) -> None:
        self.model, self.history = model, history
        self.y0, self.y0_error, self.error_parts = verdict.y0, verdict.error, verdict.parts
        self.converged, self.reason = verdict.reason is None, verdict.reason
        self.rollout = verdict.rollout
        self._coverage = coverage
        self._graphs: dict[str, Callable[..., Any]] = {}

    def __repr__(self) -> str:
        lines = [
            f"Y0 = {self.y0:.8g} ± {self.y0_error:.2g} (95% bound)",
            "converged" if self.converged else f"NOT CONVERGED. {self.reason}",
            f"{self.model._description()}, {self.model._steps_taken:,} steps taken",
        ]
        if self.rollout:
            cost, error = self.rollout
            lines.insert(1, f"policy's cost = {cost:.8g} ± {error:.2g} (standard error)")
        return "\n".join(lines)

    def value(self, t: Any, x: Any) -> np.ndarray:
        """u, (n,)."""
        return self._apply("u", self.model.u, *self._points(t, x))[:, 0]

    def gradient(self, t: Any, x: Any) -> np.ndarray:
        """Du, (n, d)."""
        return self._outputs(*self._points(t, x))["du"]

    def hessian(self, t: Any, x: Any, diagonal: bool = False) -> np.ndarray:
        """D²u, (n, d, d), or its diagonal, (n, d)."""
        return self._hessian(*self._points(t, x), diagonal)

    def policy(self, t: Any, x: Any) -> np.ndarray:
        """The control a(t, x) of a control problem, (n, m)."""
        if not self.model._blueprint.policy:
            raise ValueError("Only the solution of a ControlProblem has a policy.")
        return self._outputs(*self._points(t, x))["control"]

    def paths(self, paths: int = 100, steps: int = 50, seed: int = 0) -> "Trajectories":
        """Fresh paths from x0, on an even grid. Training used none of them."""
        return Trajectories(self, self.model._sample(paths, steps, seed))

    def errors(self, paths: int = 100, steps: int = 50, seed: int = 0) -> pd.DataFrame:
        """The statistics of the relative error against `exact`, at each time of fresh paths."""
        along = self.model._sample(paths, steps, seed)
        return accuracy.error_statistics(self.model._require_problem(), along)

    def plot_paths(self, ax: Axes | None = None, paths: int = 5, seed: int = 0) -> Axes:
        """Y on fresh paths, beside the exact Y where there is one."""
        along, problem = self.paths(paths, seed=seed), self.model._require_problem()
        exact = accuracy.exact_along(problem, along.t, along.x) if problem.exact else None
        return plots.paths(plots.axis(ax), along.t, along.y, exact)

    def plot_slice(
        self, ax: Axes | None = None, coordinate: int = 0, t: float | None = None
    ) -> Axes:
        """u and its derivative along one coordinate through x0, by default halfway to T."""
        u, x0, seen = self.model.u, self.model._blueprint.x0, self._coverage
        i = validation.integer("coordinate", coordinate, 0, u.dim - 1)
        times, x = self._points(u.horizon / 2 if t is None else t, np.tile(x0, (201, 1)), False)
        span = seen.span(times[0] / u.horizon)[0]
        x[:, i] = seen.center[span, i] + seen.spread[span, i] * np.linspace(-2, 2, len(x))
        out = self._outputs(times, x)
        return plots.section(plots.axis(ax), x[:, i], out["u"], out["du"][:, i], i, times[0, 0])

    def plot_history(self, ax: Axes | None = None) -> Axes:
        """The loss and Y0 over training."""
        return plots.history(plots.axis(ax), self.history)

    def plot_errors(self, ax: Axes | None = None) -> Axes:
        """The relative error over time. It needs `exact`."""
        table = self.errors()
        return plots.errors(plots.axis(ax), table)

    def _points(self, t: Any, x: Any, warn: bool = True) -> tuple[np.ndarray, np.ndarray]:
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
        if warn and (far := self._far(t, x)):
            warnings.warn(far_message(far, n), RuntimeWarning, stacklevel=3)
        return t, x

    def _far(self, t: np.ndarray, x: np.ndarray) -> int:
        return int(self._coverage.outside(t[:, 0] / self.model.u.horizon, x).sum())

    def _outputs(self, t: np.ndarray, x: np.ndarray) -> dict[str, np.ndarray]:
        return self._apply("outputs", lambda t, x: self.model.call((t, x)), t, x)

    def _hessian(self, t: np.ndarray, x: np.ndarray, diagonal: bool) -> np.ndarray:
        form = "diagonal" if diagonal else "full"
        size = 8.0 * x.size * (1 if diagonal else x.shape[1])
        validation.memory(f"The Hessians of {len(x):,} points", size, "Use diagonal=True.")
        return self._apply(form, lambda t, x: Jet(self.model.u, t, x).hessian(form), t, x)

    def _apply(self, name: str, function: Callable[..., Any], t: np.ndarray, x: np.ndarray) -> Any:
        """A function of (t, x) on any number of points, in batches, traced once."""
        dtype, dim = self.model.dtype, x.shape[1]
        if name not in self._graphs:
            specs = [tf.TensorSpec((None, width), dtype) for width in (1, dim)]
            self._graphs[name] = graphs.as_graph(function, input_signature=specs)
        size = int(np.clip(2**21 // dim, 1, 8192))
        with graphs.strict_arithmetic():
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


class Trajectories:
    """The paper's processes on fresh paths, as NumPy arrays.

    Attributes:
        t: (steps + 1,).
        x: X, (paths, steps + 1, d).
        y: Y = u, (paths, steps + 1).
        z: Z = Du, (paths, steps + 1, d).

    The others cost more, and are computed when first read.
    """

    def __init__(self, solution: Solution, sample: accuracy.Sample) -> None:
        self.t, self.x, self.y, self.z = sample
        self._solution = solution
        self._points = np.tile(self.t, len(self.x))[:, None], self.x.reshape(-1, self.x.shape[2])

    def _shaped(self, values: np.ndarray) -> np.ndarray:
        return values.reshape(*self.y.shape, *values.shape[1:])

    @functools.cached_property
    def gamma(self) -> np.ndarray:
        """Γ = D²u, (paths, steps + 1, d, d)."""
        return self._shaped(self._solution._hessian(*self._points, diagonal=False))

    @functools.cached_property
    def a(self) -> np.ndarray:
        """A, with dZ = A dt + Γ dX, (paths, steps + 1, d)."""
        model = self._solution.model
        diffusion = model._require_problem().diffusion

        def drift(t: tf.Tensor, x: tf.Tensor) -> tf.Tensor:
            return gradient_drift(model.u, t, x, diffusion(t, x, model.u(t, x)), diffusion.motions)

        return self._shaped(self._solution._apply("a", drift, *self._points))

    @functools.cached_property
    def control(self) -> np.ndarray:
        """The control of a control problem, (paths, steps + 1, m)."""
        return self._shaped(self._solution.policy(*self._points))
