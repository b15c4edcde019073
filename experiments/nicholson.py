"""Nicholson's blowflies under Brownian noise and under catastrophes of the same strength.

Noise multiplies a cohort by a factor X. Under Brownian noise log X has a mean of −σ²/2 and a
variance of σ² a day. Catastrophes that leave exp(−2) of the flies, at the rate σ²/4, match both.
Does the kind of noise still matter? Time is in days.
"""

import argparse
import sys
from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np

import stochpop as sp

sys.stdout.reconfigure(errors="backslashreplace")  # for a console that lacks some characters
parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("--out", type=Path, default="results/nicholson", help="folder for the figure")
parser.add_argument("--paths", type=int, default=20_000)
parser.add_argument("--dt", type=float, default=0.25, help="the step, in days")
args = parser.parse_args()

SIGMA, THRESHOLD = 0.2, 20
noises = {
    "Brownian noise": sp.Brownian(sigma=SIGMA),
    "catastrophes": sp.Poisson(rate=SIGMA**2 / 4, jump=np.exp(-2) - 1),
}
start, days = sp.Start(juveniles=1500, adults=500), np.arange(366)

runs, risks = {}, {}
for name, noise in noises.items():
    model = sp.nicholson(
        fecundity=8.0,
        crowding=1e-3,
        juvenile_mortality=0.02,
        adult_mortality=0.175,
        maturation=15.0,
        noise=noise,
    )
    runs[name] = sp.simulate(model, start, days, paths=args.paths, dt=args.dt)
    risks[name] = risk = sp.extinction(
        model, start, days, threshold=THRESHOLD, of="adults", paths=args.paths, dt=args.dt
    )
    last = runs[name].summary("adults").iloc[-1]
    print(f"Under {name}")
    print(f"  growth rate when rare, per day: {sp.growth_rate(model)}")
    print(
        f"  median adults on day {days[-1]}: {last['median']:,.0f} +/- {last['median_error']:.0f}"
    )
    print(
        f"  chance of falling to {THRESHOLD} adults by then: {risk.probability[-1]:.4f} "
        f"(95%: {risk.lower[-1]:.4f} to {risk.upper[-1]:.4f})"
    )

figure, axes = plt.subplot_mosaic(
    "ac;bc", figsize=(9, 5), width_ratios=(5, 3), layout="constrained"
)
axes["b"].sharey(axes["a"])
for (name, run), panel, style in zip(runs.items(), "ab", ("-", "--"), strict=True):
    sp.plots.fan_chart(run, "adults", log=True, ax=axes[panel])
    axes[panel].set(xlabel="time (days)", ylabel="adults")
    axes[panel].set_title(f"({panel}) Under {name}", loc="left")

    table = risks[name].by_threshold(np.geomspace(1, 1000, 61)).query("probability > 0")
    colour = {"a": "#08306b", "b": "#d55e00"}[panel]
    axes["c"].plot(table.threshold, table.probability, style, color=colour, label=name)
    axes["c"].fill_between(table.threshold, table.lower, table.upper, color=colour, alpha=0.2, lw=0)
axes["a"].legend(loc="lower right", ncols=2, frameon=False, fontsize="small")
axes["a"].set_ylim(bottom=5)
axes["b"].get_legend().remove()
axes["c"].set(xscale="log", xlabel="threshold (adults)", yscale="log", ylim=(None, 5))
axes["c"].set_ylabel("chance of falling that low within a year")
axes["c"].set_title("(c) Risk, with 95% bands", loc="left")
axes["c"].legend(frameon=False, loc="upper left")
axes["c"].spines[["top", "right"]].set_visible(False)

args.out.mkdir(parents=True, exist_ok=True)
with plt.rc_context({"pdf.fonttype": 42}):  # journals ask for TrueType fonts
    for kind in ("png", "pdf"):
        figure.savefig(args.out / f"nicholson.{kind}", dpi=200)
print(f"Wrote {args.out / 'nicholson.png'} and .pdf")
