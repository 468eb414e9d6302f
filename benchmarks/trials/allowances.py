"""The check on a random problem with each allowance taken away in turn, on the same paths."""

import math
from typing import Any
from unittest import mock

import numpy as np

from benchmarks.run import Job, Record
from benchmarks.trials import draws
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


def measure(job: Job) -> Record:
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
        draw, solution, row = draws.solved(job)
    usual, (truth, slope) = checks.get("nothing"), draws.true_start(draw, solution)
    if not (usual and usual.converged):
        return row | {"without": []}
    without = [
        {
            "without": name,
            "y0": abs(check.value - truth) / check.error,
            "z0": np.max(np.abs(check.gradient - slope) / check.gradient_error),
            "moved": max(
                abs(check.error / usual.error - 1),
                np.abs(check.gradient_error / usual.gradient_error - 1).max(),
            ),
        }
        for name, check in checks.items()
    ]
    return row | {"without": without}
