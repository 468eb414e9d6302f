"""pandas objects are read by their labels or refused, and masked entries are missing."""

import numpy as np
import pandas as pd
import pytest
import tensorflow as tf
from hypothesis import given, settings
from hypothesis import strategies as st

import fbsnns
from fbsnns.equation.identity import fingerprint
from fbsnns.evaluator import Evaluator
from tests.helpers import linear, total

NAMES = ["gas", "power", "coal"]
SPOTS = pd.Series([1.0, 2, 3], NAMES)
CORRELATION = pd.DataFrame([[1, 0.9, 0], [0.9, 1, 0.2], [0, 0.2, 1]], NAMES, NAMES)
QUOTES = pd.DataFrame([[0.3, 0.18], [0.32, 0.2]], [0.25, 1], [80, 120])
orders = st.permutations(NAMES)


def three(**changes):
    return linear(**{"x0": [1, 2, 3], "names": NAMES, **changes})


def same(first, second):
    return fingerprint(first.equation) == fingerprint(second.equation)


@settings(max_examples=8)
@given(orders, orders, orders)
def test_reordering_labelled_input_leaves_the_equation_unchanged(first, second, third):
    def problem(x0, diffusion, correlation, region, direction):
        walls = fbsnns.Reflection(lambda t, x: x[:, :1], direction=direction)
        return three(
            x0=x0, diffusion=diffusion, correlation=correlation, region=region, reflection=walls
        )

    shuffled = problem(
        SPOTS[first],
        SPOTS[second] / 10,
        CORRELATION.loc[third, first],
        (SPOTS[second] / 2, SPOTS[third] * 2),
        SPOTS[third],
    )
    spots = SPOTS.to_numpy()
    plain = problem(spots, spots / 10, CORRELATION.to_numpy(), (spots / 2, spots * 2), spots)
    assert same(shuffled, plain)


def test_every_labelled_form_of_a_region_and_of_x0():
    box, other = pd.DataFrame({"high": SPOTS + 1, "low": SPOTS - 1}).iloc[::-1], NAMES[::-1]
    plain = three(region=([0, 1, 2], [2, 3, 4]))
    for region in (box, box.T, box.T.agg(["max", "min"])):
        assert same(three(region=region), plain)
    drawn = three(region=lambda rng, n: pd.DataFrame(np.tile([3, 2, 1], (n, 1)), columns=other))
    assert drawn.equation.starts[0].tolist() == [1, 2, 3]
    for x0 in (SPOTS[other].to_frame(), SPOTS[other].to_frame().T, pd.Series([1, 2, 3])):
        assert three(x0=x0).x0.tolist() == [1, 2, 3]


def test_the_columns_of_a_dense_diffusion_label_the_motions():
    loadings = pd.DataFrame([[1, 0], [2, 3], [0, 4]], NAMES, ["level", "slope"])
    correlation = pd.DataFrame([[0.5, 1], [1, 0.5]], ["level", "slope"], ["slope", "level"])
    plain = three(diffusion=loadings.to_numpy(), correlation=[[1, 0.5], [0.5, 1]])
    assert same(three(diffusion=loadings.iloc[::-1], correlation=correlation), plain)


def test_labels_name_the_states_of_a_problem_that_has_no_names():
    problem = three(x0=SPOTS, names=None, correlation=CORRELATION.iloc[::-1, ::-1])
    assert problem.names == tuple(NAMES) and same(problem, three(correlation=CORRELATION))
    assert linear(x0=pd.Series({"x2": 2, "x1": 1})).x0.tolist() == [1, 2]


@pytest.mark.parametrize(
    ("changes", "words"),
    [
        ({"x0": SPOTS.rename({"coal": "oil"})}, r"x0 has the labels \['gas', 'power', 'oil'\]"),
        ({"x0": SPOTS.set_axis([5, 6, 7])}, "x0 has the labels.*to_numpy"),
        ({"x0": SPOTS.set_axis(["gas", "gas", "coal"])}, "each once"),
        ({"x0": np.ma.masked_equal([1, -999, 3], -999)}, r"x0 must hold finite.*\[1\]"),
        ({"x0": pd.array([1, None, 3], "Int64")}, r"x0 must hold finite.*\[1\]"),
        ({"correlation": CORRELATION.rename(columns={"gas": "oil"})}, "correlation has the labels"),
        ({"region": (SPOTS[:2], 9)}, "region has the labels"),
        ({"drift": lambda t, x, y, z: SPOTS}, "drift.*labels"),
        ({"x0": SPOTS.rename({"gas": "T"}), "names": None}, "labels name the states.*clashes"),
    ],
)
def test_labels_that_do_not_match_are_refused(changes, words):
    with pytest.raises(ValueError, match=words):
        three(**changes)


