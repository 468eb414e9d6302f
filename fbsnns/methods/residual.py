"""The PDE's residual at scattered points of paths, for smooth payoffs.

The product of two independent estimates of the residual has its square as their mean,
without the bias of squaring one (Seo, Lee and Lee, arXiv 2605.14643).
"""

import dataclasses
import math
from typing import Any, NamedTuple

import keras
import numpy as np
import tensorflow as tf

from fbsnns.analysis.analysis import Analysis
from fbsnns.analysis.scales import Scales
from fbsnns.backend import compilation
from fbsnns.backend.derivatives import Jet
from fbsnns.equation.equation import Equation
from fbsnns.equation.wrapper import Continuation
from fbsnns.methods import layers, networks
from fbsnns.methods.ansatz import Ansatz, Form
from fbsnns.methods.base import Loss, LossValue, Method
from fbsnns.methods.blueprint import Blueprint
from fbsnns.methods.layers import SiluLayers
from fbsnns.methods.recipe import Recipe
from fbsnns.paths.grid import even_times
from fbsnns.paths.linearization import Steering, mixed_changes
from fbsnns.paths.noise import Noise, at_x0
from fbsnns.paths.residuals import residuals
from fbsnns.paths.simulation import flat, guide, simulate
from fbsnns.paths.step import Draws

_ROUND = 25  # Steps that one set of paths feeds: one for each of a path's times.
_HANDOVER = 0.3  # The share of training over which the policy gains its full strength.
MAX_STIFFNESS = 300  # Past it, the fast state's term drowns all others in a residual.
_GAIN = 0.3  # Where time is stretched, an output has that much further to act.
_NODES = 4  # In each of a point's two estimates of an event's term.
_BREAKS = 16  # On the grid of the paths, which only choose the points.
_FAR = 8  # The mean square distance, in deviations, at which a point has half its weight.
_FIRST_SHARE = 1 / 20  # Of a layer before T, to which the first points are confined.
_GOLDEN = 0.618034  # Staggers the paths' times as evenly as can be.
CHEAP_HESSIAN, _CHEAP_GRADIENT = (
    30,
    1000,
)  # The states up to which a step is cheap, with Γ and without.
_MOST_HASTE = 3  # On the rate of a short run. More makes it unstable.
_PASSES = 15  # Through the network, for one residual and its gradient.


class AnchoredForm(Form):
    """u = g(x) + h · scale · net(h, x, g(x)), where h is the share of the time that is left.

    Where u changes mostly just before T, h is stretched there, and g is scaled by exp(h net₂).
    """

    holds_payoff = True

    def __init__(self, blueprint: Blueprint, network: keras.Model | None) -> None:
        super().__init__(blueprint, network)
        self._feeds_payoff = networks.input_width(network) != self.inputs
        if self._feeds_payoff:
            self.inputs += 1
        self._axes = blueprint.scales.axes if blueprint.scales and network is None else None

    def layers(self, seed: int, **kwargs: Any) -> keras.layers.Layer:
        gains = [*layers.first_gains(self.dim), layers.FEATURE_GAIN]
        gains += [layers.TIME_FEATURE_GAIN] * self.time_features.count
        gains += [] if self._axes is None else [layers.SQUARE_GAIN] * self.dim
        sizes = self.blueprint.recipe.width, self.blueprint.recipe.depth
        outputs = 2 if self.time_features.layer else 1
        # The last layer starts at zero, and so u at g.
        return SiluLayers(np.array(gains), self.dim, *sizes, seed, 0.0, outputs, **kwargs)

    def scale(self, scales: Scales) -> float:
        return scales.change

    def __call__(self, u: Ansatz, t: tf.Tensor, x: tf.Tensor) -> tf.Tensor:
        h, g = self.time_features.warp(u.left(t)), self.blueprint.terminal(x)
        payoff = [u.tamed((g - u.g_mean) / u.g_scale)] if self._feeds_payoff else []
        states = u.wrapping.quieted(u.features(x))
        inputs = [layers.centred(h), *states, *payoff, *self.time_features(t)]
        if self._axes is not None:
            inputs += u.features(x, self._axes)[1:]
        net = u.net(tf.concat(inputs, 1), training=False)
        if self.time_features.layer:
            net, g = (
                _GAIN * net[:, :1],
                g * tf.exp(_GAIN * self.time_features.depth * h * net[:, 1:]),
            )
        return g + (h * u.u_scale * net + u.own_correction(t, x))


class ResidualBatch(NamedTuple):
    points: tf.Tensor  # (n, 1 + d): t, then x.
    signs: tf.Tensor  # (sets, n, ·): two for the trace, and one for the gradient of Γ.
    quadratures: tuple[tf.Tensor | None, ...]  # One for each event.
    homotopy: tf.Tensor | None = None  # The strength of what is nonlinear in Z, if it is not 1.


