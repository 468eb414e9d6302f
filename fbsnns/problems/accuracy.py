"""Fresh paths, and errors on them against a problem's `exact`. Training never comes here."""

import math
from typing import NamedTuple

import numpy as np
import pandas as pd
import tensorflow as tf
from numpy.typing import ArrayLike

from fbsnns.backend import compilation, validation
from fbsnns.backend.derivatives import value_and_gradient
from fbsnns.backend.logs import quietly
from fbsnns.backend.precision import strict_arithmetic
from fbsnns.equation.times import within_horizon
from fbsnns.paths.grid import even_times
from fbsnns.paths.linearization import as_controlled
from fbsnns.paths.noise import Noise, Purpose
from fbsnns.paths.numerics import Numerics
from fbsnns.paths.simulation import Paths, flat, simulate
from fbsnns.paths.step import Draws
from fbsnns.problem import Function, Problem
from fbsnns.value.function import ValueFunction

_BYTES = 40.0  # For each number of a state: the paths keep five such arrays, in up to eight bytes.
_USUAL_PATHS, _USUAL_STEPS = (
    100,
    50,
)  # A refusal of either count prices it with the other's default.
_PARTS = 5  # Steps in the time of the fastest rate.
_FEWEST_UNIFORMS = 2  # A seed's exits then stay the same whether or not the paths jump.


class Sample(NamedTuple):
    """`t` is (steps + 1,), `y` is (paths, steps + 1), and `x` and `z` have a last axis of d.

    A family's parameters count among the d. A path that has left its domain is no longer
    `alive`: it stays where it left, with the value that it earned and a Z of zero. One that
    an event has ended is worth nothing more. `paid` is the sum of all payments before each time.
    """

    t: np.ndarray
    x: np.ndarray
    y: np.ndarray
    z: np.ndarray
    alive: np.ndarray
    paid: np.ndarray


@quietly()
def sample(
    numerics: Numerics,
    u: ValueFunction,
    paths: int,
    steps: int,
    seed: int,
    times: ArrayLike | None = None,
    start: np.ndarray | None = None,
    /,
    **parameters: ArrayLike,
) -> Sample:
    """Paths from `start` (1, d) or x0. The first few are the same however many are asked for.

    They are read at the `times`, or else after each of the `steps`.
    """
    equation, scheme = numerics.equation, numerics.scheme
    each = _BYTES * max(equation.dim, equation.diffusion.motions)
    paths = validation.count("paths", paths, validation.MAX_PATHS, each * _USUAL_STEPS)
    steps = validation.count("steps", steps, validation.MAX_TIME_STEPS, each * _USUAL_PATHS)
    # Few steps are each taken in parts, or they would be unstable, and hold one jump at most.
    needed = math.ceil(
        min(_PARTS * scheme.other_rate * equation.horizon, _USUAL_STEPS * scheme.refinement) / steps
    )
    parts = max(scheme.refinement, needed)
    grid, horizon = numerics.grid, equation.horizon
    last = math.inf if equation.endless else horizon
    read = np.linspace(0, horizon, steps + 1) if times is None else _checked_times(times, last)
    if equation.endless and read.max() > 0:
        parts, horizon = math.ceil(parts * read.max() / horizon), read.max()
        validation.memory(
            f"Paths up to t = {horizon:g}", each * paths * steps * parts, "Ask for less."
        )
    nodes = even_times(horizon, steps * parts, 1, "float64").numpy().ravel()
    kept = np.arange(0, len(nodes), parts)
    if times is not None or grid.instants:
        wanted = [grid.snapped(t) for t in read]
        nodes = np.unique([*map(grid.snapped, nodes), *wanted])
        kept = np.searchsorted(nodes, wanted)
    total = len(nodes) - 1 + len(grid.fixed_nodes(None))
    validation.memory(f"{paths:,} paths of {total:,} steps", each * paths * total, "Ask for fewer.")
    start = equation.x0[None, : equation.states] if start is None else start
    start = equation.parameters.beside(start, parameters, paths)
    if not np.all(equation.admits(tf.zeros((paths, 1), "float64"), tf.constant(start))):
        raise ValueError("start is outside the domain, so no path can leave from it.")
    equation.parameters.warn_outside(start[:, equation.states :])
    noise = Noise(validation.integer("seed", seed, low=0), Purpose.REPORT, u.dtype)
    normal = tf.transpose(noise.normal(paths, total, equation.diffusion.motions), (1, 0, 2))
    count = max(_FEWEST_UNIFORMS, sum(event.uniforms for event in scheme.events))
    *uniforms, exits = tf.unstack(tf.transpose(noise.uniform(paths, total, count + 1), (2, 1, 0)))
    draws = Draws(normal, scheme.draw(iter(uniforms).__next__))

    def run(draws: Draws, exits: tf.Tensor) -> list[tf.Tensor]:
        times = tf.tile(tf.constant(nodes[:, None, None], u.dtype), (1, paths, 1))
        times, places = grid.with_breaks(times, None)
        first = tf.constant(start, u.dtype)
        steering = as_controlled(equation, first)
        along = simulate(scheme, u.continuation_value, times, first, draws, steering)
        rows = tf.gather(places[:, 0], kept)
        if u.facts.has_events:  # The paths have read the continuation value, which may not be u.
            # Only where they are read, for u at every date of every path can fill the memory.
            t, x = tf.gather(times, rows), tf.gather(along.x, rows)
            y, z = value_and_gradient(u, flat(t), flat(x))
            y, z = tf.reshape(y, t.shape), tf.reshape(z, x.shape)
        else:
            y, z = value_and_gradient(u, times[-1], along.x[-1])
            y, z = (tf.gather(tf.concat(v, 0), rows) for v in ([along.y, [y]], [along.z, [z]]))
        ended = _ended(along, rows, y, z, exits[..., None])
        return [tf.transpose(value, (1, 0, 2)) for value in ended]

    with strict_arithmetic():
        x, y, z, alive, paid = (v.numpy() for v in compilation.Compiled(run, False)(draws, exits))
    return Sample(read, x, y[..., 0], z, alive[..., 0], paid[..., 0])


