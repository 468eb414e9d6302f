"""`analyse`: one look at an equation before training, kept as one frozen record."""

import dataclasses
import math
from concurrent.futures import ThreadPoolExecutor

import numpy as np

from fbsnns.analysis import curvature, feller, pilot, scales, stiffness, timing
from fbsnns.analysis.payoff import Payoff, classify
from fbsnns.analysis.scales import Scales
from fbsnns.analysis.scan import Scan, scan
from fbsnns.analysis.timing import TimeFeatures
from fbsnns.backend.precision import strict_arithmetic
from fbsnns.equation.equation import Equation
from fbsnns.equation.event import Pilot
from fbsnns.equation.wrapper import ContractFeatures
from fbsnns.paths.grid import TimeGrid
from fbsnns.paths.residuals import Hutchinson
from fbsnns.paths.scheme import Scheme

MAX_REFINEMENT = 32  # Past it a step of training is too slow, and the check reports what is left.
_STABLE = 0.5  # The most that a rate times a step may be, well inside the explicit step's limit.
_FAST = 6.0  # In rates times the horizon. Above it, u changes mostly just before T.
_THINNEST_LAYER = 1e-5  # Of the horizon. float32 has about a hundred times within it.
_FEW_POINTS, _MORE_POINTS = 16, 128  # At which Jacobians and Hessians are taken, which is dear.


@dataclasses.dataclass(frozen=True, eq=False)
class Analysis:
    scheme: Scheme
    scan: Scan | None
    grid: TimeGrid
    time_features: TimeFeatures
    scales: Scales
    payoff: Payoff
    degenerate: bool  # Whether the noise vanishes or jumps somewhere in x.
    discontinuous: bool  # Whether it jumps.
    hutchinson: Hutchinson
    features: ContractFeatures

    @property
    def equation(self) -> Equation:
        return self.scheme.equation

    @property
    def stiffness(self) -> float:
        """The fastest rate at which a state reverts, times the horizon."""
        return float(self.scheme.stiff_rates.max() * self.equation.horizon)

    @property
    def takes_residual(self) -> bool:
        """Whether nothing but the payoff stands in the way of a residual."""
        return not self.features.roughness

    def grid_for(self, layer: float) -> TimeGrid:
        """The grid for a form of u that stretches this share of the horizon before T."""
        return timing.time_grid(self.equation, self.scan, layer)


def analyse(equation: Equation) -> Analysis:
    """The same for every seed, type and replica, so that they share one scaling."""

    def quietly() -> Analysis:
        with strict_arithmetic(), np.errstate(all="ignore"):  # Training names a NaN's cause.
            return _analyse(equation)

    # A new thread is outside any trace, tape or strategy that the caller is in.
    with ThreadPoolExecutor(1) as thread:
        return thread.submit(quietly).result()


def choose_scheme(equation: Equation) -> Scheme:
    """Stable steps for an equation. It is the first part of the analysis, and needs no paths."""
    rates, variation = stiffness.own_rates(equation)
    t, x = equation.probe("t", "x").values()
    x = equation.x0 + (x - equation.x0) / equation.dim**0.5
    events = tuple(event.prepared(equation) for event in equation.events)
    other = max(
        variation,
        stiffness.fastest_rate(equation, t, x, rates),
        *(event.fastest_rate for event in events),
    )
    needed = math.ceil(other * equation.horizon / _STABLE / pilot.STEPS)
    refinement = int(np.clip(needed, 1, MAX_REFINEMENT))
    return Scheme(equation, events, rates, other, refinement, feller.find(equation))


def _analyse(equation: Equation) -> Analysis:
    scheme, scanned = choose_scheme(equation), scan(equation)
    paths, wide = pilot.simulate_pilot(scheme, timing.time_grid(equation, scanned, 0))
    x = paths.x.numpy()
    x_scale = scales.location(x, equation.x0)[1]
    layer = _terminal_layer(scheme, x[-1, :_FEW_POINTS])
    seen = Pilot(paths.t.numpy(), x, x_scale)
    features = sum((event.measure(equation, seen) for event in scheme.events), ContractFeatures())
    payoff = classify(equation, x, wide[np.isfinite(wide).all(1)], x_scale)
    axes = curvature.state_axes(equation, x[-1, :_MORE_POINTS], x_scale) if payoff.smooth else None
    discontinuous = feller.noise_jumps(equation)
    return Analysis(
        scheme,
        scanned,
        timing.time_grid(equation, scanned, layer),
        timing.time_features(equation.horizon, scanned, layer),
        scales.measure(equation, paths, wide, features.gap, axes),
        payoff,
        discontinuous or feller.noise_vanishes(scheme, paths, x_scale),
        discontinuous,
        Hutchinson(curvature.noise_axes(equation, payoff, x[-1, :_FEW_POINTS]), payoff.pooled),
        features,
    )


def _terminal_layer(scheme: Scheme, ends: np.ndarray) -> float:
    """The share of the horizon before T in which u changes most, or 0 if it changes throughout."""
    equation, rates = scheme.equation, scheme.stiff_rates
    late = equation.horizon * np.full((len(ends), 1), 0.99)
    speed = max(rates.max(), stiffness.fastest_rate(equation, late, ends, rates)) * equation.horizon
    return max(1 / speed, _THINNEST_LAYER) if speed > _FAST else 0.0
