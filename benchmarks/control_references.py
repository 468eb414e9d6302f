"""References and rivals for hard control, in NumPy. They share no code with the solver."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from scipy import ndimage, sparse, special, stats
from scipy.sparse import linalg

Array = np.ndarray
_GRAVITY = 9.81


def pendulum_on_a_grid(flat: bool, cells: int = 300, steps: int = 250) -> float:
    """Y0 by a semi-Lagrangian scheme with cubic splines, and Strang's splitting for the noise."""
    sigma, most, price = (0.5, 10, 0.01) if flat else (1, 5, 0.1)
    low, cell = np.array([-6.0, -15.0]), np.array([15.0, 30.0]) / cells
    x = low[:, None, None] + cell[:, None, None] * np.indices((cells + 1, cells + 1))

    def away(x: Array, weights: tuple[float, float]) -> Array:
        if flat:
            return 1 - np.exp(-4 * (1 + np.cos(x[0])))
        return weights[0] * (x[0] - np.pi) ** 2 + weights[1] * x[1] ** 2

    def velocity(x: Array, a: Array) -> Array:
        return np.array([x[1], 2 * (a - 0.1 * x[1] - _GRAVITY * np.sin(x[0]))])

    def read(table: Array, x: Array) -> Array:
        at = ((x.T - low) / cell).T
        return ndimage.map_coordinates(table, at, mode="nearest", prefilter=False)

    def diffused(u: Array, time: float) -> Array:
        share = sigma**2 * time / (2 * cell[1] ** 2)
        parts = int(share / 0.15) + 1
        for _ in range(parts):
            u = u + share / parts * ndimage.correlate1d(
                u, np.array([-1, 16, -30, 16, -1]) / 12, mode="nearest"
            )
        return u

    u, a = away(x, (10, 1)), np.zeros(x.shape[1:])
    for step in np.diff(2.5 * np.linspace(0, 1, steps + 1) ** 1.5):
        table = ndimage.spline_filter(diffused(u, step / 2), mode="nearest")

        def cost(a: Array, step: float = step, table: Array = table) -> Array:
            middle = x + step / 2 * velocity(x, a)
            return step * (away(middle, (1, 0.1)) + price * a**2) + read(
                table, x + step * velocity(middle, a)
            )

        # The vertex of a parabola through three actions, and both ends of the range.
        near = 0.05 * most
        left, here, right = (cost(a + side * near) for side in (-1, 0, 1))
        bend = np.maximum(left - 2 * here + right, step * price * near**2)
        tried = [
            (a - near * (right - left) / (2 * bend)).clip(-most, most),
            0 * a - most,
            0 * a + most,
        ]
        costs = np.array([here, *map(cost, tried)])
        a, u = np.choose(costs.argmin(0), [a, *tried]), diffused(costs.min(0), step / 2)
    return float(read(ndimage.spline_filter(u, mode="nearest"), np.zeros((2, 1)))[0])


class System(NamedTuple):
    """The costs are Σ weights (x − target)² and price ‖a‖², with a constant while it runs."""

    velocity: Callable[
        [Array, Array], Array
    ]  # With the states, and the controls, along a first axis.
    x0: Array
    target: Array
    weights: tuple[Array, Array]  # Running, and at T.
    price: float
    constant: float
    most: float
    noise: Array
    horizon: float
    first_action: Array


def _cart(x: Array, a: Array) -> Array:
    sin, cos, spin = np.sin(x[1]), np.cos(x[1]), x[3]
    mass = 1 + 0.01 * sin**2
    turn = -(a[0] * cos + 0.005 * spin**2 * cos * sin + 1.01 * _GRAVITY * sin) / (0.5 * mass)
    return np.array(
        [x[2], spin, (a[0] + 0.01 * sin * (0.5 * spin**2 + _GRAVITY * cos)) / mass, turn]
    )


def _copter(x: Array, a: Array) -> Array:
    (s1, s2, s3), (c1, c2, c3) = np.sin(x[3:6]), np.cos(x[3:6])
    lift = [
        a[0] * (s1 * s3 + c1 * s2 * c3),
        a[0] * (s1 * s2 * c3 - c1 * s3),
        a[0] * c2 * c3 - _GRAVITY,
    ]
    return np.array([*x[6:], *lift, *a[1:]])


