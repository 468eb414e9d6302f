import io
import json
import subprocess
import sys

import pytest

import fbsnns
from fbsnns.cli import main
from tests.helpers import ENVIRONMENT, FIXTURES, python

USER_FILE = """
import fbsnns
print("chatter")

def problem(rate=0.1):
    return fbsnns.Problem(
        x0=[1.0],
        horizon=1,
        generator=lambda t, x, y, z: rate * y,
        terminal=lambda x: x**2,
    )
"""


@pytest.mark.parametrize("flag", ["--help", "--version"])
def test_help_does_not_import_tensorflow(flag):
    result = python("-X", "importtime", "-m", "fbsnns", flag)
    assert "fbsnns" in result.stdout and "tensorflow" not in result.stderr


@pytest.mark.slow
def test_list_is_quiet_and_complete():
    result = python("-m", "fbsnns", "list")
    assert [line.split()[0] for line in result.stdout.splitlines()] == fbsnns.problems.names()
    assert result.stderr == ""


@pytest.mark.slow
def test_users_file_is_solved_then_evaluated_without_it(tmp_path, capsys):
    source, run, points = tmp_path / "mine.py", tmp_path / "run", tmp_path / "points.csv"
    source.write_text(USER_FILE)
    assert (
        main(["solve", str(source), "--set", "rate=0", "--effort", "0.05", "--out", str(run)]) == 0
    )
    streams = capsys.readouterr()
    assert streams.out.startswith("Y0 = ") and "chatter" in streams.err
    assert json.loads((run / "summary.json").read_text())["y0"] == pytest.approx(2, abs=2e-3)
    source.unlink()
    points.write_text("t,x1\n1,2\n0,100\n")
    result = python("-m", "fbsnns", "evaluate", run, "-", input=points.read_text())
    assert result.stdout.splitlines() == [
        "t,x1,u,du1,reliable",
        "1,2,4,4,true",
        "0,100,nan,nan,false",
    ]
    assert (
        result.stderr.startswith("fbsnns: 1 of 2 points lie far") and result.stderr.count("\n") == 1
    )
    assert main(["evaluate", str(run), str(points), "--out", str(tmp_path / "out.csv")]) == 0
    assert (tmp_path / "out.csv").read_text("utf-8-sig") == result.stdout


@pytest.mark.slow
def test_unconverged_run_exits_with_3(tmp_path, capsys):
    arguments = ["solve", "bsb", "--set", "dim=2", "r=1", "--effort", "5e-6"]  # Five steps.
    assert main([*arguments, "--out", str(tmp_path)]) == 3
    streams = capsys.readouterr()
    assert "NOT CONVERGED" in streams.out and "larger effort" in streams.out
    assert json.loads((tmp_path / "summary.json").read_text())["y0_error"] > 0
    assert (tmp_path / "errors.csv").exists()


@pytest.mark.parametrize(
    ("arguments", "edit", "message"),
    [
        ("solve bbs", None, "Did you mean 'bsb'"),
        ("solve bsb --set dim", None, "KEY=NUMBER"),
        ("solve bsb --set dim=2.5", None, "dim must be a whole number"),
        ("solve bsb --effort -1", None, "effort must be"),
        ("solve missing.py", None, "no file missing.py"),
        ("solve mine.py:other", None, "must set `other`"),
        ("solve mine.py", ("x**2", "x**power"), "line 10: terminal=lambda x: x**power"),
        ("solve mine.py", ("x**2,", "x**,"), "line 10"),
        ("solve mine.py", ('print("chatter")', "1 / 0"), "line 3: 1 / 0"),
        ("evaluate nowhere points.csv", None, "not a run folder"),
        ("evaluate RUN points.csv", None, "points.csv"),
    ],
)
def test_bad_input_gets_one_message(arguments, edit, message, tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "mine.py").write_text(USER_FILE.replace(*edit) if edit else USER_FILE)
    words = [str(FIXTURES / "format1" / "residual") if w == "RUN" else w for w in arguments.split()]
    assert main(words + ["--out", "out"]) == 2
    streams = capsys.readouterr()
    assert message in streams.err and "Traceback" not in streams.err
    assert not streams.out and not (tmp_path / "out").exists()


@pytest.mark.slow
def test_closed_pipe_is_no_success(tmp_path):
    command = [sys.executable, "-m", "fbsnns", "solve", "bsb", "--set", "dim=2", "--out", tmp_path]
    pipes = {"stdout": subprocess.PIPE, "stderr": subprocess.STDOUT}
    with subprocess.Popen(command, env=ENVIRONMENT, **pipes) as process:
        process.stdout.readline()
        process.stdout.close()
    assert process.returncode == 1 and not (tmp_path / "summary.json").exists()


def test_another_backend_is_named():
    environment = {**ENVIRONMENT, "KERAS_BACKEND": "jax"}
    for arguments, status in [(("-c", "import fbsnns"), 1), (("-m", "fbsnns", "list"), 2)]:
        result = python(*arguments, env=environment, check=False)
        assert result.returncode == status and "backend is 'jax'" in result.stderr


def test_any_message_survives_a_narrow_encoding(tmp_path, monkeypatch):
    stream = io.TextIOWrapper(io.BytesIO(), "cp1252")
    monkeypatch.setattr(sys, "stderr", stream)
    assert main(["solve", "Γ", "--out", str(tmp_path)]) == 2
    stream.seek(0)
    assert "got '\\u0393'" in stream.read()
