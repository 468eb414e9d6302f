"""Where training must go though its own policy may not, and the pilot that shows it.

Two kinds of equation need that. One has no horizon, so no payoff guides its first paths. The other
is an optimum whose best route lies far from where the payoff's own policy leads.
"""

import dataclasses
from typing import Any, NamedTuple

import numpy as np
import tensorflow as tf

from fbsnns.analysis import scales
from fbsnns.analysis.scales import Scales
from fbsnns.equation.equation import Equation
from fbsnns.paths import riccati
from fbsnns.paths.routes import Found, Route, RouteSearch
from fbsnns.paths.shooting import Shots
from fbsnns.paths.simulation import Paths, flat
from fbsnns.paths.sums import sums_to_go

_FAR = 4  # In deviations of the noise. No path of the first policy gets there.
_NOISY_PATHS = 64
_UNSTABLE = 1e6  # Times as far as paths with no control go.
_RIVAL = 0.5  # Another optimum counts if it gains this share of what the best one does.
_SETTLED = 0.2  # The share of what a route gains by which finer steps may change its cost.
_RUNAWAY = 1e9  # No optimum gains this many times the cost of a route taken at random.
_FINE_STEPS, _POLISH = 192, 15  # Of the best route, whose quadratic u may go into the form.
_TIMES, _POINTS = 21, 256  # Of the cloud.
_BROAD_UP_TO = 5  # States. Knocks cannot fill a space of more.
_QUADRATIC = 2e-3  # If a route's hedge misses less than this share of its cost, u is its quadratic.
_LEAST_CHANGE = 1e-3  # Of that cost.
_LEAST_WIDTH = 0.01  # Of a tube, as a share of each state's scale.


class Exploration(NamedTuple):
    cloud: np.ndarray  # (times, n, d): states at even times, towards which paths are knocked.
    route: Route | None = None  # The best that the search found.
    narrow: bool = False  # Whether u is learned only in a tube around that route.
    # The least running cost and the least terminal cost that were seen, with the `sense` of a cost.
    floor: tuple[float, float] = (-np.inf, -np.inf)
    sense: int = 1

    @property
    def broad(self) -> bool:
        """Whether there is a best route, and u is learned far from it too."""
        return bool(self.route and not self.narrow)


class Survey(NamedTuple):
    """What the search has shown, before any pilot path."""

    found: Found
    route: Route
    rates: np.ndarray  # At which the route's feedback acts, in each step between its knots.
    rivals: bool  # Whether another optimum is far from it, and nearly as good.

    @property
    def ends(self) -> np.ndarray:
        """Of all paths that the search kept, (n, d)."""
        return np.vstack([self.found.optima.x[-1], self.found.tried.x[-1]])


def survey(search: RouteSearch | None) -> Survey | None:
    """None if the first paths reach all routes that matter, or if the states are too many."""
    if not search or search.equation.endless or search.equation.dim > riccati.MOST_CURVED:
        return None
    equation, rng = search.equation, np.random.default_rng(0)
    found = search(0.0, equation.x0, rng)
    times, optima = found.times, found.optima
    if not optima.x.size:
        _refuse_overflow(search, times)
        return None
    first, idle = _first_paths(search, times, rng)
    spread = np.fmin(first.std(1).max(0), idle.std(1).max(0))
    reach = _FAR * spread + _LEAST_WIDTH * np.ptp(optima.x, axis=0).max(0)
    if (np.abs(first) > _UNSTABLE * (1 + np.abs(idle).max((0, 1)))).any():
        first = idle  # The payoff's gain is too high for these steps, so its paths show nothing.
    far = ~(np.abs(optima.x - np.median(first, 1, keepdims=True)) <= reach).all((0, 2))
    gains = np.median(found.tried.cost) - optima.cost
    if gains[0] > _RUNAWAY * np.abs(np.quantile(found.tried.cost, [0.25, 0.75])).sum():
        return None  # The cost falls without end, and only an overflow has stopped the search.
    rivals = bool((far & (gains > _RIVAL * gains[0]))[1:].any())
    if not (far[0] or rivals):
        return None
    best = optima.rows([0])
    while len(times) <= _FINE_STEPS:
        times, best = _halved(search, times, best)
    if not abs(best.cost[0] - optima.cost[0]) < _SETTLED * abs(gains[0]):
        return None  # It is no optimum, but an effect of steps that were too long.
    return Survey(found, *search.route(times, best), rivals)


def _halved(search: RouteSearch, times: np.ndarray, shot: Shots) -> tuple[np.ndarray, Shots]:
    """The optimum on steps half as long. Feedback holds an unstable system to the old path."""
    gain, finer = riccati.expand(search.shoot, times, shot).gain, search.times(0, 2 * len(shot.p))
    states = np.stack([np.interp(finer[:-1], times, each) for each in shot.x[:, 0].T], 1)[:, None]
    first = search.shoot(finer, shot.x[0, 0], shot.p.repeat(2, 0), (states, gain.repeat(2, 0)))
    return finer, riccati.improve(search.shoot, finer, first, _POLISH)


def _first_paths(
    search: RouteSearch, times: np.ndarray, rng: np.random.Generator
) -> list[np.ndarray]:
    """Noisy paths as training begins with: some take the payoff for u, and some no control."""
    equation, shape = search.equation, (len(times) - 1, _NOISY_PATHS)
    t = tf.constant(np.repeat(times[:-1], _NOISY_PATHS)[:, None])
    noise = tf.constant(rng.normal(size=(len(t), equation.diffusion.motions)))
    kicks = equation.diffusion(t, 0 * t + equation.x0, 0 * t)(noise).numpy().reshape(*shape, -1)
    kicks *= np.sqrt(np.diff(times))[:, None, None]
    policies = search.shoot.greedy, None
    return [search.shoot(times, equation.x0, 0 * kicks, None, each, kicks).x for each in policies]


