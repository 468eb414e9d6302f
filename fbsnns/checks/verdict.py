"""From an estimate to the corrected u and Du at a point, their bounds, and the verdict."""

import contextlib
import dataclasses
import math
from collections.abc import Iterator

import numpy as np
import tensorflow as tf

from fbsnns.backend import devices
from fbsnns.backend.compilation import as_graph
from fbsnns.backend.derivatives import Jet, value_and_gradient
from fbsnns.backend.precision import strict_arithmetic
from fbsnns.checks import allowances, minimization, norms, optimality
from fbsnns.checks.defects import DYNKIN
from fbsnns.checks.diagnosis import source_of_nan
from fbsnns.checks.estimator import EXERCISE, REMAINDER, Estimator, PointEstimate
from fbsnns.checks.findings import GRADIENT_TOLERANCE, TOLERANCE
from fbsnns.checks.sample import Starts
from fbsnns.equation import audit
from fbsnns.equation.times import SAME_TIME
from fbsnns.value.function import ValueFunction

POOR = 2 * TOLERANCE  # Of u's size: the most that the network of a converged run is off.
# The network has diverged if it is off by so many times u's size, or if u seems to be so many times
# all that the pilot paths earn.
_DIVERGED, _RUNAWAY = 10, 1e3
_SIGNIFICANT = 0.5  # A correction is made only past this share of its bound, a standard error.
_TOO_NONLINEAR = 0.5  # Of the size. Past it, linearising around the network says nothing.
_BACKWARD = 0.05  # The share of the time for which a network's noisy Γ may seem not parabolic.
_MORE_EFFORT = "Try a larger effort, such as four times this one."
_NOT_FADING = (
    "u is not the value of its own paths: along them, the discounted u or cost grows or meets a "
    "NaN instead of fading. An equation with no horizon can have several solutions, and only the "
    "one that fades is the value. If the discount is too small for the growth, there is none."
)
_ADVICE = {
    "sampling": "the check's sampling: the sums along its paths are too noisy",
    "time_steps": "the check's time steps, which are still too long for these coefficients",
    "nonlinearity": "the equation's nonlinearity, which lets the network's error into the check",
    "network": "the network, which differs from the check",
    "rounding": 'rounding, which dtype="float64" removes',
    "marks": "the jumps' marks, whose law has a heavy tail",
    EXERCISE: "the gap between the stopping rule's value and the dual bound",
    REMAINDER: "the paths that have neither ended nor been discounted away when the check stops",
    minimization.PART: "the control, which does not minimise the Hamiltonian: give a `minimizer` "
    "that does, or bounds that hold only the best minimum",
    "rollout": "the policy, which costs more than Y0 says",
}


@dataclasses.dataclass(frozen=True)
class Rollout:
    """The learned policy's mean cost on fresh paths. The optimum is no higher.

    `error` is a 95% bound on the error of `cost`, the time steps included.
    """

    cost: float
    standard_error: float
    error: float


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
    # By the name of each parameter, and by "t". Only a check from a point has them.
    sensitivities: dict[str, float] = dataclasses.field(default_factory=dict)
    sensitivity_errors: dict[str, float] = dataclasses.field(default_factory=dict)
    # Bounds on the relative L2 errors of u and of σ'Du. Only the verdict on a run has them.
    l2_error: float = math.inf
    z_l2_error: float = math.inf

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

    @property
    def shortfall(self) -> str:
        return (
            f"The bound is {self.error / self.size:.1e} of the solution's size, and its largest "
            f"part is from {self.obstacle}."
        )


def network_at(u: ValueFunction, t: float, x: np.ndarray) -> tuple[float, np.ndarray]:
    y, z = value_and_gradient(u, tf.constant([[t]], u.dtype), tf.constant(x[None], u.dtype))
    return float(y[0, 0]), z.numpy()[0, : u.facts.states].astype(np.float64)


