"""Walls: values of a state at which its noise dies faster than it can keep the state away.

A square root at zero is one. A plain step would cross it, so near a wall the step comes from
a law that stays inside, with the right mean and variance (Andersen's quadratic-exponential
scheme, "Efficient simulation of the Heston stochastic volatility model").
"""

import math

import numpy as np
import tensorflow as tf

from fbsnns.equation.equation import Equation

_ONE_BY_ONE = 64  # Past this many states, all are moved at once.
_NEAR = 0.03  # The variance of a step, over the squared distance from the wall.


def find(equation: Equation) -> np.ndarray | None:
    """The floor and the ceiling of each state, (2, d), infinite where it has none."""
    diffusion, x0 = equation.diffusion, equation.x0
    if "x" not in diffusion.reads or equation.hessian == "full":
        return None
    groups = np.eye(len(x0), dtype=bool) if len(x0) <= _ONE_BY_ONE else np.ones((1, len(x0)), bool)
    y = equation.terminal(tf.constant(x0[None])) * np.ones((len(groups), 1))

    def noise(values: np.ndarray) -> np.ndarray:
        """Each state's noise when it has its value here."""
        sigma = diffusion(
            0 * y + equation.horizon / 2, tf.constant(np.where(groups, values, x0)), y
        )
        return np.sqrt(np.where(groups, sigma.row_product(sigma), 0).sum(0))

    # A state may start on its wall, where there is no noise to measure by.
    step = 1e-2 * np.where(x0, np.abs(x0), 1)
    inside = np.where(noise(x0) > 0, x0, np.where(noise(x0 + step) > 0, x0 + step, x0 - step))
    usual, walls = noise(inside), []
    reach = np.abs(inside) + 10 * usual * equation.horizon**0.5
    for side in (-1, 1):
        near, far = inside, inside + side * reach
        beyond = np.nan_to_num(noise(far))
        found = beyond <= 1e-3 * usual
        for _ in range(60 * found.any()):
            middle = (near + far) / 2
            alive = noise(middle) > beyond * (1 + 1e-9)
            near, far = np.where(alive, middle, near), np.where(alive, far, middle)
        # Zero is the usual wall, and √|x| has noise on both sides of it.
        at_zero = (side * inside < 0) & (np.nan_to_num(noise(0 * x0)) <= 1e-3 * usual)
        at_zero &= ~found | (side * far > -1e-5 * np.abs(inside))
        wall = np.where(at_zero, 0, far)
        gap = 1e-3 * (inside - wall)
        power = np.log2(noise(wall + 2 * gap) / noise(wall + gap))
        real = (found | at_zero) & (power > 0.05) & (power < 0.95) & (usual > 0)
        real &= np.abs(inside - wall) < 10 * usual * equation.horizon**0.5
        walls.append(np.where(real, wall, side * np.inf))
    return np.array(walls) if np.isfinite(walls).any() else None


def held(walls: np.ndarray, x: tf.Tensor, where: tf.Tensor) -> tf.Tensor:
    return tf.where(where, tf.minimum(tf.maximum(x, walls[0]), walls[1]), x)


def inside(walls: np.ndarray, x: tf.Tensor) -> tf.Tensor:
    return (x >= walls[0]) & (x <= walls[1])


def kick(
    walls: np.ndarray, mean: tf.Tensor, variance: tf.Tensor, unit: tf.Tensor
) -> tuple[tf.Tensor, tf.Tensor]:
    """Which states (n, d) are near a wall, and their moves from `mean` on normal noise `unit`."""
    below, above = mean - walls[0], walls[1] - mean
    room, one = tf.minimum(below, above), tf.ones_like(mean)
    near = (room > 0) & (variance > _NEAR * room**2)
    room, side = tf.where(near, room, one), tf.where(below <= above, one, -one)
    ratio, unit = tf.where(near, tf.minimum(variance / room**2, 1e12), one), side * unit
    inverse = 2 / tf.minimum(ratio, 1.5)
    centre = inverse - 1 + tf.sqrt(inverse * (inverse - 1))
    quadratic = (tf.sqrt(centre) + unit) ** 2 / (1 + centre)
    leaves, tail = 2 / (ratio + 1), tf.maximum(tf.math.erfc(unit / math.sqrt(2)) / 2, 1e-30)
    exponential = tf.nn.relu(tf.math.log(leaves / tail)) / leaves
    return near, side * room * (tf.where(ratio <= 1.5, quadratic, exponential) - 1)
