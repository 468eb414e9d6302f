"""The other methods that the benchmarks compare with."""

import math

import numpy as np
import pytest
import tensorflow as tf

from benchmarks import cases, default_risk
from benchmarks.rivals import deep_2bsde, notes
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


def test_monte_carlo_prices_the_phoenix_as_sobol_paths_do():
    """One coupon is worth over 30 times the tolerance."""
    payoffs = notes.phoenix(0.0, 100_000, np.random.default_rng(0))
    price, *deltas = notes.samples(payoffs, np.ones(3)).mean(1)
    assert price == pytest.approx(cases.Y0_WITHOUT_EXACT["phoenix"], abs=7e-4)
    assert 0 < deltas[0] < deltas[1] < deltas[2], "the most volatile asset is most often the worst"


def test_regression_calls_the_reverse_convertible_nearly_as_well_as_the_published_rule():
    note, spots = notes.ReverseConvertible(5, 10_000), np.full(5, 100.0)
    price = note(0.0, 10_000, np.random.default_rng(1))(spots).mean()
    low, high = cases.REVERSE_CONVERTIBLES[5]
    assert low - 0.25 < price < high + 0.35
