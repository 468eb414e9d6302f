"""The equation."""

import hashlib
from collections.abc import Callable
from typing import Any

import numpy as np
import tensorflow as tf

from fbsnns import validation
from fbsnns.derivatives import with_finite_gradient
from fbsnns.diffusion import Diffusion
from fbsnns.functions import UserFunction

Function = Callable[..., Any]


class Problem:
    """A forward-backward SDE, whose solution is Y = u(t, X) and Z = Du(t, X):

        dX = drift(t, X, Y, Z) dt + diffusion(t, X, Y) dW           X(0) = x0
        dY = generator(t, X, Y, Z) dt + Z' diffusion(t, X, Y) dW    Y(T) = terminal(X(T))

    So u_t + drift'Du + ½ tr(σσ'D²u) = generator. Functions take and return tensors:
    t and y are (n, 1), x and z are (n, d). Each is checked here, before any training.

    Args:
        x0: The start, d numbers.
        horizon: The final time T.
        terminal: g(x), returning (n, 1) or (n,).
        generator: φ(t, x, y, z), returning (n, 1) or (n,). Zero if left out.
        drift: μ(t, x, y, z), returning (n, d). Zero if left out.
        diffusion: σ. A number, d numbers, a (d, k) matrix, or a function of (t, x, y)
            that returns (n, d) for diagonal noise or (n, d, k).
        correlation: The correlation matrix of dW.
        hessian: "diagonal" or "full", to pass the generator D²u as a fifth argument.
        region: Other starts to train for: a box (low, high), or a function (rng, n) that
            draws an (n, d) array from a NumPy generator.
        exact: u(t, x) on NumPy arrays (n, 1) and (n, d). Only reports read it.
    """

    _TERMINAL_NAME = "terminal"
    _DIFFUSION_ARGUMENTS: tuple[str, ...] = ("t", "x", "y")

    def __init__(
        self,
        *,
        x0: Any,
        horizon: float,
        terminal: Function,
        generator: Function | None = None,
        drift: Function | None = None,
        diffusion: Any = 1.0,
        correlation: Any = None,
        hessian: str | None = None,
        region: Any = None,
        exact: Function | None = None,
    ) -> None:
        self.x0 = np.atleast_1d(validation.array("x0", x0))
        if self.x0.ndim == 2 and 1 in self.x0.shape:
            self.x0 = self.x0.ravel()
        if self.x0.ndim != 1 or not self.x0.size:
            raise ValueError(f"x0 must be a sequence of d numbers, got shape {self.x0.shape}.")
        self.dim = validation.dimension("The length of x0", self.x0.size)
        self.horizon = validation.positive("horizon", horizon)
        self.hessian = hessian
        if hessian is not None:
            validation.choice("hessian", hessian, ("diagonal", "full"))
        if hessian == "full":
            validation.memory(
                f'hessian="full" in dimension {self.dim}',
                2e4 * self.dim**2,
                'Use hessian="diagonal", or fewer states.',
            )
        if exact is not None and not callable(exact):
            raise TypeError(f"exact must be a function exact(t, x), got {exact!r:.80}.")
        self.exact = exact
        self.region = region
        self._starts = None if region is None else self._check_region(region)
        # Set by the catalogue, so that a saved model can rebuild its problem.
        self._origin: dict[str, Any] | None = None

        probe = self._probe("t", "x", "y", "z")
        self.terminal = UserFunction(self._TERMINAL_NAME, terminal, self._probe("x"), 1)
        self.diffusion = Diffusion(diffusion, correlation, self._probe(*self._DIFFUSION_ARGUMENTS))
        self.drift = None if drift is None else UserFunction("drift", drift, probe, self.dim)
        if hessian:
            if generator is None:
                raise ValueError("hessian is set, but there is no generator to read it.")
            probe = self._probe("t", "x", "y", "z", "gamma")
        self.generator = (
            None if generator is None else UserFunction("generator", generator, probe, 1)
        )

    def __repr__(self) -> str:
        return f"{type(self).__name__}(dim={self.dim}, horizon={self.horizon})"

    def _coefficients(
        self, t: tf.Tensor, x: tf.Tensor, y: tf.Tensor, z: tf.Tensor, gamma: tf.Tensor = None
    ) -> tuple[tf.Tensor, tf.Tensor]:
        """The drift (n, d) and the generator (n, 1)."""
        y, z = with_finite_gradient(y), with_finite_gradient(z)
        extra = () if gamma is None else (with_finite_gradient(gamma),)
        generator = self.generator(t, x, y, z, *extra) if self.generator else tf.zeros_like(y)
        return self._drift(t, x, y, z), generator

    def _drift(self, t: tf.Tensor, x: tf.Tensor, y: tf.Tensor, z: tf.Tensor) -> tf.Tensor:
        return self.drift(t, x, y, z) if self.drift else tf.zeros_like(x)

    @property
    def _drift_reads(self) -> set[str]:
        return self.drift.reads if self.drift else set()

    @property
    def _functions(self) -> list[UserFunction]:
        functions = self.terminal, self.diffusion.function, self.drift, self.generator
        return [function for function in functions if function]

    def _constants(self) -> list[Any]:
        return [self.x0, self.horizon, self.diffusion.constant, self.diffusion.root, self._starts]

    def _fingerprint(self) -> str:
        """A hash that changes with any edit to the equation."""
        result = hashlib.sha256(str(self.hessian).encode())
        for constant in self._constants():
            # Rounded, because the last bits of a matrix root differ between machines.
            values = np.asarray(() if constant is None else constant, np.float32)
            result.update(str(values.shape).encode() + values.tobytes())
        for function in self._functions:
            result.update((function.name + function.digest()).encode())
        return result.hexdigest()

    def _probe(self, *names: str, **widths: int) -> dict[str, np.ndarray]:
        """Arguments near the start, to try the user's functions on."""
        d = self.dim
        n = next(rows for rows in (7, 11, 13) if rows not in (d, *widths.values()))
        rng = np.random.default_rng(0)
        shapes: dict[str, tuple[int, ...]] = {"t": (1,), "x": (d,), "y": (1,), "z": (d,)}
        shapes["gamma"] = (d, d) if self.hessian == "full" else (d,)
        shapes.update({name: (width,) for name, width in widths.items()})
        probe = {name: rng.uniform(0.1, 0.9, (n, *shapes[name])) for name in (*names, *widths)}
        probe["x"] = self.x0 + (probe["x"] - 0.5) * np.where(self.x0 == 0, 1, self.x0)
        if "t" in probe:
            probe["t"] *= self.horizon
        return probe

    def _check_region(self, region: Any) -> np.ndarray:
        """A box as its two corners, or a sampler as a bank of its draws."""
        if not callable(region):
            return validation.box("region", region, self.dim)
        n = int(np.clip(2**22 // self.dim, 256, 2**16))
        try:
            starts = region(np.random.default_rng(0), n)
        except TypeError as error:
            raise TypeError(f"region(rng, n) failed: {error}") from error
        starts = validation.array("region(rng, n)", starts)
        if starts.shape != (n, self.dim):
            raise ValueError(
                f"region(rng, n) must return shape (n, {self.dim}), got {starts.shape} for n = {n}."
            )
        return starts
