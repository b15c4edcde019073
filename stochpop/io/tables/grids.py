"""The cells of a text file or a workbook, before anything is known of their meaning."""

import csv
import datetime
import io
import itertools
import re
import unicodedata
import warnings
import zipfile
from collections.abc import Iterable, Iterator
from typing import TYPE_CHECKING, NamedTuple, TypeAlias

from stochpop.core.errors import InputError, suggest
from stochpop.io.text import MOST_BYTES, decode_table

if TYPE_CHECKING:
    from openpyxl.cell.read_only import ReadOnlyCell
    from openpyxl.worksheet.worksheet import Worksheet

MOST_ROWS = 200_000
_MOST_CELLS = 5_000_000
_MOST_BLANKS = 50_000_000
_MOST_COLUMNS = 16_384
_TOO_LONG = (
    f"the table has over {MOST_ROWS:,} rows, {_MOST_COLUMNS:,} columns or {_MOST_CELLS:,} cells; "
    "save only the part you need."
)

SEPARATORS = (",", ";", "\t", "|", " ")
UNCALCULATED = "a formula that was never calculated"

_LAST_EXCEL_ROW = 1_048_576
_INVISIBLE = re.compile("\x1b\\[[0-9;]*m|[\0\x1a\ufeff\u200b\u200e\u200f]")

Cell: TypeAlias = str | float | datetime.datetime


class Row(NamedTuple):
    number: int  # as an editor or a spreadsheet shows it
    cells: list[Cell]
    quoted: bool = False  # whether it starts with a quotation mark


class Grid(NamedTuple):
    """One way to see a file as rows: by one separator, or one sheet. Empty rows are left out."""

    rows: Iterator[Row]
    separator: str | None = None
    sheet: str | None = None
    labels: list[object] | None = None  # of a DataFrame's columns


def grids_of(data: bytes, encoding: str | None, separator: str | None, sheet: object) -> list[Grid]:
    if data.startswith(b"PK\x03\x04"):
        return _sheets(data, sheet)
    if data.startswith(b"\xd0\xcf\x11\xe0"):
        raise InputError("this is an old or a locked Excel file; save it as plain .xlsx or CSV.")
    if sheet is not None:
        raise InputError(f"sheet = {sheet!r} is given, but this is not a workbook; leave it out.")
    text = decode_table(data, encoding)
    if len(re.findall("[\1-\7\x0e-\x19]", text[:2000])) > 2:
        raise InputError("this is neither text nor a workbook; save it as CSV or .xlsx.")
    text = _INVISIBLE.sub("", text).rstrip()
    lines = text.count("\n") - text.count("\n\n")  # some programs leave every other one empty
    if lines > MOST_ROWS or max(map(text.count, ",;\t|")) > _MOST_CELLS:
        raise InputError(_TOO_LONG)
    return [Grid(limited(_split(text, each)), each) for each in separator or SEPARATORS]


def tidy(text: str) -> str:
    """One spelling for accents, wide digits and spaces. Superscripts stay: 10³ is not 103."""
    if not text.isascii():
        text = re.sub(
            "[\uff01-\uff5e]+", lambda wide: unicodedata.normalize("NFKC", wide[0]), text
        ).replace("\u2212", "-")
        text = unicodedata.normalize("NFC", text)
    return " ".join(text.split())


def _split(text: str, separator: str) -> Iterator[Row]:
    lines = text.split("\n")
    if separator == " ":
        lines = [line.replace("\t", " ").strip() for line in lines]
    reader = csv.reader((line + "\n" for line in lines), delimiter=separator, skipinitialspace=True)
    first = 0
    try:
        for cells in reader:
            if len(cells) > _MOST_COLUMNS:
                raise InputError(_TOO_LONG)
            # An unclosed quote swallows whole rows, and leaves their separators in one cell.
            swallowed = lines[first + 1 : reader.line_num]
            if separator != " " and any(
                line.count(separator) >= max(len(cells) - 1, 1) and re.search(r"\d", line)
                for line in swallowed
                if '"' not in line
            ):
                raise csv.Error
            if swallowed and "".join(lines[first : reader.line_num]).count('"') % 2:
                raise csv.Error
            yield Row(first + 1, [tidy(cell) for cell in cells], lines[first].startswith('"'))
            first = reader.line_num
    except csv.Error:
        raise InputError(
            f"row {first + 1} has an unclosed quotation mark or an overlong cell; correct it."
        ) from None


def limited(rows: Iterable[Row]) -> Iterator[Row]:
    kept = cells = 0
    for row in rows:
        cells += len(row.cells)
        if kept > MOST_ROWS or cells > _MOST_CELLS or row.number > _LAST_EXCEL_ROW:
            raise InputError(_TOO_LONG)
        if row.cells.count("") < len(row.cells):
            kept += 1
            yield row


def _sheets(data: bytes, sheet: object) -> list[Grid]:
    import openpyxl  # slow to import, and most tables are text

    try:
        # zipfile never unpacks more than the size that a member declares.
        members = zipfile.ZipFile(io.BytesIO(data)).infolist()
        if sum(member.file_size for member in members) > MOST_BYTES:
            raise InputError(
                f"the workbook unpacks to over {MOST_BYTES // 10**6} MB; save one sheet as CSV."
            )
        with warnings.catch_warnings(action="ignore"):  # about styles, which we do not read
            values, formulas = (
                openpyxl.load_workbook(
                    io.BytesIO(data), read_only=True, data_only=only, keep_links=False
                ).worksheets
                for only in (True, False)
            )
    except InputError:
        raise
    except Exception as error:  # openpyxl lets through whatever its parsers raise
        raise _damaged() from error
    names = [each.title for each in values]
    if sheet is None:
        chosen = [each.title for each in values if each.sheet_state == "visible"]
    elif not (chosen := [name for name in names if name.casefold() == str(sheet).casefold()]):
        raise InputError(f"sheet = {sheet!r} is not in the workbook; {suggest(sheet, names)}")
    return [
        Grid(limited(_sheet_rows(*both)), sheet=name)
        for name, *both in zip(names, values, formulas, strict=True)
        if name in chosen
    ]


def _sheet_rows(values: "Worksheet", formulas: "Worksheet") -> Iterator[Row]:
    values.reset_dimensions()  # some programs declare a wrong size
    formulas.reset_dimensions()
    skipped = 0
    try:
        for number, row, written in zip(itertools.count(1), values.rows, formulas.rows):
            # A cell that has only a format makes its row as long as that.
            length = len(written)
            while length and written[length - 1].value is None:
                length -= 1
            if (skipped := skipped + len(written) - length) > _MOST_BLANKS:
                raise InputError(_TOO_LONG)
            yield Row(number, list(map(_cell, row[:length], written)))
    except InputError:
        raise
    except Exception as error:
        raise _damaged() from error


def _cell(cell: "ReadOnlyCell", written: "ReadOnlyCell") -> Cell:
    value = cell.value
    if value is None:
        return UNCALCULATED if written.data_type == "f" and cell.data_type == "n" else ""
    if isinstance(value, datetime.datetime):
        return value
    return float(value) if type(value) in (int, float) else tidy(str(value))


def _damaged() -> InputError:
    return InputError("this is not an .xlsx workbook, or is damaged; save it as .xlsx or CSV.")
