"""Families of problems with known answers, each a function from a random generator to a problem.

An `exact` that does not read t holds only at t = 0, near x0. One that does holds everywhere.
"""

from collections.abc import Callable
from typing import Any

import numpy as np
import tensorflow as tf
from scipy import integrate, linalg, special, stats

from benchmarks.cases import contracts
from fbsnns import Problem, problems
from fbsnns.problems.paper import total
from fbsnns.problems.references import black_scholes

Random = np.random.Generator


def between(rng: Random, low: float, high: float) -> float:
    """Even in the logarithm."""
    return float(np.exp(rng.uniform(np.log(low), np.log(high))))


def _payoff(rng: Random, strike: float) -> tuple[Callable[..., Any], Callable[..., Any]]:
    """A payoff on one price, and its mean from a lognormal forward and log-deviation."""

    def call(forward: Any, spread: Any, level: float = strike) -> Any:
        return black_scholes(forward, level, 1, 0, 0, spread)

    def digital(forward: Any, spread: Any) -> Any:
        return special.ndtr(np.log(forward / strike) / spread - spread / 2)

    cap = 1.15 * strike
    choices: list[tuple[Callable[..., Any], Callable[..., Any]]] = [
        (lambda s: tf.nn.relu(s - strike), call),
        (lambda s: tf.where(s < strike, strike - s, 0 * s), lambda f, v: call(f, v) - f + strike),
        (lambda s: tf.abs(s - strike), lambda f, v: 2 * call(f, v) - f + strike),
        (lambda s: tf.cast(s > strike, s.dtype), digital),
        (
            lambda s: tf.clip_by_value(s, strike, cap) - strike,
            lambda f, v: call(f, v) - call(f, v, cap),
        ),
        (lambda s: (s / strike) ** 2, lambda f, v: (f / strike) ** 2 * np.exp(v**2)),
    ]
    return choices[rng.integers(len(choices))]


def _basket(
    rng: Random, dim: int, horizon: float, volatility: Any, dividends: Any, far: float = 0
) -> Problem:
    """A payoff on a geometric mean, with a strike about `far` deviations above the forward."""
    spot, rate, rho = between(rng, 0.01, 1e4), rng.uniform(0, 0.06), rng.uniform(0, 0.7)
    own, correlation = rng.uniform(0.7, 1.3, dim), rho + (1 - rho) * np.eye(dim)

    def law(left: Any) -> tuple[Any, Any]:
        """The logarithm of the mean's expected growth in the time left, and its deviation."""
        variance = contracts.integral(volatility, horizon, left, 2)
        spread = (variance * (own @ correlation @ own)) ** 0.5 / dim
        growth = rate * left - contracts.integral(dividends, horizon, left)
        return growth + spread**2 / 2 - variance * np.mean(own**2) / 2, spread

    growth, spread = law(horizon)
    strike = float(spot * np.exp(growth + spread * (far + rng.uniform(-0.7, 0.5))))
    payoff, mean = _payoff(rng, strike)

    def exact(t: Any, x: np.ndarray) -> np.ndarray:
        growth, spread = law(left := horizon - np.ravel(t))
        return np.exp(-rate * left) * mean(np.exp(np.log(x).mean(1) + growth), spread)

    return Problem(
        x0=np.full(dim, spot),
        horizon=horizon,
        drift=lambda t, x, y, z: (rate - contracts.by_time(t, dividends)) * x,
        diffusion=lambda t, x, y: contracts.by_time(t, volatility) * own * x,
        correlation=correlation,
        generator=lambda t, x, y, z: rate * y,
        terminal=lambda x: payoff(spot * tf.exp(total(tf.math.log(x / spot)) / dim)),
        exact=exact,
    )


def basket(rng: Random) -> Problem:
    horizon, dim = between(rng, 0.05, 5), int(rng.choice([2, 5, 20, 50]))
    return _basket(rng, dim, horizon, ([], [rng.uniform(0.1, 0.4)]), ([], [0.01]))


def term_structure(rng: Random) -> Problem:
    horizon, count = between(rng, 0.25, 5), int(rng.choice([1, 3, 11, 35]))
    times = np.sort(rng.uniform(0, horizon, count)).tolist()
    volatility = times, rng.uniform(0.1, 0.45, count + 1).tolist()
    return _basket(rng, int(rng.choice([1, 1, 3])), horizon, volatility, ([], [0.0]))


