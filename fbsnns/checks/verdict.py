"""The last correction of Y0, its error bound, and the verdict on a run."""

import dataclasses
import math
from typing import NamedTuple

import numpy as np
import tensorflow as tf

from fbsnns.backend import compilation
from fbsnns.backend.derivatives import Jet
from fbsnns.backend.precision import strict_arithmetic
from fbsnns.checks.diagnosis import source_of_nan
from fbsnns.checks.estimators import Estimate, Estimator
from fbsnns.methods.ansatz import Ansatz
from fbsnns.methods.base import Method
from fbsnns.paths.linearization import steers_noise
from fbsnns.paths.noise import Noise, Purpose
from fbsnns.paths.stepping import Paths, discounts, flat

TOLERANCE = 0.01
_MORE_EFFORT = "Try a larger effort, such as four times this one."


class Rollout(NamedTuple):
    """The learned policy's mean cost on fresh paths. The optimum is no higher."""

    cost: float
    standard_error: float


@dataclasses.dataclass(frozen=True)
class Verdict:
    y0: float
    error: float
    reason: str | None  # Why the run cannot be trusted, if it cannot.
    parts: dict[str, float] = dataclasses.field(default_factory=dict)
    rollout: Rollout | None = None


def verify(method: Method, estimator: Estimator, failure: str | None) -> Verdict:
    """Check a trained u on fresh paths, and shift an "auto" one by what that shows."""
    with strict_arithmetic(), np.errstate(all="ignore"):
        if failure:
            return Verdict(_y0(estimator.u), math.inf, failure)
        return _verify(method, estimator)


def _y0(u: Ansatz) -> float:
    t, x = np.zeros((1, 1)), u.form.blueprint.x0[None]
    return float(u(tf.constant(t, u.dtype), tf.constant(x, u.dtype))[0, 0])


def _verify(method: Method, estimator: Estimator) -> Verdict:
    equation, u, y0 = estimator.equation, estimator.u, _y0(estimator.u)
    estimate = method.estimate(estimator, u.form.blueprint, y0)
    if not math.isfinite(estimate.value + estimate.standard_error):
        return Verdict(y0, math.inf, f"The check met a NaN. {source_of_nan(equation, u)}")

    gap = estimate.value - y0
    spread = float(np.std(estimate.paths.y))
    scale = max(abs(estimate.value), 0.1 * spread)
    # The paper's recipe stays the paper's, and a shift found at x0 says nothing of a region.
    shifted = method.corrected and equation.starts is None
    stalled = abs(gap) > 2 * TOLERANCE * scale + 3 * estimate.standard_error
    shifted = shifted and not stalled and abs(gap) > estimate.standard_error
    if shifted:
        u.shift.assign_add(np.asarray(gap, u.dtype))
    parts = {
        "sampling": 2.2 * estimate.standard_error,
        "time_steps": estimate.step_bias,
        "nonlinearity": _nonlinearity(estimator, estimate, abs(gap)),
        "network": 0.0 if shifted else abs(gap),
        "rounding": 4 * float(np.finfo(u.dtype).eps) * max(scale, spread),
    }
    y0, rollout = _y0(u), None
    if equation.control:
        played = estimator.from_path_sums(steered=False)
        rollout = Rollout(played.value, played.standard_error)
        slack = 2.2 * played.standard_error + played.step_bias
        parts["rollout"] = float(np.maximum(abs(played.value - y0) - slack, 0))
    error = float(np.nan_to_num(sum(parts.values()), nan=math.inf, posinf=math.inf))
    return Verdict(y0, error, _objection(estimate, stalled, y0, parts, scale), parts, rollout)


def _nonlinearity(estimator: Estimator, estimate: Estimate, gap: float) -> float:
    """What linearising misses: the Hamiltonian's bend over errors as large as the network's."""
    equation, u = estimator.equation, estimator.u
    paths = Paths(*(part[:, :64] for part in estimate.paths))
    t, x, y = flat(paths.t[:-1]), flat(paths.x[:-1]), flat(paths.y)
    share = min(1.0, estimate.misfit / (float(np.std(paths.y[-1])) + 1e-300))
    noise = Noise(estimator.seed, Purpose.CHECK, u.dtype, step=-1)

    def bend() -> tf.Tensor:
        state = [y, flat(paths.z)]
        if equation.hessian:
            state.append(Jet(u, t, x).hessian(equation.hessian))
        moves = [math.hypot(estimate.misfit, gap) * tf.sqrt(1 - t / equation.horizon)]
        for part in state[1:]:
            size = tf.sqrt(tf.reduce_mean(part**2, 0))
            moves.append(share * size * noise.signs(*part.shape))
        sides = [
            equation.hamiltonian(t, x, *(s + sign * m for s, m in zip(state, moves, strict=True)))
            for sign in (1, 0, -1)
        ]
        return (sides[0] + sides[2]) / 2 - sides[1]

    weights = flat(discounts(paths)[:-1] * (paths.t[1:] - paths.t[:-1])).numpy()
    missed = abs(np.nansum(weights * compilation.as_graph(bend)().numpy())) / paths.t.shape[1]
    # Without steered noise, the estimate is only right to first order in Γ.
    return float(missed) + 2 * gap * bool(equation.hessian and not steers_noise(equation))


def _objection(
    estimate: Estimate, stalled: bool, y0: float, parts: dict[str, float], scale: float
) -> str | None:
    backward = 1 - float(np.mean(estimate.paths.parabolic))
    if backward > 0.05:
        return (
            f"The equation is not parabolic at {backward:.0%} of the points on its paths: the "
            "generator grows with gamma faster than the diffusion term does, so it has no stable "
            "solution. Check the sign of gamma in the generator."
        )
    if stalled:
        return (
            f"Training stalled: the network's Y0 is {y0:.6g}, but the check on "
            f"fresh paths gives {estimate.value:.6g}. {_MORE_EFFORT}"
        )
    error = sum(parts.values())
    if not error <= TOLERANCE * scale:
        cause = max(parts, key=parts.__getitem__)
        advice = _MORE_EFFORT
        if cause == "time_steps":
            advice += " If the dynamics are fast, shorten the horizon."
        return (
            f"The error bound {error:.2g} is above {TOLERANCE:.0%} of the solution's size, "
            f"{scale:.3g}. Its largest part is from {cause.replace('_', ' ')}. {advice}"
        )
    return None
