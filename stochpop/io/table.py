"""The one table reader: named columns of a file, as numbers or labels, with their rows."""

import contextlib
import dataclasses
import math
import os
from collections.abc import Iterator, Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np

from stochpop.core.checks import check_kind
from stochpop.core.errors import InputError, check_choice, suggest
from stochpop.inference.counts import Vector
from stochpop.io.grids import SEPARATORS, UNCALCULATED, Cell, grids_of, tidy
from stochpop.io.header import ASK_ENCODING, column_of, find_header, key, line_up, text_of
from stochpop.io.numerals import OTHER_MARK, THOUSANDS, decimal_mark, to_number
from stochpop.io.text import is_garbled, read_bytes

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
    """The rows that `where` keeps of the columns asked for."""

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
        self._decimal = options.decimal or decimal_mark(
            (
                (row, name, cell)
                for name in numeric
                for row, cell in zip(self.rows, self.cells[name], strict=True)
                if not (isinstance(cell, str) and cell.casefold() in self._missing)
            ),
            options.thousands,
        )
        for name, values in where.items():
            self._select(str(name), listed(values))
        columns = [self.cells[name] for name in numeric]
        self.keep([not all(map(self.is_missing, row)) for row in zip(*columns, strict=True)])
        if not self.rows:
            raise InputError(f"the columns {', '.join(numeric)} are empty; name others.")

    def keep(self, kept: Any) -> None:
        self.rows = [row for row, keep in zip(self.rows, kept, strict=True) if keep]
        for name, cells in self.cells.items():
            self.cells[name] = [cell for cell, keep in zip(cells, kept, strict=True) if keep]

    def refusal(self, name: str, index: int, problem: str) -> InputError:
        text = text_of(self.cells[name][index])
        if is_garbled(text):
            problem = f"is not UTF-8; {ASK_ENCODING}"
        elif text == UNCALCULATED:
            problem = "has no value; open the workbook in a spreadsheet and save it again"
        shown = repr(text[:40]) if text else "an empty cell"
        return InputError(f"row {self.rows[index]}, column {name!r}: {shown} {problem}.")

    def refuse(self, name: str, wrong: Any, problem: str) -> None:
        if np.any(wrong):
            raise self.refusal(name, int(np.argmax(wrong)), problem)

    def number(self, cell: Cell) -> float | None:
        return to_number(cell, self._decimal, self._options.thousands)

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

    def labels(self, name: str) -> np.ndarray:
        """Numbers if all are, and otherwise text. Two spellings of one label are refused."""
        self._check_labels(name)
        texts = [text_of(cell) for cell in self.cells[name]]
        numbers = {text: to_number(text, self._decimal, "") for text in set(texts)}
        # Plots 1.1 and 1.10 are two plots.
        if None not in numbers.values() and len(set(numbers.values())) == len(numbers):
            values = np.array([numbers[text] for text in texts], float)
            whole = (np.abs(values) < 2**53).all() and (values % 1 == 0).all()
            return values.astype(int) if whole else values
        spellings: dict[str, int] = {}
        for index, text in enumerate(texts):
            first = spellings.setdefault(_label_key(text), index)
            if texts[first] != text:
                raise self.refusal(
                    name,
                    index,
                    f"is nearly {texts[first]!r} of row {self.rows[first]}; "
                    "spell them alike, or more differently",
                )
        return np.array(texts)

    def _check_labels(self, name: str) -> None:
        texts = map(text_of, self.cells[name])
        wrong = [text in ("", "NA", "#N/A", UNCALCULATED) or is_garbled(text) for text in texts]
        self.refuse(name, wrong, "is no label; give every row its own, without merged cells")

    def _select(self, name: str, values: list[Any]) -> None:
        def identity(cell: Any) -> Any:
            number = self.number(cell if isinstance(cell, float) else tidy(str(cell)))
            return _label_key(text_of(cell)) if number is None else number

        self._check_labels(name)
        present = {cell: identity(cell) for cell in self.cells[name]}
        for value in values or [None]:
            if identity(value) not in present.values():
                remedy = suggest(value, [text_of(cell) for cell in present][:20])
                raise InputError(f"no row has {name} = {value!r}; {remedy}")
        wanted = set(map(identity, values))
        self.keep([present[cell] in wanted for cell in self.cells[name]])


def _label_key(text: str) -> str:
    """Signs stay, since the treatments N+ and N- differ."""
    return tidy(text).casefold().replace(" ", "").rstrip(".")


def listed(value: Any) -> list[Any]:
    several = isinstance(value, (list, tuple, set, range, np.ndarray))
    return list(value) if several else [value]


def column_names(argument: str, value: Any, *, several: bool = False) -> list[str]:
    """The columns that an argument names: none, one or, to be summed, several."""
    names = [] if value is None else listed(value) if several else [value]
    if (value is not None and not names) or not all(isinstance(n, str) and key(n) for n in names):
        wanted = "a column's name" + several * ", or a list of names to add up"
        raise InputError(f"{argument} = {value!r} is not valid; give {wanted}.")
    if len(set(names)) < len(names):
        raise InputError(f"{argument} = {value!r} names a column twice; remove one.")
    return names


@contextlib.contextmanager
def open_table(
    path: Any, numeric: Sequence[str], labels: Sequence[str], options: Mapping[str, Any]
) -> Iterator[Table]:
    """The table in a file. Refusals inside the block gain the name of the file."""
    check_kind("path", path, (str, os.PathLike), "the path of a file")
    for name in options:
        check_choice("option", name, [field.name for field in dataclasses.fields(Options)])
    checked = Options(**options)
    data = read_bytes(Path(path).expanduser())
    try:
        yield Table(data, numeric, labels, checked)
    except InputError as error:
        raise InputError(f"{path}: {error}") from None
