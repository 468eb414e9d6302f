"""Families with no horizon, and with reflecting walls. Each has a closed form or a quadrature."""

import math
from collections.abc import Callable
from typing import Any

import numpy as np
import tensorflow as tf
from scipy import integrate, linalg

from benchmarks.cases.families import Random, between
from benchmarks.cases.hidden_families import Draw
from fbsnns import ControlProblem, Jumps, Problem, Reflection


def _draw(problem: Problem, u: Callable[[np.ndarray], Any]) -> Draw:
    """From u at t = 0 as a function of one point."""
    x0 = problem.x0
    moves = 1e-5 * np.diag(np.where(x0, np.abs(x0), 1))
    slope = np.array([(u(x0 + move) - u(x0 - move)) / (2 * move.sum()) for move in moves])
    return Draw(problem, lambda: {"u": float(u(x0)), "du": slope})


def _total(values: tf.Tensor) -> tf.Tensor:
    return tf.reduce_sum(values, 1, keepdims=True)


def _market(rng: Random) -> tuple[dict[str, Any], float, float, float]:
    """A lognormal price for ever: its arguments, the rate, the yield, and the power that fades."""
    rate, sigma, paid = rng.uniform(0.03, 0.1), rng.uniform(0.15, 0.4), rng.uniform(0.02, 0.06)
    lean = (rate - paid) / sigma**2 - 0.5
    arguments = {
        "x0": [between(rng, 1, 1e3)],
        "horizon": math.inf,
        "drift": lambda t, x, y, z: (rate - paid) * x,
        "diffusion": lambda t, x, y: sigma * x,
    }
    return arguments, rate, paid, lean + (lean**2 + 2 * rate / sigma**2) ** 0.5


def endless_put(rng: Random) -> Draw:
    market, rate, _, power = _market(rng)
    strike = market["x0"][0] * rng.uniform(0.8, 1.1)
    edge = strike * power / (1 + power)
    problem = Problem(
        **market,
        generator=lambda t, x, y, z: rate * y,
        exercise="american",
        reward=lambda t, x: tf.nn.relu(strike - x),
    )
    return _draw(problem, lambda x: (strike - edge) * (edge / x[0]) ** power)


def endless_debt(rng: Random) -> Draw:
    """A coupon until the firm's value falls to a barrier, as in Leland's model."""
    market, rate, _, power = _market(rng)
    barrier = market["x0"][0] * rng.uniform(0.4, 0.85)
    coupon, recovered = rate * barrier * rng.uniform(1, 2), barrier * rng.uniform(0.2, 0.7)
    problem = Problem(
        **market,
        generator=lambda t, x, y, z: rate * y - coupon,
        domain=lambda t, x: x - barrier,
        boundary=recovered,
    )
    safe = coupon / rate
    return _draw(problem, lambda x: safe + (recovered - safe) * (barrier / x[0]) ** power)


def endless_exit(rng: Random) -> Draw:
    """The mean time to leave an interval, under a drift with wells."""
    height, waves, tilt = rng.uniform(0, 0.8), rng.uniform(2, 6), rng.uniform(-1, 1)
    sigma = rng.uniform(0.7, 1.2)
    problem = Problem(
        x0=[rng.uniform(-0.6, 0.6)],
        horizon=math.inf,
        drift=lambda t, x, y, z: tilt - height * waves * tf.sin(waves * x),
        diffusion=sigma,
        generator=lambda t, x, y, z: -1.0,
        domain=lambda t, x: 1 - x**2,
    )

    def slopes(x: float, state: np.ndarray) -> list[float]:
        """Of a solution with the source, and of one without it."""
        drift = tilt - height * waves * np.sin(waves * x)
        return [
            state[1],
            -2 * (1 + drift * state[1]) / sigma**2,
            state[3],
            -2 * drift * state[3] / sigma**2,
        ]

    both = integrate.solve_ivp(
        slopes, (-1, 1), [0, 0, 0, 1], "DOP853", None, True, rtol=1e-12, atol=1e-13
    ).sol
    return _draw(problem, lambda x: both(x[0])[0] - both(1)[0] / both(1)[2] * both(x[0])[2])


def endless_regulator(rng: Random) -> Draw:
    """Coupled states, some unstable, and fewer controls than states."""
    dim = int(rng.integers(2, 5))
    a, b = 0.5 * rng.normal(size=(dim, dim)) / dim**0.5, rng.normal(size=(dim, max(1, dim - 1)))
    rate, sigma = between(rng, 0.2, 1), rng.uniform(0.3, 1)
    problem = ControlProblem(
        x0=rng.uniform(-1, 1, dim),
        horizon=math.inf,
        controls=b.shape[1],
        dynamics=lambda t, x, c: x @ a.T + c @ b.T,
        running_cost=lambda t, x, c: _total(x**2) + _total(c**2),
        diffusion=sigma,
        discount=rate,
    )
    unit = np.eye(dim)
    p = linalg.solve_continuous_are(a - rate / 2 * unit, b, unit, np.eye(b.shape[1]))
    return _draw(problem, lambda x: x @ p @ x + sigma**2 * np.trace(p) / rate)


