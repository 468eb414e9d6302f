import os
import subprocess
import sys
import warnings
from pathlib import Path

import keras
import numpy as np
import pytest
import tensorflow as tf
from matplotlib.figure import Figure

import fbsnns
from fbsnns import solver
from fbsnns.analysis.analysis import analyse
from fbsnns.backend.graphs import nodes_of
from fbsnns.checking import given_function
from fbsnns.checks.coverage import Coverage
from fbsnns.checks.estimator import Estimator
from fbsnns.checks.schedule import schedule
from fbsnns.checks.verdict import check_points, unchecked
from fbsnns.storage import checkpoints, runs
from fbsnns.training.guards import snapshot
from fbsnns.value import serving

ROOT = Path(__file__).parent.parent
FIXTURES = ROOT / "tests" / "fixtures"
ENVIRONMENT = {**os.environ, "PYTHONPATH": str(ROOT)}


def total(values):
    return tf.reduce_sum(values, -1, keepdims=True)


def linear(**changes):
    """Its solution is x1 + x2 - 2(T - t)."""
    definition = {
        "x0": [0, 0],
        "horizon": 1,
        "diffusion": 2**0.5,
        "generator": lambda t, x, y, z: total(z**2),
        "terminal": total,
    }
    return fbsnns.Problem(**{**definition, **changes})


def call_option(unit=1.0, clock=1.0, spot=100.0, strike=100.0, volatility=0.2, **changes):
    rate = 0.05 / clock
    return fbsnns.Problem(
        x0=[spot * unit],
        horizon=clock,
        drift=lambda t, x, y, z: rate * x,
        diffusion=lambda t, x, y: volatility / clock**0.5 * x,
        generator=lambda t, x, y, z: rate * y,
        terminal=lambda x: tf.nn.relu(x - strike * unit),
        **changes,
    )


def jumps(rate=1.0, marks=None, size=None):
    return fbsnns.Jumps(
        rate,
        marks or (lambda rng, n: rng.normal(0, 0.1, (n, 1))),
        size or (lambda t, x, mark: x * (tf.exp(mark) - 1)),
    )


class Formula(keras.Model):
    """A closed form in place of a network."""

    def __init__(self, formula, dtype="float32"):
        super().__init__(dtype=dtype)
        self.formula = formula
        self.unused = self.add_weight((), "zeros")

    def call(self, inputs):
        return self.formula(inputs[:, :1], inputs[:, 1:]) + 0 * self.unused


def exact_model(problem, formula, dtype="float64", **options):
    return fbsnns.FBSNN(problem, "paper", network=Formula(formula, dtype), dtype=dtype, **options)


def judge(problem, formula, trusted=False, effort=0.05):
    """The check of a closed form. A `trusted` one is taken to be exact at T and on faces."""
    analysis = analyse(problem.equation)
    u = given_function(analysis, formula, "float64")
    return Estimator(analysis.numerics, u, trusted, 0, effort, xla=False)


def check_point(estimator, t, x):
    return check_points(estimator, np.array([t], float), np.array([x], float))[0]


def schedule_of(grid, start, strata, paths=1, coarse=False):
    rows = np.full(paths, float(start))
    layout = np.arange(paths), np.full(paths, coarse)
    return schedule(grid, rows, strata, 1, 4, np.random.default_rng(0), *layout)


def covers(found, value, gradient, bound, gradient_bound):
    """Whether a check's bounds hold the truth, and are below the given ones."""
    assert abs(found.value - value) <= found.error < bound, found
    assert (np.abs(found.gradient - gradient) <= found.gradient_error).all(), found
    assert found.gradient_error.max() < gradient_bound, found
    return True


def small_network(dtype="float32", seed=0):
    def start(offset):
        return keras.initializers.GlorotUniform(seed + offset)

    return keras.Sequential(
        [
            keras.layers.Dense(16, "tanh", kernel_initializer=start(1), dtype=dtype),
            keras.layers.Dense(1, kernel_initializer=start(2), dtype=dtype),
        ]
    )


def solve(problem, effort, **options):
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Not converged")
        return fbsnns.solve(problem, effort=effort, verbose=0, **options)


def stir(model, size=0.05):
    """Give an untrained model weights that matter, for its last layers start at zero."""
    rng = np.random.default_rng(0)
    for weight in model.u.trainable_variables:
        weight.assign_add(size * rng.normal(size=weight.shape).astype(weight.dtype))
    return model


def solution_of(model):
    """With the model's present weights, and no check."""
    u, history = model.frozen(), checkpoints.table([])
    verdict = unchecked(u, 0.0, u.facts.x0, "The test skips the check.")
    sources = (lambda: model.problem), (lambda: model)
    return fbsnns.Solution(u, verdict, history, 0, Coverage.around_mean(u, np.inf), *sources)


def skip_checks(monkeypatch):
    """For tests of something else. Tracing the check takes as long as tracing the training."""

    def skipped(estimator, *_):
        return unchecked(estimator.u, 0.0, estimator.equation.x0, "The test skips the check.")

    monkeypatch.setattr(solver, "check_start", skipped)
    monkeypatch.setattr(Estimator, "warm_up", lambda self: None)


def skip_training(monkeypatch):
    """For tests of what is stored. One epoch stirs the weights, and counts as all the steps."""

    def fit(model, *, callbacks, until):
        stir(model).progress.variable.assign(until)
        callbacks[0].on_epoch_end(0, {"loss": 1.0, "y0": 0.0})
        callbacks[0].on_train_end()

    monkeypatch.setattr(fbsnns.FBSNN, "fit_quietly", fit)


def contents(folder):
    return {p.relative_to(folder): p.read_bytes() for p in folder.rglob("*") if p.is_file()}


def skip_exports(monkeypatch):
    """For tests that read neither the SavedModel nor the plots, which take seconds to make."""
    monkeypatch.setattr(serving, "export", lambda u, path, *_: path.mkdir())
    monkeypatch.setattr(runs, "_write_reports", lambda *_: None)
    monkeypatch.setattr(Figure, "savefig", lambda self, path, **_: path.touch())


def same_weights(first, second):
    pairs = zip(snapshot(first), snapshot(second), strict=True)
    return all(np.array_equal(a, b) for a, b in pairs)


def nodes_of_a_step(model):
    """Its graph's nodes, those of inner functions too, and the names of these functions."""
    step = tf.function(model.train_step, autograph=False).get_concrete_function(tf.zeros(1))
    graph = step.graph.as_graph_def()
    return list(nodes_of(graph)), {function.signature.name for function in graph.library.function}


def assert_on_the_device(model):
    """No operation of a step calls back into Python, and in a CUDA build each has a GPU kernel."""
    nodes, functions = nodes_of_a_step(model)
    operations = {node.op for node in nodes} - functions
    assert "MatMul" in operations and not any("PyFunc" in op for op in operations)
    if not tf.test.is_built_with_cuda():  # It then registers no GPU kernels to look for.
        return
    kernels = pytest.importorskip("tensorflow.python.framework.kernels")  # It has no public twin.
    for op in operations:
        devices = {k.device_type for k in kernels.get_registered_kernels_for_op(op).kernel}
        assert devices & {"GPU", "DEFAULT"}, op


def python(*arguments, check=True, **options):
    command = [sys.executable, *map(str, arguments)]
    options = {"env": ENVIRONMENT, "timeout": 400, **options}
    result = subprocess.run(command, capture_output=True, text=True, **options)
    assert not check or result.returncode == 0, result.stderr[-3000:]
    return result
