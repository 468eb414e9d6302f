"""Further semilinear and coupled problems with smooth payoffs."""

import numpy as np
import tensorflow as tf

from fbsnns.problem import Problem
from fbsnns.problems import references
from fbsnns.problems.paper import allen_cahn, total


def allen_cahn_100(dim: int = 100, horizon: float = 0.3, sigma: float = 2**0.5) -> Problem:
    """Allen-Cahn as E, Han and Jentzen pose it"""
    return allen_cahn(dim, horizon, sigma)


def reaction_diffusion(dim: int = 100, horizon: float = 1.0) -> Problem:
    """An oscillating solution, with a reaction that pulls on any error"""

    def wave(t: tf.Tensor, x: tf.Tensor) -> tf.Tensor:
        return 1.6 + tf.sin(total(x) / dim**0.5) * tf.exp((t - horizon) / 2)

    return Problem(
        x0=np.zeros(dim),
        horizon=horizon,
        generator=lambda t, x, y, z: -tf.minimum((y - wave(t, x)) ** 2, 1),
        terminal=lambda x: 1.6 + tf.sin(total(x) / dim**0.5),
        exact=references.exact(
            horizon, lambda left, x: 1.6 + np.sin(x.sum(1) / dim**0.5) * np.exp(-left / 2)
        ),
    )


def bender_zhang(
    dim: int = 10, horizon: float = 1.0, r: float = 0.1, sigma: float = 0.3
) -> Problem:
    """A coupled problem whose diffusion reads Y"""

    def terminal(x: tf.Tensor) -> tf.Tensor:
        return 0.1 * total(tf.sin(x))

    return Problem(
        x0=np.full(dim, np.pi / 2),
        horizon=horizon,
        diffusion=lambda t, x, y: sigma * y,
        generator=lambda t, x, y, z: (
            r * y - sigma**2 / 2 * (tf.exp(r * (t - horizon)) * terminal(x)) ** 3
        ),
        terminal=terminal,
        exact=references.exact(horizon, lambda left, x: np.exp(-r * left) * 0.1 * np.sin(x).sum(1)),
    )
