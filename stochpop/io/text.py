"""Reading a text file as editors save it."""

import codecs
from pathlib import Path

from stochpop.core.errors import InputError

MOST_BYTES = 20_000_000

_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
    codecs.BOM_UTF8: "utf-8-sig",
}


def read_bytes(path: Path) -> bytes:
    try:
        with path.open("rb") as file:
            data = file.read(MOST_BYTES + 1)
    except OSError as error:
        raise InputError(f"{path} cannot be read ({error.strerror}); check the path.") from None
    if len(data) > MOST_BYTES:
        raise InputError(f"{path} is over {MOST_BYTES // 10**6} MB; save only the part you need.")
    return data


def read_text(path: Path) -> str:
    """A file in UTF-8, or in the encoding that its byte-order mark names."""
    data = read_bytes(path)
    try:
        text = data.decode(_marked(data) or "utf-8")
    except UnicodeDecodeError as error:
        line = data.count(b"\n", 0, error.start) + 1
        raise InputError(f"{path}: line {line} is not UTF-8; save the file as UTF-8.") from None
    if "\0" in text:
        raise InputError(f"{path} is not text, or is UTF-16 without a mark; save it as UTF-8.")
    return _with_newlines(text)


def decode_table(data: bytes, encoding: str | None) -> str:
    """Text in which the bytes of an unnamed code page are kept for `is_garbled` to find.

    Digits and separators are the same in all code pages, so which one it is seldom matters.
    """
    name = _marked(data) or encoding or _unmarked(data)
    try:
        text = data.decode(name, "strict" if encoding else "surrogateescape")
    except LookupError:
        raise InputError(
            f"encoding = {encoding!r} is not known; give one such as 'cp1252' or 'utf-8'."
        ) from None
    except UnicodeError:
        raise InputError(f"the file is not {name}; give its encoding=, or save as UTF-8.") from None
    return _with_newlines(text)


def is_garbled(text: str) -> bool:
    return not text.isascii() and any("\udc80" <= letter <= "\udcff" for letter in text)


def _marked(data: bytes) -> str | None:
    return next((name for mark, name in _MARKS.items() if data.startswith(mark)), None)


def _unmarked(data: bytes) -> str:
    """In UTF-16, every other byte of digits and separators is zero."""
    even, odd = data[:2000:2], data[1:2000:2]
    for name, high, low in (("utf-16-le", odd, even), ("utf-16-be", even, odd)):
        if high.count(0) > len(high) / 2 and low.count(0) < len(low) / 10:
            return name
    return "utf-8"


def _with_newlines(text: str) -> str:
    return text.replace("\r\n", "\n").replace("\r", "\n")
