"""Noise derived from mortality against noise appended to the delay equation: risks and thresholds.

Noise in mortality reaches juveniles too, so recruits carry what they lived through: sp.nicholson.
The customary model appends σ A dW to the adults' equation alone: sp.additive_nicholson. How far
apart are the two for a poorly fed blowfly culture? Time is in days.
"""

import argparse
import sys
from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np

import stochpop as sp

sys.stdout.reconfigure(errors="backslashreplace")  # for a console that lacks some characters
parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument(
    "--out", type=Path, default="results/derived_or_appended", help="folder for the figure"
)
parser.add_argument("--paths", type=int, default=10_000)
parser.add_argument("--dt", type=float, default=0.1, help="the step, in days")
parser.add_argument("--points", type=int, default=25, help="how many values of sigma")
args = parser.parse_args()

flies = {
    "fecundity": 0.6,
    "crowding": 1e-3,
    "juvenile_mortality": 0.02,
    "adult_mortality": 0.175,
    "maturation": 15.0,
}
SIGMA, THRESHOLD, YEAR = 0.25, 20, 365
models = {
    "derived": sp.nicholson(**flies, noise=sp.Brownian(sigma=SIGMA)),
    "appended": sp.additive_nicholson(**flies, noise=sp.Brownian(sigma=SIGMA)),
}
start = sp.Start(juveniles=1500, adults=500)
sigmas = np.geomspace(0.1, 1.6, args.points)
# A growth rate is an average over a long time, so it needs fewer paths than a risk.
averaging = {"paths": max(args.paths // 10, 2), "horizon": 1000, "dt": args.dt}


def risk_of(model):
    """The adults are watched, since the customary model has no juveniles."""
    risk = sp.extinction(
        model, start, [YEAR], threshold=THRESHOLD, of="adults", paths=args.paths, dt=args.dt
    )
    return risk.probability[-1], risk.lower[-1], risk.upper[-1]


critical, growth, risks, headline = {}, {}, {}, {}
for name, model in models.items():
    critical[name] = sp.critical_value(model, "sigma", between=sigmas[[0, -1]], **averaging)
    varied = [sp.with_parameters(model, {"sigma": sigma}) for sigma in sigmas]
    growth[name] = [sp.growth_rate(each, **averaging) for each in varied]
    risks[name] = np.array([risk_of(each) for each in varied])
    headline[name] = risk_of(model)
    print(f"With {name} noise")
    print(f"  critical sigma, above which a small population cannot recover: {critical[name]}")
    print(
        f"  chance of falling to {THRESHOLD} adults within a year at sigma = {SIGMA}: "
        "{:.3g} (95%: {:.3g} to {:.3g})".format(*headline[name])
    )
exact = critical["derived"].value
print(
    "Appending the noise multiplies the critical sigma by "
    f"{critical['appended'].value / exact:.2f} +/- {critical['appended'].error / exact:.2f}"
)

figure, (left, right) = plt.subplots(1, 2, figsize=(9, 3.9), sharex=True, layout="constrained")
for name, style, colour in (("derived", "-o", "#08306b"), ("appended", "--s", "#d55e00")):
    look = {"fmt": style, "color": colour, "markersize": 3.5, "label": name}
    values, reach = np.transpose([(each.value, each.upper - each.value) for each in growth[name]])
    left.errorbar(sigmas, values, reach, **look)
    probability, lower, upper = risks[name].T
    right.errorbar(sigmas, probability, [probability - lower, upper - probability], **look)
    for ax in (left, right):
        ax.axvline(critical[name].value, color=colour, linestyle=":", linewidth=1)
left.axhline(0, color="0.6", linewidth=0.8, zorder=0)
left.set(ylim=(-0.05, 0.055), ylabel="growth rate when rare (per day)")
left.set_title("(a) Persistence; the critical σ is dotted", loc="left")
left.legend(frameon=False, loc="lower left")
right.set_ylabel(f"chance of falling to {THRESHOLD} adults in a year")
right.set_title("(b) Risk, with 95% intervals", loc="left")
for ax in (left, right):
    ax.set(xscale="log", xlabel="noise σ (per √day)")
    ax.set_xticks([0.1, 0.2, 0.4, 0.8, 1.6], ["0.1", "0.2", "0.4", "0.8", "1.6"])
    ax.set_xticks([], minor=True)
    ax.spines[["top", "right"]].set_visible(False)

args.out.mkdir(parents=True, exist_ok=True)
with plt.rc_context({"pdf.fonttype": 42}):  # journals ask for TrueType fonts
    for kind in ("png", "pdf"):
        figure.savefig(args.out / f"derived_or_appended.{kind}", dpi=200)
print(f"Wrote {args.out / 'derived_or_appended.png'} and .pdf")
