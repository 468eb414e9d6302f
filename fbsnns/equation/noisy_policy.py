"""The best control at a point, where the control enters the noise and so D²u decides too.

The equation is written around a fixed `usual` action. Its drift and diffusion are that action's,
and its generator holds all that the best action does otherwise. Steered paths are then the
controlled ones.
"""

import inspect
from collections.abc import Callable, Mapping

import numpy as np
import tensorflow as tf

from fbsnns.backend.derivatives import Jet, dot, padded
from fbsnns.equation import minimizers
from fbsnns.equation.bounds import Bounds
from fbsnns.equation.diffusion import Diffusion
from fbsnns.equation.functions import UserFunction
from fbsnns.equation.parameters import Parameters
from fbsnns.equation.policy import Control

_MOST_FULL = 16  # States. Past it, noise that is independent keeps D²u diagonal.
_MOST_CONTROLS = 100


def takes_action(diffusion: object, parameters: Parameters) -> bool:
    """Whether it is a function of (t, x, a)."""
    if not callable(diffusion):
        return False
    try:
        arguments = inspect.signature(diffusion).parameters.values()
    except ValueError:  # Some built-in callables have no signature.
        return False
    required = [
        each.name
        for each in arguments
        if each.kind <= each.POSITIONAL_OR_KEYWORD and each.default is each.empty
    ]
    return len(required) > 2 and required[2] not in parameters.names


class NoisyControl(Control):
    hessian: str

    def __init__(
        self,
        dynamics: UserFunction,
        running_cost: UserFunction,
        noise: Diffusion,
        terminal: UserFunction,
        bounds: Bounds,
        probe: Mapping[str, np.ndarray],
    ) -> None:
        assert noise.function
        self.bounds, self.controls = bounds, bounds.start.shape[1]
        if self.controls > _MOST_CONTROLS:
            raise ValueError(
                f"A diffusion that reads a takes at most {_MOST_CONTROLS} controls, got "
                f"{self.controls:,}. Finding each point's control costs their number cubed."
            )
        self.dynamics, self.running_cost, self.minimizer = dynamics, running_cost, None
        self.noise, self.functions = noise, [dynamics, running_cost, noise.function]
        self.hessian = (
            "diagonal" if noise.independent and dynamics.shape[0] > _MOST_FULL else "full"
        )
        t, x = (tf.constant(probe[name], "float32") for name in ("t", "x"))
        degrees = zip(self.functions, (2, 2, 1), strict=True)
        free = bounds.at(t, x).free and all(each.has_degree("a", most) for each, most in degrees)
        self.functions += bounds.functions
        self.minimization = "derived" if free else "searched"
        self.usual = np.clip(np.ones(self.controls) / self.controls, *bounds.start)
        self._choose_usual(terminal, t, x)

    @property
    def drift_reads(self) -> set[str]:
        return self.dynamics.reads - {"a"}

    @property
    def numbers_a_point(self) -> int:
        copies = self.controls + 1 if self.minimization == "derived" else 1
        noise = self.dynamics.shape[0] * (self.noise.motions if self.noise.dense else 1)
        return copies * max(self.controls, noise)

    def usual_noise(self, t: tf.Tensor, x: tf.Tensor) -> tf.Tensor:
        """The usual action's diffusion, with one Brownian motion for each state."""
        action = tf.zeros_like(t) + self.usual  # `0 * t` would count as reading t.
        sigma, states = self.noise(t, x, action), self.dynamics.shape[0]
        if self.hessian == "diagonal":
            return sigma.values
        covariance = sigma.covariance()[:, :states, :states]
        if states == 1:
            return tf.sqrt(covariance)
        ridge = 1e-5 * tf.linalg.diag_part(covariance) + 1e-30
        return tf.linalg.cholesky(covariance + tf.linalg.diag(ridge))

    def motion(self, t: tf.Tensor, x: tf.Tensor, z: tf.Tensor) -> tf.Tensor:
        return self.drift(t, x, 0 * t + self.usual)

    def coefficients(
        self, t: tf.Tensor, x: tf.Tensor, z: tf.Tensor, gamma: tf.Tensor
    ) -> tuple[tf.Tensor, tf.Tensor]:
        drift, root = self.motion(t, x, z), self.usual_noise(t, x)
        own = root**2 if self.hessian == "diagonal" else tf.matmul(root, root, transpose_b=True)
        own = padded(own, x.shape[1] - own.shape[1], own.shape.rank - 1)
        least = self._cost(t, x, z, gamma)(self._best(t, x, z, gamma))
        return drift, dot(drift, z) + dot(own, gamma) / 2 - least

    def policy(self, t: tf.Tensor, x: tf.Tensor, z: tf.Tensor) -> tf.Tensor:
        """`z` is Du, with D²u after it in one row."""
        dim = x.shape[1]
        shape = (-1, dim) if self.hessian == "diagonal" else (-1, dim, dim)
        return self._best(t, x, z[:, :dim], tf.reshape(z[:, dim:], shape))

    def _cost(self, t: tf.Tensor, x: tf.Tensor, z: tf.Tensor, gamma: tf.Tensor) -> minimizers.Cost:
        def cost(a: tf.Tensor) -> tf.Tensor:
            sigma = self.noise(t, x, a)
            spread = sigma.row_product(sigma) if self.hessian == "diagonal" else sigma.covariance()
            return self.cost(t, x, z)(a) + dot(spread, gamma) / 2

        return cost

    def _best(self, *point: tf.Tensor) -> tf.Tensor:
        """Where D²u leaves no minimum, as it may early in training, the usual action stands in."""
        point = tuple(map(tf.stop_gradient, point))
        m, zero = self.controls, tf.zeros_like(point[0]) + np.zeros(self.controls)
        if self.minimization == "searched":
            best = minimizers.search(self._cost(*point), zero, self.bounds.at(*point[:2]))
        else:
            # The slopes at zero and at each unit, as one batch.
            copies = (tf.concat([part] * (m + 1), 0) for part in point)
            units = tf.concat([zero + unit for unit in np.eye(m + 1, m, -1)], 0)
            slopes = tf.reshape(minimizers.slope(self._cost(*copies), units)[1], (m + 1, -1, m))
            factor = tf.linalg.cholesky(tf.transpose(slopes[1:] - slopes[0], (1, 0, 2)))
            best = -tf.linalg.cholesky_solve(factor, slopes[0][..., None])[..., 0]
        sound = tf.reduce_all(tf.abs(best) < 1e12, 1, keepdims=True)
        return tf.stop_gradient(tf.where(sound, best, zero + self.usual))

    def _choose_usual(self, terminal: Callable[..., tf.Tensor], t: tf.Tensor, x: tf.Tensor) -> None:
        """The best action just before T, unless it makes almost no noise."""
        jet = Jet(lambda t, x: terminal(x), t, x)
        first, self.usual = self.usual, np.full(self.controls, np.nan)
        best = self._best(t, x, jet.z, jet.hessian(self.hessian)).numpy().astype(np.float64)
        if np.isnan(best).all():
            raise ValueError(
                "The cost has no minimum in the control, for more noise always lowers it or "
                "costs nothing. Make terminal_cost convex, penalise the control, or give finite "
                "bounds. To maximise a utility, negate it."
            )
        # Rounded, so that the equation's hash is the same on every machine.
        last = np.array([float(f"{value:.2g}") for value in np.nanmedian(best, 0)])

        def variance(action: np.ndarray) -> float:
            sigma = self.noise(t, x, 0 * t + action)
            return float(tf.reduce_mean(sigma.row_product(sigma)))

        self.usual = last if variance(last) > 1e-3 * variance(first) else first
