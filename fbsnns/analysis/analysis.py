"""`analyse`: one look at an equation before training, kept as one frozen record."""

import dataclasses
import math

import numpy as np
import tensorflow as tf

from fbsnns.analysis import (
    additivity,
    curvature,
    exploration,
    feller,
    kinks,
    pilot,
    scales,
    stationary,
    stiffness,
    timing,
    transient,
)
from fbsnns.analysis.exploration import Exploration, Survey
from fbsnns.analysis.payoff import Payoff, classify
from fbsnns.analysis.scales import Scales
from fbsnns.analysis.scan import Scan, scan
from fbsnns.analysis.softening import with_late_spreads
from fbsnns.analysis.timing import TimeFeatures
from fbsnns.backend.derivatives import Field
from fbsnns.backend.devices import outside_any_strategy
from fbsnns.backend.precision import strict_arithmetic
from fbsnns.equation import audit
from fbsnns.equation.equation import Equation
from fbsnns.equation.event import Pilot
from fbsnns.equation.functions import UserFunction
from fbsnns.equation.wrapper import ContractFeatures
from fbsnns.paths.grid import TimeGrid
from fbsnns.paths.numerics import Numerics
from fbsnns.paths.residuals import Hutchinson
from fbsnns.paths.routes import RouteSearch
from fbsnns.paths.scheme import Scheme
from fbsnns.paths.simulation import Paths, flat

MAX_REFINEMENT = 32  # Past it a step of training is too slow, and the check reports what is left.
_STABLE = 0.5  # The most that a rate times a step may be, well inside the explicit step's limit.
_FAST = 6.0  # In rates times the horizon. Above it, u changes mostly just before T.
_THINNEST_LAYER = 1e-5  # Of the horizon. float32 has about a hundred times within it.
_ROUTE_LAYER = 0.05  # The widest layer before T that the form of u gets, where routes are followed.
_FEW_POINTS, _MORE_POINTS = 16, 128  # At which Jacobians and Hessians are taken, which is dear.


@dataclasses.dataclass(frozen=True, eq=False)
class Analysis:
    """`numerics` is for the paths. The rest is for training, and the check never sees it."""

    numerics: Numerics
    scan: Scan | None
    time_features: TimeFeatures
    scales: Scales
    payoff: Payoff
    terminal: UserFunction  # What the form of u ends in.
    features: ContractFeatures
    jitter: np.ndarray  # (d,): how far training moves the starts of states that have little noise.
    exploration: Exploration | None = None  # If the paths of u's own policy are not enough.

    @property
    def scheme(self) -> Scheme:
        return self.numerics.scheme

    @property
    def equation(self) -> Equation:
        return self.numerics.equation

    @property
    def stiffness(self) -> float:
        """The fastest rate at which a state reverts, times the horizon."""
        return float(self.scheme.stiff_rates.max() * self.equation.horizon)

    @property
    def coarseness(self) -> float:
        """How many times its changes u or a state is, at most. Rounding grows with it."""
        scales = self.scales
        size = (abs(scales.g_mean) + scales.g_scale) / scales.change
        return float(max(1, size, *np.abs(scales.x_mean) / scales.x_scale))

    @property
    def takes_residual(self) -> bool:
        """Whether nothing but the payoff stands in the way of a residual."""
        return not self.features.roughness

    def grid_for(self, layer: float) -> TimeGrid:
        """The grid for a form of u that stretches this share of the horizon before T."""
        return timing.time_grid(self.equation, self.scan, layer, self.numerics.grid.transient)


def analyse(equation: Equation) -> Analysis:
    """The same for every seed, type and replica, so that they share one scaling."""

    def quietly() -> Analysis:
        # Training names a NaN's cause.
        with strict_arithmetic(), np.errstate(all="ignore"), audit.naming_failures(equation):
            return _analyse(equation)

    return outside_any_strategy(quietly)


