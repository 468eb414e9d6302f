import itertools
import json
import zipfile

import keras
import numpy as np
import pandas as pd
import pytest
import tensorflow as tf

import fbsnns
from fbsnns.callbacks import ErrorStatistics
from fbsnns.methods.optimizers import SOAP
from fbsnns.problems import accuracy
from fbsnns.training.guards import restore, snapshot
from tests.helpers import (
    call_option,
    exact_model,
    linear,
    python,
    same_weights,
    small_network,
    total,
)


def fitted(problem, steps=3, jit_compile=False, **options):
    model = fbsnns.FBSNN(problem, **options)
    model.compile(jit_compile=jit_compile)
    model.fit(epochs=1, steps_per_epoch=steps, verbose=0)
    return model


@pytest.mark.slow
@pytest.mark.parametrize("method", ["residual", "regression", "euler"])
@pytest.mark.parametrize(("dim", "paths", "steps"), [(1, 1, 1), (3, 3, 3)])
def test_awkward_sizes_fit_predict_and_export(method, dim, paths, steps, tmp_path):
    recipe = "paper" if method == "euler" else "auto"
    problem = fbsnns.problems.get("bsb", dim=dim)
    model = fitted(problem, recipe=recipe, paths=paths, time_steps=steps, method=method)
    t, x = np.full((3, 1), 0.5, "float32"), np.ones((3, dim), "float32")
    outputs = model.predict((t, x), verbose=0)
    assert outputs["u"].shape == (3, 1) and outputs["du"].shape == (3, dim)
    model.export(tmp_path)
    loaded = tf.saved_model.load(str(tmp_path))
    served = loaded.signatures["serving_default"](t=t, x=x)
    np.testing.assert_allclose(served["du"], outputs["du"], 1e-4, 1e-6)
    assert model.failure is None


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"recipe": "papr"}, "Did you mean 'paper'"),
        ({"method": "euler"}, "method.*residual, softened, pooled, regression"),
        ({"seed": -1}, "seed must be"),
        ({"effort": 0}, "effort must be"),
        ({"dtype": "float16"}, "dtype must be"),
        ({"paths": 10**9}, "paths is 1,000,000,000.*GB"),
        ({"time_steps": 10**7}, "time_steps is 10,000,000.*GB"),
        ({"paths": 10**6, "time_steps": 10**4}, "would take about .* GB"),
        ({"network": "mlp"}, "network must be a keras.Model"),
        ({"network": keras.Sequential([keras.layers.Dense(2)])}, "one output"),
        ({"network": keras.Sequential([keras.Input((9,)), keras.layers.Dense(1)])}, "must take"),
        ({"network": small_network("mixed_float16")}, "computes in float16"),
    ],
)
def test_bad_settings_are_named(options, message):
    with pytest.raises((ValueError, TypeError), match=message):
        fbsnns.FBSNN(linear(), **options)


def test_learning_rate_steps_exactly_across_a_break():
    model = fbsnns.FBSNN(linear(), "paper", network=small_network(), effort=1e-4, time_steps=2)
    rates = []
    record = keras.callbacks.LambdaCallback(
        on_train_batch_begin=lambda *_, **__: rates.append(float(model.optimizer.learning_rate))
    )
    model.fit(epochs=1, steps_per_epoch=3, callbacks=[record], verbose=0)
    model.fit(callbacks=[record], verbose=0)
    assert rates == pytest.approx([1e-3] * 2 + [1e-4] * 3 + [1e-5] * 3 + [1e-6] * 2)
    recipe = fbsnns.FBSNN(linear(), "paper").recipe
    assert list(itertools.accumulate(n for n, _ in recipe.stages)) == [2e4, 5e4, 8e4, 1e5]
    assert (recipe.paths, recipe.time_steps) == (100, 50)


@pytest.mark.slow
def test_error_statistics_are_exported(tmp_path):
    problem = linear(x0=[9, 9], exact=lambda t, x: x.sum(1) - 2 * (1 - t[:, 0]))
    model = exact_model(problem, lambda t, x: 1.01 * (total(x) - 2 * (1 - t)), time_steps=1)
    path = tmp_path / "new" / "errors.csv"
    model.fit(epochs=1, steps_per_epoch=1, callbacks=[ErrorStatistics(path)], verbose=0)
    table = pd.read_csv(path)
    np.testing.assert_allclose(
        table[["mean", "std", "mean_plus_2std"]], [[0.01, 0, 0.01]] * 51, 0, 1e-9
    )
    with pytest.raises(ValueError, match="no `exact`"):
        fbsnns.FBSNN(linear()).fit(callbacks=[ErrorStatistics(path)])


