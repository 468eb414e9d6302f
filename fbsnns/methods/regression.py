"""Regression of u on the rest of each path, for payoffs with kinks or jumps.

It takes no derivative of the payoff. The target is the path sum of `sums.sums_to_go`, in
which Z hedges the noise and steering makes errors in u count at second order only.
"""

import dataclasses
import math
from typing import Any, NamedTuple

import keras
import numpy as np
import tensorflow as tf

from fbsnns.analysis.analysis import Analysis
from fbsnns.backend.derivatives import value_and_gradient
from fbsnns.equation.wrapper import Continuation, Recording
from fbsnns.methods import layers
from fbsnns.methods.ansatz import Ansatz, Form
from fbsnns.methods.base import Loss, LossValue, Method
from fbsnns.methods.layers import SiluLayers
from fbsnns.methods.recipe import Recipe
from fbsnns.paths.grid import even_times
from fbsnns.paths.linearization import NATURAL, Curvature, Steering, mixed_changes
from fbsnns.paths.noise import Noise, at_x0
from fbsnns.paths.simulation import Paths, flat, simulate
from fbsnns.paths.step import Draws
from fbsnns.paths.sums import Stops, sums_to_go

GRID_POWER = 2.0  # Short steps near T, where a kink makes hedging hardest.
_NODES = 32  # So many breaks, and dates, are on every grid. More are met at random times.
_TRUST = 0.5  # At each date, the share of a path's future for which the network's value stands.
_SHARPNESS = 3.0  # Of the soft maximum and minimum, per standard deviation.
# With no payoff among its inputs, this form needs the states sooner than the others do.
_STATE_GAIN, _SQUARE_GAIN, _OUTPUT_GAIN = 0.05, 0.015, 0.1
_CHEAP_UP_TO = 15  # States.
# A stiff state is stepped exactly, but what it does to other states is not. Past this rate times
# the horizon, the grid is finer by the second number.
_STIFF, _FINER = 50, 8
_FEWEST_PATHS = 8  # One of them starts at x0.


class FreeForm(Form):
    """u = mean + scale · net(√(T − t), x) before T, and g(x) at T."""

    def layers(self, seed: int, **kwargs: Any) -> keras.layers.Layer:
        gains = [layers.TIME_GAIN, *[_STATE_GAIN] * self.dim, *[_SQUARE_GAIN] * self.dim]
        gains += [layers.FEATURE_GAIN] * 2 + [layers.TIME_FEATURE_GAIN] * self.time_features.count
        sizes = self.blueprint.recipe.width, self.blueprint.recipe.depth
        return SiluLayers(np.array(gains), 0, *sizes, seed, _OUTPUT_GAIN, **kwargs)

    def __call__(self, u: Ansatz, t: tf.Tensor, x: tf.Tensor) -> tf.Tensor:
        left = u.left(t)
        left = self.time_features.warp(tf.where(left <= 0, tf.ones_like(left), left))
        inputs = [layers.centred(tf.sqrt(left)), *u.features(x)]
        # Kinks often come from a best or a worst state, which sums of states describe badly.
        for sign in (1, -1) if u.own_layers else ():
            soft = tf.reduce_logsumexp(sign * _SHARPNESS * u.tamed(u.standard(x)), 1, keepdims=True)
            inputs.append((soft - math.log(self.dim)) / _SHARPNESS - 1)
        net = u.net(tf.concat([*inputs, *self.time_features(t)], 1), training=False)
        return u.ending_in_payoff(t, x, u.g_mean + u.u_scale * net + u.own_correction(t, x))


class RegressionBatch(NamedTuple):
    times: tf.Tensor
    start: tf.Tensor
    draws: Draws
    change: tf.Tensor  # Of each path's drift.


