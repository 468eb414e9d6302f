"""A second opinion on u and Du at one point, from fresh paths. It needs no reference.

The paths are steered, so errors in the network count at second order only. Two sums along them
estimate the network's error: the hedged path sum, and the integral of the PDE's residual. The
second is far less noisy, but it is blind to whatever the form of u hides, so the first must
confirm it. Where the holder may stop, both follow the learned rule, and `duality` adds the rest.
"""

import dataclasses
import math
from typing import Any

import numpy as np
import tensorflow as tf

from fbsnns.backend.precision import strict_arithmetic
from fbsnns.checks import duality, marks, nonlinearity, readings, slopes
from fbsnns.checks.ledger import Ledger
from fbsnns.checks.readings import Reading, Sums
from fbsnns.checks.scout import MOST_STEPS, OVERTIME, SIGMAS, WORK, Scout, Site, without_lost_tails
from fbsnns.checks.walker import LEVELS, Points, Walk
from fbsnns.equation.equation import Equation
from fbsnns.methods.ansatz import Ansatz
from fbsnns.paths import softening
from fbsnns.paths.linearization import NATURAL, STEERED, steers_noise
from fbsnns.paths.marks import Bank, draw_bank
from fbsnns.paths.noise import Noise, Purpose

_DEARER = 6  # Times the usual work, for paths that can jump or end early.


@dataclasses.dataclass(frozen=True)
class Estimate:
    """`y` and `z` are the network's. The truth is `gap` and `z_gap` above them."""

    y: float
    gap: float
    parts: dict[str, float]
    z: np.ndarray
    z_gap: np.ndarray
    z_error: np.ndarray
    size: float  # |u|, or a tenth of its spread along the paths if that is larger.
    z_size: np.ndarray  # (d,): what each entry of Du would be if it moved u as much as the largest.
    settled: bool
    backward: float  # The share of the time in which the equation is not parabolic.


