"""Equations with no horizon: their input, their time scale, the check, and whole solves."""

import json
import math

import numpy as np
import pytest
import tensorflow as tf
from scipy import linalg

import fbsnns
from fbsnns.analysis.analysis import analyse, choose_scheme
from fbsnns.analysis.stationary import rough_value
from fbsnns.checking import given_function
from fbsnns.checks.estimator import Estimator
from tests.helpers import assert_on_the_device, check_point, covers, judge, python, solve

ROOT = (1 + 5**0.5) / 2  # Of p² = 1 + p. The other root is 1 − ROOT.


def perpetuity(**changes):
    """Its solution is x² + 1."""
    definition = {"x0": [0.5], "horizon": math.inf, "generator": lambda t, x, y, z: y - x**2}
    return fbsnns.Problem(**{**definition, **changes})


def regulator(**changes):
    """Unstable without its control. Its solution is ROOT (x² + 1)."""
    definition = {
        "x0": [1],
        "horizon": math.inf,
        "controls": 1,
        "dynamics": lambda t, x, a: x + a,
        "running_cost": lambda t, x, a: x**2 + a**2,
        "discount": 1,
    }
    return fbsnns.ControlProblem(**{**definition, **changes})


def chain(dim, coupling):
    """A regulator whose control reaches its unstable state only through the others, and its P."""
    flow = np.diag([0.5] + [-1] * (dim - 1)) + coupling * np.eye(dim, k=1)
    gain = np.eye(dim)[-1:]
    problem = regulator(
        x0=np.ones(dim),
        dynamics=lambda t, x, a: x @ tf.constant(flow.T, x.dtype) + a * gain,
        diffusion=0.3,
        running_cost=lambda t, x, a: tf.reduce_sum(x**2, 1, keepdims=True) + a**2,
        discount=0.1,
    )
    return problem, linalg.solve_continuous_are(flow - 0.05 * np.eye(dim), gain.T, np.eye(dim), 1)


@pytest.mark.parametrize(
    ("build", "changes", "words"),
    [
        (perpetuity, {"terminal": tf.sin}, "no final time, so leave terminal out"),
        (regulator, {"terminal_cost": tf.square}, "leave terminal_cost out"),
        (perpetuity, {"horizon": 1}, "terminal is missing"),
        (perpetuity, {"drift": lambda t, x, y, z: t * x}, r"drift\(t, x, y, z\) reads t"),
        (regulator, {"discount": lambda t, x: 1 + t}, r"discount\(t, x\) reads t"),
        (perpetuity, {"events": [fbsnns.Event([0.5], 1)]}, "cannot be combined with events"),
        (perpetuity, {"exercise": [0.5]}, "cannot be combined with exercise dates"),
        (perpetuity, {"breaks": [0.5]}, "cannot be combined with breaks"),
        (perpetuity, {"exercise": "american"}, "exercise needs a reward"),
        (perpetuity, {"generator": None}, "something must discount or end the paths"),
        (regulator, {"discount": None}, "something must discount or end the paths"),
        (regulator, {"discount": -0.1}, "of them still count"),
        (
            perpetuity,
            {"generator": None, "drift": lambda t, x, y, z: 3.0, "domain": lambda t, x: x},
            "of them still count",
        ),
        (regulator, {"diffusion": lambda t, x, a: a}, "reads a cannot be combined with horizon"),
    ],
)
def test_a_bad_problem_is_named_before_training(build, changes, words):
    with pytest.raises((ValueError, TypeError), match=words):
        build(**changes)


def test_the_paper_refuses_it():
    with pytest.raises(ValueError, match="recipe='paper' cannot solve a problem with no horizon"):
        fbsnns.FBSNN(perpetuity(), "paper")


