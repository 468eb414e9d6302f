"""Control problems with several local optima, or with unstable and saturated dynamics."""

from collections.abc import Callable

import numpy as np
import tensorflow as tf
from scipy import special

from fbsnns.control import ControlProblem
from fbsnns.problem import Problem
from fbsnns.problems import references
from fbsnns.problems.paper import total

GRAVITY = 9.81


def cole_hopf(cost: Callable[[np.ndarray], np.ndarray], sigma: float) -> references.Exact:
    """−σ² ln E exp(−g(x + σW) / σ²), which is u for dx = a dt + σ dW and a cost of a²/2."""
    noise = np.linspace(-40, 40, 4001)  # So far out, a well can still outweigh the density.
    density = -(noise**2) / 2 - special.logsumexp(-(noise**2) / 2)

    def formula(left: np.ndarray, x: np.ndarray) -> np.ndarray:
        ends = x + sigma * np.sqrt(left)[:, None] * noise
        return -(sigma**2) * special.logsumexp(density - cost(ends) / sigma**2, 1)

    return formula


def far_well(sigma: float = 0.1, place: float = 1.0) -> Problem:
    """A narrow well, ten deviations of the noise away"""

    def cost(x: np.ndarray, exp: Callable[..., np.ndarray] = np.exp) -> np.ndarray:
        return 2 + 0.1 * x**2 - 2 * exp(-20 * (x - place) ** 2)

    return ControlProblem(
        x0=[0],
        horizon=1,
        controls=1,
        dynamics=lambda t, x, a: a,
        running_cost=lambda t, x, a: a**2 / 2,
        terminal_cost=lambda x: cost(x, tf.exp),
        diffusion=sigma,
        exact=references.exact(1, cole_hopf(cost, sigma)),
    )


def _swing(t: tf.Tensor, x: tf.Tensor, a: tf.Tensor) -> tf.Tensor:
    angle, speed = x[:, :1], x[:, 1:]
    return tf.concat([speed, 2 * (a - 0.1 * speed - GRAVITY * tf.sin(angle))], 1)


def pendulum(sigma: float = 1.0, torque: float = 5.0) -> Problem:
    """A swing-up, with a torque too weak to lift the pendulum directly"""
    return ControlProblem(
        x0=[0, 0],
        horizon=2.5,
        controls=1,
        dynamics=_swing,
        running_cost=lambda t, x, a: total((x - [np.pi, 0]) ** 2 * [1, 0.1]) + 0.1 * a**2,
        terminal_cost=lambda x: total((x - [np.pi, 0]) ** 2 * [10, 1]),
        diffusion=[[0.0], [sigma]],
        bounds=(-torque, torque),
        names=["angle", "speed"],
    )


def flat_pendulum(sigma: float = 0.5, torque: float = 10.0) -> Problem:
    """A swing-up whose cost is flat everywhere but near the top"""

    def away(x: tf.Tensor) -> tf.Tensor:
        return 1 - tf.exp(-4 * (1 + tf.cos(x[:, :1])))

    return ControlProblem(
        x0=[0, 0],
        horizon=2.5,
        controls=1,
        dynamics=_swing,
        running_cost=lambda t, x, a: away(x) + 0.01 * a**2,
        terminal_cost=away,
        diffusion=[[0.0], [sigma]],
        bounds=(-torque, torque),
        names=["angle", "speed"],
    )


def cart_pole(sigma: float = 0.25, force: float = 10.0) -> Problem:
    """A pole that is swung up by pushing its cart"""

    def dynamics(t: tf.Tensor, x: tf.Tensor, a: tf.Tensor) -> tf.Tensor:
        _, angle, speed, spin = tf.split(x, 4, 1)
        sin, cos = tf.sin(angle), tf.cos(angle)
        mass = 1 + 0.01 * sin**2
        push = (a + 0.01 * sin * (0.5 * spin**2 + GRAVITY * cos)) / mass
        turn = -(a * cos + 0.005 * spin**2 * cos * sin + 1.01 * GRAVITY * sin) / (0.5 * mass)
        return tf.concat([speed, spin, push, turn], 1)

    def away(x: tf.Tensor) -> tf.Tensor:
        return total((x - [0, np.pi, 0, 0]) ** 2 * [0, 5, 0.15, 0.15])

    return ControlProblem(
        x0=np.zeros(4),
        horizon=1.5,
        controls=1,
        dynamics=dynamics,
        running_cost=lambda t, x, a: away(x) + 0.05 * a**2,
        terminal_cost=away,
        diffusion=sigma * np.eye(4, 2, -2),
        bounds=(-force, force),
        names=["position", "angle", "speed", "spin"],
    )


def quadcopter(sigma: float = 0.1, weight: float = 2500.0) -> Problem:
    """A flight from rest to rest, with twelve states and four controls"""
    target = np.pad([2.0] * 3, (0, 9))

    def dynamics(t: tf.Tensor, x: tf.Tensor, a: tf.Tensor) -> tf.Tensor:
        (s_yaw, s_pitch, s_roll), (c_yaw, c_pitch, c_roll) = (
            tf.split(f(x[:, 3:6]), 3, 1) for f in (tf.sin, tf.cos)
        )
        up = [
            s_yaw * s_roll + c_yaw * s_pitch * c_roll,
            s_yaw * s_pitch * c_roll - c_yaw * s_roll,
            c_pitch * c_roll,
        ]
        return tf.concat([x[:, 6:], a[:, :1] * tf.concat(up, 1) - [0, 0, GRAVITY], a[:, 1:]], 1)

    return ControlProblem(
        x0=np.pad([-1.5] * 3, (0, 9)),
        horizon=1,
        controls=4,
        dynamics=dynamics,
        running_cost=lambda t, x, a: 2 + total(a**2),
        terminal_cost=lambda x: weight * total((x - target) ** 2),
        diffusion=sigma * np.eye(12, 6, -6),
    )


def double_wells(dim: int = 50, horizon: float = 0.5) -> Problem:
    """Steering each of many states out of one well of a potential, and into the other"""

    def slope(x: np.ndarray) -> np.ndarray:
        return 0.4 * x * (x**2 - 1)

    def rate(x: np.ndarray, u: np.ndarray, u_x: np.ndarray, u_xx: np.ndarray) -> np.ndarray:
        return u_xx - slope(x) * u_x - u_x**2

    one = references.finite_differences(rate, lambda x: 0.05 * (x - 1) ** 2, horizon, (-7, 7), 2)

    def value(left: np.ndarray, x: np.ndarray) -> np.ndarray:
        return one(left.repeat(dim), x.reshape(-1, 1)).reshape(x.shape).sum(1)

    return Problem(
        x0=-np.ones(dim),
        horizon=horizon,
        drift=lambda t, x, y, z: -slope(x),
        diffusion=2**0.5,
        generator=lambda t, x, y, z: total(z**2),
        terminal=lambda x: 0.05 * total((x - 1) ** 2),
        exact=references.exact(horizon, value),
    )


def quadratic_waves(strength: float = 2.5) -> Problem:
    """A generator that is quadratic in Z, under a payoff with many crests"""
    return Problem(
        x0=np.ones(3),
        horizon=1,
        diffusion=lambda t, x, y: x,
        generator=lambda t, x, y, z: -strength * total((x * z) ** 2),
        terminal=lambda x: 3 * tf.sin(total(x)) ** 2,
    )
