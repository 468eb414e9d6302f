"""A bank of marks that stands for their law on the device.

It is thinned from a far longer stream, and keeps more of the marks that move the payoff most.
Its weights give it the stream's own mean payoff and mean move, so most of its error is the
stream's. It is in order, so that evenly spaced picks from it are a stratified sample.
"""

import dataclasses
from collections.abc import Callable

import numpy as np
import tensorflow as tf

from fbsnns.backend import compilation
from fbsnns.equation.equation import Equation

_BANK, _NUMBERS = 2**19, 2**22  # The most marks in a bank, and numbers in a bank or a chunk.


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

    def spread(self, uniform: tf.Tensor, count: int) -> tf.Tensor:
        """For uniform numbers (n,): `count` stratified marks, each with its weight last.

        The result is (count, n, m + 1). Weighted sums over its first axis are unbiased means.
        """
        size = self.marks.shape[0]
        shares = (np.arange(count)[:, None] + tf.cast(uniform, "float64")) / count
        at = tf.minimum(tf.cast(shares * size, tf.int32), size - 1)
        picks = [tf.gather(self.marks, at), tf.gather(self.weights, at) / count]
        return tf.cast(tf.concat(picks, -1), uniform.dtype)


def draw_bank(equation: Equation, seed: list[int], error: float, numbers: int) -> Bank:
    """From as many marks as bring the error of u down to `error`, up to `numbers` numbers."""
    assert equation.jumps
    law, rng, score = equation.jumps, np.random.default_rng(seed), _scorer(equation)
    width = law.sample.shape[1]
    size = max(4096, min(_BANK, _NUMBERS // width))
    chunk = max(256, min(2**18, _NUMBERS // max(width, equation.dim)))
    pilot = score(law.marks(rng, chunk))
    middle, scale = np.median(pilot, 0), pilot.std(0)
    wanted = (expected_jumps(equation) * scale[0] / error) ** 2
    chunks = -(-int(max(size, min(wanted, numbers // max(width, equation.dim)))) // chunk)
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
    order = np.argsort(marks[:, 0] if width == 1 else scores @ ([1, 0.1] / scale), kind="stable")
    weights = weights[order] / weights.mean()
    return Bank(
        tf.constant(marks[order], "float32"),
        tf.constant(weights[:, None], "float32"),
        tf.constant(np.cumsum(weights) / len(weights)),
        scores[order],
        chunks * chunk,
    )


def expected_jumps(equation: Equation) -> float:
    """On a path that stays at x0. One that moves on may meet others."""
    if not equation.jumps:
        return 0.0
    t = tf.constant(equation.horizon * (np.arange(256)[:, None] + 0.5) / 256)
    rates = equation.jumps.rate(t, 0 * t + equation.x0).numpy()
    equation.jumps.require_rates(rates)
    return float(rates.mean()) * equation.horizon


def _scorer(equation: Equation) -> Callable[[np.ndarray], np.ndarray]:
    assert equation.jumps
    size, x0 = equation.jumps.size, equation.x0

    def scores(marks: tf.Tensor) -> tf.Tensor:
        t = tf.zeros_like(marks[:, :1]) + equation.horizon / 2
        move = size(t, 0 * t + x0, marks)
        typical = tf.constant(1 / np.where(x0, x0, 1)[:, None])
        both = tf.concat([equation.terminal(x0 + move), tf.matmul(move, typical)], 1)
        return tf.where(tf.math.is_finite(both), both, tf.zeros_like(both))

    graph = compilation.as_graph(scores)
    return lambda marks: graph(tf.constant(marks)).numpy()