def choose_scheme(equation: Equation, guide: Field | None = None) -> Scheme:
    """Stable steps for paths that take the `guide` for u, or else g. It needs no paths itself."""
    rates, variation = stiffness.own_rates(equation)
    t, x = equation.probe("t", "x").values()
    x = equation.x0 + (x - equation.x0) / equation.dim**0.5
    events = tuple(event.prepared(equation) for event in equation.events)
    other = max(
        variation,
        stiffness.fastest_rate(equation, t, x, rates, guide),
        *(event.fastest_rate for event in events),
    )
    return Scheme(
        equation, events, rates, other, _refinement(equation, other), feller.find(equation)
    )


def _refinement(equation: Equation, rate: float) -> int:
    return int(
        np.clip(math.ceil(rate * equation.horizon / _STABLE / pilot.STEPS), 1, MAX_REFINEMENT)
    )


def _analyse(equation: Equation) -> Analysis:
    scheme = choose_scheme(equation)
    scanned = timing.finer_of(scan(equation), scan(equation, inner=True))
    search, grid = RouteSearch.of(equation), timing.time_grid(equation, scanned, 0)
    surveyed, layer = exploration.survey(search), None
    if equation.endless:
        guide = stationary.rough_value(scheme)
        scheme, layer = choose_scheme(equation, guide), 0.0
        scheme, paths, wide = _stable_pilot(scheme, grid, guide)
    elif surveyed:
        scheme, grid, layer = _along_route(equation, scanned, surveyed)
        scheme, paths, wide = _stable_pilot(scheme, grid, surveyed.route)
    else:
        scheme, paths, wide = _stable_pilot(scheme, grid)
    if equation.control:
        equation.control.bounds.require_ordered(flat(paths.t[:-1]), flat(paths.x[:-1]))
    x, wide = paths.x.numpy(), wide[np.isfinite(wide).all(1)]
    audit.along_paths(equation, flat(paths.t[:-1]).numpy(), flat(paths.x[:-1]).numpy())
    audit.at_the_end(equation, x[-1])
    x_scale = scales.location(x, equation.x0)[1]
    # From here on, `shape` is the equation as the form of u sees it.
    shape, ends = equation, np.concatenate([x[-1], wide])
    for event in scheme.events:
        shape = dataclasses.replace(shape, terminal=event.terminal_for_form(shape, ends))
    if layer is None:
        layer = _terminal_layer(dataclasses.replace(scheme, equation=shape), x[-1, :_FEW_POINTS])
    seen = Pilot(paths.t.numpy(), x, x_scale)
    features = sum((event.measure(shape, seen) for event in scheme.events), ContractFeatures())
    # A route passes a kink that its own paths end far from.
    payoff = classify(shape, x, np.vstack([wide, surveyed.ends]) if surveyed else wide, x_scale)
    axes = curvature.state_axes(shape, x[-1, :_MORE_POINTS], x_scale) if payoff.smooth else None
    discontinuous = feller.noise_jumps(equation, paths)
    degenerate = discontinuous or feller.noise_vanishes(scheme, paths, x_scale)
    early = 0.0
    if payoff.kinks and any(event.continuous for event in scheme.events):
        early, zoomed = transient.find(payoff.kinks, x[0], x[-1])
        payoff = payoff._replace(kinks=zoomed)
    if payoff.kinks and (last := max(equation.instants, default=0.0)):
        start = x[np.searchsorted(seen.t[:, 0, 0], last, "right") - 1]
        late = with_late_spreads(payoff.kinks, start, x[-1], 1 - last / equation.horizon)
        payoff = payoff._replace(kinks=late)
    numerics = Numerics(
        scheme,
        timing.time_grid(equation, scanned, layer, early),
        Hutchinson(curvature.noise_axes(shape, payoff, x[-1, :_FEW_POINTS]), payoff.pooled),
        discontinuous,
        payoff.smooth,
        not degenerate and _is_differentiable(equation, payoff),
        search,
    )
    measured = scales.measure(shape, paths, wide, features.gap, axes)
    if scales.has_heavy_tail(measured, x):
        measured = dataclasses.replace(measured, leaps=True)
    plan = None
    if equation.endless:
        plan, measured = exploration.without_horizon(equation, paths, wide, measured, features.gap)
    elif search and surveyed and (payoff.smooth or payoff.kinks):
        plan, measured = exploration.around_routes(search, surveyed, paths, measured, payoff.smooth)
    if payoff.smooth and additivity.needs_own_terms(shape):
        modes = additivity.modes((x - measured.x_mean) / measured.x_scale)
        measured = dataclasses.replace(measured, modes=modes)
    return Analysis(
        numerics,
        scanned,
        timing.time_features(equation.horizon, scanned, layer),
        measured,
        payoff,
        shape.terminal,
        features,
        scales.jitter(equation, x, x_scale),
        plan,
    )


