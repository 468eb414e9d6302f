"""What `Problem` accepts and refuses of early exercise, a domain and jumps. Nothing trains."""

import numpy as np
import pytest
import tensorflow as tf
from hypothesis import given
from hypothesis import strategies as st

import fbsnns
from fbsnns.analysis.analysis import analyse
from fbsnns.equation.identity import fingerprint
from fbsnns.events.exercise import checked_dates
from tests.helpers import call_option, jumps, linear, schedule_of, total


def above(t, x):
    return x - 90


@pytest.mark.parametrize(
    ("terms", "message"),
    [
        ({"exercise": [0.5, 1.5]}, r"dates must lie in \[0, 1\], got 1.5"),
        ({"exercise": [-0.1]}, "dates must lie in"),
        ({"exercise": [np.nan]}, "exercise must hold finite numbers"),
        ({"exercise": "bermudan"}, '"american" or a sequence of times'),
        ({"exercise": True}, '"american" or a sequence of times'),
        ({"exercise": np.linspace(0, 0.9, 4097)}, "4,097 exercise dates, and the limit is 4,096"),
        ({"exercise": np.linspace(0, 1, 10**7)}, "10,000,000 exercise dates"),
        ({"reward": lambda t, x: x}, "needs exercise"),
        ({"exercise": "american", "reward": lambda x: x}, "reward must take 2 arguments"),
        ({"boundary": 3}, "needs a domain"),
        ({"domain": lambda t, x: tf.concat([x, 95 - x], 1)}, "x0 is outside the domain: entry 1"),
        ({"domain": lambda t, x: x - 100}, "x0 is outside the domain"),
        ({"domain": lambda t, x: x > 90}, "not truth values"),
        ({"domain": lambda t, x: tf.tile(x, (1, 129))}, "129 entries, and the limit is 128"),
        ({"domain": lambda t, x: 0.5 - t}, "does not read x.*horizon"),
        ({"domain": lambda t, x: tf.cast(x > 90, x.dtype)}, "not a cast of a comparison"),
        ({"domain": above, "boundary": [1, 2]}, "boundary must be a number"),
        ({"jumps": 0.1}, "must be a fbsnns.Jumps"),
        ({"jumps": jumps(-1)}, "rate of jumps must not be negative"),
        ({"jumps": jumps(300)}, "about 300 jumps, and the limit is 250"),
        ({"jumps": jumps(marks=lambda rng, n: rng.normal(size=n))}, r"shape \(n, m\)"),
        ({"jumps": jumps(marks=lambda rng, n: np.full((n, 1), np.nan))}, "marks.*finite"),
        ({"jumps": jumps(marks=lambda rng, n: np.random.rand(n, 1))}, "from its argument rng"),
        ({"jumps": jumps(size=lambda t, x, mark: tf.tile(mark, (1, 2)))}, "size.*returned shape"),
    ],
)
def test_bad_terms_are_named(terms, message):
    with pytest.raises((ValueError, TypeError), match=message):
        call_option(**terms)


@pytest.mark.parametrize(
    ("terms", "message"),
    [
        ({"jumps": jumps(lambda t, x: (x - 90) / 10)}, "must not be negative"),
        ({"jumps": jumps(marks=lambda rng, n: np.log(rng.random((n, 1)) - 1e-5))}, "finite"),
    ],
)
def test_what_only_paths_show_is_refused_before_training(terms, message):
    with pytest.raises(ValueError, match=message):
        fbsnns.FBSNN(call_option(**terms))


@pytest.mark.parametrize("terms", [{"exercise": "american"}, {"domain": above}, {"jumps": jumps()}])
def test_the_paper_and_second_order_equations_refuse_by_name(terms):
    (name,) = terms
    with pytest.raises(ValueError, match=f"'paper' cannot solve a problem with {name}"):
        fbsnns.FBSNN(call_option(**terms), "paper")
    if name != "jumps":
        with pytest.raises(ValueError, match=f"hessian cannot be combined with {name}"):
            linear(hessian="diagonal", generator=lambda t, x, y, z, g: total(g), **terms)


@given(st.lists(st.sampled_from([0, 0.1, 0.25, 0.7, 2.0]), min_size=1), st.randoms())
def test_dates_may_come_unsorted_repeated_or_rounded(dates, random):
    messy = [*dates, *dates, *np.float32(dates)]
    random.shuffle(messy)
    np.testing.assert_allclose(checked_dates(messy, 2.0)[1], sorted(set(dates) - {2.0}), 1e-6)


