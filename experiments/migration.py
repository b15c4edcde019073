"""Migration: what does a wave of migrants add a century on, and how much does their age matter?

McClamroch shows that the number of migrants settles the total if all ages have the same
rates, and that otherwise their ages are needed. Both are checked here against his equations,
solved apart from stochpop. Brownian noise leaves the mean of a linear model alone.
Time is in years.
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
parser.add_argument("--out", type=Path, default="results/migration", help="folder for the figure")
parser.add_argument("--paths", type=int, default=2000)
parser.add_argument("--dt", type=float, default=0.5, help="the step, in years")
args = parser.parse_args()

ARRIVALS, WAVE, END = 150, 20, 100  # migrants a year, for how long, and the year of the count
SPAN = 10  # the migrants' ages are even over this many years
BIRTH, DEATH = 0.012, 0.0125  # the rates of the population in which age does not matter
youngest_ages, years = np.arange(0, 36, 5), np.arange(0, END + 1, 2)


def fertility(age, now):
    return jnp.where((age > 20) & (age < 40), 0.04, 0)


def survival(age):
    """Under the Makeham law below."""
    return np.exp(-1e-3 * age - 3e-5 / 0.1 * np.expm1(0.1 * age))


def added(fertility, mortality, youngest):
    """The migrants and their descendants: the model is linear, so they add to any natives."""

    def migration(age, now, youngest):
        arriving = (age > youngest) & (age < youngest + SPAN) & (now.time < WAVE)
        return jnp.where(arriving, ARRIVALS / SPAN, 0)

    model = sp.AgeModel(
        fertility,
        mortality,
        max_age=110,
        migration=sp.Rate(migration, youngest=float(youngest)),
        noise=sp.Brownian(sigma=0.02),
    )
    run = sp.simulate(model, sp.Start(newborns=0), years, paths=args.paths, dt=args.dt)
    return run.summary("total")


def by_renewal(youngest, step=0.05):
    """The same total at the end, from McClamroch's renewal equation (22) by the midpoint rule."""
    times = step * (np.arange(round(END / step)) + 0.5)
    ages = youngest + times[times < 2 * SPAN, None] / 2
    # For a migrant, the chance of being alive and the birth rate at each time since arrival.
    alive = survival(ages + times) / survival(ages)
    breeding = alive * np.asarray(fertility(ages + times, None))
    wave = ARRIVALS * (times < WAVE)
    births = step * np.convolve(wave, breeding.mean(axis=0))[: len(times)]
    maternity = np.asarray(fertility(times, None)) * survival(times)
    for now in range(1, len(times)):
        births[now] += step * maternity[:now] @ births[now - 1 :: -1]
    return step * (wave[::-1] @ alive.mean(axis=0) + births[::-1] @ survival(times))


makeham = sp.laws.Makeham(a=3e-5, b=0.1, c=1e-3)
aged = [added(fertility, makeham, youngest) for youngest in youngest_ages]
ageless = added(BIRTH, DEATH, 35)
# Z' = (b − d) Z + arrivals
rate = BIRTH - DEATH
ageless_exact = ARRIVALS * (np.exp(rate * END) - np.exp(rate * (END - WAVE))) / rate

print(f"Mean people added in year {END} by {ARRIVALS * WAVE:,} migrants")
rows = {
    f"arriving at {youngest} to {youngest + SPAN}": (table.iloc[-1], by_renewal(youngest))
    for youngest, table in zip(youngest_ages, aged, strict=True)
} | {"if age did not matter": (ageless.iloc[-1], ageless_exact)}
for name, (last, exact) in rows.items():
    print(f"  {name:<23}{last['mean']:8,.1f} +/- {last['mean_error']:<6.1f}equations: {exact:,.1f}")

figure, (left, right) = plt.subplots(1, 2, figsize=(9, 3.6), sharey=True, layout="constrained")
for index, style, colour in ((1, "-", "#08306b"), (4, "--", "#d55e00"), (7, ":", "0.2")):
    table, youngest = aged[index], youngest_ages[index]
    left.plot(years, table["mean"], style, color=colour, label=f"{youngest} to {youngest + SPAN}")
    left.fill_between(years, table.q25, table.q75, color=colour, alpha=0.15, linewidth=0)
left.set(xlabel="time (years)", ylabel="migrants and their descendants", xlim=(0, END))
left.set_title("(a) The mean, and half of the paths", loc="left")
left.legend(title="age on arrival", frameon=False, loc="lower left", bbox_to_anchor=(0.13, 0.02))
smooth = np.arange(0, 46)
exact = [by_renewal(youngest) for youngest in smooth]
right.plot(smooth + SPAN / 2, exact, color="#6baed6", label="renewal equation")
means, errors = np.transpose([table.iloc[-1][["mean", "mean_error"]] for table in aged])
middles = youngest_ages + SPAN / 2
right.errorbar(middles, means, 1.96 * errors, fmt="o", color="#08306b", ms=4, label="simulated")
right.axhline(ageless_exact, color="#d55e00", linestyle="--", label="if age did not matter")
right.set(xlabel="mean age on arrival (years)")
right.set_title(f"(b) In year {END}, with 95% intervals", loc="left")
right.legend(frameon=False, loc="upper right")
for ax in (left, right):
    ax.spines[["top", "right"]].set_visible(False)

args.out.mkdir(parents=True, exist_ok=True)
with plt.rc_context({"pdf.fonttype": 42}):  # journals ask for TrueType fonts
    for kind in ("png", "pdf"):
        figure.savefig(args.out / f"migration.{kind}", dpi=200)
print(f"Wrote {args.out / 'migration.png'} and .pdf")
