"""What `solve` and `load` return."""

import functools
import math
import warnings
from collections.abc import Callable
from typing import Any

import numpy as np
import pandas as pd
import tensorflow as tf
from matplotlib.axes import Axes
from numpy.typing import ArrayLike

from fbsnns import plots
from fbsnns.analysis.analysis import analyse
from fbsnns.backend import validation
from fbsnns.backend.derivatives import gradient_drift
from fbsnns.backend.logs import quietly
from fbsnns.checking import estimator_for
from fbsnns.checks import optimality
from fbsnns.checks.coverage import Coverage
from fbsnns.checks.estimator import EXERCISE, Estimator
from fbsnns.checks.points import EFFORT_OF_AN_ANSWER, Request, answers
from fbsnns.checks.verdict import Check
from fbsnns.equation.names import state_labels
from fbsnns.evaluator import MISSING, Evaluator, far_message
from fbsnns.paths.numerics import Numerics
from fbsnns.problem import Problem
from fbsnns.problems import accuracy
from fbsnns.value.function import ValueFunction


class Solution:
    """A trained u(t, x), and how far to trust it.

    In every method, `t` is a number, (n,) or (n, 1), and `x` is (n, d) or one point (d,). A
    family's parameters go by keyword, each a number or (n,). One left out is its range's middle.

    Attributes:
        y0: The check's estimate of u(0, x0). With a region, parameters or the paper's recipe, it
            is the network's own value.
        y0_error: A 95% bound on the absolute error of `y0`, found without `exact`.
        y0_bounds: (lower, upper). With early exercise, the rule's value and the dual bound.
        error_parts: The terms whose sum is `y0_error`, by their source.
        z0: Du(0, x0), (d,).
        z0_error: A 95% bound on the absolute error of each entry of `z0`.
        l2_error: A 95% bound on the relative L2 error of u, over all times of fresh paths that
            start across the region and the ranges of the parameters.
        z_l2_error: The same for σ'Du.
        converged: Whether the run can be trusted.
        reason: If not, why, and what to try next.
        note: A caution that goes with a stored result, or None.
        rollout: For a control problem, the policy's `cost`, its `standard_error`, and a 95% bound
            on its `error`.
        history: The loss and Y0 at the end of each epoch.
        model: The `FBSNN`. Training it further leaves this solution as it is.
    """

    def __init__(
        self,
        u: ValueFunction,
        verdict: Check,
        history: pd.DataFrame,
        steps: int,
        coverage: Coverage,
        problem: Callable[[], Problem | None],
        model: Callable[[], Any],
    ) -> None:
        """`problem` and `model` are called only once what they return is needed."""
        self.u, self.history, self.steps, self.coverage = u, history, steps, coverage
        self.y0, self.y0_error, self.error_parts = verdict.value, verdict.error, verdict.error_parts
        self.y0_bounds = verdict.bounds
        self.z0, self.z0_error = verdict.gradient, verdict.gradient_error
        self.l2_error, self.z_l2_error = verdict.l2_error, verdict.z_l2_error
        self.converged, self.reason = verdict.converged, verdict.reason
        self.rollout, self.size = verdict.rollout, verdict.size
        self.note: str | None = None
        self._find_problem, self._open_model = functools.cache(problem), model
        self._forget_graphs()

    def _forget_graphs(self) -> None:
        self.evaluator = Evaluator(self.u, self.coverage)
        self.known_numerics: Numerics | None = None
        self.known_estimator: Estimator | None = None

    def __getstate__(self) -> dict[str, object]:
        """Without the traced graphs. Keras pickles the model, which holds no problem."""
        traced = "evaluator", "known_numerics", "known_estimator", "_find_problem", "_open_model"
        state = {key: value for key, value in vars(self).items() if key not in traced}
        return {**state, "model": self.model, "problem": self.problem}

    def __setstate__(self, state: dict[str, Any]) -> None:
        problem, model = state.pop("problem"), state.pop("model")
        vars(self).update(state)
        self._find_problem, self._open_model = functools.cache(lambda: problem), lambda: model
        self._forget_graphs()

    @functools.cached_property
    def model(self) -> Any:
        model, problem = self._open_model(), self._find_problem()
        if problem is not None and model.problem is not problem:
            with warnings.catch_warnings():  # Any doubt about the hash was told on loading.
                warnings.simplefilter("ignore", RuntimeWarning)
                model.problem = problem
        return model

    @property
    def problem(self) -> Problem | None:
        """One that the user has given to the model comes first."""
        return self.model.problem if "model" in vars(self) else self._find_problem()

    def require_problem(self) -> Problem:
        if (problem := self.problem) is None:
            raise ValueError(
                "This run does not hold its whole equation, so it can only evaluate. To check it "
                "or to draw paths, supply the problem again: fbsnns.load(folder, problem)."
            )
        return problem

    def _numerics(self) -> Numerics:
        equation = self.require_problem().equation
        if not self.known_numerics or self.known_numerics.equation is not equation:
            self.known_numerics = analyse(equation).numerics
        return self.known_numerics

    def __repr__(self) -> str:
        slopes = [f"{z:.6g} ± {e:.2g}" for z, e in zip(self.z0[:3], self.z0_error, strict=False)]
        if names := self.u.facts.names:
            slopes = [f"{slope} ({name})" for slope, name in zip(slopes, names, strict=False)]
        if len(self.z0) > 3:
            rest, flags = self.z0_error[3:], ""
            if 0 < np.isfinite(rest).sum() < len(rest):
                rest, flags = rest[np.isfinite(rest)], " but for flags"
            slopes.append(f"and {len(self.z0) - 3:,} more, within ± {rest.max():.2g}{flags}")
        lines = [
            f"Y0 = {self.y0:.8g} ± {self.y0_error:.2g} (95% bound)",
            f"Du = {', '.join(slopes)}",
        ]
        if EXERCISE in self.error_parts:
            lines.insert(1, "{:.8g} ≤ Y0 ≤ {:.8g}".format(*self.y0_bounds))
        if math.isfinite(self.l2_error):
            lines.append(
                f"relative L2 error ≤ {self.l2_error:.2g} in u, and ≤ {self.z_l2_error:.2g} in σ'Du"
            )
        if self.rollout:
            cost, error, kind = self.rollout.cost, self.rollout.error, "95% bound"
            if math.isinf(error):
                error, kind = self.rollout.standard_error, "standard error"
            lines.append(f"policy's cost = {cost:.8g} ± {error:.2g} ({kind})")
        if math.isfinite(tied := self.error_parts.get(optimality.PART, math.inf)):
            lines.append("optimality was tested by search, and is not proved")
            if tied > self.y0_error / 2:
                lines.append("another route is as good, and the bounds allow for either")
        lines.append("converged" if self.converged else f"NOT CONVERGED. {self.reason}")
        lines.append(f"{self.u.facts.description}, {self.steps:,} steps taken")
        return "\n".join([*lines, self.note] if self.note else lines)

    def value(self, t: ArrayLike, x: ArrayLike, **parameters: ArrayLike) -> np.ndarray:
        """u, (n,). Where the network is not `reliable`, it is an estimate from paths, or NaN."""
        points = self.evaluator.points(t, x, parameters, warn=False)
        return self._vouched(self.evaluator.apply("u", self.u, *points), *points, False)[:, 0]

    def gradient(self, t: ArrayLike, x: ArrayLike, **parameters: ArrayLike) -> np.ndarray:
        """Du, (n, d). Where the network is not `reliable`, it is an estimate from paths, or NaN."""
        points = self.evaluator.points(t, x, parameters, warn=False)
        slopes = self.evaluator.slopes(*points)[1][:, : self.u.facts.states]
        return self._vouched(slopes, *points, True)

    def reliable(self, t: ArrayLike, x: ArrayLike, **parameters: ArrayLike) -> np.ndarray:
        """Whether each point lies where the network was trained, (n,)."""
        return self.evaluator.reliable(*self.evaluator.points(t, x, parameters, warn=False))

    def _vouched(self, found: np.ndarray, t: np.ndarray, x: np.ndarray, slopes: bool) -> np.ndarray:
        far = ~self.evaluator.reliable(t, x)
        if not far.any():
            return found
        found[far] = np.nan
        if self.problem is not None:
            with quietly():
                found[far] = answers(self._checker(EFFORT_OF_AN_ANSWER), t[far], x[far], slopes)
        if lost := int(np.isnan(found[far]).any(1).sum()):
            outcome = f"Paths from there gave no answer within 1% for {lost:,}, which hold NaN. "
            warnings.warn(far_message(far.sum(), len(x), outcome), RuntimeWarning, stacklevel=3)
        return found

    def hessian(
        self, t: ArrayLike, x: ArrayLike, diagonal: bool = False, **parameters: ArrayLike
    ) -> np.ndarray:
        """D²u, (n, d, d), or its diagonal, (n, d)."""
        return self.evaluator.hessians(*self.evaluator.points(t, x, parameters), diagonal)

    def sensitivity(
        self, name: str, /, t: ArrayLike, x: ArrayLike, **parameters: ArrayLike
    ) -> np.ndarray:
        """The derivative of u in a parameter, or in "t", (n,)."""
        facts = self.u.facts
        column = 0 if name == "t" else 1 + facts.states + facts.parameters.index(name)
        return np.hstack(self.evaluator.slopes(*self.evaluator.points(t, x, parameters)))[:, column]

    def policy(self, t: ArrayLike, x: ArrayLike, **parameters: ArrayLike) -> np.ndarray:
        """The control a(t, x) of a control problem, (n, m)."""
        return self.evaluator.output("control", *self.evaluator.points(t, x, parameters))

    def stops(self, t: ArrayLike, x: ArrayLike, **parameters: ArrayLike) -> np.ndarray:
        """Whether the holder stops, (n,). At T, whether the payoff is worth taking."""
        return self.evaluator.output("stop", *self.evaluator.points(t, x, parameters))[:, 0]

    def takes(
        self, event: int, /, t: ArrayLike, x: ArrayLike, **parameters: ArrayLike
    ) -> np.ndarray:
        """Whether the event at this index of the problem's list happens, (n,)."""
        if not self.u.facts.events:
            raise ValueError("Only the solution of a problem with `events` has any to take.")
        event = validation.integer("event", event, 0, self.u.facts.events - 1)
        points = self.evaluator.points(t, x, parameters)
        happens = functools.partial(self.u.happens, event)
        return self.evaluator.apply(f"event {event}", happens, *points)[:, 0]

    @quietly()
    def check(
        self, t: ArrayLike, x: ArrayLike, *, seed: int | None = None, **parameters: ArrayLike
    ) -> Any:
        """u, Du and the sensitivities, with their bounds, from fresh paths.

        If x is (n, d), each result has a leading axis of n. `seed` and `tolerance=` are as in
        `fbsnns.check`.
        """
        tolerance = self.u.facts.parameters.keyword("tolerance", parameters)
        request = Request.of(self.evaluator.points(t, x, parameters, False), x, seed, tolerance)
        return request.answered_by(self._checker(self.u.facts.effort))

    def _checker(self, effort: float) -> Estimator:
        numerics, known = self._numerics(), self.known_estimator
        if known is None or known.numerics is not numerics:
            self.known_estimator = known = estimator_for(numerics, self.u, effort)
        known.sampler.effort = effort
        return known

    def paths(
        self,
        paths: int = 100,
        steps: int = 50,
        seed: int = 0,
        **parameters: ArrayLike,
    ) -> "Trajectories":
        """Fresh paths from x0, on an even grid. Training used none of them.

        With `times=`, they are read at those instead. With `start=`, they begin there at t = 0.
        """
        facts = self.u.facts
        times, start = (facts.parameters.keyword(name, parameters) for name in ("times", "start"))
        if times is None and facts.endless:
            raise ValueError("With no horizon, paths needs the times to read them at: times=[...].")
        first = None
        if start is not None:
            labels = state_labels(facts.names, facts.states)
            first = validation.array("start", start, labels).reshape(1, -1)
            if first.size != facts.states:
                raise ValueError(
                    f"start must be one point of {facts.states} states, got shape "
                    f"{np.shape(start)}."
                )
            self.evaluator.points(0, first, {})  # It warns if training never went there.
        along = accuracy.sample(
            self._numerics(), self.u, paths, steps, seed, times, first, **parameters
        )
        return Trajectories(self, along)

    def errors(self, paths: int = 100, steps: int = 50, seed: int = 0) -> pd.DataFrame:
        """The statistics of the relative error against `exact`, at each time of fresh paths."""
        along = accuracy.sample(self._numerics(), self.u, paths, steps, seed)
        return accuracy.error_statistics(self.require_problem(), along)

    def plot_paths(self, ax: Axes | None = None, paths: int = 5, seed: int = 0) -> Axes:
        """Y on fresh paths, beside the exact Y where there is one."""
        problem = self.require_problem()
        along = accuracy.sample(self._numerics(), self.u, paths, 50, seed)
        exact = accuracy.exact_along(problem, along.t, along.x) if problem.exact else None
        exact = None if exact is None else np.where(along.alive, exact, along.y)
        return plots.paths(plots.axis(ax), along.t, along.y, exact)

    def plot_slice(
        self, ax: Axes | None = None, coordinate: int = 0, t: float | None = None
    ) -> Axes:
        """u and its derivative along one coordinate through x0, by default halfway to T."""
        u, x0, seen = self.u, self.u.facts.x0, self.coverage
        x0 = x0[: self.u.facts.states]
        i = validation.integer("coordinate", coordinate, 0, len(x0) - 1)
        times, x = self.evaluator.points(
            u.horizon / 2 if t is None else t, np.tile(x0, (201, 1)), {}, False
        )
        span = seen.span(times[0] / u.horizon)[0]
        x[:, i] = seen.center[span, i] + seen.spread[span, i] * np.linspace(-2, 2, len(x))
        out = self.evaluator.outputs(times, x)
        label = plots.state_label(self.u.facts.names, i)
        return plots.section(plots.axis(ax), x[:, i], out["u"], out["du"][:, i], label, times[0, 0])

    def plot_exercise(
        self, ax: Axes | None = None, coordinate: ArrayLike = 0, **parameters: ArrayLike
    ) -> Axes:
        """Where the holder stops, over time and one coordinate, or several that move together."""
        facts, seen = self.u.facts, self.coverage
        if facts.exercise_times is None:
            raise ValueError(MISSING["stop"])
        last = facts.states - 1
        own = [validation.integer("coordinate", i, 0, last) for i in np.ravel(coordinate).tolist()]
        times = np.array(facts.exercise_times)
        x = np.tile(facts.x0[: last + 1], (201, 1))
        x[:, own] += seen.spread[-1, own] * np.linspace(-2.5, 2.5, len(x))[:, None]
        x[:, own] = x[:, own].clip(seen.low[:, own].min(0), seen.high[:, own].max(0))
        grid = np.repeat(times, len(x)), np.tile(x, (len(times), 1))
        stops = self.evaluator.output("stop", *self.evaluator.points(*grid, parameters, False))
        stops = stops.reshape(len(times), len(x))
        label = plots.state_label(facts.names, own[0])
        label += f", with {len(own) - 1} more states" * (len(own) > 1)
        return plots.exercise(plots.axis(ax), times, x[:, own[0]], stops, label, facts.american)

    def plot_rollout(self, paths: int = 10, seed: int = 0, **options: ArrayLike) -> np.ndarray:
        """The states and the controls of fresh paths against time, each on its own axis.

        `options` are those of `paths`. It draws the first twelve states and the first six controls.
        """
        facts = self.u.facts
        if not self.u.policy:
            raise ValueError(MISSING["control"])
        if facts.endless:
            options.setdefault("times", np.linspace(0, facts.horizon, 201))
        along = self.paths(paths, 200, seed, **options)
        states, controls = (
            np.where(along.alive[..., None], v, np.nan) for v in (along.x, along.control)
        )
        return plots.rollout(along.t, states, controls, facts.names)

    def plot_history(self, ax: Axes | None = None) -> Axes:
        """The loss and Y0 over training."""
        return plots.history(plots.axis(ax), self.history)

    def plot_errors(self, ax: Axes | None = None) -> Axes:
        """The relative error over time. It needs `exact`."""
        table = self.errors()
        return plots.errors(plots.axis(ax), table)


