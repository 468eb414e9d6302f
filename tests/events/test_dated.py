"""Dated events: their input, their rule on a date, their paths and their check."""

import csv
import io
import math

import keras
import numpy as np
import pandas as pd
import pytest
import tensorflow as tf
from hypothesis import given
from hypothesis import strategies as st

import fbsnns
from fbsnns import Event
from fbsnns.backend.derivatives import value_and_gradient
from fbsnns.cli.evaluation import evaluate
from fbsnns.cli.tables import Table
from fbsnns.events.date_rule import Action, DateRule
from fbsnns.problems.references import black_scholes
from tests.helpers import call_option, check_point, covers, judge, jumps, solution_of, solve, stir


def walk(*events, terminal=lambda x: x, **changes):
    """Brownian motion from 0."""
    return fbsnns.Problem(x0=[0], horizon=1, terminal=terminal, events=list(events), **changes)


@pytest.mark.parametrize(
    ("event", "words"),
    [
        (Event([0.5, 1.5]), r"events\[1\].dates must lie in \[0, 1\], got 1.5"),
        (Event(pd.date_range("2027-01-01", periods=2)), r"events\[1\].dates.*timedelta64"),
        (Event([0.5], move=lambda t, x: tf.concat([x, x], 1)), r"events\[1\].move.*\(n, 1\)"),
        (Event([0.5], choice="seller"), r"events\[1\].choice must be one of holder, issuer"),
        (Event([0.5], ends=lambda t, x: x), r"events\[1\].ends must give truth values"),
        (Event([0.5], pay=[1, 2]), r"events\[1\].pay must be one value"),
        (Event([0.5], pay=lambda t, x: tf.sqrt(x)), r"events\[1\].pay.* gave NaN .* t = 0.5"),
        (Event([0.5], move=lambda t, x: tf.math.log(x)), r"events\[1\].move.* gave NaN"),
        (Event(np.linspace(0, 1, 5000)), r"5,000 events\[1\].dates, and the limit is 4,096"),
    ],
)
def test_a_bad_event_is_named_before_training(event, words):
    with pytest.raises(ValueError, match=words):
        fbsnns.FBSNN(walk(Event([0.25], pay=1), event))


def test_what_cannot_be_combined_is_refused_by_name():
    with pytest.raises(ValueError, match='events cannot be combined with exercise="american"'):
        walk(Event([0.5], pay=1), exercise="american")
    with pytest.raises(ValueError, match="recipe='paper' cannot solve a problem with events"):
        fbsnns.FBSNN(walk(Event([0.5], pay=1)), "paper")
    with pytest.raises(TypeError, match="events must be a list"):
        fbsnns.Problem(x0=[0], horizon=1, terminal=tf.sin, events=Event([0.5]))


@given(
    st.lists(
        st.tuples(st.floats(-2, 2), st.booleans(), st.sampled_from([0, 1, -1]), st.integers(-1, 1)),
        min_size=1,
        max_size=4,
    )
)
def test_the_rule_of_a_date_is_the_value_of_its_game_and_its_best_play_earns_that(events):
    def game(rest, x):
        if not rest:
            return math.cos(x)
        pay, ends, side, move = rest[0]
        taken, passed = pay * x + (0 if ends else game(rest[1:], x + move)), game(rest[1:], x)
        return {0: taken, 1: max(taken, passed), -1: min(taken, passed)}[side]

    def act(j, x):
        return Action(events[j][0] * x, 0 * x + float(events[j][1]), x + events[j][3])

    sides, forks = [e[2] for e in events], [bool(e[2] and e[3]) for e in events]
    rule = DateRule(sides, forks, act, tf.constant([[0.7]], "float64"))
    after = [tf.cos(x) for x in rule.leaves]
    paid, survival, x = rule.forward(rule.best(after))[0]
    for value in (rule.backward(after)[0], paid + survival * tf.cos(x)):
        assert value.numpy().item() == pytest.approx(game(events, 0.7))


