"""Counts from a file."""

import os
from collections.abc import Sequence
from typing import Any

from stochpop.core.errors import InputError
from stochpop.inference.counts import Counts, order_rows
from stochpop.io.tables.dates import times_of
from stochpop.io.tables.labels import labels_of
from stochpop.io.tables.reading import column_names, open_table


def read_counts(
    path: str | os.PathLike[str],
    time: str = "time",
    adults: str | Sequence[str] | None = None,
    juveniles: str | Sequence[str] | None = None,
    total: str | Sequence[str] | None = None,
    replicate: str | None = None,
    *,
    date_order: str | None = None,
    time_unit: str | None = None,
    origin: Any = None,
    **options: Any,
) -> Counts:
    """Read a census from a text table or an .xlsx workbook.

    `read_counts("beetles.csv", time="day", adults="adults", juveniles=["larvae", "pupae"])`

    Args:
        time: The column of times or of dates. Case and spacing in names do not matter.
        adults, juveniles, total: A column, or a list of columns to add up; at least one.
        replicate: The column that tells populations apart.
        date_order: "dmy", "mdy" or "ymd", where the dates do not show it.
        time_unit: For dates: "hours", "days" (the default), "weeks", "months" or "years".
        origin: The date that is time 0; by default the earliest that is kept.
        **options: `where={"site": "north"}` keeps some rows. `decimal`, `thousands`, `missing`,
            `encoding`, `separator`, `sheet` and `row_names` settle what the file leaves open;
            a message asks for the one that is needed.
    """
    given = {"adults": adults, "juveniles": juveniles, "total": total}
    columns = {k: column_names(k, v, several=True) for k, v in given.items() if v is not None}
    if not columns:
        raise InputError("no counts are named; give adults=, juveniles= or total= a column's name.")
    numeric = column_names("time", time or "") + [n for names in columns.values() for n in names]
    with open_table(path, numeric, column_names("replicate", replicate), options) as table:
        times = times_of(table, time, date_order, time_unit, origin)
        counts = {quantity: table.amounts(names, gaps=True) for quantity, names in columns.items()}
        labels = None if replicate is None else labels_of(table, replicate)
        order_rows(times, labels, lambda index: f"row {table.rows[index]}")
        return Counts(times, replicate=labels, **counts)
