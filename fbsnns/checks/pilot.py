"""A first batch from the points that are checked, which shows how to sample them."""

from typing import NamedTuple

import numpy as np
import tensorflow as tf

from fbsnns.checks.defects import DYNKIN
from fbsnns.checks.driver import Driver
from fbsnns.checks.importance import Targets
from fbsnns.checks.sample import Sampler
from fbsnns.checks.schedule import Schedule
from fbsnns.equation import audit

_WILD = 3.0  # The factor on the noise of the paths that seek rare events.
_FEW_VALUES = 32  # A state that takes no more than these is discrete.
_STILL = 1e-9  # A state whose deviation is below this share of its size does not move.


class Pilot(NamedTuple):
    deviation: np.ndarray  # (m, d): about how far each state moves from each start by T.
    discrete: np.ndarray  # (d,): whether a state takes so few values that u has no slope in it.
    # (d,): whether only dated events move a state. The PDE does not read u's slope in it, and no
    # noise smooths its kinks, on which a capped sum may sit.
    recorded: np.ndarray


def pilot(sampler: Sampler, t: np.ndarray, x: np.ndarray) -> Pilot:
    """It also aims the sampler's importance sampling. One path in four has the true noise."""
    equation, driver = sampler.equation, sampler.driver()
    owner, plain = np.arange(sampler.rows) // 4 % len(t), np.arange(sampler.rows) % 4 == 0
    driver.volatility = np.where(plain, 1, _WILD)[:, None]
    steps = sampler.schedule(t[owner], driver)
    batch = sampler.simulate(steps, x[owner], driver)
    outcome, visits = batch.outcome, batch.visits()
    audit.at_the_end(equation, outcome.end[plain])

    y = sampler.simulate.read.value(t[:, None], x)[owner, 0]
    scores = outcome.earned - y, outcome.sums[:, DYNKIN] - y, np.minimum(outcome.alive, 1)
    motion = _motion(sampler, steps, x[owner], driver, outcome.decisive)
    rate = float(sampler.numerics.scheme.stiff_rates.max())
    sampler.targets = Targets.of(motion, outcome.decisive, scores, rate)

    seen = visits.points.x[visits.presence > 0]
    counts = 1 + (np.diff(np.sort(seen, 0), axis=0) > 0).sum(0)
    # States that differ only because their starts do are not discrete.
    moved = (visits.points.x != x[owner]).any(0)
    discrete = moved & (counts > 1) & (counts <= min(_FEW_VALUES, len(seen) / 4))
    left = np.ones_like(t) if equation.endless else 1 - t / equation.horizon
    # In a transient, u changes over the distance that the noise covers in that time.
    roots = np.sqrt(left * (sampler.numerics.grid.transient or 1))[:, None]
    ends = [
        (each - x[owner])[plain] / np.sqrt(left[owner, None][plain])
        for each in (outcome.end, visits.points.x)
    ]
    weights = np.where(outcome.alive > 0, outcome.alive, 1) if equation.is_nonlocal else None
    spread = np.fmax(*(_deviation(each, weights, plain) for each in ends))
    scale, family = sampler.u.facts.x_scale + 0 * x, equation.parameters
    # A parameter that keeps its sign is moved by a share of itself, where that is less.
    signed = np.pad(np.multiply(family.low, family.high) > 0, (equation.states, 0))
    scale = np.where(signed, np.minimum(scale, np.abs(x)), scale)
    moves = (spread > _STILL * np.maximum(np.abs(x), scale)) & (not equation.endless)
    at = [tf.constant(part) for part in visits.points[:4]]
    sigma = equation.diffusion(*at[:3])
    flows = (sigma.row_product(sigma) + tf.abs(equation.drift(*at)) + 0 * at[1] > 0).numpy().any(0)
    recorded = moved & ~flows & (not equation.is_nonlocal)
    return Pilot(np.where(moves, spread * roots, scale), discrete, recorded)


def _deviation(values: np.ndarray, weights: np.ndarray | None, rows: np.ndarray) -> np.ndarray:
    """Rare jumps were made frequent, which the `weights` undo."""
    known = np.ma.masked_invalid(values)
    weights = None if weights is None else weights[rows]
    centred = known - np.ma.average(known, 0, weights)
    return np.sqrt(np.ma.filled(np.ma.average(centred**2, 0, weights), 0))


def _motion(
    sampler: Sampler, steps: Schedule, x: np.ndarray, driver: Driver, until: np.ndarray
) -> np.ndarray:
    """Each path's Brownian motion (n, k) by a time, in units of its own standard deviation."""
    roots = np.sqrt(steps.end - steps.t) * (steps.end <= until)
    motions = sampler.equation.diffusion.motions
    total = sum(
        np.einsum("sn,snk->nk", roots[cut], driver.normals(cut.start, len(roots[cut]), motions))
        for cut in sampler.simulate.walk.cuts(steps, x)
    )
    return np.nan_to_num(total / np.linalg.norm(roots, axis=0)[:, None])
