"""Regression of u on the rest of each path, for payoffs with kinks or jumps.

It takes no derivative of the payoff. The target is the path sum of `paths.path_sums`, in
which Z hedges the noise and steering makes errors in u count at second order only.
"""

import tensorflow as tf

from fbsnns.derivatives import value_and_gradient
from fbsnns.linearization import NATURAL, Steering
from fbsnns.losses.base import Loss
from fbsnns.noise import Noise, at_x0
from fbsnns.paths import flat, grid, mixed_dial, path_sums, simulate

GRID_POWER = 2.0  # Short steps near T, where a kink makes hedging hardest.


class RegressionLoss(Loss):
    def draw(self, noise: Noise) -> tuple[tf.Tensor, ...]:
        problem, n, steps = self.problem, self.paths, self.recipe.time_steps
        inner = tf.range(1, steps, dtype=noise.dtype)[:, None, None] + noise.uniform(n, 1) - 0.5
        ends = tf.zeros((1, n, 1), noise.dtype)
        position = tf.concat([ends, inner / steps, ends + 1], 0)
        times = problem.horizon * (1 - (1 - position) ** GRID_POWER)
        increments = noise.normal(steps, n, problem.diffusion.motions)
        return times, noise.starts(problem, n), increments, mixed_dial(noise.uniform(n, 1))

    def adopt(self, increments: tf.Tensor, noise: Noise) -> tuple[tf.Tensor, ...]:
        steps, n, _ = increments.shape
        times = grid(self.problem.horizon, steps, n, noise.dtype)
        dial = NATURAL * tf.ones((n, 1), noise.dtype)
        return times, at_x0(self.problem, n, noise.dtype), increments, dial

    def __call__(self, *batch: tf.Tensor) -> tuple[tf.Tensor, tf.Tensor]:
        times, start, increments, dial = batch
        u = self.u
        paths = simulate(self.problem, u, times, start, increments, Steering(dial, u.x_scale))
        y, z = value_and_gradient(u, flat(times[:-1]), flat(paths.x[:-1]))
        # The gradient flows through the hedge too, which trains Du as well as u.
        z = tf.reshape(z, paths.z.shape)
        target = path_sums(self.problem, paths, z)
        loss = tf.reduce_mean(((y - flat(target)) / u.u_scale) ** 2)
        return loss, loss
