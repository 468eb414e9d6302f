"""A model that starts from another solution.

It has its own problem's scales and form. If the other has the same method and layers, the
networks' weights are copied. Those see standardised inputs, so they change little when the spot, a
volatility or the horizon does. Otherwise the model is fitted to the other's u by least squares.
"""

import dataclasses
from collections.abc import Callable

import keras
import numpy as np
import tensorflow as tf

from fbsnns.backend.precision import strict_arithmetic
from fbsnns.methods.recipe import Recipe, in_whole_epochs
from fbsnns.paths.noise import Noise, Purpose
from fbsnns.problem import Problem
from fbsnns.solution import Solution
from fbsnns.training.model import FBSNN

# A start is near if its loss is below this share of an untrained network's. A start that is not
# may sit in another basin, so it is dropped.
_NEAR = 0.1
# The share of the steps that a near start gets, and that of SOAP's rate, whose full size would
# shake off what the weights have learned.
_SHARE, _GENTLER = 0.25, 0.3


def require_like(start: Solution, problem: Problem) -> None:
    theirs, ours = start.u.facts, problem.equation
    if theirs.states != ours.states:
        raise ValueError(f"start has {theirs.states} states, but problem has {ours.states}.")
    if set(theirs.parameters.names) != set(ours.parameters.names):
        names = (", ".join(each.parameters.names) or "none" for each in (theirs, ours))
        raise ValueError("start has the parameters {}, but problem has {}.".format(*names))


def network_of(start: Solution) -> keras.Model | None:
    """A copy of the user's own network in it, if it has one."""
    if start.u.facts.own_network and start.model.has_form:
        return keras.models.clone_model(start.model.u.net)
    return None


def warmed(cold: FBSNN, start: Solution, sized: bool = False) -> FBSNN:
    """The model to train: one that begins from the start, or `cold` if that would not help.

    It takes the size of the start's layers, unless the user has `sized` its own.
    """
    same = start.u.facts.recognises(cold.equation)
    twin = _with_layers_of(cold, start, same, sized)
    warm = twin or cold.with_recipe(cold.recipe.warmed())
    untrained = [weight.numpy() for weight in warm.u.trainable_weights]
    loss = None if same or not cold.method.corrected else _loss_on_one_batch(warm)
    before = loss() if loss else 0.0
    if twin:
        _assign(twin, [weight.numpy() for weight in start.model.u.trainable_weights])
    else:
        warm.fit_to(start.u)
    if not loss or loss() < _NEAR * before:
        return warm
    _assign(warm, untrained)  # A user's network is shared with `cold`.
    return cold


def _with_layers_of(cold: FBSNN, start: Solution, same: bool, sized: bool) -> FBSNN | None:
    """A model that can take the start's weights, if there is one."""
    other = start.model
    if not other.has_form or cold.u.own_layers != other.u.own_layers:
        return None
    resized = (cold.recipe.width, cold.recipe.depth) != (other.recipe.width, other.recipe.depth)
    if cold.recipe.method != other.recipe.method or sized and resized:
        return None
    twin = cold.with_recipe(_recipe(cold, other.recipe, start.converged, same))
    ours, theirs = ([w.shape for w in each.u.trainable_weights] for each in (twin, other))
    return twin if ours == theirs else None


def _assign(model: FBSNN, values: list[np.ndarray]) -> None:
    for weight, value in zip(model.u.trainable_weights, values, strict=True):
        weight.assign(np.asarray(value, weight.dtype))


def _recipe(cold: FBSNN, theirs: Recipe, converged: bool, same: bool) -> Recipe:
    """With the start's layers. It is short only after a finished run of another problem."""
    ours = cold.recipe
    recipe = dataclasses.replace(ours.warmed(), width=theirs.width, depth=theirs.depth)
    if not (cold.method.corrected and converged and theirs.effort >= ours.effort):
        return recipe
    steps = ours.steps if same else in_whole_epochs(_SHARE * ours.steps, ours.longest_epoch)
    rate = ours.rate * (1 if ours.gauss_newton else _GENTLER)
    return dataclasses.replace(recipe, steps=steps, rate=rate)


def _loss_on_one_batch(model: FBSNN) -> Callable[[], float]:
    """A function that gives the loss of the present weights, always on the same points."""
    assert model.method.loss
    loss = model.method.loss(model.analysis(), model.u, model.recipe, model.recipe.paths, False)
    with strict_arithmetic():
        batch = loss.draw(Noise(model.seed, Purpose.ANALYSIS, model.dtype, tf.constant(0, "int64")))

    def value() -> float:
        with strict_arithmetic():
            return float(loss(batch).logged)

    return value
