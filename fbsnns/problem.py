"""`Problem`: the equation as users write it."""

import copy
import dataclasses
import functools
import math
import numbers
import warnings
from collections.abc import Callable, Mapping, Sequence
from typing import Any

import cloudpickle
import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from fbsnns.analysis.lifetime import time_scale
from fbsnns.backend import validation
from fbsnns.backend.labels import Axis, labels_of
from fbsnns.backend.logs import quietly
from fbsnns.backend.precision import strict_arithmetic
from fbsnns.equation import audit
from fbsnns.equation.correlation import correlated
from fbsnns.equation.diffusion import Diffusion
from fbsnns.equation.equation import Equation, probe
from fbsnns.equation.event import PathEvent
from fbsnns.equation.functions import UserFunction
from fbsnns.equation.names import checked_names, names_from_labels, state_labels
from fbsnns.equation.parameters import Parameters
from fbsnns.equation.times import checked_breaks
from fbsnns.events import Dates, attach, require_compatible, require_undated
from fbsnns.events.jumps import Jumps
from fbsnns.events.reflection import Reflection
from fbsnns.events.term_sheet import Event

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
        horizon: The final time T, or `math.inf`. Then no function may read t.
        terminal: g(x), returning (n, 1) or (n,). Left out if there is no horizon.
        generator: φ(t, x, y, z), returning (n, 1) or (n,). Zero if left out.
        drift: μ(t, x, y, z), returning (n, d). Zero if left out.
        diffusion: σ. A number, d numbers, a (d, k) matrix, or a function of (t, x, y)
            that returns (n, d) for diagonal noise or (n, d, k).
        correlation: The correlation matrix of dW, or a function of parameters that gives (n, k, k).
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
        events: A list of `Event`. Those of one date act in its order, and then `exercise` does.
        reflection: A `Reflection`.
        names: One for each state, for printouts, plots and the columns of tables. The labels of
            pandas objects are matched to them. If left out, they are the labels of x0.
    """

    @quietly()
    def __init__(
        self,
        *,
        x0: ArrayLike,
        horizon: float,
        terminal: Function | None = None,
        generator: Function | None = None,
        drift: Function | None = None,
        diffusion: ArrayLike | Function = 1.0,
        correlation: ArrayLike | Function | None = None,
        hessian: str | None = None,
        region: Any = None,
        exact: Function | None = None,
        breaks: ArrayLike | None = None,
        parameters: Mapping[str, tuple[float, float]] | None = None,
        exercise: Dates | None = None,
        reward: Function | None = None,
        domain: Function | None = None,
        boundary: float | Function | None = None,
        jumps: Jumps | None = None,
        events: Sequence[Event] | None = None,
        reflection: Reflection | None = None,
        names: Sequence[str] | None = None,
    ) -> None:
        family, (horizon, endless) = Parameters.checked(parameters), checked_horizon(horizon)
        x0, names, labels = checked_states(x0, names, family, diffusion, correlation)
        terminal = checked_terminal("terminal", terminal, endless)
        require_compatible("hessian" if hessian else None, exercise, reward, domain, boundary)
        if endless:
            require_undated(breaks, exercise, reward, events)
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
        times, starts = checked_breaks(breaks, horizon), checked_starts(region, x0, family, labels)
        near = functools.partial(probe, x0, horizon, hessian)

        def frozen(
            name: str, function: Function | None, width: int, *arguments: str
        ) -> UserFunction | None:
            if function is None:
                return None
            return UserFunction(name, function, near("t", "x", "y", "z", *arguments), width, family)

        with strict_arithmetic():
            equation = Equation(
                np.append(x0, family.middle),
                horizon,
                UserFunction("terminal", terminal, near("x"), 1, family),
                correlated(diffusion, correlation, near("t", "x", "y"), family, labels),
                frozen("drift", drift, len(x0)),
                frozen("generator", generator, 1, *(["gamma"] if hessian else [])),
                hessian=hessian,
                starts=starts,
                breaks=times,
                parameters=family,
                names=names,
                endless=endless,
            )
            equation = with_common_arguments(equation, region).with_arguments(
                terminal=None if endless else equation.terminal,
                generator=equation.given_generator,
                drift=equation.given_drift,
                hessian=hessian,
            )
            equation = attach(
                equation,
                near,
                exercise=exercise,
                reward=reward,
                domain=domain,
                boundary=boundary,
                jumps=jumps,
                reflection=reflection,
                dated=events,
            )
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
        if equation.endless:
            equation = _with_time_scale(equation)
        # A path's last step reads these at T. Nothing reads the generator there.
        moving = equation.control.dynamics if equation.control else equation.given_drift
        for function in (moving, equation.diffusion.rowwise and equation.diffusion.function):
            if function and "t" in function.reads:
                function.require_at(equation.horizon, f"t = T = {equation.horizon:g}")
        audit.along_paths(equation, np.zeros((1, 1)), equation.x0[None])
        audit.at_the_end(equation, equation.x0[None])  # u is built on the payoff, at t = 0 too.
        self._equation, self._region, self.exact = equation, region, exact
        # Set by the catalogue, so that a saved model can rebuild its problem.
        self.origin: dict[str, Any] | None = None

    def __copy__(self) -> "Problem":
        other = object.__new__(type(self))
        vars(other).update(vars(self))
        return other

    def __deepcopy__(self, memo: dict) -> "Problem":
        return copy.copy(self)  # Its equation never changes.

    def __getstate__(self) -> bytes:
        """`exact`, `region` and `marks` are usually lambdas, which plain pickle refuses."""
        return cloudpickle.dumps(vars(self))

    def __setstate__(self, state: bytes) -> None:
        vars(self).update(cloudpickle.loads(state))

    def with_event(self, event: PathEvent) -> "Problem":
        """A copy with one more event, which acts after the others. The code map has an example."""
        other, equation = copy.copy(self), self._equation
        added = [*equation.arguments.get("with_event", ()), event]
        equation = dataclasses.replace(equation, events=(*equation.events, event))
        Problem._adopt(other, equation.with_arguments(with_event=added), self._region, None)
        return other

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
    def names(self) -> tuple[str, ...]:
        return self._equation.names

    @property
    def horizon(self) -> float:
        return math.inf if self._equation.endless else self._equation.horizon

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
        return self._equation.terminal

    @property
    def diffusion(self) -> Diffusion:
        return self._equation.diffusion

    @property
    def drift(self) -> UserFunction | None:
        return self._equation.given_drift

    @property
    def generator(self) -> UserFunction | None:
        return self._equation.given_generator


def accepted(problem: Problem) -> Equation:
    if not isinstance(problem, Problem):
        hint = f" Use fbsnns.problems.get({problem!r})." if isinstance(problem, str) else ""
        raise TypeError(f"problem must be a fbsnns.Problem, got {problem!r:.80}.{hint}")
    return problem.equation


def with_common_arguments(equation: Equation, region: Any) -> Equation:
    """With a record of the keywords that every kind of problem has."""
    family, states, starts = equation.parameters, equation.states, equation.starts
    ranges = zip(family.names, family.low, family.high, strict=True)
    return equation.with_arguments(
        x0=equation.x0[:states],
        horizon=math.inf if equation.endless else equation.horizon,
        **equation.diffusion.arguments,
        region=None if region is None or starts is None else starts[:, :states],
        breaks=np.array(equation.breaks) if equation.breaks else None,
        parameters=[[name, [low, high]] for name, low, high in ranges] or None,
        names=list(equation.names) or None,
    )


def checked_horizon(horizon: float) -> tuple[float, bool]:
    """And whether it is infinite. 1 then stands in for it, until a time scale is measured."""
    if isinstance(horizon, numbers.Real) and horizon == math.inf:
        return 1.0, True
    return validation.positive("horizon", horizon), False


def checked_states(
    x0: Any, names: Any, family: Parameters, diffusion: Any, correlation: Any
) -> tuple[np.ndarray, tuple[str, ...], Axis]:
    """x0 in the order of the states' names, those names, and the labels that arrays may have."""
    if isinstance(x0, pd.DataFrame) and len(x0) > 1:
        x0 = x0.T
    shape = np.atleast_1d(validation.array("x0", x0)).shape
    if 0 in shape or not (len(shape) == 1 or len(shape) == 2 and 1 in shape):
        raise ValueError(f"x0 must be a sequence of d numbers, got shape {shape}.")
    states = validation.dimension("The length of x0", max(shape))
    # The rows of a diffusion belong to the states, and its columns to the Brownian motions.
    rows = diffusion.T if isinstance(diffusion, pd.DataFrame) else diffusion
    names = checked_names(names, states, family)
    names = names or names_from_labels(states, family, x0, rows, correlation)
    labels = state_labels(names, states)
    return validation.array("x0", x0, labels).ravel(), names, labels


