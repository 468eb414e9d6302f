"""An American reward with a cap, where u has a kink that no smooth network can draw."""

import numpy as np
import pytest
import tensorflow as tf

import fbsnns
from fbsnns.analysis.analysis import analyse
from fbsnns.problems import lattice
from tests.helpers import solve

relu = tf.nn.relu


def american(terminal, x0=(100,), rate=0.05):
    return fbsnns.Problem(
        x0=x0,
        horizon=1,
        drift=lambda t, x, y, z: rate * x,
        diffusion=lambda t, x, y: 0.2 * x,
        generator=lambda t, x, y, z: rate * y,
        terminal=terminal,
        exercise="american",
    )


def spread(x):
    return relu(100 - x) - relu(90 - x)


@pytest.mark.parametrize(
    ("terminal", "x0", "faces"),
    [
        (lambda x: tf.clip_by_value(100 - x, 0, 10), [100], lambda x: x - 90),
        (lambda x: tf.cast(x < 90, x.dtype), [100], lambda x: x - 90),
        (lambda x: tf.minimum(relu(tf.reduce_max(x, -1) - 100), 20), [99, 99], lambda x: 120 - x),
    ],
)
def test_the_edge_of_a_cap_is_found_with_no_kink_in_it(terminal, x0, faces):
    edge, _ = analyse(american(terminal, x0).equation).features.wrappers
    x = np.random.default_rng(0).uniform(70, 130, (50, len(x0)))
    found = edge.faces(tf.constant(0 * x[:, :1]), tf.constant(x))
    np.testing.assert_allclose(np.sort(found), np.sort(faces(x)), atol=1e-9)


@pytest.mark.parametrize(
    "terms",
    [{"terminal": lambda x: relu(100 - x)}, {"rate": -0.05}, {"x0": [80]}],
    ids=["no cap", "waiting earns more than the cap", "the start is capped"],
)
def test_no_edge_is_drawn_where_it_would_be_wrong(terms):
    features = analyse(american(**{"terminal": spread, **terms}).equation).features
    assert not any(wrapper.constrains for wrapper in features.wrappers)


@pytest.mark.slow
def test_a_put_spread_is_bracketed_and_is_stopped_at_its_cap(tmp_path):
    price = lattice.lognormal(
        lambda s: (100 - s).clip(0, 10), 100, 0.05, 0.05, 0.2, 1, (90, None), 10, dates="american"
    )
    truth = price(np.ones(1), np.array([100.0]))[0]
    assert solve(american(spread), 0.06, out=tmp_path).paths(50).alive.all()
    solution = fbsnns.load(tmp_path)
    lower, upper = solution.y0_bounds
    assert solution.converged and lower <= truth <= upper < lower + 0.01 * truth
    for t in (0.5, 1):
        assert solution.stops(t, [[80], [110]]).tolist() == [True, False]
        assert solution.value(t, [80]) == 10
