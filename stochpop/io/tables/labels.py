"""A column of labels, which tells populations apart or selects rows."""

import collections
import difflib
import re
from collections.abc import Callable
from typing import Any

import numpy as np

from stochpop.core.errors import InputError, suggest, warn
from stochpop.io.tables.grids import UNCALCULATED, tidy
from stochpop.io.tables.header import text_of
from stochpop.io.tables.numerals import to_number
from stochpop.io.tables.table import Table
from stochpop.io.text import is_garbled

# Fewer than the spellings of a missing number: "none" may be a treatment.
_NO_LABEL = re.compile(rf"|NA|<NA>|[nN]/[aA]|NaN|nan|#N/A|#[A-Z/0]+[!?]|{UNCALCULATED}")


def labels_of(table: Table, name: str) -> np.ndarray:
    """Numbers if all are, and otherwise text. Two spellings of one label are refused."""
    _check_labels(table, name)
    texts = [text_of(cell) for cell in table.cells[name]]
    numbers = {text: to_number(text, table.decimal, "") for text in set(texts)}
    # Plots 1.1 and 1.10 are two plots.
    if None not in numbers.values() and len(set(numbers.values())) == len(numbers):
        values = np.array([numbers[text] for text in texts], float)
        whole = (np.abs(values) < 2**53).all() and (values % 1 == 0).all()
        return values.astype(int) if whole else values
    spellings: dict[str, int] = {}
    for index, text in enumerate(texts):
        first = spellings.setdefault(_label_key(text), index)
        if texts[first] != text:
            raise table.refusal(
                name,
                index,
                f"is nearly {texts[first]!r} of row {table.rows[first]}; "
                "spell them alike, or more differently",
            )
    _warn_of_strays(table, name, lambda text: True, "is read as a population of its own")
    return np.array(texts)


def _check_labels(table: Table, name: str) -> None:
    texts = map(text_of, table.cells[name])
    wrong = [_NO_LABEL.fullmatch(text) is not None or is_garbled(text) for text in texts]
    table.refuse(name, wrong, "is no label; give every row its own, without merged cells")


def _warn_of_strays(table: Table, name: str, suspect: Callable[[str], bool], effect: str) -> None:
    """A label that only one row has, where most have many, is probably a slip."""
    texts = list(map(text_of, table.cells[name]))
    counts = collections.Counter(texts)
    if np.median([counts[text] for text in texts]) >= 3:
        for index, text in enumerate(texts):
            if counts[text] == 1 and suspect(text):
                warn(str(table.refusal(name, index, f"is in no other row, and {effect}")))
                return


def select(table: Table, name: str, values: list[Any]) -> None:
    def identity(cell: Any) -> Any:
        number = table.number(cell if isinstance(cell, float) else tidy(str(cell)))
        return _label_key(text_of(cell)) if number is None else number

    _check_labels(table, name)
    present = {cell: identity(cell) for cell in table.cells[name]}
    for value in values or [None]:
        if identity(value) not in present.values():
            remedy = suggest(value, [text_of(cell) for cell in present][:20])
            raise InputError(f"no row has {name} = {value!r}; {remedy}")
    wanted = set(map(identity, values))
    words = [word for word in wanted if isinstance(word, str)]

    def resembles(text: str) -> bool:
        label = _label_key(text)
        close = any(word in label for word in words) or difflib.get_close_matches(label, words)
        return bool(close) and label not in wanted

    _warn_of_strays(table, name, resembles, "is left out by where=")
    table.keep([present[cell] in wanted for cell in table.cells[name]])


def _label_key(text: str) -> str:
    """Signs stay, since the treatments N+ and N- differ."""
    return tidy(text).casefold().replace(" ", "").rstrip(".")
