"""Where the diffusion degenerates: at a Feller boundary, where it vanishes, or where it jumps."""

import numpy as np
import tensorflow as tf

from fbsnns.analysis import kinks
from fbsnns.equation.equation import Equation
from fbsnns.paths.scheme import Scheme
from fbsnns.paths.simulation import Paths, flat

_ONE_BY_ONE = 64  # Past this many states, all are moved at once.
_REACH = 10  # In deviations by T. No path gets to a boundary that is further away.
_DEAD = 1e-3  # Noise below this share of that at x0 counts as none.
_BISECTIONS = 60  # Enough for float64's last digit.
# The noise dies as a power of the distance. At 1 or more no path arrives, and at 0 it is a jump.
_POWERS = 0.05, 0.95
# Segments between pilot points, how often each is halved, and the share that may then be left.
_CROSSINGS, _TO_A_SWITCH, _CONTINUOUS = 256, 24, 1e-5
_CLOSE, _OFTEN = 0.01, 1e-3  # Paths meet a boundary if this share of points is within that scale.


def find(equation: Equation) -> np.ndarray | None:
    """The floor and the ceiling of each state, (2, d), infinite where it has none."""
    diffusion, x0 = equation.diffusion, equation.x0
    if "x" not in diffusion.reads or equation.hessian == "full":
        return None
    groups = np.eye(len(x0), dtype=bool) if len(x0) <= _ONE_BY_ONE else np.ones((1, len(x0)), bool)
    y = equation.terminal(tf.constant(x0[None])) * np.ones((len(groups), 1))

    def noise(values: np.ndarray) -> np.ndarray:
        """Each state's noise when it has its value here."""
        x = tf.constant(np.where(groups, values, x0))
        sigma = diffusion(0 * y + equation.horizon / 2, x, y)
        return np.sqrt(np.where(groups, sigma.row_product(sigma), 0).sum(0))

    # A state may start on its boundary, where there is no noise to measure by.
    step = 1e-2 * np.where(x0, np.abs(x0), 1)
    inside = np.where(noise(x0) > 0, x0, np.where(noise(x0 + step) > 0, x0 + step, x0 - step))
    usual, boundaries = noise(inside), []
    reach = _REACH * usual * equation.horizon**0.5
    for side in (-1, 1):
        near, far = inside, inside + side * (np.abs(inside) + reach)
        beyond = np.nan_to_num(noise(far))
        found = beyond <= _DEAD * usual
        for _ in range(_BISECTIONS if found.any() else 0):
            middle = (near + far) / 2
            alive = noise(middle) > beyond * (1 + 1e-9)
            near, far = np.where(alive, middle, near), np.where(alive, far, middle)
        # Zero is the usual boundary, and √|x| has noise on both sides of it.
        at_zero = (side * inside < 0) & (np.nan_to_num(noise(0 * x0)) <= _DEAD * usual)
        at_zero &= ~found | (side * far > -1e-5 * np.abs(inside))
        boundary = np.where(at_zero, 0, far)
        gap = 1e-3 * (inside - boundary)
        power = np.log2(noise(boundary + 2 * gap) / noise(boundary + gap))
        real = (found | at_zero) & (power > _POWERS[0]) & (power < _POWERS[1]) & (usual > 0)
        real &= np.abs(inside - boundary) < reach
        boundaries.append(np.where(real, boundary, side * np.inf))
    return np.array(boundaries) if np.isfinite(boundaries).any() else None


def noise_jumps(equation: Equation, paths: Paths) -> bool:
    """Whether the diffusion may be discontinuous in x or y.

    Its graph shows where it switches. If pilot paths cross those switches, and it is continuous
    at each crossing, as an interpolated table is, then it counts as continuous.
    """
    function = equation.diffusion.function
    if function is None:
        return False
    graph = function.graph("float64")
    arguments = [i for i, name in enumerate(function.probe) if name in function.reads & {"x", "y"}]
    if not any(kinks.is_discontinuous(graph, i) for i in arguments):
        return False
    rows = slice(None, None, 1 + paths.y.shape[0] * paths.y.shape[1] // _CROSSINGS)
    t, x, y = (flat(part).numpy()[rows] for part in (paths.t[:-1], paths.x[:-1], paths.y))
    ends = np.hstack([x, y]), np.hstack([x, y])[::-1]

    def read(point: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The noise, and the sides of all switches."""
        given = (t, point[:, :-1], point[:, -1:])[: len(function.usual)]
        inputs = function.graph_inputs(*map(tf.constant, given))
        names = kinks.switches(graph, arguments)
        values, *sides = (v.numpy() for v in graph.run(*inputs, outputs=[*graph.outputs, *names]))
        sides = [
            side.reshape(len(t), -1) for side in sides if len(t) in (side.size, *side.shape[:1])
        ]
        return values.reshape(len(t), -1), np.hstack([0 * t, *sides])

    if graph.calls_python or not (crossed := (read(ends[0])[1] != read(ends[1])[1]).any(1)).any():
        return True
    (near, far), start = ends, read(ends[0])[1]
    for _ in range(_TO_A_SWITCH):
        middle = (near + far) / 2
        same = (read(middle)[1] == start).all(1, keepdims=True)
        near, far = np.where(same, middle, near), np.where(same, far, middle)
    before, after = read(near)[0][crossed], read(far)[0][crossed]
    return not np.allclose(before, after, 0, _CONTINUOUS * np.abs(before).max())


def noise_vanishes(scheme: Scheme, paths: Paths, scale: np.ndarray) -> bool:
    """Whether pilot paths reach points at which a state that has noise elsewhere has none."""
    diffusion = scheme.equation.diffusion
    if not diffusion.reads & {"x", "y"}:
        return False
    if scheme.feller is not None:
        room = np.minimum(paths.x - scheme.feller[0], scheme.feller[1] - paths.x) / scale
        if (room < _CLOSE).mean((0, 1)).max() > _OFTEN:
            return True
    sigma = diffusion(paths.t[-2], paths.x[-2], paths.y[-1])
    silent = sigma.row_product(sigma).numpy() == 0
    return bool((silent.any(0) & ~silent.all(0)).any())
