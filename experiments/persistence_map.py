"""A persistence map over noise and mortality, with the exact boundary drawn on the simulated one.

A poorly fed blowfly culture recovers from rarity if its intrinsic rate r exceeds σ²/2. With that r
the Euler–Lotka equation gives the boundary in closed form. Does simulation find it, and is a
culture inside it safe? Time is in days.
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
    "--out", type=Path, default="results/persistence_map", help="folder for the figure"
)
parser.add_argument("--paths", type=int, default=500)
parser.add_argument("--dt", type=float, default=0.25, help="the step, in days")
parser.add_argument("--points", type=int, default=19, help="how many values on each axis")
args = parser.parse_args()

FECUNDITY, JUVENILE_MORTALITY, MATURATION = 0.6, 0.02, 15.0
THRESHOLD, YEAR = 20, 365
model = sp.nicholson(
    FECUNDITY, 1e-3, JUVENILE_MORTALITY, 0.175, MATURATION, noise=sp.Brownian(sigma=0.1)
)
start = sp.Start(juveniles=1500, adults=500)
sigmas, mortalities = np.linspace(0.02, 0.38, args.points), np.linspace(0.02, 0.47, args.points)
settings = {
    "grid": {"sigma": sigmas, "adult_mortality": mortalities},
    "paths": args.paths,
    "dt": args.dt,
}


def exact_boundary(sigma):
    """The adult mortality at which r = σ²/2."""
    rate = sigma**2 / 2
    return FECUNDITY * np.exp(-(JUVENILE_MORTALITY + rate) * MATURATION) - rate


growth = sp.sweep(sp.growth_rate, model, method="simulated", horizon=600, **settings)
risk = sp.sweep(sp.extinction, model, start, [YEAR], threshold=THRESHOLD, **settings)

# At each σ, the mortality at which the simulated rate, and each of its 95% limits, crosses 0.
found, lower, upper = (
    np.array([np.interp(0, -row, mortalities, np.nan, np.nan) for row in growth[name].values])
    for name in ("growth_rate", "growth_rate_lower", "growth_rate_upper")
)
print("The adult mortality per day above which a small population cannot recover")
for at in np.linspace(0, args.points - 1, 4, dtype=int):
    print(
        f"  sigma = {sigmas[at]:.2f}: simulated {found[at]:.4f} (95%: {lower[at]:.4f} to "
        f"{upper[at]:.4f}); exact {exact_boundary(sigmas[at]):.4f}"
    )
inside = mortalities < exact_boundary(sigmas)[:, None]
agree = inside == (growth.growth_rate.values > 0)
print(f"The two agree at {agree.sum()} of {agree.size} points")
likely, surely = (risk[name].values[..., -1][inside] > 0.5 for name in ("probability", "lower"))
print(
    f"Of the {inside.sum()} that persist, {likely.sum()} have over an even chance of falling to "
    f"{THRESHOLD} flies within a year ({surely.sum()} by the lower 95% limit)"
)

figure, (left, right) = plt.subplots(1, 2, figsize=(10, 4), layout="constrained")
figure.get_layout_engine().set(wspace=0.06)
sp.plots.heat_map(growth, "growth_rate", ax=left)
sp.plots.heat_map(risk, "probability", ax=right)
left.collections[0].colorbar.set_label("growth rate when rare (per day)")
right.collections[0].colorbar.set_label(f"chance of falling to {THRESHOLD} flies in a year")
left.plot([], [], color="white", linewidth=1.2, label="simulated boundary")
for ax, title in ((left, "(a) Persistence"), (right, "(b) Risk")):
    ax.plot(sigmas, exact_boundary(sigmas), "o", color="k", mec="w", ms=5, label="exact boundary")
    ax.set(xlabel="noise σ (per √day)", ylabel="adult mortality (per day)")
    ax.set_title(title, loc="left")
left.legend(loc="upper right", facecolor="0.75", framealpha=1, fontsize="small")

args.out.mkdir(parents=True, exist_ok=True)
with plt.rc_context({"pdf.fonttype": 42}):  # journals ask for TrueType fonts
    for kind in ("png", "pdf"):
        figure.savefig(args.out / f"persistence_map.{kind}", dpi=200)
print(f"Wrote {args.out / 'persistence_map.png'} and .pdf")
