"""Fit the cannibalism model to Chapman's six cultures of flour beetles, per gram of flour.

    python scripts/tribolium.py tribolium.csv [--figure tribolium.png]

The cultures have 4 to 128 g of flour. Only as densities can they share a rate of predation.
"""

import argparse

import matplotlib.pyplot as plt
import numpy as np

import stochpop as sp

FREE = ["fecundity", "juvenile_mortality", "adult_mortality", "predation", "brownian.sigma"]
FREE += ["observation.adults.sigma", "observation.juveniles.sigma"]
STAGES = ("adults", "juveniles")


def densities(path):
    young = ["eggs", "larvae", "pupae"]
    counts = sp.read_counts(path, "day", "adults", young, replicate="flour_g").between(1, None)
    grams = counts.replicate.astype(float)
    return sp.Counts(
        counts.times, counts.adults / grams, counts.juveniles / grams, replicate=counts.replicate
    )


def report(fit):
    """The counts beside simulations, and a baseline that knows no biology but each day's mean."""
    table, days, baseline = fit.filtered, np.unique(fit.data.times), 0.0
    run = sp.simulate(fit.model, fit.start, days, paths=4000, dt=1.0)
    for stage in STAGES:
        logs = np.log(table[f"{stage}_count"])
        variance = (logs - logs.groupby(table["time"]).transform("mean")).var(ddof=0)
        baseline -= len(logs) / 2 * np.log(2 * np.pi * np.e * variance) + logs.sum()
        observed = np.exp(logs.groupby(table["time"]).mean())
        print(f"{stage} per gram on days {days}")
        print(f"  counted, geometric mean {observed.to_numpy().round(1)}")
        print(f"  simulated, median       {np.median(getattr(run, stage), 0).round(1)}")
    free = len(STAGES) * (len(days) + 1)
    print(f"A mean for each day and stage: log-likelihood {baseline:.1f}, {free} parameters,")
    print(f"  AIC {2 * free - 2 * baseline:.1f}")


def draw(fit, path):
    labels = list(fit.data.split())
    figure, panels = plt.subplots(len(labels), 2, figsize=(11, 13), layout="constrained")
    for label, row in zip(labels, panels, strict=True):
        for stage, ax in zip(STAGES, row, strict=True):
            sp.plots.simulated_counts(fit, stage, replicate=label, ax=ax)
    figure.savefig(path)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("data")
    parser.add_argument("--figure")
    options = parser.parse_args()
    guess = sp.cannibalism(3.0, 0, 0.03, 0.005, 40, sp.Brownian(0.02), predation=0.01, benefit=0)
    fit = sp.fit(
        guess,
        sp.Start(adults=0.5),  # every culture began with one pair to 4 g
        densities(options.data),
        free=FREE,
        observation={stage: sp.LogNormal(0.3) for stage in STAGES},
        particles=100,
        dt=1.0,
    )
    print(fit)
    report(fit)
    if options.figure:
        draw(fit, options.figure)
