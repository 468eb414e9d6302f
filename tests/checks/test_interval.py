"""The check's statistics, on arrays whose true mean is known."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from fbsnns.checks.importance import Shifts, Targets
from fbsnns.checks.interval import interval
from fbsnns.paths.grid import TimeGrid
from tests.helpers import schedule_of

STEPS = np.array([1.0, 1, 1, 1, 2])  # Of a group's four paths, and of the twin.
EVEN = TimeGrid(np.array([0.0, 1.0]), np.array([0.0, 1.0]), np.zeros(0))


def estimated(bias, noise, seed=0, n=500):
    """The error and the bound, where the true mean is 5 and a twin follows its path closely."""
    rng = np.random.default_rng(seed)
    shared = rng.normal(size=(n, 4))[:, [0, 1, 2, 3, 0]]
    found = interval(5 + bias + noise * (shared + rng.normal(size=(n, 5)) / 8), np.ones((n, 4)))
    return abs(found.mean - 5), found.bound


@given(st.floats(0.55, 2), st.floats(-3, 3), st.sampled_from([-1, 1]))
def test_any_order_is_extrapolated_within_its_bound(order, size, sign):
    error, bound = estimated(sign * 10**size * STEPS**order, 10**size / 10)
    assert error <= bound < 1.5 * (2**order - 1) * 10**size


def test_order_one_leaves_no_bias_and_a_slower_one_than_a_half_is_not_covered():
    assert estimated(STEPS, 1e-3)[0] < 1e-4
    assert np.greater(*estimated(STEPS**0.3, 1e-3))


def test_the_bound_covers_a_slow_bias_that_hides_in_the_noise():
    errors, bounds = np.transpose([estimated(0.02 * STEPS**0.5, 1, seed) for seed in range(200)])
    assert np.mean(errors <= bounds) >= 0.95 and np.median(bounds / errors) < 10


def test_the_bounds_of_many_entries_hold_together():
    def holds(seed):
        rng = np.random.default_rng(seed)
        signs = rng.choice([-1, 1], (200, 4, 50))
        changes = (signs[..., 0] + rng.normal(size=(200, 4)))[:, [0, 1, 2, 3, 0]]
        found = interval(changes, np.ones((200, 4)), signs)
        return (np.abs(found.mean - np.eye(50)[0]) / found.bound).max()

    off = np.array([holds(seed) for seed in range(100)])
    assert np.mean(off <= 1) >= 0.95 > np.mean(off <= 0.6)


@pytest.mark.parametrize("width", [2e-4, 1e-2])
@pytest.mark.parametrize("end", [0, 1])
def test_the_random_times_sum_a_layer_however_thin(width, end):
    steps = schedule_of(EVEN, 0, 16, 20_000)
    sums = (steps.weight * np.exp(-np.abs(steps.t - end) / width)).sum(0)
    assert sums.mean() == pytest.approx(width, rel=0.05)


@pytest.mark.parametrize(("time", "rate"), [(1, 0), (0.02, 0), (1, 2)])
def test_shifted_paths_measure_an_event_that_plain_ones_never_see(time, rate):
    """The mean of 20 motions is 4.5 deviations out at a time, after it has reverted at a rate."""
    rng, n = np.random.default_rng(0), 40_000
    pilot = 3 * rng.normal(size=(2000, 20))
    hit = 1.0 * (pilot.sum(1) > 4.5 * 20**0.5)
    shifts = Shifts(Targets.of(pilot, np.full(2000, time), [hit], rate), np.zeros(n), rng)
    nodes = np.linspace(0, time, 5)[:, None] + np.zeros(n)
    noise = shifts.applied(nodes[:-1], nodes[1:], rng.normal(size=(4, n, 20)))
    memory = np.exp(rate * nodes[1:, 0])
    hits = memory @ noise.sum(2) / np.linalg.norm(memory) > 4.5 * 20**0.5
    weights = shifts.weights()
    assert weights.max() <= 4 / 3 and weights.mean() == pytest.approx(1, abs=0.02)
    assert (weights * hits).mean() == pytest.approx(3.4e-6, rel=0.5)
