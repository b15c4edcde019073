"""The names and the axes of what a run records."""

from collections.abc import Mapping, Sequence
from typing import TypeVar

import numpy as np

from stochpop.core.types import Numbers, NumbersLike
from stochpop.solvers.acting import YIELD
from stochpop.solvers.base import DRIVER

# In the order in which they are shown, with a life cycle's own stages after the total.
COUNTS = ("total", "juveniles", "adults", "natives", "migrants", "memory", "births")
TAKEN = ("harvested", "shortfalls")
NOISE = ("log_noise", "log_juvenile_noise")
THIRD_AXES = {"density": "age", "groups": "group", "classes": "age_class"}

# As xarray takes them: each name with its dimensions and its array. Labels are among them.
Variables = dict[str, tuple[tuple[str, ...], Numbers]]
Values = TypeVar("Values")


def axes_of(name: str) -> tuple[str, ...]:
    return ("time", THIRD_AXES[name]) if name in THIRD_AXES else ("time",)


def of_population(arrays: Mapping[str, Values]) -> dict[str, Values]:
    """The counts, which are never negative, in an order that checkpoints rely on."""
    known = (*COUNTS, *THIRD_AXES)
    others = sorted(it for it in arrays if it not in (*known, *NOISE) and not it.startswith(DRIVER))
    return {name: arrays[name] for name in (*known, *others) if name in arrays}


def stages_in(arrays: Mapping[str, object], labels: Variables) -> list[str]:
    return (
        labels["stage"][1].tolist()
        if "stage" in labels
        else [it for it in COUNTS[1:3] if it in arrays]
    )


def by_time(arrays: Mapping[str, np.ndarray], labels: Variables) -> dict[str, np.ndarray]:
    """Those that have one value at a time, with each group and each class under its own name."""
    stages = stages_in(arrays, labels)
    order = ("total", *stages, *COUNTS, *TAKEN, *(YIELD + it for it in stages), *arrays)
    found = {name: arrays[name] for name in order if name in arrays and name not in THIRD_AXES}
    for name, prefix in (("groups", "group"), ("classes", "class")):
        for at, label in enumerate(labels[THIRD_AXES[name]][1] if name in arrays else ()):
            found[f"{prefix}_{label}"] = arrays[name][..., at]
    return found


def labels_of(
    times: NumbersLike,
    ages: NumbersLike,
    groups: Sequence[str],
    classes: int,
    stages: Sequence[str],
) -> Variables:
    """Juveniles and adults go without saying."""
    stages = () if set(stages) == set(COUNTS[1:3]) else stages
    labels = {
        "time": times,
        "age": ages,
        "group": groups,
        "age_class": range(classes),
        "stage": stages,
    }
    return {name: ((name,), np.array(each)) for name, each in labels.items() if np.size(each)}
