"""From an estimate to the corrected u and Du at a point, their bounds, and the verdict."""

import dataclasses
import math
from typing import NamedTuple

import numpy as np
import tensorflow as tf

from fbsnns.backend.derivatives import value_and_gradient
from fbsnns.backend.precision import strict_arithmetic
from fbsnns.checks import allowances, duality
from fbsnns.checks.diagnosis import source_of_nan
from fbsnns.checks.estimator import Estimator, PointEstimate
from fbsnns.equation.times import SAME_TIME
from fbsnns.methods.ansatz import Ansatz
from fbsnns.paths.noise import X0_EVERY, Noise, Purpose

# What `converged` promises, as shares of the sizes: u's bound, the network's error, and Du's bound.
TOLERANCE, POOR, GRADIENT_TOLERANCE = 0.01, 0.02, 0.05
_SPOTS = 8  # Other starts that get a quick check.
# A correction is put into u only past this share of its bound, which is about one standard error.
# For Du it is the mean square of that share.
_SIGNIFICANT, _SIGNIFICANT_SQUARE = 0.4, 0.3
_TOO_NONLINEAR = 0.5  # Of the size. Past it, linearising around the network says nothing.
_BACKWARD = 0.05  # The share of the time for which a network's noisy Γ may seem not parabolic.
_MORE_EFFORT = "Try a larger effort, such as four times this one."
_ADVICE = {
    "sampling": "the check's sampling: its hedged sums are too noisy, as with a rare payoff",
    "time_steps": "the check's time steps, which are still too long for these coefficients",
    "nonlinearity": "the equation's nonlinearity, which lets the network's error into the check",
    "network": "the network, which differs from the check",
    "rounding": 'rounding, which dtype="float64" removes',
    "marks": "the jumps' marks, whose law has a heavy tail",
    duality.PART: "the gap between the stopping rule's value and the dual bound",
    "rollout": "the policy, which costs more than Y0 says",
}


class Rollout(NamedTuple):
    """The learned policy's mean cost on fresh paths. The optimum is no higher."""

    cost: float
    standard_error: float


@dataclasses.dataclass(frozen=True)
class Check:
    """u and Du at one point, each with a 95% bound on its absolute error.

    `error` is the sum of `error_parts`. `reason` says why it is not `converged`, if it is not.
    """

    value: float
    error: float
    gradient: np.ndarray
    gradient_error: np.ndarray
    reason: str | None
    error_parts: dict[str, float] = dataclasses.field(default_factory=dict)
    size: float = math.nan
    rollout: Rollout | None = None
    limits: tuple[float, float] | None = None  # With early exercise, the truth's own two bounds.

    @property
    def bounds(self) -> tuple[float, float]:
        low, high = self.limits or (self.value - self.error, self.value + self.error)
        return min(low, self.value), max(high, self.value)

    @property
    def converged(self) -> bool:
        return self.reason is None

    @property
    def obstacle(self) -> str:
        """The largest part of the error, in words."""
        largest = max(self.error_parts, key=self.error_parts.__getitem__)
        return _ADVICE.get(largest, largest)


def network_at(u: Ansatz, t: float, x: np.ndarray) -> tuple[float, np.ndarray]:
    y, z = value_and_gradient(u, tf.constant([[t]], u.dtype), tf.constant(x[None], u.dtype))
    return float(y[0, 0]), z.numpy()[0, : u.form.blueprint.states].astype(np.float64)


def unchecked(u: Ansatz, t: float, x: np.ndarray, reason: str) -> Check:
    y, z = network_at(u, t, x)
    return Check(y, math.inf, z, np.full(len(z), math.inf), reason)


def check_point(estimator: Estimator, t: float, x: np.ndarray) -> Check:
    """The best estimate of u and Du at a point."""
    u = estimator.u
    with strict_arithmetic(), np.errstate(all="ignore"):
        equation, at = estimator.equation, (tf.constant([[t]], "float64"), tf.constant(x[None]))
        outside = next((e for e in equation.events if not e.admits(*at).numpy().item()), None)
        if t < u.horizon * (1 - 2 * SAME_TIME) and not outside:
            t = estimator.analysis.grid.snapped(t)
            return _judge(estimator, estimator.estimate(t, x), t, x, corrects=True)
        final = equation.payoff if t >= u.horizon else equation.terminal
        known = outside.value_outside if outside else lambda t, x: final(x)
        g, slope = value_and_gradient(known, *at)
        value, gradient = float(g[0, 0]), slope.numpy()[0, : equation.states]
        # Nothing is left but a payment, or too little time for a path.
        y, z = network_at(u, t, x)
        return Check(value, abs(y - value), gradient, np.abs(z - gradient), None)


