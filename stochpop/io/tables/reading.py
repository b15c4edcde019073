"""What the readers share: checking their arguments, and opening the table."""

import contextlib
import dataclasses
import os
from collections.abc import Iterator, Mapping, Sequence
from pathlib import Path
from typing import Any

from stochpop.core.checks import check_kind
from stochpop.core.errors import InputError, check_choice
from stochpop.io.tables.header import key
from stochpop.io.tables.labels import select
from stochpop.io.tables.table import Options, Table, listed
from stochpop.io.text import read_bytes


def column_names(argument: str, value: Any, *, several: bool = False) -> list[str]:
    """The columns that an argument names: none, one or, to be summed, several."""
    names = [] if value is None else listed(value) if several else [value]
    if (value is not None and not names) or not all(isinstance(n, str) and key(n) for n in names):
        wanted = "a column's name" + several * ", or a list of names to add up"
        raise InputError(f"{argument} = {value!r} is not valid; give {wanted}.")
    if len(set(names)) < len(names):
        raise InputError(f"{argument} = {value!r} names a column twice; remove one.")
    return names


def open_table(
    path: Any,
    numeric: Sequence[str],
    labels: Sequence[str],
    options: Mapping[str, Any],
    others: Sequence[str] = (),
) -> contextlib.AbstractContextManager[Table]:
    """The table in a file. Refusals inside the block gain the name of the file.

    `others` are options that the caller deals with itself.
    """
    check_kind("path", path, (str, os.PathLike), "the path of a file")
    own = [field.name for field in dataclasses.fields(Options)]
    for name in options:
        check_choice("option", name, [*own, *others])
    checked = Options(**{name: options[name] for name in own if name in options})
    data = read_bytes(Path(path).expanduser())
    with _naming(path, None):
        table = Table(data, numeric, labels, checked)
        for name, values in (checked.where or {}).items():
            select(table, str(name), listed(values))
        rows = zip(*(table.cells[name] for name in numeric), strict=True)
        table.keep([not all(map(table.is_missing, row)) for row in rows])
        if not table.rows:
            raise InputError(f"the columns {', '.join(numeric)} are empty; name others.")
    return _naming(path, table)


@contextlib.contextmanager
def _naming(path: Any, value: Any) -> Iterator[Any]:
    try:
        yield value
    except InputError as error:
        raise InputError(f"{path}: {error}") from None
