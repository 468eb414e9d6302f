import copy
import datetime
import math
import pickle
import warnings

import numpy as np
import pandas as pd
import pytest
import tensorflow as tf
from hypothesis import given
from hypothesis import strategies as st

import fbsnns
from fbsnns.equation.identity import fingerprint
from tests.helpers import call_option, jumps, linear, total

X = tf.constant([[1.0, 2.0], [3.0, 5.0], [0.0, 1.0]])
T = tf.zeros((3, 1))


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"x0": [0, np.nan]}, r"x0 must hold finite numbers, got nan at index \[1\]"),
        ({"x0": []}, "x0 must be a sequence"),
        ({"x0": ["1", "2"]}, "x0 must hold real numbers"),
        ({"x0": np.zeros((2, 2))}, r"x0 .* shape \(2, 2\)"),
        ({"x0": np.zeros(200_000)}, "x0 is 200,000, and the limit is 100,000.* GB"),
        ({"horizon": 0}, "horizon must be a positive"),
        ({"horizon": -1.0}, "horizon must be a positive"),
        ({"horizon": np.timedelta64(1, "D")}, "horizon must hold plain numbers, not dates"),
        ({"breaks": [datetime.date(2027, 1, 1)]}, "breaks must hold plain numbers.*timedelta64"),
        ({"horizn": 1}, "horizn"),
        ({"terminal": lambda x: x}, r"terminal\(x\) returned shape \(n, 2\).*\(n, 1\)"),
        ({"terminal": lambda x: tf.reduce_sum(x)}, r"terminal\(x\) returned shape \(\)"),
        ({"terminal": lambda x: np.sum(np.exp(x), 1)}, r"terminal\(x\) failed.*tf\.exp"),
        ({"terminal": lambda x: max(x[:, 0], 0)}, r"terminal\(x\) failed.*tf\.maximum"),
        ({"terminal": lambda x: total(x - tf.reduce_mean(x))}, "each row on its own"),
        ({"terminal": lambda x: None}, "return"),
        ({"terminal": 3}, "terminal must be a function"),
        ({"generator": lambda t, x, y, z: y - x[:, 0]}, r"generator.*shape \(n, n\)"),
        ({"generator": lambda t, x, y: y}, "generator must take 4 arguments"),
        ({"generator": lambda t, x, y, z, gamma: y}, "only if `hessian` is set"),
        ({"hessian": "diagonal"}, "generator must take 5 arguments"),
        ({"hessian": "diag"}, "hessian must be one of.*Did you mean 'diagonal'"),
        ({"hessian": "full", "x0": np.zeros(5000)}, "500 GB.*diagonal"),
        ({"drift": lambda t, x, y, z: tf.concat([x, x], 1)}, r"drift.*\(n, 4\).*\(n, 2\)"),
        ({"diffusion": [1, 2, 3]}, r"diffusion must be .* got shape \(3,\)"),
        ({"correlation": [[1, 0.5], [0.2, 1]]}, "correlation must be symmetric"),
        ({"correlation": [[1, 2], [2, 1]]}, "correlation must be positive semidefinite"),
        ({"correlation": [[2, 0], [0, 2]]}, "ones on its diagonal"),
        ({"correlation": np.eye(3)}, r"correlation must be a \(2, 2\) matrix"),
        ({"region": (1, -1)}, "region is crossed"),
        ({"region": lambda rng, n: np.zeros(n)}, r"region\(rng, n\) must return shape"),
    ],
)
def test_bad_definitions_are_named(changes, message):
    with pytest.raises((ValueError, TypeError), match=message):
        linear(**changes)


def test_catalogue_mistakes_are_named():
    with pytest.raises(ValueError, match="Did you mean 'allen-cahn'"):
        fbsnns.problems.get("alen-cahn")
    with pytest.raises(ValueError, match="Did you mean 'dim'"):
        fbsnns.problems.get("bsb", dims=3)
    with pytest.raises(ValueError, match="dim is 1,000,000,000.*GB"):
        fbsnns.problems.get("bsb", dim=10**9)


@pytest.mark.parametrize(
    "terminal",
    [
        lambda x: tf.reduce_sum(x, 1),
        lambda x: total(x * np.ones(2)),
        lambda x: total(np.ones(2) * x),
        lambda x: x @ tf.constant(np.ones((2, 1))),
    ],
)
def test_equivalent_payoffs_agree(terminal):
    value = linear(terminal=terminal).terminal(X)
    assert value.dtype == tf.float32
    np.testing.assert_array_equal(value, [[3], [8], [1]])


def test_a_problems_functions_take_numpy_arrays():
    np.testing.assert_array_equal(linear().terminal(np.array([[1.0, 2.0]])), [[3]])


def test_float64_is_never_quietly_float32():
    problem = linear(terminal=lambda x: total(x * tf.ones(2)))
    with pytest.raises(ValueError, match=r"tf\.cast\(constant, x\.dtype\)"):
        fbsnns.FBSNN(problem, dtype="float64")


ROOT = np.array([[1, 0], [0.8, 0.6]])


