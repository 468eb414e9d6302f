"""Whole paths of X in one graph, with the terms of Y's equation along them."""

from collections.abc import Callable
from typing import NamedTuple

import tensorflow as tf

from fbsnns.backend.derivatives import Field
from fbsnns.backend.tables import count_up_to
from fbsnns.equation.equation import Equation
from fbsnns.equation.times import SAME_TIME
from fbsnns.paths.diffusion import Interval, PathState
from fbsnns.paths.linearization import Curvature, Steering
from fbsnns.paths.noise import Noise
from fbsnns.paths.scheme import Scheme
from fbsnns.paths.step import Draws, Step, take_step

OVERFLOW = 1e9  # Times a state's usual size. No sound path gets there.


class Paths(NamedTuple):
    """Time comes first: `t` and `x` have steps + 1 entries, the others one for each step.

    The fields are those of a `Linearization`, a `Step` and a `Transition`.
    """

    t: tf.Tensor
    x: tf.Tensor
    y: tf.Tensor
    z: tf.Tensor
    source: tf.Tensor
    discount_rate: tf.Tensor
    gamma_hedge: tf.Tensor
    increment: tf.Tensor
    survival: tf.Tensor
    paid: tf.Tensor
    exit: tf.Tensor
    likelihood: tf.Tensor
    pushed: tf.Tensor


def draw(scheme: Scheme, noise: Noise, steps: int, n: int, favour_rare: bool = False) -> Draws:
    """All the noise of n paths."""
    normal = noise.normal(steps, n, scheme.equation.diffusion.motions)
    return Draws(normal, scheme.draw(lambda: noise.uniform(steps, n), favour_rare))


def guide(equation: Equation, u: Field, steered: bool) -> Field:
    """u, or zero if the paths would be the same without it, which is far quicker to trace."""
    reads = equation.drift_reads | equation.diffusion.reads
    if steered:
        reads = reads | equation.generator_reads - {"y"}
    return u if reads & {"y", "z", "gamma"} else lambda t, x: 0 * t


def simulate(
    scheme: Scheme,
    u: Field,
    times: tf.Tensor,
    start: tf.Tensor,
    draws: Draws,
    steering: Steering | None = None,
    curvature: Curvature = Curvature.NONE,
) -> Paths:
    """Paths from `start` (n, d) over `times` (steps + 1, n, 1)."""

    def record(step: Step) -> list[tf.Tensor]:
        point, transition = step.point, step.transition.as_chosen()
        return [
            *(point.y, point.z, point.source, point.discount_rate, point.gamma_hedge),
            step.increment,
            *(transition.survival, transition.paid, transition.exit, transition.likelihood),
            transition.pushed + tf.zeros_like(transition.paid),
        ]

    count = len(Paths._fields) - 2
    return Paths(times, *_walk(scheme, u, times, start, draws, steering, curvature, record, count))


def states(
    scheme: Scheme,
    u: Field,
    times: tf.Tensor,
    start: tf.Tensor,
    draws: Draws,
    steering: Steering | None = None,
) -> tf.Tensor:
    """The `x` of `simulate` alone, in a quarter of the memory."""
    return _walk(scheme, u, times, start, draws, steering, Curvature.NONE, lambda _: [], 0)[0]


def _walk(
    scheme: Scheme,
    u: Field,
    times: tf.Tensor,
    start: tf.Tensor,
    draws: Draws,
    steering: Steering | None,
    curvature: Curvature,
    record: Callable[[Step], list[tf.Tensor]],
    count: int,
) -> list[tf.Tensor]:
    """The states at all nodes, and then the `count` values that are recorded of each step."""
    steps = draws.normal.shape[0]
    instants = _instants(scheme.equation, times) if scheme.equation.instants else None

    def body(i: tf.Tensor, state: PathState, records: list[tf.TensorArray]) -> tuple:
        instant = False if instants is None else instants[i]
        interval = Interval(times[i], times[i + 1], tf.equal(i, steps - 1), instant)
        own = tf.nest.map_structure(lambda values: values[i], draws)
        step = take_step(scheme, u, interval, state, own, steering, curvature=curvature)
        values = [state.x, *record(step)]
        records = [each.write(i, v) for each, v in zip(records, values, strict=True)]
        ahead = PathState(*map(tf.ensure_shape, step.state, (v.shape for v in state)))
        return i + 1, ahead, records

    empty = [tf.TensorArray(start.dtype, steps) for _ in range(1 + count)]
    _, end, records = tf.while_loop(
        lambda i, *_: i < steps,
        body,
        (0, PathState.at(start), empty),
        maximum_iterations=steps,
        parallel_iterations=1,
    )
    x, *others = (each.stack() for each in records)
    return [tf.stop_gradient(each) for each in (tf.concat([x, end.x[None]], 0), *others)]


def _instants(equation: Equation, times: tf.Tensor) -> tf.Tensor:
    """For each step, whether it is the last of no length on one of the equation's instants."""
    t, dates = times[:-1], equation.instants
    last = tf.concat([times[2:] > times[1:-1], tf.ones_like(t[:1], tf.bool)], 0)
    on_date = count_up_to(dates, t) > count_up_to(dates, t - SAME_TIME * equation.horizon)
    return (t == times[1:]) & last & on_date


def flat(value: tf.Tensor) -> tf.Tensor:
    """(steps, n, ...) as (steps * n, ...)."""
    return tf.reshape(value, (-1, *value.shape[2:]))