class ResidualLoss(Loss[ResidualBatch]):
    """One set of paths feeds _ROUND steps, with a point of each path in each."""

    pointwise = True
    least_left = 0.0  # The share of the horizon before T that gets no points.

    def __init__(
        self, analysis: Analysis, u: Ansatz, recipe: Recipe, paths: int, xla: bool
    ) -> None:
        super().__init__(analysis, u, recipe, paths, xla)
        equation = self.equation

        def local(value: tf.Tensor) -> tf.Variable:
            return tf.Variable(
                value,
                trainable=False,
                synchronization=tf.VariableSynchronization.ON_READ,
                aggregation=tf.VariableAggregation.ONLY_FIRST_REPLICA,
            )

        self._pool = local(tf.zeros((_ROUND * paths, equation.dim + 1), u.dtype))
        self._signs = max(equation.dim if equation.hessian else 0, equation.diffusion.motions)
        self._sets = 3 if equation.hessian else 2
        self._round = local(tf.constant(-1, tf.int64))
        self._points = compilation.compiled(self._simulate, xla)

    def new_epoch(self) -> None:
        self._round.assign(-1)

    def _simulate(
        self, start: tf.Tensor, draws: Draws, offset: tf.Tensor, change: tf.Tensor
    ) -> tf.Tensor:
        steps, n = self.recipe.time_steps, self.paths
        # Each path's times are shifted by its own offset, so that together they cover [0, T].
        position = (tf.range(steps, dtype=offset.dtype)[:, None, None] + offset) / steps
        times = self.grid.times(tf.concat([0 * position[:1], position], 0))
        times, places = self.grid.with_breaks(times, _BREAKS)
        u = guide(self.equation, self.u.continuation_value, steered=True)
        paths = simulate(self.scheme, u, times, start, draws, Steering(change, self.u.x_scale))
        # Each path keeps its own evenly spaced choice of times.
        share = np.arange(_ROUND)[:, None] + (np.arange(n) * _GOLDEN + 0.5) % 1
        chosen = (1 + (share * steps / _ROUND).astype(int)) * n + np.arange(n)
        rows = tf.gather(tf.reshape(places * n + np.arange(n), (-1,)), chosen.ravel())
        return tf.gather(flat(tf.concat([paths.t, paths.x], -1)), rows)

    def draw(self, noise: Noise) -> ResidualBatch:
        equation, n = self.equation, self.paths
        steps = self.recipe.time_steps + self.grid.brackets(_BREAKS).size
        step = tf.cast(noise.step, tf.int64)
        done = tf.cast(step // _ROUND * _ROUND, noise.dtype)
        trust = tf.minimum(done / (_HANDOVER * self.recipe.steps), 1)

        def refill() -> None:
            fresh = noise.fork(step // _ROUND)
            normal = fresh.normal(steps, n, equation.diffusion.motions) * self.volatility_factor()
            # An untrained policy can trap all paths in one spot, so it takes over by degrees.
            change = mixed_changes(fresh.uniform(n, 1)) * trust
            start, offset = self.starts(fresh), fresh.uniform(n, 1)
            draws = Draws(normal, self.scheme.draw(lambda: fresh.uniform(steps, n), True))
            self._pool.assign(self._points(start, draws, offset, change))
            self._round.assign(step // _ROUND)

        tf.cond(self._round != step // _ROUND, refill, lambda: None)
        path = np.arange(n)
        points = tf.gather(self._pool, (step + path) % _ROUND * n + path)
        if layer := self.u.form.time_features.layer:
            # u is learned from T backwards, or early times settle on whatever is easiest.
            left = (equation.horizon - points[:, :1]) * (layer * _FIRST_SHARE) ** (1 - trust)
            points = tf.concat([equation.horizon - left, points[:, 1:]], 1)
        signs = noise.signs(self._sets, n, self._signs)
        # A strong term in Z gives the residual false minima near u = g, so it starts weak.
        homotopy = self.recipe.first_ease ** (1 - trust) if self.recipe.first_ease < 1 else None
        return ResidualBatch(points, signs, self._quadratures(noise, n), homotopy)

    def adopt(self, increments: tf.Tensor, noise: Noise) -> ResidualBatch:
        equation, (steps, n, _) = self.equation, increments.shape
        times, start = (
            even_times(equation.horizon, steps, n, noise.dtype),
            at_x0(equation, n, noise.dtype),
        )
        draws = Draws(increments, self.scheme.draw(lambda: noise.uniform(steps, n)))
        paths = simulate(self.scheme, self.u.continuation_value, times, start, draws)
        signs = tf.repeat(noise.signs(self._sets, steps, self._signs), n, axis=1)
        points = flat(tf.concat([times[:-1], paths.x[:-1]], -1))
        return ResidualBatch(points, signs, self._quadratures(noise, steps * n))

    def _quadratures(self, noise: Noise, n: int) -> tuple[tf.Tensor | None, ...]:
        return tuple(e.quadrature(lambda: noise.uniform(n), _NODES) for e in self.scheme.events)

    def volatility_factor(self) -> np.ndarray | float:
        """A factor (paths, 1) on each path's noise."""
        return 1.0

    def weight(self, t: tf.Tensor) -> tf.Tensor | float:
        return 1.0

    def _distance(self, x: tf.Tensor) -> tf.Tensor:
        return tf.reduce_mean(self.u.standard(x) ** 2, -1, keepdims=True) / _FAR

    def _landed(self, t: tf.Tensor, x: tf.Tensor) -> tf.Tensor:
        """u after a jump. Far out few points hold it, so it must not be bent to suit the rest."""
        value = self.u.continuation_value(t, x)
        return tf.where(self._distance(x) > 0.5, tf.stop_gradient(value), value)

    def __call__(self, batch: ResidualBatch) -> LossValue:
        equation, u, seen = self.equation, self.u, list[Continuation]()
        t, x = batch.points[:, :1], batch.points[:, 1:]
        latest = equation.horizon * (1 - self.least_left * (u.form.time_features.layer or 1))
        t = u.wrapping.collocation_times(u, tf.minimum(t, latest))

        def field(t: tf.Tensor, x: tf.Tensor) -> tf.Tensor:
            seen.append(u.continuation(t, x))
            return seen[-1].value

        # Rare far points of heavy-tailed paths would otherwise own the gradient.
        jet, gamma, far = Jet(field, t, x), None, 1 + self._distance(x)
        far = tf.sqrt(far) if equation.is_nonlocal else far  # But a jump reads u out there.
        weight = u.wrapping.residual_weight(u, t, x, self.weight(t))
        weight = self.grid.pace(t) * weight / u.u_scale / far
        if equation.hessian:
            direction = batch.signs[2, :, : equation.dim] * u.x_scale
            gamma = jet.trainable_hessian(equation.hessian, direction)
        signs = tf.unstack(batch.signs[:2, :, : equation.diffusion.motions])
        terms = [
            term
            for event, nodes in zip(self.scheme.events, batch.quadratures, strict=True)
            if (term := event.residual_term(self._landed, t, x, jet.y, nodes)) is not None
        ]

        def misses(homotopy: tf.Tensor | None) -> tuple[list[tf.Tensor], tf.Tensor | float]:
            pair = residuals(
                equation, jet, signs, gamma, homotopy, self.analysis.numerics.hutchinson, terms
            )
            pair, penalty = [weight * part for part in pair], 0.0
            for wrapper in u.wrappers:
                pair, own = wrapper.complementarity(t, seen[0], pair, u.u_scale * far)
                penalty += own
            return pair, penalty

        (first, second), penalty = misses(batch.homotopy)
        # The log is of the true equation, so that no callback takes an early epoch for the best.
        true = (first, second) if batch.homotopy is None else misses(None)[0]
        return LossValue(
            tf.reduce_mean(first * second) + penalty, tf.reduce_mean(sum(true) ** 2) / 4
        )


class Residual(Method):
    defaults = Recipe("auto", "residual", 48, 3, 128, 25, 5000, rate=1e-2)
    form: type[Form] = AnchoredForm
    loss: type[Loss] = ResidualLoss

    def suits(self, analysis: Analysis) -> bool:
        return (
            analysis.payoff.smooth
            and analysis.takes_residual
            and analysis.stiffness <= MAX_STIFFNESS
        )

    def plan(self, analysis: Analysis, effort: float) -> Recipe:
        equation = analysis.equation
        cheap = CHEAP_HESSIAN if equation.hessian else _CHEAP_GRADIENT
        recipe = self.defaults.scaled(effort, equation.dim, cheap)
        # A short run has as far to go, in fewer steps.
        haste = min(_MOST_HASTE, max(1, effort ** (-1 / 3)))
        return dataclasses.replace(
            recipe,
            time_steps=recipe.time_steps * analysis.scheme.refinement,
            rate=recipe.rate * haste,
            first_ease=1 / analysis.scheme.refinement,
        )

    def points_a_step(self, recipe: Recipe) -> int:
        return _PASSES * recipe.paths

    def numbers_a_point(self, equation: Equation) -> int:
        return 8 * equation.dim + equation.diffusion.motions

    def homotopy_steps(self, blueprint: Blueprint) -> int:
        recipe, layer = blueprint.recipe, blueprint.time_features and blueprint.time_features.layer
        rounds = math.ceil(_HANDOVER * recipe.steps / _ROUND)
        return rounds * _ROUND if recipe.first_ease < 1 or layer else 0

    def estimates_by_residual(self, analysis: Analysis) -> bool:
        return analysis.payoff.smooth and analysis.takes_residual
