"""Parsing TOML that is safe to walk through."""

import tomllib
from typing import Any, TypeAlias

from stochpop.core.errors import InputError

# Whatever a file holds under a key. It is checked where it is used.
Value: TypeAlias = Any
Table: TypeAlias = dict[str, Value]

# Far more than any model needs, and few enough for the functions that recurse through one.
DEEPEST = 64


def parse_toml(text: str) -> Table:
    try:
        file = tomllib.loads(text)
    except RecursionError:
        raise too_deep("the file") from None
    except ValueError as error:  # which a whole number of thousands of digits raises too
        raise InputError(f"this is not valid TOML: {error}; correct that place.") from None
    for key, value in file.items():
        check_depth(key, value)
    return file


def check_depth(name: str, value: Value) -> None:
    """Level by level, since dotted keys nest without making the parser recurse."""
    level = [value]
    for _ in range(DEEPEST):
        nested = (each for each in level if isinstance(each, (dict, list)))
        level = [it for each in nested for it in (each.values() if type(each) is dict else each)]
        if not level:
            return
    raise too_deep(name)


def too_deep(name: str) -> InputError:
    return InputError(f"{name} has tables or lists nested more than {DEEPEST} deep; flatten it.")
