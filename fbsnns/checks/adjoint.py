"""Du in many states at once, by differentiating each path's Feynman-Kac sum.

A difference along random signs has noise that grows as √d, and the derivative of a path has none of
that. But it is right only where no payment jumps.
"""

import numpy as np
import tensorflow as tf

from fbsnns.backend.compilation import Compiled
from fbsnns.backend.derivatives import ZERO, dot, value_and_gradient
from fbsnns.backend.replay import powers_as_products
from fbsnns.checks import work
from fbsnns.checks.driver import Driver, Layout
from fbsnns.checks.interval import GROUP, Interval, interval
from fbsnns.checks.sample import Sampler
from fbsnns.checks.schedule import Kind
from fbsnns.paths.diffusion import Interval as Span
from fbsnns.paths.diffusion import PathState
from fbsnns.paths.linearization import STEERED, Steering
from fbsnns.paths.step import Draws, take_step

_COST = 8  # Of a step with its hedge and its adjoint, in plain steps.


class Adjoint:
    def __init__(self, sampler: Sampler) -> None:
        self._sampler, self._graph = sampler, Compiled(self._step, False)

    @powers_as_products()
    def _step(
        self, span: Span, normal: tf.Tensor, state: PathState, value: tf.Tensor, slopes: PathState
    ) -> tuple[PathState, tf.Tensor, PathState]:
        """The next state. Given the sum from there and its `slopes`, also those from this one."""
        sampler = self._sampler
        steering = Steering(0 * value + STEERED, sampler.u.facts.x_scale.astype(float))
        field, length = sampler.simulate.read.field, span.end - span.t
        with tf.GradientTape(watch_accessed_variables=False) as tape:
            tape.watch(state)
            step = take_step(sampler.numerics.scheme, field, span, state, Draws(normal), steering)
            ahead = step.state._replace(step=tf.where(span.last, 0 * length, length))
            later = value + sum(
                dot(slope, each - tf.stop_gradient(each))
                for slope, each in zip(slopes, ahead, strict=True)
            )
            earned = tf.exp(-length * step.point.discount_rate) * later
            earned -= length * step.point.source + step.transition.hedge
        return ahead, earned, tape.gradient(earned, state, unconnected_gradients=ZERO)

    def _batch(self, t: float, x: np.ndarray, driver: Driver) -> np.ndarray:
        """The slopes (groups, 5, d) of the sums along one batch."""
        sampler, rows = self._sampler, len(driver.layout.path)
        steps = sampler.schedule(np.full(rows, t), driver, False)
        state, taped = PathState.at(tf.constant(np.tile(x, (rows, 1)))), []
        nothing = tf.nest.map_structure(tf.zeros_like, state)
        for cut in sampler.simulate.walk.cuts(steps, state.x.numpy()):
            own = steps.part(cut)
            normal = driver.draws(cut.start, own, sampler.equation.diffusion.motions, ()).normal
            for i, kind in enumerate(own.kind):
                fields = own.t[i, :, None], own.end[i, :, None], kind >= Kind.LAST_HALF, False
                span = Span(*map(tf.constant, fields))
                taped.append((span, normal[i], state))
                state = self._graph(*taped[-1], nothing.step, nothing)[0]
        payoff = sampler.equation.final_value
        value, slope = value_and_gradient(lambda t, x: payoff(x), state.x, state.x)
        slopes = nothing._replace(x=slope)
        for inputs in reversed(taped):
            _, value, slopes = self._graph(*inputs, value, slopes)
        paths, twins = np.split(slopes.x.numpy(), [sampler.paths])
        return np.concatenate([paths.reshape(-1, GROUP, len(x)), twins[:, None]], 1)

    def slopes(self, t: float, x: np.ndarray, goals: np.ndarray, allowed: float) -> Interval:
        """Du (d,), until each entry's bound is within its goal, or the `allowed` work is spent."""
        sampler, found = self._sampler, np.zeros((0, GROUP + 1, len(x)), np.float32)
        path = np.append(np.arange(sampler.paths), np.arange(0, sampler.paths, GROUP))
        layout = Layout(path, np.arange(len(path)) >= sampler.paths)
        steps = 2 * sampler.strata(t) * sampler.refinement * (GROUP + 1)
        each = _COST * steps * work.step_cost(sampler.equation, sampler.u, True)
        while True:
            drivers = [sampler.driver(layout) for _ in range(max(2, len(found) // sampler.groups))]
            batches = sampler.side_by_side(lambda own: self._batch(t, x, own), drivers)
            found = np.concatenate([found, *batches], dtype=np.float32)
            estimate = interval(found, np.ones((len(found), GROUP)))
            excess = np.max(estimate.bound / goals)
            # The bound falls as the root of the work. Twice the goal would still be of use.
            if not excess > 1 or max(2, excess**2 / 4) * each * len(found) > allowed:
                return estimate
