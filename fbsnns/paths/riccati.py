"""Differential dynamic programming (Jacobson and Mayne, 1970), written in the Hamiltonian.

Around a path, u is taken to be quadratic, with slope λ and curvature P. Backwards in time,

    −λ' = H_x + ...,    −P' = H_xx + H_xz P + P H_zx + P H_zz P.

The last term is taken implicitly, so a step is stable under any terminal weight. A control at its
bound has H_zz = 0, and needs nothing of its own. With many states P is left out, which is the
method of successive approximations.
"""

from typing import NamedTuple

import numpy as np

from fbsnns.paths.shooting import Shooting, Shots

MOST_CURVED = 24  # States. The curvature costs their number cubed.
_DIFFERENCE = 1e-4  # Of the sizes of x and of p along a path.
_SHARES = np.array([1, 0.5, 0.2, 0.06, 0.015, 0.003])  # Of a full step, all tried at once.
_SETTLED = 1e-4  # A path whose cost falls by a smaller share is at its optimum.


class Expansion(NamedTuple):
    """Along n paths of m steps. The last axis of `curvature` and `gain` may have no entries."""

    costate: np.ndarray  # (m + 1, n, d)
    curvature: np.ndarray  # (m + 1, n, d, d)
    change: np.ndarray  # (m, n, d): of each step's costate.
    gain: np.ndarray  # (m, n, d, d)
    feedback: np.ndarray  # (m, n, d, d): the Jacobian of the velocity under that gain.


def _turned(matrices: np.ndarray) -> np.ndarray:
    return matrices.swapaxes(-1, -2)


def _positive(matrices: np.ndarray) -> np.ndarray:
    values, vectors = np.linalg.eigh(_tidy(matrices + _turned(matrices)) / 2)
    return (vectors * values.clip(0)[..., None, :]) @ _turned(vectors)


def _tidy(values: np.ndarray) -> np.ndarray:
    return np.nan_to_num(values, nan=0, posinf=0, neginf=0).clip(-1e100, 1e100)


def _times(matrices: np.ndarray, vectors: np.ndarray) -> np.ndarray:
    return (matrices @ vectors[..., None])[..., 0]


def expand(shoot: Shooting, times: np.ndarray, shots: Shots, weight: float = 1) -> Expansion:
    """The backward pass, with a `weight` on the terminal cost."""
    (m, n, d), lengths = shots.p.shape, np.diff(times)
    width = d if d <= MOST_CURVED else 0
    x, units = (shots.x[1:] + shots.x[:-1]) / 2, np.eye(d)[:width]
    dx = _DIFFERENCE * (np.ptp(shots.x, axis=0).max(0) + 1e-2 * np.abs(x).max((0, 1)) + 1e-6)
    dp = _DIFFERENCE * (np.abs(shots.p).mean((0, 2), keepdims=True) + 1e-6)[..., None]
    still = np.zeros((1 + width, d))
    points = x[:, :, None] + np.vstack([still[:1], units * dx, still[1:]])
    costates = shots.p[:, :, None] + dp * np.vstack([still, units])
    t = np.repeat(times[:-1] + lengths / 2, n * (1 + 2 * width))[:, None]
    flow = shoot.flow(t, points.reshape(-1, d), costates.reshape(-1, d))
    velocity, slope = (_tidy(v.numpy()).reshape(points.shape) for v in (flow.velocity, flow.slope))
    ends = shots.x[-1][:, None] + np.vstack([still[:1], units * dx])
    last = weight * _tidy(shoot.last(ends.reshape(-1, d))[1].numpy()).reshape(ends.shape)
    kept = _tidy(shots.discount[1:] / shots.discount[:-1])[..., None] ** 0.5  # In half a step.
    if not width:
        return _first_order(shots.p, last[:, 0], lengths[:, None, None] * slope[:, :, 0], kept**2)

    def by_state(values: np.ndarray) -> np.ndarray:
        return _turned(values[..., 1 : 1 + d, :] - values[..., :1, :]) / dx

    h_zx, h_xx = by_state(velocity), by_state(slope)
    effort = _positive((velocity[:, :, :1] - velocity[:, :, 1 + d :]) / dp)  # −H_zz
    costate, curvature, rows = last[:, 0], _positive(by_state(last)), []
    final = costate, curvature
    for k in reversed(range(m)):
        h, p = lengths[k], shots.p[k]
        half = units + h / 2 * h_zx[k] @ (units + h / 4 * h_zx[k])
        # Half of the step's drift, all of its control, and then the other half.
        for controlled in (True, False):
            costate = p + _times(_turned(half), kept[k] * costate - p) + h / 2 * slope[k, :, 0]
            curvature = kept[k][..., None] * _turned(half) @ curvature @ half + h / 2 * h_xx[k]
            if controlled:
                curvature = _positive(curvature)
                both = np.concatenate([(costate - p)[..., None], curvature], -1)
                solved = _solved(units + h * curvature @ effort[k], _tidy(both))
                change, curvature = solved[..., 0], solved[..., 1:]
                costate, gain = p + change, curvature @ half
        rows.append((costate, curvature, change, gain, h_zx[k] - effort[k] @ gain))
    costates, curvatures, *rest = (_tidy(np.array(each[::-1])) for each in zip(*rows, strict=True))
    return Expansion(
        np.vstack([costates, final[0][None]]), np.vstack([curvatures, final[1][None]]), *rest
    )


def _solved(matrices: np.ndarray, sides: np.ndarray) -> np.ndarray:
    try:
        return np.linalg.solve(matrices, sides)
    except np.linalg.LinAlgError:  # The curvature has overflowed along some path.
        return np.linalg.pinv(_tidy(matrices)) @ sides


def _first_order(p: np.ndarray, last: np.ndarray, added: np.ndarray, kept: np.ndarray) -> Expansion:
    costates = [last]
    for k in reversed(range(len(p))):
        costates.append(kept[k] * costates[-1] + added[k])
    costate = _tidy(np.array(costates[::-1]))
    nothing = costate[..., None][..., :0]
    return Expansion(
        costate, nothing, (costate[1:] + costate[:-1]) / 2 - p, nothing[1:], nothing[1:]
    )


def improve(
    shoot: Shooting, times: np.ndarray, shots: Shots, rounds: int, weight: float = 1
) -> Shots:
    """Each path at the local optimum that it leads to, or as near as so many rounds get."""
    shots, active = Shots(*map(np.copy, shots)), np.flatnonzero(np.isfinite(shots.cost))
    for _ in range(rounds):
        if not active.size:
            break
        own, count, n = shots.rows(active), len(_SHARES), len(active)
        step = expand(shoot, times, own, weight)
        p = np.concatenate([own.p + share * step.change for share in _SHARES], 1)
        states = own.x[:-1, :, : step.gain.shape[-1]]
        around = np.tile(states, (1, count, 1)), np.tile(step.gain, (1, count, 1, 1))
        tried = shoot(times, own.x[0, 0], p, around)
        best = tried.rows(tried.weighted(weight).reshape(count, n).argmin(0) * n + np.arange(n))
        gained = own.weighted(weight) - best.weighted(weight)
        for part, new in zip(shots, best, strict=True):
            part[:, active[gained > 0]] = new[:, gained > 0]
        active = active[gained > _SETTLED * (np.abs(own.paid[-1]) + weight * np.abs(own.last[0]))]
    return shots
