"""The last correction of Y0, its error bound, and the verdict on a run."""

import dataclasses
import math
from typing import NamedTuple

import numpy as np
import tensorflow as tf

from fbsnns import graphs
from fbsnns.control import ControlProblem
from fbsnns.derivatives import Jet
from fbsnns.diagnosis import source_of_nan
from fbsnns.estimators import Estimate, Estimator
from fbsnns.linearization import hamiltonian, steers_noise
from fbsnns.model import FBSNN
from fbsnns.noise import Noise, Purpose
from fbsnns.paths import Paths, discounts, flat, path_sums
from fbsnns.problem import Problem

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


def verify(model: FBSNN) -> Verdict:
    """Check a trained model on fresh paths, and shift an "auto" one by what that shows."""
    with graphs.strict_arithmetic(), np.errstate(all="ignore"):
        return _verify(model, model._require_problem())


def _y0(model: FBSNN) -> float:
    t, x = np.zeros((1, 1)), model._blueprint.x0[None]
    return float(model.u(tf.constant(t, model.dtype), tf.constant(x, model.dtype))[0, 0])


def _verify(model: FBSNN, problem: Problem) -> Verdict:
    u, blueprint, y0 = model.u, model._blueprint, _y0(model)
    if model.failure:
        return Verdict(y0, math.inf, model.failure)
    estimator = Estimator(
        problem, u, model.seed, model.recipe.effort, blueprint.refinement, model._compiles()
    )
    local = u.method == "residual" and blueprint.smooth
    estimate = estimator.from_residuals(y0) if local else estimator.from_path_sums()
    if local and _contradicts(problem, estimate):
        estimate = estimator.from_path_sums()
    if not math.isfinite(estimate.value + estimate.standard_error):
        return Verdict(y0, math.inf, f"The check met a NaN. {source_of_nan(problem, u)}")

    gap = estimate.value - y0
    spread = float(np.std(estimate.paths.y))
    scale = max(abs(estimate.value), 0.1 * spread)
    # The paper's recipe stays the paper's, and a shift found at x0 says nothing of a region.
    shifted = u.method != "euler" and problem.region is None
    stalled = abs(gap) > 2 * TOLERANCE * scale + 3 * estimate.standard_error
    shifted = shifted and not stalled and abs(gap) > estimate.standard_error
    if shifted:
        u.shift.assign_add(np.asarray(gap, u.dtype))
    parts = {
        "sampling": 2.2 * estimate.standard_error,
        "time_steps": estimate.step_bias,
        "nonlinearity": _nonlinearity(model, problem, estimate, abs(gap)),
        "network": 0.0 if shifted else abs(gap),
        "rounding": 4 * float(np.finfo(u.dtype).eps) * max(scale, spread),
    }
    y0, rollout = _y0(model), None
    if isinstance(problem, ControlProblem):
        played = estimator.from_path_sums(steered=False)
        rollout = Rollout(played.value, played.standard_error)
        slack = 2.2 * played.standard_error + played.step_bias
        parts["rollout"] = float(np.maximum(abs(played.value - y0) - slack, 0))
    error = float(np.nan_to_num(sum(parts.values()), nan=math.inf, posinf=math.inf))
    return Verdict(y0, error, _objection(estimate, stalled, y0, parts, scale), parts, rollout)


def _contradicts(problem: Problem, estimate: Estimate) -> bool:
    """Whether plain path sums are far from the residual's estimate, as after an unseen kink."""
    sums = path_sums(problem, estimate.paths)[0].numpy()
    slack = 5 * sums.std() / len(sums) ** 0.5 + 0.05 * max(abs(estimate.value), sums.std())
    return bool(abs(sums.mean() - estimate.value) > slack)


def _nonlinearity(model: FBSNN, problem: Problem, estimate: Estimate, gap: float) -> float:
    """What linearising misses: the Hamiltonian's bend over errors as large as the network's."""
    paths = Paths(*(part[:, :64] for part in estimate.paths))
    t, x, y = flat(paths.t[:-1]), flat(paths.x[:-1]), flat(paths.y)
    share = min(1.0, estimate.misfit / (float(np.std(paths.y[-1])) + 1e-300))
    noise = Noise(model.seed, Purpose.CHECK, model.dtype, step=-1)

    def bend() -> tf.Tensor:
        state = [y, flat(paths.z)]
        if problem.hessian:
            state.append(Jet(model.u, t, x).hessian(problem.hessian))
        moves = [math.hypot(estimate.misfit, gap) * tf.sqrt(1 - t / problem.horizon)]
        for part in state[1:]:
            size = tf.sqrt(tf.reduce_mean(part**2, 0))
            moves.append(share * size * noise.signs(*part.shape))
        sides = [
            hamiltonian(problem, t, x, *(s + sign * m for s, m in zip(state, moves, strict=True)))
            for sign in (1, 0, -1)
        ]
        return (sides[0] + sides[2]) / 2 - sides[1]

    weights = flat(discounts(paths)[:-1] * (paths.t[1:] - paths.t[:-1])).numpy()
    missed = abs(np.nansum(weights * graphs.as_graph(bend)().numpy())) / paths.t.shape[1]
    # Without steered noise, the estimate is only right to first order in Γ.
    return float(missed) + 2 * gap * bool(problem.hessian and not steers_noise(problem))


def _objection(
    estimate: Estimate, stalled: bool, y0: float, parts: dict[str, float], scale: float
) -> str | None:
    backward = 1 - float(np.mean(estimate.paths.parabolic))
    if backward > 0.05:
        return (
            f"The equation is not parabolic at {backward:.0%} of the points on its paths: the "
            "generator grows with Γ faster than ½ tr(σσ'Γ) does, so it has no stable solution. "
            "Check the sign of Γ in the generator."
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
