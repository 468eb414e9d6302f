"""The method for equations whose residual has false solutions: hard control, and no horizon.

Paths are knocked aside, so u is learned where its policy does not go. And the residual r comes
with a pull towards a value v, which fades:

    r + pull · (v − u) = 0.

With a horizon, v is a λ-return of u's own policy, and r enters only later. That is policy
iteration. With none, v is u as it stands. Each step is then an implicit one in a false time, and
leads to the solution that a growing horizon would reach.
"""

import dataclasses
import math
from typing import Any

import keras
import numpy as np
import tensorflow as tf

from fbsnns.analysis.analysis import Analysis
from fbsnns.analysis.scales import Scales
from fbsnns.analysis.softening import evenly
from fbsnns.backend import compilation
from fbsnns.backend.jacobians import like
from fbsnns.methods import layers
from fbsnns.methods.ansatz import Ansatz, Form
from fbsnns.methods.blueprint import Blueprint
from fbsnns.methods.collocation import ROUND, Anchor, ResidualBatch, ResidualLoss
from fbsnns.methods.knocks import Knocks
from fbsnns.methods.layers import SiluLayers
from fbsnns.methods.recipe import Recipe
from fbsnns.methods.residual import MAX_STIFFNESS, Residual
from fbsnns.methods.softened import SoftenedLoss
from fbsnns.paths.linearization import NATURAL, STEERED, Steering
from fbsnns.paths.noise import Noise
from fbsnns.paths.simulation import draw, flat, simulate
from fbsnns.paths.step import Draws
from fbsnns.paths.sums import Stops, sums_to_go

_STATE_GAIN, _FEW_STATES = 2.0, 4  # With more states, most of them matter little.
_MEMORY = 10  # A return hands over to u at this rate, in units of the horizon.
_KNOCKS = [2, 0, 2, 0, 2, 1]  # Of each path, on average.
_CALMING, _LATE_KNOCKS = 0.2, 0.05  # After the handover: how soon they fall, and to what share.
_JITTER, _LATE_JITTER = 0.3, 0.1  # In the states' scales, at the first step and at the last.
_LOUDER = [0, 0, 0.4, 0.8, 1.2]  # The share by which each path has more noise.
# Shares of the training: until which paths follow the best route, in which the residual takes over
# from the returns, and until which the false time runs.
_GUIDED, _HANDOVER, _FALSE_TIME = 0.25, (0.2, 0.4), 0.4
_FIRST_PULL = 2  # In false time, times the fastest rate.
_FRESH = 5  # Steps that one set of returns feeds, for each set improves the policy only once.
_FEWEST_TIMES = 100  # Of a path, for a return has the bias of its steps.
_BROAD_SIZES = (3000, 48)  # The Gauss-Newton steps and the width, where u is learned broadly.
_BREAKS = 16


class ExploredForm(Form):
    """u = base + h · scale · net, where h is the share of the time that is left, stretched near T.

    The base fades from g, with any kink softened, to a constant. In a tube it is the best route's
    quadratic u instead, and the network sees the distance from that route.
    With no horizon, h is 1.
    """

    holds_payoff = tames = True

    def layers(self, seed: int, **kwargs: Any) -> keras.layers.Layer:
        gain = _STATE_GAIN * min(1, (_FEW_STATES / self.dim) ** 2)
        gains = [layers.TIME_GAIN, *[gain] * self.dim, *[gain / 3] * self.dim]
        gains += [layers.TIME_GAIN, layers.FEATURE_GAIN]
        gains += [layers.TIME_FEATURE_GAIN] * self.time_features.count
        sizes = self.blueprint.recipe.width, self.blueprint.recipe.depth
        return SiluLayers(np.array(gains), self.dim, *sizes, seed, 0.0, 1, self.modes, **kwargs)

    def scale(self, scales: Scales) -> float:
        return scales.change

    def __call__(self, u: Ansatz, t: tf.Tensor, x: tf.Tensor) -> tf.Tensor:
        route, scales, left = self.blueprint.route, self.blueprint.scales, u.left(t)
        assert scales
        h, g = self.time_features.warp(left), self.blueprint.terminal(x)
        if kinks := self.blueprint.kinks:
            g = evenly(kinks, x, tf.sqrt(tf.maximum(left, layers.LEAST_TIME)))
        if route:
            base, gap = route.at(t, x)
            g -= route(tf.zeros_like(t) + u.horizon, x)
            across = u.tamed(gap / scales.tube)
            states = layers.with_squares(across) if u.own_layers else [across]
            seen = tf.zeros_like(g)
        else:
            base, states = h * (2 - h) * scales.level, u.features(x)
            seen = u.tamed((g - like(u.g_mean, g)) / like(u.g_scale, g))
        inputs = [layers.centred(h), *states]
        if u.own_layers:
            inputs += [layers.centred(left), tf.zeros_like(g) if self.blueprint.endless else seen]
        net = u.net(tf.concat([*inputs, *self.time_features(t)], 1), training=False)
        value = base + (1 - h) ** 2 * g + (h * like(u.u_scale, h) * net + u.own_correction(t, x))
        return u.ending_in_payoff(t, x, value) if kinks else value


