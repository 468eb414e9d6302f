"""Enforces the assertions and the table lookups in the user's functions, at points on paths.

The graphs that train and check cannot: they hold no assertions, and an index past the end of a
table is clamped under XLA and gives 0 on a GPU. So such functions are run once more, by themselves
and on the CPU: on pilot paths before training, and on the paths of the check.
"""

import contextlib
from collections.abc import Iterator

import numpy as np
import tensorflow as tf

from fbsnns.backend.derivatives import Field, Jet, policy_input
from fbsnns.equation.equation import Equation
from fbsnns.equation.functions import failure

_NUMBERS = 2**22  # The memory for the points.


def along_paths(equation: Equation, t: np.ndarray, x: np.ndarray, u: Field | None = None) -> None:
    """At the points (n, 1) and (n, d) before T. Without u, only what reads nothing of it is run."""
    own = [equation.diffusion.function, equation.given_drift, equation.given_generator]
    own += [equation.discount, *(equation.control.functions if equation.control else ())]
    own += [function for event in equation.events for function in event.read_at_nodes]
    functions = [function for function in own if function and function.can_fail]
    if not (functions and len(rows := _living(equation, t, x))):
        return
    values = {"t": tf.constant(t[rows]), "x": tf.constant(x[rows])}
    if u:
        jet = Jet(u, values["t"], values["x"])
        values |= {"y": jet.y, "z": jet.z}
        if equation.hessian:
            values["gamma"] = jet.hessian(equation.hessian)
        if control := equation.control:
            values["a"] = control.policy(jet.t, jet.x, policy_input(jet, control.hessian))
    for function in functions:
        if function.reads & set(function.usual) <= {*values, "mark"}:
            trial = {k: np.resize(v, (len(rows), *v.shape[1:])) for k, v in function.probe.items()}
            function.checked(*(values.get(name, trial[name]) for name in function.usual))


def at_the_end(equation: Equation, x: np.ndarray) -> None:
    """At the states (n, d) in which paths reach T."""
    if equation.terminal.can_fail:
        equation.terminal.checked(x[_living(equation, 0 * x[:, :1] + equation.horizon, x)])


def _living(equation: Equation, t: np.ndarray, x: np.ndarray) -> np.ndarray:
    """The rows at which a path can be alive, or as many of them as fit in the memory."""
    rows = np.flatnonzero(np.isfinite(x).all(1))
    rows = np.random.default_rng(0).permutation(rows)[: 1 + _NUMBERS // equation.numbers_a_point]
    return rows[equation.admits(tf.constant(t[rows]), tf.constant(x[rows])).numpy()[:, 0]]


@contextlib.contextmanager
def naming_failures(equation: Equation) -> Iterator[None]:
    """Turns the error of a lookup that fails inside a larger graph into one that names it."""
    try:
        yield
    except tf.errors.InvalidArgumentError as error:
        if suspects := [function for function in equation.functions if function.can_fail]:
            raise ValueError(failure(suspects, error)) from error
        raise