_UPRIGHT, _QUIET = np.array([0, 5, 0.15, 0.15]), np.zeros(12)
SYSTEMS = {
    "cart-pole": System(
        _cart,
        np.zeros(4),
        np.array([0, np.pi, 0, 0]),
        (_UPRIGHT, _UPRIGHT),
        0.05,
        0,
        10,
        np.array([0, 0, 0.25, 0.25]),
        1.5,
        np.ones(1),
    ),
    "quadcopter": System(
        _copter,
        np.pad([-1.5] * 3, (0, 9)),
        np.pad([2.0] * 3, (0, 9)),
        (_QUIET, _QUIET + 2500),
        1,
        2,
        np.inf,
        np.pad([0.1] * 6, (6, 0)),
        1,
        np.array([_GRAVITY, 0, 0, 0]),
    ),
}


def _step(system: System, x: Array, a: Array, step: float) -> Array:
    return x + step * system.velocity(x + step / 2 * system.velocity(x, a), a)


def _run(system: System, plan: tuple[Array, Array, Array], noise: Array) -> tuple[Array, ...]:
    """The states, the actions and the costs of the feedback `plan`, on unit noise (steps, d, n)."""
    step, x = system.horizon / len(noise), system.x0[:, None] + 0 * noise[0]
    states, actions, cost = [x], [], system.constant * system.horizon
    for center, action, gain, kick in zip(*plan, noise, strict=False):
        actions.append((action + gain @ (x - center)).clip(-system.most, system.most))
        x = _step(system, x, actions[-1], step) + system.noise[:, None] * step**0.5 * kick
        middle = (x + states[-1]) / 2 - system.target[:, None]
        cost += step * (system.weights[0] @ middle**2 + system.price * (actions[-1] ** 2).sum(0))
        states.append(x)
    return (
        np.array(states),
        np.array(actions),
        cost + system.weights[1] @ (x - system.target[:, None]) ** 2,
    )


def _backward(system: System, x: Array, a: Array, damping: float) -> tuple[Array, Array]:
    """Each step's change of action, and its gain. An action at its bound gets neither."""
    (steps, m), d, step = a.shape, x.shape[1], system.horizon / len(a)
    moves = 1e-6 * np.eye(d + m, d + m + 1)[:, None]
    ends = _step(system, x[:-1].T[..., None] + moves[:d], a.T[..., None] + moves[d:], step)
    jacobians = (ends[..., :-1] - ends[..., -1:]).swapaxes(0, 1) / 1e-6
    slope, bend = 2 * system.weights[1] * (x[-1] - system.target), 2 * np.diag(system.weights[1])
    own = 2 * step * np.append(system.weights[0], [system.price] * m)
    changes, gains = np.zeros((steps, m, 1)), np.zeros((steps, m, d))
    for k in reversed(range(steps)):
        first = own * np.append(x[k] - system.target, a[k]) + slope @ jacobians[k]
        second = np.diag(own) + jacobians[k].T @ bend @ jacobians[k]
        solved = -np.linalg.solve(
            second[d:, d:] + damping * step * np.eye(m),
            np.column_stack([first[d:], second[d:, :d]]),
        )
        change = (a[k] + solved[:, 0]).clip(-system.most, system.most) - a[k]
        changes[k, :, 0], gains[k] = (
            change,
            solved[:, 1:] * (np.abs(a[k] + change) < system.most)[:, None],
        )
        both = np.vstack([np.eye(d), gains[k]])
        slope, bend = (first + second[:, d:] @ change) @ both, both.T @ second @ both
    return changes, gains


