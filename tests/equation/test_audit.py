"""What would be broadcast, cast or clamped against the user's meaning is an error that names it."""

import pickle

import numpy as np
import pytest
import tensorflow as tf

import fbsnns
from fbsnns import Event
from tests.helpers import check_point, judge, jumps, linear, total


def below(limit, x):
    tf.debugging.assert_less(x, tf.cast(limit, x.dtype), "too far")
    return total(x)


def bucket(x):
    return tf.gather(tf.ones(4, x.dtype), tf.cast(tf.abs(x), tf.int32))


@pytest.mark.parametrize(
    ("changes", "words"),
    [
        ({"drift": lambda t, x, y, z: x[:, :1]}, r"drift.*\(n, 1\) from x.*all 2 columns"),
        ({"diffusion": lambda t, x, y: x[:, :1]}, r"diffusion.*\(n, 1\) from x"),
        ({"jumps": jumps(size=lambda t, x, mark: x[:, :1] * mark)}, r"size.*\(n, 1\) from"),
        (
            {"terminal": lambda x: tf.exp(tf.complex(x[:, 0], x[:, 1]))},
            "terminal.*returned complex",
        ),
        ({"terminal": lambda x: below(-1, x)}, r"terminal\(x\) failed.*too far"),
    ],
)
def test_it_is_refused_when_the_problem_is_built(changes, words):
    with pytest.raises(ValueError, match=words):
        linear(**changes)


@pytest.mark.parametrize(
    "changes",
    [
        {"generator": lambda t, x, z, y: total(z)},
        {"events": [Event([0.5], pay=lambda x, t: total(x))]},
        {"diffusion": lambda t, x, vol: vol * x},  # It would get y for the volatility.
    ],
)
def test_arguments_in_the_wrong_place_are_refused(changes):
    with pytest.raises(TypeError, match="but is called as .* in that order"):
        linear(parameters={"vol": (1, 2)}, terminal=lambda x, vol: vol * total(x), **changes)


def test_dynamics_must_move_every_state():
    with pytest.raises(ValueError, match=r"dynamics.*\(n, 1\) from a"):
        fbsnns.ControlProblem(
            x0=[0, 0],
            horizon=1,
            controls=1,
            dynamics=lambda t, x, a: a,
            running_cost=lambda t, x, a: a**2,
            terminal_cost=total,
        )


@pytest.mark.slow
@pytest.mark.parametrize(
    ("changes", "name"),
    [
        ({"terminal": lambda x: below(2, x)}, "terminal"),
        ({"terminal": lambda x: total(bucket(x))}, "terminal"),
        ({"generator": tf.function(lambda t, x, y, z: below(2, x))}, "generator"),
        ({"diffusion": lambda t, x, y: bucket(x)}, "diffusion"),
        ({"events": [Event([0.9], pay=lambda t, x: below(2, x))]}, r"events\[0\].pay"),
        ({"domain": lambda t, x: 1 - x, "boundary": lambda t, x: below(1, x)}, "boundary"),
    ],
)
def test_what_fails_on_paths_is_named_before_training(changes, name):
    problem = pickle.loads(pickle.dumps(linear(**changes)))
    with pytest.raises(ValueError, match=f"^{name}.* failed at a point that paths reach"):
        fbsnns.FBSNN(problem)


def test_an_end_that_is_no_truth_value_further_out_is_refused():
    with pytest.raises(ValueError, match="ends must give truth values"):
        fbsnns.FBSNN(linear(events=[Event([0.5], ends=lambda t, x: tf.nn.relu(x[:, 0] - 1))]))


@pytest.mark.slow
def test_an_assertion_need_hold_only_where_paths_live():
    problem = linear(terminal=lambda x: below(1, x), domain=lambda t, x: 1 - x)
    assert np.isfinite(fbsnns.FBSNN(problem)((np.zeros((1, 1)), np.zeros((1, 2))))["u"]).all()


def test_an_assertion_on_the_solution_is_enforced_by_the_check():
    problem = linear(generator=lambda t, x, y, z: 0 * below(2, y))
    estimator = judge(problem, lambda t, x: total(x))
    with pytest.raises(ValueError, match="^generator.*too far"):
        check_point(estimator, 0.0, problem.x0)
