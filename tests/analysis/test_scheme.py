import numpy as np
import pytest
import tensorflow as tf
from hypothesis import given, settings
from hypothesis import strategies as st

import fbsnns
from benchmarks.cases import contracts
from fbsnns.analysis.analysis import analyse, choose_scheme
from fbsnns.analysis.scan import scan
from fbsnns.analysis.timing import time_features, time_grid
from fbsnns.backend.compilation import as_graph
from fbsnns.backend.precision import strict_arithmetic
from fbsnns.paths.grid import even_times
from fbsnns.paths.simulation import simulate
from fbsnns.paths.step import Draws
from fbsnns.paths.sums import sums_to_go
from tests.helpers import linear, schedule_of


def grid_of(problem):
    return time_grid(problem.equation, scan(problem.equation), 0)


@settings(max_examples=4)
@given(st.floats(0.01, 29.9), st.sampled_from(["drift", "diffusion", "generator"]))
def test_one_day_in_thirty_years_is_found(start, name):
    def level(t, *_):
        return 1 + 0.1 * tf.sin(t) + 0.01 * tf.cast((t >= start) & (t < start + 1 / 365), t.dtype)

    found = grid_of(linear(horizon=30, **{name: level}))
    np.testing.assert_allclose(np.sort(found.breaks), [start, start + 1 / 365], 0, 1e-8)


def test_given_breaks_join_those_found_and_sit_on_every_grid():
    found = grid_of(
        linear(diffusion=lambda t, x, y: 1 + tf.floor(4 * t), breaks=[0.3, 0.5, 0, 0.3])
    )
    np.testing.assert_allclose(np.sort(found.breaks), [0.25, 0.3, 0.5, 0.75], 1e-8)
    steps = schedule_of(found, 0.27, 16)
    nodes = np.append(steps.t, steps.end[-1])
    assert nodes[0] == 0.27 and nodes[-1] == 1 and (np.diff(nodes) >= 0).all()
    assert np.isin(found.brackets()[1:], nodes).all()
    times, places = found.with_breaks(even_times(1, 3, 2, "float64"), None)
    np.testing.assert_allclose(times.numpy()[places[:, 0], 0, 0], [0, 1 / 3, 2 / 3, 1])
    assert len(times) == 12


def test_a_grid_sums_a_layer_beside_a_break_and_a_twin_has_the_same_random_times():
    found = grid_of(linear(diffusion=lambda t, x, y: 1 + tf.floor(1.9 * t)))
    fine, coarse = (schedule_of(found, 0, 16, 4000, each) for each in (False, True))
    layer = np.exp(-100 * np.abs(fine.t - 1 / 1.9))
    assert (fine.weight * layer).sum(0).mean() == pytest.approx(0.02, 0.03)
    assert np.abs(coarse.t[:, :1] - fine.t[:, 0]).min(1).max() < 1e-12


def test_a_brief_but_smooth_bump_gets_steps_and_a_slope_gets_none():
    bump = grid_of(linear(diffusion=lambda t, x, y: 1 + tf.exp(-((500 * (t - 0.4)) ** 2))))
    nodes = schedule_of(bump, 0, 24).t
    assert not len(bump.breaks) and (np.abs(nodes - 0.4) < 0.006).sum() >= 6
    assert len(grid_of(linear(diffusion=lambda t, x, y: 1 + t)).knots) == 2


@pytest.mark.parametrize(
    ("breaks", "message"),
    [
        ([1.5], r"breaks must lie in \[0, 1\], got 1.5"),
        ([np.nan], "breaks must hold finite"),
        ("June", "breaks must hold real"),
        ([[0.1, 0.2]], "sequence of times"),
        (np.linspace(0, 1, 5000), "the limit is 4,096"),
    ],
)
def test_bad_breaks_are_named(breaks, message):
    with pytest.raises(ValueError, match=message):
        linear(breaks=breaks)


@pytest.mark.parametrize(
    ("diffusion", "boundaries"),
    [
        (lambda t, x, y: tf.sqrt(tf.maximum(x, 0)), [0, np.inf]),
        (lambda t, x, y: tf.sqrt(tf.abs(x)), [0, np.inf]),
        (lambda t, x, y: tf.nn.relu(x + 0.2) ** 0.7, [-0.2, np.inf]),
        (lambda t, x, y: tf.sqrt(tf.nn.relu(x * (1 - x))), [0, 1]),
        (lambda t, x, y: 0.5 * x, None),
    ],
)
def test_feller_boundaries_are_found(diffusion, boundaries):
    found = choose_scheme(linear(x0=[0.3], diffusion=diffusion, generator=None).equation).feller
    assert found is None if boundaries is None else np.allclose(found[:, 0], boundaries, 0, 1e-9)


def run(problem, steps, dtype="float64", n=40_000):
    noise = tf.random.stateless_normal((steps, n, 1), (0, 0), dtype=dtype)
    start = tf.constant(np.tile(problem.x0, (n, 1)), dtype)
    times = even_times(problem.horizon, steps, n, dtype)
    scheme = choose_scheme(problem.equation)
    with strict_arithmetic():  # As in the solver. TensorFlow would otherwise reorder the sums.
        return as_graph(lambda: simulate(scheme, lambda t, x: 0 * t, times, start, Draws(noise)))()


