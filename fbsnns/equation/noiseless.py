"""The states that a control moves and no noise does."""

import numpy as np
import tensorflow as tf

from fbsnns.equation.equation import Equation

_ROUNDING = 1e-9
_POINTS = 512  # So many show it, and a matrix σ at all of them might fill the memory.


def steered(
    equation: Equation, t: np.ndarray, x: np.ndarray, y: np.ndarray, z: np.ndarray
) -> np.ndarray:
    """The states (d,) with no noise at these points, in whose slopes the Hamiltonian bends."""
    rows = np.linspace(0, len(x) - 1, min(len(x), _POINTS)).astype(int)
    t, x, y, z = (part[rows] for part in (t, x, y, z))
    at = [tf.constant(part, "float64") for part in (t, x, y)]
    sigma = equation.diffusion(*at)
    silent = ~(sigma.row_product(sigma).numpy() + 0 * x > 0).any(0)
    silent &= np.arange(equation.dim) < equation.states

    def bends(state: int) -> bool:
        scaled = (z * np.where(np.arange(equation.dim) == state, k, 1) for k in (0.5, 1, 1.5))
        low, middle, high = (
            equation.hamiltonian(*at, tf.constant(each)).numpy() for each in scaled
        )
        return bool(
            (np.abs(low + high - 2 * middle) > _ROUNDING * np.abs([low, high]).sum(0)).any()
        )

    return np.array([silent[i] and bends(i) for i in range(equation.dim)])
