import copy
import errno
import functools
import json
import pickle
import shutil
import signal
import subprocess
import sys
import time

import filelock
import keras
import numpy as np
import pytest
import tensorflow as tf

import fbsnns
from tests.helpers import (
    ENVIRONMENT,
    FIXTURES,
    contents,
    linear,
    same_weights,
    skip_checks,
    skip_exports,
    small_network,
    solve,
    total,
)

pytestmark = pytest.mark.slow
EFFORT = 0.037  # A hundred steps, in ten epochs.


@functools.cache
def problem(shift=1.0):
    return linear(terminal=lambda x: tf.math.log(shift + total(x**2)))


class Interrupt(keras.callbacks.Callback):
    def on_epoch_end(self, epoch, logs=None):
        if epoch == 5:
            raise KeyboardInterrupt


@pytest.fixture(scope="module")
def training(tmp_path_factory):
    """A run, and a copy of its folder as a cut after six epochs would leave it."""
    folder, cut = tmp_path_factory.mktemp("whole"), tmp_path_factory.mktemp("broken") / "run"
    cutting = keras.callbacks.LambdaCallback(
        on_epoch_end=lambda epoch, _: epoch == 5 and shutil.copytree(folder, cut)
    )
    return folder, solve(problem(), EFFORT, out=folder, callbacks=[cutting]), cut


@pytest.fixture
def whole(training):
    return training[:2]


@pytest.fixture
def broken(training):
    return training[2]


def test_folder_opens_without_the_problem(whole):
    folder, solution = whole
    summary, loaded = json.loads((folder / "summary.json").read_text()), fbsnns.load(folder)
    assert (summary["format"], summary["y0"]) == (4, solution.y0)
    assert summary["settings"]["effort"] == EFFORT and "tensorflow" in summary["versions"]
    assert repr(loaded) == repr(solution) and loaded.history.equals(solution.history)
    for method in ("value", "gradient", "hessian"):
        expected = getattr(solution, method)(0.5, [1, 0])
        np.testing.assert_allclose(getattr(loaded, method)(0.5, [1, 0]), expected, 1e-5, 1e-6)
    np.testing.assert_array_equal(loaded.paths(2).y, solution.paths(2).y)
    assert fbsnns.load(folder, problem()).paths(2).y.shape == (2, 51)


def test_finished_run_is_not_trained_again(whole):
    before = contents(whole[0])
    assert solve(problem(), EFFORT, out=whole[0], callbacks=[Interrupt()]).y0 == whole[1].y0
    assert contents(whole[0]) == before


