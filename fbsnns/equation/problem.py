"""`Problem`: the equation as users write it."""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any

import numpy as np
import tensorflow as tf

from fbsnns.backend import validation
from fbsnns.backend.precision import strict_arithmetic
from fbsnns.equation import endings
from fbsnns.equation.diffusion import Diffusion
from fbsnns.equation.equation import Equation, probe
from fbsnns.equation.functions import UserFunction
from fbsnns.equation.jumps import JumpLaw, Jumps
from fbsnns.equation.parameters import Parameters

Function = Callable[..., Any]


class Problem:
    """A forward-backward SDE, whose solution is Y = u(t, X) and Z = Du(t, X):

        dX = drift(t, X, Y, Z) dt + diffusion(t, X, Y) dW           X(0) = x0
        dY = generator(t, X, Y, Z) dt + Z' diffusion(t, X, Y) dW    Y(T) = terminal(X(T))

    So u_t + drift'Du + ½ tr(σσ'D²u) = generator. Functions take and return tensors:
    t and y are (n, 1), x and z are (n, d). Each is checked and frozen here,
    with the variables that it reads.

    Args:
        x0: The start, d numbers.
        horizon: The final time T.
        terminal: g(x), returning (n, 1) or (n,).
        generator: φ(t, x, y, z), returning (n, 1) or (n,). Zero if left out.
        drift: μ(t, x, y, z), returning (n, d). Zero if left out.
        diffusion: σ. A number, d numbers, a (d, k) matrix, or a function of (t, x, y)
            that returns (n, d) for diagonal noise or (n, d, k).
        correlation: The correlation matrix of dW.
        hessian: "diagonal" or "full", to pass the generator D²u as a fifth argument.
        region: Other starts to train for: a box (low, high), or a function (rng, n) that
            draws an (n, d) array from a NumPy generator.
        exact: u(t, x) on NumPy arrays (n, 1) and (n, d). Only reports read it.
        breaks: Times at which a coefficient jumps, if any is too brief to be found unaided.
        parameters: A range (low, high) for each name. One training then serves them all. A
            function gets one, as (n, 1), by naming it after its usual arguments.
        exercise: "american", or the times at which the holder may stop. They maximise.
        reward: reward(t, x), paid on stopping before T. `terminal` if left out.
        domain: domain(t, x), returning (n,) or (n, k). A path lives while all are positive.
        boundary: boundary(t, x), or a number: u on leaving the domain, and outside. 0 if left out.
        jumps: A `Jumps`.
    """

    def __init__(
        self,
        *,
        x0: Any,
        horizon: float,
        terminal: Function,
        generator: Function | None = None,
        drift: Function | None = None,
        diffusion: Any = 1.0,
        correlation: Any = None,
        hessian: str | None = None,
        region: Any = None,
        exact: Function | None = None,
        breaks: Any = None,
        parameters: Any = None,
        exercise: Any = None,
        reward: Function | None = None,
        domain: Function | None = None,
        boundary: Any = None,
        jumps: Jumps | None = None,
    ) -> None:
        x0, horizon = checked_start(x0, horizon)
        if reward is not None and exercise is None:
            raise ValueError(
                'reward is paid on stopping early, so it needs exercise="american" or dates.'
            )
        if boundary is not None and domain is None:
            raise ValueError("boundary is paid on leaving the domain, so it needs a domain.")
        for name, given in (("exercise", exercise), ("domain", domain)):
            if hessian and given is not None:
                raise ValueError(
                    f"hessian cannot be combined with {name}: D²u jumps or grows without bound "
                    "where paths end, and the check has no honest bound for that."
                )
        dates = None if exercise is None else endings.checked_dates(exercise, horizon)
        if hessian is not None:
            validation.choice("hessian", hessian, ("diagonal", "full"))
            if generator is None:
                raise ValueError("hessian is set, but there is no generator to read it.")
        if hessian == "full":
            validation.memory(
                f'hessian="full" in dimension {len(x0)}',
                2e4 * len(x0) ** 2,
                'Use hessian="diagonal", or fewer states.',
            )
        family, times = Parameters.checked(parameters), validation.breaks(breaks, horizon)
        starts, near = (
            checked_starts(region, x0, family),
            functools.partial(probe, x0, horizon, hessian),
        )

        def frozen(name: str, function: Any, width: int, *arguments: str) -> UserFunction | None:
            if function is None:
                return None
            return UserFunction(name, function, near("t", "x", "y", "z", *arguments), width, family)

        with strict_arithmetic():
            equation = Equation(
                np.append(x0, family.middle),
                horizon,
                UserFunction("terminal", terminal, near("x"), 1, family),
                Diffusion(diffusion, correlation, near("t", "x", "y"), family),
                frozen("drift", drift, len(x0)),
                frozen("generator", generator, 1, *["gamma"] * bool(hessian)),
                hessian=hessian,
                starts=starts,
                breaks=times,
                parameters=family,
            )
            if jumps is not None:
                law = JumpLaw(jumps, near("t", "x"), horizon, family)
                if law.rate.reads or law.rate.sample.any():
                    equation = dataclasses.replace(equation, jumps=law)
            if domain is not None:
                equation = _with_domain(equation, domain, boundary, near("t", "x"))
            if exercise is not None:
                equation = _with_exercise(equation, dates, reward, near)
            self._adopt(equation, region, exact)

    def _adopt(self, equation: Equation, region: Any, exact: Function | None) -> None:
        if exact is not None and not callable(exact):
            raise TypeError(f"exact must be a function exact(t, x), got {exact!r:.80}.")
        for name in equation.parameters.names:
            if not any(name in function.reads for function in equation.functions):
                raise ValueError(
                    f"No function reads the parameter {name!r}. Name it after a function's usual "
                    f"arguments, as in terminal=lambda x, {name}: ..."
                )
        # A path's last step reads these at T. Nothing reads the generator there.
        moving = equation.control.dynamics if equation.control else equation.given_drift
        edge = [equation.domain.inside, equation.domain.boundary] if equation.domain else []
        for function in (moving, equation.diffusion.rowwise and equation.diffusion.function, *edge):
            if function and "t" in function.reads:
                function.require_at(equation.horizon, f"t = T = {equation.horizon:g}")
        self._equation, self._region, self.exact = equation, region, exact
        # Set by the catalogue, so that a saved model can rebuild its problem.
        self.origin: dict[str, Any] | None = None

    def __repr__(self) -> str:
        return f"{type(self).__name__}(dim={self.dim}, horizon={self.horizon})"

    @property
    def equation(self) -> Equation:
        return self._equation

    @property
    def x0(self) -> np.ndarray:
        return self._equation.x0[: self.dim].copy()

    @property
    def dim(self) -> int:
        return self._equation.states

    @property
    def horizon(self) -> float:
        return self._equation.horizon

    @property
    def hessian(self) -> str | None:
        return self._equation.hessian

    @property
    def region(self) -> Any:
        return self._region

    @property
    def parameters(self) -> dict[str, tuple[float, float]]:
        family = self._equation.parameters
        return dict(zip(family.names, zip(family.low, family.high, strict=True), strict=True))

    @property
    def terminal(self) -> UserFunction:
        exercise = self._equation.exercise
        return exercise.final if exercise else self._equation.terminal

    @property
    def diffusion(self) -> Diffusion:
        return self._equation.diffusion

    @property
    def drift(self) -> UserFunction | None:
        return self._equation.given_drift

    @property
    def generator(self) -> UserFunction | None:
        return self._equation.given_generator


