"""Tables, correlations that read parameters, and the names of states."""

import numpy as np
import pandas as pd
import pytest
import tensorflow as tf
from hypothesis import given
from hypothesis import strategies as st
from scipy.interpolate import RegularGridInterpolator

import fbsnns
from tests.helpers import linear


@given(st.integers(0, 10**6), st.integers(1, 3))
def test_a_table_is_multilinear_inside_and_flat_outside(seed, count):
    rng = np.random.default_rng(seed)
    axes = [np.cumsum(rng.uniform(0.1, 1, rng.integers(2, 6))) for _ in range(count)]
    values, points = rng.normal(size=list(map(len, axes))), rng.uniform(-1, 4, (count, 9, 2))
    held = np.stack([p.clip(axis[0], axis[-1]) for p, axis in zip(points, axes, strict=True)], -1)
    found = fbsnns.interpolate(axes, values)(*map(tf.constant, points))
    np.testing.assert_allclose(found, RegularGridInterpolator(axes, values)(held), atol=1e-12)


def test_a_frame_serves_as_a_local_volatility_which_counts_as_continuous():
    frame = pd.DataFrame([[0.3, 0.2, 0.18], [0.26, 0.2, 0.19]], [0.25, 1], [80, 100, 120])
    surface = fbsnns.interpolate([frame.index, frame.columns], frame)
    assert float(surface(0.625, 90)) == pytest.approx(0.24)
    problem = fbsnns.Problem(
        x0=[100], horizon=1, diffusion=lambda t, x, y: x * surface(t, x), terminal=tf.square
    )
    model = fbsnns.FBSNN(problem)
    assert not model.analysis().numerics.discontinuous and model.recipe.gauss_newton


@pytest.mark.parametrize(
    ("axes", "values", "words"),
    [
        ([[1, 3, 2]], [1, 2, 3], r"axes\[0\] must rise, but entry 1 is 3 and the next is 2"),
        ([[1, 2], [5, 6, 7]], np.ones((3, 2)), r"shape \(3, 2\).*Transpose"),
        ([[1, 2], [5, 6]], [[1, 2], [np.nan, 3]], r"1 holes, the first at \(2, 5\)"),
        ([[1, 2]], pd.Series([1, pd.NA], dtype="Float64"), r"1 holes, the first at \(2\)"),
        ([1, 2], [1, 2], "goes in a list too"),
        ([pd.date_range("2027-01-01", periods=2)], [1, 2], "not dates"),
    ],
)
def test_a_bad_table_is_refused(axes, values, words):
    with pytest.raises(ValueError, match=words):
        fbsnns.interpolate(axes, values)


def equal_correlations(rho):
    return rho[..., None] + (1 - rho[..., None]) * np.eye(3)


def three(correlation, rho):
    return linear(
        x0=[1, 1, 1], diffusion=[1, 2, 3], correlation=correlation, parameters={"rho": rho}
    )


def test_a_correlation_reads_its_parameter_up_to_a_singular_end():
    diffusion, rho = three(equal_correlations, (-0.5, 1)).diffusion, np.array([[-0.5], [0.3], [1]])
    t, x = tf.zeros((3, 1), "float64"), tf.constant(np.hstack([np.ones((3, 3)), rho]))
    expected = equal_correlations(rho) * np.outer([1, 2, 3], [1, 2, 3])
    np.testing.assert_allclose(diffusion(t, x, t).covariance()[:, :3, :3], expected, atol=1e-8)
    with pytest.raises(ValueError, match="At rho = -0.6, correlation must be positive semi"):
        three(equal_correlations, (-0.6, 1))
    with pytest.raises(ValueError, match="correlation is a function, so it must name parameters"):
        three(lambda r: r, (0, 1))


@pytest.mark.parametrize(
    ("names", "words"),
    [
        (["spot"], "names has 1 entries, but x0 has 2 states"),
        (["spot", "Spot"], r"names\[1\], 'Spot', clashes with names\[0\]"),
        (["spot", "T"], "clashes with a column"),
        (["x2", "x1"], "clashes with a column"),
        (["spot", "a\nb"], "one line of text"),
    ],
)
def test_bad_names_are_refused(names, words):
    with pytest.raises(ValueError, match=words):
        linear(names=names)
