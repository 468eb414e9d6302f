"""Finds where a NaN or an infinity came from, by replaying paths in slow motion."""

import numpy as np
import tensorflow as tf

from fbsnns.backend.derivatives import Jet, policy_input
from fbsnns.equation.equation import Equation
from fbsnns.equation.functions import UserFunction
from fbsnns.methods.ansatz import Ansatz
from fbsnns.paths.noise import Noise, Purpose

_STEPS = 50


class _FoundError(Exception):
    pass


def source_of_nan(equation: Equation, u: Ansatz) -> str:
    """A sentence or two that name the first function to give a non-finite result."""
    try:
        _replay(equation, u)
    except _FoundError as found:
        return str(found)
    return (
        "The problem's functions stay finite on fresh paths, so training itself diverged, or a "
        "function fails only on rare paths. Try another seed, more paths or a lower learning rate."
    )


def _inspect(name: str, value: tf.Tensor, t: tf.Tensor, x: tf.Tensor) -> tf.Tensor:
    rows = value.numpy().reshape(len(value), -1)
    bad = ~np.isfinite(rows).all(1)
    if bad.any():
        row = int(bad.argmax())
        state = np.array2string(x[row].numpy(), precision=4, threshold=6)
        raise _FoundError(
            f"{name} gave {'NaN' if np.isnan(rows[row]).any() else 'infinity'} at "
            f"t = {float(t[row, 0]):.4g}, x = {state}. Guard its roots, logarithms and divisions, "
            "as in tf.sqrt(tf.maximum(x, 0)), for a time step can leave their domain."
        )
    return value


def _replay(equation: Equation, u: Ansatz) -> None:
    n = int(np.clip(2**18 // equation.dim ** (2 if equation.hessian else 1), 16, 1024))
    noise, step = Noise(0, Purpose.SURVEY, u.dtype), equation.horizon / _STEPS
    x = noise.starts(equation, n)
    for i in range(_STEPS + 1):
        t = tf.fill((n, 1), tf.constant(i * step, u.dtype))

        def call(function: UserFunction, *rest: tf.Tensor, t: tf.Tensor = t, x: tf.Tensor = x):  # type: ignore[no-untyped-def]
            return _inspect(function.name, function(t, x, *rest), t, x)

        _inspect("The forward step", x, t, x)
        if u.form.holds_payoff or i == _STEPS:
            _inspect(equation.terminal.name, equation.terminal(x), t, x)
        jet = Jet(u, t, x)
        y, z = _inspect("The network", jet.y, t, x), _inspect("The gradient Du", jet.z, t, x)
        sigma = equation.diffusion(t, x, y)
        _inspect("diffusion", sigma.values, t, x)
        if equation.given_drift:
            call(equation.given_drift, y, z)
        if equation.given_generator:
            call(
                equation.given_generator,
                y,
                z,
                *([jet.hessian(equation.hessian)] if equation.hessian else []),
            )
        if control := equation.control:
            seen = policy_input(jet, control.hessian)
            if control.minimizer:
                call(control.minimizer, z)
            call(control.dynamics, control.policy(t, x, seen))
            call(control.running_cost, control.policy(t, x, seen))
        mark = [0 * t + equation.jumps.sample[0]] if equation.jumps else []
        for function in equation.event_functions:
            if i < _STEPS and function.name in ("reward", "domain", "rate", "size"):
                call(function, *mark * (function.name == "size"))
        kick = sigma(noise.fork(i).normal(n, equation.diffusion.motions)) * step**0.5
        ahead = x + equation.drift(t, x, y, z) * step + kick
        x = tf.where(equation.domain.holds(t, ahead), ahead, x) if equation.domain else ahead