def _along_route(
    equation: Equation, scanned: Scan | None, surveyed: Survey
) -> tuple[Scheme, TimeGrid, float]:
    """The scheme, the grid and the layer before T that suit the best route's feedback."""
    scheme, horizon = choose_scheme(equation, lambda t, x: tf.zeros_like(t)), equation.horizon
    times, rates = surveyed.route.knots[:-1], surveyed.rates
    last = rates[times > (1 - _ROUTE_LAYER) * horizon].max() * horizon
    layer = float(np.clip(1 / (last + 1e-300), _THINNEST_LAYER, _ROUTE_LAYER))
    grid = timing.time_grid(equation, scanned, layer)
    pace = np.ravel(grid.pace(tf.constant(times[:, None]))) / horizon
    rate = max(scheme.other_rate * pace.max(), (rates * pace).max())
    scheme = dataclasses.replace(scheme, other_rate=rate, refinement=_refinement(equation, rate))
    return scheme, grid, layer


def _stable_pilot(
    scheme: Scheme, grid: TimeGrid, guide: Field | None = None
) -> tuple[Scheme, Paths, np.ndarray]:
    """The rates were measured near x0. Where paths overflow further out, steps are shortened."""
    first = found = scheme, *pilot.simulate_pilot(scheme, grid, guide)
    while not np.isfinite(found[1].x).all():
        if scheme.refinement == MAX_REFINEMENT or not pilot.overflows(found[1]):
            return first
        refinement = min(2 * scheme.refinement, MAX_REFINEMENT)
        rate = refinement * pilot.STEPS * _STABLE / grid.horizon
        scheme = dataclasses.replace(scheme, refinement=refinement, other_rate=rate)
        found = scheme, *pilot.simulate_pilot(scheme, grid, guide)
    return found


def _is_differentiable(equation: Equation, payoff: Payoff) -> bool:
    """Whether the mean of a path sum's derivative is the derivative of its mean."""
    if equation.events or equation.hessian or equation.endless:
        return False
    if equation.control and equation.control.bounds.functions:  # The policy has no derivative.
        return False
    if not (payoff.smooth or payoff.kinks and not any(k.jumps for k in payoff.kinks.kinks)):
        return False
    return not any(
        kinks.is_discontinuous(function.graph("float64"), i)
        for function in equation.functions
        if function is not equation.terminal
        for i, name in enumerate(function.probe)
        if name in ("x", "y", "z")
    )


def _terminal_layer(scheme: Scheme, ends: np.ndarray) -> float:
    """The share of the horizon before T in which u changes most, or 0 if it changes throughout."""
    equation, rates = scheme.equation, scheme.stiff_rates
    late = equation.horizon * np.full((len(ends), 1), 0.99)
    speed = max(rates.max(), stiffness.fastest_rate(equation, late, ends, rates)) * equation.horizon
    return max(1 / speed, _THINNEST_LAYER) if speed > _FAST else 0.0
