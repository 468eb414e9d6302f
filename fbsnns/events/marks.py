"""The law of a jump's marks, and a bank of marks that stands for it on the device.

The bank is thinned from a far longer stream, and keeps more of the marks that move the payoff most.
Its weights give it the stream's own mean payoff and mean move, so most of its error is the
stream's. It is in order, so that evenly spaced picks from it are a stratified sample.
"""

import dataclasses
import functools
from collections.abc import Callable

import numpy as np
import tensorflow as tf
from numpy.typing import ArrayLike

from fbsnns.backend import validation
from fbsnns.equation.identity import rounded

_SAMPLE = 257  # Marks on which the sampler and the jump's size are tried.
_NUMBERS = 2**22  # The memory for a bank, and for a chunk of the stream.
_BANK, _CHUNK = (4096, 2**19), (256, 2**18)  # The range of the marks in each.
_ORDER = 1, 0.1  # Marks of several entries are ordered by the payoff, and then by the move.


class MarkLaw:
    """The user's sampler. It is the one piece of their Python that is called after `Problem`."""

    def __init__(self, sampler: Callable[[np.random.Generator, int], ArrayLike]) -> None:
        if not callable(sampler):
            raise TypeError(f"marks must be a function marks(rng, n), got {sampler!r:.80}.")
        self._sampler = sampler
        self.sample = self._drawn(np.random.default_rng(0), _SAMPLE)
        if not self._repeats():
            raise ValueError("marks(rng, n) must draw from its argument rng, so that runs repeat.")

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

    def identity(self) -> bytes:
        return rounded(self._projections, 9)

    @functools.cached_property
    def _projections(self) -> np.ndarray:
        """For the equation's hash: two random projections of four million numbers of marks.

        Every mark moves them, so they show a change to a part of the law that is very rare.
        """
        rng = np.random.default_rng(0)
        marks = self.marks(rng, max(_NUMBERS // self.sample.shape[1], _SAMPLE))
        return rng.uniform(-1, 1, (2, len(marks))) @ marks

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


@dataclasses.dataclass(frozen=True)
class Bank:
    marks: tf.Tensor  # (size, m), in float32.
    weights: tf.Tensor  # (size, 1), with a mean of 1.
    totals: tf.Tensor  # (size,): their running sum, up to 1.
    scores: np.ndarray  # (size, 2): the payoff and the move after a jump from x0, less their means.
    stream: int

    def drawn(self, uniform: tf.Tensor) -> tf.Tensor:
        """Marks (..., m) with the law itself, from uniform numbers (...)."""
        at = tf.searchsorted(self.totals[:-1], tf.reshape(tf.cast(uniform, "float64"), (-1,)))
        return tf.cast(tf.gather(self.marks, tf.reshape(at, uniform.shape)), uniform.dtype)

    def stratified(self, uniform: tf.Tensor, count: int) -> tf.Tensor:
        """For uniform numbers (n,): `count` stratified marks, each with its weight last.

        The result is (count, n, m + 1). Weighted sums over its first axis are unbiased means.
        """
        size = self.marks.shape[0]
        shares = (np.arange(count)[:, None] + tf.cast(uniform, "float64")) / count
        at = tf.minimum(tf.cast(shares * size, tf.int32), size - 1)
        picks = [tf.gather(self.marks, at), tf.gather(self.weights, at) / count]
        return tf.cast(tf.concat(picks, -1), uniform.dtype)

    def standard_error(self, at: np.ndarray, values: np.ndarray) -> float:
        """Of its mean of a function, given that function's `values` at some of its marks.

        The part that follows the scores has the error of the long stream, and the rest has that
        of the bank.
        """
        weights = self.weights.numpy()[:, 0].astype(float)
        design, root = np.column_stack([np.ones(len(at)), self.scores[at]]), weights[at] ** 0.5
        fit = np.linalg.lstsq(design * root[:, None], values * root, rcond=None)[0]
        followed = np.mean(weights * (self.scores @ fit[1:]) ** 2) / self.stream
        rest = np.mean((weights[at] * (values - design @ fit)) ** 2) / len(weights)
        return float(np.sqrt(followed + rest))


def draw_bank(
    law: MarkLaw,
    score: Callable[[np.ndarray], np.ndarray],
    seed: list[int],
    precision: float,
    numbers: int,
    dim: int,
) -> Bank:
    """From a stream of up to `numbers` numbers, whose mean payoff has an error of 1 / `precision`.

    `score` gives the payoff and the move (n, 2) after a jump, in a space of `dim` states.
    """
    rng, width = np.random.default_rng(seed), law.sample.shape[1]
    size = int(np.clip(_NUMBERS // width, *_BANK))
    chunk = int(np.clip(_NUMBERS // max(width, dim), *_CHUNK))
    pilot = score(law.marks(rng, chunk))
    middle, scale = np.median(pilot, 0), pilot.std(0)
    wanted = (precision * scale[0]) ** 2
    chunks = -(-int(max(size, min(wanted, numbers // max(width, dim)))) // chunk)
    scale = np.where(scale > 0, scale, np.inf)

    def importance(scores: np.ndarray) -> np.ndarray:
        return 1 + np.abs(scores - middle) @ (1 / scale)

    share = size / (chunks * chunk * importance(pilot).mean())
    total, kept = np.zeros(2), []
    for _ in range(chunks):
        marks = law.marks(rng, chunk)
        scores = score(marks)
        chances = np.minimum(share * importance(scores), 1)
        chosen = rng.random(chunk) < chances
        total += np.ones(chunk) @ scores
        kept.append((marks[chosen], scores[chosen], 1 / chances[chosen]))
    marks, scores, weights = map(np.concatenate, zip(*kept, strict=True))
    scores = scores - total / (chunks * chunk)
    # The least change of the weights that gives both scores the stream's means.
    standard = np.column_stack([np.ones(len(scores)), scores / scale])
    moments = standard.T @ (weights[:, None] * standard)
    weights *= (standard @ np.linalg.pinv(moments, 1e-10)[0]).clip(0)
    order = np.argsort(marks[:, 0] if width == 1 else scores @ (_ORDER / scale), kind="stable")
    weights = weights[order] / weights.mean()
    return Bank(
        tf.constant(marks[order], "float32"),
        tf.constant(weights[:, None], "float32"),
        tf.constant(np.cumsum(weights) / len(weights)),
        scores[order],
        chunks * chunk,
    )
