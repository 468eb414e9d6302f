"""Whole solves of problems that are easily misread. Each value is known in closed form.

The check reads the same equation as training does, so only an outside value can show a misreading.
"""

import numpy as np
import pandas as pd
import pytest
import tensorflow as tf
from scipy import integrate, optimize, stats

import fbsnns
from fbsnns import Event
from tests.helpers import solve

relu = tf.nn.relu
FIXINGS, COUPON_DATES = np.array([7, 14, 28, 28, 35]) / 365, np.arange(1, 6) * 0.1
COUPONS = np.array([1.0, 1, 2, 2, 2])


def lognormal(terminal, volatility=0.2, rate=0.03, **changes):
    definition = {
        "x0": [100],
        "horizon": 1,
        "drift": lambda t, x, y, z: rate * x * (np.array(volatility) > 0),
        "diffusion": lambda t, x, y: x * volatility,
        "generator": lambda t, x, y, z: rate * y,
    }
    return fbsnns.Problem(terminal=terminal, **{**definition, **changes})


def call(spot, strike, rate, volatility, time):
    spread = volatility * time**0.5
    high = (np.log(spot / strike) + rate * time) / spread + spread / 2
    paid = strike * np.exp(-rate * time) * stats.norm.cdf(high - spread)
    return spot * stats.norm.cdf(high) - paid


def labelled_spread():
    """Margrabe's exchange option on the first two of three assets, whose correlation is 0."""
    order = ["coal", "gas", "power"]
    correlation = pd.DataFrame([[1, 0.9, 0], [0.9, 1, 0], [0, 0, 1]], order, order)
    problem = lognormal(
        lambda x: relu(x[:, 1] - x[:, 0]),
        [0.3, 0.25, 0.2],
        x0=pd.Series({"power": 110, "coal": 50, "gas": 100}),
        names=["gas", "power", "coal"],
        correlation=correlation,
    )
    return problem, call(110, 100, 0, np.hypot(0.3, 0.25), 1)


def repeated_fixing():
    fixing = Event(FIXINGS, move=lambda t, x: x + x[:, :1] * [0, 0.2])
    problem = lognormal(lambda x: x[:, 1] - 95, [0.2, 0], x0=[100, 0], horizon=0.1, events=[fixing])
    return problem, np.exp(-0.003) * (100 * np.exp(0.03 * FIXINGS).mean() - 95)


def exercise_just_before_a_dividend():
    def worth(normal):
        spot = 100 * np.exp(0.01 * 0.9 + 0.2 * 0.9**0.5 * normal)
        return max(spot - 90, call(spot - 6, 90, 0.03, 0.2, 0.1)) * stats.norm.pdf(normal)

    dividend = Event([0.9], move=lambda t, x: x - 6)
    problem = lognormal(lambda x: relu(x - 90), exercise=[0.9 - 1e-6], events=[dividend])
    return problem, np.exp(-0.027) * integrate.quad(worth, -8, 8, limit=200)[0]


def coupons(pay):
    events = [Event(COUPON_DATES, pay=pay), Event([0.3], pay=-0.25)]
    paid = COUPONS @ np.exp(-0.03 * COUPON_DATES) - 0.25 * np.exp(-0.009)
    return lognormal(lambda x: x, events=events), 100 + paid


def coupons_by_comparison():
    def pay(t, x):
        passed = tf.reduce_sum(tf.cast(t >= COUPON_DATES, tf.int32), 1)
        return tf.gather(tf.constant(COUPONS, t.dtype), passed - 1)

    return coupons(pay)


def coupons_by_label():
    return coupons(pd.Series(COUPONS, COUPON_DATES.round(1))[::-1])


def uneven_amounts():
    dates, amounts = np.arange(1, 31) / 30, np.where(np.arange(30) % 7, 0.1, 2)
    problem = lognormal(lambda x: relu(x - 100), events=[Event(dates, pay=amounts)])
    return problem, call(100, 100, 0.03, 0.2, 1) + amounts @ np.exp(-0.03 * dates)


