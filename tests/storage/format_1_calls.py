"""The calls that wrote `fixtures/format1/resumable`, with release 03800aa. Do not edit them."""

import tensorflow as tf

import fbsnns


def _total(values):
    return tf.reduce_sum(values, -1, keepdims=True)


def smooth():
    """Strong enough in Z to start eased, and with a variable."""
    weights = tf.Variable([1.0, 2.0])
    return fbsnns.Problem(
        x0=[0, 0],
        horizon=1,
        correlation=[[1, 0.3], [0.3, 1]],
        generator=lambda t, x, y, z: 4 * _total(z**2),
        terminal=lambda x: _total(weights * x**2),
    )


def kinked():
    return fbsnns.Problem(
        x0=[100],
        horizon=1,
        drift=lambda t, x, y, z: 0.03 * x,
        diffusion=lambda t, x, y: tf.where(t < 0.5, 0.2, 0.25) * x,
        generator=lambda t, x, y, z: 0.03 * y,
        terminal=lambda x: tf.nn.relu(x - 100),
        region=(95, 105),
    )


def nested(argument=3):
    """Format 1's hash is the same whichever argument the generator reads."""

    @tf.function
    def generator(t, x, y, z):
        return 0.1 * _total((t, x, y, z)[argument] ** 2)

    return fbsnns.Problem(
        x0=[1, 0.5], horizon=1, diffusion=0.5, generator=generator, terminal=lambda x: _total(x**2)
    )


def searched():
    return fbsnns.ControlProblem(
        x0=[1],
        horizon=1,
        controls=1,
        dynamics=lambda t, x, a: tf.sin(a),
        running_cost=lambda t, x, a: x**2 + tf.sin(a) ** 2 / 4,
        terminal_cost=tf.square,
        diffusion=0.5,
        bounds=(-1.5, 1.5),
    )


def paper():
    return fbsnns.problems.get("bsb", dim=2)


CALLS = {
    "smooth": (smooth, {"effort": 0.008}),
    "kinked": (kinked, {"effort": 0.005, "seed": 3}),
    "nested": (nested, {"effort": 0.005, "method": "regression"}),
    "searched": (searched, {"effort": 0.005, "method": "regression", "dtype": "float64"}),
    "paper": (paper, {"effort": 0.0002, "recipe": "paper", "time_steps": 3, "paths": 8}),
}
