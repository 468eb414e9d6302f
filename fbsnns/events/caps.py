"""Where a reward meets its cap. An American holder stops there, and u bends as at a barrier.

The edge of the cap is read from the reward's own switches, however they are nested.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import tensorflow as tf

from fbsnns.analysis import kinks
from fbsnns.analysis.kinks import Kink, Kinks, UnsoftenableError
from fbsnns.analysis.softening import softened
from fbsnns.backend.derivatives import Field
from fbsnns.backend.graphs import Graph
from fbsnns.backend.replay import Node, Run
from fbsnns.equation.equation import Equation
from fbsnns.equation.event import Pilot
from fbsnns.equation.times import just_before
from fbsnns.equation.wrapper import ContractFeatures
from fbsnns.events.dirichlet import DirichletBoundary

FLAT = 1e-3  # A reward is flat at a value if this share of the pilot's points has just that value.
_ROUNDING = 1e-9  # Of its range. A spread's cap is a difference of two ramps, and so is uneven.
_MOST_FACES = 8  # A cap that needs more is left to the smooth network.


class _Face(NamedTuple):
    """One entry of a switch's argument, with the switches inside it held on the given `sides`."""

    kink: Kink
    entry: int
    sign: float
    sides: dict[str, np.ndarray]


def measure(equation: Equation, reward: Field, pilot: Pilot) -> ContractFeatures:
    """The edge of where the reward is flat at its most, if going on can never be worth more."""
    t, x = pilot.thinned().points()
    rewards, nothing = reward(t, x).numpy()[:, 0], ContractFeatures()
    most = float(np.nanmax(rewards))
    slack = _ROUNDING * (most - float(np.nanmin(rewards)))
    capped = rewards >= most - slack
    if capped.mean() < FLAT:
        return nothing
    times, states = pilot.points()
    times = tf.minimum(times, just_before(equation.horizon))
    cost = equation.coefficients(times, states, 0 * times + most, 0 * states)[1].numpy()
    if (cost < 0).any() or (equation.terminal(x).numpy() > most + slack).any():
        return nothing
    faces = _faces(lambda x: reward(0 * x[:, :1], x), pilot.thinned().x, capped)
    if not (faces and (faces(t[:1], tf.constant(equation.x0[None])).numpy() > 0).all()):
        return nothing
    found = DirichletBoundary.measured(
        equation, faces, reward, lambda t, x: 0 * t + most, pilot, is_cap=True
    )
    return nothing if found.roughness else ContractFeatures(found.wrappers)


def _faces(reward: Callable[..., tf.Tensor], paths: np.ndarray, capped: np.ndarray) -> Field | None:
    """A function of (t, x), with entries that are all positive just where the reward is not capped.

    `capped` says that of each point of the pilot `paths`. None if no few entries can tell.
    """
    x = tf.constant(paths.reshape(-1, paths.shape[-1]))
    try:
        found = kinks.find(reward, paths, x.numpy()[:0])
    except UnsoftenableError:
        return None
    chosen, left = list[_Face](), capped.copy()
    while left.any():
        offers = [
            (face, beyond)
            for face, beyond in _candidates(found, x, int(left.argmax()))
            if capped[beyond].all()
        ]
        if not offers or len(chosen) == _MOST_FACES:
            return None
        face, beyond = max(offers, key=lambda offer: left[offer[1]].sum())
        chosen, left = [*chosen, face], left & ~beyond

    def faces(t: tf.Tensor, x: tf.Tensor) -> tf.Tensor:
        each = [f.sign * _arguments(found, f.kink, x, f.sides)[:, f.entry, None] for f in chosen]
        return tf.concat(each, 1)

    return Graph.trace(faces, [tf.TensorSpec((None, w), "float64") for w in (1, x.shape[1])])


def _candidates(found: Kinks, x: tf.Tensor, row: int) -> list[tuple[_Face, np.ndarray]]:
    """Each face that has this row beyond it, and all the rows that are."""
    plain = [kink for kink in found.kinks if not found.pooled(kink)]
    sides = {
        kink.node: (_arguments(found, kink, x[row, None], {}).numpy() > 0).reshape(kink.shape)
        for kink in plain
        if found.graph.node(kink.node).op not in kinks.STEPS
    }
    offers = []
    for kink in plain:
        for entry, values in enumerate(_arguments(found, kink, x, sides).numpy().T):
            sign = -1.0 if values[row] > 0 else 1.0
            offers.append((_Face(kink, entry, sign, sides), ~(sign * values > 0)))
    return offers


def _arguments(found: Kinks, kink: Kink, x: tf.Tensor, sides: dict[str, np.ndarray]) -> tf.Tensor:
    def hook(node: Node, inputs: list[tf.Tensor], run: Run) -> list[tf.Tensor]:
        if node.name not in sides:
            return run()
        side = tf.constant(sides[node.name].astype(float), x.dtype)
        return [softened(node.op, inputs, side, side * kinks.argument(node, inputs))]

    node = found.graph.node(kink.node)
    inputs = found.graph.run(x, hook=hook, outputs=list(node.input))
    return tf.reshape(kinks.argument(node, inputs), (-1, len(kink.spread)))
