"""What format 2 stored. Never regenerate these fixtures once a release has that format."""

import json
import shutil

import numpy as np
import pytest

import fbsnns
from fbsnns.storage import ownership
from tests.helpers import FIXTURES, linear, skip_checks, skip_exports, solve
from tests.storage import format_2_unfinished_calls as unfinished
from tests.storage.format_2_calls import CALLS, outputs

FOLDERS = FIXTURES / "format2"
EXPECTED = json.loads((FOLDERS / "expected.json").read_text())


@pytest.mark.parametrize("name", CALLS)
def test_format_2_opens_whole_and_knows_its_equation(name):
    solution, problem = fbsnns.load(FOLDERS / name), CALLS[name][0]()
    assert list(solution.y0_bounds) == EXPECTED[name]["y0_bounds"]
    for key, value in outputs(solution).items():
        np.testing.assert_allclose(value, EXPECTED[name][key], 2e-4, 1e-6)
    record = json.loads((FOLDERS / name / "run.json").read_text())
    assert ownership.same_equation(FOLDERS / name, record, problem.equation)
    assert not ownership.same_equation(FOLDERS / name, record, linear().equation)
    assert fbsnns.load(FOLDERS / name, problem).y0 == solution.y0


def test_an_unfinished_folder_resumes(tmp_path, monkeypatch):
    skip_checks(monkeypatch)
    folder, (build, options) = (
        shutil.copytree(FOLDERS / "unfinished", tmp_path / "run"),
        CALLS["tabled"],
    )
    solution = solve(build(), out=folder, **options)
    whole = fbsnns.load(FOLDERS / "tabled")
    np.testing.assert_array_equal(solution.history[:2], whole.history[:2])
    np.testing.assert_allclose(solution.history["y0"], whole.history["y0"], 1e-2)


@pytest.mark.slow
@pytest.mark.parametrize("name", unfinished.CALLS)
def test_an_unfinished_folder_with_events_goes_on_as_the_release_did(name, tmp_path, monkeypatch):
    skip_checks(monkeypatch)
    skip_exports(monkeypatch)
    (build, options), folder = unfinished.CALLS[name], tmp_path / "run"
    history = np.array(json.loads((FOLDERS / "events" / "expected.json").read_text())[name])
    solution = solve(build(), out=shutil.copytree(FOLDERS / "events" / name, folder), **options)
    np.testing.assert_array_equal(solution.history[:2], history[:2])
    np.testing.assert_allclose(solution.history["y0"], history[:, 2], 2e-3)
