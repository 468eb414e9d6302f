"""The earlier methods that the benchmarks compare with."""

import pytest
import tensorflow as tf

from benchmarks import deep_2bsde
from tests.helpers import linear, total


def test_deep_2bsde_solves_a_small_second_order_equation():
    """u = x² + 2(1 − t). Without Γ in the generator Y0 would be 2, and with its sign wrong 1."""
    problem = linear(
        x0=[1],
        diffusion=1,
        hessian="diagonal",
        generator=lambda t, x, y, z, gamma: -total(gamma) / 2,
        terminal=tf.square,
    )
    curve = deep_2bsde.train(problem, deep_2bsde.Settings(5, 1500, 0.05, (0, 1)))
    assert curve[-1][1] == pytest.approx(3, rel=0.04)
