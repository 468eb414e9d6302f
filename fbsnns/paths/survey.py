"""A look at the equation before training: its scales, its pace and its payoff.

Pilot paths take u ≈ g. Everything that has units is measured here, so that no setting has.
"""

import dataclasses

import numpy as np
import tensorflow as tf

from fbsnns.backend import compilation
from fbsnns.equation.equation import Equation
from fbsnns.paths import curvature, events, kinks, stiffness, terms
from fbsnns.paths.linearization import FREE, NATURAL, Steering
from fbsnns.paths.noise import Noise, Purpose
from fbsnns.paths.payoff import Payoff, classify
from fbsnns.paths.stepping import Paths, flat, grid, simulate
from fbsnns.paths.terms import Terms
from fbsnns.paths.terrain import STEPS, once, terrain
from fbsnns.paths.timeline import Timeline

_FAST = 6.0  # In rates times the horizon. Above it, u changes mostly just before T.
_WIDE = 2.2  # Times the usual noise, for the paths that look for far kinks.


@dataclasses.dataclass(frozen=True)
class Scales:
    x_mean: np.ndarray
    x_scale: np.ndarray
    g_mean: float
    g_scale: float
    change: float  # The typical size of u − g.
    axes: np.ndarray | None = None  # (d, d): those of g's curvature, if they are not the states.
    leaps: bool = False  # Whether jumps can land far beyond the usual scale.
    # (d,): the deviation of each price's logarithm, and 0 for a state that is no price.
    log_scale: np.ndarray | None = None


@dataclasses.dataclass(frozen=True)
class Survey:
    scales: Scales
    payoff: Payoff
    timeline: Timeline
    refinement: int
    stiffness: float  # The fastest rate at which a state reverts, times the horizon.
    rough: bool  # Whether the noise vanishes or jumps somewhere in x.
    bucketed: bool  # Whether it jumps.
    noise_axes: np.ndarray | None  # (k, k): those along which a random trace is least noisy.
    terms: Terms | None

    @property
    def takes_residual(self) -> bool:
        """Whether nothing but the payoff stands in the way of a residual."""
        return not (self.terms and self.terms.obstacle)


@once
def survey(equation: Equation) -> Survey:
    """The same for every seed, type and replica, so that they share one scaling."""
    land, horizon = terrain(equation), equation.horizon
    paths, wide = _pilot(equation, Timeline.of(horizon, land.scan, 0), STEPS * land.refinement)
    x = paths.x.numpy()
    x_mean, x_scale = _location(x, equation.x0)
    g = equation.terminal(flat(paths.x)).numpy().reshape(len(x), -1)
    g_mean, g_scale = _location(g[..., None], np.zeros(1))
    late = horizon * np.full((len(x[-1, :16]), 1), 0.99)
    rate = max(land.rates.max(), stiffness.fastest_rate(equation, late, x[-1, :16], land.rates))
    layer = max(1 / (rate * horizon), 1e-5) if rate * horizon > _FAST else 0.0
    if equation.jumps:
        rates = equation.jumps.rate(flat(paths.t[:-1]), flat(paths.x[:-1])).numpy()
        equation.jumps.require_rates(rates[np.isfinite(rates)])
    ending = terms.measure(equation, paths.t.numpy(), x, x_scale)
    change = max(_change(equation, paths, g, wide), ending.gap / 2 if ending else 0.0)
    payoff = classify(equation, x, wide[np.isfinite(wide).all(1)], x_scale)
    axes = curvature.state_axes(equation, x[-1, :128], x_scale) if payoff.smooth else None
    bucketed = _is_bucketed(equation)
    return Survey(
        Scales(
            x_mean,
            x_scale,
            g_mean.item(),
            g_scale.item(),
            change,
            axes,
            bool(equation.jumps),
            _log_scale(x),
        ),
        payoff,
        Timeline.of(horizon, land.scan, layer),
        land.refinement,
        float(land.rates.max() * horizon),
        bucketed or _falls_silent(equation, paths, x_scale),
        bucketed,
        curvature.noise_axes(equation, payoff, x[-1, :16]),
        ending,
    )


