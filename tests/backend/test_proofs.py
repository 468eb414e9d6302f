"""Facts that are proved from a function's graph, held against its values."""

import numpy as np
import pytest
import tensorflow as tf
from hypothesis import given
from hypothesis import strategies as st

from fbsnns.backend.graphs import Graph
from fbsnns.backend.intervals import Range, enclose
from fbsnns.backend.polynomials import polynomial
from tests.helpers import total

SPECS = [tf.TensorSpec((None, 2), "float64")] * 2
UNARY = [
    tf.nn.relu,
    tf.abs,
    tf.square,
    tf.tanh,
    tf.sin,
    lambda v: -v,
    lambda v: v / -3,
    lambda v: v + 0.5,
    lambda v: v**2,
    lambda v: v[:, ::-1],
    lambda v: v + total(v),
    lambda v: v @ np.array([[1.0, -2], [0, 1]]),
    lambda v: tf.concat(tf.split(v, 2, 1)[::-1], 1),
    lambda v: tf.sqrt(tf.abs(v)),
]
BINARY = [tf.add, tf.subtract, tf.multiply, tf.maximum, lambda a, b: tf.where(a > 0, a, b)]
EXPRESSIONS = st.recursive(
    st.sampled_from([lambda x, a: x, lambda x, a: a]),
    lambda parts: (
        st.builds(lambda f, p: lambda x, a: f(p(x, a)), st.sampled_from(UNARY), parts)
        | st.builds(
            lambda f, p, q: lambda x, a: f(p(x, a), q(x, a)), st.sampled_from(BINARY), parts, parts
        )
    ),
    max_leaves=4,
)


@given(st.lists(EXPRESSIONS, min_size=8, max_size=8))
def test_what_is_proved_is_true(functions):
    rng = np.random.default_rng(0)
    x, a = tf.constant(rng.uniform(-2, 1, (2, 200, 2)))
    for function in functions:
        graph, values = Graph.trace(function, SPECS), function(x, a).numpy()
        low, high = enclose(graph, [Range(-2, 1)] * 2)
        assert low - 1e-12 <= values.min() and values.max() <= high + 1e-12
        if found := polynomial(graph, 1):
            line = [function(x, a + k * a[::-1]) for k in range(4)]
            np.testing.assert_allclose(np.diff(line, found.degree + 1, 0), 0, atol=1e-9)
            corners = [function(x, a + move) for move in ([0, 0], [1, 0], [0, 1], [1, 1])]
            mixed = corners[0] - corners[1] - corners[2] + corners[3]
            assert not found.separable or np.abs(mixed).max() < 1e-9


@pytest.mark.parametrize(
    ("function", "expected"),
    [
        (lambda x, a: tf.nn.relu(tf.reduce_max(x, 1) - 100), (0, np.inf)),
        (lambda x, a: 0.05 * a - total(x * a), (0, 0)),
        (lambda x, a: 500 * tf.cast(x > 0.45, x.dtype), (0, 500)),
        (lambda x, a: tf.sin(x), (-np.inf, np.inf)),
    ],
)
def test_ranges(function, expected):
    assert enclose(Graph.trace(function, SPECS), [Range(), Range(0, 0)]) == expected


@pytest.mark.parametrize(
    ("function", "reads", "separable"),
    [
        (lambda x, a: total(a**2 + x * a), set(), True),
        (lambda x, a: total(x * (a - x) ** 2), {0}, True),
        (lambda x, a: a[:, 0] ** 2 + 2 * a[:, 1] ** 2, set(), True),
        (lambda x, a: tf.einsum("ni,ij,nj->n", a, np.eye(2), a), set(), False),
        (lambda x, a: tf.multiply(*tf.split(a, 2, 1)), set(), False),
    ],
)
def test_quadratics(function, reads, separable):
    found = polynomial(Graph.trace(function, SPECS), 1)
    assert (found.degree, found.terms[2], found.separable) == (2, reads, separable)
