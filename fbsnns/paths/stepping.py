"""Paths of X, with the terms of Y's equation along them.

The drift is stepped by a predictor and a trapezoid corrector, in their exponential form for a
stiff state. Where each state's noise reads that state alone, the noise takes Platen's
derivative-free step, and the scheme has weak order 2 for smooth coefficients. Otherwise the
noise takes Euler's step. Near a wall it takes that of `walls`.
"""

from typing import Any, NamedTuple

import numpy as np
import tensorflow as tf

from fbsnns.backend.derivatives import Field, dot
from fbsnns.equation.diffusion import Sigma
from fbsnns.equation.equation import Equation
from fbsnns.paths import events, walls
from fbsnns.paths.linearization import FREE, NATURAL, STEERED, Node, Steering, linearize
from fbsnns.paths.terrain import terrain


class Paths(NamedTuple):
    """Time comes first: `t` and `x` have steps + 1 entries, the others one for each step."""

    t: tf.Tensor
    x: tf.Tensor
    y: tf.Tensor
    z: tf.Tensor
    kick: tf.Tensor  # The part of each move that has mean zero.
    source: tf.Tensor
    growth: tf.Tensor
    gamma_hedge: tf.Tensor
    # As in `events.Outcome`. A path that leaves its domain goes on from where it was.
    keep: tf.Tensor
    paid: tf.Tensor
    exit: tf.Tensor


class Position(NamedTuple):
    """Paths between two steps. The next step's drift corrects the `predicted` state."""

    predicted: tf.Tensor
    pull: tf.Tensor  # The last step's drift, without its stiff part.
    step: tf.Tensor  # The last step's length.

    @classmethod
    def at(cls, start: tf.Tensor) -> "Position":
        return cls(start, tf.zeros_like(start), tf.zeros_like(start[:, :1]))


class Move(NamedTuple):
    node: Node
    kick: tf.Tensor
    position: Position
    end: tf.Tensor  # The state after the step, should it be the last.


def grid(horizon: float, steps: int, paths: int, dtype: str, power: float = 1.0) -> tf.Tensor:
    """Times (steps + 1, paths, 1) that end exactly at T, denser there if `power` > 1."""
    times = horizon * (1 - np.linspace(1, 0, steps + 1) ** power)
    return tf.tile(tf.constant(times[:, None, None], dtype), (1, paths, 1))


def mixed_dial(uniform: tf.Tensor) -> tf.Tensor:
    """Dials for training: 40% steered, 40% natural, 10% free, and 10% between the last two."""
    exploring = tf.maximum(uniform / 0.1 - 1, FREE)
    return tf.where(uniform > 0.6, tf.cast(STEERED, uniform.dtype), tf.minimum(exploring, NATURAL))


def as_controlled(equation: Equation, start: tf.Tensor) -> Steering | None:
    """What makes paths follow the policy. They do by themselves, unless it enters the noise."""
    if not (equation.control and equation.hessian):
        return None
    return Steering(STEERED * tf.ones_like(start[:, :1]), np.inf * tf.ones_like(start[0]))


def guide(equation: Equation, u: Field, steered: bool) -> Field:
    """u, or zero if the paths would be the same without it, which is far quicker to trace."""
    reads = equation.drift_reads | equation.diffusion.reads
    if steered:
        reads = reads | equation.generator_reads - {"y"}
    return u if reads & {"y", "z", "gamma"} else lambda t, x: 0 * t


def _shares(rates: np.ndarray, step: tf.Tensor) -> tuple[Any, Any, Any]:
    """What reversion leaves of a step's drift, of its corrector and of its noise."""
    if not rates.any():
        return 1.0, 0.5, 1.0
    decay = tf.maximum(step * rates, 1e-12)
    drift = -tf.math.expm1(-decay) / decay
    corrector = tf.where(decay < 1e-2, 0.5 - decay / 6, (1 - drift) / decay)
    return drift, corrector, tf.sqrt(-tf.math.expm1(-2 * decay) / (2 * decay))


