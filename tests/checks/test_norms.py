"""The bounds on the whole function, for closed forms whose errors are known."""

import numpy as np
import pytest
import tensorflow as tf

from fbsnns.checks.verdict import check_start
from tests.helpers import judge, linear, total


def squares(x):
    return total(x**2)


def heat(**changes):
    """With x0 = 0, u = x² + 1 − t has ‖u‖² = ∫ (1 + 2t²) dt = 5/3, and ‖Du‖² = 2."""
    return linear(x0=[0], diffusion=1, generator=None, terminal=squares, **changes)


@pytest.mark.parametrize("trusted", [True, pytest.param(False, marks=pytest.mark.slow)])
def test_a_u_that_is_right_at_the_start_and_wrong_later_is_not_converged(trusted):
    """The error c t (1 − t) x has ‖e‖² = c² / 60, and ‖De‖² = c² / 30."""

    def formula(t, x):
        return x**2 + 1 - t + 0.3 * t * (1 - t) * x

    found = check_start(judge(heat(), formula, trusted, effort=1), True, None)
    assert abs(found.value - 1) <= found.error < 0.01
    assert 1 <= found.l2_error / (0.3 * (1 / 100) ** 0.5) < 2
    assert 1 <= found.z_l2_error / (0.3 * (1 / 60) ** 0.5) < (1.5 if trusted else 8)
    assert "relative L2 error of u along its paths is between" in found.reason


def test_the_right_u_has_no_error():
    found = check_start(judge(heat(), lambda t, x: x**2 + 1 - t, True), True, None)
    assert found.converged and found.l2_error < 1e-9 and found.z_l2_error < 1e-8


@pytest.mark.slow
def test_the_bounds_hold_on_most_seeds_and_half_of_them_would_not():
    """The error c (1 − t) x² has ‖e‖² = c² / 10, and ‖De‖² = c² / 3."""
    estimator = judge(heat(), lambda t, x: x**2 + (1 - t) * (1 + 0.002 * x**2), True, 0.002)
    truth, ratios = 0.002 * np.sqrt([3 / 50, 1 / 6]), []
    for estimator.sampler.seed in range(20):
        found = check_start(estimator, True, None)
        ratios.append([found.l2_error, found.z_l2_error] / truth)
    assert ((np.array(ratios) >= 1).sum(0) >= 18).all(), ratios
    assert (np.median(ratios, 0) < 2).all(), ratios


@pytest.mark.slow
def test_the_region_counts_and_points_outside_the_domain_do_not():
    def formula(t, x):  # It is wrong only above 3, which paths from x0 hardly reach.
        return x + (1 - t) * tf.nn.relu(x - 3) ** 3

    terms = {"x0": [1], "diffusion": 0.3, "generator": None}
    wall = {"domain": lambda t, x: 3 - x, "boundary": lambda t, x: x}
    alone, wide, walled = (
        check_start(judge(linear(**terms, **more), formula, True), True, None).l2_error
        for more in ({}, {"region": (0, 4)}, {"region": (0, 4), **wall})
    )
    assert alone < 1e-6 and wide > 0.03 and walled < 1e-3
