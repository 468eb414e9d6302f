"""Reads a table of points as people save one, a chunk at a time."""

import csv
import dataclasses
import itertools
import math
import re
from collections.abc import Iterator
from pathlib import Path
from typing import NamedTuple, TextIO

import chardet
import numpy as np

from fbsnns.backend.labels import bare, column_key
from fbsnns.cli.numerals import Numerals
from fbsnns.equation.names import numbered
from fbsnns.equation.times import within_horizon

_HEADER_WITHIN = 100
_CELLS_A_CHUNK = 200_000
_MAX_LINE = 2**24
_OURS = re.compile(r"t|u|(x|du)\d+")
# Those in which spreadsheets save a CSV. A table has too few letters to decide among more.
_ENCODINGS = (
    *("utf-8", "utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32", "mac_roman"),
    *(f"cp{page}" for page in (932, 949, *range(1250, 1257))),
    *("gb18030", "big5"),
)
# A line that is not plain ASCII has a high byte, UTF-16's zero bytes, or an archive's signature.
_NOT_PLAIN, _TELLING_LINES = re.compile(rb"[\x80-\xff]|\0[^\0]\0|^PK\x03"), 1000


class Chunk(NamedTuple):
    rows: list[list[str]]
    points: np.ndarray  # (n, 1 + d): t, then x, and then the parameters.


def detect_encoding(path: Path) -> str:
    """From the first lines that are not plain ASCII, wherever they are. Numbers tell nothing."""
    with path.open("rb") as file:
        telling = (line for line in file if _NOT_PLAIN.search(line))
        sample = b"".join(itertools.islice(telling, _TELLING_LINES))
    found = chardet.detect(sample, include_encodings=_ENCODINGS, compat_names=False)["encoding"]
    if found is None:
        raise ValueError(f"{path} is a workbook or an archive, not text. Save it as CSV.")
    return found


