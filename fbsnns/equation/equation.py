"""The equation, frozen. Nothing in it calls the user's Python again."""

import dataclasses
from typing import Any

import numpy as np
import tensorflow as tf

from fbsnns.backend.derivatives import Field, dot, padded, with_finite_gradient
from fbsnns.equation.diffusion import Diffusion
from fbsnns.equation.event import PathEvent
from fbsnns.equation.functions import UserFunction
from fbsnns.equation.parameters import Parameters
from fbsnns.equation.policy import Control
from fbsnns.equation.times import just_before


def probe(
    x0: np.ndarray, horizon: float, hessian: str | None, *names: str, rows: int = 0, **widths: int
) -> dict[str, np.ndarray]:
    """Arguments near the start, to try the user's functions on."""
    d = len(x0)
    n = rows or next(rows for rows in (7, 11, 13) if rows not in (d, *widths.values()))
    rng = np.random.default_rng(0)
    shapes: dict[str, tuple[int, ...]] = {"t": (1,), "x": (d,), "y": (1,), "z": (d,)}
    shapes["gamma"] = (d, d) if hessian == "full" else (d,)
    shapes.update({name: (width,) for name, width in widths.items()})
    values = {name: rng.uniform(0.1, 0.9, (n, *shapes[name])) for name in (*names, *widths)}
    values["x"] = x0 + (values["x"] - 0.5) * np.where(x0 == 0, 1, x0)
    if "t" in values:
        values["t"] *= horizon
    return values


