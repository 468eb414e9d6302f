"""The PDE's residual at scattered points of paths, for smooth payoffs.

The product of two independent estimates of the residual has its square as their mean,
without the bias of squaring one (Seo, Lee and Lee, arXiv 2605.14643).
"""

import dataclasses
import math
from typing import Any

import keras
import numpy as np
import tensorflow as tf

from fbsnns.backend import compilation
from fbsnns.backend.derivatives import Jet
from fbsnns.equation.equation import Equation
from fbsnns.methods import networks
from fbsnns.methods.ansatz import Ansatz, Form
from fbsnns.methods.base import Loss, Method
from fbsnns.methods.blueprint import Blueprint
from fbsnns.methods.layers import SiluLayers
from fbsnns.methods.obstacle import Obstacle
from fbsnns.methods.recipe import Recipe
from fbsnns.paths import events
from fbsnns.paths.linearization import Steering
from fbsnns.paths.noise import Noise, at_x0
from fbsnns.paths.residuals import residuals
from fbsnns.paths.stepping import flat, grid, guide, mixed_dial, simulate
from fbsnns.paths.survey import Scales, Survey
from fbsnns.paths.terrain import terrain

_ROUND = 25
_HANDOVER = 0.3  # The share of training over which the policy gains its full strength.
MAX_STIFFNESS = 300  # Past it, the fast state's term drowns all others in a residual.
_GAIN = 0.3
_PICKS = 4  # Marks in each of a point's two estimates of the jumps' term.
_BREAKS = 16  # On the grid of the paths, which only choose the points.
_FAR = 8  # The mean square distance, in deviations, at which a point has half its weight.


class AnchoredForm(Form):
    """u = g(x) + h · scale · net(h, x, g(x)), where h is the share of the time that is left.

    Where u changes mostly just before T, h is stretched there, and g is scaled by exp(h net₂).
    """

    holds_payoff = True

    def __init__(self, blueprint: Blueprint, network: keras.Model | None) -> None:
        super().__init__(blueprint, network)
        self._feeds_payoff = networks.input_width(network) != self.inputs
        self.inputs += self._feeds_payoff
        self._axes = blueprint.scales.axes if blueprint.scales and network is None else None

    def layers(self, seed: int, **kwargs: Any) -> keras.layers.Layer:
        # The states start nearly switched off, and the output at u = g.
        gains = [0.7, *[0.02] * self.dim, *[0.006] * self.dim, 0.5, *[0.3] * self.clock.hands]
        gains += [] if self._axes is None else [0.006] * self.dim
        sizes, outputs = (
            (self.blueprint.recipe.width, self.blueprint.recipe.depth),
            1 + bool(self.clock.layer),
        )
        return SiluLayers(np.array(gains), self.dim, *sizes, seed, 0.0, outputs, **kwargs)

    def scale(self, scales: Scales) -> float:
        return scales.change

    def __call__(self, u: Ansatz, t: tf.Tensor, x: tf.Tensor) -> tf.Tensor:
        h, g = self.clock.warp(u.left(t)), self.blueprint.terminal(x)
        payoff = [u.tamed((g - u.g_mean) / u.g_scale)] * self._feeds_payoff
        states = u.contract.quieted(u.features(x)) if u.contract else u.features(x)
        inputs = [2 - 4 * h, *states, *payoff, *self.clock.features(t)]
        if self._axes is not None:
            inputs += u.features(x, self._axes)[1:]
        net = u.net(tf.concat(inputs, 1), training=False)
        if self.clock.layer:
            net, g = _GAIN * net[:, :1], g * tf.exp(_GAIN * self.clock.depth * h * net[:, 1:])
        return g + (h * u.u_scale * net + u.own_correction(t, x))