def unchecked(u: ValueFunction, t: float, x: np.ndarray, reason: str) -> Check:
    _, z = network_at(u, t, x)
    # As a graph of u alone, like `Solution.value`, since any other rounds differently.
    specs = [tf.TensorSpec((None, width), u.dtype) for width in (1, len(x))]
    at = tf.constant([[t]], u.dtype), tf.constant(x[None], u.dtype)
    with strict_arithmetic():
        y = float(as_graph(u, input_signature=specs)(*at)[0, 0])
    return Check(y, math.inf, z, np.full(len(z), math.inf), reason)


@contextlib.contextmanager
def _checking(estimator: Estimator) -> Iterator[None]:
    """On the device that holds u's weights, for XLA can read them nowhere else."""
    failures = audit.naming_failures(estimator.equation)
    with devices.on(estimator.u.device), strict_arithmetic(), np.errstate(all="ignore"), failures:
        yield


def check_points(
    estimator: Estimator,
    t: np.ndarray,
    x: np.ndarray,
    tolerance: float | None = None,
    sensitive: bool = True,
) -> list[Check]:
    """The best estimates of u and Du at points (m,) and (m, d), which share one sample.

    With `sensitive`, there are also those of the derivatives in t and in the parameters.
    """
    u, equation = estimator.u, estimator.equation
    with _checking(estimator):
        inside = equation.admits(tf.constant(t[:, None]), tf.constant(x)).numpy()[:, 0]
        paths = inside & (t < u.horizon * (1 - 2 * SAME_TIME))
        others = np.flatnonzero(~paths).tolist()
        checks = {i: _without_paths(estimator, t[i], x[i]) for i in others}
        t = np.array([estimator.numerics.grid.snapped(time) for time in t.tolist()])
        if len(rows := np.flatnonzero(paths)):
            estimates = estimator.estimate(t[rows], x[rows], tolerance, sensitive)
            for i, estimate in zip(rows.tolist(), estimates, strict=True):
                found = _judge(estimator, estimate, t[i], x[i], True)
                checks[i] = found = _against_rivals(estimator, found, t[i], x[i])
                if tolerance and found.converged and found.error > tolerance * found.size:
                    reason = f"The tolerance {tolerance:g} was not met. {found.shortfall}"
                    checks[i] = dataclasses.replace(found, reason=reason)
        return [checks[i] for i in range(len(t))]


def _without_paths(estimator: Estimator, t: float, x: np.ndarray) -> Check:
    """Nothing is left but a payment, or there is too little time for a path."""
    u, equation = estimator.u, estimator.equation
    at = tf.constant([[t]], "float64"), tf.constant(x[None])
    outside = next((e for e in equation.events if not e.admits(*at).numpy().item()), None)
    final = equation.terminal if t >= u.horizon else equation.final_value
    known = Jet(outside.value_outside if outside else lambda t, x: final(x), *at)
    value, (gradient, others) = float(known.y[0, 0]), np.split(known.z[0], [equation.states])
    y, z = network_at(u, t, x)
    slopes = dict(zip(equation.parameters.names, others.tolist(), strict=True))
    # At T, u's derivative in t may be infinite.
    rate, error = (float(known.rate[0, 0]), 0.0) if outside else (math.nan, math.inf)
    return Check(
        value,
        abs(y - value),
        gradient,
        np.abs(z - gradient),
        None,
        sensitivities={"t": rate, **slopes},
        sensitivity_errors={"t": error, **dict.fromkeys(slopes, 0.0)},
    )


def check_start(estimator: Estimator, corrected: bool, tolerance: float | None) -> Check:
    """The verdict on a run. Only where `corrected` allows it can its value differ from u's."""
    x0 = estimator.equation.x0
    with _checking(estimator):
        (estimate,) = estimator.estimate(np.zeros(1), x0[None], tolerance, False)
        check = _judge(estimator, estimate, 0.0, x0, corrected)
        if estimate and estimator.equation.control and math.isfinite(check.error):
            check = _with_rollout(estimator, estimate, check, corrected)
        check = _against_rivals(estimator, check, 0.0, x0)
        if estimate and math.isfinite(check.error):
            check = _with_norms(estimator, estimate, check)
        return check


