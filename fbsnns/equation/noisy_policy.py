"""The best control at a point, where the control enters the noise and so D²u decides too.

The equation is written around a fixed `usual` action. Its drift and diffusion are that action's,
and its generator holds all that the best action does otherwise. Steered paths are then the
controlled ones.
"""

import inspect
from collections.abc import Callable, Mapping

import numpy as np
import tensorflow as tf

from fbsnns.backend.derivatives import Jet, dot, in_one_row, padded, policy_input
from fbsnns.equation.bounds import Bounds
from fbsnns.equation.diffusion import Diffusion
from fbsnns.equation.functions import UserFunction
from fbsnns.equation.minimizers import Search
from fbsnns.equation.newton import RUNAWAY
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
        degrees = zip(self.functions, (2, 2, 1), strict=True)
        is_quadratic = all(function.has_degree("a", most) for function, most in degrees)
        self.functions += bounds.functions
        t, x = (tf.constant(probe[name]) for name in ("t", "x"))
        last = policy_input(Jet(lambda t, x: terminal(x), t, x), self.hessian)
        # Whether the quadratic is convex depends on D²u, so among bounds it may need a search.
        self._separable = self.controls == 1
        if not (is_quadratic and (self._separable or bounds.free)):
            self._search = Search.surveyed(self.objective(t, x, last), is_quadratic)[0]
        self._choose_usual(t, x, last)

    @property
    def drift_reads(self) -> set[str]:
        return self.dynamics.reads - {"a"}

    @property
    def _numbers_a_cost(self) -> int:
        return self.dynamics.shape[0] * (self.noise.motions if self.noise.dense else 1)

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
        least = self._cost(t, x, z, gamma)(self.policy(t, x, in_one_row(z, gamma)))
        return drift, dot(drift, z) + dot(own, gamma) / 2 - least

    def policy(self, t: tf.Tensor, x: tf.Tensor, z: tf.Tensor) -> tf.Tensor:
        """`z` is Du, with D²u after it in one row.

        Where D²u leaves no minimum, as it may early in training, the usual action stands in.
        """
        best = super().policy(t, x, z)
        sound = tf.reduce_all(tf.abs(best) < RUNAWAY, 1, keepdims=True)
        return tf.where(sound, best, tf.constant(self.usual, best.dtype))

    def has_minimum(self, action: np.ndarray) -> np.ndarray:
        return super().has_minimum(action) & (self.bounds.finite | (action != self.usual).any(1))

    def cost(self, t: tf.Tensor, x: tf.Tensor, z: tf.Tensor) -> Callable[[tf.Tensor], tf.Tensor]:
        dim = x.shape[1]
        shape = (-1, dim) if self.hessian == "diagonal" else (-1, dim, dim)
        return self._cost(t, x, z[:, :dim], tf.reshape(z[:, dim:], shape))

    def _cost(
        self, t: tf.Tensor, x: tf.Tensor, z: tf.Tensor, gamma: tf.Tensor
    ) -> Callable[[tf.Tensor], tf.Tensor]:
        first_order = super().cost(t, x, z)

        def cost(a: tf.Tensor) -> tf.Tensor:
            sigma = self.noise(t, x, a)
            spread = sigma.row_product(sigma) if self.hessian == "diagonal" else sigma.covariance()
            return first_order(a) + dot(spread, gamma) / 2

        return cost

    def _choose_usual(self, t: tf.Tensor, x: tf.Tensor, z: tf.Tensor) -> None:
        """The best action just before T, unless it makes almost no noise."""
        first = np.clip(np.ones(self.controls) / self.controls, *self.bounds.start)
        self.usual = np.full(self.controls, np.nan)
        best = self.policy(t, x, z).numpy()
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
