"""The minimum over the control, beside SciPy's, and what the check finds to be left of it."""

import numpy as np
import pytest
import tensorflow as tf
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import optimize

import fbsnns
from fbsnns.backend.graphs import Graph
from fbsnns.checks import minimization
from fbsnns.equation import quadratic
from tests.helpers import check_point, judge, total

MINIMIZER = tf.function(quadratic.minimizer, autograph=False)
seeds = st.integers(0, 10**6)


def steered(m, running_cost, unit=1.0, **changes):
    """`running_cost` sees the control in its own unit."""
    return fbsnns.ControlProblem(
        x0=np.zeros(m),
        horizon=1,
        controls=m,
        dynamics=lambda t, x, a: a / unit,
        running_cost=lambda t, x, a: running_cost(x, a / unit),
        terminal_cost=total,
        **changes,
    )


def least(problem, z):
    t, x = tf.zeros((len(z), 1), "float64"), tf.constant(0 * z + 0.5)
    return problem.equation.hamiltonian(t, x, t, tf.constant(z)).numpy()[:, 0]


def random_quadratic(rng, m):
    """A root R of the Hessian R'R, whose condition number is up to 1e8, and a box."""
    axes = np.linalg.qr(rng.normal(size=(m, m)))[0]
    root = 10 ** rng.uniform(-2, 2, (m, 1)) * axes
    low, high = np.sort(rng.normal(size=(2, m)), 0)
    return root, np.where(rng.random(m) < 0.2, -np.inf, low), high


def by_scipy(root, slope, low, high):
    target = -np.linalg.solve(root.T, slope)
    best = optimize.lsq_linear(root, target, (low, high), "bvls", 1e-14, max_iter=1000).x
    return slope @ best + ((root @ best) ** 2).sum() / 2


@given(seeds, st.sampled_from([2, 3, 8, 20]))
def test_a_badly_scaled_quadratic_in_a_box_is_minimised_as_by_scipy(seed, m):
    rng = np.random.default_rng(seed)
    (root, low, high), unit = random_quadratic(rng, m), 10 ** rng.uniform(-8, 8, m)
    slopes, hessian = 10 ** rng.uniform(-2, 2, (6, 1)) * rng.normal(size=(6, m)), root.T @ root
    parts = (
        (hessian / unit / unit[:, None])[None],
        slopes / unit,
        0 * slopes + low * unit,
        0 * slopes + high * unit,
    )
    found = MINIMIZER(*map(tf.constant, parts)).numpy() / unit
    values = (slopes * found).sum(1) + ((found @ root.T) ** 2).sum(1) / 2
    assert (found >= low - 1e-12).all() and (found <= high + 1e-12).all()
    np.testing.assert_allclose(values, [by_scipy(root, g, low, high) for g in slopes], 1e-8)


@settings(max_examples=4)
@given(seeds, st.booleans())
def test_a_problems_quadratic_is_minimised_as_by_scipy(seed, varying):
    rng = np.random.default_rng(seed)
    (root, low, high), unit = random_quadratic(rng, 3), 10 ** rng.uniform(-5, 5, 3)

    def cost(x, a):
        return total((a @ root.T) ** 2) * ((0.25 + x[:, :1] ** 2) if varying else 0.5)

    problem, z = steered(3, cost, unit, bounds=(low * unit, high * unit)), rng.normal(size=(6, 3))
    np.testing.assert_allclose(least(problem, z), [by_scipy(root, g, low, high) for g in z], 1e-8)


def two_wells(x, a):
    return total(a**2 / 10 - 3 * tf.exp(-4 * (a - 4) ** 2))