def surely_wrong(estimator: Estimator, size: float, t: np.ndarray, x: np.ndarray) -> np.ndarray:
    """Whether all of a few paths from each point find u off by over 2% of its size, (m,).

    That is |u| there, or the `size` at the start if that is larger. It follows `check_start`.
    """
    equation, t = estimator.equation, t * (not estimator.equation.endless)
    with _checking(estimator):
        admitted = equation.admits(tf.constant(t[:, None]), tf.constant(x)).numpy()
        x = np.where(admitted, x, equation.x0)
        table = estimator.sampler.table(Starts(t, x, 0 * t, 0 * x), np.arange(len(t)))
        errors, y = table.outcomes.sums[: len(t), :, 0, DYNKIN], estimator.read.value(t[:, None], x)
        least = POOR * np.maximum(np.abs(y), size)
        return admitted[:, 0] & ((errors > least).all(1) | (errors < -least).all(1))


def _with_norms(estimator: Estimator, estimate: PointEstimate, check: Check) -> Check:
    """What the sums along paths do not show is taken to be as large a share as at the start."""
    forks = any(event.forks for event in estimator.equation.events)
    seen = "sampling", "time_steps", "network", *[EXERCISE] * (not forks)
    unseen = sum(part for name, part in check.error_parts.items() if name not in seen)
    u, z = norms.norms(estimator.sampler, estimate.column, unseen / check.size, TOLERANCE)
    most = norms.relative(u.most + unseen * min(1.0, u.whole / check.size), u.whole)
    # With no noise, σ'Du is zero.
    added = allowances.VALUE_TO_GRADIENT * unseen * bool(z.whole) / estimator.u.horizon**0.5
    slope = norms.relative(z.most + added, z.whole)
    reason, unit = check.reason, float(np.finfo(estimator.u.dtype).eps)
    if check.converged and most > TOLERANCE:
        reason = (
            f"The bounds at the start hold, but the relative L2 error of u along its paths is "
            f"between {norms.relative(u.least, u.whole):.2g} and {most:.2g}, and must be shown to "
            f"be within {TOLERANCE:.0%}. {_MORE_EFFORT}"
        )
    return dataclasses.replace(
        check,
        reason=reason,
        l2_error=most + allowances.ROUNDING * unit,
        z_l2_error=slope + allowances.GRADIENT_ROUNDING * unit,
    )


def _is_poor(estimate: PointEstimate, sides: frozenset[int]) -> bool:
    slack = sum(estimate.parts[name] for name in ("sampling", "time_steps", "rounding"))
    if -np.sign(estimate.correction) in sides:  # A rule for stopping may be at fault.
        slack += estimate.parts.get(EXERCISE, 0)
    return abs(estimate.correction) > POOR * estimate.size + slack


