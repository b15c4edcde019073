"""The names and the axes of what a run records."""

from collections.abc import Mapping
from typing import Any

import numpy as np

# In the order in which they are shown.
COUNTS = ("total", "juveniles", "adults", "natives", "migrants", "memory", "births")
NOISE = ("log_noise", "log_juvenile_noise")
THIRD_AXES = {"density": "age", "groups": "group", "classes": "age_class"}

# As xarray takes them: each name with its dimensions and its array. Labels are among them.
Variables = dict[str, tuple[tuple[str, ...], Any]]


def axes_of(name: str) -> tuple[str, ...]:
    return ("time", THIRD_AXES[name]) if name in THIRD_AXES else ("time",)


def of_population(arrays: Mapping[str, Any]) -> dict[str, Any]:
    return {name: arrays[name] for name in (*COUNTS, *THIRD_AXES) if name in arrays}


def by_time(arrays: Mapping[str, Any], labels: Variables) -> dict[str, Any]:
    """Those that have one value at a time, with each group and each class under its own name."""
    found = {name: values for name, values in arrays.items() if name not in THIRD_AXES}
    for name, prefix in (("groups", "group"), ("classes", "class")):
        for at, label in enumerate(labels[THIRD_AXES[name]][1] if name in arrays else ()):
            found[f"{prefix}_{label}"] = arrays[name][..., at]
    return found


def labels_of(times: Any, ages: Any, groups: Any, classes: int) -> Variables:
    labels = {"time": times, "age": ages, "group": groups, "age_class": range(classes)}
    return {name: ((name,), np.array(each)) for name, each in labels.items() if len(each)}