@pytest.fixture(scope="module")
def note():
    """Untrained. Its dates are unsorted, and on 0.5 a coupon, a dividend and a call act in turn."""
    problem = call_option(
        events=[
            Event([1, 0.5, 0.25], pay=lambda t, x: 2 * tf.cast(x > 95, x.dtype)),
            Event([0.5], move=lambda t, x: x - 3),
            Event([0.5], pay=12, ends=True, choice="issuer"),
            Event([0.75], pay=1, ends=lambda t, x: x < 85),
        ],
        names=["=spot $1$"],
    )
    return solution_of(stir(fbsnns.FBSNN(problem, dtype="float64")))


@pytest.mark.slow
def test_whatever_the_weights_u_obeys_the_rule_on_a_date(note):
    x = np.array([80.0, 92, 99, 108, 125])
    after = note.value(0.5 + 1e-6, x - 3)
    expected = 2 * (x > 95) + np.minimum(after, 12)
    np.testing.assert_allclose(note.value(0.5, x), expected, atol=2e-3)
    assert note.takes(2, 0.5, x).tolist() == (after > 12).tolist() == [False] * 4 + [True]
    assert not note.takes(2, 0.4, x).any() and note.takes(1, 0.5, x).all()
    np.testing.assert_allclose(note.value(1, x), 2 * (x > 95) + (x - 100).clip(0))
    np.testing.assert_allclose(note.value(0.75, [80]), 1)
    with pytest.raises(ValueError, match="event must be a whole number from 0 to 3"):
        note.takes(4, 0.5, x)


@pytest.mark.slow
def test_training_makes_u_obey_the_rule_just_before_a_date_too(note):
    x = np.array([80.0, 92, 99, 108, 125])
    for solution, trained in ((note, False), (solve(note.model.problem, 0.3), True)):
        defect = solution.value(0.5 - 1e-6, x) - solution.value(0.5, x)
        assert (np.abs(defect).max() < 0.02) == trained, defect


@pytest.mark.slow
def test_the_check_measures_what_an_untrained_u_misses_on_its_dates():
    """The form knows only of the next of the two coupons."""
    problem = walk(Event([0.3, 0.6], pay=lambda t, x: tf.cast(x > 0, x.dtype)))
    model = fbsnns.FBSNN(problem)
    found, slope = (
        fbsnns.check(problem, model),
        1 + (2 * np.pi * np.array([0.3, 0.6])) ** -0.5 @ [1, 1],
    )
    assert model.predict((np.zeros((1, 1)), np.zeros((1, 1))), verbose=0)["u"] == 0.5
    assert covers(found, 1, slope, 0.02, 0.2)


@pytest.mark.parametrize("order", [1, -1])
def test_whatever_the_weights_two_choices_leave_no_kink_before_their_date(order):
    """No residual shows a kink, so the check would miss its local time."""
    call, put = Event([0.5], 0.6, None, True, "issuer"), Event([0.5], -0.4, None, True, "holder")
    model, rng = fbsnns.FBSNN(walk(*[call, put][::order])), np.random.default_rng(0)
    model.analysis()
    for weight in model.u.trainable_variables:
        weight.assign_add(0.1 * rng.normal(size=weight.shape))
    x = tf.linspace([-2.0], [2.0], 16001)
    with tf.GradientTape() as outer:
        outer.watch(x)
        slope = value_and_gradient(model.u, 0 * x + 0.3, x)[1]
    bend, slope = outer.gradient(slope, x).numpy()[:, 0], slope.numpy()[:, 0]
    assert np.abs(np.diff(slope) - 2.5e-4 * (bend[1:] + bend[:-1]) / 2).max() < 2e-5


@pytest.mark.slow
def test_paths_are_read_before_a_dates_events_and_know_what_they_paid(note):
    along = note.paths(400, times=[0.25, 0.5, 0.5 + 1e-5, 0.75, 1], start=[100])
    x, called = along.x[..., 0], note.takes(2, 0.5, along.x[:, 1])
    assert 0.05 < called.mean() < 0.6 and along.alive[:, :2].all()
    np.testing.assert_array_equal(along.alive[:, 2], ~called)
    np.testing.assert_array_equal(along.alive[:, 4], ~called & (x[:, 3] >= 85))
    np.testing.assert_allclose(x[~called, 2], x[~called, 1] - 3, atol=0.5)
    coupons = 2 * (x[:, :2] > 95)
    np.testing.assert_allclose(along.paid[:, :2], np.column_stack([0 * called, coupons[:, 0]]))
    np.testing.assert_allclose(along.paid[:, 2], coupons.sum(1) + 12 * called)
    np.testing.assert_allclose(along.paid[:, 4] - along.paid[:, 2], ~called)
    assert not along.y[~along.alive].any()
    for options, words in [({"times": [2]}, "times must lie in"), ({"start": [1, 2]}, "one point")]:
        with pytest.raises(ValueError, match=words):
            note.paths(**options)


