import importlib
import os
import subprocess

import numpy as np
import pandas as pd
import pytest

import fbsnns
from paper_figures import gallery, style
from tests.helpers import FIXTURES, ROOT
from tests.storage.format_3_calls import note


@pytest.mark.slow
def test_figures_are_drawn_and_share_their_paths(tmp_path):
    solution, folder = fbsnns.load(FIXTURES / "format1" / "euler"), tmp_path / "new"
    for number in range(1, 6):
        draw = importlib.import_module(f"paper_figures.fig{number}").draw
        style.save(solution, folder / f"fig{number}", "Test", draw)
    assert len(list(folder.iterdir())) == 15
    five, errors, one, error, last = (pd.read_csv(path) for path in sorted(folder.glob("*.csv")))
    assert five["path"].nunique() == 5 and len(errors) == 51 and len(last) == 5 * 16
    np.testing.assert_allclose(five["learned"], solution.paths(100).y[:5].ravel(), 1e-5)
    np.testing.assert_allclose(
        error["relative_error"], abs(one["learned"] / one["exact"] - 1), 0, 1e-6
    )


@pytest.mark.slow
def test_the_gallery_draws_each_path_only_until_it_is_called():
    solution = fbsnns.load(FIXTURES / "format3" / "note")
    solution.model.problem = note()
    ax = gallery.figure(solution, "phoenix").axes[0]
    *paths, calls = ax.lines
    stopped = [np.isnan(line.get_ydata()[-2]) for line in paths]
    assert 0 < sum(stopped) < len(paths) and np.isclose(calls.get_xdata(), 0.5, 0, 0.01).all()
    assert len(calls.get_xdata()) == sum(stopped) and ax.get_title() == "not converged"


def test_make_shares_trainings_and_names_them_after_the_settings():
    def trainings(*settings):
        environment = {"PATH": os.environ["PATH"]}
        command = ["make", "-n", "figures", "SEED=987", *settings]
        plan = subprocess.check_output(command, cwd=ROOT, env=environment, text=True)
        return plan.replace("\\\n", "").split("fbsnns solve")[1:]

    default, paper = trainings(), trainings("RECIPE=paper", "EFFORT=0.1")
    assert [plan.split()[0] for plan in default] == ["bsb", "hjb", "allen-cahn"]
    assert ["--time-steps 15" in plan for plan in default + paper] == [False] * 5 + [True]
    assert len({plan.split()[2] for plan in default + paper}) == 6
