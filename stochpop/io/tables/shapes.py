"""One long table from any shape: tables under or beside each other, and columns to melt."""

import dataclasses
import itertools
import re
from collections.abc import Iterator, Sequence
from typing import NamedTuple

from stochpop.core.errors import InputError
from stochpop.io.tables import margins
from stochpop.io.tables.cells import cell_at, filled, is_summary, is_value, key, text_of
from stochpop.io.tables.grids import MOST_ROWS, Cell, Grid, Row
from stochpop.io.tables.header import Layout, find_header, places_of
from stochpop.io.tables.request import TABLE, VALUE, Name, Request, column_names

_MOST_OTHERS = 12


@dataclasses.dataclass
class Columns:
    """The columns asked for, and the row in the file of each entry.

    Attributes:
        others: Some of the remaining columns, which may tell groups of rows apart.
        leading: The names of those that stand before the index.
        notes: What the user is to be told, if the table is then read.
    """

    rows: list[int]
    cells: dict[Name, list[Cell]]
    others: dict[str, list[Cell]]
    leading: set[str]
    notes: list[str]


class _Melt(NamedTuple):
    """Columns whose headers go into the column `name`, and whose cells into `value`."""

    name: str
    value: Name
    columns: list[Name]
    width: int | None  # of a frame, whose index follows and is not melted
    span: bool  # whether `columns` are the ends of a range; with one, it runs to the last


class _Part(NamedTuple):
    """Rows of one table, with the place of each column or the one cell that fills it."""

    title: str
    header: Row
    rows: list[Row]
    places: dict[Name, int]
    fixed: dict[Name, Cell]


def long_table(grids: list[Grid], request: Request) -> Columns:
    melt, labels = _melt_of(request, grids[0].labels or []), grids[0].labels or []
    made = [key(melt.name), key(melt.value)] if melt else []
    # A frame's labels may be whole numbers, and are then not positions.
    numbered = bool(labels) and all(isinstance(label, int) for label in labels)
    names = {
        name: str(name) if numbered or name in labels else name
        for name in request.names
        if key(name) not in made
    }
    sought = [name for name in names.values() if key(name) != TABLE]
    layout = find_header(grids, sought, melt.columns if melt else [], request)
    notes: list[str] = []
    tables = [
        table
        for block in _stacked(layout, sought)
        for table in _tables_in(block, names, melt, request, notes)
    ]
    if not tables:
        number = layout.header.number
        raise InputError(f"there is no data under the header in row {number}; add some.")
    titles = [table.title for table in tables]
    titled = all(titles) and len(set(map(key, titles))) == len(titles)
    titles = titles if titled else [str(at + 1) for at in range(len(tables))]
    chosen = next((name for name in names if key(name) == TABLE), None)
    if chosen is None:
        _tell_of_tables(tables, titles, notes)
    if chosen is not None or len(tables) > 1:
        for table, title in zip(tables, titles, strict=True):
            table.fixed[chosen or TABLE] = title
    parts = [part for table in tables for part in _melted(table, melt, request)]
    if sum(len(part.rows) for part in parts) > MOST_ROWS:
        raise InputError(f"the long table has over {MOST_ROWS:,} rows; melt fewer columns.")
    return _gathered(parts, request, notes)


def _melt_of(request: Request, labels: list[object]) -> _Melt | None:
    if request.options.melt is None:
        return None
    ((name, given),) = request.options.melt.items()
    amounts = [each for each in request.amounts if key(each) == VALUE] or request.amounts
    if len(amounts) != 1:
        raise InputError(f"melt= makes one column of cells; name it {VALUE!r} in its argument.")
    span = isinstance(given, str) and given.count(":") == 1
    ends = [end for end in str(given).split(":") if end.strip()]
    columns = column_names("melt", ends if span else given, several=True)
    if span and not str(given).split(":")[0].strip():
        raise InputError(f"melt = {given!r} has no first column; write it like '2001:2020'.")
    columns = [str(column) if column in labels else column for column in columns]
    return _Melt(name, amounts[0], columns, len(labels) or None, span)


