"""A stored run holds u and its equation, and depends on none of the code that trained it."""

import base64
import hashlib
import json
import shutil

import keras
import numpy as np
import pytest
import tensorflow as tf

import fbsnns
from fbsnns.analysis import lifetime
from fbsnns.backend import archives
from fbsnns.backend.derivatives import Jet
from fbsnns.equation.identity import fingerprint
from fbsnns.methods import METHODS
from fbsnns.storage import equations
from tests.helpers import (
    FIXTURES,
    ROOT,
    contents,
    linear,
    python,
    skip_checks,
    skip_exports,
    skip_training,
    solution_of,
    solve,
    stir,
    total,
)
from tests.storage.kinds import KINDS, queue


@pytest.mark.slow
def test_a_run_of_each_kind_is_evaluated_checked_and_served_without_the_training_code(
    tmp_path, monkeypatch
):
    skip_checks(monkeypatch)
    skip_training(monkeypatch)
    monkeypatch.setattr("fbsnns.storage.runs._write_reports", lambda *_: None)
    for name, (build, options) in KINDS.items():
        options = {key: value() if callable(value) else value for key, value in options.items()}
        problem = build()
        solution = solve(problem, 1e-3, out=tmp_path / name, **options)
        model, t, x = solution.model, 0.5, (problem.x0 * 1.02 + 0.1).tolist()
        if name == "tube":  # Its paths keep to a route, and off it the served model gives NaN.
            x = solution.coverage.center[5].tolist()
        parameters = {
            key: low + (high - low) / 4 for key, (low, high) in problem.parameters.items()
        }
        inputs = np.array([[t]]), np.array([x]), {k: np.array([v]) for k, v in parameters.items()}
        outputs = model(inputs if parameters else inputs[:2])  # By the training code's own layers.
        expected = {"point": [t, x], "parameters": parameters, "whole": name != "jumps"}
        expected["outputs"] = {key: value.numpy().tolist() for key, value in outputs.items()}
        (tmp_path / f"{name}.json").write_text(json.dumps(expected))
    before = contents(tmp_path)
    printed = python(ROOT / "tests" / "storage" / "without_training.py", tmp_path).stdout.split()
    assert printed[: len(KINDS)] == sorted(KINDS)
    assert printed[len(KINDS)] == "t,x1,u,du1,stop,take2,reliable"
    assert (
        before.items() <= contents(tmp_path).items() and len(contents(tmp_path)) == len(before) + 1
    )


@pytest.mark.parametrize("name", KINDS)
def test_the_stored_equation_has_the_hash_of_the_users(name, tmp_path):
    problem = KINDS[name][0]()
    equations.write(tmp_path / "equation.npz", problem.equation)
    if name == "jumps":  # Its marks are drawn by Python.
        assert not list(tmp_path.iterdir())
        return
    stored, build = equations.read(tmp_path / "equation.npz")
    again = build()
    assert stored == fingerprint(again.equation) == fingerprint(problem.equation)
    assert (type(again), again.names) == (type(problem), problem.names)
    np.testing.assert_array_equal(again.equation.starts, problem.equation.starts)


def test_a_stored_equation_keeps_its_assertions(tmp_path):
    def terminal(x):
        tf.debugging.assert_less(x, tf.constant(50, x.dtype), "out of range")
        return total(x)

    equations.write(tmp_path / "equation.npz", linear(terminal=terminal).equation)
    with pytest.raises(ValueError, match="terminal.*out of range"):
        equations.read(tmp_path / "equation.npz")[1]().terminal.checked(np.full((1, 2), 60.0))


def test_the_hash_leaves_out_what_the_library_measures(monkeypatch):
    first = queue()
    monkeypatch.setattr(lifetime, "FADING_RATE", 1.0)
    monkeypatch.setattr(lifetime, "_LEFT", np.exp(-1.0))
    second = queue()
    assert first.equation.horizon != second.equation.horizon
    assert fingerprint(first.equation) == fingerprint(second.equation)


def test_the_hash_tells_which_parameter_a_function_reads():
    terms = {"parameters": {"p": (0, 1), "q": (0, 1)}, "drift": lambda t, x, y, z, p, q: p * q * x}
    payoffs = (lambda x, p: p * total(x)), (lambda x, q: q * total(x))
    assert len({fingerprint(linear(terminal=g, **terms).equation) for g in payoffs}) == 2