def check_start(estimator: Estimator, corrected: bool, tolerance: float | None) -> Check:
    """The verdict on a run. Where `corrected` allows it, `correct` must then bring u into line."""
    equation = estimator.equation
    with strict_arithmetic(), np.errstate(all="ignore"):
        estimate = estimator.estimate(0.0, equation.x0, tolerance)
        # A correction found at x0 says nothing of other starts, unless the network is lost anyway.
        corrects = corrected and (equation.starts is None or _is_poor(estimate))
        check = _judge(estimator, estimate, 0.0, equation.x0, corrects)
        if equation.control and math.isfinite(check.error):
            check = _with_rollout(estimator, estimate, check, corrects)
        if equation.starts is not None and check.converged:
            check = dataclasses.replace(check, reason=_elsewhere(estimator, check.size))
    return check


def correct(u: Ansatz, check: Check) -> Check:
    """Make u and Du at the start the check's, to the last bit."""
    x0 = u.form.blueprint.x0
    with strict_arithmetic():
        y, z = network_at(u, 0.0, x0)
        if math.isfinite(check.error):
            u.shift.assign_add(np.asarray(check.value - y, u.dtype))
            u.tilt.add(np.pad(check.gradient - z, (0, len(x0) - len(z))))
        y, z = network_at(u, 0.0, x0)
    if check.limits and math.isfinite(check.error):
        # Where the holder stops at once, u is the reward and takes no correction.
        missed = max(check.limits[1] - y, y - check.limits[0]) - check.error
        parts = {**check.error_parts, "network": check.error_parts["network"] + max(missed, 0)}
        z_error = check.gradient_error + np.abs(z - check.gradient)
        check = dataclasses.replace(
            check, error=sum(parts.values()), error_parts=parts, gradient_error=z_error
        )
    return dataclasses.replace(check, value=y, gradient=z)


def _is_poor(estimate: PointEstimate) -> bool:
    slack = sum(estimate.parts[name] for name in ("sampling", "time_steps", "rounding"))
    if estimate.correction < 0:  # The rule for stopping may be at fault.
        slack += estimate.parts.get(duality.PART, 0)
    return abs(estimate.correction) > POOR * estimate.size + slack


def _judge(
    estimator: Estimator, e: PointEstimate, t: float, x: np.ndarray, corrects: bool
) -> Check:
    u, bound = estimator.u, sum(e.parts.values())
    if not np.isfinite([e.correction, bound, *e.z_correction, *e.z_error]).all():
        cause = source_of_nan(estimator.analysis, u)
        return unchecked(u, t, x, f"The check met a NaN. {cause}")
    # A difference that may be the check's own noise is not put into u.
    shifted = corrects and abs(e.correction) > _SIGNIFICANT * (
        e.parts["sampling"] + e.parts["time_steps"]
    )
    tilted = (
        corrects and np.mean((e.z_correction / (e.z_error + 1e-300)) ** 2) > _SIGNIFICANT_SQUARE
    )
    value, gradient = (
        e.y + e.correction if shifted else e.y,
        e.z + e.z_correction if tilted else e.z,
    )
    unit = float(np.finfo(u.dtype).eps)
    # The network sees the point rounded, and so the payoff's constants, such as a strike.
    blur = unit * np.abs(x[: len(gradient)])
    inputs, bend = np.linalg.norm(gradient * blur), (blur / u.x_scale.numpy()[: len(blur)]).max()
    rounding = allowances.VALUE_ROUNDING * max(e.size, abs(e.y))
    rounding = unit * (rounding + allowances.NETWORK_ROUNDING * float(u.u_scale.numpy())) + float(
        inputs
    )
    parts = {**e.parts, "network": 0.0 if shifted else abs(e.correction)}
    parts["rounding"] += rounding
    z_error = e.z_error + (allowances.GRADIENT_ROUNDING * unit + bend) * (np.abs(e.z) + e.z_size)
    if not tilted:
        z_error = z_error + np.abs(e.z_correction)
    if parts["nonlinearity"] > _TOO_NONLINEAR * e.size:
        # The check rests on linearising around the network, which is too far off for that.
        parts["nonlinearity"], z_error = math.inf, z_error + math.inf
    check = Check(value, sum(parts.values()), gradient, z_error, None, parts, e.size)
    if duality.PART in parts:
        above = check.error - parts["network"]
        below = sum({**parts, "network": 0.0, duality.PART: 0.0}.values())
        check = dataclasses.replace(
            check, limits=(e.y + e.correction - below, e.y + e.correction + above)
        )
    return dataclasses.replace(check, reason=_objection(estimator, e, check, corrects))


