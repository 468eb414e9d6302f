"""Events that the package has never heard of, defined here and nowhere else."""

import dataclasses

import numpy as np
import pytest
import tensorflow as tf

from fbsnns.checks.verdict import check_start
from fbsnns.equation.event import PathEvent
from fbsnns.equation.identity import fingerprint
from tests.helpers import covers, judge, linear, solve


@dataclasses.dataclass(frozen=True)
class Killing(PathEvent):
    """A path ends at a constant rate, and then earns a rebate."""

    rate: float
    rebate: float

    def act(self, origin, transition, draws, term):
        survival = tf.exp(-self.rate * origin.step)
        paid = transition.paid + transition.survival * (1 - survival) * self.rebate
        return transition._replace(survival=transition.survival * survival, paid=paid)

    def residual_term(self, u, t, x, y, nodes):
        return self.rate * (self.rebate - y)


@dataclasses.dataclass(frozen=True)
class Dividend(PathEvent):
    """On each date the state falls by 1."""

    dates: tuple

    def act(self, origin, transition, draws, term):
        due = self.falls_in(origin.t, origin.end)
        return transition._replace(x=tf.where(due, transition.x - 1, transition.x), displaced=due)


WAVE = linear(x0=[1], diffusion=1, generator=None, terminal=tf.sin)
KILLED = WAVE.with_event(Killing(0.7, 2.0))


def exact(t, x, rate=0.7, xp=tf):
    return 2 + xp.exp(-rate * (1 - t)) * (xp.exp((t - 1) / 2) * xp.sin(x) - 2)


TRUTH, SLOPE = exact(0, 1, xp=np), np.exp(-1.2) * np.cos(1)


def test_it_is_in_the_hash_and_leaves_the_first_problem_alone():
    others = WAVE, KILLED, WAVE.with_event(Killing(0.8, 2.0))
    assert len({fingerprint(each.equation) for each in others}) == 3 and not WAVE.equation.events


@pytest.mark.slow
def test_the_check_passes_the_solution_and_corrects_one_with_another_rate():
    right = check_start(judge(KILLED, exact, True), True, None)
    assert right.converged and covers(right, TRUTH, SLOPE, 1e-9, 1e-7)
    wrong = check_start(judge(KILLED, lambda t, x: exact(t, x, 0.5), True), True, None)
    assert not wrong.converged and covers(wrong, TRUTH, SLOPE, 3e-3, 0.012)


def test_a_dated_event_acts_once_on_every_grid():
    problem = WAVE.with_event(Dividend((0.3, 0.35)))

    def value(t, x):
        due = tf.cast(t < 0.3, t.dtype) + tf.cast(t < 0.35, t.dtype)
        return tf.exp((t - 1) / 2) * tf.sin(x - due)

    found = check_start(judge(problem, value), True, None)
    assert found.converged
    assert covers(found, -np.exp(-0.5) * np.sin(1), np.exp(-0.5) * np.cos(1), 3e-3, 1e-2)


@pytest.mark.slow
@pytest.mark.parametrize(("method", "bound"), [("residual", 5e-5), ("regression", 2e-3)])
def test_it_is_solved(method, bound):
    solution = solve(KILLED, 0.2, method=method)
    assert solution.converged and abs(solution.y0 - TRUTH) <= solution.y0_error < bound
    x = np.linspace(0, 2, 5)
    np.testing.assert_allclose(solution.value(0.5, x), exact(0.5, x, xp=np), atol=10 * bound)
    assert solution.paths(4000, 4).alive[:, -1].mean() == pytest.approx(np.exp(-0.7), abs=0.025)
