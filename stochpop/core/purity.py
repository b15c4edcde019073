"""Noticing a user's function that draws random numbers, which tracing would draw only once."""

import contextlib
import functools
import inspect
import random
from collections.abc import Callable, Iterator
from typing import NoReturn

import numpy as np

from stochpop.core.errors import InputError

_GENERATORS = (np.random.Generator, np.random.RandomState, random.Random)


@contextlib.contextmanager
def refusing_draws(name: str, function: Callable[..., object]) -> Iterator[None]:
    """Watches the global generators and those that the function refers to.

    This sees a draw even if two calls happen to give the same value.
    """
    own = [each for each in _referred_to(function) if isinstance(each, _GENERATORS)]
    shared = np.random.get_bit_generator()  # type: ignore[attr-defined]  # public, but not in the stubs
    generators = [shared, random, *own]
    before = list(map(_state_of, generators))
    yield
    if list(map(_state_of, generators)) != before:
        refuse_impure(name)


def refuse_impure(name: str) -> NoReturn:
    raise InputError(
        f"{name} is not a pure function: it draws random numbers or changes from call to call, "
        "but it is called only once, for all paths and steps; for chance use noise=, a driver "
        "such as sp.drivers.Redrawn, or sp.PerPath for a value that is fixed along each path."
    )


def _referred_to(function: Callable[..., object]) -> list[object]:
    if isinstance(function, functools.partial):
        return [*function.args, *function.keywords.values(), *_referred_to(function.func)]
    if not inspect.isfunction(function):
        return list(getattr(getattr(function, "__self__", function), "__dict__", {}).values())
    found = [function.__globals__.get(name) for name in function.__code__.co_names]
    for cell in function.__closure__ or ():
        with contextlib.suppress(ValueError):  # not yet assigned
            found.append(cell.cell_contents)
    return [*found, *(function.__defaults__ or ())]


def _state_of(generator: object) -> object:
    if hasattr(generator, "getstate"):
        return None if isinstance(generator, random.SystemRandom) else generator.getstate()
    if isinstance(generator, np.random.RandomState):
        state = generator.get_state(legacy=False)
    else:
        state = getattr(generator, "bit_generator", generator).state  # type: ignore[attr-defined]
    return [
        np.asarray(each).tobytes() if np.ndim(each) else each for each in state["state"].values()
    ]
