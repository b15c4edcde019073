"""What a cell looks like, before anything is known of its column."""

import functools
import re

from stochpop.io.tables.grids import UNCALCULATED, Cell, Row, tidy

# The calendar module's names follow the locale.
MONTHS = (
    *("january", "february", "march", "april", "may", "june", "july"),
    *("august", "september", "october", "november", "december"),
)
_IN_AGES_AND_DATES = re.compile(
    r"(year|yr|month|week|day|hour)s?|to|plus|and|or|over|older|above|more|up|under|less|than"
    r"|st|nd|rd|th|am|pm|utc"
)
_SUMMARY = re.compile(r"(grand|sub)?totals?|tot|sum|mean|average|all(ages)?|both(sexes)?")
_UNKNOWN = re.compile(
    r"(age|date)?(unknown|unk|ns|un(stated|specified|dated|aged)"
    r"|not(stated|known|specified|reported|recorded|given))(age|date)?"
)


def cell_at(row: Row, place: int) -> Cell:
    return row.cells[place] if place < len(row.cells) else ""


def filled(row: Row) -> list[Cell]:
    return [cell for cell in row.cells if cell != ""]


def text_of(cell: object) -> str:
    return f"{cell:.15g}" if isinstance(cell, float) else str(cell)


def key(name: object) -> str:
    """What is left of a name when case and spacing are set aside. R turns spaces into points."""
    return _key(text_of(name))


@functools.lru_cache(4096)
def _key(text: str) -> str:
    return re.sub(r"^#|[\s_'\"]|(?<!\d)[.-]|[.-](?!\d)", "", tidy(text).casefold())


def is_numeric(cell: Cell) -> bool:
    """Whether it starts as a number does."""
    return not isinstance(cell, str) or cell == UNCALCULATED or bool(re.match(r"[-+<>.,]?\d", cell))


def count_words(cell: Cell) -> int:
    """Other than those that ages and dates are written with."""
    return sum(
        not _IN_AGES_AND_DATES.fullmatch(word)
        and not (len(word) > 2 and any(month.startswith(word) for month in MONTHS))
        for word in re.findall(r"[^\W\d_]{2,}", text_of(cell).lower())
    )


def is_value(cell: Cell) -> bool:
    """Whether it may be a number, an age or a date."""
    if not isinstance(cell, str) or cell == UNCALCULATED:
        return True
    return bool(re.search(r"\d", cell)) and not count_words(cell)


def is_summary(cell: Cell) -> bool:
    return isinstance(cell, str) and bool(_SUMMARY.fullmatch(key(cell).rstrip(":")))


def is_unknown(cell: Cell) -> bool:
    """Whether it heads the row of those whose age or date was not recorded."""
    return isinstance(cell, str) and bool(_UNKNOWN.fullmatch(key(cell)))
