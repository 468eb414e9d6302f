"""Reflection: walls that push a path back, and pay for each unit of push.

A step that ends beyond a wall is mirrored in it, along the direction of the push. That has weak
order 1, where putting it back on the wall has order ½ (Bossy, Gobet and Talay, 2004).
"""

import dataclasses
from collections.abc import Callable
from typing import Any

import numpy as np
import tensorflow as tf
from numpy.typing import ArrayLike

from fbsnns.backend import validation
from fbsnns.backend.derivatives import dot, value_and_gradient
from fbsnns.equation.equation import Equation
from fbsnns.equation.event import (
    Offer,
    Origin,
    PathEvent,
    Pilot,
    SlopeCondition,
    Transition,
    Uniforms,
)
from fbsnns.equation.functions import UserFunction, as_function
from fbsnns.equation.names import state_labels
from fbsnns.equation.wrapper import Continuation, ContractFeatures
from fbsnns.events.faces import clearance, geometry, require_faces
from fbsnns.events.skorokhod import Skorokhod, combined
from fbsnns.events.wall_layers import SKIN, WallLayers

_EVERY = 4  # One point of training in this many goes to a wall, if one is near.
_NEAR = 2.5  # In the states' scales.
_NEWTON_STEPS = 4  # From such a point to a curved wall.
_ON_WALL = 1e-4  # In the states' scales. A point that those steps leave further off is not used.
_TANGENT = 1e-6  # A direction whose cosine with the normal is smaller does not point inwards.


@dataclasses.dataclass(frozen=True)
class Reflection:
    """Where an entry of `faces` reaches zero, X is pushed back, and direction'Du + pay = 0.

    Args:
        faces: faces(t, x), returning (n,) or (n, k). Paths stay where none is negative.
        pay: What each unit of push adds to u: a number, or pay(t, x) with a column for each face.
        direction: A (k, d) array. The inward unit normals if left out.
    """

    faces: Callable[..., Any]
    pay: float | Callable[..., Any] = 0.0
    direction: ArrayLike | None = None


