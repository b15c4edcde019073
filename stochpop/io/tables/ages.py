"""A column of ages, which may be written as classes: 0, 1-4, 85+."""

import datetime
import re
from typing import NamedTuple

import numpy as np

from stochpop.inference.columns import Vector
from stochpop.io.tables.grids import Cell
from stochpop.io.tables.table import Table

_NUMBER = r"(\d+(?:[.,]\d+)?)"
_UNIT = re.compile(r" ?(?<![a-z])(year|yr|y|month|week|day|d|hour)s?\b")
_RANGE = re.compile(rf"{_NUMBER} ?(?:--?|[‐‑–—]|to) ?{_NUMBER}|\[{_NUMBER}, ?{_NUMBER}\)")
_OPEN = re.compile(
    rf"{_NUMBER} ?(?:\+|plus|(?:and|or|&) (?:over|older|above|more|up))|(?:>=|≥) ?{_NUMBER}"
)
_UNDER = re.compile(rf"(?:<|under|less than) ?{_NUMBER}")


class Classes(NamedTuple):
    order: np.ndarray  # of the table's rows, by age
    ages: Vector
    widths: Vector | None  # if the file writes ranges
    open: bool  # whether the last class is


def classes_of(table: Table, name: str) -> Classes:
    parsed, units = [], set()
    for index, cell in enumerate(table.cells[name]):
        if isinstance(cell, datetime.datetime):
            problem = "is a date, as a spreadsheet makes of 1-4; format the column as text"
            raise table.refusal(name, index, problem)
        units |= {unit[0] for unit in _UNIT.findall(str(cell).lower())}
        if len(units) > 1:
            raise table.refusal(name, index, "is in another unit than those above; use one")
        start, end, _ = bounds = _bounds(table, cell)
        if table.is_missing(cell) or not 0 <= start < np.inf or end < start:
            raise table.refusal(name, index, "is not an age; write it like 3, 1-4 or 85+")
        parsed.append(bounds)
    order = np.argsort([start for start, *_ in parsed], kind="stable")
    ages, ends, written = np.array(parsed)[order].T

    def refuse(wrong: np.ndarray, problem: str) -> None:
        if wrong.any():
            raise table.refusal(name, order[wrong.argmax()], problem)

    steps = np.diff(ages)
    if not steps.all():
        earlier = table.rows[order[steps.argmin()]]
        problem = f"repeats the age of row {earlier}; keep one, or choose a group with where="
        refuse(np.append(False, steps == 0), problem)
    refuse(np.isinf(ends[:-1]), "is open, but older classes follow; drop it or them")
    is_open, ranged = bool(np.isinf(ends[-1])), written == 1
    if not ranged.any():
        return Classes(order, ages, None, is_open)
    # 1-4 ends at 5 in completed years, and 1-5 does too in exact ones. The next class tells.
    slacks = (ages[1:] - ends[:-1])[ranged[:-1]]
    slack = 0 if slacks.size and slacks[0] == 0 else 1
    ends = ends + slack * ranged
    refuse(np.abs(ages[1:] - ends[:-1]) > 1e-9, "does not end where the next begins; correct one")
    if np.isnan(ends[-1]):
        raise table.refusal(name, order[-1], "has no end; write it like 85+ or 85-89")
    return Classes(order, ages, np.append(steps, ends[-1] - ages[-1]), is_open)


def _bounds(table: Table, cell: Cell) -> tuple[float, float, bool]:
    """The start, the end (NaN if none is written), and whether the cell is a range."""

    def numbers(match: re.Match[str]) -> list[float]:
        values = [table.number(part) for part in match.groups() if part]
        return [np.nan if value is None else value for value in values]

    text = _UNIT.sub("", cell.lower()) if isinstance(cell, str) else cell
    if (age := table.number(text)) is not None:
        return age, np.nan, False
    if match := _RANGE.fullmatch(str(text)):
        start, end = numbers(match)
        return np.nan if np.isnan(end) else start, end, True
    if match := _OPEN.fullmatch(str(text)):
        return numbers(match)[0], np.inf, False
    if match := _UNDER.fullmatch(str(text)):
        return 0.0, numbers(match)[0], False
    return np.nan, np.nan, False
