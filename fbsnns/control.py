"""`ControlProblem`: stochastic control, turned into its HJB equation and a coupled FBSDE."""

import dataclasses
import functools
from collections.abc import Mapping
from typing import Any

import numpy as np
import tensorflow as tf
from numpy.typing import ArrayLike

from fbsnns.backend import validation
from fbsnns.backend.precision import strict_arithmetic
from fbsnns.equation.correlation import correlated
from fbsnns.equation.diffusion import Diffusion
from fbsnns.equation.equation import Equation, probe
from fbsnns.equation.functions import UserFunction
from fbsnns.equation.noisy_policy import NoisyControl, takes_action
from fbsnns.equation.parameters import Parameters
from fbsnns.equation.policy import Control
from fbsnns.equation.times import checked_breaks
from fbsnns.problem import Function, Problem, checked_start, checked_starts


class ControlProblem(Problem):
    """Minimise E[∫ running_cost(t, X, a) dt + terminal_cost(X(T))] over controls a, where

        dX = dynamics(t, X, a) dt + diffusion(t, X, a) dW.

    u is the least cost to go. With a* the control that minimises dynamics'Du + running_cost,
    the FBSDE has drift dynamics(t, X, a*) and generator −running_cost(t, X, a*).

    Args:
        controls: The number m of controls. `a` is (n, m).
        dynamics: A function of (t, x, a) that returns (n, d).
        running_cost: A function of (t, x, a) that returns (n, 1) or (n,).
        terminal_cost: A function of x that returns (n, 1) or (n,).
        diffusion: As in `Problem`, but a function takes (t, x), or (t, x, a) if the control
            enters the noise. The best control then depends on D²u too.
        bounds: (low, high), each a number, m numbers or None.
        minimizer: a*(t, x, z) in closed form, returning (n, m). It is clipped to the bounds.
            Without it, a* is derived if the dynamics are linear and the cost is quadratic in
            a, and searched for otherwise.

    The other arguments are those of `Problem`.
    """

    def __init__(
        self,
        *,
        x0: ArrayLike,
        horizon: float,
        controls: int,
        dynamics: Function,
        running_cost: Function,
        terminal_cost: Function,
        diffusion: ArrayLike | Function = 1.0,
        correlation: ArrayLike | Function | None = None,
        bounds: Any = None,
        minimizer: Function | None = None,
        region: Any = None,
        exact: Function | None = None,
        breaks: ArrayLike | None = None,
        parameters: Mapping[str, tuple[float, float]] | None = None,
    ) -> None:
        m = validation.integer("controls", controls, high=1000)
        box = validation.box("bounds", (None, None) if bounds is None else bounds, m, infinite=True)
        x0, horizon = checked_start(x0, horizon)
        family, times = Parameters.checked(parameters), checked_breaks(breaks, horizon)
        starts, near = (
            checked_starts(region, x0, family),
            functools.partial(probe, x0, horizon, None),
        )
        with strict_arithmetic():
            terminal = UserFunction("terminal_cost", terminal_cost, near("x"), 1, family)
            acts = {"a": m} if takes_action(diffusion, family) else {}
            noise = correlated(diffusion, correlation, near("t", "x", **acts), family)
            given = None
            if minimizer is not None:
                if acts:
                    raise ValueError(
                        "minimizer(t, x, z) cannot be used with diffusion(t, x, a), for the best "
                        "control then depends on D²u too. Leave it out."
                    )
                given = UserFunction("minimizer", minimizer, near("t", "x", "z"), m, family)
            start = np.append(x0, family.middle)
            rest = {"starts": starts, "breaks": times, "parameters": family}
            free = Equation(start, horizon, terminal, noise, **rest)  # type: ignore[arg-type]
            own = (
                UserFunction("dynamics", dynamics, near("t", "x", a=m), len(x0), family),
                UserFunction("running_cost", running_cost, near("t", "x", a=m), 1, family),
            )
            points = free.probe("t", "x", "z", a=m)
            self._control: Control
            if "a" in noise.reads:
                self._control = noisy = NoisyControl(*own, noise, terminal, box, points)
                noise = _without_action(noisy.usual_noise, None, near("t", "x"), family)
            else:
                self._control = Control(*own, given, box, points)
                if acts and (function := noise.function):
                    noise = _without_action(
                        lambda t, x: function(t, x, tf.zeros_like(t) + np.zeros(m)),
                        None if callable(correlation) else correlation,
                        near("t", "x"),
                        family,
                    )
            equation = dataclasses.replace(
                free, diffusion=noise, control=self._control, hessian=self._control.hessian
            )
            self._adopt(equation, region, exact)

    @property
    def controls(self) -> int:
        return self._control.bounds.shape[1]

    @property
    def bounds(self) -> np.ndarray:
        return self._control.bounds.copy()

    @property
    def dynamics(self) -> UserFunction:
        return self._control.dynamics

    @property
    def running_cost(self) -> UserFunction:
        return self._control.running_cost

    @property
    def minimizer(self) -> UserFunction | None:
        return self._control.minimizer

    @property
    def minimization(self) -> str:
        """How the best control is found: "given", "derived" or "searched"."""
        return self._control.minimization


def _without_action(
    values: Function,
    correlation: ArrayLike | None,
    near: Mapping[str, np.ndarray],
    family: Parameters,
) -> Diffusion:
    """A diffusion from a function of t, and of x with the parameters after it."""

    def diffusion(t: tf.Tensor, x: tf.Tensor, **named: tf.Tensor) -> tf.Tensor:
        return values(t, tf.concat([x, *map(named.get, family.names)], 1))

    return Diffusion(diffusion, correlation, near, family)