@pytest.mark.slow
def test_it_is_saved_served_and_tabled_with_its_names_as_text(note, tmp_path):
    note.model.save(tmp_path / "m.keras")
    loaded, point = (
        keras.saving.load_model(tmp_path / "m.keras"),
        (np.full((2, 1), 0.5), np.array([[90.0], [125]])),
    )
    loaded.export(tmp_path / "served")
    served = tf.saved_model.load(str(tmp_path / "served")).signatures["serving_default"]
    outputs = served(t=point[0], x=point[1])
    assert outputs["take3"].numpy().ravel().tolist() == [False, True]
    np.testing.assert_allclose(outputs["u"][:, 0], note.value(*point))
    loaded.problem = note.model.problem
    with pytest.raises(ValueError, match="other events, or dates"):
        loaded.problem = call_option(
            events=[Event([1], pay=lambda t, x: 2 * tf.cast(x > 95, x.dtype))]
        )
    for header, names in [("=Spot $1$", ["'=spot $1$", "du_=spot $1$"]), ("x1", ["x1", "du1"])]:
        path, output = tmp_path / "points.csv", io.StringIO()
        path.write_text(f"t,{header}\n0.5,125\n")
        evaluate(note, Table(path, "p", 1, 1.0, "utf-8", states=loaded.blueprint.names), output)
        first, row = csv.reader(io.StringIO(output.getvalue()))
        assert first == ["t", names[0], "u", names[1], "take3", "reliable"]
        assert row[2:] == ["14", "0", "true", "true"]
    assert note.plot_slice(t=0.4).get_xlabel() == r"=spot \$1\$" and "(=spot $1$)" in repr(note)


def test_the_check_finds_coupons_and_moves_and_rejects_a_u_without_them():
    problem = walk(
        Event([0, 0.3, 1], pay=2),
        Event([0.6], move=lambda t, x: 3 * x + 1),
        generator=lambda t, x, y, z: 0.1 * y,
    )

    def exact(t, x):
        coupons = sum(tf.cast(t <= s, t.dtype) * 2 * tf.exp(0.1 * (t - s)) for s in (0, 0.3, 1))
        return coupons + tf.exp(0.1 * (t - 1)) * tf.where(t <= 0.6, 3 * x + 1, x)

    truth = 2 * np.exp([0, -0.03, -0.1]).sum() + np.exp(-0.1), 3 * np.exp(-0.1)
    assert covers(check_point(judge(problem, exact), 0, problem.x0), *truth, 2e-3, 5e-3)
    blind = check_point(judge(problem, lambda t, x: x), 0, problem.x0)
    assert covers(blind, *truth, 0.3, 0.1) and "u is not the solution" in blind.reason


@pytest.mark.slow
@pytest.mark.parametrize(("choice", "side"), [("holder", 1), ("issuer", -1)])
def test_a_rule_that_chooses_badly_is_caught_by_the_dual_bound_on_its_own_side(choice, side):
    """Ending at 0.5 for nothing is worth E max(X, 0) to the holder, and as much to the issuer."""
    problem, truth = walk(Event([0.5], ends=True, choice=choice)), side * (4 * np.pi) ** -0.5
    found = check_point(judge(problem, lambda t, x: x + 9 * side * (1 - t)), 0, problem.x0)
    low, high = found.bounds
    assert abs(found.value) < 0.01 and low <= truth <= high and high - low < 1.4 * abs(truth)


