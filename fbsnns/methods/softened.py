"""The payoff with its own kinks softened by a learned mean and spread, trained on the residual.

Near T a kink is smeared by a nearly normal law. A network cannot draw that thin layer, but the
law's mean and spread are smooth, as an implied volatility is. With h the time that is left:

    m = a + h c exp(net₂) net₁        s = √h c exp(net₂)        for each kink in a, which moves by c
    u = g_soft(x) exp(h net₃) + h · scale · net₄
"""

import dataclasses
from typing import Any

import keras
import numpy as np
import tensorflow as tf

from fbsnns.analysis.analysis import Analysis
from fbsnns.analysis.kinks import Kink
from fbsnns.analysis.pools import FEATURES, largest
from fbsnns.analysis.scales import Scales
from fbsnns.analysis.softening import column, soften
from fbsnns.backend.jacobians import like
from fbsnns.methods import layers
from fbsnns.methods.ansatz import Ansatz, Form
from fbsnns.methods.blueprint import Blueprint
from fbsnns.methods.collocation import ResidualLoss
from fbsnns.methods.layers import LARGEST_EXPONENT
from fbsnns.methods.pools import PooledLayers
from fbsnns.methods.recipe import Recipe
from fbsnns.methods.residual import CHEAP_HESSIAN, MAX_STIFFNESS, Residual
from fbsnns.methods.smoothing import bounded_exp

_GAIN = 0.1  # The form starts close to u, so its outputs have little to do.
_WIDTH_GAIN = 3  # But for the logarithms of the kinks' widths, which the pilot knows only roughly.
_MANY_STATES_GAIN = 0.1  # On the states as inputs, where they would drown the kinks' arguments.
_LEAST_PRICE = 1e-6  # Of its mean, so that a path at zero has a logarithm.
_QUIET_WIDTH = 0.999  # This share of a quiet kink's width shrinks as h^1.5.
_EXTRA_NOISE, _RARE_NOISE = (
    [0, 0, 0.5, 1],
    2,
)  # Each path's share of it, and its size for a rare kink.
_CHEAP_ENTRIES, _MANY_ENTRIES = 20, 64  # Of pools. More get fewer steps, and then half the points.


class SoftenedForm(Form):
    holds_payoff = softens = tames = True

    def __init__(self, blueprint: Blueprint, network: keras.Model | None) -> None:
        super().__init__(blueprint, network)
        assert blueprint.kinks
        self._found = blueprint.kinks
        # In the order in which `soften` meets them, so that each depth has one run of outputs.
        kinks = sorted(self._found.kinks, key=lambda kink: kink.depth)
        self._pools = [kink for kink in kinks if self._found.pooled(kink)]
        self._plain = [kink for kink in kinks if not self._found.pooled(kink)]
        self._count = sum(len(kink.spread) for kink in self._plain)
        self._pooled = sum(len(kink.spread) for kink in self._pools)
        self.shared = self._count + FEATURES * self._pooled
        self.widest = float(LARGEST_EXPONENT)

    def layers(self, seed: int, **kwargs: Any) -> keras.layers.Layer:
        fed, recipe = self.shared, self.blueprint.recipe
        # A state may not matter beyond the kinks' arguments, but a parameter surely does.
        states, count = self.blueprint.states, len(self.blueprint.parameters)
        gains = [
            layers.TIME_GAIN,
            *[layers.STATE_GAIN] * states,
            *[(self.dim / max(count, 1)) ** 0.5] * count,
        ]
        gains += [*[layers.SQUARE_GAIN] * self.dim, *[layers.FEATURE_GAIN / fed**0.5] * fed]
        gains += [layers.TIME_FEATURE_GAIN] * self.time_features.count
        outputs = 2 * self._count + self._pooled + 2
        sizes = recipe.width, recipe.depth
        return PooledLayers(self._pools, np.array(gains), 0, *sizes, seed, 0.0, outputs, **kwargs)

    def scale(self, scales: Scales) -> float:
        return scales.change

    def _states(self, u: Ansatz, x: tf.Tensor) -> list[tf.Tensor]:
        """A price's logarithm takes the place of its square, for spreads grow as its powers."""
        (plain, squares), scales = u.features(x), self.blueprint.scales
        if scales.log_scale is None:
            return [plain, squares]
        prices = scales.log_scale > 0
        logs = tf.math.log(
            tf.maximum(x * (prices / np.where(prices, scales.x_mean, 1)), _LEAST_PRICE)
        )
        logs *= layers.input_size(self.dim) / np.where(prices, scales.log_scale, 1)
        return [plain, tf.where(prices, logs, squares)]

    def __call__(self, u: Ansatz, t: tf.Tensor, x: tf.Tensor) -> tf.Tensor:
        return self.with_shared(u, t, x)[0]

    def with_shared(
        self, u: Ansatz, t: tf.Tensor, x: tf.Tensor
    ) -> tuple[tf.Tensor, list[tf.Tensor]]:
        h = self.time_features.warp(tf.maximum(u.left(t), layers.LEAST_TIME))
        root, seen, tops = tf.sqrt(h), [], {}

        def layer(kinks: list[Kink]) -> tf.Tensor:
            quiet, width = column(kinks, "quiet"), root * column(kinks, "spread")
            return width * (1 + (h - _QUIET_WIDTH) * quiet) if quiet.any() else width

        def plain_law(kinks: list[Kink], a: tf.Tensor) -> tuple[tf.Tensor, tf.Tensor]:
            seen.append((a - column(kinks, "mean")) / column(kinks, "scale"))
            return a, layer(kinks)

        def plain_pool(kink: Kink, a: tf.Tensor) -> tf.Tensor:
            tops[kink.node], features = largest(kink, u.net.codes[self._pools.index(kink)], a, h)
            seen.append(tf.reshape(features, (-1, len(kink.spread) * FEATURES)))
            return tops[kink.node]

        # A first pass, with no network, finds the arguments of the kinks for its inputs.
        soften(self._found, x, plain_law, plain_pool)
        seen = [u.tamed(each) for each in seen]
        gain = _MANY_STATES_GAIN if self.dim >= layers.MANY_STATES else 1.0
        states = [part * gain for part in self._states(u, x)]
        inputs = tf.concat([layers.centred(h), *states, *seen, *self.time_features(t)], 1)
        sizes = [self._count, self._count, self._pooled, 1, 1]
        drift, width, lift, factor, rest = tf.split(_GAIN * u.net(inputs), sizes, 1)

        def law(kinks: list[Kink], a: tf.Tensor) -> tuple[tf.Tensor, tf.Tensor]:
            own, spread = _columns(self._plain, kinks), column(kinks, "spread")
            wider = self.bounded_exp(_WIDTH_GAIN * width[:, own], self.widest)
            return a + h * spread * wider * drift[:, own], layer(kinks) * wider

        def pool(kink: Kink, a: tf.Tensor) -> tf.Tensor:
            # The first pass's own, for a pool is dear. Kinks inside it keep their plain law.
            own = lift[:, _columns(self._pools, [kink])]
            return tops[kink.node] + root * np.array(kink.spread) * own

        value = soften(self._found, x, law, pool) * self.bounded_exp(
            h * self.time_features.depth * factor
        )
        value += h * like(u.u_scale, h) * rest + u.own_correction(t, x)
        return u.ending_in_payoff(t, x, value), seen

    def bounded_exp(self, values: tf.Tensor, most: float = LARGEST_EXPONENT) -> tf.Tensor:
        """A clip would give u a kink wherever training leans on it, and no residual sees a kink."""
        return bounded_exp(values, most)


