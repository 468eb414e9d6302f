"""A second opinion on u and Du at one point, from fresh paths. It needs no reference.

The paths are steered, so errors in the network count at second order only. Two sums along them
estimate the network's error: the hedged path sum, and the integral of the PDE's residual. The
second is far less noisy, but it is blind to whatever the form of u hides, so the first must
confirm it. Du comes from the same sums, on pairs of paths from either side of the point.
"""

import dataclasses
import itertools
import math
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import tensorflow as tf
from scipy import special

from fbsnns.backend.derivatives import value_and_gradient
from fbsnns.backend.precision import strict_arithmetic
from fbsnns.checks import nonlinearity, readings
from fbsnns.checks.readings import Reading, Sums
from fbsnns.checks.tails import Tails
from fbsnns.checks.walker import LEVELS, PARTS, Walk, Walker
from fbsnns.equation.equation import Equation
from fbsnns.methods.ansatz import Ansatz
from fbsnns.paths import softening
from fbsnns.paths.curvature import EXACT_TRACE
from fbsnns.paths.linearization import NATURAL, STEERED, steers_noise
from fbsnns.paths.noise import Noise, Purpose
from fbsnns.paths.survey import survey
from fbsnns.paths.terrain import terrain

SIGMAS = 2.2
_WORK = 4e6  # In microseconds of one core, at full effort. It is counted, so that runs repeat.
_OVERTIME = 8  # Times as much, while the bound is still wide.
_COARSEST, _MOST_STEPS = 4, 4096  # Of the coarsest level.
_APART = 0.02  # The distance of a pair's paths from the point, in deviations of the state at T.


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


@dataclasses.dataclass
class _Site:
    """A point, and what pilot paths showed from there."""

    t: float
    x: np.ndarray
    y: float
    z: np.ndarray
    steps: int
    tails: Tails
    size: float = 0.0
    overtime: float = 1.0
    first: Walk | None = None


