"""Equations that sample points near x0 would misread, solved at full effort."""

import numpy as np
import pytest
import tensorflow as tf

import fbsnns
from benchmarks.cases import differences
from benchmarks.cases.differences import Coefficients
from benchmarks.cases.draws import DRAWS
from fbsnns.analysis.analysis import analyse
from fbsnns.problems.references import black_scholes

relu = tf.nn.relu


def driftless(volatility, strike, times, extras):
    """The reference's u and Du for a call at 100. `extras(t)` gives its other coefficients."""
    u, slope, _ = differences.solve(
        lambda t, s, _: Coefficients(-(volatility**2) / 2, volatility**2, **extras(t)),
        lambda s: np.maximum(100 * np.exp(s) - strike, 0),
        times,
        np.log(2) / round(35 / volatility / times[-1] ** 0.5),
    )
    return u, slope / 100


def assert_solved(problem, value, slope):
    solution = fbsnns.solve(problem, verbose=0)
    assert solution.converged, solution.reason
    assert abs(solution.y0 - value) <= min(solution.y0_error, 2e-3 * value)
    assert abs(solution.z0[0] - slope) <= solution.z0_error[0]


def test_the_reference_gives_known_values_and_sees_a_wrong_sign():
    plain = driftless(0.2, 100, [0, 1], lambda t: {})
    np.testing.assert_allclose(plain, [black_scholes(100, 100, 1, 0, 0, 0.2), 0.539828], 3e-6)
    for sign in (1, -1):
        paid = driftless(0.2, 100, [0, 0.5, 1], lambda t, sign=sign: {"source": sign * (t > 0.5)})
        assert paid[0] - plain[0] == pytest.approx(sign / 2, abs=1e-4)
    put = differences.solve(
        lambda t, s, _: Coefficients(0.04, 0.04, 0.06, reward=40 - 36 * np.exp(s)),
        lambda s: np.maximum(40 - 36 * np.exp(s), 0),
        [0, 1],
        np.log(40 / 36) / 26,
    )
    assert put[0] == pytest.approx(4.48667, abs=1e-4)


@pytest.mark.slow
def test_the_reference_follows_a_brief_strong_drift_as_black_and_scholes_do():
    truth = DRAWS[216](np.random.default_rng([20, 216])).truth()
    horizon, spot, strike, rate, sigma = 1.15667881, 731.881507, 700.890008, 0.05379515, 0.22350358
    # A drift that reads t alone only moves the spot. The put follows by parity.
    spot *= np.exp(0.93421376 * sigma * horizon**0.5)
    call = black_scholes(spot, strike, horizon, rate, rate, sigma)
    assert truth["u"] == pytest.approx(call - spot + strike * np.exp(-rate * horizon), 2e-6)


@pytest.mark.slow
def test_the_reference_follows_a_brief_strong_gain_as_riccatis_equation_does():
    truth = DRAWS[201](np.random.default_rng([16, 201])).truth()
    horizon, x0, sigma, opens, closes = 0.87169362, 0.77966891, 0.48721533, 0.34671761, 0.35032017
    # u = x² / q + c, where q grows backwards from 1 by the squared gain.
    gains = np.array([1, 1 + 0.7121201 / (closes - opens) ** 0.5, 1]) ** 2
    q = np.cumsum([1, *(gains * np.diff([0, opens, closes, horizon])[::-1])])
    constant = sigma**2 * np.sum(np.diff(np.log(q)) / gains)
    assert (truth["u"], truth["du"]) == pytest.approx(
        (x0**2 / q[-1] + constant, 2 * x0 / q[-1]), 2e-6
    )


@pytest.mark.slow
def test_a_terminal_that_beats_the_reward_only_far_away():
    problem = fbsnns.Problem(
        x0=[100],
        horizon=2,
        diffusion=lambda t, x, y: 0.6 * x,
        terminal=lambda x: relu(x - 200),
        exercise="american",
        reward=lambda t, x: 5.0,
    )
    assert_solved(problem, *driftless(0.6, 200, [0, 2], lambda t: {"reward": 5.0}))


@pytest.mark.slow
def test_a_brief_cost_that_makes_the_holder_give_up():
    problem = fbsnns.Problem(
        x0=[100],
        horizon=1,
        diffusion=lambda t, x, y: 0.2 * x,
        generator=lambda t, x, y, z: 500 * tf.cast((t >= 0.45) & (t < 0.46), t.dtype),
        terminal=lambda x: relu(x - 100),
        exercise="american",
        reward=lambda t, x: 0.0,
    )
    truth = driftless(
        0.2, 100, [0, 0.45, 0.46, 1], lambda t: {"reward": 0.0, "source": -500 * (0.45 < t < 0.46)}
    )
    assert_solved(problem, *truth)