@pytest.mark.slow
@pytest.mark.parametrize(
    ("cost", "bounds"),
    [
        (two_wells, None),
        (lambda x, a: tf.abs(a - 0.3) + a**2, None),
        (lambda x, a: 5 * a - tf.math.log(a), (0, np.inf)),
        (lambda x, a: a - tf.sqrt(a) / 10, (0, 3)),
    ],
    ids=["wells", "kink", "logarithm", "root"],
)
@settings(max_examples=2)
@given(st.floats(-6, 6))
def test_a_search_finds_the_least_of_a_fine_grid_in_any_unit(cost, bounds, decades):
    unit, z = 10**decades, np.linspace(-1.2, 1.2, 9)[:, None]
    problem = steered(1, cost, unit, bounds=bounds and np.array(bounds) * unit)
    grid = np.clip(np.arange(-8e5, 8e5) / 1e5, *(bounds or (None, np.inf)))[:, None]
    expected = (z * grid.T + cost(None, tf.constant(grid)).numpy().T).min(1)
    assert problem.minimization == "searched"
    np.testing.assert_allclose(least(problem, z), expected, atol=1e-7)


def test_a_kink_in_one_control_does_not_hold_the_others_back():
    z = np.random.default_rng(0).normal(size=(8, 20))
    problem = steered(20, lambda x, a: total(tf.abs(a) + a**2))
    np.testing.assert_allclose(least(problem, z), -((abs(z) - 1).clip(0) ** 2).sum(1) / 4, 1e-7)


def test_a_norm_written_with_a_root_has_its_slope():
    problem = steered(2, lambda x, a: tf.sqrt(total(a**2)) ** 2)
    np.testing.assert_allclose(least(problem, np.array([[2.0, 4]])), -5)


def test_a_free_angle_stays_small():
    problem = fbsnns.ControlProblem(
        x0=[0],
        horizon=1,
        controls=1,
        dynamics=lambda t, x, a: tf.sin(a),
        running_cost=lambda t, x, a: 0.0,
        terminal_cost=total,
    )
    point = tf.zeros((1, 1)), tf.zeros((1, 1)), tf.ones((1, 1))
    np.testing.assert_allclose(problem.equation.control.policy(*point), -np.pi / 2, 1e-5)


@pytest.mark.slow
@pytest.mark.parametrize(("factor", "gap"), [(0.5, 0), (0.4, 0.01), (-0.5, 1)])
def test_the_check_adds_what_a_wrong_minimiser_leaves(factor, gap):
    """u is the exact cost of the policy −factor Du, so nothing else can show the gap to −1/4."""
    problem = steered(1, lambda x, a: a**2, minimizer=lambda t, x, z: -factor * z)
    estimator = judge(problem, lambda t, x: x + (gap - 0.25) * (1 - t))
    found = check_point(estimator, 0.0, problem.x0)
    assert found.error_parts[minimization.PART] == pytest.approx(2 * gap, rel=1e-3)
    assert abs(found.value + 0.25) <= found.error and found.converged == (gap == 0)


def test_the_checks_search_finds_a_well_that_the_policy_has_missed():
    cost = steered(1, two_wells).equation.control.objective(*tf.zeros((3, 64, 1), "float64"))
    with np.errstate(all="ignore"):
        gaps = minimization.excess(cost, np.zeros((64, 1)), np.random.default_rng(0))
    assert np.median(gaps) == pytest.approx(1.4132, abs=1e-3)


@pytest.mark.parametrize("quartic", [None, 1.0], ids=["pivoting", "newton"])
def test_the_minimiser_is_stored_with_the_model(quartic):
    def cost(x, a):
        coupled = total(a**2) + total(a) ** 2
        return coupled + quartic * total(a**4) if quartic else coupled

    policy = steered(2, cost, bounds=(-0.2, 1)).equation.control.policy
    graph = Graph.trace(policy, [tf.TensorSpec((None, width), "float32") for width in (1, 2, 2)])
    point = tf.zeros((2, 1)), tf.zeros((2, 2)), tf.constant([[1.0, -1], [-1, -2]])
    stored = Graph.from_config("policy", graph.to_config("policy"))
    np.testing.assert_allclose(tf.function(stored, autograph=False)(*point), policy(*point), 1e-6)