class ExploredLoss(ResidualLoss):
    """A row of its pool has the point's return after t and x."""

    extra = 1

    def __init__(
        self, analysis: Analysis, u: Ansatz, recipe: Recipe, paths: int, xla: bool
    ) -> None:
        assert analysis.exploration
        self._plan = plan = analysis.exploration
        self._iterates = plan.broad
        self.round = _FRESH if self._iterates and recipe.gauss_newton else ROUND
        super().__init__(analysis, u, recipe, paths, xla)
        self.least_left = SoftenedLoss.least_left if u.form.blueprint.kinks else 0.0
        self._knocks = Knocks(plan.cloud, self.equation.states)
        self._count = min(paths, max(8, paths // 2))  # Of the paths that feed a round.
        self._rows = compilation.Compiled(self._returns, xla and self._iterates)

    def weight(self, t: tf.Tensor) -> tf.Tensor | float:
        """The residual of a kink grows as 1/√h near T."""
        if not self.u.form.blueprint.kinks:
            return 1.0
        return tf.sqrt(self.u.form.time_features.warp(self.u.left(t)))

    def _done(self, step: tf.Tensor) -> tf.Tensor:
        """The share of the training that is done. A warm start has the first part behind it."""
        done = tf.cast(step, self.u.dtype) / self.recipe.steps
        return _HANDOVER[0] + (1 - _HANDOVER[0]) * done if self.recipe.warm else done

    def _fresh(self, noise: Noise, step: tf.Tensor) -> tf.Tensor:
        plan, n, steps, done = self._plan, self._count, self.recipe.time_steps, self._done(step)
        inner = tf.range(1, steps, dtype=noise.dtype)[:, None, None] + noise.uniform(n, 1) - 0.5
        ends = tf.zeros((1, n, 1), noise.dtype)
        times = self.grid.times(tf.concat([ends, inner / steps, ends + 1], 0))
        times = self.grid.with_breaks(times, _BREAKS)[0]
        steps, counts = times.shape[0] - 1, np.resize(_KNOCKS, (n, 1)) * (not plan.narrow)
        size = _LATE_JITTER + (_JITTER - _LATE_JITTER) * tf.nn.relu(1 - done / _HANDOVER[0])
        jitter, often = size * self._jitter_scale(), 1 + 0 * size
        if self._iterates:  # In the end, what counts is u along its own paths.
            often = tf.clip_by_value(1 - (done - _HANDOVER[1]) / _CALMING, _LATE_KNOCKS, 1)
        normal, events = draw(self.scheme, noise, steps, n, not self._iterates)
        # Rare paths go where u is hardest. Returns need the true noise, but a residual does not.
        louder = tf.cast(done >= _HANDOVER[1], noise.dtype) if self._iterates else 1.0
        normal *= 1 + louder * np.resize(_LOUDER, (n, 1))
        draws = Draws(normal, (*events, self._knocks.drawn(noise, steps, counts * often, jitter)))
        guided = (noise.uniform(n, 1) > done / _GUIDED) & (counts == 0)
        rows = self._rows(times, self.starts(noise)[:n], draws, guided)
        chosen = noise.uniform(self.round * self.paths) * rows.shape[0]
        rows = tf.gather(rows, tf.minimum(tf.cast(chosen, tf.int32), rows.shape[0] - 1))
        if not plan.narrow:
            return rows
        return rows + tf.pad(
            noise.normal(rows.shape[0], self.equation.dim) * jitter, [(0, 0), (1, 1)]
        )

    def _jitter_scale(self) -> np.ndarray:
        """A state that keeps its sign is jittered by no more than keeps it so."""
        scales, cloud = self.analysis.scales, self._plan.cloud
        signed = (cloud > 0).all((0, 1)) | (cloud < 0).all((0, 1))
        scale = scales.x_scale if scales.tube is None else scales.tube
        scale = np.where(signed, np.minimum(scale, np.abs(cloud).min((0, 1)) / 2), scale)
        moves = np.ptp(cloud, axis=(0, 1)) > 0
        return scale * (moves & (np.arange(len(scale)) < self.equation.states))

    def _returns(
        self, times: tf.Tensor, start: tf.Tensor, draws: Draws, guided: tf.Tensor
    ) -> tf.Tensor:
        """All nodes of fresh paths before T, with their λ-returns if the policy is iterated."""
        plan, u, n = self._plan, self.u, start.shape[0]

        def field(t: tf.Tensor, x: tf.Tensor) -> tf.Tensor:
            value = u.continuation_value(t, x)
            return (
                tf.where(guided, plan.route(t, x), value)
                if plan.route and self._iterates
                else value
            )

        scheme = dataclasses.replace(self.scheme, events=(*self.scheme.events, self._knocks))
        change = tf.constant(np.resize([STEERED] * 3 + [NATURAL] * 2, (n, 1)), u.dtype)
        paths = simulate(scheme, field, times, start, draws, Steering(change, u.x_scale))
        t, returns = times[:-1], paths.y
        if self._iterates:
            cut, handed = paths.likelihood == 0, -math.expm1(-_MEMORY / self.recipe.time_steps)
            stops = Stops(tf.where(cut[1:], 1 + 0 * t[1:], handed), paths.y[1:])
            payoff, on_date = self.equation.final_value(paths.x[-1]), self.grid.is_date(times[1:])
            # The step of a knock has no return, and its NaN would reach all nodes before it.
            paths = paths._replace(source=tf.where(cut, 0 * t, paths.source))
            returns = tf.where(cut, paths.y, sums_to_go(paths, paths.z, payoff, on_date, stops))
            # Without a floor, the policy would seek out each dip in u, and deepen it.
            floor = plan.floor[0] * (u.horizon - t) + plan.floor[1]
            floor = tf.minimum(floor, 0 * t) if self.equation.generator_reads else floor
            if not self.scheme.events:
                returns = plan.sense * tf.maximum(plan.sense * returns, floor)
            returns = tf.where(tf.math.is_finite(returns), returns, paths.y)
        return flat(tf.concat([t, paths.x[:-1], returns], -1))

    def draw(self, noise: Noise) -> ResidualBatch:
        rows, done = self._pooled(noise), self._done(noise.step)
        batch = self._batch(noise, rows[:, :-1])
        if self._iterates:
            share = tf.clip_by_value((done - _HANDOVER[0]) / (_HANDOVER[1] - _HANDOVER[0]), 0, 1)
            return batch._replace(anchor=Anchor(rows[:, -1:], _MEMORY * (1 - share), share))
        if not self.equation.endless:
            return batch
        pull = _FIRST_PULL * max(self.scheme.other_rate * self.equation.horizon, _MEMORY)
        return batch._replace(
            anchor=Anchor(None, pull * tf.nn.relu(1 - done / _FALSE_TIME) ** 3, 1 + 0 * done)
        )


class Explored(Residual):
    defaults = Recipe("auto", "explored", 48, 3, 128, 25, 5000, rate=1e-2)
    form, loss = ExploredForm, ExploredLoss

    def suits(self, analysis: Analysis) -> bool:
        # With no horizon, all states are fast beside the time scale, so none drowns the others.
        mild = analysis.equation.endless or analysis.stiffness <= MAX_STIFFNESS
        return analysis.takes_residual and mild

    def refusal(self, analysis: Analysis, own_network: bool) -> str | None:
        if analysis.exploration:
            return None
        return (
            "it is for problems with no horizon, and for control whose best route is hard to find"
        )

    def plan(self, analysis: Analysis, effort: float) -> Recipe:
        recipe = super().plan(analysis, effort)
        times = max(recipe.time_steps, 0 if analysis.equation.endless else _FEWEST_TIMES)
        return dataclasses.replace(recipe, first_ease=1.0, time_steps=times)

    def accelerated(self, analysis: Analysis, recipe: Recipe) -> Recipe:
        recipe, plan = super().accelerated(analysis, recipe), analysis.exploration
        search = analysis.numerics.search
        # A convex u has no ridges between the basins of several routes, which take the most steps.
        if not (recipe.gauss_newton and plan and plan.broad) or (search and search.convex):
            return recipe
        return self.sized(recipe, *_BROAD_SIZES)

    def describe(self, blueprint: Blueprint) -> str:
        why = "there is no horizon" if blueprint.endless else "the best route is hard to find"
        return f"method {self.name} ({why})"

    def homotopy_steps(self, blueprint: Blueprint) -> int:
        return 0 if blueprint.recipe.warm else math.ceil(_HANDOVER[1] * blueprint.recipe.steps)