def _refuse_overflow(search: RouteSearch, times: np.ndarray) -> None:
    """A NaN is left for training, which names the function that gave it."""
    equation = search.equation
    x = search.shoot(times, equation.x0, np.zeros((len(times) - 1, 1, equation.dim))).x[:, 0]
    huge = (np.abs(x) > 1e30 * (1 + np.abs(equation.x0))).any(1)
    if equation.control and huge.any():
        raise ValueError(
            f"The dynamics blow up from x0: with no control, x passes 1e30 by t = "
            f"{times[huge.argmax()]:.3g}, and none of the controls that were tried holds it. Check "
            "the dynamics and the bounds, or give a guess that keeps x finite."
        )


def around_routes(
    search: RouteSearch, seen: Survey, paths: Paths, measured: Scales, smooth: bool
) -> tuple[Exploration, Scales]:
    """From pilot `paths` that follow the best route. Only a `smooth` payoff can have a tube."""
    equation, sense, (times, optima, tried) = search.equation, search.sense, seen.found
    x = _at_even_times(paths.t[:, 0, 0].numpy(), paths.x.numpy())
    costs = sums_to_go(paths, paths.z, equation.final_value(paths.x[-1]))[0].numpy()
    planned = float(seen.route(tf.zeros((1, 1), "float64"), tf.constant(equation.x0[None]))[0, 0])
    missed, size = float(costs.std()), max(abs(planned), np.ptp(optima.paid[:, 0]))
    quadratic = missed < _QUADRATIC * size and not seen.rivals
    if smooth and equation.starts is None and (quadratic or equation.states > _BROAD_UP_TO):
        change = max(np.nan_to_num(missed + abs(costs.mean() - planned)), _LEAST_CHANGE * size)
        widths = np.fmax(np.nanstd(x, 1).mean(0), _LEAST_WIDTH * measured.x_scale)
        sizes: Any = {"g_mean": planned, "g_scale": size or 1.0, "change": change or 1.0}
        return Exploration(x, seen.route, True), dataclasses.replace(measured, **sizes, tube=widths)
    rng, others = np.random.default_rng(0), []
    for shots, count in ((tried, _POINTS // 2), (optima, _POINTS // 4)):
        others.append(_at_even_times(times, shots.x[:, rng.choice(shots.x.shape[1], count)]))
    cloud = np.concatenate([x[:, : _POINTS // 4], *others], 1)
    cloud = np.where(np.isfinite(cloud), cloud, equation.x0)
    if equation.parameters:
        cloud[..., equation.states :] = x[:, np.arange(_POINTS) % x.shape[1], equation.states :]
    t, points = (
        np.linspace(0, equation.horizon, _TIMES + 1)[:-1].repeat(_POINTS),
        cloud.reshape(-1, equation.dim),
    )
    running = search.shoot.flow(t[:, None], points, 0 * points).cost.numpy()
    last = search.shoot.last(points)[0].numpy()
    floor = float(np.nanmin(running)), float(np.nanmin(last))
    least = floor[0] * equation.horizon + floor[1]
    change = max(np.quantile(tried.cost, 0.1), np.nanmean(sense * costs)) - least
    x_mean, x_scale = scales.location(cloud, equation.x0)
    g_mean, g_scale = scales.location(sense * last[None], np.zeros(1))
    return Exploration(cloud, seen.route, False, floor, sense), dataclasses.replace(
        measured,
        x_mean=x_mean,
        x_scale=x_scale,
        g_mean=g_mean.item(),
        g_scale=g_scale.item(),
        change=float(change / 2) if change > 0 else measured.change,
        level=sense * floor[1],
    )


def without_horizon(
    equation: Equation, paths: Paths, wide: np.ndarray, measured: Scales, gap: float
) -> tuple[Exploration, Scales]:
    """From pilot `paths` that a rough u steers, and the ends of wilder ones."""
    x = paths.x.numpy()
    lives = equation.admits(flat(paths.t[:-1]), flat(paths.x[:-1])).numpy()[:, 0]
    values = np.concatenate([flat(paths.y), equation.final_value(flat(paths.x[:-1]))], 1)[lives]
    level, change = np.nanmean(values.sum(1)), np.nanstd(values, 0).max()
    change = max(change, gap / 2, _LEAST_CHANGE * abs(level)) or 1.0
    rng, near = np.random.default_rng(0), flat(paths.x[:-1]).numpy()[lives]
    wide = wide[
        equation.admits(tf.zeros((len(wide), 1), "float64"), tf.constant(wide)).numpy()[:, 0]
    ]
    cloud = np.concatenate([rng.choice(near, 8 * _POINTS), wide[:_POINTS], equation.x0[None]])
    sizes: Any = {"g_mean": float(level), "g_scale": float(change), "change": float(change)}
    measured = dataclasses.replace(scales.with_logarithms(measured, x), **sizes, level=float(level))
    return Exploration(cloud[np.isfinite(cloud).all(1)][None]), measured


def _at_even_times(times: np.ndarray, x: np.ndarray) -> np.ndarray:
    wanted = np.linspace(times[0], times[-1], _TIMES)
    return x[np.abs(times[:, None] - wanted).argmin(0)]
