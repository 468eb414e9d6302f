"""Fresh paths on several nested time grids at once, with sums along them.

States and sums are float64, whatever the network is. One compiled step serves every grid.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
import tensorflow as tf

from fbsnns.backend import compilation
from fbsnns.backend.derivatives import ZERO, dot, value_and_gradient
from fbsnns.equation.equation import Equation
from fbsnns.methods.ansatz import Ansatz
from fbsnns.paths.linearization import Steering
from fbsnns.paths.noise import Noise, signs_of
from fbsnns.paths.residuals import residuals
from fbsnns.paths.stepping import Move, Position, advance
from fbsnns.paths.terrain import terrain

LEVELS = 4
PARTS = 2 ** (LEVELS - 1)
WATCHED = 64  # Paths of a batch whose points are kept.


class Tally(NamedTuple):
    """A column (n, 1) each. The integrals are discounted, and by the trapezoid rule."""

    log_discount: Any
    growth: Any
    sources: Any
    hedge: Any
    residual: Any
    other_residual: Any  # From independent signs.
    backward: Any  # The time spent where the equation is not parabolic.


class Points(NamedTuple):
    """Some points of the finest grid, time first. `weight` is the discount times the step."""

    t: np.ndarray
    x: np.ndarray
    y: np.ndarray
    z: np.ndarray
    weight: np.ndarray


class Walk(NamedTuple):
    """The sums are (n, levels), coarsest first."""

    earned: np.ndarray  # The discounted payoff, less the sources.
    hedge: np.ndarray
    residual: np.ndarray
    other_residual: np.ndarray
    backward: float
    noise: np.ndarray  # (n, blocks, k)
    end: np.ndarray
    points: Points | None
    # What the best time to stop would have added to the path sum, and to the residual's.
    regret: np.ndarray
    residual_regret: np.ndarray
    carried: np.ndarray  # The discount at the end, times the chance of getting there.
    slopes: np.ndarray | None = None  # (n, d, levels): of `earned` less `hedge`, in the start.


class Step(NamedTuple):
    level: int
    t: float
    end: float
    parts: slice  # Of the finest level's steps.


# From the finest nodes of a coarse step, and all levels' steps there, to each one's own inputs.
Extras = Callable[[np.ndarray, list[Step]], list[list[tf.Tensor]]]


class Walker:
    columns = len(Tally._fields)

    def __init__(self, equation: Equation, u: Ansatz, with_residuals: bool, xla: bool) -> None:
        self.equation, self.u, self.with_residuals = equation, u, with_residuals
        # Where states soon forget their noise, only the last of it can cause a rare event.
        self.blocks = 4 if terrain(equation).rates.any() and equation.diffusion.motions <= 8 else 1
        self._reach = u.x_scale.numpy().astype(np.float64)
        self._advance = compilation.compiled(self._step, xla)
        self._retreat = compilation.compiled(self._step_back, xla)
        self._payoff = compilation.as_graph(equation.terminal)

    def field(self, t: tf.Tensor, x: tf.Tensor) -> tf.Tensor:
        """The value of waiting, which is u unless the holder may stop."""
        dtype = self.u.dtype
        return tf.cast(self.u.waiting(tf.cast(t, dtype), tf.cast(x, dtype)), x.dtype)

    def value(self, t: tf.Tensor, x: tf.Tensor) -> tf.Tensor:
        return tf.cast(self.u(tf.cast(t, self.u.dtype), tf.cast(x, self.u.dtype)), x.dtype)

    def _move(
        self, *tensors: tf.Tensor, bare: bool = False
    ) -> tuple[list[tf.Tensor], Move, tuple[Any, Any]]:
        """The time and the lengths of this step and the last, the move, and two residuals."""
        numbers, raw, shift, dial, predicted, pull = tensors
        t, step, last_step, push = (tf.zeros_like(dial) + number for number in tf.unstack(numbers))
        raw = tf.cast(raw, t.dtype)
        position, steering = Position(predicted, pull, last_step), Steering(dial, self._reach)
        move = advance(self.equation, self.field, t, step, position, raw + push * shift, steering)
        pair = 0 * t, 0 * t
        if self.with_residuals and not bare:
            # The state does not depend on this step's noise, so that can give the signs.
            signs = signs_of(raw), 2 * tf.math.floormod(tf.floor(1024 * raw), 2) - 1
            pair = residuals(self.equation, move.node.jet, signs, gamma=move.node.gamma)
        return [t, step, last_step], move, pair

    def _step(self, *tensors: tf.Tensor, bare: bool = False) -> list[tf.Tensor]:
        (t, step, last_step), move, pair = self._move(*tensors[:6], bare=bare)
        node, old = move.node, Tally(*tf.split(tensors[6], self.columns, 1))
        log_discount = old.log_discount + last_step * (old.growth + node.growth) / 2
        discount = tf.exp(log_discount)
        # Nothing is evaluated at T, so the last node stands for all of the last step.
        last = t + step >= self.equation.horizon * (1 - 1e-14)
        weight = discount * (last_step + tf.where(last, 2 * step, step)) / 2
        tally = Tally(
            tf.where(last, log_discount + step * node.growth, log_discount),
            node.growth,
            old.sources + weight * node.source,
            old.hedge + discount * (dot(node.z, move.kick) + node.gamma_hedge),
            old.residual + weight * pair[0],
            old.other_residual + weight * pair[1],
            old.backward + step * (1 - node.parabolic),
        )
        ahead = tf.where(last, move.end, move.position.predicted)
        seen = [value[:WATCHED] for value in (tensors[4], node.y, node.z, discount * step)]
        return [ahead, move.position.pull, tf.concat(tally, 1), *seen]

    def _step_back(self, *tensors: tf.Tensor) -> list[tf.Tensor]:
        """From a step's inputs and the slopes in the state after it, to those before it."""
        with tf.GradientTape(watch_accessed_variables=False) as tape:
            tape.watch(tensors[4:7])
            after = self._step(*tensors[:7], bare=True)[:3]  # The residual's slope is too dear.
        return tape.gradient(after, list(tensors[4:7]), list(tensors[7:]), ZERO)

    def __call__(
        self,
        grid: list[np.ndarray],
        start: np.ndarray,
        dial: float,
        noise: Noise,
        shifts: np.ndarray | None = None,
        *,
        levels: range = range(LEVELS),
        loudness: float = 1.0,
        copies: int = 1,
        watch: bool = False,
        waits: bool = False,
        slopes: bool = False,
    ) -> Walk:
        """Paths from `start` (n, d). With `copies`, its equal parts share their noise.

        With `waits`, the holder may not stop at the start.
        """
        n, motions = len(start), self.equation.diffusion.motions
        dials, zero = tf.fill((n, 1), np.float64(dial)), tf.zeros(start.shape, "float64")
        opening = tf.constant(self._opening(grid[0][0], start))
        states = {level: [tf.constant(start), zero, opening] for level in levels}
        last_steps, taped = dict.fromkeys(levels, 0.0), list[tuple[int, Any]]()
        block_of = np.arange(len(grid)) * self.blocks // len(grid)
        lengths = np.bincount(block_of, [times[-1] - times[0] for times in grid], self.blocks)
        shifts = np.zeros((n // copies, self.blocks, motions)) if shifts is None else shifts
        pushes = tf.unstack(tf.constant(np.concatenate([shifts] * copies)), axis=1)
        summed, seen = [tf.zeros((n // copies, motions))] * self.blocks, []
        extras = self._extras(grid, noise, n // copies, copies, waits)
        for i, (times, block) in enumerate(zip(grid, block_of, strict=True)):
            nodes = times[:: min(len(times) - 1, PARTS // 2 ** levels[-1])]
            plan, merging = _plan(nodes, levels)
            fine = noise.fork(noise.step * 2**20 + i).normal(len(nodes) - 1, n // copies * motions)
            units = tf.reshape(tf.matmul(loudness * merging, fine), (-1, n // copies, motions))
            summed[block] += units[0] * ((times[-1] - times[0]) / lengths[block]) ** 0.5
            units = tf.unstack(tf.tile(units[1:], (1, copies, 1)) if copies > 1 else units[1:])
            for (level, t, end, _), unit, own in zip(plan, units, extras(nodes, plan), strict=True):
                step = end - t
                numbers = np.array([t, step, last_steps[level], (step / lengths[block]) ** 0.5])
                inputs = tf.constant(numbers), unit, pushes[block], dials, *states[level], *own
                *states[level], x, y, z, weight = self._advance(*inputs)
                last_steps[level] = step
                taped += [(level, inputs)] * slopes
                if watch and level == levels[-1]:
                    seen.append((np.full(y.shape, t), x, y, z, weight))
        columns = np.stack([state[2].numpy() for state in states.values()], 2).swapaxes(0, 1)
        tally = Tally(*columns[: Walker.columns])
        carried, nothing = np.exp(tally.log_discount), np.zeros_like(tally.hedge)
        ends = [self._closing(grid[-1][-1], state[0]) for state in states.values()]
        walk = Walk(
            carried * np.hstack(ends) - tally.sources,
            tally.hedge,
            tally.residual,
            tally.other_residual,
            float(np.nanmean(tally.backward[: n // 2, -1]) / lengths.sum()),
            np.stack(summed, 1) + shifts,
            states[levels[-1]][0].numpy(),
            Points(*map(np.array, zip(*seen, strict=True))) if watch else None,
            nothing,
            nothing,
            carried,
            self._slopes(states, taped) if slopes else None,
        )
        return self._settled(walk, np.hstack(ends), columns)

    def _slopes(self, states: dict[int, list[tf.Tensor]], taped: list[Any]) -> np.ndarray:
        after = {}
        for level, (x, pull, packed) in states.items():
            g, slope = value_and_gradient(lambda t, x: self._payoff(x), x, x)
            discount = tf.exp(packed[:, :1])
            signs = np.array(Tally(0, 0, -1, -1, 0, 0, 0), float)
            after[level] = [
                discount * slope,
                0 * pull,
                signs + discount * g * np.eye(self.columns)[0],
            ]
        for level, inputs in reversed(taped):
            after[level] = self._retreat(*inputs, *after[level])
        return np.stack([slopes[0].numpy() for slopes in after.values()], 2)

    def _opening(self, t: float, start: np.ndarray) -> np.ndarray:
        return np.zeros((len(start), self.columns))

    def _extras(self, grid: Any, noise: Noise, n: int, copies: int, waits: bool) -> Extras:
        return lambda nodes, plan: [[] for _ in plan]

    def _closing(self, t: float, x: tf.Tensor) -> np.ndarray:
        return self._payoff(x).numpy()

    def _settled(self, walk: Walk, ends: np.ndarray, columns: np.ndarray) -> Walk:
        return walk


def _plan(nodes: np.ndarray, levels: range) -> tuple[list[Step], np.ndarray]:
    """Each level's steps between the finest `nodes`, and a matrix that merges their unit noise.

    Its first row is for the whole span.
    """
    fine, plan = np.diff(nodes), []
    rows = [np.sqrt(fine / fine.sum())]
    for level in levels:
        size = min(len(fine), 2 ** (levels[-1] - level))
        for first in range(0, len(fine), size):
            part = np.where(np.arange(len(fine)) // size == first // size, fine, 0)
            plan.append(Step(level, nodes[first], nodes[first + size], slice(first, first + size)))
            rows.append(np.sqrt(part / part.sum()))
    return plan, np.array(rows, np.float32)