def _judge(
    estimator: Estimator, e: PointEstimate | None, t: float, x: np.ndarray, corrects: bool
) -> Check:
    u = estimator.u
    if not e or not e.parts.get(REMAINDER, 0) < max(abs(e.y), u.facts.natural_size):
        return unchecked(u, t, x, _NOT_FADING)
    noise = e.parts["sampling"] + e.parts["time_steps"]
    if not np.isfinite([e.correction, noise, *e.gradient.correction, *e.gradient.noise]).all():
        cause = source_of_nan(estimator.numerics, u)
        return unchecked(u, t, x, f"The check met a NaN. {cause}")
    # A difference that may be the check's own noise is not corrected for.
    shifted = corrects and abs(e.correction) > _SIGNIFICANT * noise
    surprise = np.nan_to_num(e.gradient.correction / e.gradient.noise)
    # But the network's own Du is not kept if that alone would widen the bound past its tolerance.
    kept = (e.gradient.error + np.abs(e.gradient.correction)) / e.gradient.size
    tilted = corrects and (
        np.mean(surprise**2) > _SIGNIFICANT**2 or kept.max() > GRADIENT_TOLERANCE
    )
    value, gradient = e.y + e.correction if shifted else e.y, e.slopes.copy()
    gradient[e.checked] += tilted * e.gradient.correction
    unit = float(np.finfo(u.dtype).eps)
    # The network sees the point rounded, and so the payoff's constants, such as a strike.
    blur = unit * np.abs(x[: len(gradient)])
    inputs, bend = np.linalg.norm(gradient * blur), (blur / u.facts.x_scale[: len(blur)]).max()
    parts = {**e.parts, "network": 0.0 if shifted else abs(e.correction)}
    parts["rounding"] = max(parts["rounding"], allowances.ROUNDING * unit * e.size) + float(inputs)
    z_error = e.gradient.error + (allowances.GRADIENT_ROUNDING * unit + bend) * (
        np.abs(e.gradient.network) + np.nan_to_num(e.gradient.size, posinf=0)
    )
    if not tilted:
        z_error = z_error + np.abs(e.gradient.correction)
    if parts["nonlinearity"] > _TOO_NONLINEAR * e.size:
        # The check rests on linearising around the network, which is too far off for that.
        parts["nonlinearity"], z_error = math.inf, z_error + math.inf
    z_errors = np.full(len(gradient), math.inf)
    z_errors[e.checked] = z_error
    check = Check(value, sum(parts.values()), gradient, z_errors, None, parts, e.size)
    if found := e.sensitivities:
        names = "t", *estimator.equation.parameters.names
        errors = found.error + allowances.GRADIENT_ROUNDING * unit * (
            np.abs(found.network) + found.size
        )
        errors = np.where(np.isnan(errors) | math.isinf(check.error), math.inf, errors)
        check = dataclasses.replace(
            check,
            sensitivities=dict(
                zip(names, (found.network + found.correction).tolist(), strict=True)
            ),
            sensitivity_errors=dict(zip(names, errors.tolist(), strict=True)),
        )
    if EXERCISE in parts:
        below, above = (
            check.error
            - parts["network"]
            - parts[EXERCISE] * (side not in estimator.equation.sides)
            for side in (-1, 1)
        )
        check = dataclasses.replace(
            check, limits=(e.y + e.correction - below, e.y + e.correction + above)
        )
    return dataclasses.replace(check, reason=_objection(estimator, e, check, corrects))


def _with_rollout(
    estimator: Estimator, estimate: PointEstimate, check: Check, corrects: bool
) -> Check:
    found = estimator.rollout(estimate)
    apart, bound = abs(found.mean - check.value) - check.error, float(found.bound)
    beyond = float(np.nan_to_num(np.maximum(apart - allowances.AGREEMENT * bound, 0), nan=np.inf))
    parts = {**check.error_parts, "rollout": beyond}
    # Either may be the one at fault, so each bound reaches the other.
    error = float(apart if beyond else bound) + check.error_parts["rounding"]
    rollout = Rollout(float(found.mean), float(found.standard_error), error)
    check = dataclasses.replace(
        check, error=sum(parts.values()), error_parts=parts, rollout=rollout
    )
    return dataclasses.replace(check, reason=_objection(estimator, estimate, check, corrects))


