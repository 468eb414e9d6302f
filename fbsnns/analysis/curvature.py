"""The axes along which the payoff bends, for equations that have no symmetry along the states."""

from collections.abc import Callable

import numpy as np
import tensorflow as tf

from fbsnns.analysis import softening
from fbsnns.analysis.payoff import Payoff
from fbsnns.backend.derivatives import Jet
from fbsnns.equation.equation import Equation
from fbsnns.paths.residuals import EXACT_TRACE

_FEWEST, _MOST = 4, 128  # Dimensions. Fewer need no axes, and more make a dense Hessian too dear.
_NUMBERS = 2**19  # The memory for the Hessians.
# Axes pay if this share of the Hessian is off its diagonal, and it has about this rank at least.
_CROSSED, _RANK = 0.4, 3
_WIDTH = 0.7  # Of the kinks, in their deviations: about what they have halfway to T.
_WORTHWHILE = 0.5  # A basis is used if it leaves less than this share of the trace's variance.


def _products(
    payoff: Callable[..., tf.Tensor], x: np.ndarray, directions: np.ndarray
) -> np.ndarray:
    """The Hessians at points (n, d) times their directions (n, m, d)."""
    at = tf.constant(np.repeat(x, directions.shape[1], 0))
    jet = Jet(lambda t, x: payoff(x), at[:, :1], at)
    products = jet.times(tf.constant(directions.reshape(at.shape))).numpy()
    return np.nan_to_num(products, nan=0, posinf=0, neginf=0).reshape(directions.shape)


def _eigenvectors(matrix: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    sizes, axes = np.linalg.eigh(matrix + matrix.T)
    largest = axes[np.abs(axes).argmax(0), range(len(axes))]
    return np.abs(sizes), axes * np.sign(largest)  # The same sign on every machine.


def state_axes(equation: Equation, x: np.ndarray, scale: np.ndarray) -> np.ndarray | None:
    """The eigenvectors of g's mean Hessian, where it bends along many that are no states."""
    if not _FEWEST <= equation.dim <= _MOST:
        return None
    x = x[: _NUMBERS // equation.dim**2]
    directions = np.tile(np.diag(scale), (len(x), 1, 1))
    hessian = _products(equation.terminal, x, directions).mean(0) * scale
    sizes, axes = _eigenvectors(hessian)
    crossed = np.linalg.norm(hessian - np.diag(np.diag(hessian))) > _CROSSED * np.linalg.norm(
        hessian
    )
    return axes if crossed and sizes.sum() >= _RANK * sizes.max() else None


def noise_axes(equation: Equation, payoff: Payoff, x: np.ndarray) -> np.ndarray | None:
    """A basis of the noise in which σ'D²gσ is far nearer to diagonal, if there is one.

    All the noise of Hutchinson's estimator comes from the entries off the diagonal.
    """
    motions, found = equation.diffusion.motions, payoff.kinks
    if not EXACT_TRACE < motions <= _MOST or equation.dim > _MOST or not (payoff.smooth or found):
        return None
    if payoff.pooled:  # Its leaders are entries, so the noise must keep their axes.
        return None
    at, t = tf.constant(x), tf.constant(0 * x[:, :1] + equation.horizon / 2)
    sigma = equation.diffusion(t, at, equation.terminal(at))
    columns = np.stack([sigma(0 * t + unit).numpy() for unit in np.eye(motions)], 1)
    g = (lambda x: softening.evenly(found, x, _WIDTH)) if found else equation.terminal
    matrices = np.nan_to_num(_products(g, x, columns) @ columns.swapaxes(1, 2))
    axes = _eigenvectors(matrices.mean(0))[1]

    def noise(matrices: np.ndarray) -> float:
        return float((matrices**2).sum() - (np.einsum("nii->ni", matrices) ** 2).sum())

    return axes if noise(axes.T @ matrices @ axes) < _WORTHWHILE * noise(matrices) else None
