"""Controls that enter the diffusion."""

import numpy as np
import pytest
import tensorflow as tf

import fbsnns
from fbsnns.analysis import scan
from fbsnns.equation import quadratic
from tests.helpers import solve, total


def merton(**changes):
    """Its best weight is 0.06 / (0.25² · 3) = 0.32."""
    definition = {
        "x0": [1],
        "horizon": 1,
        "controls": 1,
        "dynamics": lambda t, x, a: 0.06 * a * x,
        "running_cost": lambda t, x, a: 0.0,
        "terminal_cost": lambda x: x**-2 / 2,
        "diffusion": lambda t, x, a: 0.25 * a * x,
    }
    return fbsnns.ControlProblem(**{**definition, **changes})


def many(controls, clock=lambda t: 1.0):
    return {
        "controls": controls,
        "dynamics": lambda t, x, a: 0.06 * clock(t) * total(a) * x,
        "diffusion": lambda t, x, a: (0.25 * a * x)[:, None],
    }


@pytest.mark.parametrize(
    ("bounds", "how", "best"), [(None, "derived", 0.32), ((0, 0.2), "derived", 0.2)]
)
def test_the_policy_reads_the_curvature(bounds, how, best):
    problem = merton(bounds=bounds)
    t, x = tf.zeros((2, 1), "float64"), tf.constant([[1.0], [2.0]], "float64")
    z, gamma = -(x**-3), 3 * x**-4
    assert problem.minimization == how
    policy = problem.equation.control.policy(t, x, tf.concat([z, gamma], 1))
    np.testing.assert_allclose(policy, best, 1e-4)
    noise = problem.diffusion(t, x, t).covariance()[:, 0]
    whole = problem.equation.hamiltonian(t, x, t, z, gamma[..., None]) + noise * gamma / 2
    np.testing.assert_allclose(
        whole, 0.06 * best * x * z + (0.25 * best * x) ** 2 * gamma / 2, 1e-5
    )


@pytest.mark.slow
def test_a_portfolio_is_solved_rolled_out_and_stored(tmp_path):
    problem = fbsnns.problems.get("portfolio", dim=2)
    solution, truth = solve(problem, 0.05, out=tmp_path), problem.exact(0, [1])[0]
    assert abs(solution.y0 - truth) <= solution.y0_error < 1e-3 * truth
    assert solution.rollout.cost == pytest.approx(truth, rel=2e-3)
    volatility = np.array([0.15, 0.35])
    best = np.linalg.solve([[1, 0.3], [0.3, 1]], [0.2, 0.45]) / volatility / 3
    np.testing.assert_allclose(fbsnns.load(tmp_path).policy(0.5, [1.1])[0], best, 0.03)
    spread = np.log(solution.paths(1000, 20).x[:, -1]).std()
    risks = best * volatility
    assert spread == pytest.approx((risks @ risks + 0.6 * risks.prod()) ** 0.5, rel=0.1)


def test_the_scan_for_breaks_keeps_many_controls_in_small_batches(monkeypatch):
    assert scan.scan(merton(**many(12)).equation) is None
    equation = merton(**many(12, lambda t: 1 + tf.cast(t > 0.3, t.dtype))).equation
    sizes, solve = [], quadratic.solve
    monkeypatch.setattr(scan, "CELLS", 2**13)
    monkeypatch.setattr(quadratic, "solve", lambda a, b: sizes.append(tf.size(a)) or solve(a, b))
    assert scan.scan(equation).breaks == pytest.approx([0.3]) and 0 < max(sizes) <= 2**21


def test_a_third_argument_with_a_default_or_unread_is_no_control():
    rest = {"running_cost": lambda t, x, a: a**2}
    for diffusion in (lambda t, x, s=0.25: s * x, lambda t, x, a: 0.25 * x):
        equation = merton(diffusion=diffusion, **rest).equation
        assert equation.hessian is None and not equation.reads_time


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"terminal_cost": lambda x: x**0.5}, "no minimum in the control.*negate"),
        ({"minimizer": lambda t, x, z: z}, "minimizer.*cannot be used with diffusion"),
        (many(101), "at most 100 controls, got 101"),
    ],
)
def test_bad_problems_are_named(changes, message):
    with pytest.raises(ValueError, match=message):
        merton(**changes)
