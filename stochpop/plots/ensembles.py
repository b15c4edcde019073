"""Figures of simulated paths."""

from matplotlib.axes import Axes

from stochpop.ensemble.run import Run
from stochpop.plots.style import ACCENT, BAND, DARK, axes, legend_above


def fan_chart(
    run: Run, quantity: str = "total", *, log: bool = False, ax: Axes | None = None
) -> Axes:
    """The median of a quantity, bands that hold 50% and 95% of the paths, and the first path."""
    summary, values = (
        run.summary(quantity),
        run.quantities().get(quantity, getattr(run, quantity, None)),
    )
    ax = axes(ax)
    if len(values) > 1:
        for low, high, label, alpha in (("q025", "q975", "95%", 0.25), ("q25", "q75", "50%", 0.55)):
            ax.fill_between(
                run.times,
                summary[low],
                summary[high],
                color=BAND,
                alpha=alpha,
                linewidth=0,
                label=f"{label} of {len(values):,} paths",
            )
        ax.plot(run.times, summary["median"], color=DARK, label="median")
    ax.plot(run.times, values[0], color=ACCENT, linewidth=0.9, linestyle="--", label="one path")
    ax.set(xlabel="time", ylabel=quantity.replace("_", " "), yscale="log" if log else "linear")
    ax.margins(x=0)
    legend_above(ax)
    return ax
