"""What format 2 stored. Never regenerate these fixtures once a release has that format."""

import json
import shutil

import keras
import numpy as np
import pytest

import fbsnns
from fbsnns.migrations import had_hash
from tests.helpers import (
    FIXTURES,
    contents,
    linear,
    skip_checks,
    skip_exports,
    skip_training,
    solve,
)
from tests.storage import format_1_calls
from tests.storage import format_2_unfinished_calls as unfinished
from tests.storage.format_2_calls import CALLS, outputs

FOLDERS = FIXTURES / "format2"
EXPECTED = json.loads((FOLDERS / "expected.json").read_text())


@pytest.mark.slow
@pytest.mark.parametrize("name", CALLS)
def test_format_2_opens_whole_and_knows_its_equation(name):
    solution, problem = fbsnns.load(FOLDERS / name), CALLS[name][0]()
    assert list(solution.y0_bounds) == EXPECTED[name]["y0_bounds"]
    for key, value in outputs(solution).items():
        np.testing.assert_allclose(value, EXPECTED[name][key], 2e-4, 1e-6)
    record = json.loads((FOLDERS / name / "run.json").read_text())
    assert had_hash(problem.equation, record["equation"])
    assert not had_hash(linear().equation, record["equation"])
    assert fbsnns.load(FOLDERS / name, problem).y0 == solution.y0


UNFINISHED = [
    (FOLDERS / "unfinished", *CALLS["tabled"]),
    *((FOLDERS / "events" / name, *call) for name, call in unfinished.CALLS.items()),
    *(
        (FIXTURES / "format1" / "resumable" / f"{name}-unfinished", *format_1_calls.CALLS[name])
        for name in ("smooth", "kinked")
    ),
]


@pytest.mark.slow
@pytest.mark.parametrize(("source", "build", "options"), UNFINISHED)
def test_an_unfinished_run_with_no_form_is_trained_afresh_and_keeps_its_files(
    source, build, options, tmp_path, monkeypatch
):
    skip_checks(monkeypatch)
    skip_exports(monkeypatch)
    skip_training(monkeypatch)
    folder = shutil.copytree(source, tmp_path / "run")
    with pytest.raises(ValueError, match="unfinished run. The same command finishes it"):
        fbsnns.load(folder)
    with pytest.warns(RuntimeWarning, match="trained afresh, and its checkpoints are kept"):
        solution = solve(build(), out=folder, **options)
    assert solution.history["step"].tolist() == [solution.model.recipe.steps]
    assert contents(folder / "checkpoints-1") == contents(source / "checkpoints") != {}
    assert (folder / "run.json").read_bytes() == (source / "run.json").read_bytes()
    assert fbsnns.load(folder).y0 == solution.y0


def test_a_retired_form_keeps_its_values_when_it_is_saved_again(tmp_path):
    model, point = (
        keras.saving.load_model(FOLDERS / "bermudan" / "model.keras"),
        [[[0.25]], [[102.1]]],
    )
    model.save(tmp_path / "again.keras")
    again = keras.saving.load_model(tmp_path / "again.keras")
    assert not model.has_form and not again.has_form and not again.weights
    for key, value in again(tuple(np.float32(point))).items():
        np.testing.assert_allclose(value[0], EXPECTED["bermudan"][key][0], 2e-4, 1e-6)
    again.problem = CALLS["bermudan"][0]()
    with pytest.raises(ValueError, match="not the equation"):
        again.problem = CALLS["american"][0]()
