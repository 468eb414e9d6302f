"""Equations with no horizon, and reflecting walls."""

import functools
import math
from collections.abc import Callable
from typing import Any

import numpy as np
import tensorflow as tf
from scipy import integrate, interpolate

from fbsnns.backend import validation
from fbsnns.control import ControlProblem
from fbsnns.events.reflection import Reflection
from fbsnns.problem import Problem
from fbsnns.problems import references
from fbsnns.problems.paper import total


def _of_state(formula: Callable[[np.ndarray], np.ndarray]) -> references.Exact:
    return lambda t, x: formula(np.atleast_2d(np.asarray(x, np.float64)))


def committor(dim: int = 10, temperature: float = 0.2) -> Problem:
    """The chance of reaching one well of a potential before the other"""
    validation.positive("temperature", temperature)
    nodes = np.linspace(-1, 1, 20001)
    rising = integrate.cumulative_trapezoid(np.exp((nodes**2 - 1) ** 2 / temperature), initial=0)
    chance = interpolate.CubicSpline(nodes, rising / rising[-1])

    def drift(t: tf.Tensor, x: tf.Tensor, y: tf.Tensor, z: tf.Tensor) -> tf.Tensor:
        return -tf.concat([4 * x[:, :1] * (x[:, :1] ** 2 - 1), 0.6 * x[:, 1:]], 1)

    return Problem(
        x0=np.pad([-0.3], (0, dim - 1)),
        horizon=math.inf,
        drift=drift,
        diffusion=(2 * temperature) ** 0.5,
        domain=lambda t, x: tf.concat([1 + x[:, :1], 1 - x[:, :1]], 1),
        boundary=lambda t, x: tf.cast(x[:, :1] > 0, x.dtype),
        exact=_of_state(lambda x: chance(x[:, 0].clip(-1, 1))),
    )


def regulator(dim: int = 5, discount: float = 0.1) -> Problem:
    """Linear dynamics, some of them unstable, under quadratic costs for ever"""
    growth = np.linspace(-1, 0.5, dim)
    lean = growth - validation.positive("discount", discount) / 2
    root = lean + np.sqrt(lean**2 + 1)  # Of each state's Riccati equation, the positive one.
    return ControlProblem(
        x0=np.ones(dim),
        horizon=math.inf,
        controls=dim,
        dynamics=lambda t, x, a: growth * x + a,
        running_cost=lambda t, x, a: total(x**2) + total(a**2),
        discount=discount,
        exact=_of_state(lambda x: x**2 @ root + root.sum() / discount),
    )


def exit_regulator(dim: int = 20) -> Problem:
    """Quadratic costs until the state leaves the unit ball"""
    k = (5**0.5 - 1) / 2
    return ControlProblem(
        x0=np.zeros(dim),
        horizon=math.inf,
        controls=dim,
        dynamics=lambda t, x, a: a,
        running_cost=lambda t, x, a: total(x**2) + total(a**2) - 2 * k * dim,
        diffusion=2**0.5,
        discount=1,
        domain=lambda t, x: 1 - total(x**2),
        boundary=k,
        exact=_of_state(lambda x: k * np.minimum((x**2).sum(1), 1)),
    )


def perpetual_put(rate: float = 0.05, volatility: float = 0.2, strike: float = 100.0) -> Problem:
    """An American put that never expires"""
    power = 2 * validation.positive("rate", rate) / volatility**2
    edge = strike * power / (1 + power)

    def value(x: np.ndarray) -> np.ndarray:
        return np.where(x > edge, (strike - edge) * (edge / x.clip(edge)) ** power, strike - x)[
            :, 0
        ]

    return Problem(
        x0=[100],
        horizon=math.inf,
        drift=lambda t, x, y, z: rate * x,
        diffusion=lambda t, x, y: volatility * x,
        generator=lambda t, x, y, z: rate * y,
        exercise="american",
        reward=lambda t, x: tf.nn.relu(strike - x),
        exact=_of_state(value),
    )


