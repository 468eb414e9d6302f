"""Stochastic control problems."""

import numpy as np
import tensorflow as tf

from fbsnns.backend import validation
from fbsnns.control import ControlProblem
from fbsnns.problem import Problem
from fbsnns.problems import references
from fbsnns.problems.paper import alternating, log_payoff, total


def lq_control(
    dim: int = 50, controls: int = 20, horizon: float = 1.0, sigma: float = 0.3
) -> Problem:
    """Linear dynamics with a dense matrix, quadratic costs, and fewer controls than states"""
    validation.memory(f"The Riccati reference for dim={dim:,}", 4e3 * dim**2, "Lower dim.")
    validation.integer("controls", controls, high=1000)
    rng = np.random.RandomState(0)  # NumPy keeps this generator's stream the same for good.
    a = 0.5 * rng.normal(size=(dim, dim)) / dim**0.5 - 0.25 * np.eye(dim)
    b = rng.normal(size=(dim, controls)) / dim**0.5
    value = references.riccati(a, b, np.eye(dim), np.eye(dim), sigma, horizon)
    return ControlProblem(
        x0=alternating(dim),
        horizon=horizon,
        controls=controls,
        dynamics=lambda t, x, control: x @ a.T + control @ b.T,
        running_cost=lambda t, x, control: total(x**2) + total(control**2),
        terminal_cost=lambda x: total(x**2),
        diffusion=sigma,
        exact=references.exact(horizon, value),
    )


def hjb_control(dim: int = 100, horizon: float = 1.0, strength: float = 1.0) -> Problem:
    """The control problem behind hjb; strength is its lambda"""
    validation.positive("strength", strength)
    return ControlProblem(
        x0=np.zeros(dim),
        horizon=horizon,
        controls=dim,
        dynamics=lambda t, x, a: 2 * strength**0.5 * a,
        running_cost=lambda t, x, a: total(a**2),
        terminal_cost=log_payoff(np.ones(dim)),
        diffusion=2**0.5,
        exact=references.exact(horizon, references.log_quadratic(np.ones(dim), strength)),
    )


def bounded_control(horizon: float = 1.0, sigma: float = 0.5, bound: float = 1.0) -> Problem:
    """Steering to the origin with a control that saturates"""
    validation.positive("bound", bound)

    def rate(x: np.ndarray, u: np.ndarray, u_x: np.ndarray, u_xx: np.ndarray) -> np.ndarray:
        a = (-2 * u_x).clip(-bound, bound)
        return sigma**2 * u_xx / 2 + a * u_x + x**2 + a**2 / 4

    far = 2 + 8 * abs(sigma) * abs(horizon) ** 0.5
    value = references.finite_differences(rate, np.square, horizon, (-far, far), sigma**2)
    return ControlProblem(
        x0=[1.0],
        horizon=horizon,
        controls=1,
        dynamics=lambda t, x, a: a,
        running_cost=lambda t, x, a: x**2 + a**2 / 4,
        terminal_cost=tf.square,
        diffusion=sigma,
        bounds=(-bound, bound),
        exact=references.exact(horizon, value),
    )


def portfolio(
    dim: int = 10, horizon: float = 1.0, aversion: float = 3.0, rho: float = 0.3
) -> Problem:
    """Merton's portfolio of correlated assets, with power utility; the control is in the noise"""
    validation.integer("dim", dim, high=100)
    volatility, correlation = np.linspace(0.15, 0.35, dim), rho + (1 - rho) * np.eye(dim)
    excess = volatility * np.linspace(0.2, 0.45, dim)
    weights = np.linalg.solve(correlation, excess / volatility) / volatility / aversion
    return _merton(horizon, aversion, excess, volatility, correlation, weights, None)


def capped_portfolio(horizon: float = 1.0, aversion: float = 0.5, cap: float = 1.0) -> Problem:
    """One asset with no short sales, and a cap on its weight that binds"""
    validation.positive("cap", cap)
    excess, volatility = np.array([0.06]), np.array([0.25])
    weights = (excess / volatility**2 / aversion).clip(0, cap)
    return _merton(horizon, aversion, excess, volatility, np.eye(1), weights, (0, cap))


def _merton(
    horizon: float,
    aversion: float,
    excess: np.ndarray,
    volatility: np.ndarray,
    correlation: np.ndarray,
    weights: np.ndarray,
    bounds: tuple[float, float] | None,
) -> Problem:
    """The best `weights` are constant, and only `exact` reads them."""
    if validation.positive("aversion", aversion) == 1:
        raise ValueError("aversion must not be 1, where power utility becomes logarithmic.")
    power, risks = 1 - aversion, weights * volatility
    growth = 0.02 + weights @ excess - aversion * (risks @ correlation @ risks) / 2
    return ControlProblem(
        x0=[1.0],
        horizon=horizon,
        controls=len(excess),
        dynamics=lambda t, x, a: x * (0.02 + total(a * excess)),
        running_cost=lambda t, x, a: 0.0,
        terminal_cost=lambda x: -(x**power) / power,
        diffusion=lambda t, x, a: (x * a * volatility)[:, None],
        correlation=correlation,
        bounds=bounds,
        exact=references.exact(
            horizon, lambda left, x: -((x[:, 0] * np.exp(growth * left)) ** power) / power
        ),
    )