class Estimator:
    """With `by_residual`, the form of u is exact at T and smooth before it."""

    def __init__(
        self, equation: Equation, u: Ansatz, by_residual: bool, seed: int, effort: float, xla: bool
    ) -> None:
        self.equation, self.u, self.seed, self.effort = equation, u, seed, effort
        self._survey, self._batches = survey(equation), itertools.count()
        self._walker = Walker(equation, u, by_residual, xla)
        width = equation.dim * (equation.dim if equation.hessian == "full" else 1)
        width = max(
            width, equation.dim * equation.diffusion.motions * equation.diffusion.dense // 8
        )
        most = 1024 if effort > 0.1 and len(self._survey.timeline.breaks) < 64 else 256
        self._paths = 2 * int(np.clip(2**15 // width, 32, most // 2))
        point = 2.5 + 0.07 * width + u.count_params() / 6000
        if self._walker.with_residuals and 3 < equation.diffusion.motions <= EXACT_TRACE:
            point *= equation.diffusion.motions / 2
        self._cost = (
            point * (1 if xla else 2.5) * (1 + equation.dim * bool(equation.hessian) / 8)
            + 400 / self._paths
        )

    def warm_up(self) -> None:
        """Trace and compile, which another thread can do while the network trains."""
        start = np.tile(self.equation.x0, (self._paths, 1))
        grid = [np.array([0, self.equation.horizon])]
        with strict_arithmetic(), np.errstate(all="ignore"):
            self._walker(grid, start, NATURAL, self._noise(), levels=range(1))

    def estimate(self, t: float, x: np.ndarray, tolerance: float | None = None) -> Estimate:
        """Until the bound is within `tolerance` of the solution's size, or is not worth more."""
        self._batches = itertools.count()  # The same point gets the same answer.
        site = self._visit(t, x)
        reading, sums = self._value(site, STEERED, tolerance)
        gap, first = reading.gap.item(), site.first
        assert first and first.points
        misfit, swing = readings.misfit(sums, reading.by_residual)
        bent = nonlinearity.allowance(
            self._walker, first.points, math.hypot(misfit, gap), min(1.0, misfit / swing)
        )
        # Without steered noise, the estimate is only right to first order in Γ.
        bent += 2 * abs(gap) * bool(self.equation.hessian and not steers_noise(self.equation))
        parts = {"sampling": reading.sampling.item(), "time_steps": reading.time_steps.item()}
        parts["nonlinearity"], parts["rounding"] = 1.5 * bent, self._cancelled(first.points.x)
        spread = np.nanstd(first.end[: len(first.end) // 2], 0)
        spread = np.where(spread > 1e-9 * np.abs(x), spread, self.u.x_scale.numpy())
        moving = slice(self.equation.states)
        reach = np.abs(first.points.z * spread)[..., moving].max(-1)
        # Where no payment reads x, Du is zero, and is measured against u instead.
        floor = (1e-6 if self.equation.pays_by_state else 1e-2) * site.size
        typical = max(math.sqrt(np.nanmean(reach**2)), floor, 1e-300)
        slope = self._slope(site, _APART * spread, typical, reading.by_residual)
        # Differences over a distance miss a little of the error, and so does linearising.
        z_error = slope.bound + 0.05 * np.abs(slope.gap) + 2 * parts["nonlinearity"]
        if not (reading.by_residual or self._survey.payoff.smooth):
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
        """The cost of a control problem's policy, on paths that are not steered."""
        site = self._visit(0.0, self.equation.x0)
        reading = self._value(site, NATURAL, None)[0]
        return site.y + reading.gap.item(), reading

    def spots(self, starts: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Quickly: u at `starts` (m, d) at t = 0, and by how much it is surely wrong there."""
        grid = self._survey.timeline.nested(0.0, 2 * self._fewest_steps(0.0), PARTS)
        group = np.arange(self._paths) % len(starts)
        noise = self._noise()
        walk = self._walker(grid, starts[group], STEERED, noise, levels=range(LEVELS - 2, LEVELS))
        y = self._network(0.0, starts)[0]
        gaps = walk.earned - walk.hedge - y[group, None]
        gaps = walk.residual if self._walker.with_residuals else gaps
        doubts = []
        for i in range(len(starts)):
            coarse, fine = gaps[group == i].T
            slack = 4 * fine.std() / len(fine) ** 0.5 + 2.5 * abs((fine - coarse).mean())
            doubts.append(max(abs(fine.mean()) - slack, 0))
        return y, np.array(doubts)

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

    def _network(self, t: float, x: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        y, z = value_and_gradient(self._walker.field, tf.constant(0 * x[:, :1] + t), tf.constant(x))
        return y.numpy()[:, 0], z.numpy()

    def _fewest_steps(self, t: float) -> int:
        """Of the coarsest level, so that it is stable and misses no swing of a coefficient."""
        fast = 0.8 * terrain(self.equation).other_rate * (self.equation.horizon - t)
        return min(_MOST_STEPS, math.ceil(max(_COARSEST, fast, 2 * self._survey.timeline.swings)))

    def _visit(self, t: float, x: np.ndarray) -> _Site:
        y, z = self._network(t, x[None])
        steps, start = self._fewest_steps(t), np.tile(x, (self._paths, 1))
        grid = self._survey.timeline.nested(t, steps, PARTS)
        wild = [
            self._walker(grid, start, NATURAL, self._noise(), levels=range(1), loudness=3.0)
            for _ in range(min(8, 2048 // self._paths))
        ]
        noise = np.concatenate([walk.noise for walk in wild])
        earned = np.concatenate([walk.earned for walk in wild])
        return _Site(t, x, y.item(), z[0], steps, Tails.towards(noise, earned[:, 0]))

    def _noise(self) -> Noise:
        return Noise(self.seed, Purpose.CHECK, "float32", next(self._batches))

    def _work(self, site: _Site, steps: int) -> float:
        grid = self._survey.timeline.nested(site.t, steps, 1)
        return len(grid) * 2 * PARTS * self._paths * self._cost

    def _gather(self, one: Callable[[Noise], Sums], count: int, earlier: Sums | None) -> Sums:
        noises = [self._noise() for _ in range(count)]
        with ThreadPoolExecutor(2) as pool:  # One batch is too small to keep two cores busy.
            batches = [
                *[earlier] * bool(earlier),
                *pool.map(np.errstate(all="ignore")(one), noises),
            ]
        return Sums(*map(np.concatenate, zip(*batches, strict=True)))

    def _value(self, site: _Site, dial: float, tolerance: float | None) -> tuple[Reading, Sums]:
        """More paths and finer grids, in turn, until the bound is tight or the work is spent."""
        start, shifts = np.tile(site.x, (self._paths, 1)), site.tails.of(self._paths)
        watched: dict[int, Walk] = {}

        def one(noise: Noise) -> Sums:
            grid = self._survey.timeline.nested(site.t, site.steps, PARTS)
            walk = self._walker(grid, start, dial, noise, shifts, watch=sums is None)
            watched[noise.step] = walk
            weights = _without_lost_tails(site.tails.weights(walk.noise), walk)
            return Sums(walk.earned - site.y, *walk[1:4], weights, np.ones((len(start), 1), "int8"))

        sums, spent, count = None, 0.0, 2
        budget = _WORK * self.effort * (1 if dial == STEERED else 0.3)
        while True:
            sums = self._gather(one, count, sums)
            spent += count * self._work(site, site.steps)
            if watched[min(watched)].points:
                site.first = watched[min(watched)]
            watched.clear()
            assert site.first and site.first.points
            reading = self._read(sums, SIGMAS, dial == STEERED)
            gap, bound = reading.gap.item(), reading.bound.item()
            site.size = max(abs(site.y + gap), 0.1 * np.nanstd(site.first.points.y), 1e-300)
            # Past a fraction of the correction itself, a tighter bound is of little use.
            goal = max(0.3 * abs(gap), 3e-7 * site.size) if reading.by_residual else math.inf
            goal = min(goal, 4e-4 / self.effort**0.5 * site.size, (tolerance or 1) / 2 * site.size)
            wide = bound > min(8e-4 / min(self.effort, 1), tolerance or 1) * site.size
            # A network that is plainly lost will be refused, however tight the bound.
            site.overtime = _OVERTIME / (4 if abs(gap) > 0.05 * site.size + bound else 1)
            left = budget * (site.overtime if wide and dial == STEERED else 1) - spent
            noisy = reading.sampling.item() > 0.2 * bound or not reading.by_residual
            if bound <= goal or not (noisy or wide):
                return reading, sums
            finer = self._work(site, 2 * site.steps)
            stable = math.isfinite(bound)
            if (
                site.steps < _MOST_STEPS
                and left > 4 * finer
                and (not stable or readings.wants_finer(reading, sums))
            ):
                site.steps, sums, count = 2 * site.steps, None, 2
                continue
            have = len(sums.weights) // self._paths
            needed = have * (min((bound / goal) ** 2, 4) - 1) if stable else 0
            count = 2 * int(min(needed / 2 + stable, left / self._work(site, site.steps) / 2))
            if count < 2:
                return reading, sums

    def _slope(self, site: _Site, apart: np.ndarray, typical: float, by_residual: bool) -> Reading:
        """Of the network's error, along each state, in units of that state's deviation."""
        n, states = self._paths // 2, self.equation.states
        sigmas = 0.25 - special.ndtri(0.025 / states)  # For all entries at once.

        def one(noise: Noise) -> Sums:
            signs = np.random.default_rng([self.seed, noise.step]).choice([-1, 1], (n, states))
            move = np.pad(signs, ((0, 0), (0, len(apart) - states))) * apart
            start = site.x + np.concatenate([move, -move])
            grid = self._survey.timeline.nested(site.t, steps, PARTS)
            walk = self._walker(grid, start, STEERED, noise, site.tails.of(n), copies=2)
            # The network's own difference, by Simpson's rule, which rounding cannot spoil.
            z = self._network(site.t, start)[1]
            own = ((z[:n] + z[n:] + 4 * site.z) * move).sum(1, keepdims=True) / 3
            earned, *rest = (part[:n] - part[n:] for part in walk[:4])
            weights = _without_lost_tails(np.tile(site.tails.weights(walk.noise), 2), walk)
            parts = (part / (2 * _APART) for part in (earned - own, *rest))
            return Sums(*parts, np.minimum(weights[:n], weights[n:]), signs.astype("int8"))  # type: ignore[call-arg]

        # Du needs less precision than u, so it starts again on the coarsest grids.
        slowest = 0.5 if self._survey.rough else 1.0
        sums, count, spent, steps = None, 2, 0.0, self._fewest_steps(site.t)
        while True:
            sums, each = self._gather(one, count, sums), self._work(site, steps)
            reading, spent = self._read(sums, sigmas, by_residual, slowest), spent + count * each
            bound = reading.bound.max()
            goal = min(max(0.5 * np.abs(reading.gap).max(), 1e-4 * typical), 0.01 * typical)
            if bound <= goal:
                return reading
            share = 0.3 if bound <= 0.03 * typical else 0.75 * site.overtime
            left = (_WORK * self.effort * share - spent) / each
            biased = not reading.limit.step.max() <= 0.5 * reading.sampling.max()
            if steps < site.steps and (not math.isfinite(bound) or (biased and left > 4)):
                sums, count, steps = None, 2, 2 * steps
                continue
            count = 2 * int(min(len(sums.weights) // n, left / 2))
            if count < 2 or not math.isfinite(bound):
                return reading

    def _read(self, sums: Sums, sigmas: float, by_residual: bool, slowest: float = 0.5) -> Reading:
        plain = readings.from_path_sums(sums, sigmas, slowest)
        if not (by_residual and self._walker.with_residuals):
            return plain
        fine = readings.from_residuals(sums, sigmas, slowest, self._survey.rough)
        rounding = 30 * np.finfo(self.u.dtype).eps * float(np.abs(self.u.g_mean.numpy()))
        return readings.confirmed(fine, plain, rounding)


def _without_lost_tails(weights: np.ndarray, walk: Walk) -> np.ndarray:
    """A path sent so far out that it weighs nothing may meet a NaN there, and is dropped."""
    lost = ~np.isfinite(sum(walk[:4])).all(1)
    return np.where(lost & (weights < 1e-4), 0, weights)
