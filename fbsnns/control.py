"""`ControlProblem`: stochastic control, turned into its HJB equation and a coupled FBSDE."""

import dataclasses
import functools
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import tensorflow as tf
from numpy.typing import ArrayLike

from fbsnns.backend import validation
from fbsnns.backend.logs import quietly
from fbsnns.backend.precision import strict_arithmetic
from fbsnns.equation.bounds import Bounds
from fbsnns.equation.correlation import correlated
from fbsnns.equation.diffusion import Diffusion
from fbsnns.equation.equation import Equation, probe
from fbsnns.equation.functions import UserFunction, as_function
from fbsnns.equation.noisy_policy import NoisyControl, takes_action
from fbsnns.equation.parameters import Parameters
from fbsnns.equation.policy import Control
from fbsnns.equation.times import checked_breaks
from fbsnns.events import attach, require_compatible, require_no_choice, require_undated
from fbsnns.events.jumps import Jumps
from fbsnns.events.reflection import Reflection
from fbsnns.events.term_sheet import Event
from fbsnns.problem import (
    Function,
    Problem,
    checked_horizon,
    checked_starts,
    checked_states,
    checked_terminal,
    with_common_arguments,
)

_NOISY = "A diffusion that reads a"


class ControlProblem(Problem):
    """Minimise E[∫ running_cost(t, X, a) dt + terminal_cost(X(T))] over controls a, where

        dX = dynamics(t, X, a) dt + diffusion(t, X, a) dW.

    u is the least cost to go. With a* the control that minimises dynamics'Du + running_cost,
    the FBSDE has drift dynamics(t, X, a*) and generator −running_cost(t, X, a*).

    Args:
        controls: The number m of controls. `a` is (n, m).
        dynamics: A function of (t, x, a) that returns (n, d).
        running_cost: A function of (t, x, a) that returns (n, 1) or (n,).
        terminal_cost: A function of x that returns (n, 1) or (n,). Left out with no horizon.
        diffusion: As in `Problem`, but a function takes (t, x), or (t, x, a) if the control
            enters the noise. The best control then depends on D²u too.
        bounds: (low, high), each a number, m numbers, None, or a function of (t, x) giving (n, m).
        minimizer: a*(t, x, z) in closed form, returning (n, m). It is clipped to the bounds.
            Without it, a* is derived if the dynamics are linear and the cost is quadratic in
            a, and searched for otherwise.
        discount: The rate at which later costs count for less: a number, or discount(t, x).
        guess: guess(t, x), returning (n, m): a policy that the search for routes starts from too.

    The other arguments are those of `Problem`. What they pay is a cost, and no event has a choice.
    """

    @quietly()
    def __init__(
        self,
        *,
        x0: ArrayLike,
        horizon: float,
        controls: int,
        dynamics: Function,
        running_cost: Function,
        terminal_cost: Function | None = None,
        diffusion: ArrayLike | Function = 1.0,
        correlation: ArrayLike | Function | None = None,
        bounds: Any = None,
        minimizer: Function | None = None,
        region: Any = None,
        exact: Function | None = None,
        breaks: ArrayLike | None = None,
        parameters: Mapping[str, tuple[float, float]] | None = None,
        discount: float | Function | None = None,
        guess: Function | None = None,
        domain: Function | None = None,
        boundary: float | Function | None = None,
        jumps: Jumps | None = None,
        events: Sequence[Event] | None = None,
        reflection: Reflection | None = None,
        names: Sequence[str] | None = None,
    ) -> None:
        m = validation.integer("controls", controls, high=1000)
        family, (horizon, endless) = Parameters.checked(parameters), checked_horizon(horizon)
        x0, names, labels = checked_states(x0, names, family, diffusion, correlation)
        terminal_cost = checked_terminal("terminal_cost", terminal_cost, endless)
        require_no_choice(events)
        if endless:
            require_undated(breaks, None, None, events)
        times, starts = checked_breaks(breaks, horizon), checked_starts(region, x0, family, labels)
        near = functools.partial(probe, x0, horizon, None)
        with strict_arithmetic():
            terminal = UserFunction("terminal_cost", terminal_cost, near("x"), 1, family)
            acts = {"a": m} if takes_action(diffusion, family) else {}
            noise = correlated(diffusion, correlation, near("t", "x", **acts), family, labels)
            given = None
            if minimizer is not None:
                if acts:
                    raise ValueError(
                        "minimizer(t, x, z) cannot be used with diffusion(t, x, a), for the best "
                        "control then depends on D²u too. Leave it out."
                    )
                given = UserFunction("minimizer", minimizer, near("t", "x", "z"), m, family)
            start = np.append(x0, family.middle)
            box = Bounds.checked(bounds, m, start, near("t", "x"), family)
            free = Equation(
                start,
                horizon,
                terminal,
                noise,
                starts=starts,
                breaks=times,
                parameters=family,
                names=names,
                discount=_checked_discount(discount, near("t", "x"), family),
                guess=None
                if guess is None
                else UserFunction("guess", guess, near("t", "x"), m, family),
                endless=endless,
            )
            own = (
                UserFunction("dynamics", dynamics, near("t", "x", a=m), len(x0), family),
                UserFunction("running_cost", running_cost, near("t", "x", a=m), 1, family),
            )
            free = with_common_arguments(free, region).with_arguments(
                controls=m,
                dynamics=own[0],
                running_cost=own[1],
                terminal_cost=None if endless else terminal,
                bounds=[box.low or box.start[0], box.high or box.start[1]],
                minimizer=given,
                discount=free.discount,
                guess=free.guess,
            )
            points = free.probe("t", "x", "z", a=m)
            self._control: Control
            require_compatible(_NOISY if "a" in noise.reads else None, None, None, domain, boundary)
            if "a" in noise.reads:
                if endless:
                    raise ValueError(
                        f"{_NOISY} cannot be combined with horizon=math.inf, for it needs a "
                        "terminal cost to choose its first action by."
                    )
                self._control = noisy = NoisyControl(*own, noise, terminal, box, points)
                noise = _without_action(noisy.usual_noise, None, near("t", "x"), family)
            else:
                self._control = Control(*own, given, box, points)
                if acts and (function := noise.function):
                    noise = _without_action(
                        lambda t, x: function(t, x, tf.zeros_like(t) + np.zeros(m)),
                        noise.correlation,
                        near("t", "x"),
                        family,
                    )
            equation = dataclasses.replace(
                free, diffusion=noise, control=self._control, hessian=self._control.hessian
            )
            equation = attach(
                equation,
                near,
                domain=domain,
                boundary=boundary,
                jumps=jumps,
                reflection=reflection,
                dated=events,
            )
            self._adopt(equation, region, exact)

    @property
    def controls(self) -> int:
        return self._control.controls

    @property
    def bounds(self) -> np.ndarray:
        """(2, m). Those that read the state are given at x0."""
        return self._control.bounds.start.copy()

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


def _checked_discount(
    given: float | Function | None, near: Mapping[str, np.ndarray], family: Parameters
) -> UserFunction | None:
    if given is None:
        return None
    return UserFunction("discount", as_function("discount", given), near, 1, family)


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
