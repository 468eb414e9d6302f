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
_POINTS = 512  # Enough to find those states. A matrix σ at all points might fill the memory.


def share_wrong(sampler: Sampler, point: EvaluationPoint, seen: Points, by_residual: bool) -> float:
    """A bound on the root mean square of that error, as a share of Du's own."""
    equation, weight = sampler.equation, np.nan_to_num(seen.weight[..., 0])
    if not equation.endless:  # The pairs share a grid, so they start from one time: the middle.
        elapsed = weight.sum(1).cumsum()
        weight[np.arange(len(weight)) != np.argmax(elapsed >= elapsed[-1] / 2)] = 0
    t, x, y, z = (part[weight > 0] for part in (seen.t, seen.x, seen.y, seen.z))
    if not len(x) or not (hidden := _hidden(equation, t, x, y, z)).any():
        return 0.0
    n, noises = sampler.paths // 2, [sampler.noise() for _ in range(2)]
    rng = np.random.default_rng([sampler.seed, noises[0].step])
    rows, ratios = _favouring_tails(x[:, hidden], weight[weight > 0], n, rng)
    move = _APART * hidden * rng.choice([-1, 1], (n, equation.dim)) * sampler.u.facts.x_scale
    # Both stay within what the paths reach, for beyond a state constraint u was never learned.
    low, high = x.min(0), x.max(0)
    room = np.minimum(np.abs(move), (high - low) / 2)
    now, x = point.t if equation.endless else t[0].item(), x[rows].clip(low + room, high - room)
    start, grid = np.concatenate([x + move, x - move]), sampler.grid(now, point.steps)
    values = sampler.network(now, start)[0]

    def differences(noise: Noise) -> np.ndarray:
        batch = sampler.simulate(grid, start, STEERED, noise, levels=range(1, 2), copies=2)
        errors = batch.residual if by_residual else batch.earned - batch.hedge - values[:, None]
        return errors[:n, 0] - errors[n:, 0]

    # The product of two independent estimates has the error's square as its mean.
    squares = ratios * np.nan_to_num(np.prod(sampler.side_by_side(differences, noises), 0))
    missed = max(squares.mean(), 0) + allowances.SIGMAS * squares.std() / n**0.5
    return float(np.sqrt(missed / (np.nanmean(ratios * (values[:n] - values[n:]) ** 2) + 1e-300)))


def _favouring_tails(
    x: np.ndarray, weight: np.ndarray, n: int, rng: np.random.Generator
) -> tuple[np.ndarray, np.ndarray]:
    """`n` rows of x, and their likelihood ratios. Half are drawn far out, where u is worst."""
    weight = weight / weight.sum()
    squares = (x - weight @ x) ** 2
    far = (squares / (weight @ squares + 1e-300)).sum(1) ** 2 + 1e-300
    density, order = (1 + far / (weight @ far)) / 2, np.argsort(far)
    # One from each of n even strata, so that no tail is missed by chance.
    strata = (np.arange(n) + rng.uniform(size=n)) / n
    rows = order[np.searchsorted(np.cumsum((weight * density)[order])[:-1], strata)]
    return rows, 1 / density[rows]


def _hidden(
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
