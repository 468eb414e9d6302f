"""A model that starts from the weights of another.

It has its own problem's scales and form, and only the networks' weights are copied. Those see
standardised inputs, so they change little when the spot, a volatility or the horizon does.
"""

import dataclasses
from collections.abc import Callable
from typing import Any

import keras
import numpy as np
import tensorflow as tf

from fbsnns.backend.precision import strict_arithmetic
from fbsnns.methods.recipe import Recipe, in_whole_epochs
from fbsnns.paths.noise import Noise, Purpose
from fbsnns.problem import Problem
from fbsnns.training.model import FBSNN

# A start is near if its loss is below this share of an untrained network's. A start that is not
# may sit in another basin, so it is dropped.
_NEAR = 0.1
# The share of the steps that a near start gets, and that of SOAP's rate, whose full size would
# shake off what the weights have learned.
_SHARE, _GENTLER = 0.25, 0.3


def require_like(start: FBSNN, problem: Problem) -> None:
    theirs, ours = start.blueprint, problem.equation
    if theirs.states != ours.states:
        raise ValueError(f"start has {theirs.states} states, but problem has {ours.states}.")
    if set(theirs.parameters.names) != set(ours.parameters.names):
        names = (", ".join(each.parameters.names) or "none" for each in (theirs, ours))
        raise ValueError("start has the parameters {}, but problem has {}.".format(*names))


def network_of(start: FBSNN) -> keras.Model | None:
    """A copy of the user's own network in it, if it has one."""
    if start.u.own_layers:
        return None
    return keras.models.clone_model(start.u.net)


def warmed(cold: FBSNN, start: FBSNN, converged: bool) -> FBSNN:
    """The model to train: one with the start's weights, or `cold` if they would not help."""
    if cold.recipe.method != start.recipe.method or cold.u.own_layers != start.u.own_layers:
        return cold
    same = cold.blueprint.fingerprint == start.blueprint.fingerprint
    recipe = _recipe(cold, start, converged, same)
    blueprint: Any = dataclasses.replace(cold.blueprint, recipe=recipe)
    network = None if cold.u.own_layers else cold.u.net
    warm = FBSNN(blueprint, seed=cold.seed, network=network, dtype=cold.dtype)
    warm.adopt(cold.require_problem(), cold.analysis())
    if not fits(warm, start):
        return cold
    if same or not cold.method.corrected:
        copy_weights(warm, start)
        return warm
    untrained = [weight.numpy() for weight in warm.u.trainable_weights]
    loss = _loss_on_one_batch(warm)
    before = loss()
    copy_weights(warm, start)
    if loss() < _NEAR * before:
        return warm
    for weight, value in zip(warm.u.trainable_weights, untrained, strict=True):
        weight.assign(value)  # A user's network is shared with `cold`.
    return cold


def fits(model: FBSNN, start: FBSNN) -> bool:
    ours, theirs = ([w.shape for w in each.u.trainable_weights] for each in (model, start))
    return ours == theirs


def copy_weights(model: FBSNN, start: FBSNN) -> None:
    for ours, theirs in zip(model.u.trainable_weights, start.u.trainable_weights, strict=True):
        ours.assign(np.asarray(theirs.numpy(), ours.dtype))


def _recipe(cold: FBSNN, start: FBSNN, converged: bool, same: bool) -> Recipe:
    """With the start's layers. It is short only after a finished run of another problem."""
    ours, theirs = cold.recipe, start.recipe
    recipe = dataclasses.replace(
        ours, warm=True, width=theirs.width, depth=theirs.depth, first_ease=1.0
    )
    if not (cold.method.corrected and converged and theirs.effort >= ours.effort):
        return recipe
    steps = ours.steps if same else in_whole_epochs(_SHARE * ours.steps, ours.longest_epoch)
    rate = ours.rate * (1 if ours.gauss_newton else _GENTLER)
    return dataclasses.replace(recipe, steps=steps, rate=rate)


def _loss_on_one_batch(model: FBSNN) -> Callable[[], float]:
    """A function that gives the loss of the present weights, always on the same points."""
    loss = model.method.loss(model.analysis(), model.u, model.recipe, model.recipe.paths, False)
    with strict_arithmetic():
        batch = loss.draw(Noise(model.seed, Purpose.ANALYSIS, model.dtype, tf.constant(0, "int64")))

    def value() -> float:
        with strict_arithmetic():
            return float(loss(batch).logged)

    return value
