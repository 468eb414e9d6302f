"""Whether a better route beats u's policy. A small residual on that policy's own paths cannot tell.

Each route that a fresh search finds is a policy, with the feedback of its quadratic u. It is run on
the user's own equation, noise and events included, so its mean cost bounds the optimum from above.

A route that only ties still matters. The noise picks between the two, so u is their soft minimum

    −λ ln(exp(−u₁/λ) + exp(−u₂/λ)),    λ = ∫‖σ'Δz‖² dt / ∫|Δv'Δz| dt,

where Δz and Δv are the gaps between their costates and their velocities. Du lies between theirs.
"""

import math

import numpy as np
import tensorflow as tf
from scipy import special

from fbsnns.backend import compilation
from fbsnns.backend.derivatives import Field, value_and_gradient
from fbsnns.checks import allowances
from fbsnns.checks.interval import quantile
from fbsnns.paths.linearization import STEERED, Steering
from fbsnns.paths.noise import Noise, Purpose
from fbsnns.paths.numerics import Numerics
from fbsnns.paths.riccati import MOST_CURVED
from fbsnns.paths.routes import Found, Route, quadratic
from fbsnns.paths.shooting import Shots
from fbsnns.paths.simulation import draw, simulate
from fbsnns.paths.step import Draws
from fbsnns.paths.sums import sums_to_go

PART = "routes"  # Its name among the parts of the error. It is infinite if u is beaten.
_ROUTES = 4  # The cheapest are run.
_NUMBERS, _PATHS = 2**19, (16, 256)  # The memory for a run's paths, and the range of their count.
_FINER = 2, 6  # Times the search's steps: for a first run, and for one that confirms it.
_BREAKS = 64
_NEGLIGIBLE = -16  # Log-odds. A route that is less likely cannot move u in float32.
_SHARES = np.append(np.geomspace(1e-4, 0.02, 12), np.linspace(0.04, 0.96, 24))  # Of the time left.


