"""Dates that pass for something else: packed into numbers, or with day and month swapped."""

import datetime
import itertools
import re

from stochpop.io.tables.request import Name
from stochpop.io.tables.table import Table

YEAR = r"((?:1[6-9]|20)\d\d)"
_MONTH, _DAY = "(?:0[1-9]|1[0-2])", r"(?:0[1-9]|[12]\d|3[01])"
_PACKED = {
    "a year and a week": rf"(?P<period>{YEAR})(?P<step>0[1-9]|[1-4]\d|5[0-3])",
    "a year and a day": rf"(?P<period>{YEAR})(?P<step>[0-2]\d\d|3[0-6]\d)",
    "a year and a quarter": rf"(?P<period>{YEAR})(?P<step>[1-4])",
    "a year and a month": rf"(?P<period>{YEAR})\.(?P<step>{_MONTH}|1)",
    "a short year and a month": rf"(?P<period>\d\d)(?P<step>{_MONTH})",
    "a year, month and day": rf"(?P<period>\d\d{_MONTH})(?P<step>{_DAY})",
    "a day, month and year": rf"(?P<step>[0-3]?\d)(?P<period>[0-3]\d{YEAR})",
}


def tell_of_packed_dates(table: Table, name: Name, texts: set[str]) -> None:
    """Numbers such as 202152 and 202201 are a week apart, not 49."""
    for what, pattern in _PACKED.items():
        matches = list(itertools.takewhile(bool, (re.fullmatch(pattern, text) for text in texts)))
        parts = [(match["period"], match["step"]) for match in matches if match]
        if len(parts) == len(texts) > 2 and all(len(set(p)) > 1 for p in zip(*parts, strict=True)):
            problem = f"looks like {what}, but is read as a plain number; write dates as 2021-10-04"
            table.note(name, 0, f"{problem} or months as 2021-10")
            return


def unswapped(table: Table, name: Name, dates: list[datetime.datetime]) -> list[datetime.datetime]:
    """Undo a spreadsheet's reading of 05/04 as 4 May, where it left 22/03 as text."""
    cells = table.cells[name]
    typed = [isinstance(c, str) and bool(re.match(r"\d\d?[-/.]\d\d?[-/.]", c)) for c in cells]
    converted = [date for date, text in zip(dates, typed, strict=True) if not text]
    if any(date.day > 12 for date in converted) or len({date.tzinfo for date in dates}) > 1:
        return dates
    swapped = [
        date if text else date.replace(month=date.day, day=date.month)
        for date, text in zip(dates, typed, strict=True)
    ]
    if swapped == dates:
        return dates

    def is_tidier(one: list[datetime.datetime], other: list[datetime.datetime]) -> bool:
        falls = [sum(a > b for a, b in itertools.pairwise(each)) for each in (one, other)]
        spans = [max(each) - min(each) for each in (one, other)]
        return falls[0] < falls[1] and (falls[0] == 0 or spans[0] <= spans[1])

    at = next(at for at, date in enumerate(dates) if date != swapped[at])
    cause = "a spreadsheet swapped day and month"
    remedy = "write all the dates like 2021-10-04"
    if is_tidier(swapped, dates) and any(typed):
        table.note(name, at, f"is read as {swapped[at]:%Y-%m-%d}, since {cause}; {remedy}")
        return swapped
    doubt = f"may be {swapped[at]:%Y-%m-%d}, if {cause}; {remedy}"
    if is_tidier(swapped, dates) and not isinstance(cells[at], str) and swapped == sorted(swapped):
        table.note(name, at, f"is out of order and {doubt}")
    left = [date.day > 12 for date, text in zip(dates, typed, strict=True) if text]
    if left and all(left) and not is_tidier(dates, swapped):
        raise table.refusal(name, at, doubt)
    return dates