def advance(
    equation: Equation,
    u: Field,
    t: tf.Tensor,
    step: tf.Tensor,
    position: Position,
    noise: tf.Tensor,
    steering: Steering | None,
) -> Move:
    """One step from the times `t` (n, 1), on unit `noise` (n, k)."""
    land, predicted = terrain(equation), position.predicted
    node = linearize(equation, u, t, predicted, step, noise, steering)

    def stiff(x: tf.Tensor) -> Any:
        return x * land.rates if land.rates.any() else 0.0

    def corrected(x: tf.Tensor, step: tf.Tensor, change: tf.Tensor) -> tf.Tensor:
        new = x + _shares(land.rates, step)[1] * step * change
        return (
            new if land.walls is None else walls.held(land.walls, new, walls.inside(land.walls, x))
        )

    pull = node.drift + stiff(predicted)
    x = corrected(predicted, position.step, pull - position.pull)
    share, _, damping = _shares(land.rates, step)
    drifted = share * step * (pull - stiff(x))
    kick = _kick(equation, node, t, x, drifted, step, noise)
    # Summed first, or float32 would round a small drift away.
    ahead = x + (drifted + damping * kick)
    if land.walls is not None:
        sigma = _sigma(equation, node, t + step / 2, x + drifted / 2)
        variance = sigma.row_product(sigma)
        unit = tf.math.divide_no_nan(sigma(noise), tf.sqrt(variance))
        near, bounded = walls.kick(land.walls, x + drifted, variance * step * damping**2, unit)
        kick = tf.where(near, bounded / damping, kick)
        ahead = walls.held(land.walls, x + (drifted + damping * kick), near)
    end = ahead
    if equation.drift_reads & {"t", "x"}:
        # The last step has no next node to correct it, so Y and Z stay as they were.
        before = equation.drift(t, predicted, node.y, node.z) + stiff(predicted)
        after = equation.drift(t + step, ahead, node.y, node.z) + stiff(ahead)
        end = corrected(ahead, step, after - before)
    return Move(node, kick, Position(ahead, pull, step), end)


def simulate(
    equation: Equation,
    u: Field,
    times: tf.Tensor,
    start: tf.Tensor,
    noise: tf.Tensor,
    steering: Steering | None = None,
    luck: tuple = (),
    confined: bool = True,
) -> Paths:
    """Paths from `start` (n, d) over `times` (steps + 1, n, 1), on unit `noise` (steps, n, k).

    Jumps need an `events.Luck`. Unless `confined`, the paths pass through the domain's faces.
    Whatever is not used of the result, the network included, drops out of the graph.
    """
    steps = noise.shape[0]

    def body(i: tf.Tensor, position: Position, _: tf.Tensor, records: list[Any]) -> Any:
        step = times[i + 1] - times[i]
        node, kick, ahead, end = advance(equation, u, times[i], step, position, noise[i], steering)
        jump = None
        if equation.jumps:
            rate = equation.jumps.rate(times[i], position.predicted)
            jump = luck[0][i] < rate * step, luck[1][i]
        moved, *ending = events.conclude(
            equation, times[i], step, position.predicted, node.y, ahead.predicted, jump, confined
        )
        if equation.jumps or equation.domain:
            end, ahead = moved + (end - ahead.predicted), ahead._replace(predicted=moved)
        values = (
            position.predicted,
            node.y,
            node.z,
            kick,
            node.source,
            node.growth,
            node.gamma_hedge,
            *ending,
        )
        records = [record.write(i, value) for record, value in zip(records, values, strict=True)]
        ahead = Position(*map(tf.ensure_shape, ahead, (part.shape for part in position)))
        return i + 1, ahead, tf.ensure_shape(end, start.shape), records

    records = [tf.TensorArray(start.dtype, steps) for _ in Paths._fields[1:]]
    initial = 0, Position.at(start), start, records
    *_, end, records = tf.while_loop(
        lambda i, *_: i < steps, body, initial, maximum_iterations=steps, parallel_iterations=1
    )
    x, *rest = (tf.stop_gradient(record.stack()) for record in records)
    return Paths(times, tf.concat([x, tf.stop_gradient(end)[None]], 0), *rest)


def _sigma(equation: Equation, node: Node, t: tf.Tensor, x: tf.Tensor) -> Sigma:
    sigma = equation.diffusion(t, x, node.y)
    return sigma if node.stretch is None else sigma.per_row(node.stretch)


def _kick(
    equation: Equation,
    node: Node,
    t: tf.Tensor,
    x: tf.Tensor,
    drifted: tf.Tensor,
    step: tf.Tensor,
    noise: tf.Tensor,
) -> tf.Tensor:
    diffusion, root = equation.diffusion, tf.sqrt(step)
    increment = noise * root
    if equation.hessian == "full":
        return node.sigma(increment)
    sigma = _sigma(equation, node, t, x)
    if not (diffusion.rowwise and diffusion.reads):
        return sigma(increment)
    spread = tf.sqrt(sigma.row_product(sigma)) * root
    later = tf.minimum(t + step, equation.horizon)
    up, down = (_sigma(equation, node, later, x + (drifted + side * spread)) for side in (1, -1))
    # A support point can leave σ's domain though the path has not.
    up, down = (tf.where(tf.math.is_finite(s.values), s.values, sigma.values) for s in (up, down))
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
