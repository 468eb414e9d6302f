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
from fbsnns.checks import estimates, work
from fbsnns.checks.coupling import LEVELS, PARTS
from fbsnns.checks.sampler import EvaluationPoint, Sampler
from fbsnns.equation.event import PathEvent
from fbsnns.paths.linearization import STEERED
from fbsnns.paths.noise import Noise

BRANCHES = 16  # Of each path. The first follows u's rule, and the others are the best so far.
_FEWEST = 128  # Paths.
_SAME = 1e-9  # Branches whose states and discounts agree to this share have the same future.


class _Branches(NamedTuple):
    """Each is (branches, n, ...). One that does not exist has the score −∞."""

    x: np.ndarray
    discount: np.ndarray
    score: np.ndarray  # What it is ahead of u by, for whoever chooses.


def gap(sampler: Sampler, point: EvaluationPoint, fork: PathEvent, by_residual: bool) -> float:
    """What u's rule loses at most."""
    grid, (side,) = sampler.grid(point.t, sampler.fewest_steps(point.t)), fork.sides
    simulate, n = sampler.simulate, sampler.paths // BRANCHES
    cuts = [i for i, times in enumerate(grid) if np.ptp(times) == 0]
    spans = [grid[a + 1 : b] for a, b in zip([-1, *cuts], [*cuts, None], strict=True)]

    @as_graph
    def choices(t: tf.Tensor, x: tf.Tensor) -> list[tf.Tensor]:
        paid, survival, moved = map(tf.stack, zip(*fork.outcomes(t, x), strict=True))
        later = simulate.field(tf.tile(t, (paid.shape[0], 1)), tf.reshape(moved, (-1, x.shape[1])))
        return [paid + survival * tf.reshape(later, tf.shape(paid)), survival, moved]

    def on_date(t: float, now: _Branches) -> _Branches:
        x = now.x.reshape(BRANCHES * n, -1)
        found = choices(tf.constant(0 * x[:, :1] + t), tf.constant(x))
        worth, survival, moved = (
            each.numpy().reshape(len(each), BRANCHES, n, -1) for each in found
        )
        score = now.score + side * _discounted(now.discount, worth[..., 0])
        return _Branches(moved, now.discount * survival[..., 0], score)

    def across(
        span: list[np.ndarray], now: _Branches, noise: Noise
    ) -> tuple[_Branches, np.ndarray]:
        """The branches before the next date's events, and the network's error on each."""
        x, (t, end) = now.x.reshape(BRANCHES * n, -1), (span[0][0], span[-1][-1])
        finest = range(LEVELS - 1, LEVELS)
        batch = simulate(span, x, STEERED, noise, levels=finest, copies=BRANCHES, continues=True)
        if by_residual:
            error = (batch.residual + batch.other_residual) / 2
        else:
            error = batch.earned - batch.hedge - simulate.values(t, x, continues=True)
        # The next date adds what follows it.
        owed = batch.carried * simulate.values(end, batch.end) * (span is not spans[-1])
        error, owed, carried = (v.reshape(BRANCHES, n) for v in (error, owed, batch.carried))
        error, owed = (side * _discounted(now.discount, v) for v in (error, owed))
        score = now.score + error - owed
        return _Branches(batch.end.reshape(now.x.shape), now.discount * carried, score), error

    def one(noises: list[Noise]) -> np.ndarray:
        score = np.where(np.arange(BRANCHES)[:, None] < 2, np.zeros(n), -np.inf)
        now = _Branches(np.tile(point.x, (BRANCHES, n, 1)), np.ones((BRANCHES, n)), score)
        dropped = np.full(n, -np.inf)
        for i, (span, noise) in enumerate(zip(spans, noises, strict=True)):
            if i:
                now, best = _kept(on_date(grid[cuts[i - 1]][0], now))
                dropped = np.maximum(dropped, best)
            if span:
                now, error = across(span, now, noise)
                # One that had no room is taken to gain as much as any other does.
                dropped += np.where(np.isinf(now.score), 0, error).max(0).clip(0)
        return np.maximum(now.score.max(0), dropped) - now.score[0]

    gaps, each = np.zeros(0), len(grid) * PARTS * sampler.paths * sampler.cost
    while True:
        noises = [[sampler.noise() for _ in spans] for _ in range(2)]
        gaps = np.concatenate([gaps, *sampler.side_by_side(one, noises)])
        bound, error = estimates.rare_gap(gaps)
        spent = each * len(gaps) / n > work.OVERTIME * work.WORK * sampler.effort
        if len(gaps) >= _FEWEST and (spent or not error > estimates.TIGHT_GAP * point.size):
            return bound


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