@pytest.mark.slow
@pytest.mark.parametrize("dtype", ["float32", "float64"])
def test_eager_graph_and_xla_agree_and_seeds_differ(dtype):
    def losses(seed=0, **options):
        model = fbsnns.FBSNN(
            fbsnns.problems.get("hjb", dim=2), seed=seed, dtype=dtype, time_steps=2
        )
        model.compile(keras.optimizers.SGD(1e-4), **options)
        history = model.fit(epochs=3, steps_per_epoch=1, verbose=0).history
        assert model.failure is None
        return history["loss"]

    graph = losses(jit_compile=False)
    assert losses(jit_compile=True) == pytest.approx(graph, rel=1e-3)
    eagerly = {"jit_compile": False, "run_eagerly": True}
    assert losses(**eagerly) == pytest.approx(graph, rel=1e-3)
    assert losses(1, **eagerly) != pytest.approx(graph, rel=1e-3)


@pytest.mark.slow
def test_stock_callbacks_and_summary(tmp_path, capsys):
    model = fbsnns.FBSNN(linear(), network=small_network())
    stock = [
        keras.callbacks.CSVLogger(tmp_path / "log.csv"),
        keras.callbacks.ModelCheckpoint(tmp_path / "m.keras"),
        keras.callbacks.EarlyStopping("loss", min_delta=1e9, patience=1),
        keras.callbacks.TerminateOnNaN(),
        keras.callbacks.LearningRateScheduler(lambda epoch, rate: rate / 2),
    ]
    model.compile("adam")
    model.fit(epochs=9, steps_per_epoch=2, callbacks=stock)
    assert float(model.optimizer.learning_rate) == pytest.approx(1e-3 / 4)
    model.summary()
    assert "Trainable params" in capsys.readouterr().out
    assert list(pd.read_csv(tmp_path / "log.csv")["epoch"]) == [0, 1]
    assert int(keras.saving.load_model(tmp_path / "m.keras").optimizer.iterations) == 4


@pytest.mark.slow
def test_batch_normalisation_and_dropout_stay_row_by_row():
    layers = [keras.layers.Dense(8, "tanh"), keras.layers.BatchNormalization()]
    network = keras.Sequential([*layers, keras.layers.Dropout(0.5), keras.layers.Dense(1)])
    model = fitted(linear(), network=network)
    t, x = np.zeros((5, 1)), np.random.default_rng(0).normal(size=(5, 2))
    np.testing.assert_allclose(model((t, x))["du"][:1], model((t[:1], x[:1]))["du"], 1e-4, 1e-6)
    inputs = keras.Input((3,))
    mixing = keras.layers.Lambda(lambda v: v - tf.reduce_mean(v, 0))(inputs)
    with pytest.raises(ValueError, match="changes with the other rows"):
        fbsnns.FBSNN(linear(), network=keras.Model(inputs, keras.layers.Dense(1)(mixing)))


@pytest.mark.slow
def test_function_that_xla_lacks_falls_back():
    def generator(t, x, y, z):
        return y * tf.numpy_function(np.cos, [t], t.dtype, stateful=False)

    assert fitted(linear(generator=generator), jit_compile=True).failure is None


@pytest.mark.slow
def test_saved_user_model_evaluates_and_resumes_exactly(tmp_path):
    weight = tf.Variable([1.0, 2.0])

    def problem():
        nested = tf.function(lambda x: tf.nn.silu(x) ** 2)
        return linear(terminal=lambda x: tf.math.log(1 + total(weight * nested(x))))

    model = fitted(problem(), steps=7)
    model.save(tmp_path / "m.keras")
    loaded, point = (
        keras.saving.load_model(tmp_path / "m.keras"),
        (np.ones((1, 1)) / 2, np.ones((1, 2))),
    )
    for key in ("u", "du"):
        np.testing.assert_allclose(loaded(point)[key], model(point)[key], 1e-6)
    with pytest.raises(ValueError, match="supply the problem again"):
        loaded.fit()
    with pytest.raises(ValueError, match="another terminal"):
        loaded.problem = linear()
    loaded.problem = problem()
    for each in (model, loaded):
        each.fit(epochs=1, steps_per_epoch=7, verbose=0)
    assert same_weights(model, loaded)