@pytest.mark.parametrize(
    ("changes", "covariance"),
    [
        ({"diffusion": 2}, 4 * np.eye(2)),
        ({"diffusion": [1, 3]}, np.diag([1, 9])),
        ({"diffusion": ROOT}, [[1, 0.8], [0.8, 1]]),
        ({"diffusion": 1, "correlation": [[1, 0.8], [0.8, 1]]}, [[1, 0.8], [0.8, 1]]),
        ({"diffusion": 1, "correlation": np.ones((2, 2))}, np.ones((2, 2))),
        ({"diffusion": [[1], [2]]}, [[1, 2], [2, 4]]),
        ({"diffusion": [[1, 1, 0], [0, 1, 1]]}, [[2, 1], [1, 2]]),
        ({"diffusion": ROOT, "correlation": np.ones((2, 2))}, [[1, 1.4], [1.4, 1.96]]),
        ({"diffusion": lambda t, x, y: x}, np.diag([1, 4])),
        ({"diffusion": lambda t, x, y: y + 3}, 9 * np.eye(2)),
        ({"diffusion": lambda t, x, y: 3.0}, 9 * np.eye(2)),
        ({"diffusion": lambda t, x, y: x[:, :, None] * ROOT}, [[1, 1.6], [1.6, 4]]),
    ],
)
def test_every_form_of_diffusion(changes, covariance):
    diffusion = linear(**changes).diffusion
    sigma = diffusion(T, X, T)
    columns = np.array([sigma(T + unit)[0] for unit in np.eye(diffusion.motions)])
    np.testing.assert_allclose(columns.T @ columns, covariance, atol=1e-5)
    np.testing.assert_allclose(sigma.covariance()[0], covariance, atol=1e-5)
    np.testing.assert_allclose(sigma.transposed(X)[0], columns @ X[0].numpy(), atol=1e-5)


@given(st.integers(2, 9), st.data())
def test_noise_that_reads_another_state_is_noticed(dim, data):
    row, column = (data.draw(st.integers(0, dim - 1)) for _ in range(2))
    mixing = np.eye(dim)
    mixing[row, column] += 1
    problem = linear(x0=np.ones(dim), diffusion=lambda t, x, y: x @ mixing)
    assert problem.diffusion.rowwise == (row == column)


@pytest.mark.parametrize(
    ("generator", "fix"),
    [
        (lambda t, x, y, z: tf.cond(t < 0.5, lambda: y, lambda: 2 * y), "tf.where"),
        (lambda t, x, y, z: tf.cond(t[0, 0] < 0.5, lambda: y, lambda: 2 * y), "tf.where"),
        (lambda t, x, y, z: y if t < 0.5 else 2 * y, "tf.where"),
        (lambda t, x, y, z: math.exp(t) * y, "tf.exp for math.exp"),
        (lambda t, x, y, z: [1, 2][int(t)] * y, "tf.gather"),
        (lambda t, x, y, z: np.interp(t, [0, 1], [1, 2]) * y, "tf.searchsorted"),
        (lambda t, x, y, z: x.mean(axis=1), "tf.reduce_mean(x, axis=1)"),
        (lambda t, x, y, z: x.sum(1), "tf.reduce_mean(x, axis=1)"),
        (lambda t, x, y, z: max(x), "tf.reduce_max(x, axis=1)"),
        (lambda t, x, y, z: x[0] - x[1], "x[:, 0]"),
        (lambda t, x, y, z: tf.maximum(0, y), "tf.maximum(x, 0)"),
        (lambda t, x, y, z: total(pd.Series([1.0, 2]) * x), "x * series.to_numpy()"),
    ],
)
def test_the_fix_comes_first(generator, fix):
    with pytest.raises(ValueError) as refusal:
        linear(generator=generator)
    assert fix in str(refusal.value)[:130]


def test_table_with_no_slot_for_the_end_is_named():
    def by_month(t):
        return tf.gather(tf.range(1, 13, dtype=t.dtype), tf.cast(12 * t, tf.int32))

    with pytest.raises(ValueError, match=r"diffusion\(t, x, y\) fails at t = T"):
        linear(diffusion=lambda t, x, y: by_month(t))
    assert linear(generator=lambda t, x, y, z: by_month(t)).generator.reads == {"t"}


def test_a_region_that_looks_like_a_pair_for_each_state_says_how_it_was_read():
    with pytest.warns(RuntimeWarning, match=r"region=\(\[40.0, 90.0\], \[60.0, 110.0\]\)"):
        linear(x0=[50, 100], region=[(40, 60), (90, 110)])
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        for x0, region in [([50, 100], ([40, 90], [60, 110])), ([0, 0], ([-1, -1], [1, 1]))]:
            linear(x0=x0, region=region)


@pytest.mark.parametrize(
    "build",
    [
        lambda: call_option(
            exercise="american",
            domain=lambda t, x: x - 80,
            jumps=jumps(),
            region=lambda rng, n: rng.uniform(90, 110, (n, 1)),
        ),
        lambda: fbsnns.problems.get("portfolio", dim=2),
        lambda: fbsnns.problems.get("knock-out"),
    ],
)
def test_a_problem_is_pickled_and_copied_whole(build):
    problem = build()
    for other in (pickle.loads(pickle.dumps(problem)), copy.deepcopy(problem)):
        assert fingerprint(other.equation) == fingerprint(problem.equation)
        assert not problem.exact or other.exact(0, other.x0) == problem.exact(0, problem.x0)


def test_a_call_of_python_cannot_be_pickled_and_says_so():
    problem = linear(generator=lambda t, x, y, z: tf.numpy_function(np.cos, [t], t.dtype))
    with pytest.raises(pickle.PicklingError, match="calls Python"):
        pickle.dumps(problem)