class ResidualLoss(Loss):
    """One set of paths feeds _ROUND steps, with a point of each path in each."""

    pointwise = True
    least_left = 0.0  # The share of the horizon before T that gets no points.

    def __init__(
        self, equation: Equation, u: Ansatz, recipe: Recipe, paths: int, xla: bool
    ) -> None:
        super().__init__(equation, u, recipe, paths, xla)

        def local(value: tf.Tensor) -> tf.Variable:
            return tf.Variable(
                value,
                trainable=False,
                synchronization=tf.VariableSynchronization.ON_READ,
                aggregation=tf.VariableAggregation.ONLY_FIRST_REPLICA,
            )

        self._pool = local(tf.zeros((_ROUND * paths, equation.dim + 1), u.dtype))
        self._signs = max(equation.dim * bool(equation.hessian), equation.diffusion.motions)
        self._sets = 2 + bool(equation.hessian)
        self._round = local(tf.constant(-1, tf.int64))
        self._points = compilation.compiled(self._simulate, xla)

    def new_epoch(self) -> None:
        self._round.assign(-1)

    def _simulate(self, *random: tf.Tensor) -> tf.Tensor:
        start, increments, offset, dial, *luck = random
        steps, n = self.recipe.time_steps, self.paths
        # Each path's times are shifted by its own offset, so that together they cover [0, T].
        position = (tf.range(steps, dtype=offset.dtype)[:, None, None] + offset) / steps
        times = self.timeline.times(tf.concat([0 * position[:1], position], 0))[0]
        times, places = self.timeline.with_breaks(times, _BREAKS)
        steering = Steering(dial, self.u.x_scale)
        u = guide(self.equation, self.u.waiting, steered=True)
        paths = simulate(self.equation, u, times, start, increments, steering, tuple(luck))
        # Each path keeps its own evenly spaced choice of times.
        share = np.arange(_ROUND)[:, None] + (np.arange(n) * 0.618034 + 0.5) % 1
        chosen = (1 + (share * steps / _ROUND).astype(int)) * n + np.arange(n)
        rows = tf.gather(tf.reshape(places * n + np.arange(n), (-1,)), chosen.ravel())
        return tf.gather(flat(tf.concat([paths.t, paths.x], -1)), rows)

    def draw(self, noise: Noise) -> tuple[tf.Tensor, ...]:
        equation, n, steps = self.equation, self.paths, self.recipe.time_steps
        step = tf.cast(noise.step, tf.int64)
        done = tf.cast(step // _ROUND * _ROUND, noise.dtype)
        trust = tf.minimum(done / (_HANDOVER * self.recipe.steps), 1)

        def refill() -> None:
            fresh = noise.fork(step // _ROUND)
            increments = fresh.normal(
                steps + self.timeline.brackets(_BREAKS).size, n, equation.diffusion.motions
            )
            increments *= self.loudness()
            # An untrained policy can trap all paths in one spot, so it takes over by degrees.
            dial = mixed_dial(fresh.uniform(n, 1)) * trust
            start, offset = fresh.starts(equation, n), fresh.uniform(n, 1)
            luck = events.luck(equation, fresh, increments.shape[0], n, boosted=True)
            self._pool.assign(self._points(start, increments, offset, dial, *luck))
            self._round.assign(step // _ROUND)

        tf.cond(self._round != step // _ROUND, refill, lambda: None)
        path = np.arange(n)
        points = tf.gather(self._pool, (step + path) % _ROUND * n + path)
        if layer := self.u.form.clock.layer:
            # u is learned from T backwards, or early times settle on whatever is easiest.
            left = (equation.horizon - points[:, :1]) * (layer / 20) ** (1 - trust)
            points = tf.concat([equation.horizon - left, points[:, 1:]], 1)
        batch = points, noise.signs(self._sets, n, self._signs), *self._picks(noise, n)
        if self.recipe.first_ease == 1:
            return batch
        # A strong term in Z gives the residual false minima near u = g, so it starts weak.
        return *batch, self.recipe.first_ease ** (1 - trust)

    def adopt(self, increments: tf.Tensor, noise: Noise) -> tuple[tf.Tensor, ...]:
        equation, (steps, n, _) = self.equation, increments.shape
        times = grid(equation.horizon, steps, n, noise.dtype)
        start, luck = at_x0(equation, n, noise.dtype), events.luck(equation, noise, steps, n, False)
        paths = simulate(equation, self.u.waiting, times, start, increments, None, luck)
        signs = tf.repeat(noise.signs(self._sets, steps, self._signs), n, axis=1)
        return (
            flat(tf.concat([times[:-1], paths.x[:-1]], -1)),
            signs,
            *self._picks(noise, steps * n),
        )

    def _picks(self, noise: Noise, n: int) -> list[tf.Tensor]:
        bank = terrain(self.equation).bank
        return [tf.stack([bank.spread(noise.uniform(n), _PICKS) for _ in "ab"])] if bank else []

    def loudness(self) -> np.ndarray | float:
        """A factor (paths, 1) on each path's noise."""
        return 1.0

    def weight(self, t: tf.Tensor) -> tf.Tensor | float:
        return 1.0

    def _distance(self, x: tf.Tensor) -> tf.Tensor:
        return tf.reduce_mean(self.u.standard(x) ** 2, -1, keepdims=True) / _FAR

    def _landed(self, t: tf.Tensor, x: tf.Tensor) -> tf.Tensor:
        """u after a jump. Far out few points hold it, so it must not be bent to suit the rest."""
        value = self.u.waiting(t, x)
        return tf.where(self._distance(x) > 0.5, tf.stop_gradient(value), value)

    def __call__(self, *batch: tf.Tensor) -> tuple[tf.Tensor, tf.Tensor]:
        points, signs, *ease = batch
        equation, u, t, x = self.equation, self.u, points[:, :1], points[:, 1:]
        picks = ease.pop(0) if equation.jumps else None
        t = tf.minimum(t, equation.horizon * (1 - self.least_left * (u.form.clock.layer or 1)))
        obstacle = Obstacle(u, t) if u.contract else None
        t = obstacle.t if obstacle else t
        # Rare far points of heavy-tailed paths would otherwise own the gradient.
        jet, gamma, far = Jet(obstacle or u, t, x), None, 1 + self._distance(x)
        far = tf.sqrt(far) if equation.jumps else far  # But a jump reads u out there.
        timing = obstacle.weight(x, self.weight(t)) if obstacle else self.weight(t)
        weight = self.timeline.pace(t) * timing / u.u_scale / far
        if equation.hessian:
            gamma = jet.trainable_hessian(equation.hessian, signs[2, :, : equation.dim] * u.x_scale)
        pair, gains = tf.unstack(signs[:2, :, : equation.diffusion.motions]), None
        if equation.jumps:
            gains = equation.jumps.rate(t, x) * events.gains(
                equation, self._landed, t, x, jet.y, picks
            )

        def misses(*ease: tf.Tensor) -> list[tf.Tensor]:
            own = residuals(equation, jet, pair, gamma, *ease)
            both = [weight * part for part in (own if gains is None else tf.unstack(gains + own))]
            return obstacle.misses(both, far) if obstacle else both

        first, second = misses(*ease)
        # The log is of the true equation, so that no callback takes an eased epoch for the best.
        true = misses() if ease else (first, second)
        loss = tf.reduce_mean(first * second)
        return loss + obstacle.rule_loss if obstacle else loss, tf.reduce_mean(sum(true) ** 2) / 4


class Residual(Method):
    defaults = Recipe("auto", "residual", 48, 3, 128, 25, 5000, rate=1e-2)
    form: type[Form] = AnchoredForm
    loss: type[Loss] = ResidualLoss

    def suits(self, survey: Survey) -> bool:
        return survey.payoff.smooth and survey.takes_residual and survey.stiffness <= MAX_STIFFNESS

    def plan(self, equation: Equation, survey: Survey, effort: float) -> Recipe:
        recipe = self.defaults.scaled(effort, equation.dim, 30 if equation.hessian else 1000)
        haste = min(3, max(1, effort ** (-1 / 3)))  # A short run has as far to go, in fewer steps.
        return dataclasses.replace(
            recipe,
            time_steps=recipe.time_steps * survey.refinement,
            rate=recipe.rate * haste,
            first_ease=1 / survey.refinement,
        )

    def points_a_step(self, recipe: Recipe) -> int:
        return 15 * recipe.paths

    def numbers_a_point(self, equation: Equation) -> int:
        return 8 * equation.dim + equation.diffusion.motions

    def eased_steps(self, blueprint: Blueprint) -> int:
        recipe, layer = blueprint.recipe, blueprint.clock and blueprint.clock.layer
        rounds = math.ceil(_HANDOVER * recipe.steps / _ROUND)
        return rounds * _ROUND if recipe.first_ease < 1 or layer else 0

    def estimates_by_residual(self, survey: Survey) -> bool:
        return survey.payoff.smooth and survey.takes_residual
