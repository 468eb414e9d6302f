import numpy as np
import pytest
import tensorflow as tf
from hypothesis import given
from hypothesis import strategies as st

from fbsnns.analysis.analysis import choose_scheme
from fbsnns.paths.grid import even_times
from fbsnns.paths.linearization import STEERED, Steering
from fbsnns.paths.noise import Noise, Purpose, at_x0
from fbsnns.paths.simulation import simulate
from fbsnns.paths.step import Draws
from fbsnns.paths.sums import sums_to_go
from tests.helpers import linear, total


def run(problem, noise, u=lambda t, x: 0 * t, steering=None):
    steps, n, _ = noise.shape
    times, start = even_times(problem.horizon, steps, n, "float64"), at_x0(problem, n, "float64")
    return simulate(
        choose_scheme(problem.equation), u, times, start, Draws(tf.constant(noise)), steering
    )


@given(st.floats(1e-3, 1e3), st.integers(1, 200))
def test_grid_ends_exactly_at_the_horizon(horizon, steps):
    times = even_times(horizon, steps, 1, "float32").numpy().ravel()
    assert times[0] == 0 and times[-1] == np.float32(horizon)
    assert len(times) == steps + 1 and (np.diff(times) > 0).all()


def test_streams_repeat_and_differ():
    def draw(seed=0, purpose=Purpose.TRAINING, step=0, replica=0):
        return tuple(Noise(seed, purpose, "float32", step, replica).normal(3).numpy())

    assert draw() == draw()
    others = [draw(seed=1), draw(step=1), draw(replica=1), draw(purpose=Purpose.CHECK), draw()]
    assert len(set(others)) == 5


def gauss_tree(steps):
    """Every path of three-point increments, which match five normal moments, and its weight."""
    index = np.indices([3] * steps).reshape(steps, -1)
    return (index[..., None] - 1) * 3**0.5, np.array([1, 4, 1])[index].prod(0) / 6**steps


@pytest.mark.parametrize(
    ("changes", "second_moment", "order"),
    [
        (
            {"drift": lambda t, x, y, z: 0.3 * x, "diffusion": lambda t, x, y: 0.5 * x},
            np.exp(0.85),
            2,
        ),
        (
            {"drift": lambda t, x, y, z: -x, "diffusion": lambda t, x, y: tf.exp(t)[:, :, None]},
            np.exp(-2) * (1 + (np.exp(4) - 1) / 4),
            2,
        ),
        ({"diffusion": lambda t, x, y: tf.sqrt(1 + x**2) / 2}, 2 * np.exp(0.25) - 1, 2),
        ({"diffusion": lambda t, x, y: 0.5 * x + y}, np.exp(0.25), 1),
    ],
)
def test_weak_order(changes, second_moment, order):
    problem = linear(x0=[1], generator=None, **changes)

    def bias(steps):
        noise, weights = gauss_tree(steps)
        return weights @ run(problem, noise).x[-1, :, 0].numpy() ** 2 / second_moment - 1

    assert np.log2(bias(5) / bias(10)) == pytest.approx(order, abs=0.35)
    assert abs(bias(10)) < 0.01


def test_steering_makes_errors_in_z_second_order():
    problem, (noise, weights) = linear(x0=[0]), gauss_tree(3)
    change = STEERED * tf.ones((len(weights), 1), "float64")

    def bias(error, steering):
        paths = run(problem, noise, lambda t, x: (1 + error) * total(x), steering)
        return (
            weights @ sums_to_go(paths, paths.z, problem.terminal(paths.x[-1]))[0, :, 0].numpy() + 1
        )

    assert bias(0.01, None) == pytest.approx(-0.02, rel=0.01)
    assert bias(0.01, Steering(change, np.array([10.0]))) == pytest.approx(1e-4, rel=0.01)
