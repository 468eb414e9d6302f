"""The dual bound where a choice moves the state (Brown, Smith and Sun, 2010).

With u's hedge as the penalty, a way of choosing earns u, plus the network's errors over the spans
between dates, less its regrets on the dates: what u says it loses by not following u's own rule.
No rule earns more than the mean of the best way that each path offers in hindsight. That way is
found by dynamic programming over branches of the path, which share its noise.
"""

from typing import NamedTuple

import numpy as np
import tensorflow as tf

from fbsnns.backend.compilation import as_graph
from fbsnns.checks import work
from fbsnns.checks.driver import Driver, Layout
from fbsnns.checks.findings import Value
from fbsnns.checks.interval import quantile
from fbsnns.checks.sample import Sampler
from fbsnns.checks.schedule import Kind, Schedule
from fbsnns.equation.event import PathEvent

BRANCHES = 16  # Of each path. The first follows u's rule, and the others are the best so far.
_PATHS = 120  # In a batch.
_SAME = 1e-9  # Branches whose states and discounts agree to this share have the same future.


class _Branches(NamedTuple):
    """Each is (branches, n, ...). One that does not exist has the score −∞."""

    x: np.ndarray
    discount: np.ndarray
    score: np.ndarray  # What it is ahead of u by, for whoever chooses.


def gap(sampler: Sampler, t: float, x: np.ndarray, fork: PathEvent, value: Value) -> float:
    """What u's rule loses at most from a point, at which the check has found this `value`."""
    simulate, n, (side,) = sampler.simulate, _PATHS, fork.sides
    layout = Layout.copies(n, BRANCHES * n)

    @as_graph
    def choices(t: tf.Tensor, x: tf.Tensor) -> list[tf.Tensor]:
        return list(map(tf.stack, zip(*fork.outcomes(t, x), strict=True)))

    def on_date(t: float, now: _Branches) -> _Branches:
        x = now.x.reshape(BRANCHES * n, -1)
        found = choices(tf.constant(0 * x[:, :1] + t), tf.constant(x))
        paid, survival, moved = (each.numpy().reshape(len(each), BRANCHES, n, -1) for each in found)
        later = simulate.after(np.full(paid.size, t), moved.reshape(paid.size, -1))
        worth = paid[..., 0] + survival[..., 0] * later.reshape(paid.shape[:-1])
        score = now.score + side * _discounted(now.discount, worth)
        return _Branches(moved, now.discount * survival[..., 0], score)

    def across(span: Schedule, now: _Branches, driver: Driver) -> tuple[_Branches, np.ndarray]:
        """The branches before the next date's events, and the network's error on each."""
        x = now.x.reshape(BRANCHES * n, -1)
        outcome = simulate(span, x, driver).outcome
        error = outcome.sums[:, value.column] - simulate.after(span.t[0], x)
        # The next date adds what follows it.
        owed = outcome.worth * (span.end[-1] < sampler.equation.horizon)
        error, owed, carried, end = (
            each.reshape(BRANCHES, n, *each.shape[1:])
            for each in (error, owed, outcome.discount, outcome.end)
        )
        error, owed = (side * _discounted(now.discount, each) for each in (error, owed))
        return _Branches(end, now.discount * carried, now.score + error - owed), error

    def one(steps: Schedule, driver: Driver) -> np.ndarray:
        score = np.where(np.arange(BRANCHES)[:, None] < 2, np.zeros(n), -np.inf)
        now = _Branches(np.tile(x, (BRANCHES, n, 1)), np.ones((BRANCHES, n)), score)
        dropped, dates = np.full(n, -np.inf), np.flatnonzero(steps.kind == Kind.DATE).tolist()
        for date, following in zip([-1, *dates], [*dates, len(steps.kind)], strict=True):
            if date >= 0:
                now, best = _kept(on_date(steps.t[date, 0], now))
                dropped = np.maximum(dropped, best)
            if following > date + 1:
                own = Driver((*driver.key, following), layout)
                now, error = across(steps.part(slice(date + 1, following)), now, own)
                # One that had no room is taken to gain as much as any other does.
                dropped += np.where(np.isinf(now.score), 0, error).max(0).clip(0)
        return np.maximum(now.score.max(0), dropped) - now.score[0]

    gaps, first = np.zeros(0), sampler.spent
    while True:
        drivers = [sampler.driver(layout) for _ in range(2)]
        schedules = [sampler.schedule(np.full(BRANCHES * n, t), each) for each in drivers]
        gaps = np.concatenate([gaps, *sampler.side_by_side(one, schedules, drivers)])
        # A gap is rare, so the largest one counts once more.
        error = (quantile(len(gaps)) * gaps.std() * len(gaps) ** 0.5 + gaps.max()) / len(gaps)
        spent = 2 * (sampler.spent - first) > work.OVERTIME * sampler.budget
        if spent or not error > max(value.error.bound, gaps.mean() / 2):
            return float(np.nan_to_num(gaps.mean() + error, nan=np.inf))


def _discounted(discount: np.ndarray, values: np.ndarray) -> np.ndarray:
    return np.where(discount > 0, discount * values, 0)


def _kept(after: _Branches) -> tuple[_Branches, np.ndarray]:
    """Of all the branches' outcomes: the rule's own, the best others, and the next best score."""
    paths = np.arange(after.score.shape[-1])
    own = [values[after.score[:, 0].argmax(0), 0, paths] for values in after]
    others = [values[:, 1:].reshape(-1, *values.shape[2:]) for values in after]
    order = np.argsort(-others[2], 0, kind="stable")
    x, discount, score = (values[order, paths] for values in others)
    keys = np.concatenate([x * (discount[..., None] > 0), discount[..., None]], -1)
    same = np.isclose(keys[:, None], keys, _SAME, 0).all(-1)
    score = np.where((same & np.tri(len(keys), k=-1, dtype=bool)[..., None]).any(1), -np.inf, score)
    order = np.argsort(-score, 0, kind="stable")
    x, discount, score = (values[order, paths] for values in (x, discount, score))
    kept = (
        np.concatenate([first[None], rest[: BRANCHES - 1]])
        for first, rest in zip(own, (x, discount, score), strict=True)
    )
    return _Branches(*kept), score[BRANCHES - 1]
