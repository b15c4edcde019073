"""Counts from a file."""

import datetime
from typing import Any

from stochpop.core.errors import InputError
from stochpop.inference.counts import Counts
from stochpop.io.tables.dates import times_of
from stochpop.io.tables.groups import groups_of
from stochpop.io.tables.labels import labels_of
from stochpop.io.tables.reading import open_table
from stochpop.io.tables.request import Name, Names, Request, Source, column_names


def read_counts(
    path: Source,
    time: Name = "time",
    adults: Names | None = None,
    juveniles: Names | None = None,
    total: Names | None = None,
    replicate: Name | None = None,
    *,
    date_order: str | None = None,
    time_unit: str | None = None,
    origin: str | datetime.date | None = None,
    **options: Any,
) -> Counts:
    """Read a census from a text table, an .xlsx workbook or a pandas DataFrame.

    `read_counts("beetles.csv", time="day", adults="adults", juveniles=["larvae", "pupae"])`

    Args:
        time: The column of times or of dates. A column is given by its name, in any case and
            spacing, or by its position from 1.
        adults, juveniles, total: A column, or a list of columns to add up; at least one.
        replicate: The column that tells populations apart.
        date_order: "dmy", "mdy" or "ymd", where the dates do not show it.
        time_unit: For dates: "hours", "days", "weeks", "months" or "years". By default days,
            or months if the dates have no day.
        origin: The date that is time 0; by default the earliest that is kept.
        **options: `where={"site": "north"}` keeps some rows, `melt={"year": "2001:2020"}` turns
            columns into rows, `add_up=True` adds the rows of one time, and `files=` takes an
            argument's columns from another file. `decimal`, `thousands`, `missing`, `encoding`,
            `separator`, `sheet`, `header` and `row_names` settle what the file leaves open; a
            message asks for the one that is needed.
    """
    given = {"adults": adults, "juveniles": juveniles, "total": total}
    columns = {k: column_names(k, v, several=True) for k, v in given.items() if v is not None}
    if not columns:
        raise InputError("no counts are named; give adults=, juveniles= or total= a column's name.")
    labelled = {} if replicate is None else {"replicate": column_names("replicate", replicate)}
    request = Request({"time": column_names("time", time), **columns}, labelled)
    with open_table(path, request, options) as table:
        times = times_of(table, request.index, date_order, time_unit, origin)
        counts = {quantity: table.amounts(quantity, gaps=True) for quantity in columns}
        labels = [labels_of(table, name) for (name,) in labelled.values()]
        apart = "" if labels else "tell the populations apart with replicate={}"
        groups = groups_of(table, [*labels, times], "time", apart)
        return Counts(
            times[groups.firsts],
            replicate=labels[0][groups.firsts] if labels else None,
            **{quantity: groups.total(values) for quantity, values in counts.items()},
        )
