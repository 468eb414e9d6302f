"""Sends batches of fresh paths from a point, and counts what they cost."""

import dataclasses
import itertools
import math
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from typing import Any

import numpy as np
import tensorflow as tf

from fbsnns.backend.derivatives import value_and_gradient
from fbsnns.checks import readings
from fbsnns.checks.ledger import Ledger
from fbsnns.checks.readings import Reading, Sums
from fbsnns.checks.tails import Tails
from fbsnns.checks.walker import PARTS, Walk, Walker
from fbsnns.equation.equation import Equation
from fbsnns.methods.ansatz import Ansatz
from fbsnns.paths.curvature import EXACT_TRACE
from fbsnns.paths.linearization import NATURAL
from fbsnns.paths.noise import Noise, Purpose
from fbsnns.paths.survey import survey
from fbsnns.paths.terrain import terrain

SIGMAS = 2.2
WORK = 4e6  # In microseconds of one core, at full effort. It is counted, so that runs repeat.
OVERTIME = 8  # Times the usual work, while a bound is still wide.
MOST_STEPS = 4096  # Of the coarsest level.
# Where the noise jumps, a third of the residual's spread can hide from all four grids.
_AT_A_BUCKETS_EDGE = 2.5


@dataclasses.dataclass
class Site:
    """A point, and what pilot paths showed from there."""

    t: float
    x: np.ndarray
    y: float
    z: np.ndarray
    steps: int
    tails: Tails
    size: float = 0.0
    patience: float = 1.0  # The share of the overtime that the network is worth.
    first: Walk | None = None


class Scout:
    def __init__(
        self, equation: Equation, u: Ansatz, by_residual: bool, seed: int, effort: float, xla: bool
    ) -> None:
        self.equation, self.u, self.seed, self.effort = equation, u, seed, effort
        self.survey, self._batches = survey(equation), itertools.count()
        self.walker = (Ledger if equation.events else Walker)(equation, u, by_residual, xla)
        self.dates = equation.exercise and equation.exercise.dates or ()
        # How far the residual has a layer in x. At an exercise boundary it has, briefly at a date.
        right = self.survey.terms and self.survey.terms.right
        self.narrow = 1.0 if self.survey.rough or right and right.dense else 0.1 * bool(right)
        if self.survey.bucketed:
            self.narrow = _AT_A_BUCKETS_EDGE
        self.dated = bool(right and not right.dense)
        noise = equation.dim * equation.diffusion.motions * equation.diffusion.dense
        width = max(equation.width, noise // 8)
        point = 2.5 + 0.07 * width + u.count_params() / 6000
        found = u.form.blueprint.kinks
        point += 0.4 * sum(len(kink.entries) for kink in found.kinks) if found else 0
        if by_residual and 3 < equation.diffusion.motions <= EXACT_TRACE:
            point *= equation.diffusion.motions / 2
        if equation.control and equation.hessian:
            point += 0.1 * equation.control.numbers_a_point
        point *= (3 if equation.jumps else 1) * (2 if u.contract else 1)
        few = len(self.survey.timeline.breaks) + len(self.dates) < 64
        # On a long grid, the first batches alone must not spend all the work.
        affordable = WORK / (2 * PARTS * point * len(self.grid(0.0, self.fewest_steps(0.0), 1)))
        pairs = min(2**15 // width, max(affordable / 2, 64), 512 if effort > 0.1 and few else 128)
        self.paths = 2 * int(max(pairs, 32))
        self.cost = (
            point * (1 if xla else 2.5) * (1 + equation.dim * bool(equation.hessian) / 8)
            + 400 / self.paths
        )

    def restart(self) -> None:
        """So that the same point gets the same answer."""
        self._batches = itertools.count()

    def noise(self) -> Noise:
        return Noise(self.seed, Purpose.CHECK, "float32", next(self._batches))

    def network(self, t: float, x: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        y, z = value_and_gradient(self.walker.value, tf.constant(0 * x[:, :1] + t), tf.constant(x))
        return y.numpy()[:, 0], z.numpy()

    def grid(self, t: float, steps: int, parts: int = PARTS) -> list[np.ndarray]:
        return self.survey.timeline.nested(t, steps, parts, self.dates)

    def fewest_steps(self, t: float) -> int:
        """Of the coarsest level, so that it is stable and misses no swing of a coefficient."""
        equation = self.equation
        fast = 0.8 * terrain(equation).other_rate * (equation.horizon - t)
        # Paths that end between steps leave a bias that coarser levels would not settle on.
        watched = equation.domain or equation.exercise and equation.exercise.dates is None
        # So would a residual that swings anew after each break.
        timeline = self.survey.timeline
        least = 4 * max(2 if watched else 1, min(1 + len(timeline.breaks), 4))
        return min(MOST_STEPS, math.ceil(max(least, fast, 2 * timeline.swings)))

    def visit(self, t: float, x: np.ndarray) -> Site:
        y, z = self.network(t, x[None])
        steps, start = self.fewest_steps(t), np.tile(x, (self.paths, 1))
        grid = self.grid(t, steps)
        wild = [
            self.walker(grid, start, NATURAL, self.noise(), levels=range(1), loudness=3.0)
            for _ in range(min(8, 2048 // self.paths, 1 + 2048 // len(grid)))
        ]
        noise = np.concatenate([walk.noise for walk in wild])
        earned = np.concatenate([walk.earned for walk in wild])
        return Site(t, x, y.item(), z[0], steps, Tails.towards(noise, earned[:, 0]))

    def work(self, site: Site, steps: int) -> float:
        """Of one batch."""
        return len(self.grid(site.t, steps, 1)) * 2 * PARTS * self.paths * self.cost

    def side_by_side(self, one: Callable[..., Any], *arguments: Any) -> list[Any]:
        with ThreadPoolExecutor(2) as pool:  # One batch is too small to keep two cores busy.
            return list(pool.map(np.errstate(all="ignore")(one), *arguments))

    def gather(self, one: Callable[[Noise], Sums], count: int, earlier: Sums | None) -> Sums:
        batches = self.side_by_side(one, [self.noise() for _ in range(count)])
        return Sums(*map(np.concatenate, zip(*[earlier] * bool(earlier), *batches, strict=True)))

    def read(
        self, sums: Sums, sigmas: float, by_residual: bool, slowest: float | None = None
    ) -> Reading:
        """Of u, or of Du if the `slowest` order of its levels is given."""
        of_value, slowest = slowest is None, slowest or 0.5
        plain = readings.from_path_sums(sums, sigmas, slowest)
        if not (by_residual and self.walker.with_residuals):
            return plain
        if (
            self.survey.terms
            and self.survey.terms.edge
            and of_value
            and readings.hides_a_layer(sums)
        ):
            return plain
        narrow = self.narrow if of_value else min(self.narrow, 1.0)  # Du's spread is ample.
        fine = readings.from_residuals(sums, sigmas, slowest, narrow, self.dated and of_value)
        rounding = 30 * np.finfo(self.u.dtype).eps * float(np.abs(self.u.g_mean.numpy()))
        return readings.confirmed(fine, plain, rounding)


def without_lost_tails(weights: np.ndarray, walk: Walk) -> np.ndarray:
    """A path sent so far out that it weighs nothing may meet a NaN there, and is dropped."""
    lost = ~np.isfinite(sum(walk[:4])).all(1)
    return np.where(lost & (weights < 1e-4), 0, weights)
