"""Changing values in the text of an experiment file, which then still says what was run."""

import re
from collections.abc import Iterator, Sequence

import tomlkit

from stochpop.core.errors import InputError, suggest
from stochpop.io.toml import DEEPEST, Table, Value, check_depth, parse_toml, too_deep

Place = tuple[str | int, ...]


def overridden(text: str, changes: Sequence[str], top_keys: Sequence[str]) -> str:
    """Each change is `key=value`. `top_keys` are those that may stand first in a whole key."""
    for change in changes:
        key, equals, value = (part.strip() for part in change.partition("="))
        if not (key and equals and value):
            raise InputError(f"--set {change} is not valid; write key=value, such as paths=1000.")
        if key.count(".") + key.count("[") >= DEEPEST:
            raise too_deep(f"--set {key[:20]}...")
        *way, last = _find(parse_toml(text), key, top_keys)
        table: Value
        table = document = tomlkit.parse(text)
        for part in way:
            table = table[part] if isinstance(part, int) else table.setdefault(part, {})
        table[last] = _as_value(key, value)
        text = tomlkit.dumps(document)
    return text


def values_by_key(file: Table) -> Iterator[tuple[str, Value]]:
    """Every value that is not a table, under its whole key."""
    for place, value in _walk(file):
        if not _holds_keys(value) or not value:
            yield _as_key(place), value


def _as_value(key: str, text: str) -> Value:
    try:
        value = tomlkit.value(text)
        check_depth(f"--set {key}", value.unwrap())
        return value
    except RecursionError:
        raise too_deep(f"--set {key}") from None
    except tomlkit.exceptions.TOMLKitError:
        # tomlkit has a limit of its own, and reports it as any other mistake.
        if text.count("[") + text.count("{") + text.count(".") > DEEPEST and text[0] in "[{":
            raise InputError(
                f"--set {key} is not a TOML value, or is nested more than {DEEPEST} deep; "
                "close its brackets and quotes, or flatten it."
            ) from None
        if text[0] in "[{\"'":
            raise InputError(f"{text} is not a TOML value; close its brackets or quotes.") from None
        return text  # a shell takes the quotes off a word


def _find(file: Table, key: str, top_keys: Sequence[str]) -> Place:
    parts = key.replace("[", ".").replace("]", "").split(".")
    places = _ending_in(file, parts)
    # A stage may be named like a plain key, as a plant's seed is.
    if parts[0] in top_keys and (not (parts[1:] and places) or _holds_keys(file.get(parts[0]))):
        return _follow(file, parts, key)
    if not places and parts[1:] and parts[-1] in _keys_of(file.get("parameters")):
        # `sp.parameters` puts the name of its one formula before that of such a number.
        word = re.compile(rf"\b{re.escape(parts[-1])}\b")
        readers = [at for at, it in _walk(file) if isinstance(it, str) and word.search(it)]
        readers = [at for at in readers if at[0] in ("model", "noise", "events", "start")]
        if len(readers) <= 1 and _ending_in(file, parts[:-1]):
            return ("parameters", parts[-1])
    if len(places) > 1:
        raise InputError(f"--set {key} is ambiguous; write {' or '.join(map(_as_key, places))}.")
    if not places:
        known = dict.fromkeys([*top_keys, *(str(place[-1]) for place, _ in _walk(file))])
        raise InputError(
            f"--set {key} names nothing in the file, and a new key needs its table, as in "
            f"model.{parts[-1]}; {suggest(parts[-1], known)}"
        )
    return places[0]


def _ending_in(file: Table, parts: list[str]) -> list[Place]:
    """The places whose keys end so, if some parts are left out."""

    def fits(place: Place) -> bool:
        names = _names(file, place[:-1])
        return str(place[-1]) == parts[-1] and all(part in names for part in parts[:-1])

    return [place for place, _ in _walk(file) if fits(place)]


def _keys_of(value: Value) -> list[str]:
    return list(value) if isinstance(value, dict) else []


def _labels(items: list[Value], at: int) -> list[str]:
    """Its position and its kind, and the `harvest2` by which parameters name a second harvest."""
    if "kind" not in _keys_of(items[at]):
        return [str(at)]
    kinds = [item["kind"] for item in items[: at + 1] if "kind" in _keys_of(item)]
    return [str(at), str(kinds[-1]), f"{kinds[-1]}{kinds.count(kinds[-1])}"]


def _follow(node: Value, parts: list[str], key: str) -> Place:
    """In a list, a part is a position or the kind of one of its tables. Keys may be new."""
    if not parts:
        return ()
    if isinstance(node, dict):
        if ".".join(parts) in node:  # the name of a swept parameter may have dots in it
            return (".".join(parts),)
        if parts[0] == node.get("kind") and parts[0] not in node and parts[1:]:
            return _follow(node, parts[1:], key)
        return (parts[0], *_follow(node.get(parts[0], {}), parts[1:], key))
    if not isinstance(node, list):
        raise InputError(f"--set {key} leads into {node!r}, which has no keys; set it as a whole.")
    chosen, rest = [at for at in range(len(node)) if parts[0] in _labels(node, at)], parts[1:]
    if not chosen and not parts[0].isdecimal() and _holds_keys(node):
        chosen, rest = (
            [at for at, item in enumerate(node) if parts[0] in item or len(node) == 1],
            parts,
        )
    if len(chosen) != 1:
        raise InputError(
            f"--set {key} does not pick one of the {len(node)} in that list; "
            f"give its position, from 0 to {len(node) - 1}."
        )
    return (chosen[0], *_follow(node[chosen[0]], rest, key))


def _walk(node: Value, place: Place = ()) -> Iterator[tuple[Place, Value]]:
    for part, value in node.items() if isinstance(node, dict) else enumerate(node):
        yield (*place, part), value
        if _holds_keys(value):
            yield from _walk(value, (*place, part))


def _names(node: Value, place: Place) -> Iterator[str]:
    """The keys and the kinds on the way to a place."""
    for part in place:
        if isinstance(part, int):
            yield from _labels(node, part)
        else:
            yield from (part, *([str(node[part]["kind"])] if "kind" in node[part] else []))
        node = node[part]


def _holds_keys(value: Value) -> bool:
    tables = isinstance(value, list) and all(isinstance(item, dict) for item in value)
    return tables or isinstance(value, dict)


def _as_key(place: Place) -> str:
    return ".".join(map(str, place))
