"""The check on random problems with each allowance taken away in turn, on the same paths."""

import math
import multiprocessing
import sys
from typing import Any
from unittest import mock

import numpy as np
import pandas as pd

from benchmarks import honesty, measure
from fbsnns import solver
from fbsnns.checks import allowances, verdict
from fbsnns.checks.estimator import Estimator
from fbsnns.checks.multilevel import Batch, MultilevelSimulator

# The value at which each does nothing. The others are quantiles, or follow from rounding.
NEUTRAL = dict.fromkeys(
    [
        *("EXTRA_SIGMAS", "LEVEL_SLACK", "OTHER_ORDERS", "LAYER_DEVIATION", "LAYER_MEAN"),
        *("NONLINEARITY", "GRADIENT_MISS", "VALUE_TO_GRADIENT", "FAR_STEP"),
        *("GRADIENT_ROUNDING", "CANCELLATION"),
    ],
    0.0,
) | {"NEXT_ORDER": 1e-9, "AGREEMENT": math.inf, "HEDGE_IMPROVES": math.inf}
_EVERY, _DRAWS = 3, 180  # One in so many of the first draws of `honesty`, which hide no feature.
_MOVED = 0.05  # An allowance acts on a run if a bound is this share narrower or wider without it.


def _remembering(simulate: Any) -> Any:
    """The same noise from the same start gives the same batch, so each is simulated once."""
    batches: dict[tuple, Batch] = {}

    def call(
        self: Any, grid: list, start: np.ndarray, change: float, noise: Any, *a: Any, **k: Any
    ) -> Batch:
        key = np.concatenate(grid).tobytes(), start.tobytes(), change, noise.step, repr(k)
        if key not in batches:
            batches[key] = simulate(self, grid, start, change, noise, *a, **k)
        return batches[key]

    return call


def trial(job: tuple[int, int]) -> list[dict[str, Any]]:
    checks: dict[str, verdict.Check] = {}

    def check_start(estimator: Estimator, *arguments: Any) -> verdict.Check:
        remembering = _remembering(MultilevelSimulator.__call__)
        with mock.patch.object(MultilevelSimulator, "__call__", remembering):
            checks["nothing"] = verdict.check_start(estimator, *arguments)
            for name, value in NEUTRAL.items():
                with mock.patch.object(allowances, name, value):
                    checks[name] = verdict.check_start(estimator, *arguments)
        return checks["nothing"]

    with mock.patch.object(solver, "check_start", check_start):
        row = honesty.trial(job, ends=False)
    usual = checks.get("nothing")
    if not (usual and usual.converged):
        return []
    return [
        {
            "without": name,
            "y0": abs(check.value - row["truth"]) / check.error,
            "z0": np.max(np.abs(check.gradient - row["slope"]) / check.gradient_error),
            "moved": max(
                abs(check.error / usual.error - 1),
                np.abs(check.gradient_error / usual.gradient_error - 1).max(),
            ),
        }
        for name, check in checks.items()
    ]


def main(seed: int) -> None:
    jobs = [(seed, n + n // _EVERY % _EVERY) for n in range(0, _DRAWS, _EVERY)]
    with multiprocessing.get_context("spawn").Pool(2, honesty.one_thread) as pool:
        runs = pd.DataFrame(row for rows in pool.imap_unordered(trial, jobs) for row in rows)
    rows = [
        {
            "without": name,
            "runs that it acts on": f"{(part['moved'] > _MOVED).sum()} of {len(part)}",
            "runs outside a bound": (part[["y0", "z0"]].max(axis=1) > 1).sum(),
            "y0 worst, in bounds": part["y0"].max(),
            "z0 worst, in bounds": part["z0"].max(),
        }
        for name, part in runs.groupby("without", sort=False)
    ]
    measure.report("allowances", pd.DataFrame(rows))


if __name__ == "__main__":
    main(int(sys.argv[1]))
