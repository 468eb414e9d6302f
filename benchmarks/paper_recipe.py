"""The paper's recipe: its time a step beside the plain port's, and its early error in Y0."""

import time

import keras
import numpy as np
import pandas as pd

import fbsnns
from benchmarks import measure
from benchmarks.budget import budget_seconds

CLAIMS = (("bsb", 500, 2.3e-3), ("hjb", 100, 7.3e-3))


def run(name: str, steps: int) -> tuple[float, float]:
    """The relative error of Y0, and milliseconds a step after the first ten."""
    problem = fbsnns.problems.get(name)
    model, ends = fbsnns.FBSNN(problem, "paper"), []
    clock = keras.callbacks.LambdaCallback(on_epoch_end=lambda *_: ends.append(time.perf_counter()))
    model.fit(epochs=steps // 10, steps_per_epoch=10, callbacks=[clock], verbose=0)
    y0 = float(model((np.zeros((1, 1)), problem.x0[None]))["u"][0, 0])
    return abs(y0 / measure.true_y0(name, problem) - 1), 1e3 * (ends[-1] - ends[0]) / (steps - 10)


def main() -> None:
    before, rows = budget_seconds(), []
    for name, steps, claim in CLAIMS:
        error, milliseconds = run(name, steps)
        row = {"problem": name, "steps": steps, "y0": error}
        rows.append({**row, "the paper": claim, "ms a step": milliseconds})
    note = f"The plain port on bsb: {before:.0f} ms a step before, {budget_seconds():.0f} ms after."
    measure.report("paper_recipe", pd.DataFrame(rows), note)


if __name__ == "__main__":
    main()