@pytest.mark.slow
def test_files_open_in_a_new_process(tmp_path):
    model = fitted(fbsnns.problems.get("bsb", dim=3, r=0.07), steps=20, effort=0.01)
    model.save(tmp_path / "m.keras")
    model.export(tmp_path / "served")
    with zipfile.ZipFile(tmp_path / "m.keras") as archive:  # Data alone: no pickle, no bytecode.
        assert set(archive.namelist()) == {
            "metadata.json",
            "config.json",
            "model.weights.h5",
            "assets/u.npz",
        }
        assert "__lambda__" not in str(json.loads(archive.read("config.json")))
    u = float(model((np.zeros((1, 1)), np.ones((1, 3))))["u"][0, 0])
    python(
        "-c",
        f"""
import pickle, sys, numpy as np, tensorflow as tf
loaded = tf.saved_model.load("served")
serve = loaded.signatures["serving_default"]
for n in (1, 7):
    t, x = tf.fill((n, 1), 0.3), tf.random.stateless_uniform((n, 3), (1, 2)) + 0.5
    for i, e in enumerate(0.01 * np.eye(3)):
        slope = (serve(t=t, x=x + e)["u"] - serve(t=t, x=x - e)["u"])[:, 0] / 0.02
        np.testing.assert_allclose(serve(t=t, x=x)["du"][:, i], slope, 2e-3)
assert "fbsnns" not in sys.modules

import fbsnns, keras
pickle.load = pickle.loads = pickle.Unpickler = None
model = keras.saving.load_model("m.keras")
assert abs(model.problem.exact(0, np.ones(3))[0] - 3 * np.exp(0.23)) < 1e-12
assert int(model.optimizer.iterations) == 20
assert abs(model.predict((np.zeros((1, 1)), np.ones((1, 3))))["u"] - {u}) < 1e-5
""",
        cwd=tmp_path,
    )


def test_global_precision_is_neither_used_nor_changed():
    seen = []
    enabled = tf.config.experimental.tensor_float_32_execution_enabled
    watch = keras.callbacks.LambdaCallback(on_epoch_end=lambda *_: seen.append(enabled()))
    keras.mixed_precision.set_global_policy("mixed_float16")
    try:
        model = fbsnns.FBSNN(call_option(), time_steps=2)
        model.compile(jit_compile=False)
        model.fit(epochs=1, steps_per_epoch=1, callbacks=[watch], verbose=0)
        assert model((np.zeros((1, 1)), np.ones((1, 1))))["u"].dtype == tf.float32
        assert keras.mixed_precision.global_policy().name == "mixed_float16"
    finally:
        keras.mixed_precision.set_global_policy("float32")
    assert model.u.net.compute_dtype == "float32"
    assert seen == [False] and enabled()


def test_soap_beats_adam_on_an_ill_conditioned_problem():
    rng = np.random.default_rng(0)
    mixing = np.linalg.qr(rng.normal(size=(12, 12)))[0] * np.geomspace(1, 0.05, 12)
    target = rng.normal(size=(12, 3))

    def distance(optimizer):
        weight = keras.Variable(np.zeros((12, 3), "float32"))

        @tf.function
        def step(noise):
            rows = noise @ mixing.T
            optimizer.apply([tf.transpose(rows) @ rows @ (weight.value - target)], [weight])

        for i in range(300):
            step(tf.random.stateless_normal((32, 12), (0, i)))
        return np.linalg.norm(weight.numpy() - target)

    assert distance(SOAP(0.05)) < 0.5 * distance(keras.optimizers.Adam(0.05))


def test_exact_may_be_written_for_flat_times():
    problem = linear(x0=[9, 9], exact=lambda t, x: x.sum(1) - 2 * (1 - t))
    values = accuracy.exact_along(problem, np.array([0.0, 1.0]), np.ones((3, 2, 2)))
    np.testing.assert_array_equal(values, [[0, 2]] * 3)
    with pytest.raises(ValueError, match=r"exact\(t, x\) must return shape"):
        accuracy.check_exact(linear(exact=lambda t, x: x))


@pytest.mark.slow
def test_a_wide_problem_repeats_bit_for_bit_and_leaves_the_rewrites_as_they_were():
    before = tf.config.optimizer.get_experimental_options()
    model = fbsnns.FBSNN(fbsnns.problems.get("bsb"))  # Wide enough for threads to race.
    model.compile(jit_compile=False)
    start, ends = snapshot(model), set()
    for _ in range(4):
        restore(model, start)
        model.fit(epochs=1, steps_per_epoch=6, verbose=0)
        ends.add(model.get_weights()[-1].tobytes())
    assert len(ends) == 1
    assert tf.config.optimizer.get_experimental_options() == before
