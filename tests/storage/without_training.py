"""Run by test_stored_function.py in a process of its own, which cannot import the training code."""

import json
import sys
from pathlib import Path

for name in ("methods", "training", "solver", "callbacks", "migrations"):
    sys.modules[f"fbsnns.{name}"] = None

import numpy as np  # noqa: E402
import tensorflow as tf  # noqa: E402

import fbsnns  # noqa: E402
from fbsnns.checks import work  # noqa: E402
from fbsnns.cli import main  # noqa: E402

work.OVERTIME = 1  # An untrained network's bounds stay wide, however long the check goes on.
for folder in sorted(Path(sys.argv[1]).glob("*/")):
    expected = json.loads(folder.with_suffix(".json").read_text())
    solution, (t, x), parameters = fbsnns.load(folder), expected["point"], expected["parameters"]
    dtype, outputs = solution.u.dtype, expected["outputs"]
    inputs = {"t": [[t]], "x": [x], **{name: [[value]] for name, value in parameters.items()}}
    serve = tf.saved_model.load(str(folder / "saved_model")).signatures["serving_default"]
    served = serve(**{name: tf.constant(value, dtype) for name, value in inputs.items()})
    found = solution.evaluator.outputs(*solution.evaluator.points(t, x, parameters))
    assert served.pop("reliable").numpy().item(), folder
    assert set(served) == set(found) == set(outputs)
    for name, value in outputs.items():
        for each in (found, served):
            np.testing.assert_allclose(each[name], value, 1e-4, 1e-6, err_msg=f"{folder} {name}")
    if expected["whole"]:
        check = solution.check(0, solution.problem.x0)
        assert np.isfinite(check.value) and check.error_parts, (folder, check)
        np.testing.assert_allclose(solution.paths(2, 2, times=[0]).y, solution.y0, 1e-5, 1e-6)
    print(folder.name)

(table := Path(sys.argv[1], "points.csv")).write_text("t,x1\n0.5,100\n")
assert main(["evaluate", str(Path(sys.argv[1], "note")), str(table)]) == 3  # It is untrained.
