"""The multilevel simulator: fresh paths on several nested time grids at once, with their sums.

States and sums are float64, whatever the network is. One compiled step serves every grid.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import tensorflow as tf

from fbsnns.backend import compilation
from fbsnns.backend.derivatives import ZERO, value_and_gradient
from fbsnns.checks import coupling, stopping
from fbsnns.checks.coupling import LEVELS, PARTS, EventCoupling, EventNoise
from fbsnns.checks.stopping import StoppedSums
from fbsnns.equation.event import Offer, PathEvent, Points
from fbsnns.equation.wrapper import Continuation, Recording
from fbsnns.paths.diffusion import Interval, PathState
from fbsnns.paths.linearization import Curvature, Steering
from fbsnns.paths.noise import Noise, signs_of
from fbsnns.paths.numerics import Numerics
from fbsnns.paths.residuals import has_exact_trace, residuals
from fbsnns.paths.step import Draws, take_step
from fbsnns.paths.sums import Integrand, PathSums
from fbsnns.value.function import ValueFunction

# The range of the paths whose points a batch keeps, and the memory for their states at one time.
_WATCHED, _WATCHED_NUMBERS = (8, 64), 2**17
# Where states soon forget their noise, only the last of it can cause a rare event. So importance
# sampling shifts it by blocks of time, if there are few enough motions to find those shifts.
_BLOCKS, _FEW_MOTIONS = 4, 8
_FINE_DIGIT = 1024  # The parity of a normal number times this is independent of its sign.


class Batch(NamedTuple):
    """The sums are (n, levels), coarsest first."""

    earned: np.ndarray  # The discounted payoff, less the sources.
    hedge: np.ndarray
    residual: np.ndarray
    other_residual: np.ndarray
    # What the best time to stop would have added to the path sum, and to the residual's.
    duality_gap: np.ndarray
    residual_duality_gap: np.ndarray
    alive: np.ndarray  # (n,): the probability of getting to the end.
    carried: np.ndarray  # The discount at the end, times that probability.
    remainder: np.ndarray  # (n,): that, times the size of what the path is then worth.
    backward: float  # The share of the time in which the equation is not parabolic.
    noise: np.ndarray  # (n, blocks, k)
    end: np.ndarray
    points: Points | None
    slopes: np.ndarray | None  # (n, d, levels): of `earned` less `hedge`, in the start.


class _Instant(NamedTuple):
    """What is the same for all paths in a step. The flags are 0 or 1."""

    t: tf.Tensor
    end: tf.Tensor
    last_step: tf.Tensor
    push: tf.Tensor  # The share of its block's shift that this step's noise gets.
    on_date: tf.Tensor
    ends_on_date: tf.Tensor  # Or at T.
    is_open: tf.Tensor  # Whether the holder may stop at t.
    kinked: tf.Tensor  # Whether u has closed a layer into a kink at t.
    last: tf.Tensor
    after_break: tf.Tensor  # Whether the last step was the bracket of a break.
    instant: tf.Tensor  # Whether it is the step of no length in which a date's events act.


class _Inputs(NamedTuple):
    instant: tf.Tensor  # An `_Instant`, as one vector.
    normal: tf.Tensor
    shift: tf.Tensor
    change: tf.Tensor  # Of the drift.
    events: EventNoise


class _Totals(NamedTuple):
    sums: PathSums
    stops: StoppedSums
    backward: tf.Tensor  # The time spent where the equation is not parabolic.
    worth: tf.Tensor  # The hedged sum, had the path been paid u at its last node.

    @classmethod
    def empty(cls, zero: tf.Tensor) -> "_Totals":
        return cls(PathSums.empty(zero), StoppedSums.empty(zero), zero, zero)

    @classmethod
    def of(cls, columns: list[tf.Tensor]) -> "_Totals":
        return tf.nest.pack_sequence_as(cls.empty(0), columns)

    def packed(self) -> tf.Tensor:
        return tf.concat(tf.nest.flatten(self), 1)


class _Level(NamedTuple):
    """The paths of one grid between two steps."""

    x: tf.Tensor
    drift: tf.Tensor
    totals: tf.Tensor  # `_Totals`, packed, for each tensor costs time in every call.


class MultilevelSimulator:
    def __init__(
        self, numerics: Numerics, u: ValueFunction, with_residuals: bool, xla: bool
    ) -> None:
        self.numerics, self.u, self.with_residuals = numerics, u, with_residuals
        self.equation = equation = numerics.equation
        self.events = (
            numerics.scheme.events
        )  # Those that draw the noise. The estimator renews them.
        forgets = numerics.scheme.stiff_rates.any() and equation.diffusion.motions <= _FEW_MOTIONS
        self.blocks = _BLOCKS if forgets else 1
        self.progress: Callable[[], object] = lambda: None  # Called for each of the coarsest steps.
        self._dates = set(equation.dates)
        self._after_breaks = set(numerics.grid.brackets()[:, 1].tolist())
        choice = numerics.scheme.choice or PathEvent()
        self._anytime, self._open = choice.continuous, set(choice.dates)
        self._kinked = set(u.facts.layer_dates)
        self._reach = u.facts.x_scale.astype(np.float64)
        if equation.endless:  # Its steps are long, and an unstable state needs all of its control.
            self._reach += np.inf
        self._advance = compilation.Compiled(self._step, xla)
        self._retreat = compilation.Compiled(self._step_back, xla)
        self._payoff = compilation.as_graph(equation.final_value)
        self._missed = compilation.as_graph(self._missed_at_horizon)
        self._value = compilation.as_graph(self.value)
        self._field = compilation.as_graph(self.field)
        self._offset = compilation.as_graph(self._settlement)

    @property
    def shape_of_shifts(self) -> tuple[int, int]:
        return self.blocks, self.equation.diffusion.motions

    def field(self, t: tf.Tensor, x: tf.Tensor) -> tf.Tensor:
        """The continuation value, which is u unless the holder may stop."""
        return tf.cast(self._continuation(t, x).value, x.dtype)

    def _continuation(self, t: tf.Tensor, x: tf.Tensor) -> Continuation:
        return self.u.continuation(tf.cast(t, self.u.dtype), tf.cast(x, self.u.dtype))

    def _settlement(self, t: tf.Tensor, x: tf.Tensor) -> tf.Tensor:
        """How far the continuation value is above u."""
        return self.field(t, x) - self.value(t, x)

    def compile(self, xla: bool) -> None:
        """Run the steps under XLA from now on, or without it."""
        self._advance.xla = self._retreat.xla = xla

    def value(self, t: tf.Tensor, x: tf.Tensor) -> tf.Tensor:
        return tf.cast(self.u(t, x), x.dtype)

    def values(self, t: float, x: np.ndarray, continues: bool = False) -> np.ndarray:
        """u at one time, (n, 1). With `continues`, it is that from after the choices there."""
        at = tf.constant(0 * x[:, :1] + t), tf.constant(x)
        return (self._field if continues else self._value)(*at).numpy()

    def _missed_at_horizon(self, x: tf.Tensor) -> tf.Tensor:
        """How far the user's payoff is above what the form of u ends in, which was only guessed."""
        return self.equation.final_value(x) - self.u.ending(x)

    def offer(self, choice: PathEvent, t: tf.Tensor, x: tf.Tensor) -> Offer:
        return choice.offer(t, x, self._continuation(t, x))

    def _step(self, inputs: _Inputs, level: _Level, bare: bool = False) -> tuple[_Level, Points]:
        """With `bare`, the residual is left out."""
        zero = tf.zeros_like(inputs.change)
        now = _Instant(*(zero + number for number in tf.unstack(inputs.instant)))
        raw, length = tf.cast(inputs.normal, zero.dtype), now.end - now.t
        with_residuals, field = self.with_residuals and not bare, Recording(self._continuation)
        exact = with_residuals and has_exact_trace(self.equation)
        step = take_step(
            self.numerics.scheme,
            field,
            Interval(now.t, now.end, now.last > 0, now.instant > 0),
            PathState(level.x, level.drift, now.last_step),
            Draws(raw + now.push * inputs.shift, inputs.events.draws),
            Steering(inputs.change, self._reach),
            inputs.events.quadratures,
            Curvature.ALL if exact else Curvature.ALONG_GRADIENT,
        )
        point, pair = step.point, [zero, zero]
        if with_residuals:
            # The state does not depend on this step's noise, so that can give the signs.
            signs = signs_of(raw), 2 * tf.math.floormod(tf.floor(_FINE_DIGIT * raw), 2) - 1
            known = self.numerics.hutchinson, step.terms, point.trace
            pair = residuals(self.equation, point.jet, signs, point.gamma, None, *known)
        node = Integrand(point.discount_rate, point.source, *pair)
        before, stops, backward, worth = _Totals.of(
            tf.split(level.totals, level.totals.shape[1], 1)
        )
        sums = before.arrive(node, now.last_step, now.on_date)
        if self._after_breaks and self.u.facts.has_events:
            # A wrapper may give u a step at a break, which no residual shows.
            worth, earlier = sums.discounted(point.y) - sums.cost - sums.hedge, worth
            fall = tf.where(now.after_break > 0, earlier - worth, zero)
            before, sums = before.with_fall(fall), sums.with_fall(fall)
        if choice := self.numerics.scheme.choice:
            own = Continuation(*(part[: zero.shape[0]] for part in field.first))  # The jet's.
            offer = choice.offer(now.t, level.x, own)
            sums = stopping.step_down(sums, offer, now.kinked)
            anytime = before if self._anytime else None
            stops = stopping.consider(stops, sums, anytime, offer, now.is_open > 0)
        for offer in step.transition.offers:
            kinked = now.instant * tf.cast(offer.worthwhile, zero.dtype)
            sums = stopping.step_down(sums, offer, kinked)
            so_far = sums._replace(hedge=sums.hedge + sums.discounted(offer.hedge))
            stops = stopping.consider(stops, so_far, None, offer, offer.worthwhile)
        weight = sums.discounted(length * (1 - stops.stopped))
        sums = sums.depart(node, length, now.ends_on_date, step.transition)
        sums = sums.arrive(node, now.last * length, 1.0)  # Nothing is evaluated at the last node.
        totals = _Totals(sums, stops, backward + length * (1 - point.parabolic), worth)
        rows = np.clip(_WATCHED_NUMBERS // self.equation.dim, *_WATCHED)
        kept = (value[:rows] for value in (now.t, level.x, point.y, point.z, weight))
        return _Level(step.state.x, step.state.drift, totals.packed()), Points(*kept)

    def is_open(self, t: float) -> bool:
        """Whether the holder may stop at a node."""
        return self._anytime or t in self._open

    def _step_back(self, inputs: _Inputs, level: _Level, after: _Level) -> _Level:
        """The adjoint step: from the slopes in the state `after` a step to those before it."""
        with tf.GradientTape(watch_accessed_variables=False) as tape:
            tape.watch(level)
            ahead = self._step(inputs, level, bare=True)[0]  # The residual's slope is too dear.
        return tape.gradient(ahead, level, after, ZERO)

    def __call__(
        self,
        grid: list[np.ndarray],
        start: np.ndarray,
        change: float,
        noise: Noise,
        shifts: np.ndarray | None = None,
        *,
        levels: range = range(LEVELS),
        volatility: float = 1.0,
        copies: int = 1,
        watch: bool = False,
        continues: bool = False,
        slopes: bool = False,
    ) -> Batch:
        """Paths from `start` (n, d), with a `change` of drift and a factor on the `volatility`.

        With `copies`, the equal parts of `start` share their noise. With `continues`, the holder
        may not stop at the start, and the residual's sums are relative to the continuation value.
        """
        n, motions = len(start) // copies, self.equation.diffusion.motions
        first, last = grid[0][0], grid[-1][-1]
        changes = tf.fill((len(start), 1), np.float64(change))
        states = dict.fromkeys(levels, self._opening(first, tf.constant(start), continues))
        last_steps, taped = dict.fromkeys(levels, 0.0), list[tuple[int, _Inputs, _Level]]()
        block_of = np.arange(len(grid)) * self.blocks // len(grid)
        lengths = np.bincount(block_of, [times[-1] - times[0] for times in grid], self.blocks)
        lengths = np.maximum(lengths, 1e-300)  # A block may hold an instant alone.
        shifts = np.zeros((n, self.blocks, motions)) if shifts is None else shifts
        pushes = tf.unstack(tf.constant(np.concatenate([shifts] * copies)), axis=1)
        summed, seen = [tf.zeros((n, motions))] * self.blocks, []
        events = EventCoupling(self.events, noise, n, copies)
        for i, (times, block) in enumerate(zip(grid, block_of, strict=True)):
            self.progress()
            nodes, brief = (
                times[:: min(len(times) - 1, PARTS // 2 ** levels[-1])],
                np.ptp(times) == 0,
            )
            nodes = np.array([0.0, 1.0]) if brief else nodes  # An instant's noise has no effect.
            steps, merging = coupling.plan(nodes, levels)
            fine = noise.fork(noise.step * 2**20 + i).normal(len(nodes) - 1, n * motions)
            units = tf.reshape(tf.matmul(volatility * merging, fine), (-1, n, motions))
            summed[block] += units[0] * ((times[-1] - times[0]) / lengths[block]) ** 0.5
            units = tf.unstack(tf.tile(units[1:], (1, copies, 1)) if copies > 1 else units[1:])
            for (level, t, end, _), unit, own in zip(
                steps, units, events(nodes, steps), strict=True
            ):
                t, end = times if brief else (t, end)
                instant = _Instant(
                    t,
                    end,
                    last_steps[level],
                    ((end - t) / lengths[block]) ** 0.5,
                    on_date=t in self._dates,
                    ends_on_date=end in self._dates or end == last,
                    is_open=self.is_open(t) and not (continues and t == first),
                    kinked=t in self._kinked and t > first,
                    last=end == last,
                    after_break=t in self._after_breaks and t > first and t not in self._dates,
                    instant=brief,
                )
                numbers = tf.constant(np.array(instant, float))
                inputs = _Inputs(numbers, unit, pushes[block], changes, own)
                if slopes:
                    taped.append((level, inputs, states[level]))
                states[level], points = self._advance(inputs, states[level])
                last_steps[level] = end - t
                if watch and level == levels[-1]:
                    seen.append(points)
        return self._closed(states, last, lengths.sum())._replace(
            noise=np.stack(summed, 1) + shifts,
            points=Points(*map(np.array, zip(*seen, strict=True))) if watch else None,
            slopes=self._slopes(states, taped) if slopes else None,
        )

    def _opening(self, t: float, start: tf.Tensor, continues: bool) -> _Level:
        """The residual's sums are relative to u, but its equation is the continuation value's."""
        zero = np.zeros((len(start), 1))
        totals = _Totals.empty(zero)
        if not continues and self.u.facts.settles:
            offset = self._offset(tf.constant(zero + t), start)
            totals = totals._replace(
                sums=totals.sums._replace(residual=offset, other_residual=offset)
            )
        return _Level(start, tf.zeros_like(start), totals.packed())

    def _closed(self, states: dict[int, _Level], t: float, length: float) -> Batch:
        """The sums with what the paths are worth at the grid's last time t."""
        columns = np.stack([state.totals.numpy() for state in states.values()], 2)
        sums, stops, backward, _ = _Totals.of(list(columns.swapaxes(0, 1)))
        at_horizon = t == self.equation.horizon and not self.equation.endless
        ends = [state.x for state in states.values()]
        worth = np.hstack(
            [self._payoff(x) if at_horizon else self._value(0 * x[:, :1] + t, x) for x in ends]
        )
        carried, stopped = np.exp(sums.log_discount) * sums.weight, stops.stopped > 0
        if at_horizon and self.with_residuals:  # Dynkin's formula has this term too.
            missed = np.where(carried == 0, 0, carried * np.hstack([self._missed(x) for x in ends]))
            sums = sums._replace(
                residual=sums.residual + missed, other_residual=sums.other_residual + missed
            )
        to_the_end = np.where(carried == 0, 0, carried * worth) - sums.cost
        earned = np.where(stopped, stops.earned, to_the_end)
        hedge = np.where(stopped, stops.hedge, sums.hedge)
        residual = np.where(stopped, stops.residual, sums.residual)
        other = np.where(stopped, stops.other_residual, sums.other_residual)
        whole = to_the_end - sums.hedge, (sums.residual + sums.other_residual) / 2
        followed = earned - hedge, (residual + other) / 2
        gap, residual_gap = stopping.duality_gaps(stops, self.equation.sides, whole, followed)
        return Batch(
            earned,
            hedge,
            residual,
            other,
            gap,
            residual_gap,
            sums.weight[:, -1],
            carried,
            np.where(carried == 0, 0, carried * np.abs(worth))[:, -1],
            float(np.nanmean(backward[: len(earned) // 2, -1]) / length),
            np.zeros(0),
            ends[-1].numpy(),
            None,
            None,
        )

    def _slopes(
        self, states: dict[int, _Level], taped: list[tuple[int, _Inputs, _Level]]
    ) -> np.ndarray:
        after = {}
        for level, state in states.items():
            g, slope = value_and_gradient(lambda t, x: self._payoff(x), state.x, state.x)
            sums = _Totals.of(tf.split(state.totals, state.totals.shape[1], 1)).sums
            zero = tf.zeros_like(g)
            seeds = _Totals.of([zero] * state.totals.shape[1])
            own = seeds.sums._replace(
                log_discount=sums.discounted(g), cost=zero - 1, hedge=zero - 1
            )
            totals = seeds._replace(sums=own).packed()
            after[level] = _Level(sums.discounted() * slope, 0 * state.drift, totals)
        for level, inputs, state in reversed(taped):
            after[level] = self._retreat(inputs, state, after[level])
        return np.stack([slopes.x.numpy() for slopes in after.values()], 2)