def test_a_users_own_gradient_survives_in_the_stored_u(tmp_path):
    @tf.custom_gradient
    def doubled_slope(x):
        return tf.sin(x), lambda upstream: 2 * upstream * tf.cos(x)

    model = stir(fbsnns.FBSNN(linear(x0=[1], terminal=doubled_slope), method="residual"))
    archives.write(tmp_path / "u.npz", model.frozen().to_contents())
    stored = type(model.frozen()).from_contents(archives.read(tmp_path / "u.npz"))
    t, x = tf.constant([[1.0], [0.4]]), tf.constant([[0.3], [0.8]])
    ours, theirs = (Jet(u, t, x) for u in (stored, model.u))
    assert float(ours.z[0, 0]) == pytest.approx(2 * np.cos(0.3))
    np.testing.assert_allclose(ours.z, theirs.z, 1e-6)
    np.testing.assert_allclose(ours.hessian("full"), theirs.hessian("full"), 1e-5)


def wave():
    return linear(x0=[1], generator=None, diffusion=1, terminal=tf.sin)


@pytest.fixture(scope="module")
def written(tmp_path_factory):
    """Two runs with other seeds, and a third of another equation."""
    folder = tmp_path_factory.mktemp("runs")
    with pytest.MonkeyPatch.context() as patch:
        for skip in (skip_checks, skip_exports, skip_training):
            skip(patch)
        for name, problem, seed in [
            ("run", wave(), 0),
            ("seed", wave(), 1),
            ("other", linear(), 0),
        ]:
            solve(problem, 0.01, seed=seed, out=folder / name)
    return folder


@pytest.fixture
def run(written, tmp_path):
    return shutil.copytree(written / "run", tmp_path / "run")


@pytest.mark.parametrize("name", ["u.npz", "equation.npz", "model.keras", "coverage.npz"])
@pytest.mark.parametrize("fault", ["missing", "cut", "foreign"])
def test_a_faulty_file_is_named_with_the_remedy_and_nothing_is_written(written, run, name, fault):
    own = (run / name).read_bytes()
    (run / name).unlink()
    if fault != "missing":
        (run / name).write_bytes(
            own[:-9] if fault == "cut" else (written / "other" / name).read_bytes()
        )
    before = contents(run)
    with pytest.raises(ValueError, match=rf"(?s){name}.*Delete summary.json and solve again"):
        fbsnns.load(run)
    assert contents(run) == before


@pytest.mark.parametrize("name", ["u.npz", "equation.npz"])
def test_the_remedy_mends_the_folder(written, run, name, monkeypatch):
    for skip in (skip_checks, skip_exports):
        skip(monkeypatch)
    monkeypatch.setattr(fbsnns.FBSNN, "fit_quietly", lambda *_, **__: None)
    shutil.copy(written / "other" / name, run)
    (run / "summary.json").unlink()
    solve(wave(), 0.01, out=run)
    mended = fbsnns.load(run)
    assert mended.y0 == fbsnns.load(written / "run").y0
    assert fingerprint(mended.problem.equation) == fingerprint(wave().equation)


def test_an_unfinished_run_refuses_another_runs_checkpoint_and_equation(written, run):
    (run / "summary.json").unlink()
    shutil.copy(written / "other" / "equation.npz", run)
    with pytest.raises(ValueError, match="equation.npz holds the equation of another run. Delete"):
        fbsnns.load(run)
    shutil.copytree(written / "seed" / "checkpoints", run / "checkpoints", dirs_exist_ok=True)
    for call in (lambda: fbsnns.load(run), lambda: solve(wave(), 0.01, out=run)):
        with pytest.raises(ValueError, match=r"step-\d+.npz is not a checkpoint of this run. Move"):
            call()


def vouch_for(run, name):
    summary = json.loads((run / "summary.json").read_text())
    summary["files"][name] = hashlib.sha256((run / name).read_bytes()).hexdigest()
    (run / "summary.json").write_text(json.dumps(summary))


@pytest.mark.parametrize("name", ["u.npz", "equation.npz"])
def test_opening_runs_no_code_from_the_folder(run, name):
    stored = archives.read(run / name)
    graphs = stored["graphs"] if name == "u.npz" else stored["arguments"]["terminal"]["graphs"]
    graph = next(iter(graphs.values()))
    definition = tf.compat.v1.GraphDef.FromString(base64.b64decode(graph["graph"]))
    definition.node.add(name="stowaway", op="WriteFile")
    graph["graph"] = base64.b64encode(definition.SerializeToString()).decode()
    archives.write(run / name, stored)
    vouch_for(run, name)
    with pytest.raises(ValueError, match=f"{name}.*WriteFile"):
        fbsnns.load(run)
    np.savez(run / name, contents=np.array([print], object))
    vouch_for(run, name)
    with pytest.raises(ValueError, match=f"{name}.*allow_pickle"):
        fbsnns.load(run)


