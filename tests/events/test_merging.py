"""Events that differ only in their dates and their constants share one turn."""

import numpy as np
import pytest
import tensorflow as tf

import fbsnns
from fbsnns import Event
from tests.helpers import solution_of


def plane(*events):
    return fbsnns.Problem(x0=[0, 0], horizon=1, terminal=lambda x: x[:, 0], events=list(events))


def coupon(date, level):
    return Event([date], pay=lambda t, x: tf.cast(x[:, 0] > level, x.dtype))


def dividend(date, amount):
    return Event([date], move=lambda t, x: x - [amount, 2 * amount])


def call(date, price):
    return Event([date], pay=price, ends=True, choice="issuer")


def timed(date, rate):
    return Event([date], pay=lambda t, x: rate * t * x[:, :1])


@pytest.mark.parametrize(
    ("events", "turns"),
    [
        ([kind(k / 4, k / 10) for k in (1, 2, 3) for kind in (coupon, dividend, call)], 3),
        ([coupon(0.2, 0.1), dividend(0.5, 1.0), coupon(0.5, 0.2)], 3),  # Their order counts.
        ([coupon(0.5, 0.1), coupon(0.5, 0.2)], 2),
        ([timed(0.2, 1.0), timed(0.5, 1.0), timed(0.7, 2.0)], 2),
    ],
)
def test_merged_events_act_as_they_were_written(events, turns):
    equation = plane(*events).equation
    (written,) = equation.events
    merged, x = written.prepared(equation), np.random.default_rng(0).normal(size=(200, 2))
    node, values = tf.constant(np.arange(200) % len(written.acting)), []
    for each in (written, merged):
        rule = each.rule_on(node, True, tf.constant(x))
        values.append(rule.backward([tf.sin(v[:, :1] + 3 * v[:, 1:]) for v in rule.leaves])[0])
    assert len(merged.clauses) == turns
    np.testing.assert_allclose(*values, atol=1e-12)


@pytest.mark.slow
def test_a_schedule_of_twenty_events_is_no_larger_than_one_and_each_keeps_its_number():
    dates = np.arange(1, 21) / 21
    many = fbsnns.FBSNN(plane(*(call(date, 1 + 9 * date) for date in dates)))
    one = fbsnns.FBSNN(plane(Event(dates, 1 + 9 * dates, ends=True, choice="issuer")))
    assert many.frozen().operations == one.frozen().operations
    solution = solution_of(many)
    assert [solution.takes(j, dates[7], [9, 0]).item() for j in (6, 7, 8)] == [False, True, False]
