"""A quick check across a region and the ranges of a family: at their ends, corners and inside."""

import numpy as np
import tensorflow as tf

from fbsnns.checks import allowances
from fbsnns.checks.coupling import LEVELS
from fbsnns.checks.sampler import Sampler
from fbsnns.checks.values import LEAST_SIZE
from fbsnns.equation.equation import Equation
from fbsnns.paths.linearization import STEERED
from fbsnns.paths.noise import X0_EVERY, Noise, Purpose

_TOGETHER = 8  # Starts that share a batch, and the number of inner points and of corners.
_NEGLIGIBLE = 0.01  # A start's own size is at least this share of that at x0.
_NAMED = 3  # The most starts that a reason lists.


def starts_to_try(equation: Equation, seed: int) -> np.ndarray:
    """Inner points, both ends of each parameter's range, and corners of the whole box."""
    assert equation.starts is not None
    inner = Noise(seed, Purpose.CHECK, "float64", -1).starts(equation, 2 * _TOGETHER).numpy()
    inner = inner[np.arange(len(inner)) % X0_EVERY != X0_EVERY - 1][:_TOGETHER]
    family, states = equation.parameters, equation.states
    box = np.array(equation.starts if len(equation.starts) == 2 else [equation.x0] * 2)
    box[:, states:] = family.low, family.high
    ends = [
        np.where(unit, side, equation.x0) for unit in np.eye(equation.dim)[states:] for side in box
    ]
    free = np.flatnonzero(box[0] != box[1])
    sides = np.zeros((_TOGETHER, equation.dim), int)
    if 2 ** len(free) <= _TOGETHER:
        sides[:, free] = np.arange(_TOGETHER)[:, None] >> np.arange(len(free)) & 1
    else:  # The lowest corner, the highest, and others at random.
        sides[1], sides[2:] = 1, np.random.default_rng(seed).integers(2, size=sides[2:].shape)
    outer = np.unique([*ends, *np.where(sides, box[1], box[0])], axis=0)
    admitted = equation.admits(tf.zeros((len(outer), 1), "float64"), tf.constant(outer))
    return np.concatenate([inner, outer[admitted.numpy()[:, 0]]])


def poor_starts(sampler: Sampler, size: float, tolerance: float) -> str | None:
    """Where the network is surely off by over `tolerance` of that start's own size, in words."""
    starts = starts_to_try(sampler.equation, sampler.seed)
    groups = np.array_split(starts, -(-len(starts) // _TOGETHER))
    found = sampler.side_by_side(
        lambda group, noise: _errors(sampler, group, noise),
        groups,
        [sampler.noise() for _ in groups],
    )
    y, wrong, own = np.concatenate(found, 1)
    share = np.nan_to_num(wrong / np.fmax(own, _NEGLIGIBLE * size), nan=np.inf)
    poor = [i for i in np.argsort(-share, kind="stable") if share[i] > tolerance]
    if not poor:
        return None
    places = [
        f"at {_place(sampler.equation, starts[i])} it gives {y[i]:.6g}, which is off by at least "
        f"{wrong[i]:.2g}"
        for i in poor[:_NAMED]
    ]
    return f"{'; '.join(places)}. It is poor at {len(poor)} of the {len(starts)} starts tried"


def _errors(sampler: Sampler, starts: np.ndarray, noise: Noise) -> np.ndarray:
    """For each start: the network's u, by how much that is surely wrong, and the size of u."""
    grid = sampler.grid(0.0, 2 * sampler.fewest_steps(0.0))
    group, levels = np.arange(sampler.paths) % len(starts), range(LEVELS - 2, LEVELS)
    batch = sampler.simulate(grid, starts[group], STEERED, noise, levels=levels)
    y = sampler.network(0.0, starts)[0]
    errors = batch.earned - batch.hedge - y[group, None]
    errors = batch.residual if sampler.simulate.with_residuals else errors
    wrong, sizes = [], []
    for i in range(len(starts)):
        coarse, fine = errors[group == i].T
        slack = allowances.SPOT_SIGMAS * fine.std() / len(fine) ** 0.5
        slack += allowances.SPOT_STEPS * abs((fine - coarse).mean())
        wrong.append(max(abs(fine.mean()) - slack, 0))
        sizes.append(max(abs(y[i] + fine.mean()), LEAST_SIZE * batch.earned[group == i, -1].std()))
    return np.array([y, wrong, sizes])


def _place(equation: Equation, start: np.ndarray) -> str:
    named = zip(equation.parameters.names, start[equation.states :], strict=True)
    state = np.array2string(start[: equation.states], precision=4, threshold=6)
    return ", ".join([f"x = {state}", *(f"{name} = {value:.4g}" for name, value in named)])