class RegressionLoss(Loss[RegressionBatch]):
    @property
    def _holds_dates(self) -> bool:
        return len(self.grid.dates) <= _NODES

    def draw(self, noise: Noise) -> RegressionBatch:
        equation, n, steps = self.equation, self.paths, self.recipe.time_steps
        inner = tf.range(1, steps, dtype=noise.dtype)[:, None, None] + noise.uniform(n, 1) - 0.5
        ends = tf.zeros((1, n, 1), noise.dtype)
        position = tf.concat([ends, inner / steps, ends + 1], 0)
        times = self.grid.with_breaks(self.grid.times(1 - (1 - position) ** GRID_POWER), _NODES)[0]
        times = self.grid.with_dates(times) if self._holds_dates else times
        steps = times.shape[0] - 1
        normal = noise.normal(steps, n, equation.diffusion.motions)
        start, change = self.starts(noise), mixed_changes(noise.uniform(n, 1))
        draws = Draws(normal, self.scheme.draw(lambda: noise.uniform(steps, n)))
        return RegressionBatch(times, start, draws, change)

    def adopt(self, increments: tf.Tensor, noise: Noise) -> RegressionBatch:
        steps, n, _ = increments.shape
        return RegressionBatch(
            even_times(self.equation.horizon, steps, n, noise.dtype),
            at_x0(self.equation, n, noise.dtype),
            Draws(increments, self.scheme.draw(lambda: noise.uniform(steps, n))),
            NATURAL * tf.ones((n, 1), noise.dtype),
        )

    def __call__(self, batch: RegressionBatch) -> LossValue:
        u, times, field = self.u, batch.times, Recording(self.u.continuation)
        steering = Steering(batch.change, u.x_scale)
        paths = simulate(
            self.scheme,
            u.continuation_value,
            times,
            batch.start,
            batch.draws,
            steering,
            Curvature.ALONG_GRADIENT,
        )
        y, z = value_and_gradient(field, flat(times[:-1]), flat(paths.x[:-1]))
        on_date = self.grid.is_date(times[1:]) if self._holds_dates else False
        # The gradient flows through the hedge too, which trains Du as well as u.
        z, payoff = tf.reshape(z, paths.z.shape), self.equation.final_value(paths.x[-1])
        if self.equation.endless:  # The paths go on.
            payoff = tf.stop_gradient(u(times[-1], paths.x[-1]))
        target = sums_to_go(paths, z, payoff, on_date, self._stops(paths, field.first))
        misses = (y - flat(target)) / u.u_scale
        if self.grid.instants:  # The continuation value is not u before a date's events.
            misses *= tf.cast(flat(times[1:] > times[:-1]), y.dtype)
        loss = tf.reduce_mean(misses**2)
        return LossValue(loss, loss)

    def _stops(self, paths: Paths, continuation: Continuation) -> Stops | None:
        """A date that is not on the grid counts at the first node after it."""
        choice, t = self.equation.choice, paths.t[:-1]
        if not choice:
            return None
        offer = choice.offer(flat(t), flat(paths.x[:-1]), continuation)
        taken, reward, value = (
            tf.reshape(tf.stop_gradient(part), t.shape)[1:]
            for part in (offer.taken, offer.reward, offer.continuation)
        )
        trust = _TRUST if self._holds_dates and any(self.grid.dates) else 0.0
        share = tf.where(taken, tf.ones_like(value), trust + 0 * t[1:])
        is_open = tf.cast(choice.falls_in(t[:-1], t[1:]), t.dtype)
        return Stops(is_open * share, tf.where(taken, reward, value))


class Regression(Method):
    defaults = Recipe("auto", "regression", 32, 3, 32, 24, 8000, rate=2e-2)
    form: type[Form] = FreeForm
    loss = RegressionLoss

    def plan(self, analysis: Analysis, effort: float) -> Recipe:
        recipe = self.defaults.scaled(effort, analysis.equation.dim, _CHEAP_UP_TO)
        finer = analysis.scheme.refinement
        if analysis.stiffness > _STIFF and analysis.equation.states > 1:
            finer = max(finer, _FINER)
        paths = max(_FEWEST_PATHS, recipe.paths // finer)
        return dataclasses.replace(recipe, time_steps=recipe.time_steps * finer, paths=paths)