@dataclasses.dataclass(frozen=True, eq=False)
class ReflectingWalls(PathEvent):
    walls: Skorokhod
    pay: UserFunction
    right: PathEvent | None = None  # Once prepared: the holder's, if they may stop at any time.

    name = "reflection"
    continuous = True

    @classmethod
    def checked(
        cls, equation: Equation, given: Reflection, probe: dict[str, np.ndarray]
    ) -> "ReflectingWalls":
        if not isinstance(given, Reflection):
            raise TypeError(f"reflection must be a fbsnns.Reflection, got {given!r:.80}.")
        if equation.hessian:
            raise ValueError(
                "reflection cannot be combined with hessian, or with a diffusion that reads a: "
                "D²u can grow without bound at a wall, and the check has no honest bound for that."
            )
        family = equation.parameters
        faces = UserFunction("reflection.faces", given.faces, probe, 0, family)
        require_faces(faces)
        count, pay = faces.shape[0], given.pay
        if not callable(pay):
            amounts = validation.array("reflection.pay", pay, range(count))
            pay = (lambda t, x: amounts) if amounts.shape == (count,) else pay
        pay = UserFunction(
            "reflection.pay", as_function("reflection.pay", pay), probe, count, family
        )
        directions = _checked_directions(given.direction, count, equation)
        event = cls(Skorokhod.of(faces, directions, equation.x0), pay)
        start = tf.zeros((1, 1), "float64"), tf.constant(equation.x0[None])
        if not np.all((entries := faces(*start).numpy()[0]) >= 0):
            i = int(np.argmin(entries >= 0))
            raise ValueError(
                f"x0 is outside the walls: entry {i} of reflection.faces(0, x0) is "
                f"{entries[i]:g}, and none may be negative."
            )
        if event.walls.flat is not None:
            event.require_inward(*start, np.ones((1, count), bool))
        for function in event.functions:
            if "t" in function.reads:  # A path's last step reads both at T.
                function.require_at(equation.horizon, f"t = T = {equation.horizon:g}")
        return event

    def require_inward(self, t: tf.Tensor, x: tf.Tensor, met: np.ndarray) -> None:
        """At the faces (n, k) that these points meet."""
        frame = self.walls.frame(t, x)
        lengths = tf.norm(frame.gradients, axis=-1) * tf.norm(frame.directions, axis=-1)
        if (wrong := np.argwhere(met & (frame.effect <= _TANGENT * lengths).numpy())).size:
            row, i = wrong[0]
            state = np.array2string(x[row].numpy(), precision=4, threshold=6)
            place = "" if self.walls.flat is not None else f" at x = {state}"
            raise ValueError(
                f"reflection.direction[{i}] points outwards or along its wall{place}. A push must "
                f"raise entry {i} of reflection.faces."
            )

    @property
    def functions(self) -> list[UserFunction]:
        return [self.walls.faces, self.pay]

    @property
    def read_at_nodes(self) -> list[UserFunction]:
        return [self.walls.faces]

    @property
    def pays_by_state(self) -> bool:
        return bool(self.pay.reads or self.pay.sample.any())

    @property
    def may_charge(self) -> bool:  # type: ignore[override]
        return not self.pay.range().low >= 0

    @property
    def arguments(self) -> dict[str, Any]:
        faces, padded = self.walls.faces, self.walls.directions
        direction = None if padded is None else padded[:, : faces.probe["x"].shape[1]]
        return {"reflection": {"faces": faces, "pay": self.pay, "direction": direction}}

    def prepared(self, equation: Equation) -> "ReflectingWalls":
        """A curved wall's direction is tried wherever a straight line from x0 meets it."""
        if self.walls.flat is None and self.walls.directions is not None:
            t, x = (tf.constant(part) for part in equation.probe("t", "x", rows=256).values())
            face = tf.one_hot(np.arange(256) % self.pay.shape[0], self.pay.shape[0], dtype=x.dtype)
            x, missed = self._onto(t, x, face, tf.ones_like(x[0]))
            others = tf.reduce_all(self.walls.faces(t, x) + face > 0, 1, keepdims=True)
            self.require_inward(t, x, ((face > 0) & others & (missed < _ON_WALL)).numpy())
        right = equation.choice
        return dataclasses.replace(self, right=right) if right and right.continuous else self

    @property
    def uniforms(self) -> int:  # type: ignore[override]
        return int(bool(self.right))

    def draw(self, uniform: Uniforms, favour_rare: bool) -> tuple:
        return (uniform()[..., None],) if self.right else ()

    def measure(self, equation: Equation, pilot: Pilot) -> ContractFeatures:
        if self.pay.can_fail:
            self.pay.checked(*pilot.points())
        return WallLayers.measured(equation, self.walls.faces, self.pushed, pilot)

    def _least_push(self, t: tf.Tensor, x: tf.Tensor) -> tuple[tf.Tensor, tf.Tensor]:
        """The move (n, d) that brings points back to the walls, and what it pays."""
        pushes, frame = self.walls.pushes(t, x)
        move = frame.moves(pushes)
        paid = tf.where(pushes > 0, pushes * self.pay(t, x + move), tf.zeros_like(pushes))
        return move, tf.reduce_sum(paid, 1, keepdims=True)

    def push(self, t: tf.Tensor, x: tf.Tensor) -> tuple[tf.Tensor, tf.Tensor]:
        """Points brought back to the walls, and what that pays. Those inside stay."""
        move, paid = self._least_push(t, x)
        return x + move, paid

    def pushed(self, t: tf.Tensor, x: tf.Tensor) -> tf.Tensor:
        """`push` as one tensor, with the payment last."""
        return tf.concat(self.push(t, x), 1)

    def act(
        self, origin: Origin, transition: Transition, draws: tuple, term: tf.Tensor | None
    ) -> Transition:
        move, paid = self._least_push(origin.end, transition.x)
        wall, move, paid = transition.x + move, 2 * move, 2 * paid
        # The image can lie beyond another wall.
        further, more = self._least_push(origin.end, transition.x + move)
        defect = None
        if origin.with_terms:
            slope = value_and_gradient(origin.u, (origin.t + origin.end) / 2, wall)[1]
            defect = tf.where(dot(move, move) > 0, dot(slope, move) + paid, tf.zeros_like(paid))
        return transition._replace(
            x=transition.x + move + further,
            paid=transition.paid + transition.survival * (paid + more),
            defect=defect,
            offers=(self._offer(origin, transition.x, *draws),)
            if draws and origin.with_terms
            else (),
            pushed=transition.survival * (paid + more),
        )

    def _offer(self, origin: Origin, ahead: tf.Tensor, uniform: tf.Tensor) -> Offer:
        """The chance to stop on a wall before being pushed. No node of a grid ever gives it.

        Where a push would lose, it is best to stop on the wall and nowhere near it. A step from a
        distance a to a distance b touches the wall with the probability exp(−2ab/σ²h). The rule
        stops there if a typical step's push loses more than going on has over the reward.
        """
        assert self.right
        t, x = origin.t, origin.x
        before, variance, normals = geometry(origin.equation, self.walls.faces, t, x, origin.y)
        product = tf.nn.relu(before) * tf.nn.relu(self.walls.faces(origin.end, ahead))
        exponent = 2 * product / tf.maximum(variance * origin.step, 1e-30)
        face = tf.one_hot(tf.argmin(exponent, 1), before.shape[1], dtype=x.dtype)
        touched = (uniform < tf.exp(-dot(exponent, face))) & (origin.step > 0)
        # The likeliest way to the wall, or without noise the straight one.
        way = tf.math.divide_no_nan(dot(before, face), dot(variance, face)) * combined(
            normals, face
        )
        wall = self.push(t, tf.where(dot(variance, face) > 0, x - way, ahead))[0]
        wall = tf.where(touched, wall, x)
        value, slope = value_and_gradient(origin.u, t, wall)
        frame = self.walls.frame(t, wall)
        push = tf.sqrt(dot(variance, face) * origin.step) / dot(frame.effect + 0 * face, face)
        gain = push * (dot(slope, frame.moves(face)) + dot(self.pay(t, wall), face))
        offer = self.right.offer(t, wall, Continuation.of(value))
        taken = value + gain < offer.reward
        return offer._replace(worthwhile=touched, taken=taken, hedge=value - origin.y)

    def confine(self, origin: Origin, transition: Transition) -> Transition:
        x, paid = self.push(origin.end, transition.x)
        paid *= transition.survival
        return transition._replace(
            x=x, paid=transition.paid + paid, pushed=transition.pushed + paid
        )

    def slope_condition(
        self, equation: Equation, t: tf.Tensor, x: tf.Tensor, scale: tf.Tensor
    ) -> SlopeCondition:
        (n, _), count = x.shape, self.pay.shape[0]
        steepness = tf.norm(self.walls.frame(t, x).gradients * scale, axis=-1)
        distances = self.walls.faces(t, x) / (steepness + 1e-30)
        # The nearer faces are the likelier. The points are random, so a fixed table serves.
        chance = np.random.default_rng(0).gumbel(size=(n, count))
        face = tf.one_hot(tf.argmin(distances - chance, 1), count, dtype=x.dtype)
        wall, missed = self._onto(t, x, face, scale)
        others = tf.reduce_all((self.walls.faces(t, wall) >= 0) | (face > 0), 1, keepdims=True)
        applies = (dot(distances, face) < _NEAR) & (missed < _ON_WALL) & others
        applies &= np.arange(n)[:, None] % _EVERY == 0
        wall = tf.where(applies, wall, x)
        frame = self.walls.frame(t, wall)
        gradient, effect = combined(frame.gradients, face), dot(frame.effect + 0 * face, face)
        loadings = equation.diffusion(t, wall, tf.zeros_like(t)).transposed(gradient)
        # A path that keeps within this width of the wall is pushed by σ²T / 2 over the width.
        width = tf.norm(gradient * scale, axis=1, keepdims=True)
        total = width + tf.math.divide_no_nan(dot(loadings, loadings) * equation.horizon, 2 * width)
        push = tf.where(applies, total / effect, tf.zeros_like(t))
        pay = tf.where(applies & (face > 0), self.pay(t, wall), tf.zeros_like(face))
        return SlopeCondition(wall, push * frame.moves(face), push * dot(pay, face), applies)

    def _onto(
        self, t: tf.Tensor, x: tf.Tensor, face: tf.Tensor, scale: tf.Tensor
    ) -> tuple[tf.Tensor, tf.Tensor]:
        """Points moved onto one face each, and how far from it they still are."""
        for _ in range(1 if self.walls.flat is not None else _NEWTON_STEPS):
            gradient = combined(self.walls.frame(t, x).gradients, face) * scale
            length = dot(gradient, gradient) + 1e-30
            x -= dot(self.walls.faces(t, x), face) / length * gradient * scale
        return x, tf.abs(dot(self.walls.faces(t, x), face)) / tf.sqrt(length)

    def admits(self, t: tf.Tensor, x: tf.Tensor) -> tf.Tensor:
        return tf.reduce_all(self.walls.faces(t, x) >= 0, 1, keepdims=True)

    def value_outside(self, t: tf.Tensor, x: tf.Tensor) -> tf.Tensor:
        raise ValueError("x is outside the walls of reflection, where no path can start.")

    def clearance(self, equation: Equation, t: tf.Tensor, x: tf.Tensor, y: tf.Tensor) -> tf.Tensor:
        """On a wall, a difference may reach as far out as the form of u stays smooth."""
        least = SKIN**2 * equation.horizon
        return tf.maximum(clearance(equation, self.walls.faces, t, x, y), least)


def _checked_directions(
    given: ArrayLike | None, count: int, equation: Equation
) -> np.ndarray | None:
    if given is None:
        return None
    states = state_labels(equation.names, equation.states)
    directions = validation.array("reflection.direction", given, range(count), states)
    if count == 1 or equation.states == 1:
        directions = directions.reshape(count, -1) if directions.size % count == 0 else directions
    if directions.shape != (count, equation.states):
        raise ValueError(
            f"reflection.direction must have shape ({count}, {equation.states}), a row for each "
            f"face; got {np.shape(given)}."
        )
    return np.pad(directions, ((0, 0), (0, len(equation.parameters))))
