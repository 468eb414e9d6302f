"""The best control at a point, given Du there."""

from collections.abc import Mapping

import numpy as np
import tensorflow as tf

from fbsnns.backend.derivatives import dot, padded
from fbsnns.equation import minimizers
from fbsnns.equation.bounds import Bounds
from fbsnns.equation.functions import UserFunction


class Control:
    """A control problem's own functions, and the way that their Hamiltonian is minimised."""

    hessian: str | None = None  # The part of D²u that the policy reads.

    def __init__(
        self,
        dynamics: UserFunction,
        running_cost: UserFunction,
        minimizer: UserFunction | None,
        bounds: Bounds,
        probe: Mapping[str, np.ndarray],
    ) -> None:
        if "a" not in dynamics.reads:
            raise ValueError("dynamics(t, x, a) ignores the control a, so nothing is controlled.")
        self.dynamics, self.running_cost, self.minimizer = dynamics, running_cost, minimizer
        self.functions = [function for function in (dynamics, running_cost, minimizer) if function]
        self.functions += bounds.functions
        self.bounds, self.controls = bounds, bounds.start.shape[1]
        self._inverse: np.ndarray | None = None
        self.minimization = "given"
        self._inspect(probe)

    @property
    def drift_reads(self) -> set[str]:
        limits = (side.reads for side in self.bounds.functions)
        return self.dynamics.reads.union(*limits) - {"a"} | {"z"}

    @property
    def numbers_a_point(self) -> int:
        """The size of the largest tensor that finding one point's control takes."""
        solves = self.minimization == "derived" and self._inverse is None
        return self.controls ** (2 if solves else 1)

    def motion(self, t: tf.Tensor, x: tf.Tensor, z: tf.Tensor) -> tf.Tensor:
        """The equation's drift."""
        return self.drift(t, x, self.policy(t, x, z))

    def coefficients(
        self, t: tf.Tensor, x: tf.Tensor, z: tf.Tensor, gamma: tf.Tensor | None
    ) -> tuple[tf.Tensor, tf.Tensor]:
        """The equation's drift and generator."""
        action = self.policy(t, x, z)
        return self.drift(t, x, action), -self.running_cost(t, x, action)

    def policy(self, t: tf.Tensor, x: tf.Tensor, z: tf.Tensor) -> tf.Tensor:
        """The minimising control (n, m). At a minimum its own derivative does not count."""
        z = tf.stop_gradient(z)
        cost, zero = self.cost(t, x, z), tf.zeros_like(t) + np.zeros(self.controls)
        box = self.bounds.at(t, x)
        if self.minimizer:
            control = self.minimizer(t, x, z)
        elif self.minimization == "searched":
            control = minimizers.search(cost, zero, box)
        elif self._inverse is not None:
            control = -tf.matmul(
                minimizers.slope(cost, zero)[1], tf.constant(self._inverse, x.dtype)
            )
        else:
            hessian = minimizers.curvature(lambda a: self.running_cost(t, x, a), zero)
            control = minimizers.of_quadratic(hessian, minimizers.slope(cost, zero)[1], box)
        return tf.stop_gradient(box.clip(control))

    def drift(self, t: tf.Tensor, x: tf.Tensor, action: tf.Tensor) -> tf.Tensor:
        """The dynamics, with zeros for a family's parameters."""
        return padded(self.dynamics(t, x, action), x.shape[1] - self.dynamics.shape[0])

    def cost(self, t: tf.Tensor, x: tf.Tensor, z: tf.Tensor) -> minimizers.Cost:
        return lambda a: dot(self.drift(t, x, a), z) + self.running_cost(t, x, a)

    def _inspect(self, probe: Mapping[str, np.ndarray]) -> None:
        """Choose how to minimise, and refuse a cost that has no minimum."""
        t, x, z, a = (tf.constant(value, "float32") for value in probe.values())
        zero, cost = tf.zeros_like(a), self.cost(t, x, z)

        def running(a: tf.Tensor) -> tf.Tensor:
            return self.running_cost(t, x, a)

        hessian = minimizers.curvature(running, zero).numpy().astype(np.float64)
        # The check follows this policy too, so its form is proved, and never read off the probes.
        form = self.running_cost.polynomial("a") if self.dynamics.has_degree("a", 1) else None
        constant = bool(form and not form.terms.get(2))
        box = self.bounds.at(t, x)
        boxed, free = box.finite, box.free
        definite = False
        if form:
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
        diagonal = self.controls == 1 or bool(form and form.separable)
        if constant:
            diagonal = np.allclose(
                hessian, hessian * np.eye(self.controls), 0, 1e-7 * hessian.max()
            )
        self.minimization = "derived" if definite and (free or diagonal) else "searched"
        if self.minimization == "derived":
            if constant:
                self._inverse = np.linalg.inv(hessian.mean(0))
        elif not boxed and np.abs(minimizers.search(cost, zero, box)).max() > 1e12:
            raise ValueError(
                "running_cost has no minimum in the control: the search for one ran off to "
                "infinity. Make the cost grow with a, or give finite bounds."
            )
