"""Paths of X, with the terms of Y's equation along them.

The drift is stepped by a predictor and a trapezoid corrector. Where each state's noise
reads that state alone, the noise takes Platen's derivative-free step, and the scheme has
weak order 2. Otherwise the noise takes Euler's step, of weak order 1.
"""

from typing import NamedTuple

import numpy as np
import tensorflow as tf

from fbsnns.backend.derivatives import Field, dot
from fbsnns.equation.equation import Equation
from fbsnns.paths.linearization import FREE, NATURAL, STEERED, Node, Steering, linearize


class Paths(NamedTuple):
    """Time comes first: `t` and `x` have steps + 1 entries, the others one for each step."""

    t: tf.Tensor
    x: tf.Tensor
    y: tf.Tensor
    z: tf.Tensor
    kick: tf.Tensor  # The part of each move that has mean zero.
    source: tf.Tensor
    growth: tf.Tensor
    parabolic: tf.Tensor
    gamma_hedge: tf.Tensor


def weak_order(equation: Equation) -> int:
    return 2 if equation.diffusion.rowwise and not equation.hessian else 1


def grid(horizon: float, steps: int, paths: int, dtype: str, power: float = 1.0) -> tf.Tensor:
    """Times (steps + 1, paths, 1) that end exactly at T, denser there if `power` > 1."""
    times = horizon * (1 - np.linspace(1, 0, steps + 1) ** power)
    return tf.tile(tf.constant(times[:, None, None], dtype), (1, paths, 1))


def mixed_dial(uniform: tf.Tensor) -> tf.Tensor:
    """Dials for training: 40% steered, 40% natural, 10% free, and 10% between the last two."""
    exploring = tf.maximum(uniform / 0.1 - 1, FREE)
    return tf.where(uniform > 0.6, tf.cast(STEERED, uniform.dtype), tf.minimum(exploring, NATURAL))


def simulate(
    equation: Equation,
    u: Field,
    times: tf.Tensor,
    start: tf.Tensor,
    noise: tf.Tensor,
    steering: Steering | None = None,
) -> Paths:
    """Paths from `start` (n, d) over `times` (steps + 1, n, 1), on unit `noise` (steps, n, k).

    Whatever is not used of the result, the network included, drops out of the graph.
    """
    steps = noise.shape[0]

    def advance(i, predicted, last_drift, last_step, _, records):  # type: ignore[no-untyped-def]
        t, step = times[i], times[i + 1] - times[i]
        node = linearize(equation, u, t, predicted, step, noise[i], steering)
        x = predicted + 0.5 * last_step * (node.drift - last_drift)
        kick = _kick(equation, node, t, x, step, noise[i])
        ahead = x + node.drift * step + kick
        end = ahead
        if equation.drift_reads & {"t", "x"}:
            # The last step has no next node to correct it, so Y and Z stay as they were.
            before = equation.drift(t, predicted, node.y, node.z)
            end += 0.5 * step * (equation.drift(t + step, ahead, node.y, node.z) - before)
        values = [predicted, node.y, node.z, kick, node.source, node.growth]
        values += [node.parabolic, node.gamma_hedge]
        records = [record.write(i, value) for record, value in zip(records, values, strict=True)]
        state = [tf.ensure_shape(value, start.shape) for value in (ahead, node.drift, end)]
        return i + 1, state[0], state[1], step, state[2], records

    records = [tf.TensorArray(start.dtype, steps) for _ in Paths._fields[1:]]
    initial = 0, start, tf.zeros_like(start), tf.zeros_like(times[0]), start, records
    *_, end, records = tf.while_loop(
        lambda i, *_: i < steps, advance, initial, maximum_iterations=steps, parallel_iterations=1
    )
    x, *rest = (tf.stop_gradient(record.stack()) for record in records)
    return Paths(times, tf.concat([x, tf.stop_gradient(end)[None]], 0), *rest)


def _kick(
    equation: Equation, node: Node, t: tf.Tensor, x: tf.Tensor, step: tf.Tensor, noise: tf.Tensor
) -> tf.Tensor:
    diffusion, root = equation.diffusion, tf.sqrt(step)
    increment = noise * root

    def at(time: tf.Tensor, state: tf.Tensor) -> tf.Tensor:
        sigma = diffusion(time, state, node.y)
        return (sigma if node.stretch is None else sigma.per_row(node.stretch)).values

    if equation.hessian == "full":
        return node.sigma(increment)
    sigma = node.sigma.like(at(t, x))
    if not (diffusion.rowwise and diffusion.reads):
        return sigma(increment)
    spread = tf.sqrt(sigma.row_product(sigma)) * root
    up, down = (at(t + step, x + node.drift * step + side * spread) for side in (1, -1))
    # A support point can leave σ's domain though the path has not.
    up, down = (tf.where(tf.math.is_finite(side), side, sigma.values) for side in (up, down))
    mean = sigma.like((up + down + 2 * sigma.values) / 4)
    slope = sigma.like(up - down).per_row(tf.math.divide_no_nan(tf.ones_like(spread), 2 * spread))
    milstein = slope(increment) * sigma(increment) - step * slope.row_product(sigma)
    return mean(increment) + 0.5 * milstein


def flat(value: tf.Tensor) -> tf.Tensor:
    """(steps, n, ...) as (steps * n, ...)."""
    return tf.reshape(value, (-1, *value.shape[2:]))


def discounts(paths: Paths) -> tf.Tensor:
    """exp ∫ growth dt from the start to each time, (steps + 1, n, 1)."""
    step = paths.t[1:] - paths.t[:-1]
    after = tf.concat([paths.growth[1:], paths.growth[-1:]], 0)
    integral = tf.cumsum(step * (paths.growth + after) / 2)
    return tf.exp(tf.concat([tf.zeros_like(integral[:1]), integral], 0))


def path_sums(equation: Equation, paths: Paths, z: tf.Tensor | None = None) -> tf.Tensor:
    """At each step, g(X_T) − Σ source Δt − Σ Z'σΔW over the rest of the path, discounted.

    Its conditional mean is u. The last sum, and the gamma hedge beside it, have mean zero and
    only remove variance.
    """
    discount = discounts(paths)
    step = paths.t[1:] - paths.t[:-1]
    after = tf.concat([paths.source[1:], paths.source[-1:]], 0)
    hedge = tf.reshape(dot(flat(paths.z if z is None else z), flat(paths.kick)), step.shape)
    spent = step * (discount[:-1] * paths.source + discount[1:] * after) / 2
    spent += discount[:-1] * (hedge + paths.gamma_hedge)
    payoff = discount[-1] * equation.terminal(paths.x[-1])
    return (payoff - tf.cumsum(spent, reverse=True)) / discount[:-1]
