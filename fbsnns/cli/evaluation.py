"""Writes a table of points out again, with u and Du beside each."""

import csv
import re
from typing import TextIO

import numpy as np

from fbsnns.cli.tables import Table
from fbsnns.solution import Solution

_SIGNED_NUMBER = re.compile(r"[+-][0-9.,]*[0-9][0-9.,]*([eE][+-]?[0-9]+)?")


def _as_text(cell: str) -> str:
    """An apostrophe keeps a spreadsheet from running the cell as a formula."""
    risky = cell.lstrip()[:1] in ("=", "+", "-", "@") or cell[:1] in ("\t", "\r")
    return f"'{cell}" if risky and not _SIGNED_NUMBER.fullmatch(cell.strip()) else cell


def evaluate(solution: Solution, table: Table, output: TextIO) -> tuple[int, int]:
    """Stream the result as CSV. Returns the rows written, and how many lie far from training."""
    # A first reading finds any fault before a line is written.
    if not sum(len(chunk.rows) for chunk in table.chunks()):
        raise ValueError(f"{table.label} has a header, but no rows.")
    dim = table.dim
    controls = solution.evaluator.outputs(np.zeros((0, 1)), np.zeros((0, dim))).get("control")
    names = ["u", *(f"du{i + 1}" for i in range(dim))]
    names += [] if controls is None else [f"control{i + 1}" for i in range(controls.shape[1])]
    plain = csv.writer(output, lineterminator="\n")
    quoted = csv.writer(output, lineterminator="\n", quoting=csv.QUOTE_ALL)
    plain.writerow([*map(_as_text, table.header), *names])
    others = sorted(set(range(len(table.header))) - set(table.columns))
    style = "%.9g" if solution.model.dtype == "float32" else "%.17g"
    total = far = 0
    for rows, points in table.chunks():
        t, x = solution.evaluator.points(points[:, 0], points[:, 1:], warn=False)
        outputs = solution.evaluator.outputs(t, x)
        results = np.hstack([outputs[key] for key in ("u", "du", "control") if key in outputs])
        for row, point, result in zip(rows, points.tolist(), results.tolist(), strict=True):
            for column in others:
                row[column] = _as_text(row[column])
            for column, value in zip(table.columns, point, strict=True):
                row[column] = repr(value).removesuffix(".0")
            # Left bare, these would start a new cell or row in some spreadsheets.
            fragile = any(mark in row[column] for column in others for mark in ";\t\r")
            (quoted if fragile else plain).writerow([*row, *[style % value for value in result]])
        total, far = total + len(rows), far + solution.evaluator.far(t, x)
    return total, far
