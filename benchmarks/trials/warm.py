"""A solve after the market has moved: cold, or from the run of before the move."""

import multiprocessing
import tempfile

import numpy as np
import tensorflow as tf

import fbsnns
from benchmarks.run import Job, Record
from benchmarks.trials import solve

CONTRACTS = {"american-put": (1, "american"), "basket-call": (20, None), "best-of-call": (30, None)}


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


def _before_the_move(name: str, folder: str) -> None:
    fbsnns.solve(contract(name, False), out=folder, verbose=0)


def measure(job: Job) -> Record:
    warm = job.case.options["start"] == "warm"
    with tempfile.TemporaryDirectory() as folder:
        if warm:  # In a process of its own, whose traces the timed solve cannot inherit.
            with multiprocessing.get_context("spawn").Pool(1) as pool:
                pool.apply(_before_the_move, (job.case.name, folder))
        start = folder if warm else None
        solution, row = solve.timed(contract(job.case.name, True), seed=job.seed, start=start)
    return row | {"value": solution.y0, "bound": solution.y0_error / solution.y0}
