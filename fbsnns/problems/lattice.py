"""References in one state, with early exercise, barriers and jumps, by finite differences.

They share no code with the solver. Steps are Crank and Nicolson's, even in the root of the time
to the next date, and implicit just before it.
"""

import dataclasses
import functools
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
from scipy import linalg, signal, special

_NODES, _STEPS = 4001, 800


@dataclasses.dataclass(frozen=True)
class Lattice:
    """u_t + drift u_s + variance u_ss / 2 + jumps = rate u, for s between the `ends`.

    `values` is u at each end, or None at one that no path reaches. `dates` are "american" or
    times. `jumps` is a rate, with the mean and the deviation of a normal jump of s.
    """

    payoff: Callable[[np.ndarray], np.ndarray]
    drift: Callable[[np.ndarray], Any]
    variance: Callable[[np.ndarray], Any]
    rate: float
    horizon: float
    ends: tuple[float, float]
    values: tuple[float | None, float | None] = (None, None)
    dates: str | Sequence[float] = ()
    jumps: tuple[float, float, float] = (0.0, 0.0, 1.0)
    nodes: int = _NODES

    def __call__(self, t: np.ndarray, s: np.ndarray) -> np.ndarray:
        times, layers = self._solved
        place = np.clip((s - self.ends[0]) / np.ptp(self.ends), 0, 1) * (self.nodes - 1)
        node = np.clip(np.rint(place).astype(int), 1, self.nodes - 2)
        # At a date, the layer after it comes last, and the reward is taken below.
        later = np.clip(np.searchsorted(times, t + 5e-7 * self.horizon, "right"), 1, len(times) - 1)
        share = ((t - times[later - 1]) / (times[later] - times[later - 1])).clip(0, 1)
        down, at, up = (
            (1 - share) * layers[later - 1, node + i] + share * layers[later, node + i]
            for i in (-1, 0, 1)
        )
        gap = place - node
        value = at + gap * (up - down) / 2 + gap**2 * (up - 2 * at + down) / 2
        dates = np.array([] if isinstance(self.dates, str) else self.dates)
        offered = (np.abs(t[:, None] - dates) <= 5e-7 * self.horizon).any(1)
        offered |= isinstance(self.dates, str)
        value = np.where(offered, np.maximum(value, self.payoff(s)), value)
        value = np.where(t >= self.horizon, self.payoff(s), value)
        for side, end, given in zip((-1, 1), self.ends, self.values, strict=True):
            value = value if given is None else np.where(side * (s - end) >= 0, given, value)
        return value

    @functools.cached_property
    def _solved(self) -> tuple[np.ndarray, np.ndarray]:
        s, ds = np.linspace(*self.ends, self.nodes, retstep=True)
        american, reward = isinstance(self.dates, str), self.payoff(s)
        edges = np.unique([0, *([] if american else self.dates), self.horizon])
        curve, slope = self.variance(s) / (2 * ds**2) + 0 * s, self.drift(s) / (2 * ds) + 0 * s
        lower, upper = curve - slope, curve + slope
        lower[0], upper[0] = 0, 2 * max(slope[0], 0)
        upper[-1], lower[-1] = 0, -2 * min(slope[-1], 0)
        middle = -lower - upper - self.rate - self.jumps[0]
        fixed = np.full(self.nodes, np.nan)
        fixed[[0, -1]] = np.array(self.values, float)
        fixed = np.where(american & (reward > fixed), reward, fixed)
        landing = self._landing(s, ds)

        def moved(u: np.ndarray) -> np.ndarray:
            return middle * u + upper * np.roll(u, -1) + lower * np.roll(u, 1)

        def step(u: np.ndarray, length: float, implicit: float) -> np.ndarray:
            known = u + (1 - implicit) * length * (moved(u) + landing(u))
            new, stops, k = u, american & (u <= reward) & (reward > 0), implicit * length
            for sweep in range(50):
                right, held = known + k * landing(new), stops | ~np.isnan(fixed)
                rows = np.where(held, [[0], [1], [0]], [-k * upper, 1 - k * middle, -k * lower])
                bands = np.array([np.roll(rows[0], 1), rows[1], np.roll(rows[2], -1)])
                target = np.where(np.isnan(fixed), np.where(stops, reward, right), fixed)
                new = linalg.solve_banded((1, 1), bands, target, check_finite=False)
                better = american & (new - k * moved(new) - right > new - reward + 1e-12)
                if (better == stops).all() and sweep >= 2 * bool(self.jumps[0]):
                    break
                stops = better
            return new

        u = np.mean([self.payoff(s + ds * (k - 3.5) / 8) for k in range(8)], 0)
        times, layers = [], []
        for start, end in zip(edges[-2::-1], edges[:0:-1], strict=True):
            count = max(40, round(_STEPS * (end - start) / self.horizon))
            grid = end - (end - start) * np.linspace(0, 1, count + 1) ** 2
            u = np.maximum(u, reward) if end < self.horizon else u
            u = np.where(np.isnan(fixed), u, fixed)
            layers.append(u)
            for i, length in enumerate(-np.diff(grid)):
                u = step(u, length, 1.0 if i < 4 else 0.5)
                layers.append(u)
            times += [*grid[:-1], start]
        return np.array(times[::-1]), np.array(layers[::-1])

    def _landing(self, s: np.ndarray, ds: float) -> Callable[[np.ndarray], Any]:
        """The rate times the mean of u after a jump."""
        rate, mean, deviation = self.jumps
        if not rate:
            return lambda u: 0.0
        reach = int((abs(mean) + 7 * deviation) / ds)
        chances = np.diff(
            special.ndtr((ds * (np.arange(-reach, reach + 2) - 0.5) - mean) / deviation)
        )
        outside = [s[0] - ds * np.arange(reach, 0, -1), s[-1] + ds * np.arange(1, reach + 1)]
        below, above = (
            self.payoff(part) if given is None else 0 * part + given
            for part, given in zip(outside, self.values, strict=True)
        )
        return lambda u: rate * signal.fftconvolve(np.r_[below, u, above], chances[::-1], "valid")


