"""No date is dropped, merged or moved in a way that changes a contract. Nothing trains."""

import numpy as np
import pandas as pd
import pytest
import tensorflow as tf
from hypothesis import given, settings
from hypothesis import strategies as st

import fbsnns
from fbsnns import Event
from fbsnns.analysis.analysis import analyse
from fbsnns.equation.identity import fingerprint
from tests.helpers import call_option, jumps

DATES = [0, 1e-7, 0.3, 0.3 + 1e-9, 0.5 - 1e-6, 0.5, 0.7, 1 - 1e-6, 1]


def walk(*events, **changes):
    definition = {"x0": [1], "horizon": 1, "terminal": lambda x: x, "events": list(events)}
    return fbsnns.Problem(**{**definition, **changes})


def earned(problem, dtype="float64"):
    """By a path that stays at x0 between dates, through the equation's own rule."""
    equation, x, total = problem.equation, tf.ones((1, 1), dtype), 0.0
    dated = equation.events[-1].prepared(equation)
    for node in range(len(dated.dates)):
        rule = dated.rule_on(tf.constant([node]), True, x)
        paid, x = [float(action.pay[0, 0]) for (action,) in rule.turns], rule.leaves[0]
        total += sum(paid)
    return total + float(equation.terminal(x)[0, 0])


def stepping(dates, shift):
    """Its moves do not commute with those of another shift, and its pay shows its own date."""
    return Event(dates, pay=lambda t, x: t * x, move=lambda t, x: x / 2 + shift)


@pytest.mark.slow
@settings(max_examples=12)
@given(
    st.lists(st.lists(st.sampled_from(DATES), min_size=1, max_size=4), min_size=2, max_size=2),
    st.data(),
)
def test_reordering_or_splitting_dates_changes_nothing(dates, data):
    x, expected = 1.0, 0.0
    for date, shift in sorted((date, j) for j, own in enumerate(dates) for date in own):
        expected, x = expected + date * x, x / 2 + shift
    first, second = (data.draw(st.permutations(own)) for own in dates)
    cut = data.draw(st.integers(0, len(first)))
    for events in (
        [stepping(first, 0), stepping(second, 1)],
        [stepping(first[:cut], 0), stepping(first[cut:], 0), stepping(second, 1)],
    ):
        assert earned(walk(*events)) == pytest.approx(expected + x, rel=1e-13)


@pytest.mark.parametrize("date", [0.1 * 3, float(np.float32(0.3)), 0.7 - 0.4])
def test_dates_that_differ_by_rounding_act_in_the_order_of_the_list(date):
    for first, second in ((date, 0.3), (0.3, date)):
        events = Event([first], move=lambda t, x: x + 1), Event([second], move=lambda t, x: 2 * x)
        assert earned(walk(*events)) == 4


def test_a_date_that_rounds_to_just_below_zero_is_the_start():
    assert earned(walk(Event(0.3 - 0.1 * np.arange(4), pay=1))) == 5


def test_amounts_follow_their_dates():
    dates, amounts = [0.7, 0.2, 1, 0.2], [1, 2, 4, 8]
    halving = Event([0.5], move=lambda t, x: x / 2)
    assert earned(walk(Event(dates, pay=amounts), halving)) == 15.5
    sheet = pd.DataFrame({"date": dates[:3], "amount": amounts[:3]}, ["a", "b", "c"])
    hashes = {
        fingerprint(walk(Event(*fields)).equation)
        for fields in (
            (dates[:3], amounts[:3]),
            (sorted(dates[:3]), sheet.set_index("date")["amount"]),
            (sheet["date"], sheet["amount"][::-1]),
        )
    }
    assert (
        len(hashes) == 1 and fingerprint(walk(Event(dates[:3], [2, 1, 4])).equation) not in hashes
    )