def _with_domain(equation: Equation, domain: Any, boundary: Any, near: Any) -> Equation:
    value = boundary
    if not callable(boundary):
        number = validation.array("boundary", 0 if boundary is None else boundary)
        if number.size != 1:
            raise ValueError(f"boundary must be a number or boundary(t, x), got {boundary!r:.80}.")
        value = lambda t, x: number.item()  # noqa: E731
    checked = endings.Domain(
        UserFunction("domain", domain, near, 0, equation.parameters),
        UserFunction("boundary", value, near, 1, equation.parameters),
    )
    checked.require_start(equation.x0)
    return dataclasses.replace(equation, domain=checked)


def _with_exercise(equation: Equation, dates: Any, reward: Any, near: Any) -> Equation:
    family, terminal = equation.parameters, equation.terminal
    given = None if reward is None else UserFunction("reward", reward, near("t", "x"), 1, family)
    exercise = endings.Exercise(dates, given, terminal)
    points = equation.probe("x", rows=512)["x"]
    further = np.where(np.arange(equation.dim) < equation.states, 2.4, 1)
    points = np.concatenate([points, equation.x0 + further * (points - equation.x0)])
    if last := endings.just_before_the_end(exercise, equation.horizon, points):
        terminal = UserFunction(
            "terminal",
            lambda x, **values: last(tf.concat([x, *map(values.get, family.names)], 1)),
            near("x"),
            1,
            family,
        )
    return dataclasses.replace(equation, terminal=terminal, exercise=exercise)


def checked_start(x0: Any, horizon: Any) -> tuple[np.ndarray, float]:
    x0 = np.atleast_1d(validation.array("x0", x0))
    if x0.ndim == 2 and 1 in x0.shape:
        x0 = x0.ravel()
    if x0.ndim != 1 or not x0.size:
        raise ValueError(f"x0 must be a sequence of d numbers, got shape {x0.shape}.")
    validation.dimension("The length of x0", x0.size)
    return x0, validation.positive("horizon", horizon)


def checked_starts(region: Any, x0: np.ndarray, family: Parameters) -> np.ndarray | None:
    """The region, with the ranges of the parameters beside it."""
    starts = _checked_region(region, len(x0))
    if not family:
        return starts
    if starts is not None and len(starts) > 2:
        drawn = np.random.default_rng(1).uniform(
            family.low, family.high, (len(starts), len(family))
        )
        return np.hstack([starts, drawn])
    return np.hstack([[x0, x0] if starts is None else starts, [family.low, family.high]])


def _checked_region(region: Any, dim: int) -> np.ndarray | None:
    """A box as its two corners, or a sampler as a bank of its draws."""
    if region is None:
        return None
    if not callable(region):
        return validation.box("region", region, dim)
    n = int(np.clip(2**22 // dim, 256, 2**16))
    try:
        starts = region(np.random.default_rng(0), n)
    except TypeError as error:
        raise TypeError(f"region(rng, n) failed: {error}") from error
    starts = validation.array("region(rng, n)", starts)
    if starts.shape != (n, dim):
        raise ValueError(
            f"region(rng, n) must return shape (n, {dim}), got {starts.shape} for n = {n}."
        )
    return starts