def lognormal(
    payoff: Callable[[np.ndarray], np.ndarray],
    spot: float,
    rate: float,
    growth: float,
    volatility: float,
    horizon: float,
    barriers: tuple[float | None, float | None] = (None, None),
    rebate: float = 0.0,
    cap: float | None = None,
    **terms: Any,
) -> Callable[[np.ndarray, np.ndarray], np.ndarray]:
    """The value, by the time left and the price, of a contract on one lognormal asset.

    A holder stops right at the price where the reward meets its `cap`, so that is put on a node.
    Between two nodes it would cost an error of first order.
    """
    jumps, mean, deviation = terms.get("jumps", (0, 0, 0))
    reach = 7 * abs(volatility) * abs(horizon) ** 0.5 + abs(growth * horizon)
    reach += (abs(mean) + 3 * deviation) * (1.5 + jumps * horizon) * bool(jumps)
    low, high = (
        np.log(given) if given else np.log(spot) + side * reach
        for side, given in zip((-1, 1), barriers, strict=True)
    )
    if cap:
        counts = np.arange(_NODES, _NODES + 1000)
        places = (counts - 1) * (np.log(cap) - low) / (high - low)
        terms["nodes"] = int(counts[np.abs(places - np.rint(places)).argmin()])
    lattice = Lattice(
        lambda s: payoff(np.exp(s)),
        lambda s: growth - volatility**2 / 2,
        lambda s: volatility**2,
        rate,
        horizon,
        (low, high),
        (rebate if barriers[0] else None, rebate if barriers[1] else None),
        **terms,
    )
    return lambda left, price: lattice(horizon - left, np.log(price))
