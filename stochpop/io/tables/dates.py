"""A column of times, which may be written as dates."""

import datetime
import re

import numpy as np

from stochpop.core.errors import InputError, check_choice
from stochpop.inference.columns import Vector
from stochpop.io.tables.cells import MONTHS, text_of
from stochpop.io.tables.disguised_dates import YEAR, tell_of_packed_dates, unswapped
from stochpop.io.tables.grids import Cell
from stochpop.io.tables.request import Name
from stochpop.io.tables.table import Table

_ORDERS = ("dmy", "mdy", "ymd")
_DAYS_IN = {"hours": 1 / 24, "days": 1.0, "weeks": 7.0, "months": 365.25 / 12, "years": 365.25}

_CLOCK = re.compile(
    r"(?:t|,? )(\d{1,2}):(\d\d(?::\d\d(?:[.,]\d+)?)?) ?([ap]m)? ?(z|utc|[-+]\d\d(?::?\d\d)?)?$"
)


def times_of(
    table: Table, name: Name, order: str | None, unit: str | None, origin: object
) -> Vector:
    """Numbers as they are; dates as `unit`s since `origin`, by default days since the first.

    Months without a day are counted in whole months.
    """
    for option, value, known in (("date_order", order, _ORDERS), ("time_unit", unit, _DAYS_IN)):
        if value is not None:
            check_choice(option, value, known)
    cells = table.cells[name]
    table.refuse(name, list(map(table.is_missing, cells)), "is no time; fill it in or drop the row")
    dated = any(option is not None for option in (order, unit, origin))
    texts = [text_of(cell if (n := table.number(cell)) is None else n) for cell in cells]
    if months := _months_of(texts, name, dated):
        return _months_since(months, unit, origin)
    if table.number(cells[0]) is not None and order is None:
        if all(_to_date(cell, "ymd") for cell in cells):
            raise table.refusal(name, 0, "looks like a date; give date_order='ymd'")
        if unit is not None or origin is not None:
            raise table.refusal(name, 0, "is not a date; leave out time_unit= and origin=")
        tell_of_packed_dates(table, name, set(texts))
        return table.numbers(name)
    dates = unswapped(table, name, _dates_of(table, name, order))
    zoned = [date.tzinfo is not None for date in dates]
    table.refuse(
        name, np.not_equal(zoned, zoned[0]), "differs in having a time zone; make all alike"
    )
    return _since(dates, unit, origin)


def _since(dates: list[datetime.datetime], unit: str | None, origin: object) -> Vector:
    first = min(dates) if origin is None else _as_origin(origin, min(dates).tzinfo)
    days = np.array([(date - first) / datetime.timedelta(days=1) for date in dates])
    return days * 24 if unit == "hours" else days / _DAYS_IN[unit or "days"]


def _months_of(texts: list[str], name: Name, dated: bool) -> list[datetime.datetime]:
    """The first days of months that are written like 2021-10, Oct 2021 or 202110; or nothing."""
    months, packed = [], True
    for text in map(str.lower, texts):
        match = re.fullmatch(rf"{YEAR}([-/ ]|m?)(\d\d|(?<=\D)\d|[a-z]{{3,}})", text)
        if match:
            year, mark, month = match.groups()
        elif match := re.fullmatch(rf"(\d\d?|[a-z]{{3,}})([-/ ]|[.,] ){YEAR}", text):
            month, mark, year = match.groups()
        if not match or not (date := _to_date(f"{year}-{month}-01", "ymd")):
            return []
        months.append(date)
        packed = packed and not mark
    years = {date.year for date in months}
    # Within one year the packed numbers are themselves a count of months.
    if packed and (re.search("w(ee)?k", str(name).lower()) or (len(years) == 1 and not dated)):
        return []
    # 2001-02, 2002-03 and so on are winters.
    winters = all((date.year + 1) % 100 == date.month for date in months)
    return [] if winters and len(years) > 1 else months


def _months_since(months: list[datetime.datetime], unit: str | None, origin: object) -> Vector:
    if unit not in (None, "months", "years"):
        return _since(months, unit, origin)
    first = min(months) if origin is None else _as_origin(origin, None)
    whole = np.array([12 * (date.year - first.year) + date.month - first.month for date in months])
    return (whole - (first.day - 1) / _DAYS_IN["months"]) / (12 if unit == "years" else 1)


def _dates_of(table: Table, name: Name, order: str | None) -> list[datetime.datetime]:
    cells = table.cells[name]
    readings: dict[str, list[datetime.datetime | None]] = {}
    for each in [order] if order else _ORDERS:
        known = {cell: _to_date(cell, each) for cell in set(cells)}
        readings[each] = [known[cell] for cell in cells]
    whole = {each: list(filter(None, dates)) for each, dates in readings.items() if all(dates)}
    if not whole:
        each, best = min(readings.items(), key=lambda reading: reading[1].count(None))
        problem = (
            f"is not a date in the order {each!r}; correct it or date_order="
            if order or any(best)
            else "is neither a number nor a date; write it like 12.5 or 2020-04-03"
        )
        raise table.refusal(name, best.index(None), problem)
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
        for number, month in enumerate(MONTHS, 1)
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


def _as_origin(origin: object, zone: datetime.tzinfo | None) -> datetime.datetime:
    try:
        date = datetime.datetime.fromisoformat(re.sub(r"^\d{4}-\d\d$", r"\g<0>-01", str(origin)))
    except ValueError:
        raise InputError(
            f"origin = {origin!r} is not valid; give a date as '2020-04-03'."
        ) from None
    if date.tzinfo is not None and zone is None:
        raise InputError(f"origin = {origin!r} has a time zone and the dates have none; drop it.")
    return date.replace(tzinfo=date.tzinfo or zone)
