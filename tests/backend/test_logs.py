"""A call prints its own progress, and nothing of TensorFlow's or NumPy's."""

import os
import re
import warnings

import numpy as np
import pytest

from fbsnns.backend.logs import quietly
from tests.helpers import ENVIRONMENT, python

PROGRAM = """
import warnings
import fbsnns
import tensorflow as tf

warnings.simplefilter("always")
warnings.filterwarnings("ignore", module="matplotlib|pyparsing")  # The oldest matplotlib warns.
problem = fbsnns.Problem(x0=[1, 2], horizon=1, terminal=lambda x: tf.nn.relu(x[:, 0] - x[:, 1]))
fbsnns.solve(problem, effort=0.2, out="run").value(0, [1, 2])
fbsnns.load("run", problem).paths(2)
"""


def test_only_tensorflows_lines_are_dropped_and_nothing_outlives_the_call(capfd, monkeypatch):
    monkeypatch.delenv("TF_CPP_MIN_LOG_LEVEL")
    before = list(warnings.filters), os.fstat(2).st_ino
    with warnings.catch_warnings(record=True) as caught, pytest.raises(KeyError), quietly():
        with quietly():
            os.write(2, b"step 1W0000 00:00:1798886437.78    46 util.cc:163] Not handling\n, 2\n")
        os.write(2, b"2026-01-01 10:00:00.12: I tensorflow/core/util/port.cc:153] oneDNN\nmine\n")
        np.apply_along_axis(np.nanmedian, 0, [np.nan])
        raise KeyError
    assert capfd.readouterr().err == "step 1, 2\nmine\n" and not caught
    assert (list(warnings.filters), os.fstat(2).st_ino) == before


@pytest.mark.slow
def test_a_solve_with_tensorflows_default_logging_prints_only_its_progress(tmp_path):
    environment = {k: v for k, v in ENVIRONMENT.items() if k != "TF_CPP_MIN_LOG_LEVEL"}
    lines = python("-c", PROGRAM, env=environment, cwd=tmp_path).stderr.splitlines()
    ours = r"recipe auto, .*| *\d+% \|.*\| step \d+/\d+(, Y0 [^A-Z]*)?|Checking.*|.* time steps .*|"
    assert lines and [line for line in lines if not re.fullmatch(ours, line)] == []
