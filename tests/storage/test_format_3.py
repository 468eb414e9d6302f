"""What format 3 stored. Never regenerate these fixtures once a release has that format."""

import json
import shutil

import numpy as np
import pytest

import fbsnns
from fbsnns.storage import ownership
from tests.helpers import FIXTURES, linear, skip_checks, skip_exports, solve
from tests.storage.format_2_calls import outputs
from tests.storage.format_3_calls import CALLS, EFFORT

FOLDERS = FIXTURES / "format3"
EXPECTED = json.loads((FOLDERS / "expected.json").read_text())


@pytest.mark.parametrize("name", CALLS)
def test_format_3_opens_whole_and_knows_its_equation(name):
    solution = fbsnns.load(FOLDERS / name)
    assert list(solution.y0_bounds) == EXPECTED[name]["y0_bounds"]
    for key, value in outputs(solution).items():
        np.testing.assert_allclose(value, EXPECTED[name][key], 2e-4, 1e-5)
    record = json.loads((FOLDERS / name / "run.json").read_text())
    assert ownership.same_equation(FOLDERS / name, record, CALLS[name]().equation)
    assert not ownership.same_equation(FOLDERS / name, record, linear().equation)
    assert fbsnns.load(FOLDERS / name, CALLS[name]()).y0 == solution.y0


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