class Estimator:
    """With `by_residual`, the form of u is exact at T and smooth before it."""

    def __init__(
        self, equation: Equation, u: Ansatz, by_residual: bool, seed: int, effort: float, xla: bool
    ) -> None:
        self.equation, self.u, self.seed = equation, u, seed
        self.scout = Scout(equation, u, by_residual, seed, effort, xla)

    def warm_up(self) -> None:
        """Trace and compile, which another thread can do while the network trains."""
        start = np.tile(self.equation.x0, (self.scout.paths, 1))
        grid = [np.array([0, self.equation.horizon])]
        with strict_arithmetic(), np.errstate(all="ignore"):
            self.scout.walker(grid, start, NATURAL, self.scout.noise(), levels=range(1))

    def estimate(self, t: float, x: np.ndarray, tolerance: float | None = None) -> Estimate:
        """Until the bound is within `tolerance` of the solution's size, or is not worth more."""
        self.scout.restart()
        site = self.scout.visit(t, x)
        bank = self._fresh_marks(site, tolerance)
        reading, sums = self._value(site, tolerance)
        gap, first = reading.gap.item(), site.first
        assert first and first.points
        misfit, swing = readings.misfit(sums, reading.by_residual)
        bent = nonlinearity.allowance(
            self.scout.walker, first.points, math.hypot(misfit, gap), min(1.0, misfit / swing)
        )
        # Without steered noise, the estimate is only right to first order in Γ.
        bent += 2 * abs(gap) * bool(self.equation.hessian and not steers_noise(self.equation))
        parts = {"sampling": reading.sampling.item(), "time_steps": reading.time_steps.item()}
        parts["nonlinearity"], parts["rounding"] = 1.5 * bent, self._cancelled(first.points.x)
        if bank:
            parts["marks"] = SIGMAS * marks.standard_error(self.scout.walker, bank, first.points)
        if self.equation.exercise:
            top = duality.ceiling(self.scout, site, reading, sums)
            parts["exercise"] = max(top - gap - reading.bound.item(), 0.0)
        plain = slice(len(first.end) // 2)  # The later paths are pushed into the tails.
        spread = np.nanstd(first.end[plain], 0)
        if bank:  # And jumps are made more frequent.
            odds = np.where(
                first.carried[plain, -1:] > 0, first.carried[plain, -1:], first.carried.mean()
            )
            spread = np.sqrt(
                _mean((first.end[plain] - _mean(first.end[plain], odds, 0)) ** 2, odds, 0)
            )
        spread = np.where(spread > 1e-9 * np.abs(x), spread, self.u.x_scale.numpy())
        moving = slice(self.equation.states)
        reach = np.abs(first.points.z * spread)[..., moving].max(-1)
        # Where no payment reads x, Du is zero, and is measured against u instead.
        floor = (1e-6 if self.equation.pays_by_state else 1e-2) * site.size
        typical = max(
            math.sqrt(_mean(reach[..., None] ** 2, self._odds(first.points))), floor, 1e-300
        )
        of_marks = 2 * parts.get("marks", 0)
        slope = slopes.slope(self.scout, site, spread, typical, reading.by_residual, of_marks)
        # Differences over a distance miss a little of the error, and so does linearising.
        z_error = slope.bound + 0.05 * np.abs(slope.gap) + 2 * parts["nonlinearity"]
        z_error += of_marks + 2 * parts.get("exercise", 0)
        if not (reading.by_residual or self.scout.survey.payoff.smooth):
            z_error += 6 * readings.from_the_tails(sums)  # Too few pairs part across a far step.
        return Estimate(
            site.y,
            gap,
            parts,
            site.z[moving],
            slope.gap / spread[moving],
            z_error / spread[moving],
            site.size,
            typical / spread[moving],
            bool(reading.limit.settled.all()),
            first.backward,
        )

    def rollout(self) -> tuple[float, Reading]:
        """The cost of a control problem's policy, on the paths that it controls."""
        site = self.scout.visit(0.0, self.equation.x0)
        reading = self._value(site, None, rollout=True)[0]
        return site.y + reading.gap.item(), reading

    def spots(self, starts: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Quickly: u at `starts` (m, d) at t = 0, and by how much it is surely wrong there."""
        grid = self.scout.grid(0.0, 2 * self.scout.fewest_steps(0.0))
        group = np.arange(self.scout.paths) % len(starts)
        noise = self.scout.noise()
        walk = self.scout.walker(
            grid, starts[group], STEERED, noise, levels=range(LEVELS - 2, LEVELS)
        )
        y = self.scout.network(0.0, starts)[0]
        gaps = walk.earned - walk.hedge - y[group, None]
        gaps = walk.residual if self.scout.walker.with_residuals else gaps
        doubts = []
        for i in range(len(starts)):
            coarse, fine = gaps[group == i].T
            slack = 4 * fine.std() / len(fine) ** 0.5 + 2.5 * abs((fine - coarse).mean())
            doubts.append(max(abs(fine.mean()) - slack, 0))
        return y, np.array(doubts)

    def _odds(self, points: Points) -> np.ndarray:
        """How much each point counts, where not all paths are as likely as they are frequent."""
        likely = self.equation.jumps and np.nansum(points.weight) > 0
        return np.nan_to_num(points.weight) if likely else np.ones_like(points.y)

    def _deviation(self, points: Points) -> float:
        odds = self._odds(points)
        return math.sqrt(_mean((points.y - _mean(points.y, odds)) ** 2, odds))

    def _fresh_marks(self, site: Site, tolerance: float | None) -> Bank | None:
        """A bank that shares no mark with training's."""
        walker, effort = self.scout.walker, self.scout.effort
        if not (self.equation.jumps and isinstance(walker, Ledger)):
            return None
        size = max(abs(site.y), 0.1 * float(self.u.g_scale.numpy()))
        error = size * min(1e-4 / effort**0.5, (tolerance or 1) / 10)
        numbers = int(2**27 * min(effort, 8))
        walker.bank = draw_bank(self.equation, [self.seed, int(Purpose.CHECK)], error, numbers)
        return walker.bank

    def _cancelled(self, x: np.ndarray) -> float:
        """What a softened payoff loses to rounding, as max(x, K) − K does far below K.

        Its derivatives lose nothing, so the residual cannot show it.
        """
        found, x = self.u.form.blueprint.kinks, x[len(x) // 2]
        if not (found and self.u.form.holds_payoff):
            return 0.0
        narrow = tf.constant(x, self.u.dtype)
        ours, true = (
            softening.evenly(found, each, 1.0).numpy()
            for each in (narrow, tf.cast(narrow, "float64"))
        )
        return 2 * float(np.sqrt(np.nanmean((ours - true) ** 2)))

    def _value(
        self, site: Site, tolerance: float | None, rollout: bool = False
    ) -> tuple[Reading, Sums]:
        """More paths and finer grids, in turn, until the bound is tight or the work is spent."""
        start, shifts = np.tile(site.x, (self.scout.paths, 1)), site.tails.of(self.scout.paths)
        watched: dict[int, Walk] = {}
        dial = NATURAL if rollout and not self.equation.hessian else STEERED

        def one(noise: Noise) -> Sums:
            grid = self.scout.grid(site.t, site.steps)
            walk = self.scout.walker(grid, start, dial, noise, shifts, watch=sums is None)
            watched[noise.step] = walk
            weights = without_lost_tails(site.tails.weights(walk.noise), walk)
            signs, regrets = np.ones((len(start), 1), "int8"), (walk.regret, walk.residual_regret)
            return Sums(walk.earned - site.y, *walk[1:4], weights, signs, *regrets)

        sums, spent, count = None, 0.0, 2
        budget = WORK * self.scout.effort * (0.3 if rollout else 1)
        events = bool(self.equation.events)
        budget *= _DEARER if events else 1
        overtime = OVERTIME / (1 if not events else 2 if self.equation.exercise else 6)
        usual = 5e-4 if self.equation.exercise else 8e-4
        least = 1e-4 / self.scout.effort**0.5 if events else 3e-7
        while True:
            sums = self.scout.gather(one, count, sums)
            spent += count * self.scout.work(site, site.steps)
            if watched[min(watched)].points:
                site.first = watched[min(watched)]
            watched.clear()
            assert site.first and site.first.points
            reading = self.scout.read(sums, SIGMAS, not rollout)
            gap, bound = reading.gap.item(), reading.bound.item()
            site.size = max(abs(site.y + gap), 0.1 * self._deviation(site.first.points), 1e-300)
            # Past a fraction of the correction itself, a tighter bound is of little use.
            goal = max(0.3 * abs(gap), least * site.size) if reading.by_residual else math.inf
            goal = min(
                goal, 4e-4 / self.scout.effort**0.5 * site.size, (tolerance or 1) / 2 * site.size
            )
            wide = bound > min(usual / min(self.scout.effort, 1), tolerance or 1) * site.size
            # A network that is plainly lost will be refused, however tight the bound.
            site.patience = 0.25 if abs(gap) > 0.05 * site.size + bound else 1.0
            left = budget * (overtime * site.patience if wide and not rollout else 1) - spent
            noisy = reading.sampling.item() > 0.2 * bound or not reading.by_residual
            # What is allowed for a layer in the residual does not shrink with more work.
            fixed = reading.sampling.item() + reading.limit.bias.item() < 0.25 * bound
            fixed &= reading.by_residual and bound < min(2e-3, tolerance or 1) * site.size
            if bound <= goal or fixed or not (noisy or wide or events):
                return reading, sums
            finer = self.scout.work(site, 2 * site.steps)
            stable = math.isfinite(bound)
            # Only shorter steps see into the layer at a bucket's edge.
            blurred = self.scout.survey.bucketed and reading.sampling.item() < 0.2 * bound
            if (
                site.steps < MOST_STEPS
                and left > 4 * finer
                and (not stable or blurred or readings.wants_finer(reading, sums))
            ):
                site.steps, sums, count = 2 * site.steps, None, 2
                continue
            have = len(sums.weights) // self.scout.paths
            needed = have * (min((bound / goal) ** 2, 4) - 1) if stable else 0
            count = 2 * int(min(needed / 2 + stable, left / self.scout.work(site, site.steps) / 2))
            if count < 2:
                return reading, sums


def _mean(values: np.ndarray, odds: np.ndarray, axis: int | None = None) -> Any:
    """A weighted mean of the values that are numbers."""
    odds = np.where(np.isnan(values), 0, odds)
    return np.nansum(values * odds, axis) / odds.sum(axis)
