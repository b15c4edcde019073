"""Finding the header among titles and notes, and lining the rows up under it."""

import difflib
import itertools
import re
from collections.abc import Sequence
from typing import NamedTuple

from stochpop.core.errors import InputError
from stochpop.io.tables.grids import UNCALCULATED, Cell, Grid, Row, tidy
from stochpop.io.text import is_garbled

_SEARCHED_ROWS = 200
_SUMMARIES = {"total", "totals", "grandtotal", "sum", "mean", "average"}
ASK_ENCODING = "give the file's code page, such as encoding='cp1252', or save it as UTF-8"


class Layout(NamedTuple):
    grid: Grid
    header: Row
    rows: list[Row]  # those after the header, as far as they have been read


def text_of(cell: object) -> str:
    return f"{cell:.15g}" if isinstance(cell, float) else str(cell)


def key(name: object) -> str:
    """What is left of a name when case and spacing are set aside. R turns spaces into points."""
    text = tidy(text_of(name)).casefold()
    return re.sub(r"^#|[\s_'\"]|(?<!\d)[.-]|[.-](?!\d)", "", text)


def find_header(grids: list[Grid], names: Sequence[str]) -> Layout:
    """The row that holds all the names, under whichever separator or sheet has one.

    A title may hold them too, so it is the last such row before the numbers begin.
    """
    wanted = set(map(key, names))
    found, seen, failures = [], [], []
    for grid in grids:
        header, rows = None, []
        try:
            for row in itertools.islice(grid.rows, _SEARCHED_ROWS):
                rows.append(row)
                if wanted <= set(map(key, set(row.cells))):
                    header, rows = row, []
                elif header and sum(map(_is_numeric, row.cells)) > 1:
                    break
        except InputError as error:
            if header:
                raise
            failures.append(error)
        if header:
            found.append(Layout(grid, header, rows))
        if found and grid.sheet is None:
            break
        seen += rows
    if len(found) > 1:
        sheets = " and ".join(repr(layout.grid.sheet) for layout in found)
        raise InputError(f"the sheets {sheets} all have these columns; choose one with sheet=.")
    if found:
        return found[0]
    if failures and (not seen or grids[0].sheet is not None):
        raise failures[0]
    raise _not_found(seen, names)


def _not_found(seen: list[Row], names: Sequence[str]) -> InputError:
    if not seen:
        return InputError("the file is empty; give a table with a header row.")
    wanted = set(map(key, names))

    def likeness(row: Row) -> tuple[int, int, int]:
        words = sum(bool(re.fullmatch(r"[^\d,;|][^,;|]*", text_of(cell))) for cell in row.cells)
        return len(wanted & set(map(key, row.cells))), min(words, 2), -row.number

    row = max(seen, key=likeness)
    header = {key(cell): text_of(cell) for cell in row.cells if cell != ""}
    absent = next(name for name in names if key(name) not in header)
    if is_garbled("".join(header.values())) and not absent.isascii():
        return InputError(f"there is no column {absent!r} in row {row.number}; {ASK_ENCODING}.")
    close = difflib.get_close_matches(key(absent), header, n=1)
    remedy = f"did you mean {header[close[0]]!r}?" if close else "name one of them, or add it."
    listed = ", ".join(repr(name[:30]) for name in list(header.values())[:12])
    return InputError(f"there is no column {absent!r}: row {row.number} has {listed}; {remedy}")


def column_of(header: Row, name: str) -> int:
    """An exact match comes first, since a life table may have both lx and Lx."""
    places = [i for i, cell in enumerate(header.cells) if text_of(cell) == name] or [
        i for i, cell in enumerate(header.cells) if key(cell) == key(name)
    ]
    if len(places) > 1:
        raise InputError(
            f"row {header.number} has {name!r} in columns {places[0] + 1} and {places[1] + 1}; "
            "rename one."
        )
    return places[0]