@dataclasses.dataclass
class Table:
    """Columns t and x1..xd, in any order, among any others. `label` names it in messages."""

    path: Path
    label: str
    dim: int
    horizon: float
    encoding: str
    decimal: str | None = None
    parameters: tuple[str, ...] = ()
    states: tuple[str, ...] = ()  # Their names, each of which may stand for its x1 to xd.

    def __post_init__(self) -> None:
        self._names = ["t", *numbered("x", self.dim), *self.parameters]
        # Letter case and underscores count only where they alone tell two names apart, as t and T.
        loose = [column_key(name) for name in self._names]
        self._exact = {key for key in loose if loose.count(key) > 1}
        self._aliases = {column_key(name): f"x{i + 1}" for i, name in enumerate(self.states)}
        self._keys = [self._key(name) for name in self._names]
        named = f" (or {', '.join(self.states[:5])}{', ...' * (self.dim > 5)})" * bool(self.states)
        needs = ", ".join([f"x1..x{self.dim}{named}", *self.parameters])
        self._find_header()
        keys = [self._key(name) for name in self.header]
        where = f"{self.label}, row {self._header_row}"
        wanted, seen = set(self._keys), set()
        for key in (key for key in keys if key in wanted or _OURS.fullmatch(key)):
            if key in seen:
                raise ValueError(f"{where}: column {key} appears twice. Remove or rename one.")
            if key not in wanted:
                cause = "is an output" if "u" in key else f"is not among x1..x{self.dim}"
                raise ValueError(f"{where}: column {key} {cause}. Remove or rename it.")
            seen.add(key)
        if missing := [name for name in self._names if self._key(name) not in seen]:
            raise ValueError(
                f"{where}: column {missing[0]} is missing. This run needs t and {needs}."
            )
        position = {key: i for i, key in enumerate(keys)}
        self.columns = [position[key] for key in self._keys]
        self._refuse_maturity(where)
        for i, (name, column) in enumerate(zip(self.states, self.columns[1:], strict=False), 1):
            if column_key(self.header[column]) != f"x{i}":
                self._names[i] = name
        self.state_columns = self._names[1 : 1 + self.dim]  # As this table names them.
        for name, column in zip(self._names, self.columns, strict=True):
            self.header[column] = name

    def _refuse_maturity(self, where: str) -> None:
        """A column T is the time only in a header that is in capitals, for T is also a maturity."""
        time, *others = (bare(self.header[column]) for column in self.columns)
        own = {*self.states, *self.parameters}
        if time == "T" and not any(name.isupper() and name not in own for name in others):
            raise ValueError(
                f"{where}: column t is missing, and column T may be a maturity. If T holds the "
                "time at which u is wanted, rename it t. If not, add a column t."
            )

    def _key(self, name: str) -> str:
        key = column_key(name)
        key = self._aliases.get(key) or self._aliases.get(key.removeprefix("'")) or key
        return bare(name) if key in self._exact else key

    def _lines(self, file: TextIO) -> Iterator[str]:
        try:
            for line in iter(lambda: file.readline(_MAX_LINE), ""):
                if len(line) == _MAX_LINE:
                    raise ValueError(f"{self.label} has a line of over {_MAX_LINE:,} characters.")
                yield line
        except UnicodeError as error:
            raise ValueError(
                f"{self.label} is not {self.encoding} text ({error}). Pass --encoding."
            ) from None

    def _open(self) -> TextIO:
        return self.path.open(encoding=self.encoding, newline="")

    def _find_header(self) -> None:
        """The line, among the first, that names most of the wanted columns."""
        wanted, best = set(self._keys), 0
        with self._open() as file:
            for number, line in enumerate(itertools.islice(self._lines(file), _HEADER_WITHIN), 1):
                for delimiter in ",;\t|":
                    cells = {self._key(c.strip().strip('"')): c for c in line.split(delimiter)}
                    keys = cells.keys()
                    if len(keys & wanted) > best:
                        best, self._header_row, self._delimiter = (
                            len(keys & wanted),
                            number,
                            delimiter,
                        )
                        self._padded = any(cells[key].startswith(" ") for key in keys & wanted)
                if best == len(wanted):
                    break
        if not best:
            raise ValueError(
                f"{self.label} has no header in its first {_HEADER_WITHIN} rows. It needs columns "
                f"t and x1..x{self.dim}, parted by commas, semicolons or tabs."
            )
        self.header = next(self._records())[1]
        while not self.header[-1].strip():
            self.header.pop()

    def _records(self) -> Iterator[tuple[int, list[str]]]:
        """Numbered rows from the header on, without the empty ones."""
        number = self._header_row - 1
        with self._open() as file:
            lines: Iterator[str] = itertools.islice(self._lines(file), number, None)
            if self._padded:
                lines = (
                    re.sub(rf'" +(?={re.escape(self._delimiter)}|\r?$)', '"', s) for s in lines
                )
            reader = csv.reader(
                lines, delimiter=self._delimiter, skipinitialspace=self._padded, strict=True
            )
            try:
                for row in reader:
                    number += 1
                    if "".join(row).strip(" \t\xa0\x1a"):
                        yield number, [cell.strip() for cell in row] if self._padded else row
            except csv.Error as error:
                raise ValueError(
                    f"{self.label}, row {number + 1}: {error}. Is a quotation mark astray?"
                ) from None

    def chunks(self) -> Iterator[Chunk]:
        """Every row, checked. Whether a number was ambiguous is known only at the end."""
        numerals = Numerals(self.label, self._names, self.decimal, self._delimiter)
        width = len(self.header)
        records = itertools.islice(self._records(), 1, None)
        while batch := list(itertools.islice(records, math.ceil(_CELLS_A_CHUNK / width))):
            rows = [row if len(row) == width else self._fit(number, row) for number, row in batch]
            points = np.array(
                [
                    numerals.read(number, [row[column] for column in self.columns])
                    for (number, _), row in zip(batch, rows, strict=True)
                ]
            )
            late = ~within_horizon(points[:, 0], self.horizon)
            if late.any():
                i = int(late.argmax())
                raise ValueError(
                    f"{self.label}, row {batch[i][0]}, column t: {points[i, 0]} is outside "
                    f"[0, {self.horizon}]."
                )
            yield Chunk(rows, points)
        numerals.finish()

    def _fit(self, number: int, row: list[str]) -> list[str]:
        width = len(self.header)
        if "".join(row[width:]).strip():
            raise ValueError(
                f"{self.label}, row {number}, column {width + 1}: the row has {len(row)} cells, "
                f"but the header has {width}. Quote any cell that holds {self._delimiter!r}."
            )
        return (row + [""] * width)[:width]