def _optimized(system: System, actions: Array) -> tuple[Array, Array, Array]:
    """The states, the actions and the cost of a local optimum without noise."""
    (steps, m, _), d, damping = actions.shape, len(system.x0), 1.0
    still, shares = np.zeros((steps, d, 1)), 0.5 ** np.arange(10)
    x, a, cost = _run(system, (still, actions, np.zeros((steps, m, d))), still)
    for _ in range(100):
        changes, gains = _backward(system, x[..., 0], a[..., 0], damping)
        tried = _run(system, (x, a + changes * shares, gains), still + 0 * shares)
        best = np.nan_to_num(tried[2], nan=np.inf).argmin()
        gained = cost - tried[2][best]
        if gained > 0:
            x, a, cost = (part[..., [best]] for part in tried)
        damping *= 0.3 if gained > 0 else 10
        if 0 <= gained < 1e-6 * cost and damping < 1e-2 or damping > 1e6:
            break
    return x, a, cost


def ilqr(name: str, steps: int = 300, paths: int = 20_000) -> tuple[float, float, float]:
    """The cost of iLQR's plan without noise, and of its gains under noise, with its error.

    The terminal weight is raised by degrees, for at once it leads the quadcopter astray.
    """
    system = SYSTEMS[name]
    a = np.tile(system.first_action[:, None], (steps, 1, 1))
    for share in (1e-3, 1e-2, 0.1, 1):
        weights = system.weights[0], share * system.weights[1]
        x, a, cost = _optimized(system._replace(weights=weights), a)
    gains = _backward(system, x[..., 0], a[..., 0], 0)[1]
    noise = np.random.default_rng(0).standard_normal((steps, len(system.x0), paths // 2), "float32")
    costs = sum(_run(system, (x, a, gains), side * noise)[2] for side in (1, -1)) / 2
    return float(cost[0]), float(np.mean(costs)), float(stats.sem(costs))


def quadratic_waves() -> float:
    """ln E exp(5g) / 5, by Cole and Hopf's transform, on scrambled Sobol points."""
    normal = stats.norm.ppf(stats.qmc.Sobol(3, seed=0).random(2**22) + 2**-32)
    payoffs = 3 * np.sin(np.exp(normal - 0.5).sum(1)) ** 2
    return float(special.logsumexp(5 * payoffs) - np.log(len(payoffs))) / 5


def saving(cells: int = 600, levels: int = 61) -> float:
    """Y0 by upwind differences and policy iteration, as Achdou and others solve Huggett's model."""
    wealth, z = np.meshgrid(np.linspace(0, 6, cells + 1), np.linspace(-1, 1, levels), indexing="ij")
    dw, dz, income = 6 / cells, 2 / (levels - 1), np.exp(z) + 0.03 * wealth
    up, down = ((0.02 / dz**2 - side * 0.25 * z / dz) * (side * z < 1) for side in (1, -1))
    u = 1 / (0.05 * income)
    for _ in range(60):
        best = np.maximum(-np.diff(u, axis=0) / dw, 1e-6) ** -0.5
        saved = np.pad((income[:-1] - best).clip(0), ((0, 1), (0, 0)))
        spent = np.pad((best - income[1:]).clip(0), ((1, 0), (0, 0))).clip(0, 5 * wealth) * (
            saved == 0
        )
        rates = {levels: saved / dw, -levels: spent / dw, 1: up, -1: down}
        bands = [-np.roll(rate.ravel(), k) for k, rate in rates.items()]
        diagonal = 0.05 + sum(rates.values()).ravel()  # type: ignore[union-attr]
        matrix = sparse.dia_array(([diagonal, *bands], [0, *rates]), (u.size, u.size))
        before, u = (
            u,
            linalg.spsolve(matrix.tocsc(), 1 / (income - saved + spent).ravel()).reshape(u.shape),
        )
        if np.abs(u - before).max() < 1e-9:
            break
    return float(u[cells // 6, levels // 2])


if __name__ == "__main__":
    print("quadratic-waves", quadratic_waves())
    print("saving", 2 * saving(2400, 121) - saving(1200, 121))  # Upwinding has order 1.
    for each in SYSTEMS:
        print(each, "{:.6g} without noise, {:.6g} ± {:.2g} with it".format(*ilqr(each)))
    for flat_one in (False, True):
        print(
            "flat-pendulum" if flat_one else "pendulum",
            pendulum_on_a_grid(flat_one),
            pendulum_on_a_grid(flat_one, 450, 375),
        )
