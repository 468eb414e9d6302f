"""The paper's recipe: its time a step beside the plain port's, and its early error in Y0."""

import time

import keras
import numpy as np

import fbsnns
from benchmarks import cases
from benchmarks.rivals import port
from benchmarks.run import Job, Record


def train(problem: fbsnns.Problem, steps: int, seed: int = 0) -> list[tuple[float, float]]:
    """(seconds, Y0) after every ten of the whole schedule's first steps, tracing included."""
    start, model, curve = time.perf_counter(), fbsnns.FBSNN(problem, "paper", seed=seed), []

    def record(*_: object) -> None:
        y0 = float(model((np.zeros((1, 1)), problem.x0[None]))["u"][0, 0])
        curve.append((time.perf_counter() - start, y0))

    clock = keras.callbacks.LambdaCallback(on_epoch_end=record)
    model.fit(epochs=steps // 10, steps_per_epoch=10, callbacks=[clock], verbose=0)
    return curve


def early(job: Job) -> Record:
    problem, steps = cases.problem(job.case.name), job.case.options["steps"]
    (first, _), *_, (last, y0) = train(problem, steps, job.seed)
    return {
        "method": "paper",
        "value": y0,
        "y0": abs(y0 / cases.true_y0(job.case.name, problem) - 1),
        "ms a step": 1e3 * (last - first) / (steps - 10),
    }


def budget(job: Job) -> Record:
    """The time of 1,000 steps of the plain port, which is also its milliseconds a step."""
    seconds = port.budget_seconds()
    return {"method": "plain port", "seconds": seconds, "ms a step": seconds}