def checked_terminal(name: str, given: Function | None, endless: bool) -> Function:
    if endless and given is not None:
        raise ValueError(f"With horizon=math.inf there is no final time, so leave {name} out.")
    if given is None and not endless:
        raise TypeError(f"{name} is missing. Only a problem with horizon=math.inf has none.")
    return (lambda x: 0.0) if given is None else given


def _with_time_scale(equation: Equation) -> Equation:
    for function in equation.functions:
        if "t" in function.reads:
            raise ValueError(
                f"{function.label} reads t, but with horizon=math.inf nothing may depend on time. "
                "If it needs only the shape of t, use tf.ones_like(t) or tf.zeros_like(t)."
            )
    with np.errstate(all="ignore"):
        return dataclasses.replace(equation, horizon=time_scale(equation))


def checked_starts(
    region: Any, x0: np.ndarray, family: Parameters, labels: Axis
) -> np.ndarray | None:
    """The region, with the ranges of the parameters beside it."""
    starts = _checked_region(region, len(x0), labels)
    plain = labels_of(region) is None and np.array(region, object).shape == (2, 2)
    if plain and starts is not None:
        _warn_if_transposed(starts, x0)
    if not family:
        return starts
    if starts is not None and len(starts) > 2:
        drawn = np.random.default_rng(1).uniform(
            family.low, family.high, (len(starts), len(family))
        )
        return np.hstack([starts, drawn])
    return np.hstack([[x0, x0] if starts is None else starts, [family.low, family.high]])


