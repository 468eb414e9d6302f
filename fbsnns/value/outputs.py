"""What a model gives at some points: u, its derivatives, the control and the decisions."""

import math
from collections.abc import Callable
from typing import Any, Protocol

import tensorflow as tf

from fbsnns.backend.derivatives import ZERO, Field, Jet, policy_input
from fbsnns.equation.outline import Outline


class Solved(Protocol):
    """A u, whether it is still being trained or is stored."""

    @property
    def policy(self) -> Callable[..., tf.Tensor] | None: ...

    def __call__(self, t: tf.Tensor, x: tf.Tensor) -> tf.Tensor: ...

    def decisions(self, t: tf.Tensor, x: tf.Tensor) -> dict[str, tf.Tensor]: ...


def points(inputs: Any, outline: Outline, dtype: str) -> tuple[tf.Tensor, tf.Tensor]:
    """A model's input as t (n, 1), and x (n, d) with the parameters after it."""
    dim, family = outline.states, outline.parameters
    if not isinstance(inputs, tuple | list) or len(inputs) not in ((2, 3) if family else (2,)):
        raise ValueError(f"The input must be a pair (t, x), of shapes (n, 1) and (n, {dim}).")
    t, x = (tf.cast(value, dtype) for value in inputs[:2])
    if not x.shape.is_compatible_with((None, dim)):
        raise ValueError(f"x must have shape (n, {dim}), got {x.shape}.")
    values = list(family.middle)
    for name, value in (inputs[2] if len(inputs) > 2 else {}).items():
        values[family.index(name)] = value
    t, *columns = (
        tf.broadcast_to(tf.reshape(tf.cast(value, dtype), (-1, 1)), (tf.shape(x)[0], 1))
        for value in (t, *values)
    )
    return t, tf.concat([x, *columns], 1) if columns else x


def first_order(u: Field, t: tf.Tensor, x: tf.Tensor) -> tuple[tf.Tensor, tf.Tensor, tf.Tensor]:
    """u, ∂u/∂t and Du."""
    with tf.GradientTape(watch_accessed_variables=False) as tape:
        tape.watch([t, x])
        y = u(t, x)
    rate, z = tape.gradient(y, [t, x], unconnected_gradients=ZERO)
    return y, rate, z


def outputs(u: Solved, outline: Outline, t: tf.Tensor, x: tf.Tensor) -> dict[str, tf.Tensor]:
    """By the names that `FBSNN` documents."""
    states, names = outline.states, outline.parameters.names
    y, rate, z = first_order(u, t, x)
    found = {"u": y, "du": z[:, :states]}
    if policy := u.policy:
        hessian = outline.policy_hessian
        found["control"] = policy(t, x, policy_input(Jet(u, t, x), hessian) if hessian else z)
    if names:
        slopes = rate, *tf.split(z[:, states:], len(names), 1)
        found |= {f"du_{name}": slope for name, slope in zip(("t", *names), slopes, strict=True)}
    return found | u.decisions(t, x)


def masked(found: dict[str, tf.Tensor], reliable: tf.Tensor) -> dict[str, tf.Tensor]:
    """The outputs and `reliable`, (n, 1), with NaN for each number of a row that is not."""
    numbers = {name: value for name, value in found.items() if value.dtype.is_floating}
    hidden = {name: tf.where(reliable, value, math.nan) for name, value in numbers.items()}
    return {**found, **hidden, "reliable": reliable}
