"""Writes a table of points out again, with results beside each row."""

import csv
import math
import re
from collections.abc import Sequence
from typing import Any, TextIO

import numpy as np

from fbsnns.checks.points import MAX_POINTS
from fbsnns.checks.verdict import Check
from fbsnns.cli.tables import Table
from fbsnns.equation.names import numbered
from fbsnns.events.term_sheet import MAX_EVENTS
from fbsnns.solution import Solution

_SIGNED_NUMBER = re.compile(r"[+-][0-9.,]*[0-9][0-9.,]*([eE][+-]?[0-9]+)?")


def _as_text(cell: str) -> str:
    """An apostrophe keeps a spreadsheet from running the cell as a formula."""
    risky = cell.lstrip()[:1] in ("=", "+", "-", "@") or cell[:1] in ("\t", "\r")
    return f"'{cell}" if risky and not _SIGNED_NUMBER.fullmatch(cell.strip()) else cell


class _Writer:
    def __init__(self, table: Table, names: Sequence[str], output: TextIO) -> None:
        if twice := {name.casefold() for name in table.header} & {n.casefold() for n in names}:
            raise ValueError(
                f"{table.label}: column {min(twice)} is an output. Remove or rename it."
            )
        self._plain = csv.writer(output, lineterminator="\n")
        self._quoted = csv.writer(output, lineterminator="\n", quoting=csv.QUOTE_ALL)
        header = [*map(_as_text, table.header), *names]
        (self._quoted if ";" in "".join(names) else self._plain).writerow(header)
        self._columns = table.columns
        self._others = sorted(set(range(len(table.header))) - set(table.columns))

    def write(self, row: list[str], point: Sequence[float], results: Sequence[Any]) -> None:
        for column in self._others:
            row[column] = _as_text(row[column])
        for column, value in zip(self._columns, point, strict=True):
            row[column] = repr(value).removesuffix(".0")
        # Left bare, these would start a new cell or row in some spreadsheets.
        fragile = any(mark in row[column] for column in self._others for mark in ";\t\r")
        (self._quoted if fragile else self._plain).writerow([*row, *results])


def _rows(table: Table, checked: bool) -> int:
    """A first reading finds any fault before a line is written."""
    count = sum(len(chunk.rows) for chunk in table.chunks())
    if not count:
        raise ValueError(f"{table.label} has a header, but no rows.")
    if checked and count > MAX_POINTS:
        raise ValueError(
            f"{table.label} has {count:,} rows, and the limit is {MAX_POINTS:,}, for a "
            "check takes seconds a row. `fbsnns evaluate` alone has no limit."
        )
    return count


def _by_state(table: Table, stem: str, named: str) -> list[str]:
    """A column for each state, by its name if the table has used that."""
    return [
        f"{stem}{i}" if name == f"x{i}" else named.format(name)
        for i, name in enumerate(table.state_columns, 1)
    ]


def _arguments(table: Table, points: np.ndarray) -> tuple[Any, Any, dict[str, Any]]:
    values = dict(zip(table.parameters, points[:, 1 + table.dim :].T, strict=True))
    return points[:, 0], points[:, 1 : 1 + table.dim], values


def _check_of(solution: Solution, table: Table, point: Sequence[float]) -> Check:
    t, x, values = _arguments(table, np.array([point]))
    return solution.check(t, x[0], **values)


def evaluate(
    solution: Solution, table: Table, output: TextIO, checked: bool = False
) -> tuple[int, int]:
    """Stream u and Du as CSV. Returns the rows written, and how many of them are not reliable."""
    total, far, evaluator = _rows(table, checked), 0, solution.evaluator
    empty = evaluator.outputs(np.zeros((0, 1)), np.zeros((0, len(solution.u.facts.x0))))
    keys = ["u", "du", "control", *(f"du_{name}" for name in ("t", *table.parameters))]
    keys = [key for key in keys if key in empty]
    columns = {"du": _by_state(table, "du", "du_{}")}
    if "control" in empty:
        columns["control"] = numbered("control", empty["control"].shape[1])
    choices = [key for key in ("stop", *numbered("take", MAX_EVENTS)) if key in empty]
    names = [*(name for key in keys for name in columns.get(key, [key])), *choices, "reliable"]
    writer = _Writer(table, names + ["u_checked", "u_error"] * checked, output)
    style = "%.9g" if solution.u.dtype == "float32" else "%.17g"
    for rows, points in table.chunks():
        t, x = evaluator.points(*_arguments(table, points), warn=False)
        solution.u.facts.parameters.warn_outside(x[:, table.dim :])
        outputs, reliable = evaluator.outputs(t, x), evaluator.reliable(t, x)[:, None]
        results = np.where(reliable, np.hstack([outputs[key] for key in keys]), np.nan)
        flags = np.where(np.hstack([*(outputs[key] for key in choices), reliable]), "true", "false")
        for row, point, result, words in zip(
            rows, points.tolist(), results.tolist(), flags.tolist(), strict=True
        ):
            if checked:
                found = _check_of(solution, table, point)
                words += [f"{found.value:.12g}", f"{found.error:.12g}"]
            writer.write(row, point, [style % value for value in result] + words)
        far += int((~reliable).sum())
    return total, far


def check(solution: Solution, table: Table, output: TextIO) -> bool:
    """Stream the check from each row as CSV. Returns whether all of them converged."""
    _rows(table, checked=True)
    slopes = [*_by_state(table, "du", "du_{}"), *_by_state(table, "du_error", "du_{}_error")]
    named = "t", *table.parameters
    others = [f"du_{name}{suffix}" for name in named for suffix in ("", "_error")]
    names = ["u", "u_error", *slopes, "converged", "reason", *others]
    writer, sound = _Writer(table, names, output), True
    for rows, points in table.chunks():
        for row, point in zip(rows, points.tolist(), strict=True):
            found = _check_of(solution, table, point)
            numbers = [found.value, found.error, *found.gradient, *found.gradient_error]
            verdict = [str(found.converged).lower(), found.reason or ""]
            pairs = found.sensitivities, found.sensitivity_errors
            more = [f"{each.get(name, math.nan):.12g}" for name in named for each in pairs]
            writer.write(row, point, [*(f"{v:.12g}" for v in numbers), *verdict, *more])
            output.flush()
            sound &= found.converged
    return sound