def line_up(layout: Layout, names: Sequence[str], row_names: bool | None) -> Layout:
    """The rows of data, each with a cell under every name of the header."""
    grid, header, first_rows = layout
    if grid.separator == " " and header.cells[0] == "#":  # as numpy.savetxt writes it
        header = header._replace(cells=header.cells[1:])
    rows = [row for row in (*first_rows, *grid.rows) if not _is_comment(row)]
    rows = _without_margins(rows, grid.separator)
    if not rows:
        raise InputError(f"there is no data under the header in row {header.number}; add some.")
    if _has_row_names(header, rows, grid.separator) if row_names is None else row_names:
        header = header._replace(cells=["", *header.cells])
    if grid.separator is not None:
        _check_widths(header, rows, grid.separator, max(column_of(header, name) for name in names))
    for row in rows:
        row.cells.extend([""] * (len(header.cells) - len(row.cells)))
    return Layout(grid, header, rows)


def _is_numeric(cell: Cell) -> bool:
    return not isinstance(cell, str) or cell == UNCALCULATED or bool(re.match(r"[-+<>.,]?\d", cell))


def _is_comment(row: Row) -> bool:
    """Not every row that starts with #: a jar may be called #1."""
    first, *others = row.cells
    if not isinstance(first, str):
        return False
    alone = not any(cell != "" for cell in others)
    return first == "#" or first.startswith(("# ", "```")) or (first.startswith("#") and alone)


def _without_margins(rows: list[Row], separator: str | None) -> list[Row]:
    """Without a row of units at the top, and without notes and one row of totals at the foot."""

    def is_words(row: Row) -> bool:
        filled = [cell for cell in row.cells if cell != ""]
        if any(map(_is_numeric, filled)):
            return separator == " " and text_of(filled[0]).endswith(":")
        return len(filled) == 1 or not any(re.search(r"\d", text_of(cell)) for cell in filled)

    def label(row: Row) -> str:
        return key(next(cell for cell in row.cells if cell != "")).rstrip(":")

    if rows and is_words(rows[0]):
        rows = rows[1:]
    while rows and is_words(rows[-1]):
        rows.pop()
    last = label(rows[-1]) if rows else ""
    if last in _SUMMARIES and sum(label(row) == last for row in rows) == 1:
        rows.pop()
    return rows


def _has_row_names(header: Row, rows: list[Row], separator: str | None) -> bool:
    """R's write.table starts each row with a name, quoted or counting up, that has no header."""
    if separator is None or any(len(row.cells) != len(header.cells) + 1 for row in rows):
        return False
    firsts = [row.cells[0] for row in rows]
    if len(set(firsts)) < len(rows) or all(row.cells[-1] == "" for row in rows):
        return False
    # With commas, 1,1,234 may as well be day 1 and a count of 1,234.
    counting = separator != "," and firsts == [str(i + 1) for i in range(len(rows))]
    return counting or (header.quoted and all(row.quoted for row in rows))


def _check_widths(header: Row, rows: list[Row], separator: str, last_used: int) -> None:
    """A cell too many or too few moves its neighbours under the wrong names."""
    width = len(header.cells)
    named = max(i for i, cell in enumerate(header.cells) if cell != "") + 1
    even = len({len(row.cells) for row in rows}) == 1
    # Only columns of remarks may be left off the end of a row.
    needed = named
    while (
        separator != " "
        and needed > last_used + 1
        and not any(_is_numeric(cell) for row in rows for cell in row.cells[needed - 1 : needed])
    ):
        needed -= 1
    for number, cells, _ in rows:
        spilt = any(cells[width:]) or (
            separator == ","
            and ((len(cells) > width and not even) or any(map(_is_numeric, cells[named:][:1])))
        )
        if spilt:
            raise InputError(
                f"row {number} has {len(cells)} cells under {named} names; name every column and "
                "put quotes round a cell that holds the separator, or give row_names=True "
                "if each row starts with a name that has no header."
            )
        if len(cells) < needed:
            raise InputError(
                f"row {number} has {len(cells)} of {named} cells; write NA where one is missing, "
                "or start the row with '# ' if it is a note."
            )