@pytest.mark.slow
def test_each_side_is_bounded_against_the_others_rule():
    """The holder may take −0.5 and the issuer then pay 0.25, so X is clipped to those two."""
    events = (
        Event([0.5], -0.5, ends=True, choice="holder"),
        Event([0.5], 0.25, ends=True, choice="issuer"),
    )
    problem, nodes = walk(*events), np.linspace(-5, 5, 20001)
    density = np.exp(-(nodes**2)) / np.exp(-(nodes**2)).sum()
    truth = density @ nodes.clip(-0.5, 0.25)
    right = check_point(judge(problem, lambda t, x: x), 0, problem.x0)
    assert abs(right.value - truth) <= right.error < 0.04 and right.error_parts["exercise"] < 1e-9
    for shift in (-0.6, 0.6):
        wrong = check_point(
            judge(problem, lambda t, x, s=shift: x + 2 * s * (1 - t)), 0, problem.x0
        )
        assert wrong.error_parts["exercise"] > 0.04 and wrong.bounds[0] <= truth <= wrong.bounds[1]


@pytest.mark.slow
def test_nothing_changes_nothing_and_a_coupon_adds_its_discounted_value():
    solution = solve(call_option(events=[Event([0.2, 0.7]), Event([0.5], pay=3)]), 0.3)
    truth = black_scholes(100, 100, 1, 0.05, 0.05, 0.2) + 3 * np.exp(-0.025)
    assert solution.converged and abs(solution.y0 - truth) <= solution.y0_error < 1e-3


@pytest.mark.slow
def test_a_right_raises_a_price_and_a_call_lowers_it():
    def price(*events, **changes):
        problem = call_option(events=[Event([0.5], move=lambda t, x: 0.9 * x), *events], **changes)
        solution = solve(problem, 0.1)
        assert solution.converged and solution.y0_error < 0.02
        return solution.y0_bounds

    plain = black_scholes(90, 100, 1, 0.05, 0.05, 0.2)
    assert price(exercise=[0.49])[0] > plain + 0.5
    assert price(Event([0.75], pay=10, ends=True, choice="issuer"))[1] < plain - 0.5


@pytest.mark.slow
def test_they_combine_with_a_family_a_region_a_break_and_a_nonlinear_generator():
    """A call's hedge always borrows, so only the higher rate counts."""
    problem = fbsnns.Problem(
        x0=[100],
        horizon=1,
        diffusion=lambda t, x, y, vol: vol * x * (1 + tf.cast(t > 0.5, t.dtype)),
        generator=lambda t, x, y, z: 0.01 * (y - x * z) - 0.05 * tf.nn.relu(x * z - y),
        terminal=lambda x: tf.nn.relu(x - 100),
        events=[Event([0.5], move=lambda t, x, vol: (1 - vol / 2) * x)],
        parameters={"vol": (0.1, 0.2)},
        region=(95, 105),
    )
    solution, vol = solve(problem, 0.05), np.array([0.15, 0.1])
    truth = black_scholes(100 * (1 - vol / 2), 100, 1, 0.06, 0.06, vol * 2.5**0.5)
    assert solution.converged and abs(solution.y0 - truth[0]) <= solution.y0_error < 0.01
    np.testing.assert_allclose(solution.value(0, [100], vol=vol), truth, 2e-3)


@pytest.mark.slow
def test_they_combine_with_a_domain_and_jumps():
    """Every jump leaves the domain, so the coupon needs no jump and no exit by then."""
    problem = walk(
        Event([0.5], pay=1),
        terminal=lambda x: 0.0,
        domain=lambda t, x: x + 1,
        jumps=jumps(0.4, lambda rng, n: np.ones((n, 1)), lambda t, x, mark: -x - 2 * mark),
    )
    solution, truth = solve(problem, 0.05), np.exp(-0.2) * math.erf(1)
    assert solution.converged and abs(solution.y0 - truth) <= solution.y0_error < 5e-3


@pytest.mark.slow
def test_exposure_of_a_forward_and_of_a_call():
    times = np.array([0.25, 0.5, 0.75])
    forward = fbsnns.Problem(
        x0=[100], horizon=1, diffusion=lambda t, x, y: 0.2 * x, terminal=lambda x: x - 100
    )
    for problem, truth in [
        (forward, black_scholes(100, 100, times, 0, 0, 0.2)),
        (call_option(), black_scholes(100, 100, 1, 0.05, 0.05, 0.2) * np.exp(0.05 * times)),
    ]:
        solution = solve(problem, 0.3)
        exposure = np.vstack([solution.paths(250_000, 4, seed, times=times).y for seed in range(4)])
        np.testing.assert_allclose(exposure.clip(0).mean(0, dtype=float), truth, 5e-3)
