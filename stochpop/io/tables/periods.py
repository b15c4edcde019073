"""The day, week, month or year of the calendar in which a date lies."""

import datetime

PERIODS = ("days", "weeks", "months", "years")


def period_of(date: datetime.datetime, period: str) -> tuple[datetime.datetime, datetime.datetime]:
    """Its start, and that of the next. A week starts on Monday."""
    day = date.replace(hour=0, minute=0, second=0, microsecond=0)
    if period == "days":
        return day, day + datetime.timedelta(days=1)
    if period == "weeks":
        monday = day - datetime.timedelta(days=day.weekday())
        return monday, monday + datetime.timedelta(weeks=1)
    if period == "months":
        first = day.replace(day=1)
        return first, first.replace(year=day.year + day.month // 12, month=day.month % 12 + 1)
    first = day.replace(month=1, day=1)
    return first, first.replace(year=day.year + 1)
