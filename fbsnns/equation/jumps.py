"""Compound Poisson jumps, as users write them and as the solver reads them."""

import dataclasses
from collections.abc import Callable
from typing import Any

import numpy as np
import tensorflow as tf

from fbsnns.backend import validation
from fbsnns.backend.derivatives import padded
from fbsnns.equation.functions import UserFunction
from fbsnns.equation.parameters import Parameters

MAX_JUMPS = 250  # Expected on one path.
_SAMPLE = 257


@dataclasses.dataclass(frozen=True)
class Jumps:
    """The PDE's left side gains rate · E[u(t, x + size) − u(t, x)]. Nothing is compensated.

    Args:
        rate: Jumps in a unit of time: a number, or rate(t, x) returning (n, 1) or (n,).
        marks: marks(rng, n), which draws an (n, m) array from a NumPy generator.
        size: size(t, x, mark), returning (n, d). It is added to X.
    """

    rate: Any
    marks: Callable[[np.random.Generator, int], Any]
    size: Callable[..., Any]


class JumpLaw:
    """A checked `Jumps`. Its sampler is the one piece of the user's Python that is called later."""

    def __init__(
        self, jumps: Any, probe: dict[str, np.ndarray], horizon: float, parameters: Parameters
    ) -> None:
        if not isinstance(jumps, Jumps):
            raise TypeError(f"jumps must be a fbsnns.Jumps, got {jumps!r:.80}.")
        if not callable(jumps.marks):
            raise TypeError(f"marks must be a function marks(rng, n), got {jumps.marks!r:.80}.")
        self._sampler, self._horizon, self._still = jumps.marks, horizon, len(parameters)
        self.sample = self._drawn(np.random.default_rng(0), _SAMPLE)
        if not self._repeats():
            raise ValueError("marks(rng, n) must draw from its argument rng, so that runs repeat.")
        rate = jumps.rate
        if not callable(rate):
            number = validation.array("The rate of jumps", rate)
            if number.size != 1:
                raise ValueError(f"The rate of jumps must be one number, got shape {number.shape}.")
            rate = lambda t, x: number.item()  # noqa: E731
        self.rate = UserFunction("rate", rate, probe, 1, parameters)
        rows, dim = probe["x"].shape
        with_marks = {**probe, "mark": self.sample[:rows]}
        self.given_size = UserFunction("size", jumps.size, with_marks, dim, parameters)
        if not self.rate.reads & {"x"}:  # Elsewhere, only the states that paths reach count.
            self.require_rates(self.rate.sample)

    def size(self, t: tf.Tensor, x: tf.Tensor, mark: tf.Tensor) -> tf.Tensor:
        return padded(self.given_size(t, x, mark), self._still)

    def require_rates(self, rates: np.ndarray) -> None:
        """Refuse rates, as met on the way, that are negative or too high."""
        if not np.all(rates >= 0):
            raise ValueError(f"The rate of jumps must not be negative, got {np.min(rates):g}.")
        if (expected := float(np.mean(rates)) * self._horizon) > MAX_JUMPS:
            raise ValueError(
                f"A path would have about {expected:,.0f} jumps, and the limit is {MAX_JUMPS}. "
                "Put the small jumps into the diffusion."
            )

    def marks(self, rng: np.random.Generator, n: int) -> np.ndarray:
        """Fresh marks (n, m)."""
        if not self._repeats():
            raise ValueError(
                "marks(rng, n) draws from another law than when the problem was built. If it "
                "reads a variable that has changed since, bind that value to it."
            )
        marks = self._drawn(rng, n)
        if marks.shape[1] != self.sample.shape[1]:
            raise ValueError(
                f"marks(rng, n) must return shape (n, {self.sample.shape[1]}) for every n, got "
                f"{marks.shape}."
            )
        return marks

    def _repeats(self) -> bool:
        return np.array_equal(self.sample, self._drawn(np.random.default_rng(0), _SAMPLE))

    def _drawn(self, rng: np.random.Generator, n: int) -> np.ndarray:
        try:
            marks = self._sampler(rng, n)
        except TypeError as error:
            raise TypeError(f"marks(rng, n) failed: {error}") from error
        marks = validation.array("marks(rng, n)", marks)
        if marks.ndim != 2 or len(marks) != n or not marks.size:
            raise ValueError(
                f"marks(rng, n) must return shape (n, m), got {marks.shape} for n = {n}. "
                "For one mark a jump, that is (n, 1)."
            )
        return marks