@pytest.mark.slow
def test_a_barrier_that_comes_only_near_the_end():
    problem = fbsnns.Problem(
        x0=[100],
        horizon=1,
        diffusion=lambda t, x, y: 0.2 * x,
        terminal=lambda x: relu(x - 100),
        domain=lambda t, x: tf.minimum(x - 80, tf.where(t > 0.92, 120 - x, 1e3)),
    )

    def equation(t, s, _):
        x = 100 * np.exp(s)
        return Coefficients(-0.02, 0.04, outside=(x < 80.001) | (t > 0.92) & (x > 119.999))

    # A node lies on the upper barrier, and one within 0.002 of a cell from the lower.
    payoff, cell = lambda s: np.maximum(100 * np.exp(s) - 100, 0), np.log(1.2) / 67
    value, slope, _ = differences.solve(equation, payoff, [0, 0.92, 1], cell)
    assert value == pytest.approx(1.77, abs=5e-3)
    assert_solved(problem, value, slope / 100)


@pytest.mark.slow
def test_a_control_that_is_dear_near_the_end():
    problem = fbsnns.ControlProblem(
        x0=[1],
        horizon=1,
        controls=1,
        dynamics=lambda t, x, a: a,
        diffusion=0.3,
        running_cost=lambda t, x, a: (1 + 9 * tf.cast(t > 0.92, t.dtype)) * a**2,
        terminal_cost=lambda x: x**2,
    )
    # Riccati's equation: 1 / P grows backwards from 1, at the rate 1 / cost.
    noise = 0.09 * (10 * np.log(1.008) + np.log(1.928 / 1.008))
    assert_solved(problem, 1 / 1.928 + noise, 2 / 1.928)


@pytest.mark.slow
def test_an_american_put_with_no_noise():
    problem = fbsnns.Problem(
        x0=[100],
        horizon=20,
        drift=lambda t, x, y, z: -0.05 * x,
        diffusion=lambda t, x, y: 0 * x,
        generator=lambda t, x, y, z: 0.05 * y,
        terminal=lambda x: relu(100 - x),
        exercise="american",
    )
    assert_solved(problem, 25, -0.25)


@pytest.mark.slow
def test_du_just_beside_an_exercise_boundary():
    problem = quiet_put(
        horizon=1,
        drift=lambda t, x, y, z: 0.05 * x,
        diffusion=lambda t, x, y: 0.2 * x,
        generator=lambda t, x, y, z: 0.05 * y,
    )
    found = fbsnns.solve(problem, verbose=0).check(0, [81.41])
    assert found.converged and abs(found.gradient.item() + 0.9797) <= found.gradient_error < 0.04


def quiet_put(**changes):
    terms = {
        "x0": [100],
        "horizon": 2,
        "drift": lambda t, x, y, z: 0.06 * x,
        "diffusion": lambda t, x, y: 0.005 * x,
        "generator": lambda t, x, y, z: 0.06 * y,
        "terminal": lambda x: relu(100 - x),
        "exercise": "american",
    }
    return fbsnns.Problem(**terms | changes)


@pytest.mark.slow
def test_a_kink_that_paths_leave_at_once_is_found_and_gets_the_steps():
    found = analyse(quiet_put().equation)
    assert found.payoff.kinks.kinks[0].scale[0] == pytest.approx(0.5**2 / 6, rel=0.5)
    assert found.numerics.grid.transient * 2 == pytest.approx(0.5**2 / 6**2, rel=0.5)
    assert found.grid_for(0).times(tf.constant([[0.3]], "float64")).numpy() < 0.1
    for changes in ({"exercise": None}, {"x0": [99]}, {"diffusion": lambda t, x, y: 0.2 * x}):
        assert analyse(quiet_put(**changes).equation).numerics.grid.transient == 0


@pytest.mark.slow
def test_an_american_put_whose_paths_leave_the_strike_within_days():
    power = 2 * 0.06 / 0.005**2  # It is as good as perpetual.
    value = 100 / (1 + power) * (1 + 1 / power) ** -power
    assert value == pytest.approx(0.0076634, rel=1e-4)
    assert_solved(quiet_put(), value, -power * value / 100)


@pytest.mark.slow
def test_a_diffusion_that_explodes_is_named_as_the_cause():
    problem = fbsnns.Problem(
        x0=[1], horizon=1, diffusion=lambda t, x, y: 0.6 * x**2, terminal=lambda x: relu(x - 1)
    )
    with pytest.warns(RuntimeWarning, match="The paths overflow") as caught:
        solution = fbsnns.solve(problem, effort=0.01, verbose=0)
    assert len(caught) == 1 and solution.y0_error == np.inf


