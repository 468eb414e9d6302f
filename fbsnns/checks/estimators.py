"""Second opinions on u(0, x0) from fresh paths, which need no reference.

Both estimators run on steered paths, where errors in the network count at second order only.
"""

import dataclasses
from collections.abc import Callable
from typing import Any

import numpy as np
import tensorflow as tf

from fbsnns.backend import compilation
from fbsnns.backend.derivatives import Jet
from fbsnns.equation.equation import Equation
from fbsnns.methods.ansatz import Ansatz
from fbsnns.methods.recipe import evaluation_work
from fbsnns.methods.regression import GRID_POWER
from fbsnns.methods.residual import scattered_times
from fbsnns.paths.linearization import STEERED, Steering
from fbsnns.paths.noise import Noise, Purpose, at_x0
from fbsnns.paths.residuals import residuals, signs_needed
from fbsnns.paths.stepping import Paths, discounts, flat, grid, path_sums, simulate, weak_order

_COARSE_STEPS = 16
_EARLY = 1.5  # Times crowd towards 0, where paths part fastest.
_WORK = 3e11  # Roughly, the multiplications that a check may spend at full effort.


@dataclasses.dataclass(frozen=True)
class Estimate:
    value: float
    standard_error: float
    step_bias: float  # An allowance for the time grid.
    misfit: float  # The RMS error of u along paths, or more.
    paths: Paths  # One batch, to look at.


@dataclasses.dataclass(frozen=True)
class Estimator:
    equation: Equation
    u: Ansatz
    seed: int
    effort: float
    refinement: int
    xla: bool

    def from_residuals(self, y0: float) -> Estimate:
        """y0 plus the mean integral of the PDE's residual. It needs a smooth payoff.

        The integrand is as small as the network's error, and so are its noise and step bias.
        """
        equation, u, steps = self.equation, self.u, 2 * _COARSE_STEPS * self.refinement
        n = self._batch(steps)

        def run(increments: tf.Tensor, offset: tf.Tensor, signs: tf.Tensor) -> Any:
            times, weights = scattered_times(equation.horizon, steps, offset, _EARLY)
            paths = self._simulate(times, increments, steered=True)
            jet = Jet(u, flat(times[1:-1]), flat(paths.x[1:-1]))
            pair = residuals(equation, jet, signs, u.x_scale)
            weights *= discounts(paths)[1:-1]
            first, second = (tf.reduce_sum(weights * tf.reshape(r, weights.shape), 0) for r in pair)
            return tf.concat([(first + second) / 2, first * second], 1), paths

        def draw(noise: Noise) -> tuple[tf.Tensor, ...]:
            increments = noise.normal(steps + 1, n, equation.diffusion.motions)
            return (
                increments,
                noise.uniform(n, 1),
                noise.signs(3, steps * n, signs_needed(equation)),
            )

        # Past a fraction of the correction itself, more paths do not tighten the bound.
        rows, paths = self._repeat(
            run, draw, 20 * steps * n, lambda mean: max(0.05 * abs(mean), 1e-7 * abs(y0))
        )
        mean, error = _mean_and_error(rows[:, 0])
        misfit = abs(rows[:, 1].mean()) ** 0.5
        estimate = Estimate(y0 + mean, error, 0.2 * abs(mean) + 0.02 * misfit, misfit, paths)
        return self.from_path_sums() if _contradicts(equation, estimate) else estimate

    def from_path_sums(self, steered: bool = True) -> Estimate:
        """The mean path sum, extrapolated from two time grids on the same noise.

        Unsteered, on a control problem, it is the cost of the learned policy.
        """
        equation, steps = self.equation, 2 * _COARSE_STEPS * self.refinement
        if not steered or weak_order(equation) == 1 or "z" in equation.drift_reads:
            steps *= 2
        n = self._batch(steps)
        position = 1 - np.linspace(1, 0, steps + 1) ** GRID_POWER
        lengths = np.diff(position).reshape(-1, 2, 1, 1)
        shares = np.sqrt(lengths / lengths.sum(1, keepdims=True))

        def run(increments: tf.Tensor) -> Any:
            times = grid(equation.horizon, steps, n, self.u.dtype, GRID_POWER)
            paths = self._simulate(times, increments, steered)
            merged = tf.reduce_sum(tf.reshape(increments, (steps // 2, 2, n, -1)) * shares, 1)
            fine = path_sums(equation, paths)[0]
            coarse = path_sums(equation, self._simulate(times[::2], merged, steered))[0]
            shift = (fine - coarse) / (2 ** weak_order(equation) - 1)
            return tf.concat([fine + shift, shift], 1), paths

        def draw(noise: Noise) -> tuple[tf.Tensor, ...]:
            return (noise.normal(steps, n, equation.diffusion.motions),)

        target = 2e-4 / self.effort**0.5
        purpose = Purpose.CHECK if steered else Purpose.ROLLOUT
        rows, paths = self._repeat(run, draw, 1.5 * steps * n, lambda m: target * abs(m), purpose)
        mean, error = _mean_and_error(rows[:, 0])
        return Estimate(mean, error, 0.5 * abs(rows[:, 1].mean()), rows[:, 0].std(), paths)

    def _batch(self, steps: int) -> int:
        width = self.equation.dim ** (2 if self.equation.hessian == "full" else 1)
        return int(np.clip(2**20 // (steps * width), 16, 256))

    def _simulate(self, times: tf.Tensor, increments: tf.Tensor, steered: bool) -> Paths:
        dial = STEERED * tf.ones_like(times[0])
        start = at_x0(self.equation, times.shape[1], times.dtype)
        steering = Steering(dial, self.u.x_scale) if steered else None
        return simulate(self.equation, self.u, times, start, increments, steering)

    def _repeat(
        self,
        run: Callable[..., Any],
        draw: Callable[[Noise], tuple[tf.Tensor, ...]],
        evaluations: float,
        tolerance: Callable[[float], float],
        purpose: Purpose = Purpose.CHECK,
    ) -> tuple[np.ndarray, Paths]:
        """Batches of rows, until the first column's mean is precise or the work is spent."""
        run, each = (
            compilation.compiled(run, self.xla),
            evaluation_work(self.equation, self.u.count_params()),
        )
        most = max(4, int(_WORK * min(self.effort, 4) / (each * evaluations)))
        batches: list[np.ndarray] = []
        for step in range(most):
            rows, paths = run(*draw(Noise(self.seed, purpose, self.u.dtype, step)))
            batches.append(rows.numpy().astype(np.float64))
            if not np.isfinite(batches[-1]).all():
                break
            if step % 8 == 7:
                mean, error = _mean_and_error(np.concatenate(batches)[:, 0])
                if error <= tolerance(mean):
                    break
        return np.concatenate(batches), paths


def _mean_and_error(values: np.ndarray) -> tuple[float, float]:
    """The error grows by the largest single share, for a heavy tail hides from the deviation."""
    mean, n = values.mean(), len(values)
    return float(mean), float(values.std(ddof=1) / n**0.5 + np.abs(values - mean).max() / n)


def _contradicts(equation: Equation, estimate: Estimate) -> bool:
    """Whether plain path sums are far from the residual's estimate, as after an unseen kink."""
    sums = path_sums(equation, estimate.paths)[0].numpy()
    slack = 5 * sums.std() / len(sums) ** 0.5 + 0.05 * max(abs(estimate.value), sums.std())
    return bool(abs(sums.mean() - estimate.value) > slack)
