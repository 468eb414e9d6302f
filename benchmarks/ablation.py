"""The uneven twins with each ingredient of the residual method taken away in turn.

Ingredients are patched out here, so that the package needs no switch for them.
"""

import dataclasses
import multiprocessing
import sys
from collections.abc import Callable
from typing import Any
from unittest import mock

import pandas as pd
import tensorflow as tf

from benchmarks import measure
from fbsnns.methods import ansatz, base, optimizers, residual
from fbsnns.paths import residuals
from fbsnns.paths.linearization import NATURAL
from fbsnns.training import building

TWINS = ("bsb-uneven", "hjb-uneven")


def _altered(owner: Any, name: str, change: Callable[[Any], Any]) -> Any:
    """A patch that passes a function's result through `change`."""
    original = getattr(owner, name)
    return mock.patch.object(owner, name, lambda *arguments: change(original(*arguments)))


def _unclipped(rate: Any, global_clipnorm: float, **options: Any) -> optimizers.SOAP:
    return optimizers.SOAP(rate, **options)


WITHOUT = {
    "nothing": mock.patch.dict({}),
    "SOAP's rotations, which leaves Adam": mock.patch.object(optimizers, "_MAX_SIDE", 0),
    "the product of two residuals": _altered(residual, "residuals", lambda pair: pair[:1] * 2),
    "the control variate": _altered(
        residuals, "curvature_along_gradient", lambda pair: [0 * part for part in pair]
    ),
    "the input g(x)": _altered(
        building,
        "analyse",
        lambda seen: dataclasses.replace(
            seen, scales=dataclasses.replace(seen.scales, g_scale=1e30)
        ),
    ),
    "the inputs x²": _altered(ansatz.Ansatz, "features", lambda x: [x[0], 0 * x[1]]),
    "gradient clipping": mock.patch.object(base, "SOAP", _unclipped),
    "less weight on far points": mock.patch.object(residual, "_FAR", 1e30),
    "steered paths": _altered(
        residual, "mixed_changes", lambda change: tf.minimum(change, NATURAL)
    ),
}


def error(ingredient: str, name: str) -> float:
    with WITHOUT[ingredient]:
        l2 = measure.measure(name, {}, alone=False)["l2"]
    print(f"{name} without {ingredient}: {l2:.1e}", file=sys.stderr)
    return l2


if __name__ == "__main__":
    jobs = [(ingredient, name) for ingredient in WITHOUT for name in TWINS]
    with multiprocessing.get_context("spawn").Pool(2, maxtasksperchild=1) as pool:
        errors = dict(zip(jobs, pool.starmap(error, jobs, chunksize=1), strict=True))
    rows = [{"without": key, **{name: errors[key, name] for name in TWINS}} for key in WITHOUT]
    measure.report("ablation", pd.DataFrame(rows), "Each figure is the L2 error of seed 0.")
