"""A fit as a JSON file. Loading runs no code from it: it can name only the package's own types."""

import dataclasses
import functools
import importlib
import json
import math
import os
import pkgutil
from pathlib import Path
from typing import Any

import equinox as eqx
import numpy as np
import pandas as pd

from stochpop import models, noise
from stochpop.core import parameters
from stochpop.core.errors import InputError
from stochpop.core.files import replace_file, writing
from stochpop.core.naming import parameters_of, with_parameters
from stochpop.inference import observations
from stochpop.inference.counts import Counts
from stochpop.inference.fitting.profiles import Profile
from stochpop.inference.fitting.result import Fit
from stochpop.inference.fitting.summits import Summit
from stochpop.inference.likelihood import LogLikelihood
from stochpop.inference.objective import Task
from stochpop.models.base import NoDelay

FORMAT = 1
_KIND = "stochpop fit"


class _OwnCodeError(Exception):
    """A user's function or class, which a file cannot hold."""


def save_fit(fit: Fit, path: str | os.PathLike[str]) -> None:
    with writing("the fit", Path(path)):
        replace_file(Path(path), fit_to_json(fit))


def fit_to_json(fit: Fit) -> bytes:
    task, summit = fit._task, fit._summit
    settings = {field.name: getattr(task, field.name) for field in dataclasses.fields(task)}
    parts = {}
    for name in ("model", "start", "observation"):
        try:
            parts[name] = _encode(settings.pop(name))
        except _OwnCodeError:
            named = parameters_of({name: task.tree[name]}).values()
            values = {".".join(each.parts): each.value for each in named}
            parts[name] = {"parameters": _encode(values)}
    settings["data"] = vars(task.data)
    settings["bounds"] = {name: tuple(map(float, pair)) for name, pair in task.bounds.items()}
    body = {
        "settings": settings,
        "summit": summit._asdict(),
        "terms": fit.log_likelihood._terms,
        "filtered": fit.filtered.to_dict("list"),
        "history": fit.history.to_dict("list"),
        "unidentified": fit.unidentified,
        "profiles": [
            (each._points, each._index, each._peak, each.falls, each.error)
            for each in fit.profiles.values()
        ],
    }
    # The estimates are there for other programs; loading works them out again.
    head = {"kind": _KIND, "format_version": FORMAT, "estimates": fit.estimates}
    return json.dumps(head | parts | {"fit": _encode(body)}, allow_nan=False).encode()


def load_fit(path: str | os.PathLike[str], *, model: Any = None, start: Any = None) -> Fit:
    """Load what `Fit.save` wrote, or the folder that `stochpop fit` wrote.

    A function of your own cannot be saved. If the `model` or the `start` had one, give it again;
    its named parameters are set from the file.
    """
    file = Path(path) / "fit.json" if Path(path).is_dir() else Path(path)
    try:
        saved = json.loads(file.read_bytes())
    except OSError as error:
        raise InputError(f"{file} cannot be read ({error.strerror}); check the path.") from None
    except (ValueError, RecursionError):
        saved = None
    if not isinstance(saved, dict) or saved.get("kind") != _KIND:
        raise InputError(f"{file} is damaged or not a saved fit; give a file from fit.save.")
    if saved.get("format_version") != FORMAT:
        raise InputError(
            f"{file} has format {saved.get('format_version')}, but this stochpop reads {FORMAT}; "
            "upgrade it."
        )
    try:
        return _rebuild(saved, {"model": model, "start": start, "observation": None})
    except InputError as error:
        raise InputError(f"{file}: {error}") from None
    except (LookupError, TypeError, ValueError, AttributeError) as error:
        raise InputError(f"{file} is damaged ({error!r}); fit and save again.") from None


def _rebuild(saved: dict[str, Any], given: dict[str, Any]) -> Fit:
    parts = {}
    for name, own in given.items():
        if ("parameters" in saved[name]) == (own is None):
            raise InputError(
                f"the {name} had a function of your own, which was not saved; give it as {name}=."
                if own is None
                else f"the whole {name} was saved; leave out {name}=."
            )
        if own is None:
            parts[name] = _decode(saved[name])
            continue
        values = _decode(saved[name]["parameters"])
        if set(values) != {".".join(each.parts) for each in parameters_of({name: own}).values()}:
            raise InputError(f"this {name} is not the one fitted, which had {', '.join(values)}.")
        parts[name] = with_parameters({name: own}, values)[name]
    body = _decode(saved["fit"])
    task = Task(**parts, **body["settings"] | {"data": Counts(**body["settings"]["data"])})
    profiles = [Profile(task.coordinates[each[1]], *each) for each in body["profiles"]]
    return Fit(
        log_likelihood=LogLikelihood(body["terms"], exact=task.particles == 1),
        filtered=pd.DataFrame(body["filtered"]),
        history=pd.DataFrame(body["history"]),
        profiles={each.name: each for each in profiles},
        unidentified=body["unidentified"],
        _task=task,
        _summit=Summit(**body["summit"]),
    )


@functools.cache
def _types() -> dict[str, type]:
    """The parts of models, starts and observations, by the names that a file gives them."""
    modules = [observations, parameters]
    for package in (models, noise):
        found = pkgutil.iter_modules(package.__path__, f"{package.__name__}.")
        modules += [importlib.import_module(each.name) for each in found]
    kinds = [kind for module in modules for kind in vars(module).values() if isinstance(kind, type)]
    return {_type_name(kind): kind for kind in kinds if issubclass(kind, parameters.Checked)}


def _type_name(kind: type) -> str:
    """Saved files hold these names, so a module or class that is renamed must keep its old one."""
    return f"{kind.__module__.rpartition('.')[2]}.{kind.__name__}"


def _encode(node: Any) -> Any:
    if isinstance(node, NoDelay):
        return {"no_delay": True}
    if isinstance(node, np.generic):
        node = node.item()
    if isinstance(node, float) and not math.isfinite(node):
        return {"number": str(node)}
    if node is None or isinstance(node, (str, int, float)):
        return node
    if eqx.is_array(node):
        return {"array": _encode(node.tolist())}
    if isinstance(node, (list, tuple)):
        items = list(map(_encode, node))
        return items if isinstance(node, list) else {"tuple": items}
    if isinstance(node, dict):
        return {"pairs": [[_encode(key), _encode(value)] for key, value in node.items()]}
    if type(node) not in _types().values():
        raise _OwnCodeError
    fields = {field.name: _encode(getattr(node, field.name)) for field in dataclasses.fields(node)}
    return {"type": _type_name(type(node)), "fields": fields}


def _decode(node: Any) -> Any:
    match node:
        case list():
            return list(map(_decode, node))
        case {"no_delay": _}:
            return NoDelay()
        case {"number": text}:
            return float(text)
        case {"array": items}:
            return np.array(_decode(items))
        case {"tuple": items}:
            return tuple(_decode(items))
        case {"pairs": pairs}:
            return {_decode(key): _decode(value) for key, value in pairs}
        case {"type": name, "fields": fields}:
            module: Any = object.__new__(_types()[name])
            for field in dataclasses.fields(module):
                value = _decode(fields[field.name])
                number = type(value) is float and "declared" in field.metadata
                object.__setattr__(module, field.name, np.float64(value) if number else value)
            return module
    return node