@pytest.mark.parametrize("bounds", [[(0, 1), (2, 3)], ((-1, 1), (-1, 1))])
def test_a_pair_of_bounds_for_each_of_two_controls_is_not_read_as_low_and_high(bounds):
    with pytest.raises(ValueError, match="a pair for each control"):
        fbsnns.ControlProblem(
            x0=[0, 0],
            horizon=1,
            controls=2,
            dynamics=lambda t, x, a: a,
            running_cost=lambda t, x, a: total(a**2),
            terminal_cost=total,
            bounds=bounds,
        )


def test_points_are_read_by_their_columns_and_rows():
    problem = three(
        terminal=lambda x, k: k * total(x * [1, 10, 100]), parameters={"k": (1, 2)}, generator=None
    )
    model = fbsnns.FBSNN(problem)
    frame = pd.DataFrame([[1.0, 2, 3], [2, 1, 0]], ["a", "b"], NAMES)
    k, t = pd.Series({"b": 2.0, "a": 1.0}), pd.Series({"b": 1.0, "a": 1.0})
    for x in (frame[NAMES[::-1]], frame.set_axis(["x1", "X_2", "Coal"], axis=1).iloc[:, ::-1]):
        points = Evaluator(model.frozen(), None).points(t, x, {"k": k}, warn=False)[1]
        assert points.tolist() == [[1, 2, 3, 1], [2, 1, 0, 2]]
    inputs = t, frame[NAMES[::-1]], {"k": k}
    for outputs in (model(inputs), model.predict(inputs, verbose=0)):
        np.testing.assert_allclose(outputs["u"][:, 0], [321, 24], 1e-5)
    assert fbsnns.check(problem, model, 1, SPOTS[::-1], k=1).value == 321
    with pytest.raises(ValueError, match="k has the labels"):
        model((t, frame, {"k": k.rename({"a": "c"})}))
    with pytest.raises(ValueError, match="x has the labels"):
        model((t, frame.assign(k=1)))


@given(st.integers(0, 10**6))
def test_a_table_is_read_by_its_labels_in_any_order(seed):
    rng = np.random.default_rng(seed)
    axes = [np.cumsum(rng.uniform(0.1, 1, 4)) for _ in range(2)]
    frame, points = pd.DataFrame(rng.normal(size=(4, 4)), *axes), rng.uniform(0, 3, (2, 9))
    shuffled = frame.iloc[rng.permutation(4), rng.permutation(4)]
    expected = fbsnns.interpolate(axes, frame.to_numpy())(*points)
    for table in (shuffled, shuffled.T, shuffled.rename(columns=str)):
        np.testing.assert_array_equal(fbsnns.interpolate(axes, table)(*points), expected)


def test_tables_as_pandas_holds_them():
    assert fbsnns.interpolate([QUOTES.columns, QUOTES.index], QUOTES)(80, 1) == 0.32
    curve = pd.DataFrame({"time": [2, 1, 3], "rate": [0.02, 0.01, 0.03]})
    by_time = curve.set_index("time")["rate"]
    assert fbsnns.interpolate([sorted(by_time.index)], by_time)(1) == 0.01
    rows = curve.sort_values("time")
    assert fbsnns.interpolate([rows["time"]], rows["rate"][::-1])(1) == 0.01
    dated = pd.Series([0.01, 0.02], pd.to_datetime(["2027-01-01", "2028-01-01"]))
    assert fbsnns.interpolate([[0, 1]], dated)(1) == 0.02
    assert fbsnns.interpolate([[0, 1]], pd.array([1, 3], "Int64"))(0.5) == 2
    with pytest.raises(ValueError, match=r"1 holes, the first at \(2\)"):
        fbsnns.interpolate([[1, 2]], np.ma.masked_equal([1, -999], -999))
    with pytest.raises(ValueError, match="values has the labels"):
        fbsnns.interpolate([[0.25, 2], QUOTES.columns], QUOTES)


def test_an_integer_argument_does_not_make_a_table_of_integers():
    surface = fbsnns.interpolate([QUOTES.columns, QUOTES.index], QUOTES.T)
    assert float(surface(tf.constant(100), tf.constant(0.625))) == pytest.approx(0.25)
