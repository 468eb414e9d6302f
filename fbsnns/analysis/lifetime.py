"""The time scale of an equation that has no horizon: how long its paths count."""

import dataclasses
import math

import numpy as np
import tensorflow as tf

from fbsnns.analysis.analysis import choose_scheme
from fbsnns.analysis.stationary import FADING_RATE
from fbsnns.backend import compilation
from fbsnns.equation.equation import Equation
from fbsnns.paths.noise import Noise, Purpose
from fbsnns.paths.simulation import draw, simulate
from fbsnns.paths.step import Draws

_LEFT = math.exp(-FADING_RATE)  # Of the paths, with their discount, at the time scale.
_STEPS, _NUMBERS, _PATHS = 32, 2**13, (16, 256)
_STABLE = 0.5  # The most that a rate times a step may be.
_MOST_RELAXATIONS = 1000  # The time scale times the fastest rate. The check takes as many steps.
_WINDOWS = 70  # So many suffice for those, or for 1e20 times the first window.
_TOO_SOON, _SHORTER = 8, 8  # If paths fade within so many steps, they start again on shorter ones.


def time_scale(equation: Equation) -> float:
    """The time by which e⁻² of the paths are left, to two digits. They take no control."""
    if "y" not in equation.generator_reads and not equation.domains:
        raise ValueError(
            "With horizon=math.inf, something must discount or end the paths, or u is not "
            "defined. Give a discount rate (in a Problem, generator = rate * y - payment), or a "
            "domain that the paths leave."
        )
    # A rate of jumps is limited over the time scale, which is not known yet.
    scheme = choose_scheme(dataclasses.replace(equation, horizon=1e-9))
    n = int(np.clip(_NUMBERS // equation.width, *_PATHS))
    longest = _STABLE / max(scheme.other_rate, 1e-300)

    def window(start: tf.Tensor, step: tf.Tensor, draws: Draws) -> tuple[tf.Tensor, tf.Tensor]:
        times = step * np.arange(_STEPS + 1)[:, None, None] + tf.zeros_like(start[:, :1])
        paths = simulate(scheme, lambda t, x: tf.zeros_like(t), times, start, draws)
        return paths.x[-1], paths.survival * tf.exp(-step * paths.discount_rate)

    run, start = compilation.Compiled(window, xla=False), np.tile(equation.x0, (n, 1))
    x, carried, t, step = start, np.ones(n), 0.0, min(longest, 1 / _STEPS)
    for i in range(_WINDOWS):
        draws = draw(scheme, Noise(0, Purpose.ANALYSIS, "float64", i), _STEPS, n)
        end, kept = (
            part.numpy() for part in run(tf.constant(x), tf.constant(step, "float64"), draws)
        )
        kept = carried * np.cumprod(np.nan_to_num(kept[..., 0], nan=1), 0)
        left = np.append(carried.mean(), kept.mean(1))
        if not t and left[_TOO_SOON] < _LEFT:
            step /= _SHORTER
            continue
        if left[-1] < _LEFT:
            logs = -np.log(np.minimum.accumulate(left).clip(1e-300))
            found = t + step * np.interp(FADING_RATE, logs, np.arange(_STEPS + 1))
            if found * scheme.other_rate <= _MOST_RELAXATIONS:
                return float(f"{found:.2g}")
            break
        # An unstable state overflows without its control, and then starts again.
        x, carried = np.where((np.abs(end) < 1e30).all(1, keepdims=True), end, start), kept[-1]
        t += _STEPS * step
        step = min(longest, max(step, t / _STEPS))
    raise ValueError(
        f"With horizon=math.inf, the paths must end or be discounted away, but at t = {t:.3g}, "
        f"{min(left[0], 1):.0%} of them still count. They were run without any control, and the "
        f"limit is {_MOST_RELAXATIONS:,} times the time of the fastest dynamics. Check the sign of "
        "the discount, and that the noise or the drift leads out of the domain."
    )
