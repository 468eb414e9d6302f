"""Runs of the paper's recipe that releases bcfe8c1 and a93604e began. Format 1 has its own test."""

import shutil

import keras
import numpy as np
import pandas as pd
import pytest

import fbsnns
from tests.helpers import FIXTURES, skip_checks, skip_exports, solve


@pytest.mark.slow
@pytest.mark.parametrize("release", ["format2", "format3"])
def test_the_run_ends_as_the_releases_unbroken_run_did(release, tmp_path, monkeypatch):
    skip_checks(monkeypatch)
    skip_exports(monkeypatch)
    folder = shutil.copytree(FIXTURES / release / "paper-unfinished", tmp_path / "run")
    network = keras.Sequential(
        [
            keras.layers.Dense(n, activation, kernel_initializer=keras.initializers.GlorotNormal(n))
            for n, activation in ((6, "tanh"), (1, None))
        ]
    )
    epochs = []
    note = keras.callbacks.LambdaCallback(on_epoch_begin=lambda epoch, logs: epochs.append(epoch))
    options = {"recipe": "paper", "time_steps": 3, "paths": 8, "network": network}
    problem = fbsnns.problems.get("bsb", dim=2)
    solution = solve(problem, 2e-4, out=folder, callbacks=[note], **options)
    assert epochs == list(range(2, 10))
    unbroken = pd.read_csv(FIXTURES / release / "paper-unbroken.csv")
    np.testing.assert_allclose(solution.history, unbroken, 1e-5)