def test_a_square_root_stays_inside_and_prices_its_bond():
    problem = contracts.cir_bond()
    paths = run(problem, 32)
    price = sums_to_go(paths, paths.z, problem.terminal(paths.x[-1]))[0].numpy().mean()
    assert np.min(paths.x) == 0 and price == pytest.approx(0.71156177, rel=0.01)  # Euler: 5% off.


@pytest.mark.slow
def test_a_heavy_tail_is_found_unless_the_state_is_a_price():
    price = linear(x0=[1, 1], diffusion=lambda t, x, y: 0.9 * x, generator=None)
    assert analyse(contracts.cir_bond().equation).scales.leaps
    for problem in (contracts.cir_bond(xi=0.05), price):
        assert not analyse(problem.equation).scales.leaps


@pytest.mark.parametrize("speed", [50, 30_000])
def test_reversion_is_exact_on_any_grid(speed):
    problem = contracts.reversion(speed)
    end = run(problem, 3).x[-1].numpy()
    assert end.mean() == pytest.approx(np.log(40), abs=0.005)
    assert end.var() == pytest.approx(9 / (2 * speed), rel=0.03)
    assert choose_scheme(problem.equation).refinement == 1


@pytest.mark.slow
def test_a_small_drift_survives_float32_until_float64_takes_over():
    problem = contracts.PROBLEMS["five-minutes"]()
    narrow = run(problem, 32, "float32", 4000)
    moved = narrow.x[-1].numpy().astype(float) - 5000 - narrow.increment.numpy().sum(0, dtype=float)
    assert moved.mean() == pytest.approx(5000 * 0.04 * problem.horizon, rel=0.05)
    assert fbsnns.FBSNN(problem).dtype == "float32"
    assert fbsnns.FBSNN(linear(x0=[1e7, 0])).dtype == "float64"


def test_an_event_too_brief_to_find_is_taken_from_breaks():
    def drift(t, x, y, z):
        return 1e6 * tf.cast((t > 0.3) & (t < 0.300001), t.dtype)

    assert not len(grid_of(linear(drift=drift)).breaks)
    found = scan(linear(drift=drift, breaks=[0.3, 0.300001]).equation)
    assert len(found.breaks) == 2 and time_features(1.0, found, 0).count == 1


def test_coupled_states_are_stable_at_the_documented_limit():
    matrix = np.array([[0, 400.0], [-400, -400]])
    problem = linear(
        x0=[1, 1], generator=None, diffusion=[[0], [1]], drift=lambda t, x, y, z: x @ matrix.T
    )
    end = run(problem, 20 * choose_scheme(problem.equation).refinement, n=500).x[-1].numpy()
    assert 1 / 1600 < end[:, 0].var() < 1 / 400  # It is 1/800, and an unstable step overflows.


@pytest.mark.parametrize("shape", ["step", "bump"])
def test_a_brief_event_that_acts_only_far_from_x0_is_on_the_grid(shape):
    def cost(t, x, y, z):
        step = tf.cast((t > 0.4) & (t < 0.401), t.dtype)
        brief = step if shape == "step" else tf.exp(-((2000 * (t - 0.4005)) ** 2))
        return t + brief * tf.nn.relu(x - 2)

    grid = analyse(linear(x0=[0], generator=cost).equation).numerics.grid
    assert (np.abs(schedule_of(grid, 0, 48).t - 0.4005) < 0.0015).sum() >= 6


def test_a_feller_boundary_holds_no_path_once_the_noise_there_is_alive():
    def diffusion(t, x, y):
        return tf.where(t < 0.6, 0.1 * tf.sqrt(tf.nn.relu(x)), 1)

    problem = linear(x0=[0.1], generator=None, diffusion=diffusion)
    assert choose_scheme(problem.equation).feller[0] == 0
    assert np.mean(run(problem, 50).x[-1] < 0) == pytest.approx(0.437, abs=0.01)


@pytest.mark.parametrize("interpolated", [True, False])
def test_a_table_counts_as_a_jump_in_the_noise_only_if_it_is_one(interpolated):
    def diffusion(t, x, y):
        knots, values = (tf.constant(v, x.dtype) for v in ([-9, -0.5, 0.3, 9], [1, 1.2, 0.8, 1]))
        i = tf.searchsorted(knots[1:-1], x[:, 0])[:, None]
        (a, b), (low, high) = ((tf.gather(v, i), tf.gather(v, i + 1)) for v in (knots, values))
        return low + interpolated * (high - low) * (x - a) / (b - a)

    problem = linear(x0=[0], generator=None, diffusion=diffusion)
    assert analyse(problem.equation).numerics.discontinuous != interpolated


def test_steps_are_shortened_where_pilot_paths_overflow_far_from_x0():
    terms = {"drift": lambda t, x, y, z: -4 * x * (x**2 - 1), "generator": None}
    equation = linear(x0=[-0.3], horizon=10, diffusion=0.63, **terms).equation
    found = analyse(equation)
    assert found.scheme.refinement > choose_scheme(equation).refinement
    assert 0.5 < found.scales.x_scale < 1
