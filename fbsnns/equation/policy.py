"""The best control at a point, given Du there."""

from collections.abc import Callable, Mapping

import numpy as np
import tensorflow as tf

from fbsnns.backend.derivatives import dot, padded
from fbsnns.equation import quadratic
from fbsnns.equation.bounds import Bounds
from fbsnns.equation.functions import UserFunction
from fbsnns.equation.minimizers import Search
from fbsnns.equation.newton import RUNAWAY
from fbsnns.equation.objective import Objective

# On the scale of a Hessian's diagonal: an entry that is rounding, and an eigenvalue that is. Past
# the last, a negative eigenvalue is not even the rounding of float32 constants.
_NO_COUPLING, _SINGULAR, _CONCAVE = 1e-15, 1e-12, -1e-6
_SLOPES = 10.0 ** np.arange(-3, 4)  # The sizes of Du at which the search is tried beforehand.


class Control:
    """A control problem's own functions, and the way that their Hamiltonian is minimised."""

    hessian: str | None = None  # The part of D²u that the policy reads.
    _search: Search | None = None  # Unless the minimiser is given, or is a quadratic's.
    _separable = False  # Whether the quadratic couples no two controls.
    _curvature: np.ndarray | None = None  # Its Hessian, if that is the same at all points.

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
        self._inspect(*(probe[name] for name in ("t", "x", "z")))

    @property
    def minimization(self) -> str:
        return "given" if self.minimizer else "searched" if self._search else "derived"

    @property
    def drift_reads(self) -> set[str]:
        limits = (side.reads for side in self.bounds.functions)
        return self.dynamics.reads.union(*limits) - {"a"} | {"z"}

    @property
    def numbers_a_point(self) -> int:
        """The size of the largest tensor that finding one point's control takes."""
        m, width = self.controls, max(self.controls, self._numbers_a_cost)
        if self._search:
            return self._search.copies * width
        if self.minimizer or self._separable:
            return m
        return m * (width if self._curvature is None else min(m, quadratic.SMALL))

    @property
    def _numbers_a_cost(self) -> int:
        return self.dynamics.shape[0]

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
        if self.minimizer:
            control = self.minimizer(t, x, tf.stop_gradient(z))
            return tf.stop_gradient(self.bounds.clip(t, x, control))
        cost = self.objective(t, x, z)
        control = self._search(cost) if self._search else self._of_quadratic(cost)
        return tf.ensure_shape(tf.cast(control, x.dtype), (x.shape[0], self.controls))

    def has_minimum(self, action: np.ndarray) -> np.ndarray:
        """At which points (n,) the policy's actions claim to be minimisers."""
        return np.isfinite(action).all(1)

    def drift(self, t: tf.Tensor, x: tf.Tensor, action: tf.Tensor) -> tf.Tensor:
        """The dynamics, with zeros for a family's parameters."""
        return padded(self.dynamics(t, x, action), x.shape[1] - self.dynamics.shape[0])

    def cost(self, t: tf.Tensor, x: tf.Tensor, z: tf.Tensor) -> Callable[[tf.Tensor], tf.Tensor]:
        """The part of the Hamiltonian that the control a changes, as a function of a."""
        return lambda a: dot(self.drift(t, x, a), z) + self.running_cost(t, x, a)

    def objective(self, t: tf.Tensor, x: tf.Tensor, z: tf.Tensor) -> Objective:
        """`cost` and the bounds, in float64 and with no gradient in the point."""
        parts = (t, x, z, *self.bounds.at(t, x))
        *point, low, high = (tf.cast(tf.stop_gradient(part), "float64") for part in parts)
        return Objective(lambda a, *point: self.cost(*point)(a), point, low, high)

    def _of_quadratic(self, cost: Objective) -> tf.Tensor:
        if self._curvature is None:
            hessian, slope = cost.expansion(self._separable)
        else:
            hessian, slope = tf.constant(self._curvature), cost.with_slope(cost.near_zero)[1]
        slope -= quadratic.times(hessian, cost.near_zero)  # It is now the slope at zero.
        if self._separable or not self.bounds.free:
            return quadratic.minimizer(hessian, slope, cost.low, cost.high)
        if self._curvature is None:
            return -quadratic.solve(hessian, slope)
        return -tf.matmul(slope, np.linalg.inv(self._curvature[0]))

    def _inspect(self, t: np.ndarray, x: np.ndarray, z: np.ndarray) -> None:
        """Choose how to minimise, and refuse a cost that has no minimum."""
        # The check follows this policy too, so its form is proved, and never read off the probes.
        form = self.running_cost.polynomial("a") if self.dynamics.has_degree("a", 1) else None
        exact = False
        if form:
            constant = not form.terms.get(2)
            self._separable = self.controls == 1 or form.separable
            cost = self.objective(
                *(tf.constant(v[: 1 if constant else None]) for v in (t, x, 0 * z))
            )
            hessian = cost.expansion(separable=False)[0].numpy()
            # On the scale of its diagonal, so that the controls' units do not matter.
            diagonal = np.einsum("nii->ni", hessian)
            size = np.sqrt(np.abs(diagonal)) + 1e-150
            scaled = hessian / size[:, None] / size[..., None]
            definite = self._require_convex(scaled, hessian)
            if constant:
                self._separable |= (np.abs(np.triu(scaled, 1)) < _NO_COUPLING).all()
                self._curvature = diagonal if self._separable else hessian
            # A Hessian that varies may lose its definiteness, and within bounds that is no error.
            exact = self._separable or definite and (constant or self.bounds.free)
        if self.minimizer or exact:
            return
        slopes = _SLOPES[:, None, None] * np.random.default_rng(0).normal(size=z.shape)
        trials = [np.tile(part, (1 + len(_SLOPES), 1)) for part in (t, x)]
        cost = self.objective(*map(tf.constant, (*trials, np.vstack([z, *slopes]))))
        self._search, found = Search.surveyed(cost, bool(form))
        if np.abs(found[: len(z)]).max() > RUNAWAY and not self.bounds.finite:
            raise ValueError(
                "running_cost has no minimum in the control: the search for one ran off to "
                "infinity. Make the cost grow with a, or give finite bounds."
            )

    def _require_convex(self, scaled: np.ndarray, hessian: np.ndarray) -> bool:
        """Whether a quadratic cost is positive definite. Finite bounds allow semidefinite too."""
        lowest = np.linalg.eigvalsh(scaled).min()
        if not lowest > (_CONCAVE if self.bounds.finite or self.minimizer else _SINGULAR):
            raise ValueError(
                "running_cost must be positive definite in the control, but its Hessian in a "
                f"has eigenvalue {np.linalg.eigvalsh(hessian).min():.3g}. Penalise every "
                "control, or give finite bounds for those that are free of cost."
            )
        return bool(lowest > _SINGULAR)