@pytest.mark.parametrize(
    ("event", "words"),
    [
        (Event([0.2, 0.4], pay=[1]), r"shape \(1,\), for 2 dates"),
        (Event({0.2, 0.4}, pay=[1, 2]), "order of a list of dates"),
        (Event([0.2, 0.4], pay=pd.Series([1, 2], [0.2, 0.5])), "pay has the labels"),
        (Event([0.5] * 65, pay=1), "over 64 events on one date"),
        (Event([0.5] * 5, move=lambda t, x: x + 1, choice="holder"), "3 other choices"),
        (
            Event([0.1 * 3], pay=lambda t, x: tf.cast((t > 0.3) & (t < 0.3 + 1e-9), t.dtype)),
            "within rounding of its own",
        ),
    ],
)
def test_what_has_no_one_meaning_is_refused(event, words):
    with pytest.raises(ValueError, match=words):
        walk(event)


@pytest.mark.parametrize(
    "widen", [lambda table, t: table, lambda table, t: tf.cast(table, t.dtype)]
)
def test_a_lookup_among_float32_dates_is_right_in_both_precisions(widen):
    dates = [0.3, 0.7, 0.8]  # float32 rounds the first up, and the second down.

    def pay(t, x):
        index = tf.searchsorted(widen(tf.constant(dates), t), t[:, 0])
        return tf.gather(widen(tf.constant([100.0, 100.25, 100.5]), t), index)

    problem = walk(Event(dates, pay=pay))
    assert earned(problem, "float32") == earned(problem, "float64") == 301.75


def test_float32_does_not_put_a_date_on_the_other_side_of_a_step():
    days = np.arange(1, 48) / 47
    expected = np.floor(days * 47).sum()
    problem = walk(Event(days, pay=lambda t, x: tf.floor(t * 47)), terminal=lambda x: 0 * x)
    assert np.floor(np.float32(days) * 47).sum() != expected
    assert earned(problem, "float32") == earned(problem, "float64") == expected


def test_decisions_are_reported_by_event_when_one_has_two_turns():
    calls = Event([0.5 - 1e-6, 0.8], pay=lambda t, x: 1e4 * (0.6 - t), ends=True, choice="holder")
    model = fbsnns.FBSNN(walk(Event([0.5, 0.8], move=lambda t, x: x - 1), calls))
    outputs = model((np.array([[0.5], [0.8]]), np.ones((2, 1))))
    assert set(outputs) == {"u", "du", "take2"}
    assert outputs["take2"].numpy().ravel().tolist() == [True, False]


@pytest.mark.parametrize("events", [None, [Event([0.25], pay=1)]])
def test_a_reward_of_its_own_may_be_taken_at_the_horizon(events):
    def problem(dates):
        return call_option(exercise=dates, reward=lambda t, x: 100 * t - x, events=events)

    x = np.array([[90.0], [120]])
    assert problem([0.5, 1]).terminal(x).numpy().ravel().tolist() == [10, 20]
    assert problem([0.5]).terminal(x).numpy().ravel().tolist() == [0, 20]


def test_two_rights_on_either_side_of_a_step_in_the_reward_are_both_kept():
    def reward(t, x):
        return tf.cast(t >= 0.5, t.dtype) + 0 * x

    assert earned(walk(exercise=[0.5 - 1e-6, 0.5], reward=reward, terminal=lambda x: 0 * x)) == 1


def test_a_table_by_date_leaves_the_events_smooth():
    dates = [0.2, 0.4, 0.6]
    level = fbsnns.interpolate([dates], [1, 3, 2])
    events = Event(dates, pay=[1, 2, 3]), Event(dates, pay=lambda t, x: tf.nn.relu(x - level(t)))
    assert not analyse(walk(*events).equation).features.roughness


def test_a_wall_that_charges_leaves_no_floor_under_going_on():
    def floors(pay):
        walls = fbsnns.Reflection(lambda t, x: 1.2 - x, pay=pay)
        problem = walk(
            terminal=lambda x: tf.nn.relu(0.5 - x), exercise="american", reflection=walls
        )
        analysis = analyse(problem.equation)
        return analysis.scheme.choice.floor, analysis.features.wrappers[-1].floor

    assert floors(1) == (0, 0) and floors(-1) == (-np.inf, None)


def test_the_hash_sees_a_rare_mark():
    def hashed(crash):
        def marks(rng, n):
            return np.where(rng.random((n, 1)) < 1e-5, crash, 0.01 * rng.normal(size=(n, 1)))

        return fingerprint(call_option(jumps=jumps(marks=marks)).equation)

    assert hashed(-0.3) == hashed(-0.3) != hashed(-0.31)
