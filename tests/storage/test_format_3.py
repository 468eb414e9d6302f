"""What format 3 stored. Never regenerate these fixtures once a release has that format."""

import json
import shutil

import keras
import numpy as np
import pytest
import tensorflow as tf

import fbsnns
from fbsnns import Event
from fbsnns.equation.identity import fingerprint
from fbsnns.migrations.hashes import had_hash, hash_in
from tests.helpers import FIXTURES, call_option, linear, skip_checks, skip_exports, solve
from tests.storage.format_2_calls import outputs
from tests.storage.format_3_calls import CALLS, EFFORT

FOLDERS = FIXTURES / "format3"
EXPECTED = json.loads((FOLDERS / "expected.json").read_text())


@pytest.mark.slow
@pytest.mark.parametrize("name", CALLS)
def test_format_3_opens_whole_and_knows_its_equation(name):
    solution, problem = fbsnns.load(FOLDERS / name), CALLS[name]()
    assert list(solution.y0_bounds) == EXPECTED[name]["y0_bounds"]
    for key, value in outputs(solution).items():
        np.testing.assert_allclose(value, EXPECTED[name][key], 2e-4, 1e-5)
    record = json.loads((FOLDERS / name / "run.json").read_text())
    assert had_hash(problem.equation, record["equation"])
    assert not had_hash(linear().equation, record["equation"])
    assert fbsnns.load(FOLDERS / name, problem).y0 == solution.y0


@pytest.mark.slow
def test_an_unfinished_folder_opens_and_resumes(tmp_path, monkeypatch):
    skip_checks(monkeypatch)
    skip_exports(monkeypatch)
    folder = shutil.copytree(FOLDERS / "unfinished", tmp_path / "run")
    assert "unfinished" in fbsnns.load(folder).reason
    solution, whole = (
        solve(CALLS["stepping"](), EFFORT, out=folder),
        fbsnns.load(FOLDERS / "stepping"),
    )
    np.testing.assert_array_equal(solution.history[:2], whole.history[:2])
    np.testing.assert_allclose(solution.history["y0"], whole.history["y0"], 1e-2)


def relu_above(strike):
    return lambda t, x: tf.nn.relu(x - strike)


def rounded_dates():
    level = fbsnns.interpolate([[0, 1]], [1, 3])
    events = [
        Event(np.arange(1, 4) * 0.1, pay=lambda t, x: t * x),
        Event([0.2], pay=lambda t, x: level(t) * tf.nn.relu(x - 1)),
    ]
    return fbsnns.Problem(x0=[1], horizon=0.3, terminal=tf.square, events=events)


def bermudan(**changes):
    return call_option(exercise=[0.5, 1], **changes)


@pytest.mark.parametrize(
    ("build", "stored"),
    [
        (rounded_dates, "b7ecca9e5459fccf"),
        (lambda: bermudan(reward=relu_above(101)), "ff6faee56deb2d4b"),
        (
            lambda: bermudan(reward=relu_above(101), events=[Event([0.25, 1], 1)]),
            "c8b326f47723b075",
        ),
    ],
)
def test_the_hash_of_format_3_is_found_for_dates_that_it_read_differently(build, stored):
    """Release a93604e wrote these hashes."""
    equation = build().equation
    assert hash_in(3, equation)[:16] == stored != fingerprint(equation)[:16]


@pytest.mark.slow
def test_a_model_with_dated_events_is_saved_again_and_trains_on_from_a_fit(tmp_path):
    model, point = (
        fbsnns.load(FOLDERS / "note").model,
        (np.array([[0.1]]), CALLS["note"]().x0[None]),
    )
    before = model(point)["u"].numpy()
    model.save(tmp_path / "old.keras")
    np.testing.assert_allclose(keras.saving.load_model(tmp_path / "old.keras")(point)["u"], before)
    model.problem = CALLS["note"]()
    with pytest.warns(RuntimeWarning, match="no longer trains the form"):
        model.fit(epochs=1, steps_per_epoch=1, verbose=0)
    model.save(tmp_path / "new.keras")
    after = keras.saving.load_model(tmp_path / "new.keras")(point)["u"]
    np.testing.assert_allclose(after, model(point)["u"])
    np.testing.assert_allclose(after, before, 0.05)