def _stacked(layout: Layout, names: Sequence[Name]) -> Iterator[Layout]:
    """A block for each time that the header comes."""
    grid, above, header, first_rows = layout
    wanted = {key(name) for name in names if isinstance(name, str) and not is_value(name)}
    wanted = wanted or {key(cell) for cell in filled(header) if not is_value(cell)}
    rows: list[Row] = []
    for row in (*first_rows, *grid.rows):
        words = (cell for cell in row.cells if isinstance(cell, str) and not cell.isdigit())
        if wanted and wanted <= set(map(key, words)):
            last = rows[-1:]
            if last and len(filled(last[0])) == 1 and last[0].number == row.number - 1:
                rows = rows[:-1]  # a title, even if it is a year
            yield Layout(grid, above, header, rows)
            above, header, rows = last, row, []
        elif not margins.is_comment(row):
            rows.append(row)
    yield Layout(grid, above, header, rows)


def _tables_in(
    block: Layout, names: dict[Name, Name], melt: _Melt | None, request: Request, notes: list[str]
) -> list[_Part]:
    """The tables that stand side by side under one header: usually one."""
    grid, above, header, rows = block
    if grid.separator == " " and header.cells[0] == "#":  # as numpy.savetxt writes it
        header = header._replace(cells=header.cells[1:])
    if grid.separator is None:  # a sheet's rows end with their last cell that is filled
        width = max((len(row.cells) for row in rows), default=0)
        header = header._replace(cells=header.cells + [""] * (width - len(header.cells)))

    by_name = [name for name in names.values() if isinstance(name, str)] or melt
    shifted = request.options.row_names
    if shifted is None and by_name:
        full = [row for row in rows if not margins.is_marked_note(row) and len(row.cells) > 1]
        shifted = bool(full) and margins.has_row_names(header, full, grid.separator)
    if shifted and by_name:
        header = header._replace(cells=["", *header.cells])
    places = {name: each for name, own in names.items() if (each := places_of(header, own))}
    index = places.get(request.index, [])
    amounts = [at for name in request.amounts for at in places.get(name, [])]
    amounts += _melted_places(header, melt)
    rows = margins.without_margins(rows, index, amounts, grid.separator == " ", notes)
    if not rows:
        return []
    if grid.separator is not None:
        last = max([*amounts, *(at for each in places.values() for at in each)])
        sparse = [at for name in request.sparse for at in places.get(name, [])]
        margins.check_widths(header, rows, grid.separator, last, sparse)
    title = _title(above[-1], index or amounts) if above else ""
    if index and amounts and len(above) > 1:
        _tell_of_rows_above(above, header, index[:1] + amounts[:1], notes)

    if len(index) > 1 and all(len({cell_at(row, at) for at in index}) == 1 for row in rows):
        places[request.index] = index[:1]  # the tables have the same times or ages
    count = max(map(len, places.values()), default=1)
    if count == 1:
        return [_Part(title, header, rows, {name: each[0] for name, each in places.items()}, {})]
    keys = [key(cell) for cell in header.cells]
    start = next(at for at, each in enumerate(keys) if each and keys.count(each) > 1)
    # A column that comes once serves all the tables only if it stands before them.
    shared = [name for name, each in places.items() if len(each) == 1 and each[0] < start]
    shared += [request.index] * (len(places.get(request.index, [])) < len(index))
    if any(len(each) < count for name, each in places.items() if name not in shared):
        name, each = max(places.items(), key=lambda entry: len(entry[1]))
        raise InputError(
            f"row {header.number} has {name!r} in columns {each[0] + 1} and {each[1] + 1}; "
            f"give the position of one in place of its name, such as {each[0] + 1}."
        )
    bands = [list(dict.fromkeys(filled(row._replace(cells=row.cells[start:])))) for row in above]
    band = next((each for each in bands[:-4:-1] if len(each) == count), [""] * count)
    return [
        _Part(text_of(band[at]), header, rows, {n: e[at % len(e)] for n, e in places.items()}, {})
        for at in range(count)
    ]


def _title(row: Row, numeric: list[int]) -> str:
    """The row above a header, unless it is the end of the table or the page before."""
    line, cells = margins.line_of(row), filled(row)
    data = len(cells) > 1 and (
        is_summary(cells[0]) or any(is_value(cell_at(row, at)) for at in numeric)
    )
    return "" if data or re.search(r"^(source|note|page)s?\b|continued|^-+$", line, re.I) else line