def brief_event(rng: Random) -> Problem:
    horizon, day = between(rng, 0.5, 30), 1 / 365
    first, second = rng.uniform(0.02, 0.97, 2) * horizon
    volatility = [first, first + day], [0.15, rng.uniform(0.8, 2.5), 0.15]
    dividends = [second, second + day], [0, rng.uniform(0, 0.05) / day, 0]
    return _basket(rng, 1, horizon, volatility, dividends)


def rare(rng: Random) -> Problem:
    """A far strike, or an ordinary payoff with a jackpot that is worth as much and never seen."""
    dim, far = int(rng.choice([1, 1, 4])), rng.uniform(3, 5)
    if rng.uniform() < 0.5:
        return _basket(rng, dim, between(rng, 0.02, 1), ([], [0.2]), ([], [0.0]), far)
    prize = rng.uniform(0.02, 0.5) / special.ndtr(-far)
    return Problem(
        x0=np.zeros(dim),
        horizon=1,
        terminal=lambda x: total(x**2) + prize * tf.cast(total(x) < -far * dim**0.5, x.dtype),
        exact=lambda t, x: (x**2 + 1).sum(1) + prize * special.ndtr(-far - x.sum(1) / dim**0.5),
    )


def square_root(rng: Random) -> Problem:
    speed, level = between(rng, 0.1, 2), rng.uniform(0.02, 0.08)
    xi = (2 * speed * level / between(rng, 0.15, 2)) ** 0.5
    start = rng.uniform(0.01, 0.08)
    if rng.uniform() < 0.5:
        return contracts.cir_bond(start, between(rng, 1, 15), speed, level, xi)
    terms = {"horizon": between(rng, 0.25, 2), "rho": rng.uniform(-0.8, 0.2)}
    return problems.get("heston", variance=start, speed=speed, level=level, xi=xi, **terms)


def absorbing_power(rng: Random) -> Problem:
    """A put under constant elasticity of variance, by Schroder's noncentral χ² formula."""
    spot, beta, horizon = between(rng, 1, 100), rng.uniform(0.3, 0.8), between(rng, 1, 5)
    sigma, strike = rng.uniform(0.3, 0.7) * spot ** (1 - beta), spot * rng.uniform(0.7, 1.2)

    def exact(t: Any, x: np.ndarray) -> np.ndarray:
        a, c = (
            v ** (2 - 2 * beta) / ((1 - beta) * sigma) ** 2 / (horizon - np.ravel(t))
            for v in (strike, x[:, 0])
        )
        b = 1 / (1 - beta)
        return strike * stats.ncx2.sf(c, b, a) - x[:, 0] * stats.ncx2.cdf(a, b + 2, c)

    return Problem(
        x0=[spot],
        horizon=horizon,
        diffusion=lambda t, x, y: sigma * tf.maximum(x, 0) ** beta,
        terminal=lambda x: tf.nn.relu(strike - x),
        exact=exact,
    )


def two_buckets(rng: Random) -> Problem:
    """A call on a martingale whose noise jumps at 0: a scaled skew Brownian motion."""
    unit, horizon = between(rng, 0.1, 100), between(rng, 0.25, 4)
    below, above = unit * rng.uniform(0.5, 1.5, 2)
    start, strike = unit * horizon**0.5 * rng.uniform([0.1, -0.5], [0.6, 0.5])
    skew, normal = (below - above) / (below + above), stats.norm(0, horizon**0.5).pdf

    def value(x: float) -> float:
        def integrand(y: float) -> float:
            density = normal(y - x / above) + np.sign(y) * skew * normal(abs(y) + x / above)
            return (y * (above if y > 0 else below) - strike) * density

        edge = strike / (above if strike > 0 else below)
        middle, end = max(edge, 0), 12 * horizon**0.5
        return (
            integrate.quad(integrand, edge, middle)[0] + integrate.quad(integrand, middle, end)[0]
        )

    return Problem(
        x0=[start],
        horizon=horizon,
        diffusion=lambda t, x, y: above + (below - above) * tf.cast(x < 0, x.dtype),
        terminal=lambda x: tf.nn.relu(x - strike),
        exact=lambda t, x: np.array([value(each) for each in x[:, 0]]),
    )