def endless_jumps(rng: Random) -> Draw:
    """The discounted square of a reverting state that jumps."""
    pull, rate, sigma = between(rng, 0.3, 2), between(rng, 0.2, 1), rng.uniform(0.2, 0.6)
    often, mean, spread = between(rng, 0.2, 1.5), rng.uniform(-0.5, 0.5), rng.uniform(0.1, 0.4)
    problem = Problem(
        x0=[rng.uniform(-1, 1)],
        horizon=math.inf,
        drift=lambda t, x, y, z: -pull * x,
        diffusion=sigma,
        generator=lambda t, x, y, z: rate * y - x**2,
        jumps=Jumps(
            often, lambda rng, n: rng.normal(mean, spread, (n, 1)), lambda t, x, mark: mark
        ),
    )
    square = 1 / (rate + 2 * pull)
    linear = 2 * often * mean * square / (rate + pull)
    constant = (square * (sigma**2 + often * (mean**2 + spread**2)) + linear * often * mean) / rate
    return _draw(problem, lambda x: square * x[0] ** 2 + linear * x[0] + constant)


def wall_floor(rng: Random) -> Draw:
    """A call on a Brownian motion above a floor, with a payment for each unit of push."""
    sigma, horizon, pay = between(rng, 0.2, 2), between(rng, 0.3, 3), rng.uniform(-0.3, 1)
    spread = sigma * horizon**0.5
    strike = spread * rng.uniform(-0.5, 1)
    problem = Problem(
        x0=[spread * rng.uniform(0.05, 1)],
        horizon=horizon,
        diffusion=sigma,
        terminal=lambda x: tf.nn.relu(x - strike),
        reflection=Reflection(lambda t, x: x, pay),
    )

    def u(x: np.ndarray) -> float:
        """The reflected path has the law of |x + σW|, and has been pushed by its mean less x."""

        def earned(end: float) -> float:
            both = np.exp(-(((end - x[0] * np.array([1, -1])) / spread) ** 2) / 2).sum()
            return (max(end - strike, 0) + pay * (end - x[0])) * both / spread / (2 * np.pi) ** 0.5

        return integrate.quad(
            earned, 0, 12 * spread, points=[max(strike, 0)], epsabs=1e-13, epsrel=1e-13
        )[0]

    return _draw(problem, u)


def wall_box(rng: Random) -> Draw:
    """A mode of the heat equation between insulated walls."""
    dim, sigma, horizon = int(rng.integers(1, 5)), rng.uniform(0.3, 0.8), rng.uniform(0.2, 0.8)
    waves = np.pi / rng.uniform(1, 2, dim)
    problem = Problem(
        x0=np.pi / waves * rng.uniform(0.05, 0.4, dim),
        horizon=horizon,
        diffusion=sigma,
        terminal=lambda x: 1 + tf.reduce_prod(tf.cos(x * waves), 1),
        reflection=Reflection(lambda t, x: tf.concat([x, np.pi / waves - x], 1)),
    )
    decay = np.exp(-(sigma**2) * horizon * (waves @ waves) / 2)
    return _draw(problem, lambda x: 1 + decay * np.cos(x * waves).prod())


def wall_ball(rng: Random) -> Draw:
    """Each unit of push gives back what it takes from ‖x‖²."""
    dim, sigma, radius = int(rng.integers(2, 7)), rng.uniform(0.4, 1), between(rng, 0.7, 2)
    problem = Problem(
        x0=rng.uniform(-0.8, 0.8, dim) * radius / dim**0.5,
        horizon=1,
        diffusion=sigma,
        terminal=lambda x: _total(x**2),
        reflection=Reflection(lambda t, x: radius - tf.norm(x, axis=1), 2 * radius),
    )
    return _draw(problem, lambda x: x @ x + dim * sigma**2)


def wall_tandem(rng: Random) -> Draw:
    """Two queues in a row, so the first one's push is oblique. The pay suits a known u."""
    sigma, drift = rng.uniform(0.5, 1), rng.uniform(-0.5, 0, 2)
    rates, directions = rng.uniform(-1, 0.5, 2), np.array([[1, -rng.uniform(0.3, 1)], [0, 1]])
    growth = drift @ rates + sigma**2 * (rates @ rates) / 2

    def value(t: tf.Tensor | float, x: tf.Tensor) -> tf.Tensor:
        return tf.exp(_total(x * rates) + growth * (1 - t))

    problem = Problem(
        x0=rng.uniform(0.1, 0.8, 2),
        horizon=1,
        drift=lambda t, x, y, z: drift,
        diffusion=sigma,
        terminal=lambda x: value(1, x),
        reflection=Reflection(
            lambda t, x: x, lambda t, x: -value(t, x) * (directions @ rates), directions
        ),
    )
    return _draw(problem, lambda x: np.exp(x @ rates + growth))


def wall_dividends(rng: Random) -> Draw:
    """De Finetti's: what overflows a ceiling is paid out, until the reserve is ruined."""
    drift, sigma, rate = rng.uniform(0.1, 0.6), rng.uniform(0.6, 1.2), between(rng, 0.1, 0.5)
    ceiling = rng.uniform(1, 2)
    problem = Problem(
        x0=[ceiling * rng.uniform(0.3, 0.95)],
        horizon=math.inf,
        drift=lambda t, x, y, z: drift,
        diffusion=sigma,
        generator=lambda t, x, y, z: rate * y,
        domain=lambda t, x: x,
        reflection=Reflection(lambda t, x: ceiling - x, 1),
    )
    roots = np.roots([sigma**2 / 2, drift, -rate])
    slope = np.subtract(*(roots * np.exp(roots * ceiling)))
    return _draw(problem, lambda x: np.subtract(*np.exp(roots * x[0])) / slope)


ENDLESS_FAMILIES = [endless_put, endless_debt, endless_exit, endless_regulator, endless_jumps]
WALL_FAMILIES = [wall_floor, wall_box, wall_ball, wall_tandem, wall_dividends]