@pytest.mark.parametrize("clock", [1e-4, 1, 1e4])
def test_the_time_scale_follows_the_unit_of_time(clock):
    discounted = perpetuity(generator=lambda t, x, y, z: y / clock)
    assert discounted.horizon == math.inf
    assert discounted.equation.horizon == pytest.approx(2 * clock)
    # The first mode of (−1, 1) has the weight 4/π and the rate π²/8.
    stopped = perpetuity(
        x0=[0], generator=None, diffusion=clock**-0.5, domain=lambda t, x: 1 - x**2
    )
    assert stopped.equation.horizon == pytest.approx(1.82 * clock, 0.25)


@pytest.mark.parametrize("payment", [10, -10])
def test_the_rough_value_counts_what_is_paid_after_the_time_scale(payment):
    # Fast reversion makes the steps short, so the rounds end with e⁻² of the payments to come.
    problem = perpetuity(
        drift=lambda t, x, y, z: -60 * x, generator=lambda t, x, y, z: y - x**2 - payment
    )
    rough = rough_value(choose_scheme(problem.equation))
    found = rough(tf.zeros((1, 1), "float64"), tf.constant([[0.5]], "float64"))
    assert found.numpy().item() == pytest.approx(payment + 1.25 / 121, 0.01)


@pytest.mark.slow
@pytest.mark.parametrize(("dim", "coupling"), [(2, 0.05), (3, 0.3)])
def test_the_rough_value_steers_an_unstable_state_through_others(dim, coupling):
    problem, root = chain(dim, coupling)
    rough, x = rough_value(choose_scheme(problem.equation)), np.vstack([np.zeros(dim), np.eye(dim)])
    level, *up = rough(tf.zeros((dim + 1, 1), "float64"), tf.constant(x)).numpy()[:, 0]
    down = rough(tf.zeros((dim + 1, 1), "float64"), tf.constant(-x)).numpy()[1:, 0]
    np.testing.assert_allclose((up + down) / 2 - level, np.diag(root), 0.1)
    assert level == pytest.approx(0.3**2 * np.trace(root) / 0.1, 0.25)


@pytest.mark.slow
def test_a_regulator_with_no_first_guess_is_refused_before_training():
    with pytest.raises(ValueError, match="may reach an unstable state too weakly"):
        solve(chain(4, 0.02)[0], 0.01)


@pytest.mark.slow
@pytest.mark.parametrize("trusted", [False, True])
def test_the_check_rejects_the_wrong_root_though_its_residual_is_zero(trusted):
    problem = regulator()
    right, wrong = (
        check_point(judge(problem, lambda t, x, p=p: p * (x**2 + 1), trusted), 0, problem.x0)
        for p in (ROOT, 1 - ROOT)
    )
    assert covers(right, 2 * ROOT, 2 * ROOT, 0.1, 0.3) and right.sensitivities == {"t": 0}
    assert wrong.error == math.inf and "several solutions" in wrong.reason


def test_the_check_bounds_what_is_left_when_its_paths_are_cut_off():
    problem = perpetuity()
    found = check_point(judge(problem, lambda t, x: x**2 + 1.5, True), 0, problem.x0)
    assert covers(found, 1.25, 1, 0.02, 0.05) and "u is not the solution" in found.reason
    assert 1e-6 < found.error_parts["remainder"] < 5e-3


@pytest.mark.slow
def test_rounding_counts_where_the_paths_go_though_u_is_zero_at_the_start():
    """u = 0.3 x², but with the two constants that float32 rounds apart."""
    problem = perpetuity(
        x0=[0], generator=lambda t, x, y, z: 0.3, domain=lambda t, x: 1 - x**2, boundary=0.3
    )
    analysis = analyse(problem.equation)
    u = given_function(analysis, lambda t, x: 0.3 - 0.3 * (1 - x**2), "float32")
    found = check_point(Estimator(analysis.numerics, u, True, 0, 0.05, False), 0, problem.x0)
    assert abs(found.value) <= found.error < 1e-6
    assert found.error_parts["rounding"] > 0.3 * np.finfo("float32").eps


