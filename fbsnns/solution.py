"""What `solve` and `load` return."""

import functools
from typing import Any

import numpy as np
import pandas as pd
import tensorflow as tf
from matplotlib.axes import Axes

from fbsnns import plots
from fbsnns.backend import validation
from fbsnns.backend.derivatives import gradient_drift
from fbsnns.checks import accuracy
from fbsnns.checks.coverage import Coverage
from fbsnns.checks.verdict import Verdict
from fbsnns.evaluator import Evaluator
from fbsnns.training.model import FBSNN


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
        self.coverage, self.evaluator = coverage, Evaluator(model, coverage)

    def __repr__(self) -> str:
        lines = [
            f"Y0 = {self.y0:.8g} ± {self.y0_error:.2g} (95% bound)",
            "converged" if self.converged else f"NOT CONVERGED. {self.reason}",
            f"{describe(self.model)}, {self.model.progress.count:,} steps taken",
        ]
        if self.rollout:
            cost, error = self.rollout
            lines.insert(1, f"policy's cost = {cost:.8g} ± {error:.2g} (standard error)")
        return "\n".join(lines)

    def value(self, t: Any, x: Any) -> np.ndarray:
        """u, (n,)."""
        return self.evaluator.apply("u", self.model.u, *self.evaluator.points(t, x))[:, 0]

    def gradient(self, t: Any, x: Any) -> np.ndarray:
        """Du, (n, d)."""
        return self.evaluator.outputs(*self.evaluator.points(t, x))["du"]

    def hessian(self, t: Any, x: Any, diagonal: bool = False) -> np.ndarray:
        """D²u, (n, d, d), or its diagonal, (n, d)."""
        return self.evaluator.hessians(*self.evaluator.points(t, x), diagonal)

    def policy(self, t: Any, x: Any) -> np.ndarray:
        """The control a(t, x) of a control problem, (n, m)."""
        if not self.model.blueprint.policy:
            raise ValueError("Only the solution of a ControlProblem has a policy.")
        return self.evaluator.outputs(*self.evaluator.points(t, x))["control"]

    def paths(self, paths: int = 100, steps: int = 50, seed: int = 0) -> "Trajectories":
        """Fresh paths from x0, on an even grid. Training used none of them."""
        return Trajectories(
            self, accuracy.sample(self.model.equation, self.model.u, paths, steps, seed)
        )

    def errors(self, paths: int = 100, steps: int = 50, seed: int = 0) -> pd.DataFrame:
        """The statistics of the relative error against `exact`, at each time of fresh paths."""
        along = accuracy.sample(self.model.equation, self.model.u, paths, steps, seed)
        return accuracy.error_statistics(self.model.require_problem(), along)

    def plot_paths(self, ax: Axes | None = None, paths: int = 5, seed: int = 0) -> Axes:
        """Y on fresh paths, beside the exact Y where there is one."""
        along, problem = self.paths(paths, seed=seed), self.model.require_problem()
        exact = accuracy.exact_along(problem, along.t, along.x) if problem.exact else None
        return plots.paths(plots.axis(ax), along.t, along.y, exact)

    def plot_slice(
        self, ax: Axes | None = None, coordinate: int = 0, t: float | None = None
    ) -> Axes:
        """u and its derivative along one coordinate through x0, by default halfway to T."""
        u, x0, seen = self.model.u, self.model.blueprint.x0, self.coverage
        i = validation.integer("coordinate", coordinate, 0, u.dim - 1)
        times, x = self.evaluator.points(
            u.horizon / 2 if t is None else t, np.tile(x0, (201, 1)), False
        )
        span = seen.span(times[0] / u.horizon)[0]
        x[:, i] = seen.center[span, i] + seen.spread[span, i] * np.linspace(-2, 2, len(x))
        out = self.evaluator.outputs(times, x)
        return plots.section(plots.axis(ax), x[:, i], out["u"], out["du"][:, i], i, times[0, 0])

    def plot_history(self, ax: Axes | None = None) -> Axes:
        """The loss and Y0 over training."""
        return plots.history(plots.axis(ax), self.history)

    def plot_errors(self, ax: Axes | None = None) -> Axes:
        """The relative error over time. It needs `exact`."""
        table = self.errors()
        return plots.errors(plots.axis(ax), table)


def describe(model: FBSNN) -> str:
    method = model.method.describe(model.blueprint)
    return f"recipe {model.recipe.name}, {method}, dimension {model.u.dim}"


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
        return self._shaped(self._solution.evaluator.hessians(*self._points, diagonal=False))

    @functools.cached_property
    def a(self) -> np.ndarray:
        """A, with dZ = A dt + Γ dX, (paths, steps + 1, d)."""
        model = self._solution.model
        diffusion = model.require_problem().diffusion

        def drift(t: tf.Tensor, x: tf.Tensor) -> tf.Tensor:
            return gradient_drift(model.u, t, x, diffusion(t, x, model.u(t, x)), diffusion.motions)

        return self._shaped(self._solution.evaluator.apply("a", drift, *self._points))

    @functools.cached_property
    def control(self) -> np.ndarray:
        """The control of a control problem, (paths, steps + 1, m)."""
        return self._shaped(self._solution.policy(*self._points))