def _location(values: np.ndarray, fallback: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The mean and a positive scale of each last-axis entry."""
    values = np.where(np.isfinite(values), values, np.nan)
    mean, spread = np.nanmean(values, (0, 1)), np.nanstd(values, (0, 1))
    mean = np.where(np.isfinite(mean), mean, fallback)
    return mean, np.where(spread > 1e-12 * np.abs(mean), spread, np.where(mean, np.abs(mean), 1))


def _log_scale(x: np.ndarray) -> np.ndarray | None:
    scale = np.log(np.abs(x)).std((0, 1))
    prices = kinks.moves_in_proportion(x, (0, 1)) & (x[0] > 0).all(0) & (scale > 0.05)
    return np.where(prices & (x[-1] != x[0]).all(0), scale, 0) if prices.any() else None


def _rms(values: np.ndarray) -> float:
    values = np.asarray(values, np.float64)
    values = values[np.isfinite(values)]
    return float(np.sqrt(np.mean(values**2))) if values.size else 0.0


def _pilot(equation: Equation, timeline: Timeline, steps: int) -> tuple[Paths, np.ndarray]:
    """Paths that no boundary stops, and the ends of wilder ones."""
    n = int(np.clip(2**22 // (equation.width * steps), 64, 512))
    noise = Noise(0, Purpose.SURVEY, "float64")
    times = timeline.with_breaks(grid(equation.horizon, steps, n, noise.dtype), 64)[0]
    start = noise.starts(equation, n)
    increments = noise.normal(len(times) - 1, n, equation.diffusion.motions)
    luck = events.luck(equation, noise, len(times) - 1, n, boosted=False)
    lucky = events.luck(equation, noise, len(times) - 1, n, boosted=True)

    def payoff(t: tf.Tensor, x: tf.Tensor) -> tf.Tensor:
        return equation.terminal(x)

    def run(increments: tf.Tensor, dial: tf.Tensor, reach: tf.Tensor, *luck: tf.Tensor) -> Paths:
        steering = Steering(dial, reach) if "z" in equation.drift_reads else None
        return simulate(equation, payoff, times, start, increments, steering, luck, False)

    run = compilation.compiled(run, xla=False)
    free = FREE * tf.ones((n, 1), noise.dtype), tf.ones(equation.dim, noise.dtype)
    paths, wide = (
        run(increments, *free, *luck),
        run(_WIDE * increments, *free, *lucky).x[-1].numpy(),
    )
    if "z" in equation.drift_reads:
        # Dg is a poor policy, so half the paths stay free of it.
        dial = tf.constant(np.resize([FREE, NATURAL], (n, 1)))
        paths = run(
            increments, dial, tf.constant(_location(paths.x.numpy(), equation.x0)[1]), *luck
        )
    return paths, wide


def _change(equation: Equation, paths: Paths, g: np.ndarray, wide: np.ndarray) -> float:
    step = np.diff(paths.t[..., 0], axis=0)
    generator = (paths.source - paths.growth * paths.y).numpy()[..., 0]
    hedge = np.nan_to_num(tf.reduce_sum(paths.z * paths.kick, -1).numpy())
    moves = np.diff(g, axis=0) - hedge - np.nan_to_num(generator) * step
    change = _rms(np.cumsum(moves[::-1], 0))
    # A payoff that no pilot path earns is measured on the wilder ones.
    rare = 1e-4 * _rms(equation.terminal(tf.constant(wide)).numpy()) or 1.0
    if equation.hessian:
        return change or _rms(g) or rare
    # A generator that is strong in Z overstates the change, for Z soon falls below Dg.
    t, x, y = flat(paths.t[:-1]), flat(paths.x[:-1]), flat(paths.y)
    running = equation.coefficients(t, x, tf.zeros_like(y), tf.zeros_like(x))[1].numpy()
    return max(min(change, _rms(g) + _rms(running) * equation.horizon), 1e-4 * _rms(g)) or rare


def _is_bucketed(equation: Equation) -> bool:
    function = equation.diffusion.function
    if function is None or not function.reads & {"x", "y"}:
        return False
    graph = function.graph("float64")
    return any(kinks.is_discontinuous(graph, i) for i, n in enumerate(function.probe) if n in "xy")


def _falls_silent(equation: Equation, paths: Paths, scale: np.ndarray) -> bool:
    function, walls = equation.diffusion.function, terrain(equation).walls
    if function is None or not function.reads & {"x", "y"}:
        return False
    if walls is not None:
        room = np.minimum(paths.x - walls[0], walls[1] - paths.x) / scale
        if (room < 0.01).mean((0, 1)).max() > 1e-3:
            return True
    sigma = equation.diffusion(paths.t[-2], paths.x[-2], paths.y[-1])
    silent = sigma.row_product(sigma).numpy() == 0
    return bool((silent.any(0) & ~silent.all(0)).any())
