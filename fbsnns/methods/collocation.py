"""The PDE's residual at scattered points of paths, as a loss or as a least-squares system.

The product of two independent estimates of the residual has its square as their mean,
without the bias of squaring one (Seo, Lee and Lee, arXiv 2605.14643).
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import tensorflow as tf

from fbsnns.analysis.analysis import Analysis
from fbsnns.backend import compilation, devices
from fbsnns.backend.derivatives import Jet, dot
from fbsnns.backend.jacobians import like
from fbsnns.equation.event import SlopeCondition
from fbsnns.equation.times import ARRIVAL, SAME_TIME
from fbsnns.equation.wrapper import Continuation, Labels, Recording
from fbsnns.events.date_spans import DateSpans
from fbsnns.methods.ansatz import Ansatz
from fbsnns.methods.base import Loss, LossValue, Squares
from fbsnns.methods.date_condition import DateCondition, on_dates
from fbsnns.methods.recipe import Recipe
from fbsnns.paths.grid import even_times
from fbsnns.paths.linearization import Steering, mixed_changes
from fbsnns.paths.noise import Noise, at_x0
from fbsnns.paths.residuals import has_exact_trace, residuals
from fbsnns.paths.simulation import flat, guide, states
from fbsnns.paths.stencil import Stencil
from fbsnns.paths.step import Draws

ROUND = 25  # Steps that one set of paths feeds: one for each of a path's times.
HANDOVER = 0.3  # The share of training over which the policy gains its full strength.
_NODES = 4  # In each of a point's two estimates of an event's term.
_BREAKS = 16  # On the grid of the paths, which only choose the points.
_FAR = 8  # The mean square distance, in deviations, at which a point has half its weight.
_FIRST_SHARE = 1 / 20  # Of a layer before T, to which the first points are confined.
_PROBES = 2  # Sets of signs in each of a Gauss-Newton step's two estimates of a random trace.
# Squaring one estimate penalises its noise too. That leads away from cross terms that u does not
# need, but it is biased, so its share starts at the first number and is gone after the second.
_MIXING, _MIXED = 0.4, 0.6
_GOLDEN = 0.618034  # Staggers the paths' times as evenly as can be.
_RULE_WEIGHT = 1e-3  # Keeps a rule's gradient from setting off the clipping of all the others.
_WORTH_COMPILING = 4000  # Gauss-Newton steps, times the points of a stencil.
_NODES_FOR_A_SYSTEM = 12  # Gauss-Newton steps are few, so each needs less noise.
# The stencil's step as a share of the horizon, where u and x are as large as their changes. It is
# near the root of float64's precision, which balances rounding against truncation.
_STENCIL_STEP, _LEAST_SHARE = 3e-8, 1e-2


class Anchor(NamedTuple):
    """The residual r becomes strength · r + pull · (value − u), with t in units of the horizon."""

    value: tf.Tensor | None  # (n, 1). None stands for u as it is, which changes only r's slope.
    pull: tf.Tensor
    strength: tf.Tensor


class ResidualBatch(NamedTuple):
    points: tf.Tensor  # (n, 1 + d): t, then x.
    signs: tf.Tensor  # (sets, n, ·): two for the trace, and one for the gradient of Γ.
    quadratures: tuple[tf.Tensor | None, ...]  # One for each event.
    mixing: tf.Tensor  # The share of a Gauss-Newton step's residual that is its Jacobian's own.
    homotopy: tf.Tensor | None = None  # The strength of what is nonlinear in Z, if it is not 1.
    anchor: Anchor | None = None


class _Points(NamedTuple):
    t: tf.Tensor
    x: tf.Tensor
    fading: tf.Tensor  # Falls to 0 towards the times at which u is singular.
    weight: tf.Tensor  # On the residual.
    unit: tf.Tensor  # The difference in u that weighs as much as a weighted residual of 1.
    # These two replace the PDE at the points where they apply.
    slope: SlopeCondition | None
    date: DateCondition | None


class ResidualLoss(Loss[ResidualBatch]):
    """One set of paths feeds a round of steps, with a point of each path in each."""

    round = ROUND
    extra = 0  # Columns of the pool after t and x.
    pointwise = True
    least_left = 0.0  # The share of the horizon before T that gets no points.

    def __init__(
        self, analysis: Analysis, u: Ansatz, recipe: Recipe, paths: int, xla: bool
    ) -> None:
        super().__init__(analysis, u, recipe, paths, xla)
        equation, self.scheme = self.equation, self.scheme.exploring()

        def local(value: tf.Tensor) -> tf.Variable:
            return tf.Variable(
                value,
                trainable=False,
                synchronization=tf.VariableSynchronization.ON_READ,
                aggregation=tf.VariableAggregation.ONLY_FIRST_REPLICA,
            )

        self._pool = local(tf.zeros((self.round * paths, 1 + equation.dim + self.extra), u.dtype))
        self._signs = max(equation.dim if equation.hessian else 0, equation.diffusion.motions)
        self._sets = 3 if equation.hessian else 2
        if recipe.gauss_newton and not has_exact_trace(equation):
            self._sets = 1 + 2 * round(_PROBES * recipe.growth)
        self._round = local(tf.constant(-1, tf.int64))
        rows = 2 * equation.diffusion.motions + 1
        long = recipe.steps * rows > _WORTH_COMPILING
        self.fusable = not recipe.gauss_newton or long or devices.is_accelerator()
        self._points = compilation.Compiled(self._simulate, xla and not recipe.gauss_newton)

    def new_epoch(self) -> None:
        self._round.assign(-1)

    def _simulate(
        self, start: tf.Tensor, draws: Draws, offset: tf.Tensor, change: tf.Tensor
    ) -> tf.Tensor:
        steps, n = self.recipe.time_steps, self.paths
        # Each path's times are shifted by its own offset, so that together they cover [0, T].
        position = (tf.range(steps, dtype=offset.dtype)[:, None, None] + offset) / steps
        sheet = self.u.wrapping.sheet
        if sheet:
            position = tf.concat([position[:-1], 1 + 0 * position[:1]], 0)
        times = self.grid.times(tf.concat([0 * position[:1], position], 0))
        times, places = self.grid.with_breaks(times, _BREAKS)
        u = guide(self.equation, self.u.continuation_value, steered=True)
        x = states(self.scheme, u, times, start, draws, Steering(change, self.u.x_scale))
        if sheet:
            return self._resampled(sheet, times, x, offset)
        # Each path keeps its own evenly spaced choice of times.
        share = np.arange(ROUND)[:, None] + (np.arange(n) * _GOLDEN + 0.5) % 1
        chosen = (1 + (share * steps / ROUND).astype(int)) * n + np.arange(n)
        rows = tf.gather(tf.reshape(places * n + np.arange(n), (-1,)), chosen.ravel())
        return tf.gather(flat(tf.concat([times, x], -1)), rows)

    def _resampled(
        self, sheet: DateSpans, times: tf.Tensor, x: tf.Tensor, offset: tf.Tensor
    ) -> tf.Tensor:
        """Points in the paths' steps, with the sheet's density. Each has its step's last x.

        Those for the dates come from the steps that end on one.
        """
        start, length, x = flat(times[:-1]), flat(times[1:] - times[:-1]), flat(x[1:])
        middle, horizon = start + length / 2, self.equation.horizon
        span, density = sheet.span(middle), sheet.density(middle, x)
        arrives = (span.end - start - length < SAME_TIME * horizon) & (span.end < horizon)
        masses = length / self.grid.pace(middle), tf.cast(arrives, x.dtype) * span.length
        count, rows = ROUND * self.paths, []
        # Every step of the round gets one point from each of `paths` even strata.
        strata = np.arange(count).reshape(-1, ROUND).T.ravel()
        for mass in masses:
            total = tf.cumsum(tf.cast((mass * density)[:, 0], "float64"))
            levels = (strata + tf.cast(offset[0], total.dtype)) / count * total[-1]
            rows.append(tf.minimum(tf.searchsorted(total, levels, "right"), total.shape[0] - 1))
        dated = np.tile(on_dates(self.paths), (ROUND, 1))
        rows = tf.where(dated[:, 0], rows[1], rows[0])
        share = (offset[1] + (np.arange(count) * _GOLDEN % 1)[:, None]) % 1
        share = tf.where(dated, 0.5 + 0 * share, share)
        t = tf.gather(start, rows) + share * tf.gather(length, rows)
        # A third of the points are moved towards the end of their span, where its layers are thin.
        span, nearer = sheet.span(t), np.roll(dated, 1)
        early = tf.maximum((span.end - t) * (span.left / span.length) ** 2, ARRIVAL[1] * horizon)
        t = tf.where(nearer, span.end - early, t)
        return tf.concat([t, tf.gather(x, rows)], 1)

    def _trust(self, step: tf.Tensor) -> tf.Tensor:
        done = tf.cast(step // ROUND * ROUND, self.u.dtype)
        return tf.minimum(done / (HANDOVER * self.recipe.steps) + float(self.recipe.warm), 1)

    def _fresh(self, noise: Noise, step: tf.Tensor) -> tf.Tensor:
        """The pool for the round of this step."""
        steps, n = self.recipe.time_steps + self.grid.fixed_nodes(_BREAKS).size, self.paths
        normal = noise.normal(steps, n, self.equation.diffusion.motions) * self.volatility_factor()
        # An untrained policy can trap all paths in one spot, so it takes over by degrees.
        change = mixed_changes(noise.uniform(n, 1)) * self._trust(step)
        start, offset = self.starts(noise), noise.uniform(n, 1)
        draws = Draws(normal, self.scheme.draw(lambda: noise.uniform(steps, n), True))
        return self._points(start, draws, offset, change)

    def _pooled(self, noise: Noise) -> tf.Tensor:
        """This step's rows of the pool."""
        step, path = tf.cast(noise.step, tf.int64), np.arange(self.paths)
        number = step // self.round

        def refill() -> None:
            self._pool.assign(self._fresh(noise.fork(number), number * self.round))
            self._round.assign(number)

        tf.cond(self._round != number, refill, lambda: None)
        return tf.gather(self._pool, (step + path) % self.round * self.paths + path)

    def _batch(self, noise: Noise, points: tf.Tensor) -> ResidualBatch:
        signs = noise.signs(self._sets, self.paths, self._signs)
        early = tf.nn.relu(1 - tf.cast(noise.step, noise.dtype) / (_MIXED * self.recipe.steps))
        mixing = _MIXING * early**2 * float(not self.recipe.warm)
        return ResidualBatch(points, signs, self._quadratures(noise, self.paths), mixing)

    def draw(self, noise: Noise) -> ResidualBatch:
        horizon, points = self.equation.horizon, self._pooled(noise)
        trust = self._trust(tf.cast(noise.step, tf.int64))
        if (layer := self.u.form.time_features.layer) and not self.u.wrapping.sheet:
            # u is learned from T backwards, or early times settle on whatever is easiest.
            left = (horizon - points[:, :1]) * (layer * _FIRST_SHARE) ** (1 - trust)
            points = tf.concat([horizon - left, points[:, 1:]], 1)
        # A strong term in Z gives the residual false minima near u = g, so it starts weak.
        homotopy = self.recipe.first_ease ** (1 - trust) if self.recipe.first_ease < 1 else None
        return self._batch(noise, points)._replace(homotopy=homotopy)

    def adopt(self, increments: tf.Tensor, noise: Noise) -> ResidualBatch:
        equation, (steps, n, _) = self.equation, increments.shape
        times, start = (
            even_times(equation.horizon, steps, n, noise.dtype),
            at_x0(equation, n, noise.dtype),
        )
        draws = Draws(increments, self.scheme.draw(lambda: noise.uniform(steps, n)))
        x = states(self.scheme, self.u.continuation_value, times, start, draws)
        signs = tf.repeat(noise.signs(self._sets, steps, self._signs), n, axis=1)
        points = flat(tf.concat([times[:-1], x[:-1]], -1))
        return ResidualBatch(points, signs, self._quadratures(noise, steps * n), 0 * times[0, 0, 0])

    def _quadratures(self, noise: Noise, n: int) -> tuple[tf.Tensor | None, ...]:
        count = _NODES_FOR_A_SYSTEM if self.recipe.gauss_newton else _NODES
        return tuple(e.quadrature(lambda: noise.uniform(n), count) for e in self.scheme.events)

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

    def _weighted(self, points: tf.Tensor) -> _Points:
        equation, u = self.equation, self.u
        t, x = u.clock(points[:, :1]), points[:, 1:]
        latest = equation.horizon * (1 - self.least_left * (u.form.time_features.layer or 1))
        sheet = u.wrapping.sheet
        t = u.wrapping.collocation_times(u, t if sheet else tf.minimum(t, latest))
        date = DateCondition(sheet, t, x) if sheet else None
        found = (e.slope_condition(equation, t, x, like(u.x_scale, x)) for e in self.scheme.events)
        if slope := next(filter(None, found), None):
            slope = tf.nest.map_structure(tf.stop_gradient, slope)
            x = slope.x
        # Rare far points of heavy-tailed paths would otherwise own the gradient.
        far = 1 + self._distance(x)
        far = tf.sqrt(far) if equation.is_nonlocal else far  # But a jump reads u out there.
        fading = u.wrapping.residual_weight(u, t, x, self.weight(t)) * tf.ones_like(t)
        unit = like(u.u_scale, t) * far
        return _Points(t, x, fading, self.grid.pace(t) * fading / unit, unit, slope, date)

    def _terms(
        self, at: _Points, y: tf.Tensor, quadratures: Sequence[tf.Tensor | None]
    ) -> list[tf.Tensor]:
        return [
            term
            for event, nodes in zip(self.scheme.events, quadratures, strict=True)
            if (term := event.residual_term(self._landed, at.t, at.x, y, nodes)) is not None
        ]

    def _misses(
        self,
        at: _Points,
        continuation: Continuation,
        pair: list[tf.Tensor],
        anchor: Anchor | None,
        along: tf.Tensor | None,
    ) -> tuple[list[tf.Tensor], list[Labels]]:
        """What must vanish, from two estimates of the residual. And what each rule must learn.

        `along` is u's derivative in the direction of the slope condition, if there is one.
        """
        pace, y = self.grid.pace(at.t), continuation.value
        if anchor:
            value = tf.stop_gradient(y) if anchor.value is None else anchor.value
            pair = [anchor.strength * r + anchor.pull * (value - y) / pace for r in pair]
        if at.slope:
            pair = [tf.where(at.slope.applies, (along + at.slope.pay) / pace, r) for r in pair]
        pair, rules = [at.weight * part for part in pair], []
        if at.date:
            defect = at.date.defect() * at.date.weight * tf.cast(at.fading > 0, y.dtype) / at.unit
            pair = [tf.where(at.date.applies, defect, r) for r in pair]
        for wrapper in self.u.wrappers:
            pair, own = wrapper.complementarity(at.t, continuation, pair, at.unit)
            rules += own
        return pair, rules

    def __call__(self, batch: ResidualBatch) -> LossValue:
        equation, u, field = self.equation, self.u, Recording(self.u.continuation)
        at = self._weighted(batch.points)
        jet, gamma = Jet(field, at.t, at.x), None
        if at.date:
            at.date.read(field)
        if equation.hessian:
            direction = batch.signs[2, :, : equation.dim] * u.x_scale
            gamma = jet.trainable_hessian(equation.hessian, direction)
        signs = tf.unstack(batch.signs[:2, :, : equation.diffusion.motions])
        terms, trace = self._terms(at, jet.y, batch.quadratures), self.analysis.numerics.hutchinson

        def misses(homotopy: tf.Tensor | None) -> tuple[list[tf.Tensor], list[Labels]]:
            pair = residuals(equation, jet, signs, gamma, homotopy, trace, terms)
            along = at.slope and dot(jet.z, at.slope.direction)
            return self._misses(at, field.first, pair, batch.anchor, along)

        (first, second), rules = misses(batch.homotopy)
        objective = tf.reduce_mean(first * second)
        for logit, label, counts in rules:
            wrong = tf.nn.sigmoid_cross_entropy_with_logits(label, logit)
            objective += _RULE_WEIGHT * tf.reduce_mean(counts * wrong)
        # The log is of the true equation, so that no callback takes an early epoch for the best.
        true = (first, second) if batch.homotopy is None else misses(None)[0]
        return LossValue(objective, tf.reduce_mean(sum(true) ** 2) / 4)

    def squares(self, batch: ResidualBatch) -> Squares:
        """The same residuals from a stencil, in float64. A rule's are hinges."""
        equation, u, field = self.equation, self.u, Recording(self.u.continuation)
        batch = tf.nest.map_structure(lambda v: v if v is None else tf.cast(v, "float64"), batch)
        at = self._weighted(batch.points)
        share = tf.maximum(tf.minimum(at.fading, tf.sqrt(tf.abs(u.left(at.t)))), _LEAST_SHARE)
        step = _STENCIL_STEP * self.analysis.coarseness**0.5 * self.grid.pace(at.t) * share
        if sheet := u.wrapping.sheet:  # u changes over one span as much as it otherwise does by T.
            step *= tf.sqrt(sheet.span(at.t).length)
        steers = guide(equation, u.continuation_value, steered=True)
        if not has_exact_trace(equation):
            steers = u.continuation_value
        probes = batch.signs, self.analysis.numerics.hutchinson, at.slope and at.slope.direction
        around = at.date.reading(field) if at.date else field
        stencil = Stencil(equation, around, steers, at.t, at.x, step, batch.homotopy, *probes)
        # A difference across a face would see the kink that u has there.
        whole = tf.cast(stencil.all_of(u.inside), step.dtype)
        at = at._replace(weight=at.weight * whole)
        terms = self._terms(at, stencil.y, batch.quadratures)
        continuation = Continuation(*map(stencil.centre, field.first))

        def misses(homotopy: tf.Tensor | None) -> tuple[list[tf.Tensor], list[Labels]]:
            pair = stencil.residuals(homotopy, terms)
            return self._misses(at, continuation, pair, batch.anchor, stencil.along)

        pair, rules = misses(batch.homotopy)
        true = pair if batch.homotopy is None else misses(None)[0]
        signs = [2 * rule.label - 1 for rule in rules]
        hinges = [r.counts * tf.nn.relu(1 - s * r.logit) for r, s in zip(rules, signs, strict=True)]
        # The derivative is the first estimate's. The value is the second's, which is independent.
        r = pair[0] + tf.stop_gradient((1 - batch.mixing) * (pair[1] - pair[0]))
        return Squares([r, *hinges], tf.reduce_mean(sum(true) ** 2) / 4)
