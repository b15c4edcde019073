"""The full age equation against its two-stage reduction on the same noise, with convergence.

If rates are the same within juveniles and within adults, two totals obey a delay equation. The age
model follows every cohort instead. Do they give the same paths, and the right ones?
Time is in days.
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
parser.add_argument("--out", type=Path, default="results/reduction", help="folder for the figure")
parser.add_argument("--paths", type=int, default=200)
parser.add_argument("--dt", type=float, default=0.25, help="the longest step, in days")
parser.add_argument("--halvings", type=int, default=3, help="how often the step is halved")
args = parser.parse_args()

SIGMA, MATURATION = 0.2, 3.0
start, days = sp.Start(juveniles=200, adults=100), np.arange(0, 30.1, args.dt)


def simulate(kind, cannibalism, noise, dt):
    """The adults of Nicholson's model if `cannibalism` is 0, and of the cannibals' if it is 1."""
    predation, benefit = 1e-3 * cannibalism, 1e-4 * cannibalism

    def fertility(age, now):
        return jnp.where(age < MATURATION, 0, 4 * jnp.exp(-2e-3 * now.adults))

    def mortality(age, now):
        juvenile, adult = 0.1 + predation * now.adults, 0.4 - benefit * now.juveniles
        return jnp.where(age < MATURATION, juvenile, adult)

    if kind == "age":
        # All who are past max_age share its rates, so it need only lie beyond the maturation.
        model = sp.AgeModel(fertility, mortality, max_age=6, maturation=MATURATION, noise=noise)
    else:
        model = sp.cannibalism(
            4, 2e-3, 0.1, 0.4, MATURATION, noise, predation=predation, benefit=benefit
        )
    run = sp.simulate(model, start, days, paths=args.paths, seed=0, dt=dt, dtype="float64")
    return np.asarray(run.adults)


def gap(adults, other):
    """The relative difference of each path, averaged over time."""
    return np.abs(adults / other - 1).mean(axis=1)


# One seed and one dt give every kind of model the same noise.
print(f"Largest relative difference in adults, over {args.paths} paths at dt = {args.dt}")
largest = {}
for name, cannibalism in (("Nicholson", 0.0), ("cannibalism", 1.0)):
    age, stage = (
        simulate(kind, cannibalism, sp.Brownian(SIGMA), args.dt) for kind in ("age", "stage")
    )
    largest[name] = np.abs(age / stage - 1).max()
    print(f"  {name}: {largest[name]:.1e}")

# Another dt would draw other noise, so Brownian paths are sampled once and given to every run.
steps = args.dt / 2.0 ** np.arange(args.halvings + 1)
fine_step = steps[-1] / 16
knots = fine_step * np.arange(round(days[-1] / fine_step) + 1)
shocks = np.random.default_rng(0).normal(0, np.sqrt(fine_step), (args.paths, len(knots)))
noise = sp.NoisePath(knots, shocks.cumsum(axis=1), intensity=SIGMA, variance=1)
fine = simulate("stage", 1.0, noise, fine_step)
ages, stages = ([simulate(kind, 1.0, noise, dt) for dt in steps] for kind in ("age", "stage"))
gaps = {
    "age model from the fine solution": np.array([gap(each, fine) for each in ages]),
    "stage model from the fine solution": np.array([gap(each, fine) for each in stages]),
    "age model from stage model": np.array(list(map(gap, ages, stages))),
}

print(f"Mean relative difference for cannibalism, at dt = {steps[0]:g} and {steps[-1]:g}")
orders = {}
for name, by_path in gaps.items():
    means, errors = by_path.mean(axis=1), by_path.std(axis=1, ddof=1) / np.sqrt(args.paths)
    slopes = np.polyfit(np.log(steps), np.log(by_path), 1)[0]
    orders[name] = slopes.mean()
    print(
        f"  {name}: {means[0]:.2e} +/- {errors[0]:.0e} and {means[-1]:.2e} +/- {errors[-1]:.0e}; "
        f"order {slopes.mean():.2f} +/- {slopes.std(ddof=1) / np.sqrt(args.paths):.2f}"
    )

figure, (left, right) = plt.subplots(1, 2, figsize=(9, 3.6), layout="constrained")
left.plot(days, age[0], color="#9ecae1", linewidth=3.5, label="age model")
left.plot(days, stage[0], "--", color="#08306b", linewidth=1, label="stage model")
left.legend(frameon=False, loc="lower right")
left.set(xlabel="time (days)", ylabel="adults", ylim=(0, None))
left.set_title("(a) One path of the cannibals", loc="left")
looks = (("-o", "#6baed6", 8), ("--x", "#08306b", 5), (":s", "#d55e00", 5))
for (name, by_path), (style, colour, size) in zip(gaps.items(), looks, strict=True):
    label = f"{name}, order {orders[name]:.1f}"
    right.loglog(steps, by_path.mean(axis=1), style, color=colour, markersize=size, label=label)
right.set(xlabel="step dt (days)", ylabel="mean relative difference in adults")
right.set_xticks(steps, [f"1/{1 / dt:g}" for dt in steps])
right.set_xticks([], minor=True)
right.set_ylim(bottom=right.get_ylim()[0] / 5)
right.set_title("(b) Convergence on the same noise", loc="left")
right.legend(frameon=False, fontsize="small", loc="lower right")
for ax in (left, right):
    ax.spines[["top", "right"]].set_visible(False)

args.out.mkdir(parents=True, exist_ok=True)
with plt.rc_context({"pdf.fonttype": 42}):  # journals ask for TrueType fonts
    for kind in ("png", "pdf"):
        figure.savefig(args.out / f"reduction.{kind}", dpi=200)
print(f"Wrote {args.out / 'reduction.png'} and .pdf")