def _warn_if_transposed(box: np.ndarray, x0: np.ndarray) -> None:
    """With two states, a pair for each state looks just like (low, high)."""

    def off_centre(box: np.ndarray) -> float:
        return float((np.abs(x0 - box.mean(0)) / (np.ptp(box, axis=0) + 1e-300)).max())

    if (box[:, 0] <= box[:, 1]).all() and off_centre(box.T) < min(off_centre(box), 0.5):
        warnings.warn(
            f"region is read as (low, high): low {box[0].tolist()} and high {box[1].tolist()}. If "
            f"you meant a pair for each state, write region={tuple(box.T.tolist())}.",
            RuntimeWarning,
            stacklevel=5,
        )


def _checked_region(region: Any, dim: int, labels: Axis) -> np.ndarray | None:
    """A box as its two corners, or a sampler as a bank of its draws."""
    if region is None:
        return None
    if not callable(region):
        return validation.box("region", region, dim, labels)
    n = int(np.clip(2**22 // dim, 256, 2**16))
    try:
        starts = region(np.random.default_rng(0), n)
    except TypeError as error:
        raise TypeError(f"region(rng, n) failed: {error}") from error
    starts = validation.array("region(rng, n)", starts, labels)
    if starts.shape != (n, dim):
        raise ValueError(
            f"region(rng, n) must return shape (n, {dim}), got {starts.shape} for n = {n}."
        )
    return starts
