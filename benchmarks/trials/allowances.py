"""The check on a random problem with each allowance taken away in turn, on the same noise."""

from typing import Any
from unittest import mock

import numpy as np

from benchmarks.run import Job, Record
from benchmarks.trials import draws
from fbsnns import solver
from fbsnns.checks import allowances, verdict
from fbsnns.checks.estimator import Estimator

# Each does nothing at zero. The others are quantiles, or act only on control problems.
NEUTRAL = "HEAVY_TAIL", "SLOWER_ORDER", "NONLINEARITY", "VALUE_TO_GRADIENT", "GRADIENT_ROUNDING"


def measure(job: Job) -> Record:
    checks: dict[str, verdict.Check] = {}

    def check_start(estimator: Estimator, *arguments: Any) -> verdict.Check:
        checks["nothing"] = verdict.check_start(estimator, *arguments)
        for name in NEUTRAL:
            with mock.patch.object(allowances, name, 0.0):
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
