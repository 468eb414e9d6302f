import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import integrate

from fbsnns.checks.estimates import Sums, from_residuals
from fbsnns.checks.importance import ImportanceSampling
from fbsnns.checks.moments import RunningMoments, limit_of
from fbsnns.paths.grid import TimeGrid

STEPS = np.array([8.0, 4, 2, 1])


def limit(bias, noise, seed=0, n=2000):
    rng = np.random.default_rng(seed)
    values = 5 + bias + noise * (rng.normal(size=(n, 1)) + rng.normal(size=(n, 4)) * STEPS**0.5)
    found = limit_of(values, np.ones(n), 2.2)
    return found, abs(found.value.item() - 5), (2.2 * found.standard_error + found.bias).item()


@given(st.floats(0.5, 2), st.floats(-3, 3), st.sampled_from([-1, 1]))
def test_any_order_is_extrapolated_within_its_bound(order, size, sign):
    found, error, bound = limit(sign * 10**size * STEPS**order, 10**size / 10)
    assert found.asymptotic and error <= bound < 0.9 * 10**size


def test_the_bound_covers_a_slow_bias_that_hides_in_the_noise():
    results = [limit(0.02 * STEPS**0.5, 1, seed)[1:] for seed in range(200)]
    assert np.mean([error <= bound for error, bound in results]) >= 0.95
    assert np.median([bound / error for error, bound in results]) < 10


@pytest.mark.parametrize("bias", [[4, 3, 2, 1], [1, -1, 1, -1], [0, 0, 0, 1]])
def test_levels_that_do_not_settle_say_so(bias):
    found, _, bound = limit(np.array(bias), 0.01)
    assert not found.asymptotic and bound > 2


def test_a_layer_that_only_the_finest_level_sees_is_not_fitted_away():
    """Coarse levels that miss it alike are quiet, so a fit would rest on them."""
    noise = np.random.default_rng(0).normal(size=(400, 4)) * [0.1, 0.1, 0.1, 5]
    values, weights = noise - noise.mean(0) + [0, 0, 0, 0.5], np.ones(400)
    fitted, plain = (limit_of(values, weights, 2.2, fits=fits) for fits in (True, False))
    assert abs(fitted.value - 1) > 2.2 * fitted.standard_error + fitted.bias
    assert plain.value == pytest.approx(0.5) and plain.bias > 0.5


def test_a_doubted_bound_reaches_back_to_levels_that_only_seem_to_follow_a_power():
    found, error, bound = limit(np.array([-7, -3, -1, 0.0]), 0.01)
    assert found.asymptotic and error > 2 * bound
    assert error == pytest.approx(found.not_asymptotic().bias.item(), rel=0.2)


@pytest.mark.parametrize("width", [2e-4, 4e-4, 6e-4])
def test_a_layer_in_the_residual_that_is_thinner_than_the_first_step_is_within_the_bound(width):
    ends = np.array([0.0, 1.0])
    nodes = np.unique(TimeGrid(ends, ends, np.zeros(0)).nested(0.0, 4, 8))
    levels = [integrate.trapezoid(np.exp(-nodes[::k] / width), nodes[::k]) for k in (8, 4, 2, 1)]
    residual = levels + 1e-4 * np.random.default_rng(0).normal(size=(400, 4))
    zero, ones = 0 * residual, np.ones(400)
    sums = Sums(zero, zero, residual, residual, ones, ones[:, None], zero, zero)
    fitted, found = (from_residuals(sums, 2.2, 0.5, 0, of_value) for of_value in (False, True))
    assert abs(found.correction - width) <= found.bound < 2e-3
    # A plain fit covers only the thinnest layer, and the others show what the value's rule adds.
    assert (abs(fitted.correction - width) > fitted.bound) == (width >= 4e-4)


def test_a_coarse_level_that_explodes_is_left_out():
    found, error, bound = limit(np.array([np.inf, 0.4, 0.2, 0.1]), 0.01)
    assert found.asymptotic and error <= bound < 0.1


@pytest.mark.parametrize("coarsest", [8e4, np.inf, np.nan])
def test_levels_that_settle_slowly_beside_one_that_explodes_are_doubted(coarsest):
    _, error, bound = limit(np.array([coarsest, -17.7, -9.7, -2.78]), 5)
    assert 10 < error <= bound


def test_shifted_paths_measure_an_event_that_plain_ones_never_see():
    rng, n = np.random.default_rng(0), 4000
    pilot = 3 * rng.normal(size=(1000, 1, 20))
    tails = ImportanceSampling.towards(pilot, 1.0 * (pilot.sum((1, 2)) > 4.5 * 20**0.5))
    noise = rng.normal(size=(n, 1, 20)) + tails.of(n)
    weights, hits = tails.weights(noise), noise.sum((1, 2)) > 4.5 * 20**0.5
    assert weights.max() <= 1.25 and weights.mean() == pytest.approx(1, abs=0.02)
    assert (weights * hits).mean() == pytest.approx(3.4e-6, rel=0.5)


@given(st.integers(0, 1000), st.integers(1, 6), st.floats(-1e6, 1e6))
def test_moments_by_batches_are_those_of_the_whole_sample(seed, batches, level):
    rng = np.random.default_rng(seed)
    values, weights = level + STEPS + rng.normal(size=(1200, 3, 4)), rng.uniform(size=1200)
    values[0], weights[0] = np.nan, 0
    running = RunningMoments()
    for rows in np.array_split(np.arange(1200), batches):
        running.add(values[rows], weights[rows])
    found, whole = running.limit(2.2, 1.0), limit_of(values[:, 1], weights, 2.2, slowest=1.0)
    assert found.value[1] == pytest.approx(whole.value.item(), abs=2e-3)
    assert found.standard_error[1] == pytest.approx(whole.standard_error.item(), 0.02)
