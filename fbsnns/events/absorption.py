"""Absorption: a path lives while it is inside a domain, and is paid when it leaves.

Between two nodes, each face is crossed as often as a Brownian bridge would cross it (Gobet, 2000).
A path carries its probability of survival, which keeps its sums smooth in the start.
"""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any

import numpy as np
import tensorflow as tf

from fbsnns.analysis import kinks
from fbsnns.backend import validation
from fbsnns.equation.equation import Equation
from fbsnns.equation.event import Origin, PathEvent, Pilot, Transition
from fbsnns.equation.functions import UserFunction
from fbsnns.equation.times import just_before
from fbsnns.equation.wrapper import ContractFeatures
from fbsnns.events.dirichlet import DirichletBoundary
from fbsnns.events.faces import clearance, geometry, require_faces, smooth_faces
from fbsnns.events.pieces import MOST_STEPS, Pieces

_LARGEST_EXPONENT = 50  # A crossing this unlikely is none, even in float64.
_OVERSHOOT = 1.001  # The exit is placed just beyond the face, where `boundary` is surely defined.


@dataclasses.dataclass(frozen=True, eq=False)
class Absorption(PathEvent):
    """A path lives while every entry of `inside` is positive, and earns `boundary` on leaving."""

    inside: UserFunction
    boundary: UserFunction

    name = "domain"
    continuous = holds_paths = True
    may_charge = False

    @classmethod
    def checked(
        cls,
        equation: Equation,
        domain: Callable[..., object],
        boundary: float | Callable[..., object] | None,
        probe: dict[str, np.ndarray],
    ) -> "Absorption":
        if not callable(boundary):
            number = validation.array("boundary", 0 if boundary is None else boundary)
            if number.size != 1:
                raise ValueError(
                    f"boundary must be a number or boundary(t, x), got {boundary!r:.80}."
                )
            boundary = lambda t, x: number.item()  # noqa: E731
        inside = UserFunction("domain", domain, probe, 0, equation.parameters)
        value = UserFunction("boundary", boundary, probe, 1, equation.parameters)
        _require_start(inside, equation.x0)
        for function in (inside, value):
            if "t" in function.reads:  # A path's last step reads both at T.
                function.require_at(equation.horizon, f"t = T = {equation.horizon:g}")
        return cls(inside, value)

    @property
    def functions(self) -> list[UserFunction]:
        return [self.inside, self.boundary]

    @property
    def read_at_nodes(self) -> list[UserFunction]:
        return [self.inside]

    @property
    def pays_by_state(self) -> bool:
        return True

    @property
    def arguments(self) -> dict[str, Any]:
        return {"domain": self.inside, "boundary": self.boundary}

    def measure(self, equation: Equation, pilot: Pilot) -> ContractFeatures:
        if self.boundary.can_fail:
            t, x = pilot.points()
            outside = ~self.admits(t, x).numpy().reshape(pilot.t.shape)
            exits = (outside & (np.cumsum(outside, 0) == 1)).ravel()
            self.boundary.checked(t[exits], x[exits])
        payment = functools.partial(self.payment, equation)
        faces = smooth_faces(equation, self.inside, pilot)
        measured = functools.partial(
            DirichletBoundary.measured, equation, faces, self.boundary, payment, pilot
        )
        if not any(kinks.is_discontinuous(each.graph("float64"), 0) for each in self.functions):
            return measured()
        pieces = Pieces.measured(faces, payment, pilot)
        steps = len(pieces.steps(equation.horizon))
        if len(pieces.table) and steps <= MOST_STEPS:
            return measured(pieces=pieces) if steps else measured()
        roughness = f"its domain or its boundary's value steps over {MOST_STEPS} times"
        return dataclasses.replace(measured(), roughness=roughness)

    def payment(self, equation: Equation, t: tf.Tensor, x: tf.Tensor) -> tf.Tensor:
        """What a path earns at the boundary, or just before it if another event pays more."""
        value = self.boundary(t, x)
        for event in equation.events:
            value = event.before_ending(t, x, value)
        return value

    def act(
        self, origin: Origin, transition: Transition, draws: tuple, term: tf.Tensor | None
    ) -> Transition:
        """With distances a and b from a face, the bridge crosses with probability exp(−2ab/σ²h)."""
        t, x, ahead, zero = origin.t, origin.x, transition.x, 0 * origin.t
        before, variance, normals = geometry(origin.equation, self.inside, t, x, origin.y)
        after = self.inside(origin.end, ahead)
        exponent = 2 * before * after / tf.maximum(variance * origin.step, 1e-30)
        exponent = tf.where(exponent < _LARGEST_EXPONENT, exponent, _LARGEST_EXPONENT + zero)
        exponent = tf.where((before > 0) & (after > 0), exponent, zero)
        survival = tf.reduce_prod(-tf.math.expm1(-exponent), 1, keepdims=True)
        # It leaves by the likeliest face, on the line to the step's end or to that end's image.
        face = tf.one_hot(tf.argmin(exponent, 1), before.shape[1], on_value=True, off_value=False)
        near, far, variance = (
            tf.reduce_sum(tf.where(face, part, zero), 1, keepdims=True)
            for part in (before, after, variance)
        )
        normal = tf.reduce_sum(tf.where(face[..., None], normals, zero[..., None]), 1)
        beyond = ahead - 2 * tf.math.divide_no_nan(tf.nn.relu(far), variance) * normal
        share = tf.math.divide_no_nan(near, near + tf.abs(far))
        share = tf.where(share > 0, tf.minimum(share * _OVERSHOOT, 1), zero)
        place = tf.where(share > 0, x + share * (beyond - x), x)
        when = tf.minimum(t + share * origin.step, origin.end)
        paid = (1 - survival) * self.payment(origin.equation, when, place)
        return transition._replace(
            x=tf.where(tf.reduce_all(after > 0, 1, keepdims=True), ahead, x),
            survival=transition.survival * survival,
            paid=transition.paid + transition.survival * tf.where(survival < 1, paid, zero),
            exit=place,
        )

    def confine(self, origin: Origin, transition: Transition) -> Transition:
        """A path that lands outside has had no time to stop, so it earns `boundary` there."""
        t, landed = tf.minimum(origin.end, just_before(origin.equation.horizon)), transition.x
        out = transition.displaced & (transition.survival > 0) & ~self.admits(t, landed)
        paid = transition.paid + transition.survival * self.boundary(t, landed)
        return transition._replace(
            x=tf.where(out, origin.x, landed),
            survival=tf.where(out, 0 * t, transition.survival),
            paid=tf.where(out, paid, transition.paid),
            exit=tf.where(out, landed, transition.exit),
        )

    def admits(self, t: tf.Tensor, x: tf.Tensor) -> tf.Tensor:
        return tf.reduce_all(self.inside(t, x) > 0, 1, keepdims=True)

    def value_outside(self, t: tf.Tensor, x: tf.Tensor) -> tf.Tensor:
        return self.boundary(t, x)

    def clearance(self, equation: Equation, t: tf.Tensor, x: tf.Tensor, y: tf.Tensor) -> tf.Tensor:
        return clearance(equation, self.inside, t, x, y)


def _require_start(inside: UserFunction, x0: np.ndarray) -> None:
    if "x" not in inside.reads and not inside.gives_truths:
        raise ValueError(
            "domain(t, x) does not read x, so it ends every path at one time. Make that time the "
            "horizon."
        )
    require_faces(inside)
    entries = inside(tf.zeros((1, 1), "float64"), tf.constant(x0[None])).numpy()[0]
    if not (entries > 0).all():
        i = int(np.argmin(entries > 0))
        raise ValueError(
            f"x0 is outside the domain: entry {i} of domain(0, x0) is {entries[i]:g}, and "
            "each must be positive."
        )
