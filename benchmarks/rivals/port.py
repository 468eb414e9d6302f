"""The unit of time: one budget is 1,000 steps of a plain port of the paper's recipe on bsb.

The port shares no code with the package, so tuning the package cannot move the unit.
"""

import time
from collections.abc import Callable

import keras
import tensorflow as tf


def plain_port() -> Callable[[], tf.Tensor]:
    """One training step: 100 paths, 50 unrolled Euler steps, four sine layers of 256."""
    layers = [keras.layers.Dense(256, activation=tf.sin) for _ in range(4)]
    network = keras.Sequential([keras.Input((101,)), *layers, keras.layers.Dense(1)])
    adam = keras.optimizers.Adam(1e-3)
    dt = 1 / 50

    def evaluate(n: int, x: tf.Tensor) -> tuple[tf.Tensor, tf.Tensor]:
        with tf.GradientTape() as tape:
            tape.watch(x)
            y = network(tf.concat([tf.fill((100, 1), n * dt), x], 1))
        return y, tape.gradient(y, x)

    @tf.function
    def step() -> tf.Tensor:
        noise = tf.random.normal((50, 100, 100), stddev=dt**0.5)
        with tf.GradientTape() as tape:
            x = tf.constant([[1.0, 0.5] * 50] * 100)
            y, z = evaluate(0, x)
            loss = 0.0
            for n in range(50):
                move = 0.4 * x * noise[n]
                rate = 0.05 * (y - tf.reduce_sum(x * z, 1, keepdims=True))
                predicted = y + rate * dt + tf.reduce_sum(z * move, 1, keepdims=True)
                x = x + move
                y, z = evaluate(n + 1, x)
                loss += tf.reduce_sum((y - predicted) ** 2)
            loss += tf.reduce_sum((y - tf.reduce_sum(x**2, 1, keepdims=True)) ** 2)
            loss += tf.reduce_sum((z - 2 * x) ** 2)
        adam.apply(tape.gradient(loss, network.trainable_variables), network.trainable_variables)
        return loss

    return step


def budget_seconds(steps: int = 60) -> float:
    step = plain_port()
    for _ in range(3):
        step().numpy()
    start = time.perf_counter()
    for _ in range(steps):
        step().numpy()
    return (time.perf_counter() - start) / steps * 1000
