"""Fresh paths, and errors on them against a problem's `exact`. Training never comes here."""

from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import tensorflow as tf

from fbsnns.backend import compilation, validation
from fbsnns.backend.derivatives import value_and_gradient
from fbsnns.backend.precision import strict_arithmetic
from fbsnns.equation.equation import Equation
from fbsnns.equation.problem import Function, Problem
from fbsnns.methods.ansatz import Ansatz
from fbsnns.paths.noise import Noise, Purpose
from fbsnns.paths.stepping import grid, simulate
from fbsnns.paths.survey import survey


class Sample(NamedTuple):
    """`t` is (steps + 1,), `y` is (paths, steps + 1), and `x` and `z` have a last axis of d.

    A family's parameters count among the d.
    """

    t: np.ndarray
    x: np.ndarray
    y: np.ndarray
    z: np.ndarray


def sample(
    equation: Equation, u: Ansatz, paths: int, steps: int, seed: int, **parameters: Any
) -> Sample:
    """Paths from x0. The first few are the same however many are asked for."""
    each = 40.0 * max(equation.dim, equation.diffusion.motions)
    paths = validation.count("paths", paths, validation.MAX_PATHS, each * 50)
    steps = validation.count("steps", steps, validation.MAX_TIME_STEPS, each * 100)
    seen = survey(equation)
    fine = steps * seen.refinement
    total = fine + 2 * len(seen.timeline.breaks)
    validation.memory(f"{paths:,} paths of {steps:,} steps", each * paths * total, "Ask for fewer.")
    start = equation.parameters.beside(equation.x0[None, : equation.states], parameters, paths)
    equation.parameters.warn_outside(start[:, equation.states :])
    noise = Noise(validation.integer("seed", seed, low=0), Purpose.REPORT, u.dtype)
    increments = tf.transpose(noise.normal(paths, total, equation.diffusion.motions), (1, 0, 2))

    def run(increments: tf.Tensor) -> list[tf.Tensor]:
        times = grid(equation.horizon, fine, paths, u.dtype)
        times, places = seen.timeline.with_breaks(times, None)
        along = simulate(equation, u, times, tf.constant(start, u.dtype), increments)
        y, z = value_and_gradient(u, times[-1], along.x[-1])
        values = along.x, tf.concat([along.y, [y]], 0), tf.concat([along.z, [z]], 0)
        kept = places[:: seen.refinement, 0]
        return [tf.transpose(tf.gather(value, kept), (1, 0, 2)) for value in values]

    with strict_arithmetic():
        x, y, z = (value.numpy() for value in compilation.compiled(run, xla=False)(increments))
    return Sample(np.linspace(0, equation.horizon, steps + 1), x, y[..., 0], z)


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

    def exact(t: np.ndarray, x: np.ndarray) -> Any:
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
    """
    exact = exact_along(problem, along.t, along.x)
    gap = np.abs(along.y - exact)
    with np.errstate(divide="ignore", invalid="ignore"):
        errors = pd.DataFrame(np.where(exact != 0, gap / np.abs(exact), np.nan))
        l2 = np.linalg.norm(gap, axis=0) / np.linalg.norm(exact, axis=0)
    mean, std = errors.mean(), errors.std(ddof=0)
    return pd.DataFrame(
        {"t": along.t, "mean": mean, "std": std, "mean_plus_2std": mean + 2 * std, "l2": l2}
    )