def stiff(rng: Random) -> Problem:
    """One fast state under a call, or a chain of fast and slow ones under a quadratic."""
    horizon = between(rng, 0.5, 10)
    speed = between(rng, 20, 5000) / horizon
    if rng.uniform() < 0.5:
        sigma = rng.uniform(0.1, 0.4) * (2 * speed) ** 0.5
        return contracts.reversion(speed, sigma, horizon, rng.uniform(20, 70), rng.uniform(35, 45))
    rates = np.array([speed, between(rng, 2, 20) / horizon, 0.5 / horizon])
    matrix, sigma = (
        np.diag(rates[1:], -1) - np.diag(rates),
        np.sqrt(2 * rates) * rng.uniform(0.3, 1, 3),
    )
    flow, steady = linalg.expm(matrix * horizon), linalg.solve_lyapunov(matrix, -np.diag(sigma**2))
    return Problem(
        x0=rng.uniform(0.5, 2, 3),
        horizon=horizon,
        drift=lambda t, x, y, z: x @ matrix.T,
        diffusion=sigma,
        terminal=lambda x: total(x**2),
        exact=lambda t, x: ((x @ flow.T) ** 2).sum(1) + np.trace(steady - flow @ steady @ flow.T),
    )


def rounding(rng: Random) -> Problem:
    """A call with moments to live, on a price that is large beside its moves."""
    spot, volatility = between(rng, 1e3, 1e6), rng.uniform(0.05, 0.3)
    horizon = between(rng, 1, 3600) / 31_536_000
    strike = spot * (1 + volatility * horizon**0.5 * rng.uniform(-0.5, 0.5))
    return contracts.call(([], [volatility]), spot=spot, strike=strike, rate=0.05, horizon=horizon)


def nonlinear(rng: Random) -> Problem:
    """A term in Z of any strength, a higher rate for borrowing, or an uncertain volatility."""
    kind, horizon, strike = rng.integers(3), between(rng, 0.2, 2), rng.uniform(90, 110)
    if kind == 0:
        return contracts.strong_control(between(rng, 0.2, 30), int(rng.choice([1, 3, 15])), 0.5)
    low, high = np.sort(rng.uniform(0.1, 0.35, 2))
    terms: dict[str, Any] = {
        "hessian": "diagonal",
        "generator": lambda t, x, y, z, g: (high**2 - low**2) * x**2 * tf.minimum(g, 0) / 2,
    }
    if kind == 1:  # A call's hedge always borrows, and is always convex.
        terms = {"generator": lambda t, x, y, z: 0.01 * (y - x * z) - 0.05 * tf.nn.relu(x * z - y)}
    rate = 0.06 * (kind == 1)
    return Problem(
        x0=[100],
        horizon=horizon,
        diffusion=lambda t, x, y: high * x,
        terminal=lambda x: tf.maximum(x - strike, 0),
        exact=lambda t, x: black_scholes(x[:, 0], strike, horizon - np.ravel(t), rate, rate, high),
        **terms,
    )


def waves(rng: Random) -> Problem:
    """A smooth payoff on Brownian motions, with a running payment that has seasons."""
    dim, horizon = int(rng.choice([1, 4, 30, 100])), between(rng, 0.1, 10)
    unit, size, seasons = between(rng, 1e-3, 1e3), between(rng, 1e-3, 1e3), rng.uniform(0.2, 3)
    sigma = unit * rng.uniform(0.5, 1.5, dim) / horizon**0.5
    wave, pace = rng.normal(size=dim) / (unit * dim**0.5), 2 * np.pi * seasons / horizon

    def exact(t: Any, x: np.ndarray) -> np.ndarray:
        decay = np.exp((np.ravel(t) - horizon) * np.sum((sigma * wave) ** 2) / 2)
        paid = (np.sin(pace * horizon) - np.sin(pace * np.ravel(t))) / (pace * horizon)
        return size * (2 + decay * np.sin(x @ wave) + paid)

    return Problem(
        x0=unit * rng.normal(size=dim),
        horizon=horizon,
        diffusion=sigma,
        generator=lambda t, x, y, z: -size / horizon * tf.cos(pace * t),
        terminal=lambda x: size * (2 + tf.sin(total(x * wave))),
        exact=exact,
    )


FAMILIES: list[Callable[[Random], Problem]] = [
    *(basket, term_structure, brief_event, square_root, absorbing_power),
    *(two_buckets, stiff, rounding, rare, nonlinear, waves),
]
