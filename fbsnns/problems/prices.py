"""Reference prices of options, in float64. They share no code with the solver."""

import functools

import numpy as np
from scipy import interpolate, linalg, special, stats

from fbsnns.problems.references import Exact, black_scholes


def heston(strike: float, rate: float, speed: float, level: float, xi: float, rho: float) -> Exact:
    """A call, by Lewis's Fourier integral, taken as the difference from Black-Scholes."""

    def price(left: np.ndarray, x: np.ndarray) -> np.ndarray:
        spot, variance, tau = x[:, :1], x[:, 1:].clip(0), left[:, None].clip(1e-12)
        total = level * tau - (variance - level) * np.expm1(-speed * tau) / speed
        total = total.clip(1e-16)
        spacing = 0.1 / np.sqrt(total)
        u = spacing * (np.arange(1200) + 0.5)
        square, b = u**2 + 0.25, speed - rho * xi * (1j * u + 0.5)
        root = np.sqrt(b**2 + xi**2 * square)
        ratio, decay = (b - root) / (b + root), np.exp(-root * tau)
        log = speed * level * ((b - root) * tau - 2 * np.log((1 - ratio * decay) / (1 - ratio)))
        log += variance * (b - root) * (1 - decay) / (1 - ratio * decay)
        moneyness = np.log(spot / strike) + rate * tau
        gap = np.exp(1j * u * moneyness) * (np.exp(-total * square / 2) - np.exp(log / xi**2))
        integral = (gap.real / square).sum(1, keepdims=True) * spacing
        integral *= np.abs(moneyness) * spacing < 3  # Further out it aliases, and is nothing.
        plain = black_scholes(spot, strike, tau, rate, rate, np.sqrt(total / tau))
        return (plain + np.sqrt(spot * strike) * np.exp(-rate * tau / 2) * integral / np.pi)[:, 0]

    return price


def asian(strike: float, rate: float, volatility: float, horizon: float) -> Exact:
    """A call on the time integral x₂ of a driftless asset x₁, by Večeř's equation.

    With τ left, s = √τ and ξ = (x₂ + τx₁ − K) / (x₁ s³), the price is exp(−rτ) x₁ s³ F(s, ξ).
    In these terms F is smooth up to T: s F_s = v²(1 − sξ)² F'' + 3ξF' − 3F.
    """
    xi, dx = np.linspace(-30 * volatility, 7 * volatility, 6001, retstep=True)

    @functools.cache
    def solved() -> interpolate.RectBivariateSpline:
        roots, ds = np.linspace(0, horizon**0.5, 201, retstep=True)
        layers = [0 * xi, 0 * xi]
        for s in roots:  # Backward differences of second order. At s = 0 they drop out.
            curve, slope = (volatility * (1 - s * xi) / dx) ** 2, 1.5 * xi / dx
            weights = (1, 1, 0) if s <= ds else (1.5, 2, -0.5)
            right = s / ds * (weights[1] * layers[-1] + weights[2] * layers[-2])
            bands = np.array([-curve - slope, weights[0] * s / ds + 2 * curve + 3, slope - curve])
            bands[:, [0, -1]], right[[0, -1]] = [[0], [1], [0]], (0, xi[-1])
            bands = np.array([np.roll(bands[0], 1), bands[1], np.roll(bands[2], -1)])
            layers.append(linalg.solve_banded((1, 1), bands, right))
        return interpolate.RectBivariateSpline(roots, xi, np.array(layers[2:]))

    def price(left: np.ndarray, x: np.ndarray) -> np.ndarray:
        forward, unit = x[:, 1] + left * x[:, 0] - strike, x[:, 0] * left**1.5 + 1e-200
        at = forward / unit
        value = unit * solved().ev(left**0.5, at.clip(xi[0], xi[-1]))
        return np.exp(-rate * left) * np.where(at > xi[-1], forward, value)

    return price


def best_of(strike: float, rate: float, volatility: np.ndarray) -> Exact:
    """A call on the largest of independent assets: the integral of P(max > y) above the strike."""
    nodes, weights = np.polynomial.legendre.leggauss(160)

    def price(left: np.ndarray, x: np.ndarray) -> np.ndarray:
        spread = volatility * np.sqrt(left[:, None]) + 1e-12
        mean = np.log(x) + rate * left[:, None] - spread**2 / 2
        low = np.maximum((mean - 7 * spread).max(1), np.log(strike))
        high = np.maximum((mean + 8 * spread).max(1), low)
        total = np.exp(low) - strike
        for node, weight in zip(nodes, weights, strict=True):
            level = low + (high - low) * (node + 1) / 2
            above = 1 - special.ndtr((level[:, None] - mean) / spread).prod(1)
            total += weight * (high - low) / 2 * above * np.exp(level)
        return np.exp(-rate * left) * total

    return price


def merton(
    strike: float, r: float, growth: float, sigma: float, rate: float, mean: float, deviation: float
) -> Exact:
    """A call by the time left and the price, as a Poisson mixture of Black-Scholes prices."""

    def price(left: np.ndarray, spot: np.ndarray) -> np.ndarray:
        most = rate * left.max()
        count, tau = np.arange(int(25 + most + 8 * most**0.5))[:, None], left.clip(1e-30)
        forward = spot * np.exp(count * (mean + deviation**2 / 2))
        volatility = np.sqrt(sigma**2 + count * deviation**2 / tau)
        calls = black_scholes(forward, strike, tau, r, growth, volatility)
        return (stats.poisson.pmf(count, rate * tau) * calls).sum(0)

    return price


def kou(strike: float, growth: float, sigma: float, rate: float, up: float, down: float) -> Exact:
    """A call on a martingale: Black-Scholes with no jump, and Lewis's integral for the rest."""
    u = 0.04 * (np.arange(5000) + 0.5)
    power = 1j * u + 0.5

    def price(left: np.ndarray, x: np.ndarray) -> np.ndarray:
        spot, calm, integral = x[:, 0], np.exp(-rate * left), np.empty(len(x))
        diffusing = power * (growth - sigma**2 / 2) + (sigma * power) ** 2 / 2 - rate
        jumping = rate * (up / (up - power) + down / (down + power)) / 2
        for rows in np.array_split(np.arange(len(x)), 1 + len(x) // 500):
            tau, phase = left[rows, None], 1j * u * np.log(spot[rows, None] / strike)
            law = np.exp(phase + tau * diffusing) * np.expm1(tau * jumping)
            integral[rows] = 0.04 * (law.real / (u**2 + 0.25)).sum(1)
        jumped = (
            spot * (1 - calm * np.exp(growth * left)) - np.sqrt(spot * strike) * integral / np.pi
        )
        return calm * black_scholes(spot, strike, left, 0, growth, sigma) + jumped

    return price