def test_each_term_is_in_the_hash_and_a_rate_of_zero_is_no_term():
    variants = [
        {},
        {"exercise": "american"},
        {"exercise": [0.5]},
        {"exercise": [0.5], "reward": above},
        {"domain": above},
        {"domain": above, "boundary": 1},
        {"jumps": jumps()},
        {"jumps": jumps(marks=lambda rng, n: rng.normal(size=(n, 1)))},
    ]
    hashes = [fingerprint(call_option(**terms).equation) for terms in variants]
    assert len(set(hashes)) == len(hashes)
    assert fingerprint(call_option(jumps=jumps(0)).equation) == hashes[0]


def test_marks_that_change_later_are_refused():
    law = {"mean": 0.0}
    problem = call_option(jumps=jumps(marks=lambda rng, n: rng.normal(law["mean"], 0.1, (n, 1))))
    law["mean"] = 0.5
    with pytest.raises(ValueError, match="another law than when the problem was built"):
        fbsnns.FBSNN(problem)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("domain", "count"),
    [
        (lambda t, x: tf.minimum(x[:, 0] + 1, 1 - x[:, 0]), 2),
        (lambda t, x: 1 - tf.abs(x), 4),
        (lambda t, x: 1 - tf.reduce_max(tf.abs(x), -1), 4),
        (lambda t, x: tf.reduce_min(x, -1, keepdims=True) + 1 + t, 2),
        (lambda t, x: tf.reduce_max(x, -1) + 1, 1),  # A union is no set of faces.
        (lambda t, x: 1 - tf.norm(x, axis=-1), 1),
    ],
)
def test_every_spelling_of_a_domain_gives_smooth_faces(domain, count):
    equation = linear(domain=domain).equation
    (wrapper,) = analyse(equation).features.wrappers
    x = tf.constant(np.vstack([[0, 0], np.random.default_rng(0).normal(size=(200, 2))]))
    with tf.GradientTape() as tape:
        tape.watch(x)
        faces = wrapper.faces(0 * x[:, :1] + 0.3, x)
    assert faces.shape[1] == count and np.isfinite(tape.gradient(faces, x)).all()
    inside = equation.admits(0 * x[:, :1] + 0.3, x)[:, 0]
    np.testing.assert_array_equal((faces.numpy() > 0).all(1), inside)


def test_a_boundarys_value_is_finite_far_from_a_curved_face():
    """A straight step from there to the face ends at a negative price."""
    problem = fbsnns.Problem(
        x0=[100],
        horizon=1,
        diffusion=lambda t, x, y: 0.2 * x,
        terminal=lambda x: tf.nn.relu(11 - tf.sqrt(x)),
        exercise="american",
        domain=lambda t, x: tf.math.log(x / 90),
        boundary=0.1,
    )
    u = fbsnns.FBSNN(problem)((np.full((2, 1), 0.5), np.array([[120.0], [400.0]])))["u"]
    assert np.isfinite(u).all()


def test_the_checks_steps_shorten_before_a_date():
    grid = analyse(linear(exercise=[0.4, 0.5]).equation).numerics.grid
    own = schedule_of(grid, 0, 40)
    steps = (own.end - own.t)[(own.t >= 0.4) & (own.end < 0.5)]
    assert steps.sum() == pytest.approx(0.1) and steps[-1] < steps.max() / 5


def test_stopping_at_the_last_moment_raises_the_payoff_before_t_only():
    model = fbsnns.FBSNN(call_option(exercise="american", reward=lambda t, x: 0 * x + 5))
    t, x = np.array([[1 - 1e-6], [1 - 1e-6], [1], [1]]), np.array([[90], [120], [90], [120]])
    np.testing.assert_allclose(model((t, x))["u"][:, 0], [5, 20, 0, 20], atol=0.05)


@pytest.mark.parametrize(
    ("change", "name"),
    [
        ({"domain": lambda t, x: x - 89}, "domain"),
        ({"domain": lambda t, x: tf.minimum(x - 90, tf.where(t > 0.92, 120 - x, 1e3))}, "domain"),
        ({"boundary": 1}, "boundary"),
        ({"reward": lambda t, x: tf.nn.relu(x - 100) + tf.nn.relu(x - 160)}, "reward"),
    ],
)
def test_a_model_refuses_another_barrier_or_reward(change, name):
    terms = {"domain": above, "exercise": [0.5]}
    model = fbsnns.FBSNN(call_option(**terms))
    model.problem = call_option(**terms)
    with pytest.raises(ValueError, match=f"another {name} than"):
        model.problem = call_option(**{**terms, **change})


@pytest.mark.parametrize("drift", [1.0, -1.0])
def test_a_silent_face_needs_regression_only_if_the_drift_can_cross_it(drift):
    problem = fbsnns.Problem(
        x0=[0.5],
        horizon=1,
        drift=lambda t, x, y, z: drift,
        diffusion=0,
        terminal=tf.sin,
        domain=lambda t, x: x,
        jumps=jumps(size=lambda t, x, mark: mark - 1),
    )
    assert bool(analyse(problem.equation).features.roughness) == (drift < 0)
