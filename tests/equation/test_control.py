import numpy as np
import pytest
import tensorflow as tf
from scipy import optimize

import fbsnns
from tests.helpers import assert_on_the_device, skip_checks, solve, total

COUPLING = np.array([[2.0, 1.0], [1.0, 1.0]])


def late(t):
    return tf.cast((t > 0.92) | (t < 0), t.dtype)


def steering(**changes):
    definition = {
        "x0": [1, -1],
        "horizon": 1,
        "controls": 2,
        "dynamics": lambda t, x, a: a - x,
        "running_cost": lambda t, x, a: total(a**2),
        "terminal_cost": lambda x: total(x**2),
    }
    return fbsnns.ControlProblem(**{**definition, **changes})


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"bounds": ([0, 1], [1, 0])}, "bounds is crossed at index 1"),
        ({"bounds": ([0, 0, 0], 1)}, "bounds must be a number or 2 numbers"),
        ({"controls": 3}, r"dynamics\(t, x, a\) failed.*a \(n, 3\)"),
        ({"minimizer": lambda t, x, z: tf.concat([z, z], 1)}, r"minimizer.*\(n, 4\).*\(n, 2\)"),
        ({"running_cost": lambda t, x, a: -total(a**2)}, "positive definite"),
        ({"running_cost": lambda t, x, a: total(a) ** 2}, "positive definite"),
        ({"running_cost": lambda t, x, a: total(x**2)}, "positive definite"),
        ({"running_cost": lambda t, x, a: -total(a**4)}, "no minimum"),
        ({"dynamics": lambda t, x, a: x}, "ignores the control"),
        ({"terminal_cost": lambda x: x}, "terminal_cost"),
        ({"diffusion": lambda t: t}, r"diffusion\(t, x\)"),
    ],
)
def test_bad_control_problems_are_named(changes, message):
    with pytest.raises((ValueError, TypeError), match=message):
        steering(**changes)


@pytest.mark.parametrize(
    ("changes", "how"),
    [
        ({"running_cost": lambda t, x, a: total(a @ COUPLING * a + a * x)}, "derived"),
        ({"running_cost": lambda t, x, a: total((1 + x**2) * a**2)}, "derived"),
        ({"bounds": (-0.3, None)}, "derived"),
        ({"running_cost": lambda t, x, a: tf.norm(a, axis=1) ** 2}, "derived"),
        ({"running_cost": lambda t, x, a: total((1 + x**2) * a * a), "bounds": (-1, 1)}, "derived"),
        # Each of these three is otherwise only outside the times (0.1, 0.9) of the probes.
        ({"running_cost": lambda t, x, a: total((1 + 9 * late(t)) * a**2)}, "derived"),
        ({"running_cost": lambda t, x, a: total(a**2 + late(t) * a**4)}, "searched"),
        (
            {
                "running_cost": lambda t, x, a: total(a**2) + late(t) * total(a) ** 2,
                "bounds": (-0.1, 1),
            },
            "searched",
        ),
        ({"minimizer": lambda t, x, z: -z / 2, "bounds": (-0.3, 0.5)}, "given"),
        (
            {"running_cost": lambda t, x, a: total(a @ COUPLING * a), "bounds": (-0.3, 1)},
            "derived",
        ),
        ({"running_cost": lambda t, x, a: total(tf.cosh(a))}, "searched"),
        ({"dynamics": lambda t, x, a: tf.tanh(a)}, "searched"),
        ({"running_cost": lambda t, x, a: total(x**2), "bounds": (-1, 2)}, "derived"),
    ],
)
def test_policy_minimises_the_hamiltonian(changes, how):
    problem, rng = steering(**changes), np.random.default_rng(0)
    assert problem.minimization == how
    for function in problem.equation.functions:
        function.require("float64")
    t, x, z = (tf.constant(rng.normal(size=(3, width))) for width in (1, 2, 2))
    for i, found in enumerate(problem.equation.control.policy(t, x, z).numpy()):
        cost = problem.equation.control.cost(t[i : i + 1], x[i : i + 1], z[i : i + 1])
        best = optimize.minimize(
            lambda a, cost=cost: float(cost(tf.constant(a[None]))[0, 0]),
            [0, 0],
            bounds=problem.bounds.T,
        )
        np.testing.assert_allclose(found, best.x, atol=1e-3)


@pytest.mark.slow
def test_policy_rollout_and_saved_model(tmp_path):
    problem = fbsnns.problems.get("lq-control", dim=3, controls=2)
    solution, truth = solve(problem, 0.15, out=tmp_path), problem.exact(0, problem.x0)[0]
    assert solution.converged and abs(solution.y0 - truth) <= solution.y0_error < 5e-3 * truth
    cost, error = solution.rollout.cost, solution.rollout.standard_error
    assert abs(cost - truth) <= solution.rollout.error + 2e-4 * truth < 5e-3 * truth
    assert fbsnns.load(tmp_path).rollout.error == solution.rollout.error
    assert abs(cost - truth) < 4 * error + 5e-4 * truth and "policy's cost" in repr(solution)
    along = solution.paths(4)
    x, t = along.x[:, 25], np.full((4, 1), 0.5, "float32")
    saved = tf.saved_model.load(str(tmp_path / "saved_model"))
    served = saved.signatures["serving_default"](t=t, x=x)["control"]
    for control in (served, fbsnns.load(tmp_path).policy(t, x), along.control[:, 25]):
        np.testing.assert_allclose(control, solution.policy(t, x), 1e-3, 1e-5)
    assert_on_the_device(solution.model)


@pytest.mark.slow
def test_searched_bounded_control_matches_finite_differences(tmp_path, monkeypatch):
    skip_checks(monkeypatch)
    reference = fbsnns.problems.get("bounded-control")
    problem = steering(
        x0=[1],
        controls=1,
        dynamics=lambda t, x, a: tf.sin(a),  # The same problem, in another parameter.
        running_cost=lambda t, x, a: x**2 + tf.sin(a) ** 2 / 4,
        diffusion=0.5,
        bounds=(-np.pi / 2, np.pi / 2),
    )
    solution = solve(problem, 0.1, out=tmp_path)
    assert problem.minimization == "searched"
    assert solution.y0 == pytest.approx(reference.exact(0, [1])[0], rel=3e-3)
    assert fbsnns.load(tmp_path).policy(0, [1])[0, 0] == pytest.approx(-np.pi / 2, abs=0.01)


def test_a_cost_that_turns_concave_late_gets_an_end_of_the_box_or_no_control():
    def cost(t, x, a):
        return (1 - 2 * late(t)) * total(a**2)

    t, x, z = (
        tf.constant(part, "float64") for part in ([[0.5], [0.95]], [[1, 1]] * 2, [[0.4, 1.5]] * 2)
    )
    boxed, free = (steering(running_cost=cost, bounds=b).equation.control for b in ((-1, 2), None))
    assert boxed.minimization == free.minimization == "derived"
    np.testing.assert_allclose(boxed.policy(t, x, z), [[-0.2, -0.75], [2, -1]])
    np.testing.assert_allclose(free.policy(t, x, z), [[-0.2, -0.75], [np.nan, np.nan]])
