import csv

import numpy as np
import pytest
import tensorflow as tf

import fbsnns
from fbsnns.checks.estimator import Estimator
from fbsnns.checks.verdict import check_start
from fbsnns.cli import main
from tests.helpers import check_point, exact_model, judge, linear, skip_checks, solve, total

POINT = {"vol": 0.25, "strike": 10.5}


@pytest.fixture(scope="module")
def family(tmp_path_factory):
    folder = tmp_path_factory.mktemp("family")
    return folder, solve(fbsnns.problems.get("put-family"), 1, out=folder)


@pytest.mark.slow
def test_one_training_prices_the_family_with_its_sensitivities(family):
    solution = family[1]
    exact, vols = solution.model.problem.exact, np.linspace(0.15, 0.55, 5)
    assert solution.converged and solution.model.recipe.method == "softened"
    assert abs(solution.y0 - exact(0, [9.5])[0]) <= solution.y0_error < 5e-5
    prices = solution.value(0, [9.2], vol=vols, strike=10.5)
    np.testing.assert_allclose(prices, exact(0, [9.2], vols, 10.5), 2e-4)
    for name in ("t", *POINT):
        up, down = (
            exact(x=[9.2], **{k: v + side * (k == name) for k, v in {"t": 0.5, **POINT}.items()})
            for side in (1e-5, -1e-5)
        )
        assert solution.sensitivity(name, 0.5, [9.2], **POINT) == pytest.approx(
            (up - down) / 2e-5, 3e-3
        )
    along = solution.paths(5, vol=vols)
    assert along.x.shape == (5, 51, 1) and solution.hessian(0, [9.2], **POINT).shape == (1, 1, 1)
    np.testing.assert_allclose(along.y[:, 0], exact(0, [9.5], vols), 2e-4)
    assert solution.errors(20)["l2"].max() < 1e-4 and solution.z0.shape == (1,)


@pytest.mark.slow
def test_bad_values_are_named(family):
    with pytest.warns(RuntimeWarning, match=r"vol = 0.9 is outside its range, \[0.1, 0.6\]"):
        family[1].sensitivity("vol", 0, [9.5], vol=0.9)
    assert family[1].reliable(0, [9.5], vol=[0.6, 0.9]).tolist() == [True, False]
    with pytest.raises(ValueError, match="Did you mean 'vol'"):
        family[1].value(0, [9.5], vols=0.2)
    with pytest.raises(ValueError, match=r"vol must be a number or have shape \(2,\)"):
        family[1].value(0, [9.5, 9.6], vol=[0.2, 0.3, 0.4])
    with pytest.raises(ValueError, match="got 'rate'"):
        family[1].sensitivity("rate", 0, [9.5])
    with pytest.raises(ValueError, match=r"t must lie in \[0, 1.0\]"):
        family[1].check(2, [9.5])


@pytest.mark.slow
def test_saved_model_and_commands_take_each_parameter(family, tmp_path, capsys):
    folder, solution = family
    expected = [
        solution.value(0.5, [9.2], **POINT),
        solution.sensitivity("vol", 0.5, [9.2], **POINT),
    ]
    saved = tf.saved_model.load(str(folder / "saved_model"))
    served = saved.signatures["serving_default"](
        t=[[0.5]], x=[[9.2]], vol=[[0.25]], strike=[[10.5]]
    )
    np.testing.assert_allclose([served["u"][0], served["du_vol"][0]], expected, 1e-5)
    points = tmp_path / "points.csv"
    points.write_text("Strike;t;x1;vol\n10,5;0,5;9,2;0,25\n")
    rows = []
    for command in ("evaluate", "check"):
        assert main([command, str(folder), str(points)]) == 0
        rows += csv.DictReader(capsys.readouterr().out.splitlines())
    np.testing.assert_allclose([[float(rows[0][key])] for key in ("u", "du_vol")], expected, 1e-5)
    truth = solution.model.problem.exact(0.5, [9.2], **POINT)[0]
    assert abs(float(rows[1]["u"]) - truth) <= float(rows[1]["u_error"]) < 1e-3
    up, down = (solution.model.problem.exact(0.5, [9.2], v, 10.5)[0] for v in (0.25001, 0.24999))
    vega = (up - down) / 2e-5
    assert abs(float(rows[1]["du_vol"]) - vega) <= float(rows[1]["du_vol_error"]) < 0.02 * vega
    points.write_text("t,x1,vol\n0,9,0.2\n")
    assert main(["evaluate", str(folder), str(points)]) == 2
    assert "column strike is missing" in capsys.readouterr().err


def test_the_verdict_looks_beyond_the_middle():
    problem = linear(
        x0=[1], generator=lambda t, x, y, z, c: -c, terminal=total, parameters={"c": (0, 2)}
    )
    model = exact_model(problem, lambda t, x: x[:, :1] + (1 - t))  # Right only where c is 1.
    found = check_start(
        Estimator(model.analysis().numerics, model.frozen(), False, 0, 0.05, False), True, None
    )
    assert found.value == pytest.approx(2) and "relative L2 error of u" in found.reason


def test_the_end_of_a_range_is_checked_on_its_own_scale():
    """An error of 0.02 is small beside u = 5 at the middle, but a fifth of u at the low end."""
    terms = {"generator": lambda t, x, y, z, c: -c, "parameters": {"c": (0.1, 9.9)}}
    problem = linear(x0=[0], diffusion=0.01, **terms)
    estimator = judge(problem, lambda t, x: x[:, :1] + (x[:, 1:] + 0.02) * (1 - t))
    assert 0.02 / 6.2 <= check_start(estimator, True, None).l2_error < 0.01
    assert "not the solution: it gives 0.12," in check_point(estimator, 0, [0, 0.1]).reason


@pytest.mark.slow
def test_a_control_problem_has_a_policy_for_each_value(monkeypatch):
    skip_checks(monkeypatch)
    problem = fbsnns.ControlProblem(
        x0=[0],
        horizon=1,
        controls=1,
        parameters={"price": (1, 2)},
        dynamics=lambda t, x, a: a,
        running_cost=lambda t, x, a, price: price * a**2,
        terminal_cost=lambda x: x,
    )
    solution, prices = solve(problem, 0.04), np.array([1.1, 1.9])
    np.testing.assert_allclose(solution.policy(0, [0], price=prices)[:, 0], -0.5 / prices, 0.02)
    np.testing.assert_allclose(solution.value(0, [0], price=prices), -0.25 / prices, 0.03)


@pytest.mark.parametrize(
    ("parameters", "terminal", "message"),
    [
        ({"k": (0, 1)}, total, "No function reads the parameter 'k'"),
        ({"k": (0, 1)}, lambda x, k: total(x), "No function reads the parameter 'k'"),
        ({"x": (0, 1)}, total, "'x' is named like an argument"),
        ({"my k": (0, 1)}, total, "'my k' needs a name"),
        ({"k": (1, 0)}, lambda x, k: k, "range of k is crossed"),
        ({"k": (0, 1)}, lambda x, strike: strike, "only the parameters k.*strike"),
        ({f"k{i}": (0, 1) for i in range(33)}, total, "the limit is 32"),
    ],
)
def test_bad_parameters_are_named(parameters, terminal, message):
    with pytest.raises((ValueError, TypeError), match=message):
        linear(parameters=parameters, terminal=terminal)
