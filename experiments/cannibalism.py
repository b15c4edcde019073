"""Cannibalism: does it steady a noisy population, or endanger it?

Cannibals are fewer, and so nearer to any threshold. To tell that from the effect on their swings,
each blowfly culture is compared with a control that eats nobody, but is crowded down to the same
mean number of adults. Time is in days.
"""

import argparse
import sys
from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np

import stochpop as sp

sys.stdout.reconfigure(errors="backslashreplace")  # for a console that lacks some characters
parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("--out", type=Path, default="results/cannibalism", help="folder for the figure")
parser.add_argument("--paths", type=int, default=10_000)
parser.add_argument("--dt", type=float, default=0.1, help="the step, in days")
parser.add_argument("--gain", type=float, default=0.01, help="benefit over predation")
args = parser.parse_args()

flies = {
    "fecundity": 8.0,
    "juvenile_mortality": 0.02,
    "adult_mortality": 0.175,
    "maturation": 15.0,
    "noise": sp.Brownian(sigma=0.25),
}
CROWDING, THRESHOLD, YEAR = 1e-3, 20, 365
predations = np.array([0, 1e-5, 2e-5, 5e-5, 1e-4, 2e-4, 5e-4, 1e-3])
settled_days = np.arange(200, 600, 4)


def culture(crowding, predation):
    benefit = args.gain * predation
    return sp.cannibalism(**flies, crowding=crowding, predation=predation, benefit=benefit)


def with_error(by_path):
    return by_path.mean(), by_path.std(ddof=1) / np.sqrt(len(by_path))


def risk_of(model, adults):
    """The risk and its 95% limits, after a steady past with this many adults."""
    past = sp.History(times=[-flies["maturation"], 0], adults=[adults, adults])
    risk = sp.extinction(
        model, past, [YEAR], threshold=THRESHOLD, of="adults", paths=args.paths, dt=args.dt
    )
    return risk.probability[-1], risk.lower[-1], risk.upper[-1]


sizes, swings, risks, control_risks = [], [], [], []
for predation in predations:
    model = culture(CROWDING, predation)
    run = sp.simulate(model, sp.Start(1500, 500), settled_days, paths=args.paths, dt=args.dt)
    adults = np.asarray(run.adults, float)
    sizes.append(with_error(adults.mean(axis=1)))
    swings.append(with_error(np.log(adults).std(axis=1)))
    mean = sizes[-1][0]
    risks.append(risk_of(model, mean))
    # Without predation, crowding only scales the counts, and leaves their swings alone.
    control_risks.append(risk_of(culture(CROWDING * sizes[0][0] / mean, 0.0), mean))

print(
    f"Swings are the standard deviation of log adults. Risk is of falling to {THRESHOLD} in a year."
)
print(f"{'predation':<11}{'mean adults':<16}{'swings':<17}{'risk (95%)':<27}control's risk (95%)")
for predation, size, swing, *both in zip(
    predations, sizes, swings, risks, control_risks, strict=True
):
    risk, control = ("{:.4f} ({:.4f} to {:.4f})".format(*each) for each in both)
    print(
        f"{predation:<11g}{size[0]:7,.1f} +/- {size[1]:<6.1f}{swing[0]:.4f} +/- {swing[1]:<8.4f}"
        f"{risk:<27}{control}"
    )

figure, axes = plt.subplots(1, 3, figsize=(9, 3.3), sharex=True, layout="constrained")
cannibals = {"fmt": "-o", "color": "#08306b", "markersize": 3.5, "label": "cannibals"}
controls = {"fmt": "--s", "color": "#d55e00", "markersize": 3.5, "label": "controls"}
for ax, rows, look in (
    (axes[0], sizes, cannibals),
    (axes[1], swings, cannibals),
    (axes[1], swings[:1] * len(swings), controls),
):
    values, errors = np.transpose(rows)
    ax.errorbar(predations, values, 1.96 * errors, **look)
for rows, look in ((risks, cannibals), (control_risks, controls)):
    probability, lower, upper = np.transpose(rows)
    axes[2].errorbar(predations, probability, [probability - lower, upper - probability], **look)
axes[0].set(ylabel="mean adults", ylim=(0, None))
axes[1].set(ylabel="standard deviation of log adults", ylim=(0, 1.1 * swings[0][0]))
axes[2].set(ylabel=f"chance of falling to {THRESHOLD} in a year", yscale="log")
axes[1].legend(frameon=False, loc="lower left")
for ax, title in zip(axes, ("(a) Size", "(b) Swings", "(c) Risk, with 95% intervals"), strict=True):
    ax.set_xscale("symlog", linthresh=1e-5, linscale=0.5)
    ax.set(xlabel="predation (per adult per day)", xlim=(-2e-6, 1.3e-3))
    ax.set_title(title, loc="left")
    ax.spines[["top", "right"]].set_visible(False)

args.out.mkdir(parents=True, exist_ok=True)
with plt.rc_context({"pdf.fonttype": 42}):  # journals ask for TrueType fonts
    for kind in ("png", "pdf"):
        figure.savefig(args.out / f"cannibalism.{kind}", dpi=200)
print(f"Wrote {args.out / 'cannibalism.png'} and .pdf")