@pytest.mark.slow
def test_paths_run_until_they_fade_beside_the_changes_of_a_large_u():
    problem = perpetuity(drift=lambda t, x, y, z: -x, generator=lambda t, x, y, z: y - x**2 - 1000)
    estimator = judge(problem, lambda t, x: (x**2 + 1) / 3 + 1000, True)
    found = check_point(estimator, 0, problem.x0)
    assert found.converged and covers(found, 1000 + 1.25 / 3, 1 / 3, 0.01, 0.03)


@pytest.mark.slow
def test_paths_fade_though_the_drift_is_stiff_only_away_from_the_start():
    problem = perpetuity(
        x0=[0],
        drift=lambda t, x, y, z: -18 * tf.sign(x) * tf.nn.relu(tf.abs(x) - 0.5),
        generator=lambda t, x, y, z: y - x**2 - 4 - 36 * tf.abs(x) * tf.nn.relu(tf.abs(x) - 0.5),
    )
    # The exact u has no residual wherever the paths go, so only a wrong one can show their errors.
    found = check_point(judge(problem, lambda t, x: 0.98 * x**2 + 5, True), 0, problem.x0)
    assert abs(found.value - 5) <= found.error < 0.02


@pytest.mark.slow
def test_the_pilot_follows_a_policy_that_must_cancel_a_strong_drift():
    """Ramsey's model. With no slope in u, all capital would be eaten within a year."""

    def dynamics(t, x, a):
        capital, shock = x[:, :1], x[:, 1:]
        return tf.concat([tf.exp(shock) * capital**0.3 - 0.05 * capital - a, -0.3 * shock], 1)

    problem = regulator(
        x0=[3, 0],
        dynamics=dynamics,
        running_cost=lambda t, x, a: 1 / a,
        minimizer=lambda t, x, z: tf.math.rsqrt(tf.maximum(-z[:, :1], 1e-2)),
        bounds=(0.01, lambda t, x: tf.nn.relu(x[:, :1]) + 0.02),
        diffusion=[[0.0], [0.1]],
        discount=0.05,
    )
    capital = analyse(problem.equation).exploration.cloud[..., 0]
    steady_state = (0.3 / (0.05 + 0.05)) ** (1 / 0.7)
    assert np.quantile(capital, 0.95) == pytest.approx(steady_state, 0.1)


def household():
    """u = 5 + w² + z. Wealth w has no noise, gains (z − ½)⁺, and stays positive under a = −w."""
    return regulator(
        x0=[0, 0],
        dynamics=lambda t, x, a: tf.concat([a + tf.nn.relu(x[:, 1:] - 0.5), -x[:, 1:]], 1),
        running_cost=lambda t, x, a: (
            5 + x[:, 1:] * 2 + a**2 + 2 * x[:, :1] * (x[:, :1] - tf.nn.relu(x[:, 1:] - 0.5))
        ),
        diffusion=[[0.0], [1.0]],
    )


@pytest.mark.slow
def test_a_wrong_slope_counts_in_the_tail_of_a_state_without_noise_and_not_beyond():
    def bend(error):
        problem = household()
        estimator = judge(
            problem, lambda t, x: 5 + x[:, :1] ** 2 + x[:, 1:] + error(x[:, :1]), True
        )
        return check_point(estimator, 0, problem.x0).error_parts["nonlinearity"]

    assert bend(lambda w: 5 * tf.nn.relu(-w)) < 1e-6
    assert bend(lambda w: tf.nn.relu(w - 0.6) ** 2) > 1e-5


