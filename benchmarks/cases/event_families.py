"""Families with early exercise, a domain or jumps, alone and together, with known answers."""

from collections.abc import Callable
from typing import Any

import numpy as np
import tensorflow as tf
from scipy import special

from benchmarks.cases.families import Random, between
from fbsnns import Jumps, Problem, problems
from fbsnns.problems import lattice
from fbsnns.problems.jumping import in_proportion
from fbsnns.problems.paper import total

_CAP = 0.8  # The put spread's lower strike, as a share of its upper one.


def _payoff(rng: Random, strike: float) -> Callable[[Any, Any], Any]:
    """For a price, and NumPy's or TensorFlow's maximum."""
    choices: list[Callable[[Any, Any], Any]] = [
        lambda s, most: most(strike - s, 0),
        lambda s, most: most(s - strike, 0),
        lambda s, most: most(s - 1.1 * strike, 0) + most(0.9 * strike - s, 0),
        lambda s, most: most(strike - s, 0) - most(_CAP * strike - s, 0),
    ]
    return choices[rng.integers(len(choices))]


def _dates(rng: Random, horizon: float) -> Any:
    count = int(rng.choice([2, 5, 12, 30, 120]))
    even = np.arange(1, count + 1) * horizon / count
    return [even, rng.uniform(0.03, 1, min(count, 12)) * horizon, "american", "american"][
        rng.integers(4)
    ]


def _contract(rng: Random, stops: bool, barrier: bool, jumps: bool) -> Problem:
    """On the geometric mean of assets, which is itself lognormal and takes their common jumps."""
    dim, horizon = int(rng.choice([1, 1, 1, 3, 15])), between(rng, 0.1, 4)
    spot, rate, dividend = between(rng, 0.1, 1e4), rng.uniform(0.01, 0.09), rng.uniform(0, 0.09)
    own, rho = rng.uniform(0.12, 0.45) * rng.uniform(0.8, 1.2, dim), rng.uniform(0.2, 0.8)
    correlation = rho + (1 - rho) * np.eye(dim)
    sigma, drift = float(own @ correlation @ own) ** 0.5 / dim, rate - dividend
    spread = sigma * horizon**0.5
    strike = spot * np.exp(spread * rng.uniform(-0.4, 0.4))
    payoff = _payoff(rng, strike)

    def mean(x: tf.Tensor) -> tf.Tensor:
        return x if dim == 1 else spot * tf.exp(total(tf.math.log(x / spot)) / dim)

    ours: dict[str, Any] = {}
    theirs: dict[str, Any] = {}
    if stops:
        ours["exercise"] = theirs["dates"] = _dates(rng, horizon)
        theirs["cap"] = _CAP * strike
    if jumps:
        count = between(rng, 0.02, 12)
        law = rng.uniform(-0.5, 0.2) / max(count, 1), rng.uniform(0.05, 0.3) / max(count, 1) ** 0.5
        drift -= count / horizon * np.expm1(law[0] + law[1] ** 2 / 2)
        ours["jumps"] = Jumps(
            count / horizon, lambda rng, n: rng.normal(*law, (n, 1)), in_proportion
        )
        theirs["jumps"] = count / horizon, *law
    if barrier:
        low, high = (spot * np.exp(side * spread * between(rng, 0.15, 1.8)) for side in (-1, 1))
        wider = low * np.exp(-0.6 * spread), high * np.exp(0.6 * spread)
        spellings: list[tuple[Any, Callable[[tf.Tensor], tf.Tensor]]] = [
            ((low, None), lambda s: tf.math.log(s / low)),
            ((None, high), lambda s: high - s),
            (wider, lambda s: tf.minimum(s - wider[0], wider[1] - s)),
        ]
        theirs["barriers"], domain = spellings[rng.integers(3)]
        ours["domain"] = lambda t, x: domain(mean(x))
        ours["boundary"] = theirs["rebate"] = spot * spread * rng.choice([0.02, 0.1, 0.4])
    growth = drift - np.mean(own**2) / 2 + sigma**2 / 2
    price = lattice.lognormal(
        lambda s: payoff(s, np.maximum), spot, rate, growth, sigma, horizon, **theirs
    )
    return Problem(
        x0=np.full(dim, spot),
        horizon=horizon,
        drift=lambda t, x, y, z: drift * x,
        diffusion=lambda t, x, y: own * x,
        correlation=correlation,
        generator=lambda t, x, y, z: rate * y,
        terminal=lambda x: payoff(mean(x), tf.maximum),
        exact=lambda t, x: price(np.full(len(x), horizon), np.exp(np.log(x).mean(1))),
        **ours,
    )


