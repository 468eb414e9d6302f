"""From records to the tables of the docs, and to the limits that were missed."""

import dataclasses
import math
import re
from collections.abc import Callable, Mapping, Sequence
from pathlib import Path
from typing import Any

import pandas as pd

from benchmarks.run import ROOT, Case, Code, Job, Record

DOCS = ROOT / "docs"
Rows = Callable[[pd.DataFrame], list[dict[str, Any]]]
_LARGEST = {"seconds", "check seconds", "gb", "budgets"}  # Of the seeds. Other cells list them all.
_FORMATS = dict.fromkeys(["value", "cost", "lower", "upper"], ".6g") | {"gb": ".1f"}


@dataclasses.dataclass(frozen=True)
class Table:
    """A page holds it between the comments `<!-- table: NAME -->` and `<!-- end -->`.

    Attributes:
        rows: Makes the rows from records, or else maps each column's header to a figure, for a
            row with each case. In place of a figure it may hold a text for each problem's name.
        draw: Draws the records into a folder.
    """

    name: str
    cases: Sequence[Case]
    rows: Rows | Mapping[str, str | Mapping[str, str]]
    seeds: Sequence[int] = (0,)
    draw: Callable[[pd.DataFrame, Path], None] | None = None


@dataclasses.dataclass(frozen=True)
class Suite:
    """What one make target runs.

    Attributes:
        compares: Whether each case runs on an earlier commit and on the working tree, in turn.
        misses: Finds the missed limits that concern all of its records together.
    """

    tables: Sequence[Table]
    compares: bool = False
    misses: Callable[[pd.DataFrame], list[str]] = lambda records: []

    def jobs(
        self,
        only: Sequence[str],
        seeds: Sequence[int] | None,
        codes: Sequence[Code],
        networks: str | None,
    ) -> list[Job]:
        offered = [(table, case) for table in self.tables for case in table.cases]
        chosen = [] if only else offered
        for word in only:
            named = [(table, case) for table, case in offered if word == case.name]
            named = named or [
                (t, c) for t, c in offered if word == t.name or c.name.startswith(word)
            ]
            if not named:
                raise ValueError(f"There is no benchmark for {word}.")
            chosen += named
        jobs = {
            (seed, case.label, code): Job(case, seed, code, networks)
            for table, case in chosen
            for seed in seeds or table.seeds
            for code in codes
        }
        for job in jobs.values() if networks else ():
            if job.case.trial != "draws:measure" or not job.network.exists():
                raise ValueError(f"No network that can be checked again is kept at {job.network}.")
        return sorted(jobs.values(), key=lambda job: job.seed)


def cell(value: Any, figure: str = "") -> str:
    if not isinstance(value, float):
        return "" if value is None else str(value)
    if not math.isfinite(value):
        return "" if math.isnan(value) else "∞"
    style = "g" if value == 0 else ".1e" if abs(value) < 0.05 else ".2g" if value < 10 else ".0f"
    return format(value, _FORMATS.get(figure, style)).replace("e-0", "e-")


def _row(case: Case, runs: pd.DataFrame, columns: Mapping[str, Any]) -> dict[str, str]:
    row = {"Problem": f"`{case.name}`{case.label.removeprefix(case.name)}"}
    for header, figure in columns.items():
        if not isinstance(figure, str):
            row[header] = figure.get(case.name, "")
        elif (values := runs.get(figure, pd.Series()).dropna()).empty:
            row[header] = ""
        elif figure == "converged":
            row[header] = f"{values.sum()} of {len(values)}"
        else:
            shown = [values.max()] if figure in _LARGEST else values
            row[header] = ", ".join(cell(value, figure) for value in shown)
    return row


def markdown(table: Table, records: Sequence[Record]) -> str:
    """The table of those of its cases that have records, with a note on how they were made."""
    labels = [case.label for case in table.cases]
    runs = pd.DataFrame(r for r in records if r["case"] in labels and "failure" not in r)
    if runs.empty:
        return ""
    runs, notes = runs.sort_values("seed", kind="stable"), []
    if callable(table.rows):
        rows = table.rows(runs)
    else:
        found = ((case, runs[runs["case"] == case.label]) for case in table.cases)
        rows = [_row(case, own, table.rows) for case, own in found if len(own)]
        for name, key in (("Y0", "y0 bounds off"), ("Du", "z0 bounds off")):
            if len(off := runs.get(key, pd.Series()).dropna()):
                notes.append(f"The bound on {name} held in {(off <= 1).sum()} of {len(off)} runs.")
    commits, seeds, machines = (
        ", ".join(map(str, runs[key].unique())) for key in ("commit", "seed", "machine")
    )
    notes.append(f"Commit {commits}; seed {seeds}; {machines}.")
    lines = [rows[0].keys(), ["---"] * len(rows[0]), *(map(cell, row.values()) for row in rows)]
    return "".join(f"| {' | '.join(line)} |\n" for line in lines) + f"\n{' '.join(notes)}\n\n"


def newest(records: Sequence[Record], versions: int = 1) -> list[Record]:
    """For each case, the last record of each seed, from its newest versions of the package."""
    chosen: dict[str, dict[tuple[str, str], dict[int, Record]]] = {}
    for record in sorted(records, key=lambda record: record["committed"]):
        if not record["networks"]:
            by_version = chosen.setdefault(record["case"], {})
            version = record["digest"], record["machine"]
            by_version[version] = by_version.pop(version, {}) | {record["seed"]: record}
    return [
        record
        for by_version in chosen.values()
        for by_seed in list(by_version.values())[-versions:]
        for record in by_seed.values()
    ]


def with_tables(text: str, suite: Suite, records: Sequence[Record]) -> str:
    """A page, with each table rewritten for which every case has a record."""
    for table, own in _complete(suite, records):
        place = re.compile(
            rf"(?<=<!-- table: {re.escape(table.name)} -->\n).*?(?=<!-- end -->)", re.S
        )
        if found := place.search(text):
            text = f"{text[: found.start()]}\n{markdown(table, own)}{text[found.end() :]}"
    return text


def write_docs(suite: Suite, records: Sequence[Record]) -> None:
    for page in DOCS.rglob("*.md"):
        if (new := with_tables(old := page.read_text("utf-8"), suite, records)) != old:
            page.write_text(new, "utf-8")
    for table, own in _complete(suite, records):
        if table.draw:
            table.draw(pd.DataFrame(own), DOCS / "images")


def _complete(suite: Suite, records: Sequence[Record]) -> list[tuple[Table, list[Record]]]:
    records = newest(records, 1 + suite.compares)
    recorded = {record["case"] for record in records}
    return [(t, records) for t in suite.tables if all(c.label in recorded for c in t.cases)]


def misses(suite: Suite, jobs: Sequence[Job], records: Sequence[Record]) -> list[str]:
    """A sentence for each. A case that has limits must also converge."""
    found = []
    for job, record in zip(jobs, records, strict=True):
        faults = [
            f"{figure} is {record.get(figure, math.nan):.3g}, and its limit {limit:.4g}"
            for figure, limit in job.case.limits.items()
            if not record.get(figure, math.nan) <= limit
        ]
        faults += ["it did not converge"] * bool(job.case.limits and not record.get("converged"))
        if faults := [record["failure"]] if "failure" in record else faults:
            found.append(f"{job.case.label}, seed {job.seed}: {'; '.join(faults)}.")
    return found + suite.misses(pd.DataFrame(r for r in records if "failure" not in r))
