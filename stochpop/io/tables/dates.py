"""A column of times, which may be written as dates."""

import datetime
import re
from typing import Any

import numpy as np

from stochpop.core.errors import InputError, check_choice
from stochpop.inference.columns import Vector
from stochpop.io.tables.grids import Cell
from stochpop.io.tables.header import text_of
from stochpop.io.tables.table import Table

_ORDERS = ("dmy", "mdy", "ymd")
_DAYS_IN = {"hours": 1 / 24, "days": 1.0, "weeks": 7.0, "months": 365.25 / 12, "years": 365.25}

# The calendar module's names follow the locale.
_MONTHS = (
    *("january", "february", "march", "april", "may", "june", "july"),
    *("august", "september", "october", "november", "december"),
)
_CLOCK = re.compile(
    r"(?:t|,? )(\d{1,2}):(\d\d(?::\d\d(?:[.,]\d+)?)?) ?([ap]m)? ?(z|utc|[-+]\d\d(?::?\d\d)?)?$"
)


def times_of(table: Table, name: str, order: str | None, unit: str | None, origin: Any) -> Vector:
    """Numbers as they are; dates as `unit`s since `origin`, by default days since the first."""
    for option, value, known in (("date_order", order, _ORDERS), ("time_unit", unit, _DAYS_IN)):
        if value is not None:
            check_choice(option, value, known)
    cells = table.cells[name]
    table.refuse(name, list(map(table.is_missing, cells)), "is no time; fill it in or drop the row")
    if table.number(cells[0]) is not None and order is None:
        if all(_to_date(cell, "ymd") for cell in cells):
            raise table.refusal(name, 0, "looks like a date; give date_order='ymd'")
        if unit is not None or origin is not None:
            raise table.refusal(name, 0, "is not a date; leave out time_unit= and origin=")
        return table.numbers(name)
    dates = _dates_of(table, name, order)
    zoned = [date.tzinfo is not None for date in dates]
    table.refuse(
        name, np.not_equal(zoned, zoned[0]), "differs in having a time zone; make all alike"
    )
    first = min(dates) if origin is None else _as_origin(origin, min(dates).tzinfo)
    days = np.array([(date - first) / datetime.timedelta(days=1) for date in dates])
    return days * 24 if unit == "hours" else days / _DAYS_IN[unit or "days"]


def _dates_of(table: Table, name: str, order: str | None) -> list[datetime.datetime]:
    cells = table.cells[name]
    readings: dict[str, list[Any]] = {}
    for each in [order] if order else _ORDERS:
        known = {cell: _to_date(cell, each) for cell in set(cells)}
        readings[each] = [known[cell] for cell in cells]
    whole = {each: dates for each, dates in readings.items() if None not in dates}
    if not whole:
        each, dates = min(readings.items(), key=lambda reading: reading[1].count(None))
        problem = (
            f"is not a date in the order {each!r}; correct it or date_order="
            if order or any(dates)
            else "is neither a number nor a date; write it like 12.5 or 2020-04-03"
        )
        raise table.refusal(name, dates.index(None), problem)
    for index, dates in enumerate(map(list, zip(*whole.values(), strict=True))):
        if len(set(dates)) > 1:
            choices = " or ".join(
                f"date_order={each!r} for {date:%Y-%m-%d}"
                for each, date in zip(whole, dates, strict=True)
            )
            raise table.refusal(name, index, f"is ambiguous; give {choices}")
    dates = next(iter(whole.values()))
    years = [date.year for date in dates]
    if max(years) - min(years) > 50:
        short = [not re.search(r"\d{4}", text_of(cell)) for cell in cells]
        table.refuse(name, short, "leaves the century in doubt; write years with four digits")
    return dates


def _to_date(cell: Cell, order: str) -> datetime.datetime | None:
    """The date that a cell spells in this order, or in the only order that it can have."""
    if isinstance(cell, datetime.datetime):
        return cell
    text, time = text_of(cell).lower(), "00:00"
    if clock := _CLOCK.search(text):
        hour, minutes, half, zone = clock.groups("")
        if half and not 1 <= int(hour) <= 12:
            return None
        hours = int(hour) % 12 + 12 * (half == "pm") if half else int(hour)
        text, time = text[: clock.start()], f"{hours:02}:{minutes}{'Z' if zone.isalpha() else zone}"
    if packed := re.fullmatch(r"((?:1[89]|20)\d\d)(\d\d)(\d\d)", text):
        text = "-".join(packed.groups())
    fields = _fields(re.split(r"[-/., ]+", re.sub(r"(?<=\d)(st|nd|rd|th)\b", "", text)), order)
    if fields is None or len(fields["y"]) not in (2, 4):
        return None
    try:
        year, month, day = (int(fields[letter]) for letter in "ymd")
        if len(fields["y"]) == 2:
            year += 1900 if year >= 69 else 2000
        date = datetime.date(year, month, day)
        return datetime.datetime.combine(date, datetime.time.fromisoformat(time))
    except (ValueError, OverflowError):
        return None


def _fields(parts: list[str], order: str) -> dict[str, str] | None:
    if len(parts) != 3:
        return None
    named = {
        place: number
        for place, part in enumerate(parts)
        for number, month in enumerate(_MONTHS, 1)
        if len(part) >= 3 and month.startswith(part)
    }
    if len(parts[0]) == 4 and parts[0].isdigit():
        order = "ymd"
    elif 0 in named:
        order = "mdy"
    elif 1 in named and len(parts[2]) == 4:
        order = "dmy"
    if named.keys() - {order.index("m")}:
        return None
    return {letter: str(named.get(place, parts[place])) for place, letter in enumerate(order)}


def _as_origin(origin: Any, zone: datetime.tzinfo | None) -> datetime.datetime:
    try:
        date = datetime.datetime.fromisoformat(str(origin))
    except ValueError:
        raise InputError(
            f"origin = {origin!r} is not valid; give a date as '2020-04-03'."
        ) from None
    if date.tzinfo is not None and zone is None:
        raise InputError(f"origin = {origin!r} has a time zone and the dates have none; drop it.")
    return date.replace(tzinfo=date.tzinfo or zone)
