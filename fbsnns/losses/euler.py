"""The paper's loss: equations (5) and (6) of Raissi, arXiv 1804.07010.

Pick it to reproduce the paper. Squaring a noisy one-step residual penalises curvature, so
its minimiser is a flattened u, however long it trains.
"""

import tensorflow as tf

from fbsnns.derivatives import Jet, dot, finite_or_zero, value_and_gradient
from fbsnns.losses.base import Loss
from fbsnns.noise import Noise, at_x0
from fbsnns.paths import grid

_ROWS = 1000  # In one pass of the network. Both smaller and larger passes are slower on a CPU.


class EulerLoss(Loss):
    summed = True
    fusable = False  # XLA's sine is slower on a CPU, and the unrolled loop compiles slowly.

    def draw(self, noise: Noise) -> tuple[tf.Tensor, ...]:
        problem, steps = self.problem, self.recipe.time_steps
        increments = noise.normal(steps, self.paths, problem.diffusion.motions)
        signs = noise.signs(steps, self.paths, problem.dim)
        return noise.starts(problem, self.paths), increments, signs

    def adopt(self, increments: tf.Tensor, noise: Noise) -> tuple[tf.Tensor, ...]:
        steps, paths, _ = increments.shape
        signs = tf.tile(noise.signs(steps, 1, self.problem.dim), (1, paths, 1))
        return at_x0(self.problem, paths, noise.dtype), increments, signs

    def __call__(self, *batch: tf.Tensor) -> tuple[tf.Tensor, tf.Tensor]:
        x, increments, signs = batch
        problem, (steps, paths, _) = self.problem, increments.shape
        times = tf.unstack(grid(problem.horizon, steps, paths, x.dtype))
        step = problem.horizon / steps
        moves = tf.unstack(increments * step**0.5)
        coupled = {"y", "z"} & (problem._drift_reads | problem.diffusion.reads)
        known = None if coupled else self._along_whole_paths(times, x, moves)
        y, z = known[0] if known else value_and_gradient(self.u, times[0], x)
        squares = []
        for n, increment in enumerate(moves):
            gamma = None
            if problem.hessian:
                gamma = Jet(self.u, times[n], x).trainable_hessian(problem.hessian, signs[n])
            drift, generator = problem._coefficients(times[n], x, y, z, gamma)
            kick = problem.diffusion(times[n], x, y)(increment)
            predicted = y + generator * step + dot(z, kick)
            x = x + drift * step + kick
            y, z = known[n + 1] if known else value_and_gradient(self.u, times[n + 1], x)
            squares.append(tf.reduce_sum((y - predicted) ** 2))
        g, slope = value_and_gradient(lambda t, x: problem.terminal(x), times[-1], x)
        squares.append(tf.reduce_sum((y - g) ** 2))
        if self.recipe.terminal_gradient:
            squares.append(tf.reduce_sum((z - finite_or_zero(slope)) ** 2))
        loss = tf.add_n(squares)
        return loss, loss

    def _along_whole_paths(
        self, times: list[tf.Tensor], x: tf.Tensor, moves: list[tf.Tensor]
    ) -> list[tuple[tf.Tensor, tf.Tensor]]:
        """Y and Z at every time. X reads neither, so many times can share a pass of the network."""
        problem, states = self.problem, [x]
        step, no_y, no_z = problem.horizon / len(moves), tf.zeros_like(times[0]), tf.zeros_like(x)
        for t, move in zip(times, moves, strict=False):
            x = x + problem._drift(t, x, no_y, no_z) * step + problem.diffusion(t, x, no_y)(move)
            states.append(x)
        size, fields = max(1, _ROWS // x.shape[0]), []
        for first in range(0, len(times), size):
            t, part = times[first : first + size], states[first : first + size]
            y, z = value_and_gradient(self.u, tf.concat(t, 0), tf.concat(part, 0))
            fields += list(zip(tf.split(y, len(t)), tf.split(z, len(t)), strict=True))
        return fields
