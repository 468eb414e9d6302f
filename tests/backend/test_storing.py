import base64
import os
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
import tensorflow as tf

import fbsnns
from fbsnns.backend import files, operations
from fbsnns.backend.graphs import Graph
from tests.helpers import call_option, linear, total

SPEC = [tf.TensorSpec((None, 1))]


@pytest.mark.parametrize("kind", ["ReadFile", "DebugIdentity", "GenerateVocabRemapping", "PyFunc"])
def test_stored_graph_holds_only_what_is_allowed(kind):
    graph = Graph.trace(tf.sin, SPEC)
    config = graph.to_config("terminal")
    graph.definition.node.add(name="stowaway", op=kind)
    config["graph"] = base64.b64encode(graph.definition.SerializeToString())
    with pytest.raises(ValueError, match=f"terminal cannot be stored or restored.*{kind}"):
        Graph.from_config("terminal", config)


def test_every_allowed_operation_exists():
    assert not [kind for kind in operations.ALLOWED if not hasattr(tf.raw_ops, kind)]


@pytest.mark.slow
def test_export_refuses_python(tmp_path):
    def terminal(x):
        return total(x) + tf.numpy_function(np.cos, [tf.stop_gradient(x[:, :1])], x.dtype)

    with pytest.raises(ValueError, match="PyFunc"):
        fbsnns.FBSNN(linear(terminal=terminal)).export(tmp_path / "served")
    assert not list(tmp_path.iterdir())


def test_a_softened_model_is_exported_with_its_variables_and_no_gradient_of_ours(tmp_path):
    model, point = fbsnns.FBSNN(call_option()), {"t": [[0.5]], "x": [[105.0]]}
    model.export(tmp_path)
    assert b"CustomGradient" not in (tmp_path / "saved_model.pb").read_bytes()
    loaded = tf.saved_model.load(str(tmp_path))
    served = loaded.signatures["serving_default"](**point)
    assert len(loaded.weights) > 4
    np.testing.assert_allclose(
        served["du"], model(tuple(map(np.array, point.values())))["du"], 1e-5
    )


@pytest.mark.slow
def test_xla_is_off_on_apples_metal(monkeypatch):
    model = fbsnns.FBSNN(linear())
    assert model.uses_xla()
    monkeypatch.setattr("sys.platform", "darwin")
    monkeypatch.setattr("platform.machine", lambda: "arm64")
    monkeypatch.setattr(tf.config, "list_physical_devices", lambda kind: ["METAL"])
    assert not model.uses_xla()


@pytest.mark.slow
def test_threads_leave_tensorflow_as_it_was():
    def settings():
        tf32 = tf.config.experimental.tensor_float_32_execution_enabled()
        return (
            tf32,
            tf.config.functions_run_eagerly(),
            tf.config.optimizer.get_experimental_options(),
        )

    before, model = settings(), fbsnns.FBSNN(linear())

    def work(_):
        model((np.zeros((1, 1)), np.zeros((1, 2))))
        model.get_config()

    with ThreadPoolExecutor(4) as pool:
        list(pool.map(work, range(24)))
    assert settings() == before


@pytest.mark.parametrize("renames", [0, 1, 2])
def test_a_folder_is_old_or_new_wherever_the_writing_stops(renames, tmp_path, monkeypatch):
    target, synced, replace, left = tmp_path / "folder", [], os.replace, iter(range(renames))
    target.mkdir()
    (target / "file").write_text("old")

    def failing(source, destination):
        if next(left, None) is None and "old-" not in source.name:
            raise OSError("the power failed")
        replace(source, destination)

    monkeypatch.setattr(type(target), "replace", failing)
    monkeypatch.setattr(files, "sync", lambda path: synced.append(path.name))
    try:
        with files.atomic(target) as partial:
            partial.mkdir()
            (partial / "file").write_text("new")
    except OSError:
        assert renames < 2
    assert (target / "file").read_text() == ("new" if renames == 2 else "old")
    assert synced[:2] == ["file", partial.name] and list(tmp_path.iterdir()) == [target]
