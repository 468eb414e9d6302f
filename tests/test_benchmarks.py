"""The harness of the benchmarks, on trials that are stand-ins."""

import json

import pytest

from benchmarks import __main__ as harness
from benchmarks import report, run
from benchmarks.report import Suite, Table
from benchmarks.run import Case
from benchmarks.suites import SUITES
from fbsnns import problems
from tests.helpers import ROOT

CASES = [Case("easy", limits={"l2": 1e-3}), Case("hard", {"dim": 2}, limits={"l2": 1e-3})]
PAGE = "Before.\n\n<!-- table: errors -->\n\nOld figures.\n\n<!-- end -->\n\nAfter.\n"


@pytest.fixture
def trials(tmp_path, monkeypatch):
    """The figures that each case will give, and a list of the cases that were run."""
    figures, ran = {case.name: {"l2": 2e-5, "converged": True} for case in CASES}, []
    code = run.Code("abc1234", "2027-01-01", "digest", str(ROOT))
    monkeypatch.setattr(run.Code, "at", lambda commit=None: code)
    monkeypatch.setattr(
        run, "measured", lambda job: ran.append(job.case.name) or figures[job.case.name]
    )
    monkeypatch.setattr(run, "RECORDS", tmp_path)
    monkeypatch.setattr(report, "DOCS", tmp_path)
    monkeypatch.setitem(SUITES, "toy", Suite([Table("errors", CASES, {"L2": "l2"})]))
    (tmp_path / "page.md").write_text(PAGE)
    return figures, ran


def test_a_cut_run_resumes_and_only_a_whole_table_reaches_the_docs(trials, tmp_path):
    figures, ran = trials
    figures["hard"] = {"failure": "the process ended with status -9"}
    assert harness.main(["toy"]) == 1 and (tmp_path / "page.md").read_text() == PAGE
    figures["hard"] = {"l2": 3e-4, "converged": True}
    assert harness.main(["toy"]) == 0 and sorted(ran) == ["easy", "hard", "hard"]
    page = (tmp_path / "page.md").read_text()
    assert "| `easy` | 2.0e-5 |\n| `hard` dim=2 | 3.0e-4 |" in page and "Commit abc1234" in page
    assert page.startswith("Before.") and page.endswith("After.\n") and "Old" not in page
    assert harness.main(["toy", "easy", "--again", "--seeds", "0", "1"]) == 0 and len(ran) == 5
    assert "| `easy` | 2.0e-5, 2.0e-5 |" in (tmp_path / "page.md").read_text()
    records = run.read(tmp_path / "toy.jsonl")
    assert len(records) == 4 and {record["machine"] for record in records} == {run.machine()}


@pytest.mark.parametrize(
    ("found", "words"),
    [
        ({"l2": 2e-3, "converged": True}, "l2 is 0.002, and its limit 0.001"),
        ({"l2": float("nan"), "converged": True}, "l2 is nan"),
        ({"converged": True}, "l2 is nan"),
        ({"l2": 1e-5, "converged": False}, "it did not converge"),
    ],
)
def test_a_missed_limit_is_a_failure_even_from_an_old_record(trials, found, words, capsys):
    trials[0]["hard"] = found
    for _ in range(2):
        assert (
            harness.main(["toy"]) == 1 and f"hard dim=2, seed 0: {words}" in capsys.readouterr().err
        )


def test_an_unknown_name_or_a_missing_network_is_refused_before_any_run(trials, capsys):
    for arguments, words in [
        (["soft"], "no benchmark for soft"),
        (["--networks", "x"], "No network"),
    ]:
        with pytest.raises(SystemExit):
            harness.main(["toy", *arguments])
        assert words in capsys.readouterr().err and not trials[1]


def test_the_docs_show_the_newest_commit_whatever_the_order_of_the_runs():
    common = {"case": "easy", "seed": 0, "machine": "", "networks": None}
    new, old = ({**common, "digest": when, "committed": when} for when in ("2027", "2026"))
    assert report.newest([new, old]) == [new] and report.newest([new, old], 2) == [old, new]


@pytest.mark.parametrize(("missed", "status"), [(2, 0), (3, 1)])
def test_bounds_that_hold_too_seldom_are_a_failure(missed, status):
    suite = SUITES["honesty"]
    jobs = suite.jobs(["term_sheet"], None, [None], None)
    records = [{"converged": True, "y0 bounds off": 0.5 + (i < missed)} for i in range(len(jobs))]
    assert len(jobs) == 40 and len(report.misses(suite, jobs, records)) == status


def test_each_suite_is_a_make_target_and_its_tables_in_the_docs_are_those_of_its_records():
    makefile = (ROOT / "Makefile").read_text()
    pages = [page.read_text("utf-8") for page in (ROOT / "docs").rglob("*.md")]
    for name, suite in SUITES.items():
        records = run.read(run.RECORDS / f"{name}.jsonl")
        assert f"\n{name}: " in makefile
        assert [report.with_tables(page, suite, records) for page in pages] == pages


def test_the_last_release_has_a_record_for_every_problem_of_the_catalogue():
    lines = (run.RECORDS / "bench.jsonl").read_text().splitlines()
    records = [record for record in map(json.loads, lines) if record["commit"] == "a93604e"]
    refused = {"gas-store", "annuity"}  # That release cannot build them.
    assert {record["case"].split()[0] for record in records} >= set(problems.names()) - refused
    assert all({"plan", "y0", "bound", "seconds"} <= set(record) for record in records)
