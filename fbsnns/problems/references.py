"""Reference solutions in float64, by quadrature and grids. They share no code with the solver."""

import functools
from collections.abc import Callable
from typing import Any

import numpy as np
from scipy import integrate, interpolate, special

Exact = Callable[[Any, Any], np.ndarray]


def exact(horizon: float, formula: Exact) -> Exact:
    """u(t, x) from a formula in the time left (n,) and the states (n, d)."""

    def u(t: Any, x: Any) -> np.ndarray:
        x = np.atleast_2d(np.asarray(x, np.float64))
        left = horizon - np.broadcast_to(np.asarray(t, np.float64).reshape(-1), len(x))
        return formula(left.clip(0, horizon), x)

    return u


def log_quadratic(weights: np.ndarray, strength: float) -> Exact:
    """−ln E exp(−λ g(x + √2 W)) / λ, for g = ln((1 + Σ aᵢxᵢ²) / 2).

    (1 + Q)^−λ is the integral of s^(λ − 1) exp(−s − sQ) / Γ(λ), and E exp(−sQ) is a product
    of Gaussian integrals. The trapezoid rule in ln s converges geometrically.
    """
    spacing = 0.3 / np.sqrt(max(strength, 1))
    log_s = np.arange(-20 - 30 / strength, np.log(60 + 3 * strength), spacing)
    s = np.exp(log_s)

    def formula(left: np.ndarray, x: np.ndarray) -> np.ndarray:
        result = np.empty(len(x))
        for value in np.unique(left):
            rows = left == value
            scaled = s[:, None] * weights
            logs = strength * log_s - s - np.log1p(4 * value * scaled).sum(1) / 2
            logs = logs - x[rows] ** 2 @ (scaled / (1 + 4 * value * scaled)).T
            result[rows] = special.logsumexp(logs, 1) + np.log(spacing) - special.gammaln(strength)
        return -result / strength - np.log(2)

    return formula


def radial_allen_cahn(dim: int, horizon: float, sigma: float) -> Exact:
    """Chebyshev collocation in s = ‖x‖², where ½Δu is 2s u'' + d u'."""
    top = (sigma * np.sqrt(horizon) * (np.sqrt(dim) + 12) + 5) ** 2

    @functools.cache
    def solved() -> interpolate.RectBivariateSpline:
        count = 200
        s = top * (1 - np.cos(np.pi * np.arange(count + 1) / count)) / 2
        weights = (-1.0) ** np.arange(count + 1)
        weights[[0, -1]] /= 2
        first = weights / weights[:, None] / (s[:, None] - s + np.eye(count + 1))
        first -= np.diag(first.sum(1))
        operator = sigma**2 * (2 * s[:, None] * first @ first + dim * first)
        operator[-1] = 0  # No path gets near the far edge.
        times = np.linspace(0, horizon, 61)
        values = integrate.solve_ivp(
            lambda _, u: operator @ u + u - u**3,
            (0, horizon),
            1 / (2 + 0.4 * s),
            "Radau",
            times,
            jac=lambda _, u: operator + np.diag(1 - 3 * u**2),
            rtol=1e-9,
            atol=1e-11,
        ).y
        return interpolate.RectBivariateSpline(times, s, values.T, kx=5, ky=5)

    return lambda left, x: solved().ev(left, (x**2).sum(1))


def finite_differences(
    rate: Callable[..., np.ndarray],
    payoff: Callable[[np.ndarray], np.ndarray],
    horizon: float,
    interval: tuple[float, float],
    variance: float,
    lognormal: bool = False,
) -> Exact:
    """An explicit scheme for −u_t = rate(x, u, u_x, u_xx) in one dimension, on two grids.

    `variance` bounds the squared volatility. With `lognormal`, the grid is even in ln x.
    """
    to_grid, from_grid = (np.log, np.exp) if lognormal else (np.asarray, np.asarray)
    low, high = to_grid(interval)

    @functools.cache
    def solved(cells: int) -> interpolate.RectBivariateSpline:
        nodes, dx = np.linspace(low, high, cells + 1, retstep=True)
        x = from_grid(nodes[1:-1])
        # Cell averages keep second order wherever a kink falls.
        u = payoff(from_grid(nodes[:, None] + dx * (np.arange(32) - 15.5) / 32)).mean(1)
        times, layers = horizon * np.linspace(0, 1, 101) ** 2, [payoff(from_grid(nodes))]
        for span in np.diff(times):
            steps = int(span * variance / (0.6 * dx**2)) + 1
            for _ in range(steps):
                first, second = (u[2:] - u[:-2]) / (2 * dx), np.diff(u, 2) / dx**2
                if lognormal:
                    first, second = first / x, (second - first) / x**2
                change = span / steps * rate(x, u[1:-1], first, second)
                u = u + np.concatenate([change[:1], change, change[-1:]])
            layers.append(u)
        return interpolate.RectBivariateSpline(times, nodes, np.array(layers))

    def formula(left: np.ndarray, x: np.ndarray) -> np.ndarray:
        fine, coarse = (solved(cells).ev(left, to_grid(x[:, 0])) for cells in (1200, 600))
        return np.where(left > 0, fine + (fine - coarse) / 3, payoff(x[:, 0]))

    return formula