@dataclasses.dataclass(frozen=True, eq=False)
class Equation:
    """u_t + drift'Du + ½ tr(σσ'D²u) = generator, with u(T, x) = terminal(x).

    `starts` is a region: the corners of a box (2, d), or a bank of draws (n, d).
    With a `control`, the drift and the generator come from its best action.
    The `parameters` are the last entries of x, and of `x0` and `starts`.

    An `endless` equation has no terminal time, and u does not depend on t. Its `terminal` is 0, and
    its `horizon` is only a time scale: that by which most paths have ended or are discounted away.
    """

    x0: np.ndarray
    horizon: float
    terminal: UserFunction
    diffusion: Diffusion
    given_drift: UserFunction | None = None
    given_generator: UserFunction | None = None
    control: Control | None = None
    hessian: str | None = None
    starts: np.ndarray | None = None
    breaks: tuple[float, ...] = ()
    parameters: Parameters = Parameters()
    events: tuple[PathEvent, ...] = ()
    names: tuple[str, ...] = ()  # Of the states. Only reports read them.
    discount: UserFunction | None = None  # The rate on a control's costs.
    guess: UserFunction | None = None  # A policy from which the search for routes starts too.
    endless: bool = False
    # The keywords that the user passed, checked and frozen. These are hashed, and stored.
    arguments: dict[str, Any] = dataclasses.field(default_factory=dict)

    def __post_init__(self) -> None:
        for array in (self.x0, self.starts):
            if array is not None:
                array.flags.writeable = False

    def with_arguments(self, **more: Any) -> "Equation":
        return dataclasses.replace(self, arguments={**self.arguments, **more})

    @property
    def dim(self) -> int:
        return len(self.x0)

    @property
    def states(self) -> int:
        """The dimension without the parameters."""
        return self.dim - len(self.parameters)

    @property
    def width(self) -> int:
        """How many numbers the widest derivative of u that it reads has at a point."""
        return self.dim ** (2 if self.hessian == "full" else 1)

    @property
    def numbers_a_point(self) -> int:
        """The size of the largest tensor that one point's coefficients take."""
        noise = self.dim * self.diffusion.motions * self.diffusion.dense
        return max(self.width, noise, self.control.numbers_a_point if self.control else 0)

    @property
    def functions(self) -> list[UserFunction]:
        own = self.terminal, self.diffusion.function, self.given_drift, self.given_generator
        shared = [f for f in own if f] + (self.control.functions if self.control else [])
        shared += [function for function in (self.discount, self.guess) if function]
        return shared + [function for event in self.events for function in event.functions]

    @property
    def coefficient_functions(self) -> list[UserFunction]:
        """Those that are read between dates, and so can have breaks."""
        dated = [f for event in self.events if event.instantaneous for f in event.functions]
        return [function for function in self.functions if function not in dated]

    def as_terminal(self, function: Field) -> UserFunction:
        """A function of t = T and of x, with the parameters after the states, as a terminal."""

        def terminal(x: tf.Tensor, **values: tf.Tensor) -> tf.Tensor:
            t = tf.zeros_like(x[:, :1]) + self.horizon
            return function(t, tf.concat([x, *map(values.get, self.parameters.names)], 1))

        probe = {"x": self.terminal.probe["x"]}
        return UserFunction("terminal", terminal, probe, 1, self.parameters)

    def final_value(self, x: tf.Tensor) -> tf.Tensor:
        """u's limit just before T, where an event may still pay more than `terminal`."""
        t, value = 0 * x[:, :1] + just_before(self.horizon), self.terminal(x)
        for event in self.events:
            value = event.before_horizon(t, x, value)
        return value

    @property
    def dates(self) -> tuple[float, ...]:
        """Those of all its events, in order."""
        return tuple(sorted({date for event in self.events for date in event.dates}))

    @property
    def last_dates(self) -> tuple[float, ...]:
        """For each of the `dates`, the latest time that counts as it, for near dates share one."""
        pairs = (zip(each.dates, each.last_dates, strict=False) for each in self.events)
        last = dict(pair for own in pairs for pair in own)
        return tuple(last.get(date, date) for date in self.dates)

    @property
    def instants(self) -> tuple[float, ...]:
        """The dates that get a step of no length."""
        return tuple(sorted({d for each in self.events if each.instantaneous for d in each.dates}))

    @property
    def sides(self) -> frozenset[int]:
        """Who may end the contract by choice: 1 for the holder, and -1 for the issuer."""
        return frozenset().union(*(event.sides for event in self.events))

    @property
    def choice(self) -> PathEvent | None:
        """The event at which the holder chooses whether to stop."""
        return next((event for event in self.events if event.is_choice), None)

    @property
    def domains(self) -> tuple[PathEvent, ...]:
        """The events that end a path where they do not admit it."""
        return tuple(event for event in self.events if event.holds_paths)

    @property
    def is_nonlocal(self) -> bool:
        return any(event.is_nonlocal for event in self.events)

    @property
    def reads_time(self) -> bool:
        return any("t" in function.reads for function in self.coefficient_functions)

    @property
    def pays_by_state(self) -> bool:
        running = self.control.running_cost if self.control else self.given_generator
        own = any("x" in function.reads for function in (self.terminal, running) if function)
        own |= bool(self.discount and "x" in self.discount.reads)
        return own or any(event.pays_by_state for event in self.events)

    @property
    def drift_reads(self) -> set[str]:
        if self.control:
            return self.control.drift_reads
        return self.given_drift.reads if self.given_drift else set()

    @property
    def generator_reads(self) -> set[str]:
        """Beyond what the drift reads."""
        if self.control:
            reads = {"y"} if self.discount else set()
            return reads | {"z", "gamma"} if self.hessian else reads
        return self.given_generator.reads if self.given_generator else set()

    def clock(self, t: float) -> float:
        """The time from which a path at t has all of its future ahead. With no horizon it is 0."""
        return 0.0 if self.endless else t

    def admits(self, t: tf.Tensor, x: tf.Tensor) -> tf.Tensor:
        """Whether a path can be alive at (t, x), (n, 1)."""
        admitted = tf.ones_like(t, tf.bool)
        for event in self.events:
            admitted &= event.admits(t, x)
        return admitted

    def drift(self, t: tf.Tensor, x: tf.Tensor, y: tf.Tensor, z: tf.Tensor) -> tf.Tensor:
        if self.control:
            return self.control.motion(t, x, z)
        if self.given_drift is None:
            return tf.zeros_like(x)
        return padded(self.given_drift(t, x, y, z), len(self.parameters))

    def coefficients(
        self, t: tf.Tensor, x: tf.Tensor, y: tf.Tensor, z: tf.Tensor, gamma: tf.Tensor = None
    ) -> tuple[tf.Tensor, tf.Tensor]:
        """The drift (n, d) and the generator (n, 1)."""
        if self.control:
            drift, generator = self.control.coefficients(t, x, z, gamma)
            return drift, generator + self.discount(t, x) * y if self.discount else generator
        state = [y, z] if gamma is None else [y, z, gamma]
        if any(f and f.may_lack_a_slope for f in (self.given_drift, self.given_generator)):
            state = [with_finite_gradient(part) for part in state]
        y, z, *extra = state
        generator = tf.zeros_like(y)
        if self.given_generator:
            generator = self.given_generator(t, x, y, z, *extra)
        return self.drift(t, x, y, z), generator

    def hamiltonian(self, t: tf.Tensor, x: tf.Tensor, *state: tf.Tensor) -> tf.Tensor:
        """drift'z − generator at a state (y, z) or (y, z, Γ)."""
        drift, generator = self.coefficients(t, x, *state)
        return dot(drift, state[1]) - generator

    def probe(self, *names: str, rows: int = 0, **widths: int) -> dict[str, np.ndarray]:
        values = probe(self.x0, self.horizon, self.hessian, *names, rows=rows, **widths)
        if self.parameters:
            own = values["x"][:, self.states :]
            shares = np.random.default_rng(1).uniform(size=own.shape)
            own[:] = self.parameters.low + shares * np.subtract(
                self.parameters.high, self.parameters.low
            )
        return values
