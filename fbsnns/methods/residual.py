"""The method for smooth payoffs: u is anchored in the payoff, and trained on the PDE's residual."""

import dataclasses
import math
from typing import Any

import keras
import numpy as np
import tensorflow as tf

from fbsnns.analysis.analysis import Analysis
from fbsnns.analysis.scales import Scales
from fbsnns.backend.jacobians import like
from fbsnns.equation.equation import Equation
from fbsnns.methods import layers, networks
from fbsnns.methods.ansatz import Ansatz, Form
from fbsnns.methods.base import Loss, Method
from fbsnns.methods.blueprint import Blueprint
from fbsnns.methods.collocation import HANDOVER, ROUND, ResidualLoss
from fbsnns.methods.layers import SiluLayers
from fbsnns.methods.recipe import Recipe, in_whole_epochs
from fbsnns.paths.residuals import has_exact_trace

MAX_STIFFNESS = 300  # Past it, the fast state's term drowns all others in a residual.
_GAIN = 0.3  # Where time is stretched, an output has that much further to act.
CHEAP_HESSIAN, _CHEAP_GRADIENT = (
    30,
    1000,
)  # The states up to which a step is cheap, with Γ and without.
_MOST_HASTE = 3  # On the rate of a short run. More makes it unstable.
_PASSES = 15  # Through the network, for one residual and its gradient.
# For Gauss-Newton steps. A step's time grows as the square of the points, times the weights.
_SYSTEM_POINTS = 2  # Times those of a step of SOAP.
_SYSTEM_RATE = 0.6
# The steps and the width: with an exact trace, and with a random one. More steps average its noise
# away, and a narrower network fits less of it.
_EXACT_SIZES, _RANDOM_SIZES = (300, 20), (550, 14)
_MANY_DATES = ROUND  # Of exercise. With more, a path has less than one point between two of them.
_SYSTEM_STATES = 256  # With more, the weights are so many that SOAP's steps are the cheaper.
_COARSEST = 1e5  # Beyond it, a stencil's rounding is over 1e-5 of the residual's terms.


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
        self._axes = blueprint.scales.axes if network is None else None

    def layers(self, seed: int, **kwargs: Any) -> keras.layers.Layer:
        gains = [*layers.first_gains(self.dim), layers.FEATURE_GAIN]
        gains += [layers.TIME_FEATURE_GAIN] * self.time_features.count
        gains += [] if self._axes is None else [layers.SQUARE_GAIN] * self.dim
        sizes = self.blueprint.recipe.width, self.blueprint.recipe.depth
        outputs = 2 if self.time_features.layer else 1
        # The last layer starts at zero, and so u at g.
        return SiluLayers(
            np.array(gains), self.dim, *sizes, seed, 0.0, outputs, self.modes, **kwargs
        )

    def scale(self, scales: Scales) -> float:
        return scales.change

    def __call__(self, u: Ansatz, t: tf.Tensor, x: tf.Tensor) -> tf.Tensor:
        h, g = self.time_features.warp(u.left(t)), self.blueprint.terminal(x)
        standard = (g - like(u.g_mean, g)) / like(u.g_scale, g)
        payoff = [u.tamed(standard)] if self._feeds_payoff else []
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
        return g + (h * like(u.u_scale, h) * net + u.own_correction(t, x))


def takes_stencil(analysis: Analysis) -> bool:
    """Whether differences in float64 give the residual, at a price that is worth it."""
    equation = analysis.equation
    # Cross terms take a weight each, and under a random trace only SOAP sees points enough.
    crossed = analysis.scales.axes is not None or equation.dim <= layers.MAX_QUADRATIC
    crossed &= analysis.scales.modes is None
    # Just before a break, a rule for stopping can change too fast to be learned in few steps.
    stops = any(wrapper.free_boundary for wrapper in analysis.features.wrappers)
    return (
        not equation.hessian
        and not (stops and len(analysis.numerics.grid.breaks))
        and (has_exact_trace(equation) or not (crossed and analysis.payoff.smooth))
        and equation.dim <= _SYSTEM_STATES
        and analysis.coarseness <= _COARSEST
        and all(function.keeps_float64 for function in equation.functions)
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

    def accelerated(self, analysis: Analysis, recipe: Recipe) -> Recipe:
        if not takes_stencil(analysis):
            return recipe
        steps, width = _EXACT_SIZES if has_exact_trace(analysis.equation) else _RANDOM_SIZES
        homotopy = recipe.first_ease < 1 or analysis.time_features.layer or analysis.exploration
        # The true equation comes only after a homotopy. And the states' own terms have far more
        # weights than a step has points, but they are learned during that homotopy too.
        if homotopy or analysis.scales.modes is not None:
            steps *= 2
        if analysis.equation.instants:
            steps *= 2  # The dates' conditions take a third of the points.
        elif len(analysis.equation.dates) > _MANY_DATES:
            steps *= 2
        return dataclasses.replace(
            self.sized(recipe, steps, width),
            gauss_newton=True,
            paths=round(_SYSTEM_POINTS * recipe.paths * recipe.growth),
            rate=_SYSTEM_RATE,
            longest_epoch=ROUND,
        )

    def sized(self, recipe: Recipe, steps: int, width: int) -> Recipe:
        """With Gauss-Newton `steps` and a `width`, both given for an effort of 1."""
        # Few steps would not reach the regime in which they converge fast, and save little time.
        share = max(recipe.effort / recipe.growth, recipe.effort ** (1 / 3))
        return dataclasses.replace(
            recipe,
            steps=in_whole_epochs(steps * share, ROUND),
            width=min(round(width * recipe.growth), self.defaults.width),
        )

    def points_a_step(self, recipe: Recipe) -> int:
        return _PASSES * recipe.paths

    def numbers_a_point(self, equation: Equation) -> int:
        return 8 * equation.dim + equation.diffusion.motions

    def homotopy_steps(self, blueprint: Blueprint) -> int:
        recipe, layer = blueprint.recipe, blueprint.time_features and blueprint.time_features.layer
        rounds = math.ceil(HANDOVER * recipe.steps / ROUND)
        return rounds * ROUND if (recipe.first_ease < 1 or layer) and not recipe.warm else 0
