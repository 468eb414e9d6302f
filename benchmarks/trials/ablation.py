"""A solve with one ingredient of training on the residual taken away, and with no check.

Ingredients are patched out here, so that the package needs no switch for them.
"""

import dataclasses
from collections.abc import Callable
from typing import Any
from unittest import mock

import tensorflow as tf

from benchmarks import cases
from benchmarks.run import Job, Record
from benchmarks.trials import errors, solve
from fbsnns import solver
from fbsnns.checks.estimator import Estimator
from fbsnns.checks.verdict import Check, unchecked
from fbsnns.methods import ansatz, collocation, gauss_newton, residual
from fbsnns.paths import stencil
from fbsnns.paths.linearization import NATURAL
from fbsnns.training import building


def _altered(owner: Any, name: str, change: Callable[[Any], Any]) -> Any:
    """A patch that passes a function's result through `change`."""
    original = getattr(owner, name)
    return mock.patch.object(owner, name, lambda *arguments: change(original(*arguments)))


def _no_check(estimator: Estimator, *_: Any) -> Check:
    return unchecked(estimator.u, 0.0, estimator.equation.x0, "The check is left out.")


WITHOUT = {
    "nothing": mock.patch.dict({}),
    "Gauss-Newton steps, which leaves SOAP": _altered(residual, "takes_stencil", lambda _: False),
    "momentum": mock.patch.object(gauss_newton, "_MOMENTUM", 0.0),
    "less weight on large residuals": mock.patch.object(gauss_newton, "_OUTLIER", 1e30),
    "independent estimates": mock.patch.multiple(collocation, _MIXING=1.0, _MIXED=1e30),
    "the early penalty on noise": mock.patch.object(collocation, "_MIXING", 0.0),
    "the control variate": _altered(stencil, "leading_noise", lambda q: 0 * q),
    "the input g(x)": _altered(
        building,
        "analyse",
        lambda seen: dataclasses.replace(
            seen, scales=dataclasses.replace(seen.scales, g_scale=1e30)
        ),
    ),
    "the inputs x²": _altered(ansatz.Ansatz, "features", lambda x: [x[0], 0 * x[1]]),
    "less weight on far points": mock.patch.object(collocation, "_FAR", 1e30),
    "steered paths": _altered(
        collocation, "mixed_changes", lambda change: tf.minimum(change, NATURAL)
    ),
}


def measure(job: Job) -> Record:
    problem, without = cases.problem(job.case.name), job.case.options["without"]
    idle = mock.patch.object(Estimator, "warm_up", lambda _: None)
    with WITHOUT[without], mock.patch.object(solver, "check_start", _no_check), idle:
        solution, row = solve.timed(problem, seed=job.seed)
    return {
        "problem": job.case.name,
        "without": without,
        **row,
        **errors.field_errors(solution, problem),
    }