def test_a_run_opens_when_the_catalogue_has_changed_or_lost_its_problem(tmp_path, monkeypatch):
    for skip in (skip_checks, skip_exports, skip_training):
        skip(monkeypatch)
    problem = fbsnns.problems.get("bsb", dim=2)
    solution = solve(problem, 0.01, out=tmp_path)
    assert fbsnns.load(tmp_path).problem.exact
    changed = fbsnns.problems.get("bsb", dim=2, r=0.2)
    for target, value in [("get", lambda *_, **__: changed), ("_HOMES", {})]:
        with monkeypatch.context() as patch:
            patch.setattr(fbsnns.problems, target, value)
            loaded = fbsnns.load(tmp_path)
            assert loaded.y0 == solution.y0 and loaded.problem.exact is None
            assert fingerprint(loaded.problem.equation) == fingerprint(problem.equation)
            assert keras.saving.load_model(tmp_path / "model.keras").problem is None


def test_training_the_model_further_leaves_the_solution_as_it_was_checked(run):
    solution = fbsnns.load(run)
    before = solution.value(0.5, [1])
    assert solution_of(stir(solution.model)).value(0.5, [1]) != before == solution.value(0.5, [1])


@pytest.mark.slow
def test_training_goes_on_from_a_fit_when_its_form_is_gone(run, monkeypatch):
    skip_checks(monkeypatch)
    skip_exports(monkeypatch)
    point = np.full((5, 1), 0.5), np.linspace(0, 2, 5)[:, None]
    stored = fbsnns.load(run).value(*point)
    assert np.abs(stored - np.sin(point[1][:, 0])).max() > 0.01  # An untrained model would give g.
    monkeypatch.setattr(METHODS["residual"], "version", 2, raising=False)
    model = fbsnns.load(run).model
    assert not model.has_form and not model.weights
    np.testing.assert_allclose(model.predict(point, verbose=0)["u"][:, 0], stored, 1e-6)
    with pytest.warns(RuntimeWarning, match="fitted to the stored u by least squares"):
        model.compile()
    np.testing.assert_allclose(model(point)["u"][:, 0], stored, atol=1e-3)
    (run / "summary.json").unlink()
    kept, starts = contents(run / "checkpoints"), []
    first = keras.callbacks.LambdaCallback(
        on_train_begin=lambda _: starts.append(fbsnns.load(run).value(*point))
    )
    with pytest.warns(RuntimeWarning, match="fitted to the stored u by least squares"):
        solution = solve(wave(), 0.01, out=run, callbacks=[first])
    np.testing.assert_allclose(starts[0], stored, atol=1e-3)
    assert "warm start" in repr(solution) and contents(run / "checkpoints-1") == kept
    assert solution.y0 == pytest.approx(np.exp(-0.5) * np.sin(1), abs=1e-3)


@pytest.mark.slow
def test_a_run_goes_on_in_the_form_that_it_began_with_when_the_analysis_has_changed(
    run, monkeypatch
):
    skip_checks(monkeypatch)
    skip_exports(monkeypatch)
    monkeypatch.setattr(fbsnns.FBSNN, "fit_quietly", lambda *_, **__: None)
    stored = fbsnns.load(run).value(0.5, [2.5])
    (run / "summary.json").unlink()
    monkeypatch.setattr("fbsnns.analysis.scales.has_heavy_tail", lambda *_: True)
    assert solve(wave(), 0.01, out=run).value(0.5, [2.5]) == stored


@pytest.mark.parametrize("name", ["residual", "regression"])
def test_a_bare_keras_file_of_format_1_has_its_values_and_its_count_of_steps(name, tmp_path):
    expected = json.loads((FIXTURES / "format1" / "expected.json").read_text())[name]
    source = shutil.copy(FIXTURES / "format1" / name / "model.keras", tmp_path)
    model = keras.saving.load_model(source)
    assert model.progress.count == int(model.optimizer.iterations) > 0
    model.save(tmp_path / "again.keras")
    for each in (model, keras.saving.load_model(tmp_path / "again.keras")):
        outputs = each((np.array([[expected["t"]]]), np.array(expected["x"])))
        np.testing.assert_allclose(outputs["u"][:, 0], expected["u"], 1e-5)
