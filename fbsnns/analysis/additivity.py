"""Whether u seems to be a sum of functions of one state each, which no narrow network holds."""

import numpy as np
import tensorflow as tf
from scipy import linalg

from fbsnns.backend.derivatives import ZERO
from fbsnns.equation.equation import Equation
from fbsnns.paths.residuals import EXACT_TRACE

_MOST_STATES = 256  # The terms' weights then outnumber all that a step can fit.
_ROWS, _ROUNDING = 16, 1e-9
_DEGREE, _RESOLVED = 9, 3.0  # Of a state's term, and the deviations over which it is resolved.
_SAMPLE, _RIDGE = 2**15, 1e-5


def chebyshev(values: tf.Tensor, degree: int) -> list[tf.Tensor]:
    found = [tf.ones_like(values), values]
    while len(found) <= degree:
        found.append(2 * values * found[-1] - found[-2])
    return found


def basis(standard: tf.Tensor) -> tf.Tensor:
    """Along a last axis: rational Chebyshev functions (Boyd, 1987), the state and its square."""
    bounded = standard * tf.math.rsqrt(tf.square(standard) + _RESOLVED**2)
    return tf.stack([*chebyshev(bounded, _DEGREE), standard, tf.square(standard)], -1)


def modes(standard: np.ndarray) -> np.ndarray:
    """Sums of the `basis` that are orthogonal on these standardised states, as are their slopes.

    They are near the generator's own modes, and each is divided by its rate. So the residual is
    about as sensitive to one as to another, and all are learned equally fast.
    """
    s = tf.constant(np.random.default_rng(0).choice(standard[np.isfinite(standard)], _SAMPLE))
    with tf.autodiff.ForwardAccumulator(s, tf.ones_like(s)) as along:
        values = basis(s)
    values, slopes = values.numpy(), along.jvp(values, ZERO).numpy()
    mass, stiffness = (each.T @ each / _SAMPLE for each in (values, slopes))
    rates, vectors = linalg.eigh(stiffness, mass + _RIDGE * np.eye(len(mass)))
    vectors *= np.sign(vectors[np.abs(vectors).argmax(0), np.arange(len(mass))])
    return (vectors / (1 + rates / 2))[:, 1:]  # The first is the constant.


def needs_own_terms(equation: Equation) -> bool:
    """Whether each of many states needs a term of its own, beyond its square."""
    noise = equation.diffusion
    if not (EXACT_TRACE < equation.dim <= _MOST_STATES and noise.independent and noise.rowwise):
        return False
    if equation.hessian or equation.parameters:
        return False
    own = [function for function in equation.functions if "x" in function.probe]
    bent = not all(function.has_degree("x", 2) for function in own)
    free = len(equation.events) > len(equation.domains)
    return bool(bent or free or equation.endless) and _separates(equation)


def _separates(equation: Equation) -> bool:
    """Whether the payoff and the Hamiltonian have no mixed difference between halves of x."""
    t, x, y, z = equation.probe("t", "x", "y", "z", rows=_ROWS).values()
    half, values = np.random.default_rng(0).uniform(size=x.shape) < 0.5, []
    for changed in (False, half, ~half, True):
        states, slopes = (tf.constant(np.where(changed, v[::-1], v)) for v in (x, z))
        hamiltonian = equation.hamiltonian(tf.constant(t), states, tf.constant(y), slopes)
        values.append(np.hstack([equation.terminal(states), hamiltonian]))
    mixed = values[0] - values[1] - values[2] + values[3]
    return bool((np.abs(mixed) <= _ROUNDING * np.abs(values).sum(0)).all())