def early_exercise(rng: Random) -> Problem:
    return _contract(rng, True, rng.uniform() < 0.2, rng.uniform() < 0.2)


def boundary(rng: Random) -> Problem:
    """A barrier option, a ball, or the chance of staying ahead of a plane that moves."""
    kind = rng.uniform()
    if kind < 0.6:
        return _contract(rng, False, True, rng.uniform() < 0.2)
    dim = int(rng.choice([2, 5, 20]))
    if kind < 0.75:
        return problems.get("ball", dim=dim, horizon=rng.uniform(0.5, 1.3) / dim)
    horizon, unit = between(rng, 0.1, 10), between(rng, 1e-2, 1e2)
    normal, noise = rng.normal(size=dim), unit * rng.uniform(0.5, 1.5, dim)
    normal /= np.linalg.norm(normal * noise) * horizon**0.5
    start, speed = rng.uniform(0.3, 1.5), rng.uniform(-1, 1)

    def exact(t: Any, x: np.ndarray) -> np.ndarray:
        share = np.ravel(t) / horizon
        room, root = start + x @ normal + speed * share, np.sqrt(1 - share)
        ahead, behind = (special.ndtr(speed * root + side * room / root) for side in (1, -1))
        return ahead - np.exp(-2 * room * speed) * behind

    return Problem(
        x0=np.zeros(dim),
        horizon=horizon,
        diffusion=noise,
        terminal=lambda x: 1.0,
        domain=lambda t, x: start + total(x * normal) + speed * t / horizon,
        exact=exact,
    )


def jumps(rng: Random) -> Problem:
    """An option, or a wave on states that take jumps of a few sizes at a rate that grows."""
    kind = rng.uniform()
    if kind < 0.5:
        return _contract(rng, False, False, True)
    if kind < 0.7:
        terms = {"up": rng.uniform(4, 25), "down": rng.uniform(2, 15), "rate": between(rng, 0.1, 5)}
        return problems.get(
            "kou", horizon=between(rng, 0.2, 2), strike=rng.uniform(90, 115), **terms
        )
    dim, horizon, count = int(rng.choice([1, 4, 25])), between(rng, 0.1, 10), between(rng, 0.05, 8)
    wave = rng.normal(size=dim) / dim**0.5
    sizes = 1.5 * rng.normal(size=(3, dim)) / max(count, 1) ** 0.5

    def exact(t: Any, x: np.ndarray) -> np.ndarray:
        share = np.ravel(t) / horizon
        by_jumps = count * (1 - share**2) * (np.exp(1j * sizes @ wave).mean() - 1)
        return 2 + np.exp(by_jumps - (1 - share) * 0.25 * (wave @ wave) / 2 + 1j * x @ wave).imag

    return Problem(
        x0=rng.normal(size=dim),
        horizon=horizon,
        diffusion=0.5 / horizon**0.5,
        terminal=lambda x: 2 + tf.sin(total(x * wave)),
        jumps=Jumps(
            lambda t, x: 2 * count * t / horizon**2,
            lambda rng, n: sizes[rng.integers(3, size=n)],
            lambda t, x, mark: mark,
        ),
        exact=exact,
    )


EVENT_FAMILIES: list[Callable[[Random], Problem]] = [early_exercise, boundary, jumps]
