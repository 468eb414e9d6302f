"""The error of Du along the paths, in states that a control moves and no noise does.

A wrong slope there costs the policy as much as any other, but the hedge cannot show it. So pairs
of paths start a little apart in those states, from where the check's own paths have been.
"""

import numpy as np
import tensorflow as tf

from fbsnns.checks import allowances
from fbsnns.checks.sampler import EvaluationPoint, Sampler
from fbsnns.equation.equation import Equation
from fbsnns.equation.event import Points
from fbsnns.paths.linearization import STEERED
from fbsnns.paths.noise import Noise

_APART = 0.02  # In the states' scales.
_ROUNDING = 1e-9


def share_wrong(sampler: Sampler, point: EvaluationPoint, seen: Points, by_residual: bool) -> float:
    """A bound on the root mean square of that error, as a share of Du's own."""
    equation, weight = sampler.equation, np.nan_to_num(seen.weight[..., 0])
    elapsed = weight.sum(1).cumsum()
    node = int(np.argmax(elapsed >= elapsed[-1] / 2))
    t, x, y, z = (part[node, weight[node] > 0] for part in (seen.t, seen.x, seen.y, seen.z))
    if not len(x) or not (hidden := _hidden(equation, t, x, y, z)).any():
        return 0.0
    n, noises = sampler.paths // 2, [sampler.noise() for _ in range(2)]
    now, x = point.t if equation.endless else t[0].item(), np.resize(x, (n, x.shape[1]))
    signs = np.random.default_rng([sampler.seed, noises[0].step]).choice([-1, 1], x.shape)
    move = _APART * hidden * signs * sampler.u.x_scale.numpy()
    start, grid = np.concatenate([x + move, x - move]), sampler.grid(now, point.steps)
    values = sampler.network(now, start)[0]

    def differences(noise: Noise) -> np.ndarray:
        batch = sampler.simulate(grid, start, STEERED, noise, levels=range(1, 2), copies=2)
        errors = batch.residual if by_residual else batch.earned - batch.hedge - values[:, None]
        return errors[:n, 0] - errors[n:, 0]

    # The product of two independent estimates has the error's square as its mean.
    squares = np.nan_to_num(np.prod(sampler.side_by_side(differences, noises), 0))
    missed = max(squares.mean(), 0) + allowances.SIGMAS * squares.std() / n**0.5
    return float(np.sqrt(missed / (np.nanmean((values[:n] - values[n:]) ** 2) + 1e-300)))


def _hidden(
    equation: Equation, t: np.ndarray, x: np.ndarray, y: np.ndarray, z: np.ndarray
) -> np.ndarray:
    """The states (d,) with no noise at these points, in whose slopes the Hamiltonian bends."""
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
