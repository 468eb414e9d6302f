"""What each event does to a path in one step."""

import numpy as np
import pytest
import tensorflow as tf
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats

from fbsnns.analysis.analysis import choose_scheme
from fbsnns.checks.driver import Driver, Layout
from fbsnns.events.jumps import JumpDraws
from fbsnns.paths.diffusion import Interval, PathState
from fbsnns.paths.grid import TimeGrid
from fbsnns.paths.step import Draws, take_step
from tests.helpers import jumps, linear, schedule_of

BY_ONE = {"marks": lambda rng, n: -np.ones((n, 1)), "size": lambda t, x, mark: mark}


def scheme_of(**terms):
    problem = linear(x0=[0.5], diffusion=1, generator=None, terminal=lambda x: x, **terms)
    return choose_scheme(problem.equation)


def step(scheme, normal, events, length=0.25, last=False, u=lambda t, x: 0 * t, quadratures=None):
    zero = tf.zeros((len(normal), 1), "float64")
    draws = Draws(zero + np.reshape(normal, (-1, 1)), events)
    interval, state = Interval(zero, zero + length, tf.constant(last)), PathState.at(zero + 0.5)
    return take_step(scheme, u, interval, state, draws, None, quadratures).transition


def jump_draws(uniform, scaling=1.0):
    uniform = tf.constant(np.reshape(uniform, (-1, 1)), "float64")
    return JumpDraws(uniform, 0 * uniform + scaling, 0 * uniform - 1)


BARRIER = scheme_of(domain=lambda t, x: x, boundary=lambda t, x: 7 - x)


@given(st.floats(0.01, 1))
def test_one_step_survives_as_the_reflection_principle_says(length):
    normal = stats.norm.ppf((np.arange(4000) + 0.5) / 4000)
    ended = step(BARRIER, normal, ((),), length)
    survival = 2 * stats.norm.cdf(0.5 / length**0.5) - 1
    assert ended.survival.numpy().mean() == pytest.approx(survival, abs=2e-5)
    np.testing.assert_allclose(ended.paid, 7 * (1 - ended.survival), 1e-3)
    assert (ended.x.numpy() > 0).all()


def test_the_last_step_meets_the_barrier_after_its_corrector():
    """The predictor stays at 0.5, and the corrector moves the path by −4 · 0.25 / 2 · 1.2."""
    scheme = scheme_of(drift=lambda t, x, y, z: -19.2 * t, domain=lambda t, x: x)
    inner, last = (step(scheme, [0.0], ((),), last=last) for last in (False, True))
    assert inner.survival > 0.8 and last.survival == 0 and last.x == 0.5


def test_a_jump_out_of_the_domain_earns_the_value_where_it_lands():
    scheme = scheme_of(domain=lambda t, x: x, boundary=lambda t, x: 7 - x, jumps=jumps(**BY_ONE))
    ended = step(scheme, [0.0, 0.0], ((), jump_draws([0.1, 0.9])))
    alive = -np.expm1(-2.0)
    np.testing.assert_allclose(ended.survival[:, 0], [0, alive])
    np.testing.assert_allclose(ended.paid[:, 0], 7 * (1 - alive) + np.array([7.5 * alive, 0]), 1e-4)
    assert ended.exit[0] == -0.5


@pytest.mark.parametrize("scaling", [1, 50])
def test_scaled_jumps_keep_their_probability_and_their_hedge_has_mean_zero(scaling):
    scheme, uniform = scheme_of(jumps=jumps(0.02, **BY_ONE)), (np.arange(2000) + 0.5) / 2000
    nodes = scheme.events[0].quadrature(lambda: tf.constant(uniform), 2)
    draws = (jump_draws(uniform, scaling),)
    ended = step(scheme, 0 * uniform, draws, u=lambda t, x: 3 * x, quadratures=(nodes,))
    jumped, likelihood = ended.x.numpy() < 0, ended.likelihood.numpy()
    assert jumped.mean() == pytest.approx(0.005 * scaling)
    assert (jumped * likelihood).mean() == pytest.approx(0.005)
    assert ended.hedge.numpy().mean() == pytest.approx(0, abs=1e-8) and np.ptp(ended.hedge) > 0.05


def test_a_long_step_takes_the_first_jump_of_its_parts_and_is_still_uniform():
    event, n = scheme_of(jumps=jumps()).events[0], 20_000
    layout = Layout(np.tile(np.arange(n), 2), np.arange(2 * n) >= n)
    steps = schedule_of(TimeGrid(*[np.array([0.0, 1.0])] * 2, np.zeros(0)), 0, 1, 2 * n)
    draws = Driver((0,), layout).draws(0, steps, 1, (event,))
    uniform, mark = (each.numpy()[:2, :, 0] for each in draws.events[0][::2])
    assert stats.kstest(uniform[1, n:], "uniform").pvalue > 0.01
    assert (mark[1, n:] == mark[uniform[:, :n].argmin(0), np.arange(n)]).all()
    assert (uniform[1, n:][uniform[1, :n] < 0.003] < 0.006).all()
    normal = draws.normal.numpy()[:2, :, 0]
    np.testing.assert_allclose(normal[1, n:], normal[:, :n].sum(0) / 2**0.5)
