"""References for the dated contracts that have no `exact`, from scrambled Sobol paths."""

from collections.abc import Callable

import numpy as np
from scipy import stats

_POINTS, _SCRAMBLES = 2**18, 16


def _prices(seed: int, sigma: list[float], rho: float, r: float, dates: np.ndarray) -> np.ndarray:
    """Of lognormal assets that start at 1, (paths, dates, assets)."""
    covariance = np.outer(sigma, sigma) * (rho + (1 - rho) * np.eye(len(sigma)))
    sizes, axes = np.linalg.eigh(np.kron(np.minimum.outer(dates, dates), covariance))
    normal = stats.norm.ppf(stats.qmc.Sobol(len(sizes), seed=seed).random(_POINTS) + 2**-32)
    logs = (normal @ (axes * sizes**0.5)[:, ::-1].T).reshape(_POINTS, len(dates), -1)
    return np.exp(logs + np.outer(dates, r - np.square(sigma) / 2))


def discrete_asian(seed: int) -> np.ndarray:
    mean = 100 * _prices(seed, [0.5], 0, 0.05, np.arange(1.0, 6))[..., 0].mean(1)
    forward = 100 * np.exp(0.05 * np.arange(1, 6)).mean()
    return np.exp(-0.25) * ((116.4741 - mean).clip(0) + forward - 116.4741)  # The put is quieter.


def cliquet(seed: int) -> np.ndarray:
    logs = np.log(_prices(seed, [0.25], 0, 0.03, np.arange(1.0, 6))[..., 0])
    return np.exp(-0.15) * np.maximum(np.expm1(np.diff(logs, prepend=0)).clip(0, 0.08).sum(1), 0.16)


def target_redemption(seed: int) -> np.ndarray:
    gains = (1.05 * _prices(seed, [0.2], 0, 0, np.arange(1, 21) * 30 / 365)[..., 0] - 1).clip(0)
    return (gains * (gains.cumsum(1) < 0.5)).sum(1)


def phoenix(seed: int) -> np.ndarray:
    dates = np.arange(1, 5) / 4
    worst = _prices(seed, [0.2, 0.25, 0.3], 0.5, 0.03, dates).min(2)
    called = worst > 1
    repaid = np.column_stack([called[:, :3], np.where(worst[:, 3] > 0.7, 1, worst[:, 3])])
    alive = called.cumsum(1) - called == 0
    return (alive * (0.025 * (worst > 0.8) + repaid)) @ np.exp(-0.03 * dates)


def value(contract: Callable[[int], np.ndarray]) -> tuple[float, float]:
    """With its standard error."""
    means = [contract(seed).mean() for seed in range(_SCRAMBLES)]
    return float(np.mean(means)), float(stats.sem(means))


if __name__ == "__main__":
    for each in (discrete_asian, cliquet, target_redemption, phoenix):
        print(each.__name__, "{:.7g} ± {:.1e}".format(*value(each)))