def test_resumes_past_a_damaged_checkpoint_to_the_same_weights(
    whole, broken, tmp_path, monkeypatch
):
    skip_exports(monkeypatch)
    folder = shutil.copytree(broken, tmp_path / "run")
    newest = max((folder / "checkpoints").iterdir())
    newest.write_bytes(newest.read_bytes()[: newest.stat().st_size // 2])
    epochs = []
    count = keras.callbacks.LambdaCallback(on_epoch_begin=lambda epoch, _: epochs.append(epoch))
    with pytest.warns(RuntimeWarning, match=f"{newest.name} is damaged"):
        resumed = solve(problem(), EFFORT, out=folder, callbacks=[count])
    assert epochs[0] == 5 and same_weights(resumed.model, whole[1].model)
    assert resumed.history.equals(whole[1].history)


def test_an_interrupted_run_opens_at_its_last_checkpoint_with_no_bounds(whole, broken):
    before, loaded = contents(broken), fbsnns.load(broken)
    recipe = whole[1].model.recipe
    place = f"unfinished, at step {6 * recipe.steps_per_epoch} of {recipe.steps}"
    assert not loaded.converged and place in loaded.reason
    assert loaded.y0_error == np.inf and loaded.history.equals(whole[1].history[:6])
    assert loaded.value(0, [0, 0]) == loaded.y0 == pytest.approx(loaded.history["y0"][5], 0.03)
    assert contents(broken) == before


@pytest.mark.parametrize("name", ["history.csv", "saved_model/saved_model.pb"])
def test_a_file_that_is_cut_short_is_named(whole, tmp_path, name):
    folder = shutil.copytree(whole[0], tmp_path / "run")
    (folder / name).write_bytes((folder / name).read_bytes()[:-3])
    with pytest.warns(RuntimeWarning, match=f"{name} is cut short.*Delete summary.json"):
        assert fbsnns.load(folder).y0 == whole[1].y0
    (folder / "summary.json").write_text('{"format": 3, "y0"')
    with pytest.raises(ValueError, match="summary.json is damaged.*Delete summary.json"):
        solve(problem(), EFFORT, out=folder)


def test_a_solution_is_pickled_and_copied_whole(whole):
    solution = whole[1]
    for other in (pickle.loads(pickle.dumps(solution)), copy.deepcopy(solution)):
        assert repr(other) == repr(solution) and other.model is not solution.model
        np.testing.assert_allclose(other.paths(3).y, solution.paths(3).y, 1e-5, 1e-6)
    with pytest.raises(ValueError, match="t must hold plain numbers, not dates"):
        solution.value(np.timedelta64(1, "D"), [0, 0])


def test_full_disk_is_named_and_loses_nothing(broken, tmp_path, monkeypatch):
    def full(path, *arrays, **named):
        path.write_bytes(b"half")
        raise OSError(errno.ENOSPC, "No space left on device")

    folder = shutil.copytree(broken, tmp_path / "run")
    before = contents(folder / "checkpoints")
    monkeypatch.setattr(np, "savez", full)
    with pytest.raises(OSError, match="Could not write .*step-.*No space left"):
        solve(problem(), EFFORT, out=folder)
    assert contents(folder / "checkpoints") == before


@pytest.mark.parametrize(
    ("shift", "options", "message"),
    [
        (1.0001, {}, "another problem"),
        (1.0, {"seed": 1}, "its seed is 0, not 1"),
        (1.0, {"paths": 8}, "its paths"),
        (1.0, {"network": small_network()}, "its network"),
    ],
)
def test_another_run_is_refused_untouched(whole, broken, shift, options, message):
    for folder in (whole[0], broken):
        before = contents(folder)
        with pytest.raises(ValueError, match=message):
            solve(problem(shift), EFFORT, out=folder, **options)
        assert contents(folder) == before


def test_same_network_under_other_layer_names_resumes(tmp_path, monkeypatch):
    skip_exports(monkeypatch)
    skip_checks(monkeypatch)
    with pytest.raises(KeyboardInterrupt):
        solve(problem(), 0.004, out=tmp_path, network=small_network(), callbacks=[Interrupt()])
    model = solve(problem(), 0.004, out=tmp_path, network=small_network()).model
    model.fit(epochs=1, steps_per_epoch=3, verbose=0)
    assert int(model.optimizer.iterations) == 23


def test_strangers_and_other_writers_are_refused(broken, tmp_path):
    (tmp_path / "thesis.tex").write_text("mine")
    with pytest.raises(ValueError, match="thesis.tex"):
        solve(problem(), EFFORT, out=tmp_path)
    assert [path.name for path in tmp_path.iterdir()] == ["thesis.tex"]
    with filelock.FileLock(broken / ".lock"), pytest.raises(ValueError, match="Another process"):
        solve(problem(), EFFORT, out=broken)


def test_newer_format_and_damage_are_named(whole, tmp_path):
    folder = shutil.copytree(whole[0], tmp_path / "run")
    (folder / "model.keras").write_bytes(b"PK")
    with pytest.raises(ValueError, match="model.keras"):
        fbsnns.load(folder)
    (folder / "summary.json").write_text('{"format": 5}')
    with pytest.raises(ValueError, match="Upgrade"):
        fbsnns.load(folder)


def test_killed_command_ends_with_the_same_weights(tmp_path, monkeypatch):
    skip_exports(monkeypatch)
    skip_checks(monkeypatch)
    command = [sys.executable, "-m", "fbsnns", "solve", "hjb", "--set", "dim=2", "--effort", "0.05"]
    command += ["--out", str(tmp_path)]
    with subprocess.Popen(command, env=ENVIRONMENT, stderr=subprocess.DEVNULL) as process:
        while process.poll() is None and not list(tmp_path.glob("checkpoints/step-*")):
            time.sleep(0.02)
        process.kill()
    assert process.returncode == -signal.SIGKILL and not (tmp_path / "summary.json").exists()
    hjb = fbsnns.problems.get("hjb", dim=2)
    assert same_weights(solve(hjb, 0.05, out=tmp_path).model, solve(hjb, 0.05).model)


def test_run_cut_short_by_a_callback_goes_on_without_it(whole, tmp_path, monkeypatch):
    skip_exports(monkeypatch)

    def early():
        return [keras.callbacks.EarlyStopping("loss", min_delta=1e9, patience=1)]

    short = solve(problem(), EFFORT, out=tmp_path, callbacks=early())
    assert len(short.history) == 2
    assert solve(problem(), EFFORT, out=tmp_path, callbacks=early()).y0 == short.y0
    assert same_weights(solve(problem(), EFFORT, out=tmp_path).model, whole[1].model)


def test_another_equation_is_refused_unless_tensorflow_has_changed(whole, broken, monkeypatch):
    other = linear(terminal=lambda x: tf.math.log(1.0 + total(x**2)), diffusion=1)
    for folder in (whole[0], broken):
        with pytest.raises(ValueError, match="not the equation"):
            fbsnns.load(folder, other)
    model = keras.saving.load_model(whole[0] / "model.keras")
    with pytest.raises(ValueError, match="not the equation"):
        model.problem = other
    assert model.problem is None
    monkeypatch.setattr(tf, "__version__", "9.0.0")
    with pytest.warns(RuntimeWarning, match="may trace it differently"):
        loaded = fbsnns.load(whole[0], other)
    assert loaded.model.blueprint.fingerprint == whole[1].model.blueprint.fingerprint


@pytest.mark.parametrize(
    ("name", "old"), [("model.keras", False), ("coverage.npz", False), ("model.keras", True)]
)
def test_another_runs_file_is_refused(whole, tmp_path, name, old):
    source = FIXTURES / "format3" / "stepping" if old else whole[0]
    folder = shutil.copytree(source, tmp_path / "run")
    shutil.copy(FIXTURES / "format3" / "note" / name, folder)
    with pytest.raises(ValueError, match=f"{name} is not the file that this run wrote"):
        fbsnns.load(folder)


@pytest.mark.parametrize("content", [None, ""])
def test_a_run_opens_without_its_history(whole, tmp_path, content):
    folder = shutil.copytree(whole[0], tmp_path / "run")
    (folder / "history.csv").unlink()
    if content is not None:
        (folder / "history.csv").write_text(content)
    with pytest.warns(RuntimeWarning, match="history.csv is cut short, changed or missing"):
        loaded = fbsnns.load(folder)
    assert loaded.y0 == whole[1].y0 and loaded.history.empty


@pytest.mark.parametrize("content", ["", "{}", '{"format": 4, "equation": "", "resolved": {}}'])
def test_a_damaged_record_is_named_with_its_remedy(whole, tmp_path, content):
    folder = shutil.copytree(whole[0], tmp_path / "run")
    (folder / "run.json").write_text(content)
    with pytest.raises(ValueError, match="run.json is damaged.*Restore it.*fbsnns.load"):
        solve(problem(), EFFORT, out=folder)
    assert fbsnns.load(folder, problem()).y0 == whole[1].y0


def test_a_run_with_no_checkpoint_gives_no_untrained_network(broken, tmp_path):
    folder = shutil.copytree(broken, tmp_path / "run", ignore=shutil.ignore_patterns("step-*"))
    with pytest.raises(ValueError, match="unfinished run"):
        fbsnns.load(folder)


def test_a_limit_on_a_files_size_is_an_oserror(whole, tmp_path):
    resource = pytest.importorskip("resource")
    before = resource.getrlimit(resource.RLIMIT_FSIZE)
    resource.setrlimit(resource.RLIMIT_FSIZE, (2000, before[1]))
    try:
        with pytest.raises(OSError, match="too large"):
            whole[1].model.export(tmp_path / "served")
    finally:
        resource.setrlimit(resource.RLIMIT_FSIZE, before)


def test_a_finished_run_is_not_reused_for_a_function_that_calls_python(tmp_path, monkeypatch):
    def charged(fee):
        def far_fee(x):
            return (fee * (x[:, :1] > 4.5)).astype(x.dtype)

        return linear(generator=lambda t, x, y, z: tf.numpy_function(far_fee, [x], x.dtype))

    skip_exports(monkeypatch)
    skip_checks(monkeypatch)
    solution, before = solve(charged(1), 0.002, out=tmp_path), contents(tmp_path)
    with pytest.raises(ValueError, match="generator calls Python.*new folder"):
        solve(charged(1000), 0.002, out=tmp_path)
    with pytest.warns(RuntimeWarning, match="generator calls Python"):
        assert fbsnns.load(tmp_path, charged(1)).y0 == solution.y0
    with pytest.raises(ValueError, match="supply the problem again"):
        fbsnns.load(tmp_path).paths()
    assert contents(tmp_path) == before


@keras.saving.register_keras_serializable("tests")
def wobble(x):
    return tf.sin(x)


def test_awkward_home_path_failing_exact_and_missing_activation(tmp_path, monkeypatch):
    def exact(t, x):
        if (t == 1).any():
            raise ZeroDivisionError("no time left")
        return x.sum(1)

    monkeypatch.setenv("HOME", str(tmp_path))
    monkeypatch.chdir(tmp_path)
    first, second = (keras.initializers.GlorotUniform(seed) for seed in (1, 2))
    layers = [keras.layers.Dense(4, wobble, True, first), keras.layers.Dense(1, None, True, second)]
    network = keras.Sequential(layers)
    with pytest.warns(RuntimeWarning, match="saved, but not its errors.*no time left"):
        solution = solve(linear(exact=exact), 0.002, out="~/run[1]", network=network)
    assert [path.name for path in tmp_path.iterdir()] == ["run[1]"]
    assert fbsnns.load("~/run[1]").y0 == solution.y0
    saved = tf.saved_model.load(str(tmp_path / "run[1]" / "saved_model"))
    served = saved.signatures["serving_default"](t=[[0.0]], x=[[0.0, 0.0]])
    assert served["u"].numpy()[0] == pytest.approx(solution.value(0, [0, 0]), rel=1e-5)
    monkeypatch.delitem(keras.saving.get_custom_objects(), "tests>wobble")
    loaded = fbsnns.load("~/run[1]")
    assert loaded.value(0, [0, 0]) == pytest.approx(solution.value(0, [0, 0]), rel=1e-5)
    with pytest.raises(ValueError, match="wobble.*not registered") as refusal:
        loaded.model.summary()
    assert "delete" not in str(refusal.value)
