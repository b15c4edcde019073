"""Finding the header among titles and notes, and the columns in it."""

import difflib
import itertools
import re
from collections.abc import Sequence
from typing import NamedTuple

from stochpop.core.errors import InputError
from stochpop.io.tables.cells import cell_at, filled, is_summary, is_value, key, text_of
from stochpop.io.tables.grids import Grid, Row
from stochpop.io.tables.numerals import OTHER_MARK, to_number
from stochpop.io.tables.request import TABLE, Name, Request
from stochpop.io.text import is_garbled

_SEARCHED_ROWS = 200
# In a life table l is not L, d is not D, e is not E and p is not P.
_CASED = re.compile(r"[ldep](x|\(x\))")
ASK_ENCODING = "give the file's code page, such as encoding='cp1252', or save it as UTF-8"


class Layout(NamedTuple):
    grid: Grid
    above: list[Row]
    header: Row  # with empty cells, if the file has none
    rows: list[Row]  # those after the header, as far as they have been read


def find_header(
    grids: list[Grid], names: Sequence[Name], melted: Sequence[Name], request: Request
) -> Layout:
    """The row that holds all the names, under whichever separator or sheet has one."""
    wanted = {key(name) for name in (*names, *melted) if isinstance(name, str)}
    positions = [name for name in (*names, *melted) if isinstance(name, int)]
    numeric = [n for n in (request.index, *request.amounts, *melted) if isinstance(n, int)]
    found, seen, failures = [], [], []
    for grid in grids:
        rows: list[Row] = []
        try:
            rows.extend(itertools.islice(grid.rows, _SEARCHED_ROWS))
        except InputError as error:
            if wanted and _by_names(grid, rows, wanted):
                raise
            failures.append(error)
            rows = rows if wanted else []
        if grid.labels is not None:
            layout = _by_number(grid, rows, 0, wanted)
        elif request.options.header is not None:
            layout = _by_number(grid, rows, request.options.header, wanted)
        elif wanted:
            layout = _by_names(grid, rows, wanted)
        else:
            layout = _by_positions(grid, rows, numeric or positions, bool(melted))
        if layout:
            found.append(layout)
            if wanted and grid.sheet is None:
                break
        seen += rows
    if len(found) > 1 and grids[0].sheet is not None:
        sheets = " and ".join(repr(layout.grid.sheet) for layout in found)
        raise InputError(
            f"the sheets {sheets} all have these columns; choose one, as with "
            f"sheet={found[0].grid.sheet!r}."
        )
    if found:
        return max(found, key=lambda layout: _count_numbers(layout, numeric))
    if failures and (not seen or grids[0].sheet is not None):
        raise failures[0]
    raise _not_found(seen, [n for n in (*names, *melted) if isinstance(n, str)], request)


def _by_names(grid: Grid, rows: list[Row], wanted: set[str]) -> Layout | None:
    """A title may hold the names too, so the header is the last such row before any data."""
    layout, places = None, list[int]()
    for at, row in enumerate(rows):
        if any(is_value(cell_at(row, place)) for place in places):
            break
        keys = set(map(key, set(row.cells)))
        if at and "" in row.cells and wanted & keys and not wanted <= keys:  # merged with above
            cells = itertools.zip_longest(row.cells, rows[at - 1].cells, fillvalue="")
            row = row._replace(cells=[upper if cell == "" else cell for cell, upper in cells])
            keys = set(map(key, row.cells))
        if wanted <= keys:
            layout = Layout(grid, rows[:at], row, rows[at + 1 :])
            places = [place for place, cell in enumerate(row.cells) if key(cell) in wanted]
    return layout


def _by_number(grid: Grid, rows: list[Row], number: int, wanted: set[str]) -> Layout | None:
    above = [row for row in rows if row.number <= number]
    below = rows[len(above) :]
    if above and above[-1].number == number:
        layout = Layout(grid, above[:-1], above[-1], below)
    elif below:
        layout = Layout(grid, above, Row(number, [""] * len(below[0].cells)), below)
    else:
        return None
    return layout if wanted <= set(map(key, layout.header.cells)) else None


def _by_positions(grid: Grid, rows: list[Row], numeric: list[int], melted: bool) -> Layout | None:
    """The data begin with the first row that has values there, or with flawed ones like it."""

    def values(row: Row) -> list[bool]:
        return [is_value(cell_at(row, position - 1)) for position in numeric]

    if melted:  # the names of melted columns are often numbers themselves
        named = (row for row in rows if all(cell_at(row, at - 1) != "" for at in numeric))
        return next((_by_number(grid, rows, row.number, set()) for row in named), None)
    first = next((at for at, row in enumerate(rows) if all(values(row))), None)
    if first is None:
        return None
    width = len(rows[first].cells)
    while first and (
        values(row := rows[first - 1])[0]
        or (any(values(row)) and len(row.cells) == width and grid.separator != " ")
    ):
        first -= 1
    if first and (grid.separator is None or len(rows[first - 1].cells) == width):
        return Layout(grid, rows[: first - 1], rows[first - 1], rows[first:])
    return Layout(grid, rows[:first], Row(rows[first].number - 1, [""] * width), rows[first:])