class Trajectories:
    """The paper's processes on fresh paths, as NumPy arrays.

    Attributes:
        t: (steps + 1,).
        x: X, (paths, steps + 1, d).
        y: Y = u, (paths, steps + 1).
        z: Z = Du, (paths, steps + 1, d).
        alive: (paths, steps + 1). A path that has ended stays where it was, with Z zero.
        paid: (paths, steps + 1). The sum of what events, walls and the boundary have paid before
            each time, not discounted.

    The others cost more, and are computed when first read.
    """

    def __init__(self, solution: Solution, sample: accuracy.Sample) -> None:
        self._states = d = solution.u.facts.states
        self.t, self.x, self.y, self.z = sample.t, sample.x[..., :d], sample.y, sample.z[..., :d]
        self._solution, self.alive, self.paid = solution, sample.alive, sample.paid
        self._points = (
            np.tile(self.t, len(self.x))[:, None],
            sample.x.reshape(-1, sample.x.shape[2]),
        )

    def _shaped(self, values: np.ndarray) -> np.ndarray:
        return values.reshape(*self.y.shape, *values.shape[1:])

    @functools.cached_property
    def gamma(self) -> np.ndarray:
        """Γ = D²u, (paths, steps + 1, d, d)."""
        return self._shaped(self._solution.evaluator.hessians(*self._points, diagonal=False))

    @functools.cached_property
    def a(self) -> np.ndarray:
        """A, with dZ = A dt + Γ dX, (paths, steps + 1, d)."""
        u, diffusion = self._solution.u, self._solution.require_problem().diffusion

        def drift(t: tf.Tensor, x: tf.Tensor) -> tf.Tensor:
            return gradient_drift(u, t, x, diffusion(t, x, u(t, x)), diffusion.motions)

        return self._shaped(
            self._solution.evaluator.apply("a", drift, *self._points)[:, : self._states]
        )

    @functools.cached_property
    def control(self) -> np.ndarray:
        """The control of a control problem, (paths, steps + 1, m)."""
        return self._shaped(self._solution.evaluator.output("control", *self._points))

    @functools.cached_property
    def stops(self) -> np.ndarray:
        """Where the holder would stop, (paths, steps + 1). Only with `events` do paths end."""
        return (
            self._shaped(self._solution.evaluator.output("stop", *self._points)[:, 0]) & self.alive
        )
