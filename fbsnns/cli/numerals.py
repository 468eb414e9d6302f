"""Numbers as people type them, with one decimal mark for a whole table."""

import math
import re

_NUMBER = re.compile(r"[+-]?(?P<digits>[0-9.,]*[0-9][0-9.,]*)(?P<exponent>[eE][+-]?[0-9]+)?")
_SPACED = re.compile(r"[+-]?[0-9]{1,3}([ \xa0\u202f'\u2019][0-9]{3})+([.,][0-9]*)?")
_OTHER = {".": ",", ",": "."}
_NAMES = {".": "point", ",": "comma"}


def _grouped(digits: str, separator: str) -> bool:
    return bool(re.fullmatch(rf"[1-9][0-9]{{0,2}}(\{separator}[0-9]{{3}})+", digits))


class Numerals:
    """Reads the numbers of one table.

    "1,234" could be either of two numbers. It is read as a decimal, and `finish` refuses it
    unless some other cell, such as "0,5", has shown that the comma is the decimal mark.
    """

    def __init__(self, label: str, names: list[str], decimal: str | None, delimiter: str) -> None:
        self._label, self._names, self._delimiter = label, names, delimiter
        self._told, self._mark = decimal is not None, decimal
        self._doubts: dict[str, str] = {}

    def read(self, row: int, cells: list[str]) -> list[float]:
        text = "".join(cells)
        if self._mark and _OTHER[self._mark] not in text and "_" not in text and text.isascii():
            try:
                values = [float(cell.replace(",", ".")) for cell in cells]
                if math.isfinite(sum(values)):
                    return values
            except ValueError:
                pass  # The careful way names the cell.
        return [
            self._cell(f"{self._label}, row {row}, column {name}", cell.strip())
            for name, cell in zip(self._names, cells, strict=True)
        ]

    def finish(self) -> None:
        for mark, doubt in self._doubts.items():
            usual = mark == "." and self._delimiter == "," and self._mark is None
            if mark != self._mark and not usual:
                raise ValueError(
                    f"{doubt} is ambiguous: the {_NAMES[mark]} could mark decimals or thousands. "
                    "Pass --decimal point or --decimal comma."
                )

    def _cell(self, where: str, cell: str) -> float:
        if not cell:
            raise ValueError(f"{where}: the value is missing.")
        text = cell.replace("\u2212", "-")
        if _SPACED.fullmatch(text):
            text = re.sub(r"[^0-9.,+-]", "", text)
        match = _NUMBER.fullmatch(text)
        where = f"{where}: {cell[:40]!r}"
        mark = match and self._decimal_mark(where, match["digits"], bool(match["exponent"]))
        if mark:
            value = float(text.replace(_OTHER[mark], "").replace(mark, "."))
            if math.isfinite(value):
                return value
        hint = " Write a percentage as a share: 0.2 for 20%." if "%" in cell else ""
        raise ValueError(f"{where} is not a number.{hint}")

    def _decimal_mark(self, where: str, digits: str, exponent: bool) -> str | None:
        """The mark that these digits use, or None if they are no number."""
        present = [mark for mark in ".," if mark in digits]
        if not present:
            return "."
        last = max(present, key=digits.rfind)
        whole = digits.rpartition(last)[0]
        if not exponent and _grouped(digits, last):
            if digits.count(last) > 1 or (self._told and last != self._mark):
                return self._settle(where, _OTHER[last])
            self._doubts.setdefault(last, where)
            return last
        if not whole or whole.isdigit() or _grouped(whole, _OTHER[last]):
            return self._settle(where, last)
        return None

    def _settle(self, where: str, mark: str) -> str:
        if self._mark not in (None, mark):
            source = "--decimal says" if self._told else "earlier cells have"
            raise ValueError(
                f"{where} implies a decimal {_NAMES[mark]}, but {source} a decimal "
                f"{_NAMES[_OTHER[mark]]}. Use one throughout."
            )
        self._mark = mark
        return mark
