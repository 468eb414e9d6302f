"""Fresh paths on several nested time grids at once, with sums along them.

States and sums are float64, whatever the network is. One compiled step serves every grid.
"""

from typing import Any, NamedTuple

import numpy as np
import tensorflow as tf

from fbsnns.backend import compilation
from fbsnns.backend.derivatives import dot
from fbsnns.equation.equation import Equation
from fbsnns.methods.ansatz import Ansatz
from fbsnns.paths.linearization import Steering
from fbsnns.paths.noise import Noise, signs_of
from fbsnns.paths.residuals import residuals
from fbsnns.paths.stepping import Position, advance
from fbsnns.paths.terrain import terrain

LEVELS = 4
PARTS = 2 ** (LEVELS - 1)
_WATCHED = 64  # Paths of a batch whose points are kept.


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


class Walker:
    def __init__(self, equation: Equation, u: Ansatz, with_residuals: bool, xla: bool) -> None:
        self.equation, self.u, self.with_residuals = equation, u, with_residuals
        # Where states soon forget their noise, only the last of it can cause a rare event.
        self.blocks = 4 if terrain(equation).rates.any() and equation.diffusion.motions <= 8 else 1
        self._reach = u.x_scale.numpy().astype(np.float64)
        self._advance = compilation.compiled(self._step, xla)
        self._payoff = compilation.as_graph(equation.terminal)

    def field(self, t: tf.Tensor, x: tf.Tensor) -> tf.Tensor:
        return tf.cast(self.u(tf.cast(t, self.u.dtype), tf.cast(x, self.u.dtype)), x.dtype)

    def _step(self, *tensors: tf.Tensor) -> list[tf.Tensor]:
        numbers, raw, shift, dial, predicted, pull, packed = tensors
        t, step, last_step, push = (tf.zeros_like(dial) + number for number in tf.unstack(numbers))
        old, raw = Tally(*tf.split(packed, len(Tally._fields), 1)), tf.cast(raw, t.dtype)
        position, steering = Position(predicted, pull, last_step), Steering(dial, self._reach)
        move = advance(self.equation, self.field, t, step, position, raw + push * shift, steering)
        node, pair = move.node, (0 * t, 0 * t)
        if self.with_residuals:
            # The state does not depend on this step's noise, so that can give the signs.
            signs = signs_of(raw), 2 * tf.math.floormod(tf.floor(1024 * raw), 2) - 1
            pair = residuals(self.equation, node.jet, signs, gamma=node.gamma)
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
        seen = [value[:_WATCHED] for value in (predicted, node.y, node.z, discount * step)]
        return [ahead, move.position.pull, tf.concat(tally, 1), *seen]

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
    ) -> Walk:
        """Paths from `start` (n, d). With `copies`, its equal parts share their noise."""
        n, motions = len(start), self.equation.diffusion.motions
        dials, zero = tf.fill((n, 1), np.float64(dial)), tf.zeros(start.shape, "float64")
        empty = tf.zeros((n, len(Tally._fields)), "float64")
        states = {level: [tf.constant(start), zero, empty] for level in levels}
        last_steps = dict.fromkeys(levels, 0.0)
        block_of = np.arange(len(grid)) * self.blocks // len(grid)
        lengths = np.bincount(block_of, [times[-1] - times[0] for times in grid], self.blocks)
        shifts = np.zeros((n // copies, self.blocks, motions)) if shifts is None else shifts
        pushes = tf.unstack(tf.constant(np.concatenate([shifts] * copies)), axis=1)
        summed, seen = [tf.zeros((n // copies, motions))] * self.blocks, []
        for i, (times, block) in enumerate(zip(grid, block_of, strict=True)):
            nodes = times[:: min(len(times) - 1, PARTS // 2 ** levels[-1])]
            plan, merging = _plan(nodes, levels)
            fine = noise.fork(noise.step * 2**20 + i).normal(len(nodes) - 1, n // copies * motions)
            units = tf.reshape(tf.matmul(loudness * merging, fine), (-1, n // copies, motions))
            summed[block] += units[0] * ((times[-1] - times[0]) / lengths[block]) ** 0.5
            units = tf.unstack(tf.tile(units[1:], (1, copies, 1)) if copies > 1 else units[1:])
            for (level, t, step), unit in zip(plan, units, strict=True):
                numbers = np.array([t, step, last_steps[level], (step / lengths[block]) ** 0.5])
                inputs = tf.constant(numbers), unit, pushes[block], dials, *states[level]
                *states[level], x, y, z, weight = self._advance(*inputs)
                last_steps[level] = step
                if watch and level == levels[-1]:
                    seen.append((np.full(y.shape, t), x, y, z, weight))
        tally = Tally(*np.stack([state[2].numpy() for state in states.values()], 2).swapaxes(0, 1))
        payoffs = np.hstack([self._payoff(state[0]).numpy() for state in states.values()])
        return Walk(
            np.exp(tally.log_discount) * payoffs - tally.sources,
            tally.hedge,
            tally.residual,
            tally.other_residual,
            float(np.nanmean(tally.backward[: n // 2, -1]) / lengths.sum()),
            np.stack(summed, 1) + shifts,
            states[levels[-1]][0].numpy(),
            Points(*map(np.array, zip(*seen, strict=True))) if watch else None,
        )


def _plan(nodes: np.ndarray, levels: range) -> tuple[list[tuple[int, float, float]], np.ndarray]:
    """Each level's steps between the finest `nodes`, and a matrix that merges their unit noise.

    Its first row is for the whole span.
    """
    fine, plan = np.diff(nodes), []
    rows = [np.sqrt(fine / fine.sum())]
    for level in levels:
        size = min(len(fine), 2 ** (levels[-1] - level))
        for first in range(0, len(fine), size):
            part = np.where(np.arange(len(fine)) // size == first // size, fine, 0)
            plan.append((level, nodes[first], nodes[first + size] - nodes[first]))
            rows.append(np.sqrt(part / part.sum()))
    return plan, np.array(rows, np.float32)