def _tell_of_rows_above(above: list[Row], header: Row, places: list[int], notes: list[str]) -> None:
    like = [row for row in above if all(is_value(cell_at(row, at)) for at in places)]
    if len(like) > 1:
        notes.append(
            f"rows {like[0].number} to {like[-1].number} look like data, but are above the header "
            f"in row {header.number} and are left out; give them the same header if they belong."
        )


def _tell_of_tables(tables: list[_Part], titles: list[str], notes: list[str]) -> None:
    """Tables that were not chosen among are joined if they are stacked, and else refused."""
    choices = " or ".join(f"where={{{TABLE!r}: {title!r}}}" for title in titles[:3])
    for first, other in itertools.pairwise(tables):
        if other.header is first.header:
            name = next(name for name, at in first.places.items() if other.places[name] != at)
            raise InputError(
                f"row {first.header.number} has {name!r} in columns {first.places[name] + 1} and "
                f"{other.places[name] + 1}; choose a table with {choices}, or give positions in "
                "place of names."
            )
    if any(table.title not in ("", tables[0].title) for table in tables):
        notes.append(
            f"{len(tables)} tables with different titles are read as one; choose with {choices}, "
            f"or say that you mean all with where={{{TABLE!r}: {titles!r}}}."
        )


def _melted_places(header: Row, melt: _Melt | None) -> list[int]:
    if melt is None:
        return []
    found = [places_of(header, name) for name in melt.columns]
    if repeated := [name for name, each in zip(melt.columns, found, strict=True) if len(each) != 1]:
        raise InputError(f"melt= needs one column {repeated[0]!r}; give a list of positions.")
    places = [each[0] for each in found]
    if not melt.span:
        return places
    first, last = (*places, len(header.cells[: melt.width]) - 1)[:2]
    return [at for at in range(min(first, last), max(first, last) + 1) if header.cells[at] != ""]


def _melted(table: _Part, melt: _Melt | None, request: Request) -> list[_Part]:
    if melt is None:
        return [table]
    places, cells = _melted_places(table.header, melt), table.header.cells
    for at, cell in enumerate(cells):
        if at in places and at in table.places.values():
            raise InputError(f"column {text_of(cell)!r} is both melted and named; drop one use.")
        if at not in places and key(cell) in (key(melt.name), key(melt.value)):
            raise InputError(f"melt= makes a column {cell!r}, but there is one; use a new name.")
    headers = [cells[at] for at in places]
    if all(re.fullmatch(r"X\d[\d.]*", text_of(cell)) for cell in headers):  # as R rewrites 2001
        headers = [text_of(cell)[1:] for cell in headers]
    names = [name for name in request.names if key(name) == key(melt.name)] or [melt.name]
    blanked = table.header._replace(cells=["" if at in places else c for at, c in enumerate(cells)])
    return [
        table._replace(
            header=blanked,
            places=table.places | {melt.value: at},
            fixed=table.fixed | dict.fromkeys(names, header),
        )
        for at, header in zip(places, headers, strict=True)
    ]


def _gathered(parts: list[_Part], request: Request, notes: list[str]) -> Columns:
    def column(name: Name) -> list[Cell]:
        cells: list[Cell] = []
        for part in parts:
            texts = [] if name in part.places else list(map(text_of, part.header.cells))
            at = part.places.get(name, texts.index(name) if name in texts else None)
            if at is None:
                cells += [part.fixed.get(name, "")] * len(part.rows)
            else:
                cells += [cell_at(row, at) for row in part.rows]
        return cells

    first = parts[0]
    spare = {
        text_of(cell): at
        for at, cell in enumerate(first.header.cells)
        if cell != "" and at not in first.places.values()
    }
    others = [str(name) for name in (*first.fixed, *spare) if name not in request.names]
    return Columns(
        rows=[row.number for part in parts for row in part.rows],
        cells={name: column(name) for name in request.names},
        others={name: column(name) for name in others[:_MOST_OTHERS]},
        leading={name for name, at in spare.items() if at < first.places.get(request.index, 0)},
        notes=notes,
    )
