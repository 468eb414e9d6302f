"""The discounted sum, forwards as the check takes it and backwards as regression does."""

import numpy as np
import pytest
import tensorflow as tf
from hypothesis import given
from hypothesis import strategies as st

from fbsnns.equation.event import Transition
from fbsnns.paths.simulation import Paths
from fbsnns.paths.sums import Integrand, PathSums, Stops, sums_to_go


def paths_of(times, **fields):
    column = np.ones((len(times) - 1, 1, 1))
    values = dict.fromkeys(Paths._fields, 0) | {"survival": 1, "likelihood": 1} | fields
    paths = Paths(*(tf.constant(column * value) for value in values.values()))
    t = tf.constant(np.reshape(times, (-1, 1, 1)))
    return paths._replace(t=t, x=0 * t)


@given(st.integers(1, 20), st.integers(0, 99))
def test_forwards_and_backwards_agree(steps, seed):
    rng = np.random.default_rng(seed)
    fields = {name: rng.uniform(size=(steps, 1, 1)) for name in Paths._fields}
    paths = paths_of(np.sort(rng.uniform(size=steps + 1)), **fields)
    on_date, payoff = rng.uniform(size=(steps, 1, 1)) < 0.3, tf.constant([[3.0]], "float64")
    sums, zero, lengths = PathSums.empty(0 * payoff), 0 * payoff, np.diff(paths.t, axis=0)
    for i in range(steps):
        node = Integrand(paths.discount_rate[i], paths.source[i])
        if i:
            sums = sums.arrive(node, lengths[i - 1], 1.0 * on_date[i - 1])
        hedge = paths.z[i] * paths.increment[i] + paths.gamma_hedge[i]
        transition = Transition(
            zero, paths.survival[i], paths.paid[i], zero, paths.likelihood[i], hedge
        )
        sums = sums.depart(node, lengths[i], 1.0 * (on_date[i] | (i == steps - 1)), transition)
    sums = sums.arrive(node, lengths[-1], 1.0)
    forwards = sums.discounted(payoff) - sums.cost - sums.hedge
    np.testing.assert_allclose(sums_to_go(paths, paths.z, payoff, on_date)[0], forwards, 1e-12)


def test_the_sum_has_order_two_with_a_discount_a_cost_and_killing():
    """At rates 0.3 and 0.5, with a cost of 1 a year, a rebate of 2 and a payoff of 3."""
    exact = 3 * np.exp(-0.8) + (0.5 * 2 - 1.5) * -np.expm1(-0.8) / 0.8

    def error(steps):
        survival = np.exp(-0.5 / steps)
        terms = {"discount_rate": 0.3, "source": 1.5, "survival": survival}
        paths = paths_of(np.linspace(0, 1, steps + 1), paid=2 * (1 - survival), **terms)
        return abs(sums_to_go(paths, paths.z, 3 + paths.y[0])[0].numpy().item() - exact)

    assert np.log2(error(16) / error(32)) == pytest.approx(2, abs=0.1) and error(32) < 1e-3


def test_a_stop_takes_the_place_of_all_that_follows():
    paths = paths_of([0.0, 1.0, 2.0, 3.0], discount_rate=np.log(2))
    stops = Stops(*(tf.constant(np.reshape(v, (2, 1, 1))) for v in ([0.25, 1.0], [8.0, 4.0])))
    sums = sums_to_go(paths, paths.z, 100 + paths.y[0], stops=stops)
    np.testing.assert_allclose(sums[:, 0, 0], [(2 + 0.75 * 2) / 2, 2, 50])