def _count_numbers(layout: Layout, positions: list[int]) -> int:
    """With no names to go by, the right separator is the one that leaves most numbers."""
    cells = (cell_at(row, position - 1) for row in layout.rows for position in positions)
    return sum(any(to_number(cell, mark) is not None for mark in OTHER_MARK) for cell in cells)


def _not_found(seen: list[Row], names: Sequence[str], request: Request) -> InputError:
    if not seen:
        return InputError("the file is empty; give a table with a header row.")
    if not names:
        return InputError("no row has numbers at all of these positions; count columns from 1.")
    wanted = set(map(key, names))

    def likeness(row: Row) -> tuple[int, int, int, int]:
        texts = [text_of(cell) for cell in filled(row)]
        whole = [text for text in texts if not re.search("[,;|]", text)]
        words = sum(not is_value(text) for text in whole)
        return len(wanted & set(map(key, texts))), min(len(whole), 2), min(words, 2), -row.number

    row = max(seen, key=likeness)
    header = {key(cell): text_of(cell) for cell in filled(row)}
    absent = [name for name in names if key(name) not in header]
    if not absent:
        return InputError(f"the names are in row {row.number}; give header={row.number}.")
    if is_garbled("".join(header.values())) and not absent[0].isascii():
        return InputError(f"there is no column {absent[0]!r} in row {row.number}; {ASK_ENCODING}.")
    listed = ", ".join(repr(name[:30]) for name in list(header.values())[:12])
    remedy = _remedy(header, absent, request)
    return InputError(f"there is no column {absent[0]!r}: row {row.number} has {listed}; {remedy}")


def _remedy(header: dict[str, str], absent: list[str], request: Request) -> str:
    close = difflib.get_close_matches(key(absent[0]), header, n=1)
    guess = f"did you mean {header[close[0]]!r}?" if close else ""
    unused = [text for name, text in header.items() if name not in map(key, request.names)]
    parts = [text for text in unused if not is_summary(text)]
    dated = [text for text in unused if is_value(text)]
    melting = request.options.melt is None and len(request.amounts) == 1
    labels = [name for name in absent if name not in request.amounts]
    wide = melting and labels and request.amounts[0] in absent
    positions = ", ".join(f"{argument}={at}" for at, argument in enumerate(request.numeric, 1))
    by_position = f"if the file has no header, give the columns' positions, such as {positions}."
    if len(dated) == len(header):
        return by_position
    if wide and len(columns := dated if labels[0] == request.index else parts) > 1:
        span = [*columns] if ":" in columns[0] + columns[-1] else f"{columns[0]}:{columns[-1]}"
        remedy = f"if there is a column for each {labels[0]}, give melt={{{labels[0]!r}: {span!r}}}"
        remedy += "." if len(unused) < len(header) else f"; {by_position}"
        return f"{guess} Or, {remedy}" if guess else remedy
    if guess:
        return guess + request.hint
    if len(unused) == len(header):
        return f"name one of them, or {by_position}{request.hint}"
    return f"name one of them, or add it.{request.hint}"


def places_of(header: Row, name: Name) -> list[int]:
    """An exact match comes first, since a life table may have both lx and Lx."""
    exact = [i for i, cell in enumerate(header.cells) if text_of(cell) == str(name)]
    if isinstance(name, int):
        if not 0 < name <= len(header.cells):
            raise InputError(
                f"there is no column {name}; give a position from 1 to {len(header.cells)}."
            )
        if exact not in ([], [name - 1]):
            raise InputError(
                f"{name} may be a position or the name of column {exact[0] + 1}; "
                f"give names in quotes, as '{name}'."
            )
        return [name - 1]
    places = exact or [i for i, cell in enumerate(header.cells) if key(cell) == key(name)]
    if not exact and _CASED.fullmatch(key(name)):
        texts = {place: text_of(header.cells[place]) for place in places}
        places = [at for at, text in texts.items() if text[0] == name[0] or text.isupper()]
        if texts and not places:
            other = next(iter(texts.values()))
            raise InputError(
                f"there is no column {name!r}, and in a life table {other!r} is another quantity "
                f"(lx= takes survivors, nLx= time lived); write {other!r} if you mean that one."
            )
    if not places and key(name) != TABLE:
        raise InputError(f"the header in row {header.number} has no column {name!r}; add it.")
    return places
