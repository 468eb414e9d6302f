"""Sends batches of fresh paths from a point, and counts what they cost."""

import dataclasses
import itertools
import math
from collections.abc import Callable, Iterable
from typing import TypeVar

import numpy as np
import tensorflow as tf

from fbsnns.backend import devices
from fbsnns.backend.derivatives import value_and_gradient
from fbsnns.checks import allowances, estimates, work
from fbsnns.checks.coupling import PARTS
from fbsnns.checks.estimates import Estimate, Sums
from fbsnns.checks.importance import ImportanceSampling
from fbsnns.checks.moments import weighted_mean
from fbsnns.checks.multilevel import Batch, MultilevelSimulator
from fbsnns.checks.richardson import SLOWEST_ORDER
from fbsnns.paths.linearization import NATURAL, STEERED
from fbsnns.paths.noise import Noise, Purpose
from fbsnns.paths.numerics import Numerics
from fbsnns.value.function import ValueFunction

Result = TypeVar("Result")
_NUMBERS = 2**15  # In half a batch's state, so that a step stays in the processor's cache.
_LARGE = 2**18  # Numbers in a batch's state, past which two batches at once take too much memory.
# Pairs of paths in a batch: the fewest, the fewest on a long grid, a small and a full one.
_FEWEST, _ON_A_LONG_GRID, _SMALL, _FULL = 32, 64, 128, 512
_LOW_EFFORT, _MANY_NODES = 0.1, 64  # Either makes the batches small.
_STEPS = 4  # Of the coarsest level, for each of up to as many stretches between breaks.
_FINER = 1.25  # A grid is no finer unless it has this many times the steps, the instants' included.
_STABLE = 0.8  # Steps for each unit of the fastest rate's decay. Fewer can be unstable.
# The pilot of importance sampling: its volatility, and its most batches, paths and steps.
_WILD, _PILOT_BATCHES, _PILOT_SIZE = 3.0, 8, 2048
_FEWEST_BATCHES = 4  # Two for u, and two for Du.
# With no horizon, paths run for so many time scales: as a rule, and at most. They have faded at the
# first share of u, and at the second they do not fade at all.
_USUAL_LENGTH, _LONGEST, _FADED, _NOT_FADING = 4, 10, 2e-4, 30
_FADED_CHANGE = 5e-3  # And they have faded only below this share of u's changes.
_REFINEMENT = 8  # On the steps, before paths that blow up are taken not to fade.
_STEPS_A_SCALE = 6  # Of the coarsest level, in each time scale, so that it follows the discount.
_LEAST_SIZE = 0.1  # Of u's scale, where u itself is near zero.
WEIGHTLESS = 1e-4  # A likelihood ratio this small cannot move a mean.


@dataclasses.dataclass
class EvaluationPoint:
    """A point, the network's u and Du there, and what paths from there have shown so far."""

    t: float
    x: np.ndarray
    y: float
    z: np.ndarray
    steps: int
    importance: ImportanceSampling
    size: float = 0.0
    patience: float = 1.0  # The share of the overtime that the network is worth.
    first: Batch | None = None
    # With no horizon: for each batch, what its paths are still worth where they are cut off.
    remainders: dict[int, float] = dataclasses.field(default_factory=dict)