@pytest.mark.slow
@pytest.mark.parametrize(("depth", "beaten"), [(-8, True), (1, False)])
def test_a_far_well_counts_only_if_it_is_the_better_place_to_stay(depth, beaten):
    """u is the value of staying in the near well, where p² + p/2 = 1."""
    p = (17**0.5 - 1) / 4
    problem = regulator(
        x0=[0.2],
        dynamics=lambda t, x, a: a,
        running_cost=lambda t, x, a: 5 + a**2 + tf.minimum(x**2, 10 * (x - 2) ** 2 + depth),
        diffusion=0.1,
        discount=0.5,
    )
    found = check_point(judge(problem, lambda t, x: p * (x**2 + 0.02) + 10, True), 0, problem.x0)
    assert found.converged != beaten and ("local optimum" in (found.reason or "")) == beaten
    assert beaten or covers(found, 10 + 0.06 * p, 0.4 * p, 0.01, 0.02)


@pytest.mark.slow
def test_an_unstable_regulator_is_solved_saved_and_tabled(tmp_path):
    solution = solve(regulator(), 0.2, out=tmp_path / "run")
    assert solution.converged and abs(solution.y0 - 2 * ROOT) <= solution.y0_error < 5e-3
    x, loaded = np.array([-1, 0, 0.7]), fbsnns.load(tmp_path / "run", regulator())
    np.testing.assert_allclose(solution.value(0, x), ROOT * (x**2 + 1), 1e-3)
    np.testing.assert_array_equal(loaded.value(1e9, x), solution.value(0, x))
    np.testing.assert_allclose(loaded.policy(3, x)[:, 0], -ROOT * x, atol=0.01)
    assert json.loads((tmp_path / "run" / "summary.json").read_text())["problem"]["horizon"] is None
    with pytest.raises(ValueError, match="paths needs the times"):
        solution.paths()
    ends = solution.paths(2000, times=[0, 12]).x[:, 1]
    assert ends.var() == pytest.approx(1 / (2 * (ROOT - 1)), 0.12)
    (tmp_path / "points.csv").write_text("t,x1\n50,0\n")
    table = python("-m", "fbsnns", "evaluate", tmp_path / "run", tmp_path / "points.csv").stdout
    assert float(table.splitlines()[1].split(",")[2]) == pytest.approx(ROOT, 1e-3)
    assert_on_the_device(solution.model)


@pytest.mark.slow
def test_a_regulator_that_barely_reaches_its_unstable_state_is_solved():
    problem, root = chain(2, 0.05)
    solution = solve(problem, 1)
    assert solution.converged
    assert abs(solution.y0 - root.sum() - 0.3**2 * np.trace(root) / 0.1) <= solution.y0_error
    assert (np.abs(solution.z0 - 2 * root.sum(1)) <= solution.z0_error).all()


@pytest.mark.slow
def test_a_long_horizon_approaches_none_and_a_family_can_start_from_it():
    def family(**changes):
        return perpetuity(
            drift=lambda t, x, y, z: -x,
            generator=lambda t, x, y, z, price: y - price * x**2,
            parameters={"price": (1, 2)},
            region=(0, 1),
            **changes,
        )

    endless, truth = solve(family(), 0.1), 1.5 * (0.25 + 1) / 3
    assert endless.converged and abs(endless.y0 - truth) <= endless.y0_error < 2e-3
    assert endless.value(0, [1], price=2).item() == pytest.approx(4 / 3, 2e-3)
    long = solve(family(horizon=8, terminal=lambda x: 0.0), 0.1)
    assert truth - long.y0 + long.y0_error > 1e-4 and truth - long.y0 < 1e-3
    moved = solve(family(x0=[0.6]), 0.1, start=endless)
    assert moved.converged and abs(moved.y0 - 0.68) <= moved.y0_error < 2e-3


@pytest.mark.slow
@pytest.mark.parametrize(
    ("name", "sizes", "effort"), [("committor", {"dim": 2}, 0.2), ("perpetual-put", {}, 1)]
)
def test_an_exit_and_a_right_to_stop(name, sizes, effort):
    problem = fbsnns.problems.get(name, **sizes)
    solution, truth = solve(problem, effort), problem.exact(0, problem.x0)[0]
    assert solution.converged and abs(solution.y0 - truth) <= solution.y0_error < 5e-3 * truth