def _with_rollout(
    estimator: Estimator, estimate: PointEstimate, check: Check, corrects: bool
) -> Check:
    cost, found = estimator.rollout()
    beyond = abs(cost - check.value) - allowances.ROLLOUT * found.bound.item() - check.error
    parts = {**check.error_parts, "rollout": float(np.nan_to_num(max(beyond, 0)))}
    rollout = Rollout(cost, found.limit.standard_error.item())
    check = dataclasses.replace(
        check, error=sum(parts.values()), error_parts=parts, rollout=rollout
    )
    return dataclasses.replace(check, reason=_objection(estimator, estimate, check, corrects))


def _elsewhere(estimator: Estimator, size: float) -> str | None:
    """An objection from other starts of the region, and other values of the parameters."""
    equation = estimator.equation
    starts = Noise(estimator.seed, Purpose.CHECK, "float64", -1).starts(equation, 2 * _SPOTS)
    starts = starts.numpy()[np.arange(2 * _SPOTS) % X0_EVERY != X0_EVERY - 1][:_SPOTS]
    y, wrong = estimator.spots(starts)
    share = np.nan_to_num(wrong / np.maximum(np.abs(y), max(size, np.abs(y).mean())), nan=np.inf)
    if share.max() <= TOLERANCE:
        return None
    i, states = int(share.argmax()), equation.states
    place = [f"x = {np.array2string(starts[i, :states], precision=4, threshold=6)}"]
    place += [
        f"{name} = {v:.4g}"
        for name, v in zip(equation.parameters.names, starts[i, states:], strict=True)
    ]
    return (
        f"Y0 is sound, but the network is not at other starts: at {', '.join(place)} it gives "
        f"{y[i]:.6g}, which is off by at least {wrong[i]:.2g}. {_MORE_EFFORT} Or narrow the ranges."
    )


def _objection(estimator: Estimator, e: PointEstimate, check: Check, corrects: bool) -> str | None:
    if e.backward > _BACKWARD:
        return (
            f"The equation is not parabolic at {e.backward:.0%} of the points on its paths: the "
            "generator grows with gamma faster than the diffusion term does, so it has no stable "
            "solution. Check the sign of gamma in the generator."
        )
    if not estimator.analysis.grid.complete:
        return "The coefficients jump in time more often than a grid can follow. Coarsen the table."
    own, wide = check.error - check.error_parts["network"], not check.error <= TOLERANCE * e.size
    if _is_poor(e):
        found = f"the check on fresh paths gives {e.y + e.correction:.6g} ± {own:.2g}"
        if own > TOLERANCE * e.size:
            found += ", and is itself wide"
        used = "The value given here is the check's. " if corrects and math.isfinite(own) else ""
        return (
            f"Training stalled: the network gives {e.y:.6g}, but {found}. {used}"
            f"Do not trust the network at other points. {_MORE_EFFORT}"
        )
    worst = int(np.argmax(check.gradient_error / e.z_size))
    slope = (
        f"bound on Du, {check.gradient_error[worst]:.2g} for state {worst + 1}, is above "
        f"{GRADIENT_TOLERANCE:.0%} of Du's typical size, {e.z_size[worst]:.3g}"
    )
    steep = check.gradient_error[worst] > GRADIENT_TOLERANCE * e.z_size[worst]
    if steep and abs(e.z_correction[worst]) > e.z_error[worst]:
        # A wrong Du hedges badly, so it is also the cause if the value's bound is wide.
        return f"The {slope}, and the fault is the network's. {_MORE_EFFORT}"
    if wide and not e.asymptotic:
        return (
            "The check's time grids do not settle: its estimate still moves as the steps are "
            f"halved. The coefficients may be too rough or too fast. {_MORE_EFFORT}"
        )
    if wide:
        return (
            f"The error bound {check.error:.2g} is above {TOLERANCE:.0%} of the solution's size, "
            f"{e.size:.3g}. Its largest part is from {check.obstacle}. {_MORE_EFFORT}"
        )
    if steep:
        return f"The value is sound, but the {slope}, from the check's noise. {_MORE_EFFORT}"
    return None
