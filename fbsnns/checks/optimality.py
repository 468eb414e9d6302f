"""Whether a better route beats u's policy. A small residual on that policy's own paths cannot tell.

Each route that a fresh search finds is a policy, with the feedback of its quadratic u. It is run on
the user's own equation, noise and events included, so its mean cost bounds the optimum from above.
"""

import math

import numpy as np
import tensorflow as tf

from fbsnns.backend import compilation
from fbsnns.backend.derivatives import Field
from fbsnns.checks import allowances
from fbsnns.paths.linearization import STEERED, Steering
from fbsnns.paths.noise import Noise, Purpose
from fbsnns.paths.numerics import Numerics
from fbsnns.paths.routes import Found, Route, quadratic
from fbsnns.paths.simulation import draw, simulate
from fbsnns.paths.step import Draws
from fbsnns.paths.sums import sums_to_go

PART = "routes"  # Its name among the parts of the error. It is 0, or infinite if u is beaten.
_ROUTES = 4  # The cheapest are run.
_NUMBERS, _PATHS = 2**19, (16, 256)  # The memory for a run's paths, and the range of their count.
_FINER = 2, 6  # Times the search's steps: for a first run, and for one that confirms it.
_BREAKS = 64


class Rivals:
    """The routes from one point. They do not depend on u, so they can be found while it trains."""

    def __init__(self, numerics: Numerics, u: Field, t: float, x: np.ndarray, seed: int) -> None:
        assert numerics.search
        self._numerics, self._search, self._u, self._seed = numerics, numerics.search, u, seed
        self._t, self._x, self._runs = t, x, compilation.Compiled(self._costs, xla=False)
        self._found: Found = self._search(t, x, np.random.default_rng([seed, Purpose.CHECK]))

    def best_beyond(self, value: float, error: float) -> float | None:
        """The value of a route that is surely better than this one, if there is such a route."""
        sense, found = self._search.sense, self._found
        limit = sense * value - error
        for i in np.flatnonzero(found.optima.cost < limit)[:_ROUTES]:
            route = self._search.route(found.times, found.optima.rows([i]))[0]
            first, noise = self._mean(route, _FINER[0])
            if not first + noise < limit:
                continue
            cost, noise = self._mean(route, _FINER[1])
            if (
                cost + allowances.SPOT_SIGMAS * noise + allowances.SPOT_STEPS * abs(cost - first)
                < limit
            ):
                return sense * cost
        return None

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