def black_scholes(
    spot: Any, strike: Any, left: Any, rate: Any, growth: Any, volatility: Any
) -> np.ndarray:
    """A call on an asset whose mean grows at `growth`, discounted at `rate`."""
    forward, spread = spot * np.exp(growth * left), volatility * np.sqrt(left) + 1e-300
    upper = np.log(forward / strike) / spread + spread / 2
    price = forward * special.ndtr(upper) - strike * special.ndtr(upper - spread)
    return np.exp(-rate * left) * price


def riccati(
    a: np.ndarray, b: np.ndarray, state: np.ndarray, final: np.ndarray, sigma: float, horizon: float
) -> Exact:
    """x'Px + c for dX = (aX + b·control) dt + σ dW, with running cost x'(state)x + ‖control‖²."""

    def rate(_: float, packed: np.ndarray) -> np.ndarray:
        p = packed[:-1].reshape(a.shape)
        return np.append(a.T @ p + p @ a + state - p @ b @ b.T @ p, sigma**2 * np.trace(p))

    @functools.cache
    def solved() -> Any:
        start = np.append(final, 0)
        return integrate.solve_ivp(
            rate, (0, horizon), start, "DOP853", dense_output=True, rtol=1e-10, atol=1e-12
        ).sol

    def formula(left: np.ndarray, x: np.ndarray) -> np.ndarray:
        result = np.empty(len(x))
        for value in np.unique(left):
            rows, packed = left == value, solved()(value)
            result[rows] = (x[rows] @ packed[:-1].reshape(a.shape) * x[rows]).sum(1) + packed[-1]
        return result

    return formula


def two_rate_bounds(
    dim: int,
    horizon: float,
    volatility: float,
    rates: tuple[float, float],
    strikes: tuple[float, float],
    paths: int = 20_000,
) -> tuple[float, float, float]:
    """Lower and upper bounds on a call spread on the largest asset, and their standard error.

    The seller lends at rates[0] and borrows at rates[1]. The price is the best, over rate
    policies, of the discounted payoff. Any policy is worth the price at the borrowing rate,
    plus the interest that it saves on that price's cash position.
    """
    (lend, borrow), (low, high) = rates, strikes

    def above(level: Any, logs: np.ndarray, left: float) -> np.ndarray:
        mean = logs + (borrow - volatility**2 / 2) * left
        return 1 - special.ndtr((np.log(level) - mean) / (volatility * left**0.5)).prod(-1)

    def cash(logs: np.ndarray, left: float) -> np.ndarray:
        held = 2 * high * above(high, logs, left) - low * above(low, logs, left)
        return np.exp(-borrow * left) * held

    start = np.full(dim, np.log(100.0))
    calls = [integrate.quad(above, k, 20 * k, (start, horizon), limit=200)[0] for k in strikes]
    base = np.exp(-borrow * horizon) * (calls[0] - 2 * calls[1])

    rng, steps, gap = np.random.default_rng(0), 25, borrow - lend
    step, logs = horizon / steps, np.tile(start, (paths, 1))
    lag, lower, upper = np.zeros((3, paths))  # `lag` is the log growth that lending has cost.
    lending = np.full(paths, cash(start, horizon) > 0)
    for n in range(steps):
        span, t = step if n else step / 2, (n + 0.5) * step
        logs += (borrow - volatility**2 / 2) * span
        logs += volatility * span**0.5 * rng.normal(size=logs.shape)
        lag += gap * span * lending
        position = cash(logs - lag[:, None], horizon - t)
        lending = position > 0
        lower += np.exp(lag - borrow * t) * gap * position.clip(0) * step
        best = np.max([cash(logs - share * gap * t, horizon - t) for share in (0, 0.5, 1)], 0)
        upper += np.exp(-lend * t) * gap * np.maximum(best, position).clip(0) * step
    return float(base + lower.mean()), float(base + upper.mean()), float(upper.std() / paths**0.5)
