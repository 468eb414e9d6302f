"""Deep BSDE (E, Han and Jentzen), as section 3 of Raissi's paper describes it.

Y0 and Z0 are parameters, each later time has its own network for σ'Du, and the loss is the
miss at T. It needs diagonal noise, and an X that reads neither Y nor Z. All times' networks
are stacked into one batched product, under XLA.
"""

import time
from typing import NamedTuple

import keras
import numpy as np
import tensorflow as tf

from fbsnns import Problem

PATHS, DTYPE = 64, "float64"


class Settings(NamedTuple):
    time_steps: int
    iterations: int
    rate: float
    y0_range: tuple[float, float]
    lognormal: bool = False  # Step log X. Euler's step of X itself biases a best-of payoff.


# The authors' own settings for each problem.
SETTINGS = {
    "hjb": Settings(20, 2000, 1e-2, (0, 1)),
    "allen-cahn-100": Settings(20, 4000, 5e-4, (0.3, 0.5)),
    "default-risk": Settings(40, 6000, 8e-3, (40, 50)),
    "different-rates": Settings(20, 4000, 5e-3, (15, 18), lognormal=True),
}


class DeepBSDE:
    def __init__(self, problem: Problem, settings: Settings, seed: int) -> None:
        self.problem, self.settings = problem, settings
        rng, dim, nets = np.random.default_rng(seed), problem.dim, settings.time_steps - 1
        sizes = [dim, dim + 10, dim + 10, dim]
        self.y0 = tf.Variable(rng.uniform(*settings.y0_range), dtype=DTYPE)
        self.z0 = tf.Variable(rng.uniform(-0.1, 0.1, (1, dim)))
        self.gains = [tf.Variable(rng.uniform(0.1, 0.5, (nets, 1, size))) for size in sizes]
        self.offsets = [tf.Variable(rng.normal(0, 0.1, (nets, 1, size))) for size in sizes]
        self.kernels = [
            tf.Variable(rng.uniform(-1, 1, (nets, *shape)) * (6 / sum(shape)) ** 0.5)
            for shape in zip(sizes, sizes[1:], strict=False)
        ]
        self.weights = [self.y0, self.z0, *self.gains, *self.offsets, *self.kernels]

    def hedges(self, states: tf.Tensor) -> tf.Tensor:
        """σ'Du (times, n, d) at the inner times' states."""

        def normalize(values: tf.Tensor, layer: int) -> tf.Tensor:
            mean, variance = tf.nn.moments(values, 1, keepdims=True)
            offset, gain = self.offsets[layer], self.gains[layer]
            return tf.nn.batch_normalization(values, mean, variance, offset, gain, 1e-6)

        values = normalize(states, 0)
        for layer, kernel in enumerate(self.kernels, 1):
            values = normalize((tf.nn.relu(values) if layer > 1 else values) @ kernel, layer)
        return values / self.problem.dim

    def forward(self, increments: tf.Tensor) -> tuple[tf.Tensor, tf.Tensor]:
        """X at every time, and σ at all but the last."""
        problem, step = self.problem, self.problem.horizon / self.settings.time_steps
        x, zero = tf.constant(np.tile(problem.x0, (PATHS, 1))), tf.zeros((PATHS, 1), DTYPE)
        states, sigmas = [x], []
        for n, increment in enumerate(tf.unstack(increments)):
            t = zero + n * step
            sigma = problem.diffusion(t, x, zero).values + tf.zeros_like(x)
            move = problem.equation.drift(t, x, zero, tf.zeros_like(x)) * step + sigma * increment
            if self.settings.lognormal:
                x *= tf.exp(move / x - (sigma / x) ** 2 * step / 2)
            else:
                x += move
            states.append(x)
            sigmas.append(sigma)
        return tf.stack(states), tf.stack(sigmas)

    def loss(self, states: tf.Tensor, sigmas: tf.Tensor, increments: tf.Tensor) -> tf.Tensor:
        problem, step = self.problem, self.problem.horizon / self.settings.time_steps
        zero = tf.zeros((PATHS, 1), DTYPE)
        y, hedges = zero + self.y0, [zero + self.z0, *tf.unstack(self.hedges(states[1:-1]))]
        for n, hedge in enumerate(hedges):
            _, rate = problem.equation.coefficients(
                zero + n * step, states[n], y, hedge / sigmas[n]
            )
            y += rate * step + tf.reduce_sum(hedge * increments[n], 1, keepdims=True)
        return tf.reduce_mean((y - problem.terminal(states[-1])) ** 2)


def train(problem: Problem, settings: Settings, seed: int = 0) -> list[tuple[float, float]]:
    """(seconds, Y0) after every hundredth of the iterations, tracing included."""
    start, model = time.perf_counter(), DeepBSDE(problem, settings, seed)
    adam = keras.optimizers.Adam(settings.rate, epsilon=1e-8)
    adam.build(model.weights)
    shape = settings.time_steps, PATHS, problem.dim

    @tf.function(jit_compile=True, autograph=False)
    def gradients(*batch: tf.Tensor) -> list[tf.Tensor]:
        with tf.GradientTape() as tape:
            loss = model.loss(*batch)
        return tape.gradient(loss, model.weights)

    forward, update = (tf.function(f, jit_compile=True) for f in (model.forward, adam.apply))

    @tf.function(autograph=False)
    def step() -> None:
        noise = tf.random.stateless_normal(shape, tf.stack([seed, adam.iterations.value]))
        increments = tf.cast(noise, DTYPE) * (problem.horizon / settings.time_steps) ** 0.5
        update(gradients(*forward(increments), increments))

    curve = []
    for _ in range(100):
        for _ in range(settings.iterations // 100):
            step()
        curve.append((time.perf_counter() - start, float(model.y0)))
    return curve
