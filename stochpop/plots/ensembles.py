"""Figures of simulated paths."""

from typing import Any

import numpy as np
from jaxtyping import Float
from matplotlib.axes import Axes
from matplotlib.colors import LogNorm

from stochpop.core.checks import as_whole
from stochpop.core.errors import InputError, check_choice
from stochpop.ensemble.run import Run
from stochpop.plots.style import ACCENT, BAND, DARK, axes, legend_above


def fan_chart(
    run: Run, quantity: str = "total", *, log: bool = False, ax: Axes | None = None
) -> Axes:
    """The median of a quantity, bands that hold 50% and 95% of the paths, and the first path."""
    check_choice("quantity", quantity, run.quantities())
    ax = _fan(axes(ax), run.times, run.quantities()[quantity], log)
    label = "births per unit of time" if quantity == "births" else quantity.replace("_", " ")
    ax.set(xlabel="time", ylabel=label)
    return ax


def age_profile(
    run: Run, time: float | None = None, *, log: bool = False, ax: Axes | None = None
) -> Axes:
    """The density by age at one output time, by default the last, as a fan chart."""
    density = _density(run)
    index = -1 if time is None else int(np.abs(run.times - time).argmin())
    if time is not None and not np.isclose(run.times[index], time):
        raise InputError(
            f"time = {time:g} is not an output time; the nearest is {run.times[index]:g}."
        )
    ax = _fan(axes(ax), run.ages, density[:, index], log)
    ax.set(xlabel="age", ylabel=f"individuals per unit of age at time {run.times[index]:g}")
    return ax


def age_time_map(
    run: Run, path: int | None = None, *, log: bool = False, ax: Axes | None = None
) -> Axes:
    """A heat map of the density by time and age: of one path, or by default the median of all."""
    density = _density(run)
    if path is None and len(density) > 1:
        values, source = np.median(density, axis=0), f"median of {len(density):,} paths"
    else:
        path = as_whole("path", path or 0, 0, len(density) - 1)
        values, source = density[path], f"path {path}"
    ax = axes(ax)
    norm = LogNorm() if log and values.any() else None
    mesh = ax.pcolormesh(
        run.times, np.asarray(run.ages), values.T, norm=norm, cmap="cividis", rasterized=True
    )
    ax.figure.colorbar(mesh, ax=ax, label=f"individuals per unit of age\n({source})")
    ax.set(xlabel="time", ylabel="age")
    return ax


def _density(run: Run) -> Float[np.ndarray, "paths times ages"]:
    if run.density is None:
        raise InputError("the run has no density; simulate an AgeModel with ages=[...].")
    return np.asarray(run.density)


def _fan(ax: Axes, points: Any, values: Float[Any, "paths points"], log: bool) -> Axes:
    marker = "o" if len(points) == 1 else None
    if len(values) > 1:
        for share, alpha in ((0.95, 0.25), (0.5, 0.55)):
            low, high = np.quantile(values, [(1 - share) / 2, (1 + share) / 2], axis=0)
            label = f"{share:.0%} of {len(values):,} paths"
            ax.fill_between(points, low, high, color=BAND, alpha=alpha, linewidth=0, label=label)
        ax.plot(points, np.median(values, axis=0), color=DARK, marker=marker, label="median")
    ax.plot(points, values[0], "--", color=ACCENT, marker=marker, linewidth=0.9, label="one path")
    ax.set_yscale("log" if log else "linear")
    ax.margins(x=0)
    legend_above(ax)
    return ax