@pytest.mark.slow
def test_a_pole_that_the_residual_cannot_see_is_not_called_converged():
    """1/‖X‖ is that exploding diffusion. u may gain a multiple of it and still solve the PDE."""
    problem = fbsnns.Problem(
        x0=[1, 0, 0], horizon=1, diffusion=0.6, terminal=lambda x: relu(1 / tf.norm(x, axis=1) - 1)
    )
    with pytest.warns(RuntimeWarning, match="Not converged"):
        solution = fbsnns.solve(problem, seed=1, effort=0.2, verbose=0)
    assert abs(solution.y0 - 0.143717) <= min(solution.y0_error, 0.02)


@pytest.mark.slow
def test_a_domain_of_many_faces_leaves_the_network_its_size():
    rng, logs, alive = np.random.default_rng(0), np.zeros((20_000, 64)), 1
    for _ in range(10):
        before, logs = logs, logs - 0.002 + 0.004**0.5 * rng.normal(size=logs.shape)
        for face in np.log([0.5, 2]):  # The chance that a Brownian bridge stays clear of it.
            alive *= (1 - np.exp(-((face - before) * (face - logs)).clip(0) / 0.002)).prod(1)
    paid = alive * (100 - 100 * np.exp(logs).mean(1)).clip(0)
    problem = fbsnns.Problem(
        x0=[100] * 64,
        horizon=1,
        diffusion=lambda t, x, y: 0.2 * x,
        terminal=lambda x: relu(100 - tf.reduce_mean(x, 1)),
        domain=lambda t, x: tf.concat([x - 50, 200 - x], 1),
    )
    with pytest.warns(RuntimeWarning, match="sampling"):
        solution = fbsnns.solve(problem, effort=0.02, verbose=0)
    error = abs(solution.y0 - paid.mean())
    assert error <= solution.y0_error < 0.1 and solution.error_parts["network"] < 0.03


@pytest.mark.slow
def test_a_variance_over_four_decades_is_right_at_both_ends():
    problem = fbsnns.Problem(
        x0=[100],
        horizon=1,
        parameters={"v": (1e-4, 1)},
        diffusion=lambda t, x, y, v: tf.sqrt(v) * x,
        terminal=lambda x: relu(x - 100),
    )
    solution, ends = fbsnns.solve(problem, verbose=0), np.array([1e-4, 1])
    assert solution.converged, solution.reason
    truth = black_scholes(100, 100, 1, 0, 0, np.sqrt(ends))
    np.testing.assert_allclose(solution.value(0, [100], v=ends), truth, 2e-3)


@pytest.mark.slow
def test_ruin_by_a_jump_with_no_diffusion():
    problem = fbsnns.Problem(
        x0=[3],
        horizon=5,
        drift=lambda t, x, y, z: 1.25,
        diffusion=0,
        terminal=lambda x: 0.0,
        domain=lambda t, x: x,
        boundary=1,
        jumps=fbsnns.Jumps(1, lambda rng, n: rng.exponential(size=(n, 1)), lambda t, x, m: -m),
    )
    assert_solved(problem, 0.204095, -0.087514)


@pytest.mark.slow
def test_a_rollouts_bound_covers_its_time_steps():
    """No policy costs less than 8.6673, and coarse steps over the barrier make it seem to."""
    problem = fbsnns.ControlProblem(
        x0=[-1],
        horizon=1,
        controls=1,
        dynamics=lambda t, x, a: a - 20 * x * (x**2 - 1),
        running_cost=lambda t, x, a: a**2 / 2,
        terminal_cost=lambda x: 3 * (x - 1) ** 2,
    )
    rollout = fbsnns.solve(problem, verbose=0).rollout
    assert abs(rollout.cost - 8.6673) <= rollout.error < 0.5


@pytest.mark.slow
def test_a_committor_whose_paths_linger_at_its_faces():
    problem = fbsnns.Problem(
        x0=[-0.3],
        horizon=10,
        drift=lambda t, x, y, z: -4 * x * (x**2 - 1),
        diffusion=0.63,
        terminal=lambda x: (x + 1) / 2,
        domain=lambda t, x: tf.concat([x + 1, 1 - x], 1),
        boundary=lambda t, x: tf.cast(x > 0, x.dtype),
    )

    def equation(t, s, _):
        x = s - 0.3
        outside = np.abs(x) > 1 - 1e-9
        return Coefficients(-4 * x * (x**2 - 1), 0.63**2, outside=outside, boundary=x > 0)

    assert_solved(problem, *differences.solve(equation, lambda s: s / 2 + 0.35, [0, 10], 0.004)[:2])
