"""Finds where a NaN or an infinity came from, by reading each function along fresh paths."""

from collections.abc import Iterator

import numpy as np
import tensorflow as tf

from fbsnns.backend import compilation
from fbsnns.backend.derivatives import Field, Jet, policy_input
from fbsnns.equation.equation import Equation
from fbsnns.paths.grid import even_times
from fbsnns.paths.linearization import as_controlled
from fbsnns.paths.noise import Noise, Purpose
from fbsnns.paths.numerics import Numerics
from fbsnns.paths.simulation import OVERFLOW, draw, flat, guide, states
from fbsnns.value.function import ValueFunction

_STEPS, _BREAKS = 50, 64
_NUMBERS, _PATHS = 2**22, (8, 1024)  # The memory for the paths, and the range of their count.
_ROWS = 2**14  # Read at once.
_NETWORK = "The network"


def source_of_nan(numerics: Numerics, u: ValueFunction) -> str:
    """A sentence or two that name the first function to give a non-finite result."""
    t, x, last = fresh_points(numerics, u.continuation_value, u.dtype)
    lost = ~np.isfinite(x).all(1)
    huge = (np.abs(x) > OVERFLOW * (np.abs(u.facts.x0) + np.nanmedian(np.abs(x), 0) + 1)).any(1)
    if huge.any():
        return (
            f"The paths overflow: by t = {t[huge.argmax()].item():.4g} one is past "
            f"{np.nanmax(np.abs(x[huge.argmax()])):.1g}. The drift or the diffusion grows faster "
            "than x does, and the steps cannot follow it. Cap it far from x0, or write the "
            "equation in a variable in which it grows more slowly, such as log x. A cap on the "
            "diffusion changes the answer if the payoff grows as fast as x, however far out it is."
        )
    for rows in np.array_split(np.flatnonzero(~lost), 1 + len(x) // _ROWS):
        at = tf.constant(t[rows]), tf.constant(x[rows])
        for name, values in _readings(numerics.equation, u, *at, last[rows]):
            values = values.numpy().reshape(len(values), -1)
            if (bad := ~np.isfinite(values).all(1)).any():
                row = bad.argmax()
                return _blame(name, values[row], t[rows[row]], x[rows[row]])
    if lost.any():
        return _blame("The forward step", x[lost.argmax()], t[lost.argmax()], x[lost.argmax()])
    return (
        "The problem's functions stay finite on fresh paths, so training itself diverged, or a "
        "function fails only on rare paths. Try another seed, more paths or a lower learning rate."
    )


def _blame(name: str, value: np.ndarray, t: np.ndarray, x: np.ndarray) -> str:
    state = np.array2string(x, precision=4, threshold=6)
    advice = (
        "Its training diverged, or a payment that it is built on fails near that point."
        if name == _NETWORK
        else "Guard its roots, logarithms and divisions, as in tf.sqrt(tf.maximum(x, 0)), for a "
        "time step can leave their domain."
    )
    return (
        f"{name} gave {'NaN' if np.isnan(value).any() else 'infinity'} at t = {t.item():.4g}, "
        f"x = {state}. {advice}"
    )


def fresh_points(
    numerics: Numerics, u: Field, dtype: str
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """t and x in the order of time, by the step that training takes, and which of them are at T."""
    equation, steps = numerics.equation, _STEPS * numerics.scheme.refinement
    n = int(np.clip(_NUMBERS // (steps * equation.numbers_a_point), *_PATHS))
    noise = Noise(0, Purpose.ANALYSIS, dtype)
    times = numerics.grid.with_breaks(even_times(equation.horizon, steps, n, dtype), _BREAKS)[0]
    start, draws = noise.starts(equation, n), draw(numerics.scheme, noise, len(times) - 1, n, True)
    steering = as_controlled(equation, start)
    field = guide(equation, u, bool(steering))
    x = compilation.as_graph(
        lambda: states(numerics.scheme, field, times, start, draws, steering)
    )()
    return flat(times).numpy(), flat(x).numpy(), flat(times == times[-1]).numpy()


def _readings(
    equation: Equation, u: ValueFunction, t: tf.Tensor, x: tf.Tensor, last: np.ndarray
) -> Iterator[tuple[str, tf.Tensor]]:
    """Each function by its name, after all those whose results it reads."""
    g = equation.terminal(x)
    yield equation.terminal.name, g if u.facts.holds_payoff else tf.where(last, g, 0 * t)
    # Nothing else is read at T, so those rows stand in for the start.
    t, x = tf.where(last, 0 * t, t), tf.where(last, tf.constant(equation.x0, x.dtype), x)
    for event in equation.events:
        for function in event.read_at_nodes:
            yield function.name, event.call(function, t, x)
    jet = Jet(u, t, x)
    yield _NETWORK, jet.y
    yield "The gradient Du", jet.z
    yield "diffusion", equation.diffusion(t, x, jet.y).values
    if equation.given_drift:
        yield "drift", equation.given_drift(t, x, jet.y, jet.z)
    if equation.given_generator:
        gamma = [jet.hessian(equation.hessian)] if equation.hessian else []
        yield "generator", equation.given_generator(t, x, jet.y, jet.z, *gamma)
    if control := equation.control:
        for side in control.bounds.functions:  # They may be infinite.
            yield side.name, tf.where(tf.math.is_nan(side(t, x)), side(t, x), 0 * t)
        if control.minimizer:
            yield "minimizer", control.minimizer(t, x, jet.z)
        action = control.policy(t, x, policy_input(jet, control.hessian))
        yield "dynamics", control.dynamics(t, x, action)
        yield "running_cost", control.running_cost(t, x, action)
    if equation.discount:
        yield "discount", equation.discount(t, x)
