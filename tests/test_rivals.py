"""The other methods that the benchmarks compare with."""

import math

import pytest
import tensorflow as tf

from benchmarks import deep_2bsde, default_risk
from tests.helpers import linear


@pytest.mark.slow
def test_deep_2bsde_solves_a_small_equation():
    """Y0 is ln(3) / 2. With no generator, or with no Γ to move Z, it would be about 1."""
    problem = linear(x0=[0], diffusion=1, generator=lambda t, x, y, z: z**2 / 2, terminal=tf.square)
    curve = deep_2bsde.train(problem, deep_2bsde.Settings(12, 1000, 0.05, (0, 1)))
    assert curve[-1][1] == pytest.approx(math.log(3) / 2, rel=0.12)


def test_default_risk_without_a_network_is_near_the_published_value():
    """Without its Monte Carlo term it would be 57.27."""
    value, error = default_risk.start_value(paths=200, steps=8)
    assert error < 0.002 and value == pytest.approx(57.3, abs=0.015)
