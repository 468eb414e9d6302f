"""What linearising misses: the equation's second-order term, over errors as large as u's."""

import numpy as np
import tensorflow as tf

from fbsnns.backend.derivatives import Field, Jet, dot
from fbsnns.equation.equation import Equation
from fbsnns.equation.event import Points

_NUMBERS = 2**20  # The memory for a batch.


def second_order(
    equation: Equation, u: Field, points: Points, error: np.ndarray, share: np.ndarray
) -> np.ndarray:
    """Its size (n,) at some points, from a second difference of the equation.

    `error` (n, 1) is that of u, and `share` (n, 1) is the relative error of its derivatives. An
    error that takes a function out of its domain has no bound.
    """
    rng, found = np.random.default_rng(0), []
    batches = min(1 + len(error) * equation.numbers_a_point // _NUMBERS, len(error))
    sizes = np.sqrt(np.mean(points.z**2, 0))
    for rows in np.array_split(np.arange(len(error)), batches):
        t, x, y, z = (tf.constant(part[rows]) for part in points[:4])
        jet = Jet(u, t, x) if equation.hessian or "y" in equation.diffusion.reads else None
        state, moves = [y, z], [error[rows], share[rows] * sizes * rng.choice([-1, 1], z.shape)]
        if jet and equation.hessian:
            state.append(gamma := jet.hessian(equation.hessian))
            signed = np.sqrt(np.mean(gamma**2, 0)) * rng.choice([-1, 1], gamma.shape)
            moves.append(np.einsum("n,n...->n...", share[rows, 0], signed))
        noise = tf.constant(rng.choice([-1.0, 1.0], (len(rows), equation.diffusion.motions)))
        sides = []
        for sign in (1, 0, -1):
            moved = [part + sign * move for part, move in zip(state, moves, strict=True)]
            sides.append(equation.hamiltonian(t, x, *moved))
            if jet and "y" in equation.diffusion.reads:
                column = equation.diffusion(t, x, moved[0])(noise)
                sides[-1] += (1 + sign * share[rows]) * dot(column, jet.times(column)) / 2
        found.append(np.abs((sides[0] + sides[2]) / 2 - sides[1])[:, 0])
    return np.nan_to_num(np.concatenate(found), nan=np.inf)


def is_linear(equation: Equation) -> bool:
    """Whether it is proved to be linear in u, so that paths do not depend on u."""
    reads = equation.drift_reads | equation.diffusion.reads | equation.generator_reads - {"y"}
    generator = equation.given_generator
    return not reads & {"y", "z", "gamma"} and (not generator or generator.has_degree("y", 1))