class Sampler:
    def __init__(
        self,
        numerics: Numerics,
        u: ValueFunction,
        by_residual: bool,
        seed: int,
        effort: float,
        xla: bool,
    ) -> None:
        self._xla, self._refinement = xla, 1
        self.numerics, self.u, self.seed, self.effort = numerics, u, seed, effort
        self.equation, self.timeline = numerics.equation, numerics.grid
        if self.equation.endless:
            self.timeline = self.timeline.stretched(_USUAL_LENGTH * self.timeline.horizon)
        self.simulate = MultilevelSimulator(numerics, u, by_residual, xla)
        self.crowded = u.facts.crowds
        # The factor on the allowance for a layer in the residual.
        self.layer = allowances.LAYER_AT_DATES * u.facts.dated
        if numerics.degenerate or u.facts.free_boundary:
            self.layer = allowances.LAYER_AT_A_JUMP if numerics.discontinuous else 1.0
        self.slowest_slope = SLOWEST_ORDER if numerics.degenerate else 1.0  # The order, for Du.
        cost, self._larger = work.point_cost(self.equation, u, by_residual), devices.batch_factor()
        self.paths, cost = 2 * self._pairs(cost) * self._larger, cost / self._larger
        cost *= (1 if xla else work.WITHOUT_XLA) * work.hessian_factor(self.equation)
        self.cost = cost + work.BATCH_OVERHEAD / self.paths
        self.restart()

    def _pairs(self, cost: float) -> int:
        few = len(self.numerics.grid.breaks) + len(self.numerics.grid.dates) < _MANY_NODES
        most = _FULL if self.effort > _LOW_EFFORT and few else _SMALL
        # On a long grid, the first batches alone must not spend all the work.
        affordable = work.WORK / (8 * PARTS * cost * len(self.grid(0.0, self.fewest_steps(0.0), 1)))
        pairs = min(_NUMBERS // work.width(self.equation), max(affordable, _ON_A_LONG_GRID), most)
        return int(max(pairs, _FEWEST))

    def restart(self) -> None:
        """So that the same point gets the same answer."""
        self._batches, self.spent = itertools.count(), 0.0
        self._faded = False  # Whether the paths' length has been chosen, where there is no horizon.
        self._refinement = 1
        self.expect(0.0)

    def expect(self, more: float) -> None:
        """Count work that is about to be done, and compile the step once that would repay it."""
        self.spent += more
        least = _FEWEST_BATCHES * self._batch_work(0.0, self.fewest_steps(0.0))
        repays = self._larger > 1 or work.repays_compiling(self.equation, least, self.spent)
        self.simulate.compile(self._xla and repays)

    def noise(self) -> Noise:
        return Noise(self.seed, Purpose.CHECK, "float32", next(self._batches))

    def network(self, t: float, x: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        y, z = value_and_gradient(
            self.simulate.value, tf.constant(0 * x[:, :1] + t), tf.constant(x)
        )
        return y.numpy()[:, 0], z.numpy()

    def grid(self, t: float, steps: int, parts: int = PARTS) -> list[np.ndarray]:
        return self.timeline.nested(t, steps, parts)

    def fewest_steps(self, t: float) -> int:
        """Of the coarsest level, so that it is stable and misses no swing of a coefficient."""
        grid = self.timeline
        rate = self.numerics.scheme.other_rate
        rate += _STEPS_A_SCALE / self.equation.horizon if self.equation.endless else 0
        stable = _STABLE * self._refinement * rate * (grid.horizon - t)
        # Paths that end between nodes leave a bias that coarser levels would not extrapolate.
        # So would a residual that starts anew after each break.
        watched = any(event.continuous for event in self.equation.events)
        least = _STEPS * max(2 if watched else 1, min(1 + len(grid.breaks), _STEPS))
        return min(work.MOST_STEPS, math.ceil(max(least, stable, 2 * grid.total_variation)))

    def finer(self, t: float, steps: int) -> int:
        """Twice the steps. Where dates give the grid most of its nodes, so many as to refine it."""
        least, steps = _FINER * len(self.grid(t, steps, 1)), 2 * steps
        while self.timeline.instants and len(self.grid(t, steps, 1)) < least:
            steps *= 2
        return steps

    def visit(self, t: float, x: np.ndarray) -> EvaluationPoint:
        y, z = self.network(t, x[None])
        start = np.tile(x, (self.paths, 1))
        if self.equation.endless and not self._faded:
            self._faded = True
            self._follow_until_faded(start, y.item())
        steps = self.fewest_steps(t)
        grid = self.grid(t, steps)
        enough = max(1, _PILOT_SIZE // self.paths)
        count = min(_PILOT_BATCHES, enough, 1 + _PILOT_SIZE // len(grid))
        wild = [
            self.simulate(grid, start, NATURAL, self.noise(), levels=range(1), volatility=_WILD)
            for _ in range(count)
        ]
        noise = np.concatenate([batch.noise for batch in wild])
        earned = np.concatenate([batch.earned[:, 0] for batch in wild])
        return EvaluationPoint(
            t, x, y.item(), z[0], steps, ImportanceSampling.towards(noise, earned)
        )

    def remainder(self, batch: Batch, y: float, weights: np.ndarray | float = 1.0) -> float:
        """The most that u can be wrong by, where paths are cut off before they have faded."""
        size = max(abs(y), _LEAST_SIZE * self.u.facts.u_scale)
        return float(np.mean(weights * (batch.remainder + size * batch.carried[:, -1])))

    def _follow_until_faded(self, start: np.ndarray, y: float) -> None:
        """Choose how long paths run. If they do not fade at all, a longer time would not help."""
        scale, length = self.numerics.grid.horizon, 1.0
        whole = max(abs(y), _LEAST_SIZE * self.u.facts.u_scale)
        while True:
            self.timeline = self.numerics.grid.stretched(length * scale)
            grid = self.grid(0.0, self.fewest_steps(0.0))
            batch = self.simulate(
                grid, start, STEERED, self.noise(), levels=range(1, 2), watch=True
            )
            left = self.remainder(batch, y) / whole
            if not left < _NOT_FADING and self._refinement == 1:
                self._refinement = _REFINEMENT  # The rate was measured only near x0.
                continue
            # What is left enters Du's bound too, and u may be far larger than its changes.
            change = max(self._change(batch) / whole, _FADED)
            goal = min(_FADED_CHANGE * change, _FADED) / self.effort**0.5
            if not goal < left < _NOT_FADING or length == _LONGEST:
                return
            # So long would an even decay take. Few paths may be left to tell, so it is tried.
            more = 1.05 * math.log(goal) / math.log(min(left, 0.5))
            length = min(length * more, _USUAL_LENGTH * length, _LONGEST)

    def _change(self, batch: Batch) -> float:
        """How far u typically moves along the paths, over the scale of its steepest state."""
        assert batch.points
        slopes = (batch.points.z * self.u.facts.x_scale)[..., : self.equation.states]
        weights = np.nan_to_num(batch.points.weight[..., 0]) + 1e-300
        return float(np.nan_to_num(weighted_mean(np.abs(slopes).max(-1), weights)))

    def work(self, point: EvaluationPoint, steps: int) -> float:
        """Of one batch."""
        return self._batch_work(point.t, steps)

    def _batch_work(self, t: float, steps: int) -> float:
        return len(self.grid(t, steps, 1)) * 2 * PARTS * self.paths * self.cost

    def side_by_side(self, one: Callable[..., Result], *arguments: Iterable) -> list[Result]:
        one = np.errstate(all="ignore")(one)
        if self.paths * self.equation.dim > _LARGE:
            return list(map(one, *arguments))
        with devices.Threads(2) as pool:  # One batch is too small to keep two cores busy.
            return list(pool.map(one, *arguments))

    def gather(
        self, one: Callable[[Noise], Sums], count: int, each: float, earlier: Sums | None
    ) -> Sums:
        """`count` more batches, which take the work `each`."""
        self.expect(count * each)
        batches = self.side_by_side(one, [self.noise() for _ in range(count)])
        batches = [earlier, *batches] if earlier else batches
        return Sums(*map(np.concatenate, zip(*batches, strict=True)))

    def estimate(
        self,
        sums: Sums,
        sigmas: float,
        by_residual: bool,
        slowest: float | None = None,
        conflict: float = 0.0,
    ) -> Estimate:
        """Of u, or of Du if the `slowest` order of its levels is given."""
        of_value, slowest = slowest is None, slowest or SLOWEST_ORDER
        plain = estimates.from_path_sums(sums, sigmas, slowest)
        if not (by_residual and self.simulate.with_residuals):
            return plain
        constrained = self.u.facts.constrains
        if constrained and of_value and estimates.hides_a_step(sums):
            return plain
        layer = self.layer if of_value else min(self.layer, 1.0)  # Du's deviation is ample.
        fine = estimates.from_residuals(sums, sigmas, slowest, layer, of_value, self.crowded)
        # Where the noise jumps, a step's bias changes over the length of a step. So its slope does
        # not fall with that length, and the path sums' levels can agree on a wrong Du.
        doubted = self.numerics.discontinuous and not of_value
        return estimates.combined(fine, plain, doubted, conflict)


def without_lost_tails(weights: np.ndarray, batch: Batch) -> np.ndarray:
    """A path sent so far out that it weighs nothing may meet a NaN there, and is dropped."""
    lost = ~np.isfinite(batch.earned + batch.hedge + batch.residual + batch.other_residual).all(1)
    return np.where(lost & (weights < WEIGHTLESS), 0, weights)
