"""Figures of extinction and persistence."""

import numpy as np
from matplotlib.axes import Axes

from stochpop.analysis.persistence.long_run import LongRun
from stochpop.analysis.risk.curve import RiskCurve
from stochpop.core.checks import check_kind
from stochpop.core.names import joined
from stochpop.core.printing import plain
from stochpop.plots.style import ACCENT, BAND, DARK, axes, legend_above, literal


def risk_curve(risk: RiskCurve, *, log: bool | None = None, ax: Axes | None = None) -> Axes:
    """The risk by each time, with its band. Risks below 0.001 get a logarithmic axis by default."""
    check_kind("risk", risk, RiskCurve, "the result of sp.extinction")
    ax, seen = axes(ax), risk.probability[risk.probability > 0]
    log = bool(len(seen)) and (seen[-1] < 1e-3 if log is None else log)
    ax.fill_between(
        risk.times, risk.lower, risk.upper, color=BAND, alpha=0.35, linewidth=0, label="95% band"
    )
    shown = np.where(risk.probability > 0, risk.probability, np.nan) if log else risk.probability
    marker = "o" if len(risk.times) < 12 else None
    ax.plot(risk.times, shown, color=DARK, marker=marker, clip_on=log, label="risk")
    if log:
        ax.set(yscale="log", ylim=(max(seen[0] / 3, seen[-1] * 1e-8), min(3 * risk.upper[-1], 1)))
    else:
        ax.set_ylim(0, min(1.08 * risk.upper[-1], 1) or 1)
    label = f"chance of the {joined(risk.of)} touching {plain(risk.threshold, 6)}"
    ax.set(xlabel="time", ylabel=literal(label))
    ax.margins(x=0)
    legend_above(ax)
    return ax


def long_run_distribution(result: LongRun, *, log: bool = False, ax: Axes | None = None) -> Axes:
    """The share of time at each size, with two standard errors to either side, and the median."""
    check_kind("result", result, LongRun, "the result of sp.long_run")
    ax, table = axes(ax), result.distribution(log=log)
    edges = np.append(table["low"], table["high"].iloc[-1])
    density, reach = table["density"], 2 * table["density_error"]
    label = "long-run distribution" if result.settled else "distribution (not settled)"
    ax.stairs(density, edges, color=DARK, label=label)
    ax.stairs(density, edges, color=BAND, alpha=0.12, fill=True)
    ax.stairs(
        density + reach,
        edges,
        baseline=np.maximum(density - reach, 0),
        color=BAND,
        alpha=0.55,
        fill=True,
        label="95% band",
    )
    ax.axvline(result.quantile(0.5).value, color=ACCENT, linestyle="--", label="median")
    ax.set(
        xlabel=literal(joined(result.of)),
        ylabel=f"share of time per {'factor of ten' if log else 'individual'}",
        xscale="log" if log else "linear",
    )
    ax.set_ylim(bottom=0)
    legend_above(ax)
    return ax