def _columns(all_kinks: list[Kink], some: list[Kink]) -> slice:
    first = sum(len(kink.spread) for kink in all_kinks[: all_kinks.index(some[0])])
    return slice(first, first + sum(len(kink.spread) for kink in some))


class SoftenedLoss(ResidualLoss):
    """Near T the residual of a kink grows as 1/√h, and that of a step as 1/h.

    That of a kink with no noise of its own does not grow.
    """

    least_left = 1e-4

    @property
    def _kinks(self) -> list[Kink]:
        found = self.u.form.blueprint.kinks
        return found.kinks if found else []

    def volatility_factor(self) -> np.ndarray | float:
        """A far kink shapes u where the paths are, but can be learned only where it is."""
        rare = any(kink.rare for kink in self._kinks)
        extra = _RARE_NOISE if rare else 1 / max(self.equation.diffusion.motions, 2) ** 0.5
        return 1 + extra * np.resize(_EXTRA_NOISE, (self.paths, 1))

    def weight(self, t: tf.Tensor) -> tf.Tensor:
        h = self.u.form.time_features.warp(self.u.left(t))
        return h ** max(1.0 if k.jumps else 0.0 if all(k.quiet) else 0.5 for k in self._kinks)


class Softened(Residual):
    defaults = Recipe("auto", "softened", 48, 3, 128, 25, 5000, rate=1e-2)
    form, loss = SoftenedForm, SoftenedLoss

    def suits(self, analysis: Analysis) -> bool:
        found = analysis.payoff.kinks
        return bool(found) and analysis.takes_residual and analysis.stiffness <= MAX_STIFFNESS

    def refusal(self, analysis: Analysis, own_network: bool) -> str | None:
        return needs_kinks(analysis, own_network)

    def plan(self, analysis: Analysis, effort: float) -> Recipe:
        recipe, found = super().plan(analysis, effort), analysis.payoff.kinks
        equation = analysis.equation
        # Γ is the last thing to settle near a kink.
        if equation.hessian and equation.dim <= CHEAP_HESSIAN:
            steps = self.defaults.scaled(2 * effort, equation.dim, CHEAP_HESSIAN).steps
            recipe = dataclasses.replace(recipe, steps=steps)
        if not (found and analysis.payoff.pooled):
            return recipe
        entries = sum(len(kink.entries) for kink in found.kinks)
        steps = self.defaults.scaled(effort, entries, _CHEAP_ENTRIES).steps
        paths = recipe.paths // 2 if entries > _MANY_ENTRIES else recipe.paths
        return dataclasses.replace(recipe, steps=steps, paths=paths)

    def describe(self, blueprint: Blueprint) -> str:
        return f"method {self.name} (the payoff has a kink or a jump)"


def needs_kinks(analysis: Analysis, own_network: bool) -> str | None:
    if own_network:
        return "a network of your own has one output, and this needs two for each kink"
    if analysis.payoff.kinks is None:
        return analysis.payoff.obstacle or "the payoff has no kink"
    return None
