"""Figures of fitted mortality laws."""

import numpy as np
from matplotlib.axes import Axes
from scipy import special

from stochpop.core.checks import check_kind
from stochpop.core.errors import InputError
from stochpop.inference.columns import Vector
from stochpop.inference.mortality.lifespans import pooled
from stochpop.inference.mortality.likelihood import Likelihood
from stochpop.inference.mortality.result import MortalityFit
from stochpop.plots.style import ACCENT, BAND, DARK, axes

_LINES = ((ACCENT, "-"), (DARK, "--"), ("0.35", ":"), (BAND, "-."))


def mortality_fit(*fits: MortalityFit, log: bool = True, ax: Axes | None = None) -> Axes:
    """Observed death rates with their exact 95% intervals, and the laws fitted to them."""
    for fit in fits or [None]:
        check_kind("fit", fit, MortalityFit, "the result of sp.fit_mortality")
    data = Likelihood(pooled(fits[0].data))
    for other in (Likelihood(pooled(fit.data)) for fit in fits):
        if not all(np.array_equal(vars(data)[n], vars(other)[n]) for n in ("deaths", "size")):
            raise InputError("the fits are to different data; draw each with its own call.")
    rate, low, high = _observed(data)
    seen = np.isfinite(rate) & ((rate > 0) | (not log))
    ax = axes(ax)
    ax.set(xlabel="age", ylabel="deaths per unit of time lived", yscale="log" if log else "linear")
    ax.vlines(data.middles[seen], low[seen], high[seen], color=BAND, alpha=0.6, linewidth=0.8)
    ax.plot(data.middles[seen], rate[seen], "o", color=BAND, markersize=3, label="observed, 95%")
    if log and (none := rate == 0).any():
        label = "no deaths: upper limit"
        ax.plot(data.middles[none], high[none], "v", color="0.65", markersize=3, label=label)
    # A law that fits badly may run off by many powers of ten; the data set the frame.
    frame = ax.get_ylim()
    ages = np.linspace(data.middles.min(), data.middles.max(), 1000)
    best = min(fit.aic for fit in fits)
    for index, fit in enumerate(fits):
        color, style = _LINES[index % len(_LINES)]
        behind = f", AIC +{fit.aic - best:,.1f}" if fit.aic > best else ""
        ax.plot(ages, fit(ages), color=color, linestyle=style, label=fit.name + behind)
    ax.set_ylim(frame)
    ax.legend(loc="best", frameon=False, fontsize="small")  # too long for one line above
    return ax


def _observed(data: Likelihood) -> tuple[Vector, ...]:
    """Rates with Garwood's limits or, for a cohort, with Clopper and Pearson's."""
    deaths, size = data.deaths, data.size
    if not data.cohort:
        low, high = special.gammaincinv(deaths, 0.025), special.gammaincinv(deaths + 1, 0.975)
        return deaths / size, np.where(deaths > 0, low, 0) / size, high / size
    low = np.where(deaths > 0, special.betaincinv(deaths, size - deaths + 1, 0.025), 0)
    high = special.betaincinv(deaths + 1, size - deaths, 0.975)
    with np.errstate(divide="ignore"):  # where all died, the rate has no estimate
        return tuple(-np.log1p(-share) / data.table.widths for share in (deaths / size, low, high))
