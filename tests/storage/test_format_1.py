"""What release 03800aa stored. Never regenerate these fixtures."""

import json
import shutil
import warnings

import keras
import numpy as np
import pytest
import tensorflow as tf

import fbsnns
from fbsnns.storage.checkpoints import Checkpoints
from tests.helpers import FIXTURES, linear, skip_checks, skip_exports, solve
from tests.storage import format_1_calls as calls

RESUMABLE = FIXTURES / "format1" / "resumable"
EXPECTED = json.loads((RESUMABLE / "expected.json").read_text())


@pytest.mark.parametrize("name", ["residual", "regression", "euler"])
def test_format_1_still_opens(name):
    if name == "euler" and tuple(map(int, keras.__version__.split(".")[:2])) < (3, 16):
        pytest.skip("It holds stock layers saved by Keras 3.16, which an older Keras cannot read.")
    folder = FIXTURES / "format1" / name
    expected = json.loads((FIXTURES / "format1" / "expected.json").read_text())[name]
    solution, point = fbsnns.load(folder), (expected["t"], expected["x"])
    assert solution.y0 == expected["y0"] and len(solution.history) >= 10
    assert int(solution.model.optimizer.iterations) == solution.history["step"].iloc[-1]
    np.testing.assert_allclose(solution.value(*point), expected["u"], 1e-5)
    np.testing.assert_allclose(solution.gradient(*point), expected["du"], 1e-4)
    if "control" in expected:
        np.testing.assert_allclose(solution.policy(*point), expected["control"], 1e-4)
    saved = tf.saved_model.load(str(folder / "saved_model"))
    served = saved.signatures["serving_default"](t=[[point[0]]], x=point[1])
    np.testing.assert_allclose(served["u"][0], expected["u"], 1e-5)
    last = Checkpoints(folder, json.loads((folder / "run.json").read_text())).newest()
    assert last.history == solution.history.values.tolist() and last.steps == solution.steps


@pytest.mark.slow
@pytest.mark.parametrize("name", ["smooth", "kinked", "nested", "searched"])
def test_same_call_returns_a_finished_folder_and_warns_where_the_hash_is_blind(name, tmp_path):
    (build, options), expected = calls.CALLS[name], EXPECTED[name]
    folder = shutil.copytree(RESUMABLE / f"{name}-finished", tmp_path / "run")
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        solution = solve(build(), out=folder, **options)
    assert any("misses some edits to generator" in str(w.message) for w in caught) == (
        name == "nested"
    )
    assert solution.y0 == expected["y0"] and not (folder / "checkpoints").exists()
    assert "older check" in repr(solution) and np.isinf(solution.z0_error).all()
    point = expected["t"], expected["x"]
    for each in (solution, fbsnns.load(folder), fbsnns.load(folder, build())):
        np.testing.assert_allclose(each.value(*point), expected["u"], 1e-5)
        np.testing.assert_allclose(each.gradient(*point), expected["du"], 1e-4)
        if "control" in expected:
            np.testing.assert_allclose(each.policy(*point), expected["control"], 1e-4)


def test_load_warns_too_where_the_hash_is_blind():
    with pytest.warns(RuntimeWarning, match="misses some edits to generator"):
        fbsnns.load(RESUMABLE / "nested-finished", calls.nested())


@pytest.mark.slow
def test_another_equation_is_refused(tmp_path):
    folder = shutil.copytree(RESUMABLE / "smooth-finished", tmp_path / "run")
    with pytest.raises(ValueError, match="another problem"):
        solve(calls.nested(), out=folder, **calls.CALLS["smooth"][1])
    edited = linear(terminal=calls.smooth().terminal)  # Only its generator and noise differ.
    with pytest.raises(ValueError, match="not the equation"):
        fbsnns.load(folder, edited)


@pytest.mark.slow
def test_an_unfinished_run_of_the_papers_recipe_resumes_as_it_began(tmp_path, monkeypatch):
    skip_checks(monkeypatch)
    skip_exports(monkeypatch)
    (build, options), history = calls.CALLS["paper"], np.array(EXPECTED["paper"]["history"])
    folder = shutil.copytree(RESUMABLE / "paper-unfinished", tmp_path / "run")
    began = json.loads((folder / "run.json").read_text())["resolved"]
    solution = solve(build(), out=folder, **options)
    recipe = solution.model.recipe
    assert all(getattr(recipe, key) == began[key] for key in set(began) - {"replicas"})
    np.testing.assert_array_equal(solution.history["step"], history[:, 0])
    np.testing.assert_array_equal(solution.history[:2], history[:2])
    # The next epoch has the release's own weights, optimiser state and noise behind it.
    assert solution.history["y0"][2] == pytest.approx(history[2, 2], rel=0.05)
    assert fbsnns.load(folder).y0 == solution.y0
