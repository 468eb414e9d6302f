"""How far the policy is from minimising the Hamiltonian, by a search that shares none of its code.

The rest of the check finds the cost of the policy. If that leaves the Hamiltonian H(a) above its
minimum, the least cost is lower, to first order by

    E ∫ discount · (H(policy) − min H) dt.

The minimum is sought at random points of the check's paths: by random trials on all scales, which
need no derivative and no convexity, and then by SciPy's L-BFGS-B from the best of them.
"""

import numpy as np
import tensorflow as tf
from scipy import optimize

from fbsnns.backend.derivatives import Field, Jet, policy_input
from fbsnns.equation.event import Points
from fbsnns.equation.objective import Objective
from fbsnns.equation.policy import Control

PART = "minimization"  # Its name among the parts of the error.
_NUMBERS, _POINTS = 2**15, (8, 256)  # The memory for the points, and the range of their count.
_ROUNDS, _TRIALS = 16, 16  # Each round tries so many controls at each point.
_DECADES = -6, 3  # The range of a trial's distance, in the policy's typical sizes.
_ITERATIONS = 60  # Of L-BFGS-B.
_ROUNDING = 1e-11  # A gap below this share of the Hamiltonian is none.


def gap(control: Control, u: Field, seen: Points, seed: int) -> float:
    """The mean over paths of the integral above."""
    rng, weight = np.random.default_rng(seed), seen.weight
    if not weight.sum() > 0:
        return 0.0
    count = int(np.clip(_NUMBERS // max(control.numbers_a_point, seen.x.shape[1]), *_POINTS))
    t, x, z = (tf.constant(v[seen.drawn(count)]) for v in (seen.t, seen.x, seen.z))
    if control.hessian:
        z = policy_input(Jet(u, t, x), control.hessian)
    cost, action = control.objective(t, x, z), control.policy(t, x, z).numpy()
    gaps = excess(cost, action, rng) * control.has_minimum(action)
    return float(gaps.mean() * weight.mean())


def excess(cost: Objective, action: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    """By how much some other control costs less than this one, (n,)."""
    (n, m), low, high = action.shape, cost.low.numpy(), cost.high.numpy()
    own = cost(tf.constant(action)).numpy()[:, 0]
    best, least = action.copy(), np.nan_to_num(own, nan=-np.inf)
    size = np.sqrt(np.nanmean(action**2, 0))
    size = np.where(size > 0, size, 1)

    def keep(trials: np.ndarray, values: np.ndarray) -> None:
        better = values < least
        best[better], least[better] = trials[better], values[better]

    many, shape = cost.tiled(_TRIALS), (_TRIALS, n, m)
    for _ in range(_ROUNDS):
        # Of the trials, some move a few controls only, and some are drawn from all of the box.
        moves = rng.normal(size=shape) * (rng.random(shape) < rng.random((_TRIALS, n, 1)) + 1 / m)
        scale = np.where(rng.random((_TRIALS, n, 1)) < 0.5, size, 1)
        near = best + scale * 10 ** rng.uniform(*_DECADES, (_TRIALS, n, 1)) * moves
        anywhere = low + rng.random(shape) * (high - low)
        drawn = np.isfinite(anywhere) & (np.arange(_TRIALS)[:, None, None] % 4 == 0)
        trials = np.where(drawn, anywhere, near).clip(low, high)
        values = many(tf.constant(trials.reshape(-1, m))).numpy().reshape(_TRIALS, n)
        for each in zip(trials, values, strict=True):
            keep(*each)

    def total(scaled: np.ndarray) -> tuple[float, np.ndarray]:
        """The points do not interact, so one descent on the sum of their costs serves them all."""
        trials = (scaled.reshape(n, m) * size).clip(low, high)
        values, slopes = (part.numpy() for part in cost.with_slope(tf.constant(trials)))
        keep(trials, values[:, 0])
        return np.nansum(values[:, 0] - own) / unit, np.nan_to_num(slopes * size / unit).ravel()

    unit = np.nanmean(np.abs(own)) + 1e-300
    box = optimize.Bounds((low / size).ravel(), (high / size).ravel())
    options = {"maxfun": _ITERATIONS, "ftol": _ROUNDING, "gtol": _ROUNDING**0.5}
    start = np.nan_to_num(best / size).ravel()
    optimize.minimize(total, start, method="L-BFGS-B", jac=True, bounds=box, options=options)
    return np.where(own - least > _ROUNDING * unit, own - least, 0)
