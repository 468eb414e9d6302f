"""Stochastic control, turned into its HJB equation and a coupled FBSDE."""

from typing import Any

import numpy as np
import tensorflow as tf

from fbsnns import minimizers, validation
from fbsnns.derivatives import dot
from fbsnns.functions import UserFunction
from fbsnns.problem import Function, Problem


class ControlProblem(Problem):
    """Minimise E[∫ running_cost(t, X, a) dt + terminal_cost(X(T))] over controls a, where

        dX = dynamics(t, X, a) dt + diffusion(t, X) dW.

    u is the least cost to go. With a* the control that minimises dynamics'Du + running_cost,
    the FBSDE has drift dynamics(t, X, a*) and generator −running_cost(t, X, a*).

    Args:
        controls: The number m of controls. `a` is (n, m).
        dynamics: A function of (t, x, a) that returns (n, d).
        running_cost: A function of (t, x, a) that returns (n, 1) or (n,).
        terminal_cost: A function of x that returns (n, 1) or (n,).
        diffusion: As in `Problem`, but a function takes (t, x).
        bounds: (low, high), each a number, m numbers or None.
        minimizer: a*(t, x, z) in closed form, returning (n, m). It is clipped to the bounds.
            Without it, a* is derived if the dynamics are linear and the cost is quadratic in
            a, and searched for otherwise.

    The other arguments are those of `Problem`.
    """

    _TERMINAL_NAME = "terminal_cost"
    _DIFFUSION_ARGUMENTS = ("t", "x")

    def __init__(
        self,
        *,
        x0: Any,
        horizon: float,
        controls: int,
        dynamics: Function,
        running_cost: Function,
        terminal_cost: Function,
        diffusion: Any = 1.0,
        correlation: Any = None,
        bounds: Any = None,
        minimizer: Function | None = None,
        region: Any = None,
        exact: Function | None = None,
    ) -> None:
        self.controls = m = validation.integer("controls", controls, high=1000)
        bounds = (None, None) if bounds is None else bounds
        self.bounds = validation.box("bounds", bounds, m, infinite=True)
        super().__init__(
            x0=x0,
            horizon=horizon,
            terminal=terminal_cost,
            diffusion=diffusion,
            correlation=correlation,
            region=region,
            exact=exact,
        )
        probe = self._probe("t", "x", a=m)
        self.dynamics = UserFunction("dynamics", dynamics, probe, self.dim)
        self.running_cost = UserFunction("running_cost", running_cost, probe, 1)
        if "a" not in self.dynamics.reads:
            raise ValueError("dynamics(t, x, a) ignores the control a, so nothing is controlled.")
        self.minimizer: UserFunction | None = None
        self._inverse: np.ndarray | None = None
        self.minimization = "given"
        if minimizer is not None:
            self.minimizer = UserFunction("minimizer", minimizer, self._probe("t", "x", "z"), m)
        self._inspect()

    def _policy(self, t: tf.Tensor, x: tf.Tensor, z: tf.Tensor) -> tf.Tensor:
        """The minimising control (n, m). At a minimum its own derivative does not count."""
        z = tf.stop_gradient(z)
        cost, zero = self._cost(t, x, z), tf.zeros_like(t) + np.zeros(self.controls)
        if self.minimizer:
            control = self.minimizer(t, x, z)
        elif self.minimization == "searched":
            control = minimizers.search(cost, zero, self.bounds)
        elif self._inverse is not None:
            control = -tf.matmul(
                minimizers.slope(cost, zero)[1], tf.constant(self._inverse, x.dtype)
            )
        else:
            hessian = minimizers.curvature(lambda a: self.running_cost(t, x, a), zero)
            control = -tf.linalg.solve(hessian, minimizers.slope(cost, zero)[1][..., None])[..., 0]
        return tf.stop_gradient(minimizers.clip(control, self.bounds))

    def _cost(self, t: tf.Tensor, x: tf.Tensor, z: tf.Tensor) -> minimizers.Cost:
        return lambda a: dot(self.dynamics(t, x, a), z) + self.running_cost(t, x, a)

    def _coefficients(
        self, t: tf.Tensor, x: tf.Tensor, y: tf.Tensor, z: tf.Tensor, gamma: tf.Tensor = None
    ) -> tuple[tf.Tensor, tf.Tensor]:
        control = self._policy(t, x, z)
        return self.dynamics(t, x, control), -self.running_cost(t, x, control)

    def _drift(self, t: tf.Tensor, x: tf.Tensor, y: tf.Tensor, z: tf.Tensor) -> tf.Tensor:
        return self.dynamics(t, x, self._policy(t, x, z))

    @property
    def _drift_reads(self) -> set[str]:
        return self.dynamics.reads - {"a"} | {"z"}

    @property
    def _functions(self) -> list[UserFunction]:
        given = [self.minimizer] if self.minimizer else []
        return [*super()._functions, self.dynamics, self.running_cost, *given]

    def _constants(self) -> list[Any]:
        return [*super()._constants(), self.bounds]

    def _inspect(self) -> None:
        """Choose how to minimise, and refuse a cost that has no minimum."""
        probe = self._probe("t", "x", "z", a=self.controls)
        t, x, z, a = (tf.constant(value, "float32") for value in probe.values())
        zero, cost = tf.zeros_like(a), self._cost(t, x, z)

        def running(a: tf.Tensor) -> tf.Tensor:
            return self.running_cost(t, x, a)

        def moving(a: tf.Tensor) -> tf.Tensor:
            return dot(self.dynamics(t, x, a), z)

        hessian = minimizers.curvature(running, zero).numpy().astype(np.float64)
        quadratic = _has_hessian(running, hessian, a) and _has_hessian(moving, 0 * hessian, a)
        boxed, free = np.isfinite(self.bounds).all(), np.isinf(self.bounds).all()
        definite = False
        if quadratic:
            # On the scale of its diagonal, so that the controls' units do not matter.
            size = np.sqrt(np.abs(np.einsum("nii->ni", hessian))) + 1e-150
            lowest = np.linalg.eigvalsh(hessian / size[:, None] / size[..., None]).min()
            definite = lowest > 1e-6
            if not definite and not (lowest > -1e-6 and (boxed or self.minimizer)):
                raise ValueError(
                    "running_cost must be positive definite in the control, but its Hessian in a "
                    f"has eigenvalue {np.linalg.eigvalsh(hessian).min():.3g}. Penalise every "
                    "control, or give finite bounds for those that are free of cost."
                )
        if self.minimizer:
            return
        diagonal = np.allclose(hessian, hessian * np.eye(self.controls), 0, 1e-7 * hessian.max())
        self.minimization = "derived" if definite and (free or diagonal) else "searched"
        if self.minimization == "derived":
            if np.allclose(hessian, hessian[0], 1e-5, 1e-6 * hessian.max()):
                self._inverse = np.linalg.inv(hessian.mean(0))
        elif not boxed and np.abs(minimizers.search(cost, zero, self.bounds)).max() > 1e12:
            raise ValueError(
                "running_cost has no minimum in the control: the search for one ran off to "
                "infinity. Make the cost grow with a, or give finite bounds."
            )


def _has_hessian(cost: minimizers.Cost, hessian: np.ndarray, control: tf.Tensor) -> bool:
    """Whether the cost's gradient is affine in the control, with this slope, near and far."""
    base = minimizers.slope(cost, 0 * control)[1].numpy()
    for factor in (0.01, -1.0, 3.0, -100.0, 1e4):
        expected = base + factor * np.einsum("nij,nj->ni", hessian, control)
        got = minimizers.slope(cost, factor * control)[1].numpy()
        if not np.allclose(got, expected, 1e-3, 1e-4 * np.abs(expected).max()):
            return False
    return True
