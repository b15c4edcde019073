"""The cells of a pandas DataFrame."""

import datetime
import numbers
import sys
from collections.abc import Iterator
from typing import TYPE_CHECKING

from stochpop.io.tables.grids import Cell, Grid, Row, limited, tidy

if TYPE_CHECKING:
    import pandas as pd


def is_frame(source: object) -> bool:
    pandas = sys.modules.get("pandas")  # slow to import, and without it there is no frame
    return pandas is not None and isinstance(source, pandas.DataFrame)


def grid_of(frame: "pd.DataFrame") -> Grid:
    """The rows count from 1. The index comes last, so that the columns keep their positions."""
    return Grid(limited(_rows(frame)), sheet="frame", labels=list(frame.columns))


def _rows(frame: "pd.DataFrame") -> Iterator[Row]:
    import pandas as pd

    def cell(value: object) -> Cell:
        if pd.isna(value) is True:
            return ""
        if isinstance(value, pd.Timestamp):
            return value.to_pydatetime(warn=False)
        if isinstance(value, datetime.datetime):
            return value
        if isinstance(value, datetime.date):
            return datetime.datetime.combine(value, datetime.time())
        if isinstance(value, numbers.Real) and not isinstance(value, bool):
            return float(value)
        return tidy(str(value))

    index = {
        name or "index": frame.index.get_level_values(level)
        for level, name in enumerate(frame.index.names)
        if (name or "index") not in frame.columns
    }
    levels = frame.columns.nlevels
    for level in range(levels):
        names = [*frame.columns.get_level_values(level), *(index if level == levels - 1 else ())]
        yield Row(level + 1 - levels, list(map(cell, names)))
    columns = [*(column for _, column in frame.items()), *index.values()]
    for number, values in enumerate(zip(*columns, strict=True), 1):
        yield Row(number, list(map(cell, values)))
