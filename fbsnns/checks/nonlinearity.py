"""What linearising misses: the Hamiltonian's bend over errors as large as the network's."""

import numpy as np
import tensorflow as tf

from fbsnns.backend.derivatives import Field, Jet
from fbsnns.equation.equation import Equation
from fbsnns.equation.event import Points

_TIMES = 32  # Of the paths, which is enough for a mean of the bend.
_NUMBERS = 2**20  # The memory for a batch.


def allowance(equation: Equation, u: Field, points: Points, error: float, share: float) -> float:
    """For errors of size `error` in u, and of a `share` of their own size in its derivatives."""
    stride = -(-len(points.t) // _TIMES)
    if not (equation.drift_reads | equation.generator_reads) & {"y", "z", "gamma"}:
        return 0.0
    weight = np.add.reduceat(points.weight, np.arange(0, len(points.t), stride))
    t, x, y, z = (
        part[::stride].reshape(-1, part.shape[-1])
        for part in (points.t, points.x, points.y, points.z)
    )
    state = [y, z]
    if equation.hessian:
        state.append(Jet(u, tf.constant(t), tf.constant(x)).hessian(equation.hessian).numpy())
    rng = np.random.default_rng(0)
    left = 1 + 0 * t if equation.endless else (equation.horizon - t) / (equation.horizon - t.min())
    moves = [error * np.sqrt(left)]
    for part in state[1:]:
        size = np.sqrt(np.nanmean(part**2, 0))
        moves.append(share * size * rng.choice([-1, 1], part.shape))
    sides, batches = [], min(1 + len(t) * equation.numbers_a_point // _NUMBERS, len(t))
    for sign in (1, 0, -1):
        moved = [part + sign * move for part, move in zip(state, moves, strict=True)]
        pieces = zip(*(np.array_split(part, batches) for part in (t, x, *moved)), strict=True)
        sides.append(np.concatenate([equation.hamiltonian(*map(tf.constant, p)) for p in pieces]))
    bend = (sides[0] + sides[2]) / 2 - sides[1]
    return float(np.nansum(weight.reshape(-1, 1) * np.abs(bend)) / weight.shape[1])