def float32_table():
    def pay(t, x):
        return tf.gather(tf.constant([30.0, 4]), tf.searchsorted(tf.constant([0.7, 1]), t[:, 0]))

    events = [Event([0.7, 1], pay=pay)]
    problem = fbsnns.Problem(x0=[1], horizon=1, diffusion=0.2, terminal=tf.square, events=events)
    return problem, 35.04


def right_at_the_horizon():
    """A call is never exercised early, so all of its value comes from the right at T."""
    problem = lognormal(lambda x: 0 * x, exercise=[0.5, 1], reward=lambda t, x: relu(x - 100))
    return problem, call(100, 100, 0.03, 0.2, 1)


def control(dynamics, running_cost, terminal_cost, states=1, **changes):
    return fbsnns.ControlProblem(
        x0=np.zeros(states),
        horizon=1,
        controls=states,
        dynamics=dynamics,
        running_cost=running_cost,
        terminal_cost=terminal_cost,
        **changes,
    )


def narrow_valley():
    problem = control(
        lambda t, x, a: a,
        lambda t, x, a: a[:, 0] ** 2 + 60 * a[:, 0] * a[:, 1] + 1e4 * a[:, 1] ** 2,
        lambda x: x[:, 0] + x[:, 1],
        states=2,
        bounds=(-1, 1),
    )
    return problem, -np.linalg.inv([[1, 30], [30, 1e4]]).sum() / 4


def far_from_zero():
    def running_cost(t, x, a):
        return 0.37 * (a - 1e4) ** 2

    return control(lambda t, x, a: a - 1e4, running_cost, lambda x: x), -1 / (4 * 0.37)


def weak_coupling():
    def running_cost(t, x, a):
        return 1e8 * a[:, 0] ** 2 + a[:, 1] ** 2 + 1.8 * a[:, 1] * a[:, 2] + a[:, 2] ** 2

    problem = control(lambda t, x, a: a, running_cost, lambda x: -x[:, 1] / 2, 3, bounds=(0, 1))
    return problem, -0.0625


def second_well():
    """The best constant control. Feedback gains only 1e-6 on it, for the well is so narrow."""

    def cost(a, exp):
        return 1 + a**2 / 10 - 3 * exp(-4 * (a - 4) ** 2)

    problem = control(
        lambda t, x, a: 0.01 * a, lambda t, x, a: cost(a, tf.exp), tf.square, diffusion=0.3
    )
    best = optimize.minimize_scalar(lambda a: cost(a, np.exp) + (0.01 * a) ** 2, (3.5, 4, 4.5))
    return problem, best.fun + 0.09


def charging_wall():
    """The holder walks away on the wall, so the method of images gives the value."""

    def put(spot):
        return (0.5 - spot) * stats.norm.cdf(0.5 - spot) + stats.norm.pdf(0.5 - spot)

    problem = fbsnns.Problem(
        x0=[1],
        horizon=1,
        terminal=lambda x: relu(0.5 - x),
        exercise="american",
        reflection=fbsnns.Reflection(lambda t, x: 1.2 - x, pay=-1),
    )
    return problem, put(1) - put(1.4)


CASES = [
    labelled_spread,
    repeated_fixing,
    exercise_just_before_a_dividend,
    coupons_by_comparison,
    coupons_by_label,
    uneven_amounts,
    float32_table,
    right_at_the_horizon,
    narrow_valley,
    far_from_zero,
    weak_coupling,
    second_well,
    charging_wall,
]


@pytest.mark.slow
@pytest.mark.parametrize("case", CASES)
def test_it_is_solved_to_its_own_value(case):
    problem, truth = case()
    solution = solve(problem, 0.15)
    assert solution.converged, solution.reason
    assert abs(solution.y0 - truth) <= solution.y0_error + 1e-6 * max(1, abs(truth))
    assert solution.y0_error < 2e-3 * abs(truth)
