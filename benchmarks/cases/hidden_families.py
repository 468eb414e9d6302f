"""Families with a feature that acts only far from x0, briefly, or near T, where a probe misses it.

There is one family for each function that can carry the feature.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
import tensorflow as tf

from benchmarks.cases import differences
from benchmarks.cases.differences import Coefficients
from benchmarks.cases.families import Random, between
from fbsnns import ControlProblem, Jumps, Problem

_CELL = 0.02  # Of the reference's grid, in standard deviations at T.
_NUDGE = 1e-3  # The relative change of the volatility that gives the reference's vega.


class Draw(NamedTuple):
    """`truth` takes the parameters, and gives "u", "du" and each sensitivity at t = 0 and x0."""

    problem: Problem
    truth: Callable[..., dict[str, Any]]
    kind: str = ""
    ends: dict[str, float] | None = None  # Of each parameter's range. None for no second check.


class _Window(NamedTuple):
    """Where the feature acts: from `opens` to `closes`, and past `level` deviations, if any."""

    kind: str
    opens: float
    closes: float
    horizon: float
    level: float | None

    @classmethod
    def drawn(cls, rng: Random, horizon: float, kinds: tuple[str, ...]) -> "_Window":
        kind, opens, closes = str(rng.choice(kinds)), 0.0, 2.0
        if "brief" in kind:
            opens = rng.uniform(0.3, 0.9)
            closes = opens + between(rng, 0.004, 0.02)
        if "late" in kind:
            opens = rng.uniform(0.92, 0.98)
        level = _CELL * rng.integers(100, 135) if "far" in kind else None
        return cls(kind, opens * horizon, closes * horizon, horizon, level)

    @property
    def times(self) -> list[float]:
        return sorted({0.0, self.opens, min(self.closes, self.horizon), self.horizon})

    @property
    def density(self) -> float:
        """The rate that adds up to one unit over the window."""
        return 1 / (min(self.closes, self.horizon) - self.opens)

    def is_open(self, t: Any) -> Any:
        return (t >= self.opens) & (t < self.closes)

    def __call__(self, t: Any, deviations: Any) -> Any:
        """1 where it acts and 0 elsewhere, with a ramp half a deviation wide, in NumPy or TF."""
        ours = tf.is_tensor(deviations)
        acts = tf.cast(self.is_open(t), deviations.dtype) if ours else float(self.is_open(t))
        if self.level is None:
            return acts
        return acts * (tf.clip_by_value if ours else np.clip)(2 * (deviations - self.level), 0, 1)


_ANY = "far", "brief", "late", "far and brief", "far and late"


def _contract(rng: Random, carrier: str, kinds: tuple[str, ...] = _ANY) -> Draw:
    """A call or a put on one lognormal price. The far side is where it is in the money."""
    horizon, spot = between(rng, 0.25, 4), between(rng, 1, 1e3)
    rate, sigma = rng.uniform(0, 0.08), rng.uniform(0.12, 0.4)
    side, spread = int(rng.choice([-1, 1])), sigma * horizon**0.5
    window, unit = _Window.drawn(rng, horizon, kinds), spread * spot
    strike = spot * np.exp(spread * _CELL * rng.integers(-20, 21))
    barrier, size = window.level or _CELL * rng.integers(50, 90), _CELL * rng.integers(15, 40)
    strength, varies = rng.uniform(0.5, 1), rng.random() < 1 / 3

    def deviations(x: Any) -> Any:
        return side * (tf.math.log if tf.is_tensor(x) else np.log)(x / spot) / spread

    def feature(name: str, t: Any, x: Any) -> Any:
        return strength * window(t, deviations(x)) if name == carrier else 0.0

    def payoff(x: Any) -> Any:
        return (tf.maximum if tf.is_tensor(x) else np.maximum)(side * (x - strike), 0)

    def terminal(x: Any) -> Any:
        return payoff(x) + 5 * unit * feature("terminal", horizon, x)

    def growth(t: Any, x: Any) -> Any:
        return rate - side * spread * window.density * feature("drift", t, x)

    def volatility(t: Any, x: Any, vol: Any) -> Any:
        return vol * (1 + (horizon * window.density) ** 0.5 * feature("diffusion", t, x))

    def income(t: Any, x: Any) -> Any:
        return (5 if window.level else 0.3) * unit * window.density * feature("generator", t, x)

    def reward(t: Any, x: Any) -> Any:
        return payoff(x) + (1 if window.level else 0.2) * unit * feature("reward", t, x)

    def rebate(t: Any, x: Any) -> Any:
        return 2 * unit * feature("boundary", t, x)

    def domain(t: tf.Tensor, x: tf.Tensor) -> tf.Tensor:
        near = barrier - deviations(x)
        if carrier == "boundary":
            return near
        return tf.minimum(deviations(x) + 2, tf.where(window.is_open(t), near, 1e3))

    def intensity(t: Any, x: Any) -> Any:
        return 1 / horizon + 0.5 * window.density * feature("jump_rate", t, x)

    def jump(t: Any, x: Any) -> Any:
        return -side * spread * (size + 2 * feature("jump_size", t, x))

    def diffusion(t: tf.Tensor, x: tf.Tensor, y: tf.Tensor, vol: Any = sigma) -> tf.Tensor:
        return x * volatility(t, x, vol)

    jumps, options = carrier.startswith("jump"), dict[str, Any]()
    if carrier == "reward":
        options = {"exercise": "american", "reward": reward}
    if carrier in ("domain", "boundary"):
        options = {"domain": domain, "boundary": rebate}
    if jumps:
        options["jumps"] = Jumps(
            intensity,
            lambda rng, n: np.ones((n, 1)),
            lambda t, x, mark: x * (tf.exp(mark * jump(t, x)) - 1),
        )
    problem = Problem(
        x0=[spot],
        horizon=horizon,
        drift=lambda t, x, y, z: x * growth(t, x),
        diffusion=diffusion if varies else lambda t, x, y: diffusion(t, x, y),
        generator=lambda t, x, y, z: rate * y - income(t, x),
        terminal=terminal,
        parameters={"vol": (0.6 * sigma, 1.4 * sigma)} if varies else None,
        **options,
    )

    def reference(vol: float) -> np.ndarray:
        def equation(t: float, s: np.ndarray, _: np.ndarray) -> Coefficients:
            x, far = spot * np.exp(s), side * s / spread
            variance, outside = volatility(t, x, vol) ** 2, far > barrier - 1e-9
            if carrier != "boundary":
                outside = (carrier == "domain") & (outside & window.is_open(t) | (far < 1e-9 - 2))
            return Coefficients(
                drift=growth(t, x) - variance / 2,
                variance=variance,
                discount=rate,
                source=income(t, x),
                rate=jumps * intensity(t, x),
                jump=jump(t, x),
                reward=reward(t, x) if carrier == "reward" else -np.inf,
                outside=outside,
                boundary=rebate(t, x),
                peclet=4,
            )

        # A brief drift's Péclet number reaches 5 on a whole cell, and it crosses many cells.
        finer = (2, 900) if carrier == "drift" else ()
        return differences.solve(
            equation, lambda s: terminal(spot * np.exp(s)), window.times, _CELL * spread, *finer
        )

    def truth(vol: float = sigma) -> dict[str, float]:
        u, slope, theta = reference(vol)
        found = {"u": u, "du": slope / spot, "t": theta}
        if varies:
            up, down = (reference(vol * (1 + sign * _NUDGE))[0] for sign in (1, -1))
            found["vol"] = (up - down) / (2 * _NUDGE * vol)
        return found

    ends = {"vol": sigma * float(rng.choice([0.6, 1.4]))} if varies else {}
    return Draw(problem, truth, window.kind, ends)


def _regulator(rng: Random, carrier: str) -> Draw:
    """dx = gain a dt + σ dW, at the cost price a² a unit of time and x² at T."""
    horizon, x0, sigma = between(rng, 0.3, 2), rng.uniform(0.3, 1), rng.uniform(0.3, 0.8)
    window, spread = _Window.drawn(rng, horizon, _ANY), sigma * horizon**0.5
    strength = rng.uniform(0.5, 1)

    def feature(name: str, t: Any, x: Any) -> Any:
        return strength * window(t, (x0 - x) / spread) if name == carrier else 0.0

    def gain(t: Any, x: Any) -> Any:
        return 1 + window.density**0.5 * feature("dynamics", t, x)

    def price(t: Any, x: Any) -> Any:
        return 1 + 9 * feature("running_cost", t, x)

    problem = ControlProblem(
        x0=[x0],
        horizon=horizon,
        controls=1,
        dynamics=lambda t, x, a: gain(t, x) * a,
        diffusion=sigma,
        running_cost=lambda t, x, a: price(t, x) * a**2,
        terminal_cost=lambda x: x**2,
    )

    def equation(t: float, s: np.ndarray, slope: np.ndarray) -> Coefficients:
        slope = slope.clip(*2 * (x0 + s[[0, -1]]))  # The grid's fixed ends make it steeper.
        a = -gain(t, x0 + s) * slope / (2 * price(t, x0 + s))
        return Coefficients(gain(t, x0 + s) * a, sigma**2, source=price(t, x0 + s) * a**2)

    def truth() -> dict[str, float]:
        found = differences.solve(
            equation, lambda s: (x0 + s) ** 2, window.times, _CELL * spread, 6
        )
        return dict(zip(("u", "du", "t"), found, strict=True))

    return Draw(problem, truth, window.kind, {})


def _family(carrier: str, build: Callable[..., Draw], *more: Any) -> Callable[[Random], Draw]:
    def draw(rng: Random) -> Draw:
        return build(rng, carrier, *more)

    draw.__name__ = f"hidden_{carrier}"
    return draw


HIDDEN_FAMILIES = [
    _family("terminal", _contract, ("far",)),
    _family("boundary", _contract, ("brief", "late")),
    *(
        _family(carrier, _contract)
        for carrier in (
            "generator",
            "drift",
            "diffusion",
            "reward",
            "domain",
            "jump_rate",
            "jump_size",
        )
    ),
    _family("running_cost", _regulator),
    _family("dynamics", _regulator),
]
