"""The one table reader: named columns of a file, as numbers or labels, with their rows."""

import dataclasses
import math
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from stochpop.core.checks import check_kind
from stochpop.core.errors import InputError
from stochpop.inference.columns import Vector
from stochpop.io.tables.grids import SEPARATORS, UNCALCULATED, Cell, grids_of, tidy
from stochpop.io.tables.header import ASK_ENCODING, column_of, find_header, line_up, text_of
from stochpop.io.tables.numerals import OTHER_MARK, THOUSANDS, decimal_mark, to_number
from stochpop.io.text import is_garbled

_MISSING = {
    *("", "na", "n/a", "n.a.", "#n/a", "<na>", "nan", "null", "none", "missing", "nd", "n.d."),
    *(".", "..", "...", "…", "-", "--", "–", "—", "?"),
}


@dataclasses.dataclass(frozen=True)
class Options:
    """What every reader takes besides its columns. None means: as the file shows."""

    where: Mapping[str, Any] | None = None
    decimal: str | None = None
    thousands: str | None = None
    missing: Any = ()
    encoding: str | None = None
    separator: str | None = None
    sheet: str | None = None
    row_names: bool | None = None

    def __post_init__(self) -> None:
        check_kind("where", self.where, Mapping | None, "columns and values, as {'sex': 'men'}")
        check_kind("encoding", self.encoding, str | None, "a name such as 'cp1252'")
        check_kind("row_names", self.row_names, bool | None, "True or False")
        marks = {"decimal": tuple(OTHER_MARK), "thousands": THOUSANDS, "separator": SEPARATORS}
        for name, known in marks.items():
            if (value := getattr(self, name)) not in (None, *known):
                choices = " or ".join(map(repr, known))
                raise InputError(f"{name} = {value!r} is not valid; give {choices}.")
        if self.decimal is not None and self.decimal == self.thousands:
            raise InputError(f"decimal and thousands are both {self.decimal!r}; change one.")


class Table:
    """The cells of the columns asked for, and the row in the file of each."""

    def __init__(
        self, data: bytes, numeric: Sequence[str], labels: Sequence[str], options: Options
    ) -> None:
        where = options.where or {}
        names = [*numeric, *labels, *map(str, where)]
        grids = grids_of(data, options.encoding, options.separator, options.sheet)
        _, header, rows = line_up(find_header(grids, names), names, options.row_names)
        places = {name: column_of(header, name) for name in names}
        self.rows = [row.number for row in rows]
        self.cells = {name: [row.cells[at] for row in rows] for name, at in places.items()}
        self._options = options
        self._missing = _MISSING | {tidy(text_of(v)).casefold() for v in listed(options.missing)}
        self._codes = {to_number(text, ".") for text in self._missing} - {None}
        self.decimal = options.decimal or decimal_mark(
            (
                (row, name, cell)
                for name in numeric
                for row, cell in zip(self.rows, self.cells[name], strict=True)
                if not (isinstance(cell, str) and cell.casefold() in self._missing)
            ),
            options.thousands,
        )

    def keep(self, kept: Any) -> None:
        self.rows = [row for row, keep in zip(self.rows, kept, strict=True) if keep]
        for name, cells in self.cells.items():
            self.cells[name] = [cell for cell, keep in zip(cells, kept, strict=True) if keep]

    def refusal(self, name: str, index: int, problem: str) -> InputError:
        text = text_of(self.cells[name][index])
        if is_garbled(text):
            text, problem = text.encode(errors="replace").decode(), f"is not UTF-8; {ASK_ENCODING}"
        elif text == UNCALCULATED:
            problem = "has no value; open the workbook in a spreadsheet and save it again"
        shown = repr(text[:40]) if text else "an empty cell"
        return InputError(f"row {self.rows[index]}, column {name!r}: {shown} {problem}.")

    def refuse(self, name: str, wrong: Any, problem: str) -> None:
        if np.any(wrong):
            raise self.refusal(name, int(np.argmax(wrong)), problem)

    def number(self, cell: Cell) -> float | None:
        return to_number(cell, self.decimal, self._options.thousands)

    def is_missing(self, cell: Cell) -> bool:
        if isinstance(cell, str) and cell.casefold() in self._missing:
            return True
        return bool(self._codes) and self.number(cell) in self._codes

    def numbers(self, name: str) -> Vector:
        """A column in float64, with NaN where a value is missing."""
        values = np.full(len(self.rows), np.nan)
        for index, cell in enumerate(self.cells[name]):
            if self.is_missing(cell):
                continue
            value = self.number(cell)
            if value is None or not math.isfinite(value):
                if value is None and any(to_number(cell, mark) is not None for mark in OTHER_MARK):
                    remedy = "correct it, or the options decimal= and thousands="
                else:
                    remedy = "correct it, or list it in missing= if it stands for no value"
                raise self.refusal(name, index, f"is not a finite number; {remedy}")
            values[index] = value
        return values

    def amounts(self, names: Sequence[str], *, gaps: bool = False) -> Vector:
        """The sum of columns that cannot be negative. It is missing where any part is."""
        total = np.zeros(len(self.rows))
        for name in names:
            values = self.numbers(name)
            self.refuse(name, values < 0, "is negative; correct it, or list it in missing=")
            if np.isnan(values).all():
                raise InputError(f"column {name!r} has no values; name another.")
            if not gaps:
                self.refuse(name, np.isnan(values), "gives no value; fill it in or drop the row")
            total += values
        return total


def listed(value: Any) -> list[Any]:
    several = isinstance(value, (list, tuple, set, range, np.ndarray))
    return list(value) if several else [value]
