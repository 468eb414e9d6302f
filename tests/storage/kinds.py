"""A problem for each form of u and each keyword, with the options that it is solved with."""

import math

import numpy as np
import tensorflow as tf

import fbsnns
from fbsnns import Event, Reflection
from tests.helpers import call_option, jumps, linear, small_network, total
from tests.storage.format_3_calls import tube


def smooth():
    return linear(
        terminal=lambda x: total(tf.sin(x)),
        diffusion=[[1, 0], [0.5, 1]],
        correlation=[[1, 0.3], [0.3, 1]],
        region=lambda rng, n: rng.normal(size=(n, 2)) / 10,
        breaks=[0.3],
        names=["left", "right"],
    )


def family():
    return fbsnns.Problem(
        x0=[100, 90],
        horizon=1,
        parameters={"strike": (0, 10), "rho": (0, 0.5)},
        diffusion=lambda t, x, y: 0.2 * x,
        correlation=lambda rho: rho[..., None] + (1 - rho[..., None]) * np.eye(2),
        terminal=lambda x, strike: tf.nn.relu(x[:, :1] - x[:, 1:] - strike),
        region=([95, 85], [105, 95]),
    )


def second_order():
    return linear(
        x0=[1],
        hessian="diagonal",
        generator=lambda t, x, y, z, gamma: -gamma / 4,
        terminal=tf.square,
    )


def knock_out():
    return call_option(
        exercise="american",
        reward=lambda t, x: tf.nn.relu(x - 101),
        domain=lambda t, x: x - 80,
        boundary=1,
    )


def note():
    events = [Event([0.75, 0.25], pay=[2, 1]), Event([0.5], 12, ends=True, choice="issuer")]
    return call_option(events=events, exercise=[0.6])


def queue():
    return fbsnns.Problem(
        x0=[0.5],
        horizon=math.inf,
        drift=lambda t, x, y, z: -1.0,
        generator=lambda t, x, y, z: y - x,
        reflection=Reflection(lambda t, x: x, 0.5, [[2.0]]),
    )


def control(**changes):
    definition = {
        "x0": [1],
        "horizon": 1,
        "controls": 1,
        "dynamics": lambda t, x, a: a,
        "running_cost": lambda t, x, a: a**2,
        "terminal_cost": tf.square,
    }
    return fbsnns.ControlProblem(**definition | changes)


def steered():
    return control(
        bounds=(lambda t, x: -1 - x**2, None),
        minimizer=lambda t, x, z: -z / 2,
        guess=lambda t, x: -x,
        discount=0.1,
    )


KINDS = {
    "smooth": (smooth, {}),
    "regression": (lambda: call_option(), {"method": "regression", "dtype": "float64"}),
    "paper": (lambda: linear(), {"recipe": "paper", "network": small_network}),
    "family": (family, {}),
    "second-order": (second_order, {}),
    "knock-out": (knock_out, {}),
    "note": (note, {}),
    "queue": (queue, {}),
    "steered": (steered, {}),
    "noisy-control": (lambda: control(diffusion=lambda t, x, a: 1 + a / 4), {}),
    "tube": (tube, {}),
    "jumps": (lambda: call_option(jumps=jumps()), {}),
}
