"""The calls that wrote the fixtures of format 3, one for each form of u that is new in it."""

import math

import numpy as np
import tensorflow as tf

import fbsnns
from fbsnns import Event, Reflection
from tests.helpers import call_option, total


def note():
    return call_option(
        events=[
            Event([0.25, 0.5, 0.75], pay=lambda t, x: 2 * tf.cast(x > 95, x.dtype)),
            Event([0.5], move=lambda t, x: x - 3),
            Event([0.5], pay=12, ends=True, choice="issuer"),
        ],
        names=["spot"],
    )


def flagged():
    """With a flag, and so many dates that training crowds its points."""

    def knock_in(t, x):
        return x + (1 - x) * tf.cast(x[:, :1] <= 90, x.dtype) * [0, 1]

    return fbsnns.Problem(
        x0=[100, 0],
        horizon=1,
        diffusion=lambda t, x, y: x * [0.2, 0],
        terminal=lambda x: x[:, 1] * tf.nn.relu(x[:, 0] - 100),
        events=[Event(np.arange(1, 33) / 32, move=knock_in)],
    )


def stepping():
    return call_option(domain=lambda t, x: 140 + 20 * tf.cast(t > 0.4, t.dtype) - x, boundary=1)


def tube():
    return fbsnns.ControlProblem(
        x0=[-1, 0],
        horizon=1,
        controls=1,
        dynamics=lambda t, x, a: tf.concat([x[:, 1:], a], 1),
        running_cost=lambda t, x, a: a**2,
        terminal_cost=lambda x: 300 * total(x**2),
        diffusion=[0, 0.01],
    )


def walls():
    """With no horizon, and so many states that each has a term of its own."""
    return fbsnns.Problem(
        x0=np.full(13, 0.5),
        horizon=math.inf,
        drift=lambda t, x, y, z: -1.0,
        generator=lambda t, x, y, z: y - total(x),
        reflection=Reflection(lambda t, x: x[:, :2], 0.5),
    )


CALLS = {
    "note": note,
    "flagged": flagged,
    "stepping": stepping,
    "well": lambda: fbsnns.problems.get("far-well"),
    "tube": tube,
    "walls": walls,
}
EFFORT = 1e-5
