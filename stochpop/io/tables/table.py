"""The one table reader: named columns of a file, as numbers or labels, with their rows."""

import math
from collections.abc import Iterable, Sequence

import numpy as np
from numpy.typing import ArrayLike

from stochpop.core.errors import InputError
from stochpop.inference.columns import Vector
from stochpop.io.tables.cells import text_of
from stochpop.io.tables.grids import UNCALCULATED, Cell, Grid, tidy
from stochpop.io.tables.header import ASK_ENCODING
from stochpop.io.tables.numerals import OTHER_MARK, decimal_mark, to_number
from stochpop.io.tables.request import Name, Request, listed
from stochpop.io.tables.shapes import long_table
from stochpop.io.text import is_garbled

_MISSING = {
    *("", "na", "n/a", "n.a.", "#n/a", "<na>", "nan", "null", "none", "missing", "nd", "n.d."),
    *(".", "..", "...", "…", "-", "--", "–", "—", "?", "not applicable"),
}


class Table:
    """The cells of the columns asked for, and the row in the file of each.

    Attributes:
        others, leading, notes: As in `Columns`.
        whole_index: The index column before any rows were left out.
        joined: For an argument whose columns are in another file, that file's matching rows.
        prefix: What a refusal starts with, to name such a file.
    """

    def __init__(self, grids: list[Grid], request: Request) -> None:
        found, options = long_table(grids, request), request.options
        self.request, self.rows, self.cells = request, found.rows, found.cells
        self.others, self.leading, self.notes = found.others, found.leading, found.notes
        self.whole_index = self.cells[request.index]
        self.joined: dict[str, Table] = {}
        self.prefix = ""
        self._missing = _MISSING | {tidy(text_of(v)).casefold() for v in listed(options.missing)}
        self._codes = {to_number(text, ".") for text in self._missing} - {None}
        self.decimal = options.decimal or decimal_mark(
            (
                (row, str(name), cell)
                for name in (request.index, *request.amounts)
                for row, cell in zip(self.rows, self.cells[name], strict=True)
                if not (isinstance(cell, str) and cell.casefold() in self._missing)
            ),
            options.thousands,
        )

    def keep(self, kept: Iterable[bool]) -> None:
        self.take([index for index, keep in enumerate(kept) if keep])

    def take(self, indices: Sequence[int]) -> None:
        self.rows = [self.rows[at] for at in indices]
        self.cells = {name: [cells[at] for at in indices] for name, cells in self.cells.items()}
        self.others = {name: [cells[at] for at in indices] for name, cells in self.others.items()}
        for table in self.joined.values():
            table.take(indices)

    def note(self, name: Name, index: int, problem: str) -> None:
        """Have the user warned of a cell, if the table is then read."""
        self.notes.append(str(self.refusal(name, index, problem)))

    def refusal(self, name: Name, index: int, problem: str) -> InputError:
        text = text_of(self.cells[name][index])
        if is_garbled(text):
            text, problem = text.encode(errors="replace").decode(), f"is not UTF-8; {ASK_ENCODING}"
        elif text == UNCALCULATED:
            problem = "has no value; open the workbook in a spreadsheet and save it again"
        shown = repr(text[:40]) if text else "an empty cell"
        if isinstance(name, int) and index == 0 and self.request.options.header is None:
            problem += f", or give header={self.rows[0]} if this row is the header"
        place = f"{self.prefix}row {self.rows[index]}, column {name!r}"
        return InputError(f"{place}: {shown} {problem}.")

    def refuse(self, name: Name, wrong: ArrayLike, problem: str) -> None:
        if np.any(wrong):
            raise self.refusal(name, int(np.argmax(wrong)), problem)

    def number(self, cell: Cell) -> float | None:
        return to_number(cell, self.decimal, self.request.options.thousands)

    def is_missing(self, cell: Cell) -> bool:
        if isinstance(cell, str) and cell.casefold() in self._missing:
            return True
        return bool(self._codes) and self.number(cell) in self._codes

    def numbers(self, name: Name) -> Vector:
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

    def amounts(self, argument: str, *, gaps: bool = False) -> Vector:
        """The sum of an argument's columns, never negative. It is missing where any part is."""
        if argument in self.joined:
            return self.joined[argument].amounts(argument, gaps=gaps)
        total = np.zeros(len(self.rows))
        for name in self.request.numeric[argument]:
            values = self.numbers(name)
            self.refuse(name, values < 0, "is negative; correct it, or list it in missing=")
            if np.isnan(values).all():
                raise InputError(f"{self.prefix}column {name!r} has no values; name another.")
            if not gaps:
                self.refuse(name, np.isnan(values), "gives no value; fill it in or drop the row")
            total += values
        return total

    def column_of(self, argument: str) -> tuple["Table", Name]:
        """The first column of an argument, and the table that it is in."""
        table = self.joined.get(argument, self)
        return table, table.request.numeric[argument][0]
