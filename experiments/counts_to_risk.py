"""From counts to a fit to a risk curve, with and without the uncertainty of the parameters.

Nicholson's model is fitted to a census of adult blowflies, and run on from the last counts.
Without --data the counts are SIMULATED, so the true risk is known too. Time is in days.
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
    "--out", type=Path, default="results/counts_to_risk", help="folder for the figure"
)
parser.add_argument("--paths", type=int, default=5000)
parser.add_argument("--dt", type=float, default=1.0, help="the step, in days")
parser.add_argument("--data", type=Path, help="a table with the columns day and total (of adults)")
parser.add_argument(
    "--last", type=float, help="the last day used; by default 398, or all of --data"
)
parser.add_argument("--cv", type=float, default=0.025, help="the counting error, taken as known")
parser.add_argument("--threshold", type=float, default=200, help="in adults")
parser.add_argument("--quick", action="store_true", help="a trial: fit only crowding, to day 70")
args = parser.parse_args()
if args.quick and args.data:
    parser.error("--quick holds parameters at their simulated values, so it cannot take --data")

MATURATION, YEAR = 14.0, 365


def blowflies(fecundity, crowding, adult_mortality, sigma, recruitment):
    noise = sp.Brownian(sigma, on="adults") + sp.GammaRecruitment(recruitment)
    # Counts of adults cannot tell juvenile mortality from fecundity, so it is held at 0.
    return sp.nicholson(fecundity, crowding, 0.0, adult_mortality, MATURATION, noise)


def history(counts):
    return sp.History(counts.times, adults=counts.adults)


truth = blowflies(3.5, 1 / 620, 0.13, 0.14, 1.6)  # it made the simulated counts, with a cv of 0.025
file = args.data or Path(__file__).with_name("blowflies_simulated.csv")
source = file.name if args.data else "simulated counts"
counts = sp.read_counts(file, time="day", adults="total")
last = args.last or (None if args.data else 398)
counts = counts.between(last=70 if args.quick else last)
# The first counts, over one maturation time, tell how many juveniles there are at the start.
begins = counts.times[counts.times >= counts.times[0] + MATURATION][0]
first, rest = counts.between(last=begins), counts.between(counts.times[counts.times > begins][0])

guess = blowflies(6.0, 1e-3, 0.2, 0.2, 1.0)
free = ["fecundity", "crowding", "adult_mortality", "brownian.sigma", "gamma_recruitment.sigma"]
effort = {"particles": 2000}
if args.quick:
    guess = sp.with_parameters(truth, {"crowding": 1e-3})
    free, effort = ["crowding"], {"particles": 500, "iterations": 5, "starts": 1}
seen = sp.NegativeBinomial(cv=args.cv)
fit = sp.fit(guess, history(first), rest, free=free, observation=seen, dt=args.dt, **effort)
print(f"From {source}, days {rest.times[0]:g} to {rest.times[-1]:g}")
print(fit)

today = counts.times[-1]
recent = history(counts.between(counts.times[counts.times <= today - MATURATION][-1]))
ahead = np.arange(0, YEAR + 1, 5)


def risk_of(model):
    settings = {"threshold": args.threshold, "of": "adults", "paths": args.paths, "dt": args.dt}
    return sp.extinction(model, recent, today + ahead, **settings)


risks = {
    "at the estimates": risk_of(fit.model),
    "averaged over their uncertainty": risk_of(fit.uncertain_model(count=args.paths)),
} | ({} if args.data else {"at the true values": risk_of(truth)})
# The average is the forecast. The spread between draws says how little the counts pin it down.
draws = fit.draws(count=20 if args.quick else 200).to_dict("records")
curves = [risk_of(sp.with_parameters(fit.model, draw)).probability for draw in draws]
low, high = np.quantile(curves, [0.05, 0.95], axis=0)

print(f"Chance of falling to {args.threshold:g} adults within a year (95% Monte Carlo interval)")
for name, risk in risks.items():
    print(f"  {name}: {risk.probability[-1]:.3f} ({risk.lower[-1]:.3f} to {risk.upper[-1]:.3f})")
print(f"  for 90% of {len(draws)} draws of the parameters: {low[-1]:.3f} to {high[-1]:.3f}")

figure, (left, right) = plt.subplots(1, 2, figsize=(9, 3.8), layout="constrained")
sp.plots.simulated_counts(fit, ax=left)
left.set(xlabel="time (days)", ylabel="adults", ylim=(0, 1.3 * left.get_ylim()[1]))
left.legend(frameon=False, ncols=2, fontsize="small", loc="upper left")
left.set_title(f"(a) The fitted model and {source}", loc="left")
for (name, risk), style, colour in zip(
    risks.items(), ("--", "-", ":"), ("#d55e00", "#08306b", "0.3"), strict=False
):
    right.plot(ahead, risk.probability, style, color=colour, label=name)
right.fill_between(ahead, low, high, color="#deebf7", zorder=0, label="90% of parameter draws")
right.set(xlabel="time after the last count (days)", xlim=(0, YEAR), ylim=(0, None))
right.set_ylabel(f"chance of falling to {args.threshold:g} adults")
right.set_title("(b) Risk", loc="left")
right.legend(frameon=False, fontsize="small", loc="upper left")
right.spines[["top", "right"]].set_visible(False)

args.out.mkdir(parents=True, exist_ok=True)
with plt.rc_context({"pdf.fonttype": 42}):  # journals ask for TrueType fonts
    for kind in ("png", "pdf"):
        figure.savefig(args.out / f"counts_to_risk.{kind}", dpi=200)
print(f"Wrote {args.out / 'counts_to_risk.png'} and .pdf")