def queue(horizon: float = 2.0, fastest: float = 2.0) -> Problem:
    """A queue that is served at a cost, and cannot be shorter than empty"""
    validation.positive("fastest", fastest)

    def rate(x: np.ndarray, u: np.ndarray, u_x: np.ndarray, u_xx: np.ndarray) -> np.ndarray:
        """Of the queue's mirror image too, so that the slope at the wall is zero by symmetry."""
        a = (np.abs(u_x) / 2).clip(0, fastest)
        return u_xx / 2 - a * np.abs(u_x) + 2 * np.abs(x) + a**2

    far = 3 + 6 * abs(horizon) ** 0.5
    value = references.finite_differences(rate, np.zeros_like, horizon, (-far, far), 1)
    return ControlProblem(
        x0=[0.5],
        horizon=horizon,
        controls=1,
        dynamics=lambda t, x, a: -a,
        running_cost=lambda t, x, a: 2 * x + a**2,
        terminal_cost=lambda x: 0.0,
        bounds=(0, fastest),
        reflection=Reflection(lambda t, x: x),
        exact=references.exact(horizon, value),
    )


@functools.cache
def _one_queue(holding: float, discount: float) -> Any:
    """Far out, u is linear with the slope holding / discount."""

    def slopes(x: np.ndarray, state: np.ndarray) -> np.ndarray:
        u, u_x = state
        return np.array([u_x, 2 * (discount * u - holding * x + u_x + u_x**2 / 4)])

    def ends(near: np.ndarray, far: np.ndarray) -> np.ndarray:
        return np.array([near[1], slopes(nodes[-1], far)[1]])

    nodes = 40 * np.linspace(0, 1, 400) ** 2
    first = np.array([nodes**1.5, 1.5 * nodes**0.5]) * holding**0.5
    solved = integrate.solve_bvp(slopes, ends, nodes, first, tol=1e-8, max_nodes=100_000)
    return interpolate.CubicHermiteSpline(solved.x, *solved.y)


def queues(dim: int = 30, discount: float = 0.1) -> Problem:
    """Many such queues for ever, each with its own cost of waiting"""
    validation.integer("dim", dim, high=128)
    holding = np.linspace(1, 3, dim)

    def value(x: np.ndarray) -> np.ndarray:
        return np.sum(
            [_one_queue(h, discount)(each) for h, each in zip(holding, x.T, strict=True)], 0
        )

    return ControlProblem(
        x0=np.full(dim, 0.5),
        horizon=math.inf,
        controls=dim,
        dynamics=lambda t, x, a: -a,
        running_cost=lambda t, x, a: total(holding * x + (a - 1) ** 2),
        bounds=(0, None),
        discount=discount,
        reflection=Reflection(lambda t, x: x),
        exact=_of_state(value),
    )


def saving(interest: float = 0.03, discount: float = 0.05) -> Problem:
    """A household that saves against a random income, and cannot borrow"""

    def dynamics(t: tf.Tensor, x: tf.Tensor, a: tf.Tensor) -> tf.Tensor:
        return tf.concat([tf.exp(x[:, 1:]) + interest * x[:, :1] - a, -0.5 * x[:, 1:]], 1)

    def most(t: tf.Tensor, x: tf.Tensor) -> tf.Tensor:
        """Wealth may fall by five times itself in a unit of time, so it never passes zero."""
        return tf.exp(x[:, 1:]) + (interest + 5) * tf.nn.relu(x[:, :1])

    return ControlProblem(
        x0=[1, 0],
        horizon=math.inf,
        controls=1,
        dynamics=dynamics,
        running_cost=lambda t, x, a: 1 / a,
        minimizer=lambda t, x, z: tf.math.rsqrt(tf.maximum(-z[:, :1], 1e-2)),
        diffusion=[[0.0], [0.2]],
        bounds=(0.05, most),
        discount=discount,
        names=["wealth", "income"],
    )
