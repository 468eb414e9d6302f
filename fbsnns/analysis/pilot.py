"""Pilot paths, which take the payoff g for u."""

import dataclasses

import numpy as np
import tensorflow as tf

from fbsnns.analysis.scales import location
from fbsnns.backend import compilation
from fbsnns.backend.derivatives import Field
from fbsnns.paths.grid import TimeGrid, even_times
from fbsnns.paths.linearization import FREE, NATURAL, STEERED, Steering
from fbsnns.paths.noise import Noise, Purpose
from fbsnns.paths.scheme import Scheme
from fbsnns.paths.simulation import OVERFLOW, Paths, draw, simulate
from fbsnns.paths.step import Draws

STEPS = 25  # As many as training takes, where the dynamics are slow.
MOST_BREAKS = 64  # The others are too small to change a scale.
_WIDE = 2.2  # Times the usual noise, so that a kink six deviations out is still crossed.
_NUMBERS, _FEWEST, _MOST = 2**22, 64, 512  # The memory for the paths, and the range of their count.
_HUGE = 4096  # States, past which even the fewest paths would take gigabytes.


def overflows(paths: Paths) -> bool:
    """Whether a path grew beyond all measure, as it does on steps that are unstable."""
    x = np.abs(paths.x.numpy())
    return bool((x > OVERFLOW * (1 + np.nanmedian(x, (0, 1)))).any())


def simulate_pilot(
    scheme: Scheme, grid: TimeGrid, guide: Field | None = None
) -> tuple[Paths, np.ndarray]:
    """Paths that no boundary holds, and the ends of wilder ones. A `guide` is a better u than g."""
    equation, steps = scheme.equation, STEPS * scheme.refinement
    scheme = dataclasses.replace(
        scheme, events=tuple(e.exploring() for e in scheme.events if not e.holds_paths)
    )
    fewest = _FEWEST if equation.dim <= _HUGE else _FEWEST // 2
    n = int(np.clip(_NUMBERS // (equation.width * steps), fewest, _MOST))
    noise = Noise(0, Purpose.ANALYSIS, "float64")
    times = even_times(equation.horizon, steps, n, noise.dtype)
    times = grid.with_breaks(grid.times(times / grid.horizon) if guide else times, MOST_BREAKS)[0]
    start, steps = noise.starts(equation, n), len(times) - 1
    usual = draw(scheme, noise, steps, n)
    wild = Draws(_WIDE * usual.normal, scheme.draw(lambda: noise.uniform(steps, n), True))
    steered = "z" in equation.drift_reads

    def payoff(t: tf.Tensor, x: tf.Tensor) -> tf.Tensor:
        return equation.final_value(x)

    def walk(draws: Draws, steering: Steering) -> Paths:
        u = guide or payoff
        return simulate(scheme, u, times, start, draws, steering if steered or guide else None)

    run = compilation.Compiled(walk, xla=False)
    if guide:
        along = Steering(STEERED * tf.ones((n, 1), noise.dtype), tf.constant(np.inf + equation.x0))
        return run(usual, along), run(wild, along).x[-1].numpy()
    free = Steering(FREE * tf.ones((n, 1), noise.dtype), tf.ones(equation.dim, noise.dtype))
    paths, wide = run(usual, free), run(wild, free).x[-1].numpy()
    if steered:
        # Dg is a poor policy, so half the paths stay free of it.
        change = tf.constant(np.resize([FREE, NATURAL], (n, 1)))
        paths = run(usual, Steering(change, tf.constant(location(paths.x.numpy(), equation.x0)[1])))
    return paths, wide
