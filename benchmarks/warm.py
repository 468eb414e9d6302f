"""A warm start after the market has moved, beside a cold solve. Each has a fresh process."""

import multiprocessing
import tempfile
import time
from typing import Any

import numpy as np
import pandas as pd
import tensorflow as tf

import fbsnns
from benchmarks import measure

CONTRACTS = {"American put": (1, "american"), "basket call": (20, None), "best-of call": (30, None)}


def contract(name: str, moved: bool) -> fbsnns.Problem:
    """Moved, the spots are 3% higher, the volatilities a tenth, and three days have passed."""
    (dim, exercise), spot, louder = CONTRACTS[name], 100 + 3 * moved, 1 + 0.1 * moved
    volatilities = louder * np.linspace(0.2, 0.3, dim)
    side, reduce = -1 if exercise else 1, tf.reduce_max if "best" in name else tf.reduce_mean
    return fbsnns.Problem(
        x0=np.full(dim, spot),
        horizon=1 - 3 * moved / 365,
        drift=lambda t, x, y, z: 0.05 * x,
        diffusion=lambda t, x, y: volatilities * x,
        generator=lambda t, x, y, z: 0.05 * y,
        terminal=lambda x: tf.nn.relu(side * (reduce(x, -1) - 100)),
        exercise=exercise,
    )


def timed(name: str, moved: bool, options: dict[str, Any]) -> dict[str, Any]:
    start = time.perf_counter()
    with measure.epoch_ends() as ends:
        solution = fbsnns.solve(contract(name, moved), verbose=0, **options)
    end = time.perf_counter()
    return {
        "seconds": end - start,
        "of which": f"{ends[0] - start:.1f}, {ends[-1] - ends[0]:.1f}, {end - ends[-1]:.1f}",
        "steps": solution.model.progress.count,
        "y0": f"{solution.y0:.7g}",
        "bound": solution.y0_error / solution.y0,
    }


def main() -> None:
    rows = []
    with multiprocessing.get_context("spawn").Pool(1, maxtasksperchild=1) as pool:
        for name in CONTRACTS:
            with tempfile.TemporaryDirectory() as folder:
                pool.apply(timed, (name, False, {"out": folder}))
                for label, options in (("cold", {}), ("warm", {"start": folder})):
                    row = pool.apply(timed, (name, True, options))
                    rows.append({"contract": name, "start": label, **row})
    measure.report("warm", pd.DataFrame(rows), "The parts are the start, the steps and the check.")


if __name__ == "__main__":
    main()
