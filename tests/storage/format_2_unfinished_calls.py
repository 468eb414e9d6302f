"""The calls that wrote `fixtures/format2/events`, with release bcfe8c1. Do not edit them."""

import tensorflow as tf

import fbsnns


def _put(**terms):
    return fbsnns.Problem(
        x0=[100],
        horizon=1,
        drift=lambda t, x, y, z: 0.05 * x,
        diffusion=lambda t, x, y: 0.2 * x,
        generator=lambda t, x, y, z: 0.05 * y,
        terminal=lambda x: tf.nn.relu(100 - x),
        **terms,
    )


def _jumps():
    return fbsnns.Jumps(
        0.3, lambda rng, n: rng.normal(0, 0.1, (n, 1)), lambda t, x, mark: x * (tf.exp(mark) - 1)
    )


def _barrier(t, x):
    return tf.minimum(x - 70, 125 - x)


CALLS = {
    "american": (lambda: _put(exercise="american"), {"effort": 0.004}),
    "reward": (
        lambda: _put(exercise="american", reward=lambda t, x: 0 * x + 5),
        {"effort": 0.004},
    ),
    "bermudan": (lambda: _put(exercise=[0.3, 0.6]), {"effort": 0.004}),
    "domain": (lambda: _put(domain=_barrier, boundary=1), {"effort": 0.004}),
    "jumps": (lambda: _put(jumps=_jumps()), {"effort": 0.004}),
    "together": (
        lambda: _put(exercise=[0.5], domain=_barrier, jumps=_jumps()),
        {"effort": 0.0025, "method": "regression"},
    ),
}