def _against_rivals(estimator: Estimator, check: Check, t: float, x: np.ndarray) -> Check:
    """The bounds hold around u's own policy. They say nothing if another route beats it."""
    rivals = estimator.rivals(t, x) if math.isfinite(check.error) else None
    if not rivals:
        return check
    better = rivals.best_beyond(check.value, check.error)
    value, slope = rivals.ties(check.gradient) if better is None else (math.inf, math.inf)
    parts = {**check.error_parts, optimality.PART: value}
    check = dataclasses.replace(
        check,
        error=check.error + value,
        error_parts=parts,
        gradient_error=check.gradient_error + slope,
    )
    if better is None and (not check.converged or check.error <= TOLERANCE * check.size):
        # Du jumps where two routes tie, so no effort narrows that part of its bound.
        matters = value > check.error_parts["rounding"]
        errors = {name: math.inf if matters else e for name, e in check.sensitivity_errors.items()}
        return dataclasses.replace(check, sensitivity_errors=errors)
    more = f" {_MORE_EFFORT}" if estimator.u.facts.trained else ""
    if more and estimator.equation.control:
        more += " Or give a guess that takes that route."
    found = "one that is as good, or nearly" if better is None else f"one that reaches {better:.4g}"
    return dataclasses.replace(
        check,
        sensitivity_errors=dict.fromkeys(check.sensitivity_errors, math.inf),
        reason=f"The policy is at a local optimum. Its route has the value {check.value:.6g}, but "
        f"the check found {found}.{more}",
    )


def _objection(estimator: Estimator, e: PointEstimate, check: Check, corrects: bool) -> str | None:
    if e.backward > _BACKWARD:
        return (
            f"The equation is not parabolic at {e.backward:.0%} of the points on its paths: the "
            "generator grows with gamma faster than the diffusion term does, so it has no stable "
            "solution. Check the sign of gamma in the generator."
        )
    if not estimator.numerics.grid.complete:
        return "The coefficients jump in time more often than a grid can follow. Coarsen the table."
    own, wide = check.error - check.error_parts["network"], not check.error <= TOLERANCE * e.size
    trained, slopes = estimator.u.facts.trained, e.gradient
    more = _MORE_EFFORT if trained else "A u that is nearer to the solution tightens it."
    if _is_poor(e, estimator.equation.sides):
        found = f"the check on fresh paths gives {e.y + e.correction:.6g} ± {own:.2g}"
        if own > TOLERANCE * e.size:
            found += ", and is itself wide"
        used = "The value given here is the check's. " if corrects and math.isfinite(own) else ""
        if not trained:
            return f"u is not the solution: it gives {e.y:.6g}, but {found}. {used}".strip()
        if (
            abs(e.correction) > _DIVERGED * e.size
            or e.size > _RUNAWAY * estimator.u.facts.natural_size
        ):
            return (
                f"Training diverged: the network gives {e.y:.6g}, but {found}. {used}More effort "
                "is unlikely to help. Check the generator's sign, and that the solution stays "
                'finite up to t = 0. Then try a shorter horizon, or method="regression".'
            )
        return (
            f"Training stalled: the network gives {e.y:.6g}, but {found}. {used}"
            f"Do not trust the network's own values. {more}"
        )
    errors = check.gradient_error[e.checked]
    worst = int(np.argmax(np.where(np.isinf(slopes.size), 0, errors / slopes.size)))
    slope = (
        f"bound on Du, {errors[worst]:.2g} for state {e.checked[worst] + 1}, is above "
        f"{GRADIENT_TOLERANCE:.0%} of Du's typical size, {slopes.size[worst]:.3g}"
    )
    steep = errors[worst] > GRADIENT_TOLERANCE * slopes.size[worst]
    if steep and abs(slopes.correction[worst]) > slopes.error[worst]:
        # A wrong Du hedges badly, so it is also the cause if the value's bound is wide.
        return f"The {slope}, and the fault is the network's. {more}"
    if wide:
        return (
            f"The error bound {check.error:.2g} is above {TOLERANCE:.0%} of the solution's size, "
            f"{e.size:.3g}. Its largest part is from {check.obstacle}. {more}"
        )
    if steep:
        return f"The value's bound is within {TOLERANCE:.0%}, but the {slope}. {more}"
    return None
