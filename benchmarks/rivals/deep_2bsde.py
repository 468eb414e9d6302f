"""Deep 2BSDE (Beck, E and Jentzen, arXiv 1709.05963), as section 3 of Raissi's paper describes it.

Y0, Z0, Γ0 and A0 are parameters, and each later time has one network for Γ and one for A. Y and
Z are marched forward, with dZ = A dt + Γ dX, and the loss is the miss at T. It needs diagonal
noise, and an X that reads neither Y nor Z. All times' networks are one batched product.
"""

import time
from typing import NamedTuple

import keras
import numpy as np
import tensorflow as tf

from fbsnns import Problem
from fbsnns.problems import references
from fbsnns.problems.paper import alternating, total

PATHS, DTYPE = 64, "float32"


class Settings(NamedTuple):
    time_steps: int
    iterations: int
    rate: float  # It halves after each fifth of the iterations.
    y0_range: tuple[float, float]


# Y0 moves by about the rate a step, so it starts near g(x0) where that is far from 0.
SETTINGS = {
    "allen-cahn": Settings(20, 4000, 5e-3, (-1, 1)),
    "g-brownian": Settings(20, 4000, 2e-3, (0.5, 1)),
    "convex-barenblatt": Settings(20, 200, 0.4, (60, 65)),
}


def convex_barenblatt() -> Problem:
    """The authors' Barenblatt problem: a volatility in [0.1, 0.4], on paths that take 0.4."""

    def generator(
        t: tf.Tensor, x: tf.Tensor, y: tf.Tensor, z: tf.Tensor, g: tf.Tensor
    ) -> tf.Tensor:
        return 0.05 * (y - total(x * z)) + (0.4**2 - 0.1**2) * total(x**2 * tf.minimum(g, 0)) / 2

    return Problem(
        x0=alternating(100),
        horizon=1,
        diffusion=lambda t, x, y: 0.4 * x,
        hessian="diagonal",
        generator=generator,
        terminal=lambda x: total(x**2),
        exact=references.exact(1, lambda left, x: np.exp(0.21 * left) * (x**2).sum(1)),
    )


PROBLEMS = {"convex-barenblatt": convex_barenblatt}


class Networks:
    """One for each inner time: two hidden layers of `width`, with batch normalisation."""

    def __init__(self, rng: np.random.Generator, count: int, dim: int, outputs: int) -> None:
        sizes = [dim, max(dim, 8), max(dim, 8), outputs]

        def variable(values: np.ndarray) -> tf.Variable:
            return tf.Variable(values.astype(DTYPE))

        self.gains = [variable(rng.uniform(0.1, 0.5, (count, 1, size))) for size in sizes]
        self.offsets = [variable(rng.normal(0, 0.1, (count, 1, size))) for size in sizes]
        self.kernels = [
            variable(rng.normal(0, 5 / sum(shape) ** 0.5, (count, *shape)))
            for shape in zip(sizes, sizes[1:], strict=False)
        ]
        self.weights = [*self.gains, *self.offsets, *self.kernels]

    def __call__(self, values: tf.Tensor) -> tf.Tensor:
        for layer, (offset, gain) in enumerate(zip(self.offsets, self.gains, strict=True)):
            if layer:
                values = (tf.nn.relu(values) if layer > 1 else values) @ self.kernels[layer - 1]
            mean, variance = tf.nn.moments(values, 1, keepdims=True)
            values = tf.nn.batch_normalization(values, mean, variance, offset, gain, 1e-6)
        return values


class Deep2BSDE:
    def __init__(self, problem: Problem, settings: Settings, seed: int) -> None:
        self.problem, self.settings = problem, settings
        rng, dim, nets = np.random.default_rng(seed), problem.dim, settings.time_steps - 1
        self.y0 = tf.Variable(rng.uniform(*settings.y0_range), dtype=DTYPE)
        self.z0, self.a0, self.gamma0 = (
            tf.Variable(rng.uniform(-0.1, 0.1, shape).astype(DTYPE))
            for shape in ((1, dim), (1, dim), (1, dim, dim))
        )
        self.a, self.gamma = Networks(rng, nets, dim, dim), Networks(rng, nets, dim, dim**2)
        self.weights = [
            self.y0,
            self.z0,
            self.a0,
            self.gamma0,
            *self.a.weights,
            *self.gamma.weights,
        ]

    def loss(self, increments: tf.Tensor) -> tf.Tensor:
        equation, dim = self.problem.equation, self.problem.dim
        step, zero = equation.horizon / self.settings.time_steps, tf.zeros((PATHS, 1), DTYPE)
        states, kicks = [zero + equation.x0], []
        for n, increment in enumerate(tf.unstack(increments)):
            t, x = zero + n * step, states[-1]
            kicks.append(equation.diffusion(t, x, zero)(increment))
            states.append(x + equation.drift(t, x, zero, 0 * x) * step + kicks[-1])
        inner = tf.stack(states[1:-1])
        drifts = [self.a0, *tf.unstack(self.a(inner) / dim)]
        gammas = tf.reshape(self.gamma(inner) / dim**2, (-1, PATHS, dim, dim))
        y, z = zero + self.y0, zero + self.z0
        for n, gamma in enumerate([zero[..., None] + self.gamma0 / dim**2, *tf.unstack(gammas)]):
            seen = {"diagonal": tf.linalg.diag_part(gamma), "full": gamma}.get(
                equation.hessian or ""
            )
            generator = equation.coefficients(zero + n * step, states[n], y, z, seen)[1]
            y += generator * step + total(z * kicks[n])
            z += drifts[n] * step + tf.linalg.matvec(gamma, states[n + 1] - states[n])
        return tf.reduce_mean((y - equation.terminal(states[-1])) ** 2)


def train(problem: Problem, settings: Settings, seed: int = 0) -> list[tuple[float, float]]:
    """(seconds, Y0) after every hundredth of the iterations, tracing included."""
    start, model = time.perf_counter(), Deep2BSDE(problem, settings, seed)
    halving = settings.rate, settings.iterations // 5, 0.5
    adam = keras.optimizers.Adam(
        keras.optimizers.schedules.ExponentialDecay(*halving, staircase=True), epsilon=1e-8
    )
    adam.build(model.weights)
    shape = settings.time_steps, PATHS, problem.dim

    @tf.function(autograph=False)
    def step() -> None:
        noise = tf.random.stateless_normal(shape, tf.stack([seed, adam.iterations.value]))
        with tf.GradientTape() as tape:
            loss = model.loss(noise * (problem.horizon / settings.time_steps) ** 0.5)
        update(tape.gradient(loss, model.weights))

    update, curve = tf.function(adam.apply, jit_compile=True), []
    for _ in range(100):
        for _ in range(settings.iterations // 100):
            step()
        curve.append((time.perf_counter() - start, float(model.y0)))
    return curve
