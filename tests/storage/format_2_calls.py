"""The calls that wrote the fixtures of format 2, one for each form of u."""

import numpy as np
import tensorflow as tf

import fbsnns
from tests.helpers import call_option, jumps, linear, total


def tabled():
    return linear(
        diffusion=lambda t, x, y: 1 + tf.cast(t > 0.4, t.dtype) + 0 * x,
        terminal=lambda x: total(x**2),
    )


def family():
    return fbsnns.Problem(
        x0=[100] * 5,
        horizon=1,
        parameters={"strike": (100, 120)},
        diffusion=lambda t, x, y: 0.2 * x,
        terminal=lambda x, strike: tf.nn.relu(tf.reduce_max(x, -1, keepdims=True) - strike),
    )


def bermudan():
    return call_option(exercise=[0.3, 0.5], domain=lambda t, x: 150 - x, boundary=1, jumps=jumps())


def american():
    return call_option(exercise="american", reward=lambda t, x: tf.nn.relu(x - 99))


CALLS = {
    "tabled": (tabled, {"effort": 0.004}),
    "family": (family, {"effort": 0.004, "method": "pooled"}),
    "bermudan": (bermudan, {"effort": 0.004}),
    "american": (american, {"effort": 0.004}),
    "portfolio": (lambda: fbsnns.problems.get("portfolio", dim=2), {"effort": 0.004}),
}


def outputs(solution):
    x = solution.u.facts.x0 * np.array([[1.02], [1.3]]) + 0.1
    values = solution.evaluator.outputs(np.array([[0.25], [0.5]]), x)
    return {key: value.astype(float).tolist() for key, value in values.items()}