class Rivals:
    """The routes from one point. They do not depend on u, so they can be found while it trains."""

    def __init__(self, numerics: Numerics, u: Field, t: float, x: np.ndarray, seed: int) -> None:
        assert numerics.search
        self._numerics, self._search, self._u, self._seed = numerics, numerics.search, u, seed
        self._t, self._x, self._runs = t, x, compilation.Compiled(self._costs, xla=False)
        rng = np.random.default_rng([seed, Purpose.CHECK])
        # With no horizon, the time that a route covers may be far longer than its dynamics'.
        found = self._search(t, x, rng, numerics.scheme.other_rate * numerics.equation.endless)
        self._found: Found = self._search.with_mirror_images(x, found, rng)

    def _optima(self) -> Shots:
        """With no horizon the search stops at the time scale, so each route is paid u there."""
        optima = self._found.optima
        if not self._numerics.equation.endless or not len(optima.cost):
            return optima
        end = tf.constant(optima.x[-1])
        worth = self._search.sense * self._u(0 * end[:, :1], end).numpy().T
        return optima._replace(
            last=np.where(optima.discount[-1:] > 0, optima.discount[-1:] * worth, 0)
        )

    def best_beyond(self, value: float, error: float) -> float | None:
        """The value of a route that is surely better than this one, if there is such a route."""
        sense, optima = self._search.sense, self._optima()
        limit = sense * value - error
        for i in np.flatnonzero(optima.cost < limit)[:_ROUTES]:
            route = self._search.route(self._found.times, optima.rows([i]))[0]
            first, noise = self._mean(route, _FINER[0])
            if not first + noise < limit:
                continue
            cost, noise = self._mean(route, _FINER[1])
            bound = allowances.AGREEMENT * quantile(_PATHS[1]) * noise
            if cost + bound + (1 + allowances.SLOWER_ORDER) * abs(cost - first) < limit:
                return sense * cost
        return None

    def ties(self, gradient: np.ndarray) -> tuple[float, np.ndarray]:
        """How far u, and each entry of Du, may be off for routes as good that u does not know."""
        search, optima, states = self._search, self._optima(), len(gradient)
        value, slope = 0.0, np.zeros(states)
        if len(optima.cost) < 2 or not self._numerics.equation.dim <= MOST_CURVED:
            return value, slope
        slopes, own = search.sense * optima.p[0, :, :states], self._own()
        heats = self._heats(own)
        blur = allowances.ROUTE_COST * (abs(optima.paid[-1, own]) + abs(optima.last[0, own]))
        behind = optima.cost - optima.cost[own]
        odds = allowances.ROUTE_ODDS - np.maximum(behind - blur, behind.clip(None, 0)) / heats
        known = max(self._excess(optima.rows([own])), 0)
        for i in np.flatnonzero(odds > _NEGLIGIBLE).tolist():
            if i != own and self._excess(optima.rows([i])) > known + heats[i]:
                value += heats[i] * np.logaddexp(0, odds[i])
                slope += special.expit(odds[i]) * np.abs(slopes[i] - gradient)
        return float(value), slope

    def _own(self) -> int:
        """The route whose costate u follows best. Several may start alike, and part later."""
        times, optima, _ = self._found
        _, n, dim = optima.p.shape
        t, x = times[:-1].repeat(n)[:, None], optima.x[:-1].reshape(-1, dim)
        slopes = value_and_gradient(self._u, tf.constant(t), tf.constant(x))[1].numpy()
        gaps = np.abs(self._search.sense * slopes.reshape(optima.p.shape) - optima.p)
        gaps = np.nan_to_num(gaps @ np.ptp(optima.x, axis=(0, 1)), nan=np.inf)
        return int(np.argmin(gaps[0] + gaps.mean(0)))

    def _heats(self, own: int) -> np.ndarray:
        """λ between one route and each. Both controls may start at one bound, and part later."""
        search, (times, optima, _) = self._search, self._found
        steps, n, dim = optima.p.shape
        t, x = times[:-1].repeat(n)[:, None], optima.x[:-1, own].repeat(n, 0)
        velocities = search.shoot.flow(t, x, optima.p.reshape(-1, dim)).velocity.numpy()
        dv, dz = (each - each[:, [own]] for each in (velocities.reshape(steps, n, dim), optima.p))
        sigma = search.equation.diffusion(tf.constant(t), tf.constant(x), tf.constant(0 * t))
        noise = sigma.transposed(tf.constant(dz.reshape(-1, dim))).numpy().reshape(steps, n, -1)
        variance, pull = np.diff(times) @ np.array([(noise**2).sum(2), np.abs((dv * dz).sum(2))])
        return variance / (pull + 1e-300) + 1e-300

    def _excess(self, shot: Shots) -> float:
        """The most by which u is above the cost that is left on a route."""
        times, sense = self._found.times, self._search.sense
        t = self._t + _SHARES * (times[-1] - self._t)
        left = ((shot.cost - shot.paid) / shot.discount)[:, 0]
        x = np.stack([np.interp(t, times, each) for each in shot.x[:, 0].T], 1)
        values = self._u(tf.constant(t[:, None]), tf.constant(x)).numpy()[:, 0]
        return float(np.fmax.reduce(sense * values - np.interp(t, times, left)))

    def _mean(self, route: Route, finer: int) -> tuple[float, float]:
        """A route's cost, and its standard error."""
        numerics, steps = self._numerics, finer * (len(route.knots) - 1)
        n = int(np.clip(_NUMBERS * finer // (steps * len(self._x)), *_PATHS))
        nodes = numerics.grid.fixed_nodes(_BREAKS)
        times = np.sort(np.append(self._search.times(self._t, steps), nodes[nodes >= self._t]))
        noise = Noise(self._seed, Purpose.CHECK, "float64", -1 - finer)
        draws = draw(numerics.scheme, noise, len(times) - 1, n)
        times = tf.constant(np.tile(times[:, None, None], (1, n, 1)))
        costs = self._search.sense * self._runs(tf.constant(route.pieces), times, draws).numpy()
        return float(costs.mean()), float(costs.std()) / math.sqrt(n)

    def _costs(self, pieces: tf.Tensor, times: tf.Tensor, draws: Draws) -> tf.Tensor:
        equation, zero = self._numerics.equation, tf.zeros_like(times[0])

        def field(t: tf.Tensor, x: tf.Tensor) -> tf.Tensor:
            return quadratic(self._found.times, pieces, t, x)[0]

        steering = Steering(zero + STEERED, tf.constant(np.inf + self._x))
        paths = simulate(self._numerics.scheme, field, times, zero + self._x, draws, steering)
        end = paths.x[-1]
        worth = self._u(zero, end) if equation.endless else equation.final_value(end)
        return sums_to_go(paths, paths.z, worth, self._numerics.grid.is_date(times[1:]))[0]
