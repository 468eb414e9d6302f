"""References for the dated contracts that have no `exact`, from Sobol paths or on a grid."""

from collections.abc import Callable

import numpy as np
from scipy import stats

_POINTS, _SCRAMBLES = 2**18, 16


def prices(seed: int, sigma: list[float], rho: float, r: float, dates: np.ndarray) -> np.ndarray:
    """Of lognormal assets that start at 1, (paths, dates, assets)."""
    covariance = np.outer(sigma, sigma) * (rho + (1 - rho) * np.eye(len(sigma)))
    sizes, axes = np.linalg.eigh(np.kron(np.minimum.outer(dates, dates), covariance))
    normal = stats.norm.ppf(stats.qmc.Sobol(len(sizes), seed=seed).random(_POINTS) + 2**-32)
    logs = (normal @ (axes * sizes**0.5)[:, ::-1].T).reshape(_POINTS, len(dates), -1)
    return np.exp(logs + np.outer(dates, r - np.square(sigma) / 2))


def discrete_asian(seed: int) -> np.ndarray:
    mean = 100 * prices(seed, [0.5], 0, 0.05, np.arange(1.0, 6))[..., 0].mean(1)
    forward = 100 * np.exp(0.05 * np.arange(1, 6)).mean()
    return np.exp(-0.25) * ((116.4741 - mean).clip(0) + forward - 116.4741)  # The put is quieter.


def cliquet(seed: int) -> np.ndarray:
    logs = np.log(prices(seed, [0.25], 0, 0.03, np.arange(1.0, 6))[..., 0])
    return np.exp(-0.15) * np.maximum(np.expm1(np.diff(logs, prepend=0)).clip(0, 0.08).sum(1), 0.16)


def target_redemption(seed: int) -> np.ndarray:
    gains = (1.05 * prices(seed, [0.2], 0, 0, np.arange(1, 21) * 30 / 365)[..., 0] - 1).clip(0)
    return (gains * (gains.cumsum(1) < 0.5)).sum(1)


def phoenix(seed: int) -> np.ndarray:
    dates = np.arange(1, 5) / 4
    worst = prices(seed, [0.2, 0.25, 0.3], 0.5, 0.03, dates).min(2)
    called = worst > 1
    repaid = np.column_stack([called[:, :3], np.where(worst[:, 3] > 0.7, 1, worst[:, 3])])
    alive = called.cumsum(1) - called == 0
    return (alive * (0.025 * (worst > 0.8) + repaid)) @ np.exp(-0.03 * dates)


def swing(rights: int, dates: int = 50) -> float:
    """By the trapezoidal rule on a grid of log prices, whose middle is the start."""
    logs = np.linspace(-5, 5, 4001)
    chances = stats.norm.pdf(logs, 0.1 * logs[:, None], 0.5) * (logs[1] - logs[0])
    values = np.zeros((len(logs), rights + 1))
    for _ in range(dates + 1):
        values = chances @ values
        values[:, 1:] = np.maximum(values[:, 1:], np.expm1(logs).clip(0)[:, None] + values[:, :-1])
    return float(values[len(logs) // 2, -1])


def gas_store(dates: int = 12) -> float:
    """In the same way, with a column for each number of units in the store."""
    logs, kept = np.linspace(-2, 2, 4001), np.exp(-4 / dates)
    chances = stats.norm.pdf(logs, kept * logs[:, None], 0.6 * ((1 - kept**2) / 8) ** 0.5)
    values = np.zeros((len(logs), 5))
    for t in np.arange(dates)[::-1] / dates:
        values = chances @ values * (logs[1] - logs[0])
        price = 20 * np.exp(logs + 0.2 * np.cos(2 * np.pi * t))[:, None]
        values[:, 1:] = np.maximum(values[:, 1:], values[:, :-1] + price)
        values[:, :-1] = np.maximum(values[:, :-1], values[:, 1:] - price)
    return float(values[len(logs) // 2, 2])


def annuity() -> float:
    """On a grid of accounts from 0, with a row for each guarantee that can be left."""
    accounts, normal = 10 * np.sinh(np.linspace(0, 11, 4401)), np.linspace(-7, 7, 1401)
    weights, later = stats.norm.pdf(normal) / 100, accounts[:, None] * np.exp(0.02 + 0.2 * normal)
    values = np.maximum(accounts, 10 * np.arange(11)[:, None])
    for year in range(9, -1, -1):
        values = np.array([np.interp(later, accounts, row) @ weights for row in values])
        if year:
            less = [10 + np.interp(accounts - 10, accounts, row) for row in values[:-1]]
            values[1:] = np.maximum(values[1:], less)
            values = np.maximum(values, 0.95 * accounts)
    return float(np.interp(100, accounts, values[-1]))


def worst_cliquet(low: float, high: float, cells: int = 16) -> float:
    """By explicit differences in a year's log return, for each of a grid of sums."""
    width = np.log(1.08) / cells  # Both of the clip's kinks are nodes.
    reach = round(1.2 / width)
    gains = np.expm1(width * np.arange(-reach, reach + 1)).clip(0, 0.08)
    sums, steps = np.linspace(0, 0.4, 5 * cells + 1), int(1.1 * (high / width) ** 2)
    later = np.maximum(sums, 0.16)
    for year in range(4, -1, -1):
        sums, known = sums[: year * cells + 1], sums
        u = np.interp(sums[:, None] + gains, known, later)
        for _ in range(steps):
            slope = (u[:, 2:] - u[:, :-2]) / (2 * width)
            bend = (np.diff(u, 2) / width**2 - slope) / 2
            u[:, 1:-1] += (np.where(bend > 0, low**2, high**2) * bend + 0.03 * slope) / steps
        later = np.exp(-0.03) * u[:, reach]
    return float(later[0])


def value(contract: Callable[[int], np.ndarray]) -> tuple[float, float]:
    """With its standard error."""
    means = [contract(seed).mean() for seed in range(_SCRAMBLES)]
    return float(np.mean(means)), float(stats.sem(means))


if __name__ == "__main__":
    for each in (discrete_asian, cliquet, target_redemption, phoenix):
        print(each.__name__, "{:.7g} ± {:.1e}".format(*value(each)))
    for rights in (3, 10):
        print(f"swing with {rights} rights {swing(rights):.7g}")
    print(f"gas store {gas_store():.7g}, annuity {annuity():.7g}")
    print(f"cliquet at its worst {worst_cliquet(0.22, 0.27):.5g}")
