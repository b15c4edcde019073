"""A random age at first breeding: expected births, against the renewal equation's exact solution.

This is Lefebvre's case II. Breeding begins at an age T that is uniform on [1, 2] and is shared by a
whole population, so each path draws its own. Can the mean of T stand in for it? Time and age are in
mean lifetimes, since the mortality is 1.
"""

import argparse
import sys
from pathlib import Path

import jax.numpy as jnp
import matplotlib.pyplot as plt
import numpy as np

import stochpop as sp

sys.stdout.reconfigure(errors="backslashreplace")  # for a console that lacks some characters
parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument(
    "--out", type=Path, default="results/random_threshold", help="folder for the figure"
)
parser.add_argument("--paths", type=int, default=10_000)
parser.add_argument("--dt", type=float, default=0.02, help="the step")
args = parser.parse_args()

times = np.linspace(0, 2, 21)
fertility = sp.Rate(
    lambda age, now, threshold: jnp.where(age > threshold, 0.5, 0),
    threshold=sp.PerPath(sp.distributions.Uniform(1, 2)),
)
model = sp.AgeModel(fertility, mortality=1.0, max_age=2.5)
start = sp.Start(density=lambda age: 100 * np.exp(-age))
run = sp.simulate(model, start, times, paths=args.paths, dt=args.dt)
table = run.summary("births")


def exact_births(time, threshold):
    """From B'(t) = exp(−T) B(t − T) / 2 − B(t), which is the paper's (19). It holds up to 2T."""
    later = np.exp(-time) * (50 + 25 * (np.exp(time - 2 * threshold) - np.exp(-threshold)))
    return np.where(time <= threshold, 50 * np.exp(-threshold), later)


thresholds = 1 + (np.arange(2000) + 0.5) / 2000
exact = exact_births(times[:, None], thresholds).mean(axis=1)
at_mean = exact_births(times, 1.5)
late = times[times >= 1]
misprinted = 25 * (
    late * (2 * np.exp(-late) - np.exp(-2 * late)) + np.exp(-late - 1) - 2 * np.exp(-2)
)

print("Expected births per unit of time")
for at in (5, 15, 20):
    print(
        f"  at time {times[at]:g}: {table['mean'][at]:.3f} +/- {table.mean_error[at]:.3f}; "
        f"exact {exact[at]:.3f}; with T fixed at its mean {at_mean[at]:.3f}"
    )
distance = (table["mean"].iloc[-1] - misprinted[-1]) / table.mean_error.iloc[-1]
print(
    f"The paper's (54) gives {misprinted[-1]:.3f} at time 2, {distance:.0f} standard errors lower"
)

figure, (left, right) = plt.subplots(1, 2, figsize=(9, 3.8), layout="constrained")
sp.plots.fan_chart(run, "births", ax=left)
left.set(ylabel="births per mean lifetime", ylim=(0, None))
left.legend(frameon=False, ncols=2, fontsize="small", loc="lower left")
left.set_title("(a) Populations that differ in T", loc="left")
right.plot(times, exact, color="#6baed6", linewidth=2.5, label="exact")
right.plot(times, at_mean, ":", color="0.2", label="T fixed at its mean")
right.plot(late, misprinted, "--", color="#d55e00", label="(54) as printed")
reach = 1.96 * table.mean_error
right.errorbar(times, table["mean"], reach, fmt="o", color="#08306b", ms=3, label="simulated, 95%")
right.set(ylabel="expected births per mean lifetime")
right.set_title("(b) Their mean", loc="left")
right.legend(frameon=False, loc="lower left")
right.spines[["top", "right"]].set_visible(False)
for ax in (left, right):
    ax.set_xlabel("time (mean lifetimes)")

args.out.mkdir(parents=True, exist_ok=True)
with plt.rc_context({"pdf.fonttype": 42}):  # journals ask for TrueType fonts
    for kind in ("png", "pdf"):
        figure.savefig(args.out / f"random_threshold.{kind}", dpi=200)
print(f"Wrote {args.out / 'random_threshold.png'} and .pdf")