def _checked_times(given: ArrayLike, horizon: float) -> np.ndarray:
    times = np.atleast_1d(validation.array("times", given))
    if times.ndim != 1 or not 0 < len(times) <= validation.MAX_TIME_STEPS:
        raise ValueError(
            f"times must be a sequence of 1 to {validation.MAX_TIME_STEPS:,} times, got shape "
            f"{times.shape}."
        )
    if (late := ~within_horizon(times, horizon)).any():
        raise ValueError(f"times must lie in [0, {horizon:g}], got {times[late][0]:g}.")
    return np.minimum(times, horizon)


def _ended(
    along: Paths, rows: tf.Tensor, y: tf.Tensor, z: tf.Tensor, uniform: tf.Tensor
) -> list[tf.Tensor]:
    """The fields of a `Sample` after t, at the nodes `rows`, where u is y and Du is z.

    Each step ends a path with its own probability.
    """
    leaves, zero = tf.cast(uniform >= along.survival, y.dtype), tf.zeros_like(along.paid)
    before = tf.cumsum(tf.concat([0 * leaves[:1], leaves], 0))
    first, alive = leaves * tf.cast(before[:-1] == 0, y.dtype) > 0, before == 0
    instant = along.t[1:] == along.t[:-1]
    rebate = tf.where(first & ~instant, (along.paid - along.pushed) / (1 - along.survival), zero)
    place, earned = tf.reduce_sum(tf.where(first, along.exit, zero), 0), tf.reduce_sum(rebate, 0)
    paid = tf.where(alive[:-1], tf.where(instant, along.paid, rebate + along.pushed), zero)
    paid = tf.cumsum(tf.concat([zero[:1], paid], 0))
    x, alive, paid = (tf.gather(value, rows) for value in (along.x, alive, paid))
    x, y, z = tf.where(alive, x, place), tf.where(alive, y, earned), tf.where(alive, z, 0 * y)
    return [x, y, z, alive, paid]


def exact_along(problem: Problem, t: np.ndarray, x: np.ndarray) -> np.ndarray:
    """The reference (paths, times) at times (times,) and states (paths, times, d)."""
    exact, times = check_exact(problem), np.tile(t, len(x))[:, None]
    return np.reshape(exact(times, x.reshape(len(times), -1).astype(np.float64)), x.shape[:2])


def check_exact(problem: Problem) -> Function:
    """`exact`, tried at the start, as a function of t (n, 1) and of x with its parameters."""
    given, d, family = problem.exact, problem.dim, problem.equation.parameters
    if given is None:
        raise ValueError("This needs a reference, but the problem has no `exact`.")
    columns = {name: d + family.index(name) for name in family.named_by(given, 2)}

    def exact(t: np.ndarray, x: np.ndarray) -> ArrayLike:
        return given(t, x[:, :d], **{name: x[:, i : i + 1] for name, i in columns.items()})

    t, x = np.zeros((3, 1)), np.tile(problem.equation.x0, (3, 1))
    try:
        shape = np.shape(exact(t, x))
    except (ValueError, IndexError):
        shape = ()
    if shape in ((3,), (3, 1)):
        return exact
    shape = np.shape(exact(t[:, 0], x))
    if shape not in ((3,), (3, 1)):
        raise ValueError(f"exact(t, x) must return shape (n,) or (n, 1), got {shape} for n = 3.")
    return lambda t, x: exact(t[:, 0], x)


def error_statistics(problem: Problem, along: Sample) -> pd.DataFrame:
    """At each time, the relative error's mean, deviation, and mean plus two deviations.

    `l2` is the norm of the error over that of u, which stays meaningful where u is zero.
    Paths that have left their domain do not count.
    """
    exact = exact_along(problem, along.t, along.x)
    gap, exact = (np.where(along.alive, v, 0) for v in (np.abs(along.y - exact), exact))
    with np.errstate(divide="ignore", invalid="ignore"):
        errors = pd.DataFrame(np.where(exact != 0, gap / np.abs(exact), np.nan))
        l2 = np.linalg.norm(gap, axis=0) / np.linalg.norm(exact, axis=0)
    mean, std = errors.mean(), errors.std(ddof=0)
    return pd.DataFrame(
        {"t": along.t, "mean": mean, "std": std, "mean_plus_2std": mean + 2 * std, "l2": l2}
    )
